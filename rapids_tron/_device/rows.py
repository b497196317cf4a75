"""The middle of a fused pass, a thread a row: from the score z to α, ẑ and D."""

from typing import Any, NamedTuple

import numpy as np
from numba import cuda, int64

from .._model.losses import binary_problem, softmax, softmax_diagonal, softmax_product
from .._model.passes import sampled_row
from .._model.terms import NO_CURVATURE
from .footprint import THREADS
from .intrinsics import array_at, device, read

# What a pass does. DERIVE is the mixed solver's: it writes out ẑ and D and sums only the loss.
EVALUATE, PRODUCT, PREDICT, DERIVE = range(4)


class Job(NamedTuple):
    """A pass covers positions `first` to `last` of the sample, or of the active set if given.

    The fields from `coefficients` on are device addresses, 0 for none.
    """

    mode: int
    first: int
    last: int
    n_rows: int
    n_columns: int
    n_outputs: int
    curvature: int = NO_CURVATURE
    stride: int = 1
    is_compact: bool = False  # the matrix is X_I, so it is read by position
    target_size: int = 0
    target_type: int = 0
    exchange_pitch: int = 0
    coefficients: int = 0
    sums: int = 0  # a header, then the gradient, then the curvature
    scratch: int = 0
    partials: int = 0
    settings: int = 0
    targets: int = 0
    weights: int = 0
    kept: int = 0
    active: int = 0
    exchange: int = 0


@device
def row_at(job: Job, position: int) -> Any:
    """The row of X at a position of the pass, or -1 beyond its end."""
    if position >= job.last:
        return int64(-1)
    if job.active:
        return array_at(job.active, np.int64, (job.last,))[position]
    if job.stride > 1:
        return sampled_row(position, job.stride)
    return position


@device
def tile_planes(job: Job) -> Any:
    """The block's (outputs, rows) scores and curvatures."""
    planes = cuda.shared.array((2, 1, THREADS), np.float64)
    if job.n_outputs > 1:
        address = job.scratch + 16 * THREADS * job.n_outputs * cuda.blockIdx.x
        planes = array_at(address, np.float64, (2, job.n_outputs, THREADS))
    return planes[0], planes[1]


@device
def _apply_loss(
    function: Any, job: Job, scores: Any, curvatures: Any, i: int, label: float, weight: float
) -> Any:
    if function is None:
        return softmax(scores, curvatures, i, label, weight)
    settings, loss = array_at(job.settings, np.float64, (job.n_outputs, 3)), 0.0
    for k in range(job.n_outputs):
        y, factor = binary_problem(label, weight, settings[k, 0], settings[k, 1])
        value, slope, curvature = function(y, scores[k, i], settings[k, 2])
        loss += factor * value
        scores[k, i], curvatures[k, i] = factor * slope, factor * curvature
    return loss


@device
def process_row(
    function: Any, job: Job, row: int, position: int, scores: Any, curvatures: Any
) -> Any:
    """Return the row's loss, and whether it is active. A `function` of None is the softmax."""
    i, n = int64(cuda.threadIdx.x), job.n_outputs
    if row < 0:
        for k in range(n):
            scores[k, i] = curvatures[k, i] = 0.0
        return 0.0, False
    kept = array_at(job.kept, np.float64, (n, job.n_rows))
    exchange = array_at(job.exchange, np.float64, (2 * n, job.exchange_pitch))
    if job.mode == PRODUCT:
        for k in range(n):
            if function is None:
                curvatures[k, i] = kept[k, row]
            else:
                scores[k, i] *= kept[k, row]
        if function is None:
            softmax_product(scores, curvatures, i)
        return 0.0, False
    loss, is_active = 0.0 * scores[0, i], False  # NaN, if the row holds NaN or infinity
    if job.mode != PREDICT:
        label = read(job.targets + row * job.target_size, job.target_type)
        weight = array_at(job.weights, np.float64, (job.n_rows,))[row] if job.weights else 1.0
        loss += _apply_loss(function, job, scores, curvatures, i, label, weight)
    for k in range(n):
        if job.mode != EVALUATE:
            exchange[k, position - job.first] = scores[k, i]
        if job.mode == DERIVE:
            exchange[n + k, position - job.first] = curvatures[k, i]
        if job.kept:
            kept[k, row] = curvatures[k, i]
            is_active |= curvatures[k, i] != 0.0
    if function is None and job.mode == EVALUATE:
        softmax_diagonal(curvatures, i)
    return loss, is_active
