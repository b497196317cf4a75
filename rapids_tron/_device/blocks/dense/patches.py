"""Finding a thread's patch of a dense block, and adding up what the threads have summed."""

from typing import Any, NamedTuple

import numpy as np
from numba import cuda, int64, uint32

from ...._model.passes import Job, Pass, sampled_row
from ...layout import Layout
from ...primitives.intrinsics import atomic_add, part, pointer_at, strided_sum
from ...primitives.registers import at_most, each, gather, scatter
from ...row_step import RowStep


class Variant(NamedTuple):
    """What a kernel that does a whole pass is compiled for."""

    kind: Pass
    step: RowStep
    real: type
    has_diagonal: bool
    gram_real: Any = None  # with one, it also sums XᵀDX in that type, for jobs that ask


class DenseView(NamedTuple):
    """`table` has a row each for the addresses, the strides and the forms of the columns.

    They are followed by two with a stride of 0: the intercept's ones, and zeros for padding.
    Last come pairs of each one's mask and fill.
    """

    table: int
    n_columns: int
    is_compact: int = 0  # it is X_I, which is read by position


@part
def place_of(layout: Layout) -> Any:
    """This thread's lane and group."""
    inner = uint32(layout.n_groups if layout.by_rows else layout.n_lanes)
    major = int64(uint32(cuda.threadIdx.x) // inner)
    minor = cuda.threadIdx.x - major * int64(inner)
    return (major, minor) if layout.by_rows else (minor, major)


@part
def _word_at(index: int, address: int) -> int:
    return address + 16 * index


@part
def missing_at(X: DenseView, indices: Any) -> Any:
    """The addresses of those columns' masks and fills."""
    return each(_word_at, at_most(indices, X.n_columns - 1), X.table + 24 * (X.n_columns + 2))


@part
def columns_at(X: DenseView, indices: Any) -> Any:
    indices, row = at_most(indices, X.n_columns + 1), 8 * (X.n_columns + 2)
    return (
        gather(pointer_at(X.table, np.int64), indices, np.int64),
        gather(pointer_at(X.table + row, np.int64), indices, np.int64),
        gather(pointer_at(X.table + 2 * row, np.int64), indices, np.int64),
        each(_word_at, indices, X.table + 3 * row),
    )


@part
def rows_at(X: DenseView, job: Job, positions: Any) -> Any:
    """Positions beyond the last repeat it, so that no load needs a test."""
    positions = at_most(positions, job.last - 1)
    if job.stride > 1:
        return each(sampled_row, positions, job.stride)
    if job.active and not X.is_compact:
        return gather(pointer_at(job.active, np.int64), positions, np.int64)
    return positions


@part
def add_columns(
    layout: Layout, shared: Any, places: Any, is_used: bool, sums: Any, out: int, width: int
) -> None:
    """Sum over the lanes, and add to `out`. `places` are those of a (lanes, columns) table."""
    cuda.syncthreads()
    if is_used:
        scatter(shared, places, sums)
    cuda.syncthreads()
    j, pitch = int64(cuda.threadIdx.x), layout.n_groups * len(sums)
    while j < width:
        total = strided_sum(shared, j, layout.n_lanes * pitch, pitch)
        atomic_add(pointer_at(out, np.float64), j, total)
        j += layout.n_threads
