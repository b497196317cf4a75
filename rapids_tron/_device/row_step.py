"""The steps of a pass, a thread a row: from its score z to what Xᵀ is multiplied with.

A step returns ẑ, D and the loss α. It computes in the type of z.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
from numba import cuda, int64, uint64

from .._model.crammer_singer import crammer_singer
from .._model.loss import N_SETTINGS, ScalarLoss
from .._model.passes import (
    PRODUCT,
    SCORE,
    TRANSPOSE,
    Job,
    Pass,
    multiplier_address,
    output_of,
    sampled_row,
)
from .._model.row_step import row_step, safe_score
from .._model.softmax import softmax, softmax_block_product, softmax_diagonal, softmax_product
from .layout import THREADS
from .primitives.intrinsics import add_warp_sum, array_at, part, pointer_at
from .primitives.registers import gather, series
from .runtime.kernels import kernel


class Operands(NamedTuple):
    """The addresses of a pass's vectors, from a block's first column on, and of its loss."""

    width: int  # the block's columns, and the intercept if the block is the last
    pitch: int  # from one output to the next
    coefficients: int = 0
    gradient: int = 0
    curvature: int = 0  # a diagonal; or half of XᵀDX, which with its transpose is the whole
    loss: int = 0


@part
def settings_of(job: Job, k: int, real: Any) -> Any:
    return gather(pointer_at(job.settings, np.float64), series(N_SETTINGS * k, 1, N_SETTINGS), real)


@part
def _target(job: Job, k: int, row: int, real: Any) -> Any:
    targets = job.targets + k * job.target_pitch
    if job.target_size == 1:
        return real(pointer_at(targets, np.uint8)[row])
    if job.target_size == 4:
        return real(pointer_at(targets, np.int32)[row])
    return real(pointer_at(targets, np.float64)[row])


@part
def row_at(job: Job, k: int, position: int, z: Any) -> Any:
    """The row, its target, its weight, and its score with the offset."""
    real, row = type(z), sampled_row(position, job.stride) if job.stride > 1 else position
    offset = real(pointer_at(job.offsets, np.float64)[row]) if job.offsets else real(0)
    z, weight = z + offset, real(1)
    if job.weights:
        weight = real(pointer_at(job.weights, np.float64)[row])
        z = safe_score(z, weight)
    return row, _target(job, k, row, real), weight, z


@part
def _finish(job: Job, k: int, position: int, found: Any, real: Any) -> Any:
    if job.cached:
        pointer_at(job.cached, np.float64)[k * job.cached_pitch + position] = real(found[2])
    return real(found[1]), real(found[2]), found[0]


@part
def evaluate(function: Any, job: Job, settings: Any, k: int, position: int, z: Any) -> Any:
    _, label, weight, z = row_at(job, k, position, z)
    found = row_step(function, label, weight, z, settings, settings[2])
    return _finish(job, k, position, found, type(z))


@part
def evaluate_smoothed(function: Any, job: Job, settings: Any, k: int, position: int, z: Any) -> Any:
    real, head = type(z), pointer_at(job.multipliers, np.float64)
    row, label, weight, z = row_at(job, k, position, z)
    multiplier = pointer_at(multiplier_address(job, k, row), np.float64)
    stage = settings[2], real(multiplier[0]), real(head[0]), real(head[1]), job.updates_multipliers
    found = row_step(function, label, weight, z, settings, stage)
    if job.updates_multipliers:
        multiplier[0] = found[3]
    return _finish(job, k, position, found, real)


@part
def multiply(function: Any, job: Job, settings: Any, k: int, position: int, z: Any) -> Any:
    if job.active:
        position = pointer_at(job.active, np.int64)[position]
    real, at = type(z), output_of(job, k) * job.cached_pitch + position
    return z * real(pointer_at(job.cached, np.float64)[at]), real(0), real(0)


@part
def put_scores(function: Any, job: Job, settings: Any, k: int, position: int, z: Any) -> Any:
    staging = pointer_at(job.staging, np.float64)
    at = k * job.staging_pitch + position - job.first
    staging[at] = staging[at] + z if job.adds_scores else z
    return z, z, z - z  # NaN, unless it is finite


@part
def take_derivatives(function: Any, job: Job, settings: Any, k: int, position: int, z: Any) -> Any:
    staging = pointer_at(job.staging, np.float64)
    at = k * job.staging_pitch + position - job.first
    real = type(z)
    return real(staging[at]), real(staging[at + job.n_outputs * job.staging_pitch]), real(0)


STEPS = {PRODUCT: multiply, SCORE: put_scores, TRANSPOSE: take_derivatives}


class RowStep(NamedTuple):
    """What a kernel is made with, and whether it may be cached on disk."""

    step: Any
    function: Any = None
    is_cacheable: bool = True


def step_of(kind: Pass, loss: Any = None) -> RowStep:
    if kind in STEPS:
        return RowStep(STEPS[kind])
    step = evaluate if loss.is_smooth else evaluate_smoothed
    return RowStep(step, loss.derivatives, loss.is_cacheable)


@functools.cache
def separable_step(step: Any, function: ScalarLoss | None, cache: bool) -> Any:
    """The middle stage of a pass, for outputs that each have their own loss."""

    def staged_step(job: Job, out: Operands) -> None:
        k, staging, loss = int64(cuda.blockIdx.x), pointer_at(job.staging, np.float64), 0.0
        settings = settings_of(job, output_of(job, k), np.float64)
        position = job.first + cuda.blockIdx.y * THREADS + cuda.threadIdx.x
        while position < job.last:
            at = k * job.staging_pitch + position - job.first
            gradient, curvature, value = step(function, job, settings, k, position, staging[at])
            staging[at], staging[at + job.n_outputs * job.staging_pitch] = gradient, curvature
            loss += value
            position += cuda.gridDim.y * THREADS
        add_warp_sum(out.loss, loss)

    return kernel(staged_step, cache)


@part
def planes_of(job: Job) -> Any:
    shape = job.n_outputs, job.staging_pitch
    return array_at(job.staging, shape), array_at(job.staging + 8 * shape[0] * shape[1], shape)


@functools.cache
def coupled_step(is_smooth: bool) -> Any:
    """The softmax's, or Crammer and Singer's."""

    def staged_step(job: Job, out: Operands) -> None:
        """It caches `proba`. That also stays staged, unless the job wants a curvature."""
        (scores, proba), loss = planes_of(job), 0.0
        position = job.first + cuda.blockIdx.y * THREADS + cuda.threadIdx.x
        while position < job.last:
            i, row = uint64(position - job.first), sampled_row(position, job.stride)
            weight = pointer_at(job.weights, np.float64)[row] if job.weights else 1.0
            label = _target(job, 0, row, np.float64)
            loss += 0.0 * scores[0, i]  # NaN, if the row holds NaN or infinity
            if is_smooth:
                loss += softmax(scores, proba, i, label, weight)
            else:
                multipliers = array_at(multiplier_address(job, 0, 0), (job.n_outputs, job.n_rows))
                width = pointer_at(job.multipliers, np.float64)[0]
                stage = multipliers, uint64(row), width, job.updates_multipliers
                loss += crammer_singer(scores, proba, i, label, weight, stage)
            for k in range(job.n_outputs if job.cached else 0):
                pointer_at(job.cached, np.float64)[k * job.cached_pitch + position] = proba[k, i]
            if job.curvature:
                softmax_diagonal(proba, i)
            position += cuda.gridDim.y * THREADS
        add_warp_sum(out.loss, loss)

    return kernel(staged_step)


@kernel
def softmax_product_step(job: Job, out: Operands) -> None:
    scores = planes_of(job)[0]
    proba = array_at(job.cached + 8 * job.first, (output_of(job, job.n_outputs), job.cached_pitch))
    i = cuda.blockIdx.y * THREADS + cuda.threadIdx.x
    while i < job.last - job.first:
        if job.n_vectors:
            softmax_block_product(scores, proba, uint64(i), job.n_vectors)
        else:
            softmax_product(scores, proba, uint64(i))
        i += cuda.gridDim.y * THREADS
