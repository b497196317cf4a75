"""Kernels on staged scores and derivatives, for standard errors and for held-out scores."""

import numpy as np
from numba import cuda, int64, uint64

from .._model.information import row_weight
from .._model.passes import Job
from .layout import THREADS
from .primitives.intrinsics import atomic_add, part, pointer_at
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
