"""Kernels on staged scores and derivatives, for standard errors and for held-out scores."""

from typing import NamedTuple

import numpy as np
from numba import cuda, int64, uint64

from .._model.information import row_weight
from .._model.passes import Job
from .blocks.categorical import CodesView, column_of, is_spare
from .layout import THREADS
from .primitives.intrinsics import add_warp_sum, atomic_add, atomic_max, part, pointer_at
from .row_step import load_row, planes_of, with_offset
from .runtime.kernels import kernel


@kernel
def cache_row_weights(job: Job, weightings: int) -> None:
    """From the staged ẑ and D. `weightings` is the address of one for each output."""
    (gradients, cached), k = planes_of(job), int64(cuda.blockIdx.x)
    weighting = pointer_at(weightings + 24 * k, np.int64)
    row = job.first + cuda.blockIdx.y * THREADS + cuda.threadIdx.x
    while row < job.last:
        weight = pointer_at(job.weights, np.float64)[row] if job.weights else 1.0
        kind, a, b, i = weighting[0], weighting[1], weighting[2], uint64(row - job.first)
        value = row_weight(kind, a, b, gradients, cached, i, weight)
        pointer_at(job.cached, np.float64)[k * job.cached_pitch + row] = value
        row += cuda.gridDim.y * THREADS


@part
def best_class(job: Job, i: int, offset: float) -> int:
    """Of the staged scores' row i."""
    scores, pitch = pointer_at(job.staging + 8 * i, np.float64), job.staging_pitch
    if job.n_outputs == 1:
        return int64(scores[0] + offset > 0.0)
    best, k = 0, 1
    while k < job.n_outputs:
        best = k if scores[k * pitch] > scores[best * pitch] else best
        k += 1
    return best


@kernel
def count_predictions(job: Job, table: int, n_copies: int) -> None:
    """Add each row's weight to a confusion matrix: one of many, so that few atomics meet."""
    row, n = job.first + cuda.blockIdx.y * THREADS + cuda.threadIdx.x, max(job.n_outputs, 2)
    while row < job.last:
        label, weight, offset = with_offset(job, load_row(job, 0, row), 0.0)
        cell = (row % n_copies * n + int64(label)) * n + best_class(job, row - job.first, offset)
        if weight:
            atomic_add(pointer_at(table, np.float64), cell, weight)
        row += cuda.gridDim.y * THREADS


@kernel
def add_by_cluster(
    job: Job, gradients: int, codes: int, table: int, n_copies: int, n_clusters: int, pitch: int
) -> None:
    """Add ẑ times each staged score to the row's cluster, in one of the copies of a table."""
    k, i = int64(cuda.blockIdx.x), cuda.blockIdx.y * THREADS + cuda.threadIdx.x
    while i < job.last - job.first:
        score = pointer_at(job.staging, np.float64)[k * job.staging_pitch + i]
        cluster = i % n_copies * n_clusters + pointer_at(codes, np.int32)[job.first + i]
        product = score * pointer_at(gradients, np.float64)[i]
        atomic_add(pointer_at(table, np.float64), cluster * pitch + k, product)
        i += cuda.gridDim.y * THREADS


@kernel
def add_squares(job: Job, squares: int) -> None:
    i = cuda.blockIdx.y * THREADS + cuda.threadIdx.x
    while i < job.last - job.first:
        total = 0.0
        for k in range(job.n_outputs):
            score = pointer_at(job.staging, np.float64)[k * job.staging_pitch + i]
            total += score * score
        pointer_at(squares, np.float64)[job.first + i] += total
        i += cuda.gridDim.y * THREADS


class Clusterings(NamedTuple):
    """The address of an int32 code for each row, one clustering after the other."""

    codes: int
    n_clusterings: int
    n_last: int  # the last one's count of values
    n_rows: int


@part
def _has_known_levels(X: CodesView, row: int) -> bool:
    n_unknown = 0
    for field in range(X.n_fields):
        n_unknown += column_of(X, field, row) < 0 and not is_spare(X, field)
    return not n_unknown


@part
def _widen_ranges(X: CodesView, row: int, ranges: int, code: int) -> None:
    for field in range(X.n_fields):
        level = column_of(X, field, row)
        if level >= 0:
            atomic_max(ranges + 16 * level, code + 1)
            atomic_max(ranges + 16 * level + 8, (1 << 31) - code)


@kernel
def find_cells(
    given: Clusterings, X: CodesView, weights: int, cells: int, ranges: int, sums: int
) -> None:
    """Each row's clusters as one int64, or -1 if the row does not count.

    `ranges` gets, for each clustering and level, the greatest of the rows' codes plus 1, and
    that of their distances below 2³¹. `sums` gets the rows' count and their weight.
    """
    row, count, total = cuda.blockIdx.y * THREADS + cuda.threadIdx.x, 0.0, 0.0
    while row < given.n_rows:
        weight, cell = pointer_at(weights, np.float64)[row] if weights else 1.0, 0
        counts = weight > 0 and _has_known_levels(X, row)
        for at in range(given.n_clusterings if counts else 0):
            code = int64(pointer_at(given.codes, np.int32)[at * given.n_rows + row])
            cell = cell * given.n_last + code
            _widen_ranges(X, row, ranges + 16 * at * X.n_levels, code)
        pointer_at(cells, np.int64)[row] = cell if counts else -1
        count, total = count + counts, total + weight * counts
        row += cuda.gridDim.y * THREADS
    add_warp_sum(sums, count)
    add_warp_sum(sums + 8, total)
