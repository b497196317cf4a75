"""A pass over CSR data for many outputs, whose coefficients lie side by side for each column.

The outputs come in groups that fill a cache line, so an entry of X costs one fetch for each group.
A table is (groups, columns + 1, outputs of a group). The threads share that of the coefficients.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ..._model.datafit import DIAGONAL
from ..._model.passes import Job
from ..._runtime.jit import kernel
from ..row_step import SCORES, Step, next_tile, run_step, vector_sum
from ..simd.intrinsics import I64, aligned, emit_fma, emit_prefetch, job_at, row_address, spread

LINE_BYTES, TILE_ROWS = 64, 32
AHEAD = 24  # the entries by which lines are prefetched
STRETCH = 128  # the columns of a table that stay in the first-level cache while they are turned


def _entry_loop(context: Any, builder: Any, signature: Any, arguments: Any) -> tuple[Any, ...]:
    """For (X, row, table, own, ...): the row's extent, a reader of its entries, and the line `own`.

    The reader gives an entry's value in every lane, and a pointer to its column's line.
    """
    X, _, table, *_ = signature.args
    arrays = [
        context.make_array(kind)(context, builder, builder.extract_value(arguments[0], at))
        for at, kind in enumerate(X.types)
    ]
    (data, indices, indptr), n_values = (array.data for array in arrays), arrays[1].nitems
    n_lanes = 8 * LINE_BYTES // table.dtype.bitwidth
    line = ir.VectorType(context.get_value_type(table.dtype), n_lanes).as_pointer()
    lines = builder.bitcast(context.make_array(table)(context, builder, arguments[2]).data, line)

    def element(array: Any, kind: Any, at: Any, wanted: Any) -> Any:
        value = context.unpack_value(builder, kind.dtype, builder.gep(array, [at]))
        return context.cast(builder, value, kind.dtype, wanted)

    def entry(at: Any) -> tuple[Any, Any]:
        coming = builder.add(at, I64(AHEAD))
        coming = builder.select(builder.icmp_signed("<", coming, n_values), coming, at)
        emit_prefetch(builder, builder.gep(lines, [element(indices, X[1], coming, types.int64)]))
        value = spread(builder, element(data, X[0], at, table.dtype), n_lanes)
        return value, builder.gep(lines, [element(indices, X[1], at, types.int64)])

    extent = (element(indptr, X[2], builder.add(arguments[1], I64(n)), types.int64) for n in (0, 1))
    return *extent, entry, builder.inttoptr(arguments[3], line)


@intrinsic
def _gather(typing: Any, X: Any, row: Any, table: Any, out: Any) -> Any:
    """The line at the address `out` becomes Σⱼ xⱼ table[j]."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        start, stop, entry, out = _entry_loop(context, builder, signature, arguments)
        # Two sums take turns, so that neither waits for the other.
        sums = [cgutils.alloca_once_value(builder, out.type.pointee(None)) for _ in range(2)]
        with cgutils.for_range(builder, stop, start) as loop:
            (value, line), (first, second) = entry(loop.index), map(builder.load, sums)
            builder.store(second, sums[0])
            builder.store(emit_fma(builder, value, builder.load(line), first), sums[1])
        builder.store(builder.fadd(*map(builder.load, sums)), out)

    return types.void(X, types.int64, table, types.int64), emit


@intrinsic
def _scatter(typing: Any, X: Any, row: Any, table: Any, factors: Any, squares: Any) -> Any:
    """Each table[j] gains xⱼ, or its square, times the line at the address `factors`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        start, stop, entry, own = _entry_loop(context, builder, signature, arguments)
        factors = builder.load(own)
        with cgutils.for_range(builder, stop, start) as loop:
            value, line = entry(loop.index)
            value = builder.select(arguments[4], builder.fmul(value, value), value)
            builder.store(emit_fma(builder, value, factors, builder.load(line)), line)

    return types.void(X, types.int64, table, types.int64, types.boolean), emit


@kernel
def _sweep(
    X: Any,
    step: Step,
    first: int,
    last: int,
    coefficients: np.ndarray,
    tile: np.ndarray,
    lines: np.ndarray,
    sums: np.ndarray,
    total: np.ndarray,
) -> None:
    """Rows `first` to `last` of the sample. Plane 0 of the sums is Xᵀẑ; plane 1, the diagonal."""
    job, (n_groups, width, size) = job_at(step.job), coefficients.shape
    while first < last:
        start, count = next_tile(job, first, last, TILE_ROWS)
        for group in range(n_groups if step.finds_scores else 0):
            for i in range(count):
                _gather(X, start + i, coefficients[group], row_address(lines, i))
            for k in range(min(size, job.n_outputs - group * size)):
                scores = tile[SCORES, group * size + k]
                intercept = coefficients[group, width - 1, k]
                for i in range(count):
                    scores[i] = lines[i, k] + intercept
        run_step(step, tile, first, start, count, total)
        first += count
        for plane in range(len(sums)):
            for group in range(n_groups):
                for k in range(min(size, job.n_outputs - group * size)):
                    factors = tile[plane, group * size + k]
                    sums[plane, group, width - 1, k] += vector_sum(factors, count)
                    for i in range(count):
                        lines[i, k] = factors[i]
                for i in range(count):
                    _scatter(X, start + i, sums[plane, group], row_address(lines, i), plane == 1)


@kernel
def _to_table(vectors: np.ndarray, first: int, last: int, table: np.ndarray) -> None:
    size = table.shape[2]
    for start in range(first, last, STRETCH):
        for k in range(len(table) * size):
            cells, values = table[k // size, :, k % size], vectors[min(k, len(vectors) - 1)]
            for j in range(np.uint64(start), np.uint64(min(start + STRETCH, last))):
                cells[j] = values[j]


@kernel
def _from_tables(tables: np.ndarray, plane: int, first: int, last: int, out: np.ndarray) -> None:
    """Sum a plane over the threads."""
    size = tables.shape[4]
    for start in range(first, last, STRETCH):
        for k in range(len(out)):
            total = out[k]
            for part in range(len(tables)):
                cells = tables[part, plane, k // size, :, k % size]
                for j in range(np.uint64(start), np.uint64(min(start + STRETCH, last))):
                    total[j] = cells[j] + (total[j] if part else 0.0)


def sparse_many(
    block: Any, step: Step, job: Job, coefficients: np.ndarray, real: np.dtype
) -> tuple[float, np.ndarray, np.ndarray | None]:
    (n, width), size, threads = coefficients.shape, LINE_BYTES // real.itemsize, block.threads
    shape, n_planes = (-(-n // size), width, size), step.finds_sums + (job.curvature == DIAGONAL)
    table_bytes = shape[0] * width * LINE_BYTES
    edges = block.edges(job, n / 4, n_planes * table_bytes)
    n_parts = len(edges) - 1
    memory = block.room((1 + n_parts * n_planes) * table_bytes).view(real).reshape(-1, *shape)
    table, tables = memory[0], memory[1:].reshape(n_parts, n_planes, *shape)
    threads.over(width, lambda at: _to_table(coefficients, at.start, at.stop, table), n)

    def sweep(part: int) -> float:
        tile, total = np.ones((4, n, TILE_ROWS)), np.zeros(1)
        tables[part] = 0.0
        buffers = tile, aligned((TILE_ROWS, size), real), tables[part], total
        _sweep(block.X, step, *edges[part : part + 2], table, *buffers)
        return total[0]

    def summed(plane: int) -> np.ndarray:
        out = np.empty((n, width))
        if step.finds_sums:
            threads.over(width, lambda at: _from_tables(tables, plane, at.start, at.stop, out), n)
        return out

    return sum(threads.run(sweep, n_parts)), summed(0), summed(1) if n_planes == 2 else None
