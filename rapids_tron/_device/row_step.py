"""The steps of a pass, a thread a row: from its score z to what Xᵀ is multiplied with.

A step has two parts. The first only loads what the row has, so that this is in flight beside the
row of X. The second returns ẑ, D and the loss α, and computes in the type of z.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
from numba import cuda, int32, int64, uint64

from .._model.crammer_singer import crammer_singer
from .._model.loss import N_SETTINGS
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
from .primitives.intrinsics import add_warp_sum, array_at, part, pointer_at, read_integer, unhoisted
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
def is_skipped(job: Job) -> bool:
    return bool(job.unless and pointer_at(job.unless, np.float64)[0])


@part
def _label_bits(job: Job, k: int, row: int) -> int:
    return read_integer(job.targets + k * job.target_pitch + row * job.target_size, job.target_size)


@part
def _label(job: Job, bits: int, real: Any) -> Any:
    if job.target_size == 8:
        return real(unhoisted(int64(bits).view(np.float64)))
    return real(int32(bits))


@part
def load_row(job: Job, k: int, position: int) -> Any:
    """The row, the bits of its target, its weight and its offset."""
    row = sampled_row(position, job.stride) if job.stride > 1 else position
    weight = pointer_at(job.weights, np.float64)[row] if job.weights else 1.0
    offset = pointer_at(job.offsets, np.float64)[row] if job.offsets else 0.0
    return row, _label_bits(job, k, row), weight, offset


@part
def with_offset(job: Job, loaded: Any, z: Any) -> Any:
    """Of what `load_row` has loaded: the target, the weight, and the score with the offset."""
    real, weight = type(z), type(z)(1)
    if job.offsets:
        z += real(unhoisted(loaded[3]))
    if job.weights:
        weight = real(unhoisted(loaded[2]))
        z = safe_score(z, weight)
    return _label(job, loaded[1], real), weight, z


@part
def _finish(job: Job, k: int, position: int, found: Any, real: Any) -> Any:
    if job.cached:
        pointer_at(job.cached, np.float64)[k * job.cached_pitch + position] = real(found[2])
    return real(found[1]), real(found[2]), found[0]


@part
def evaluate(function: Any, job: Job, settings: Any, k: int, at: int, loaded: Any, z: Any) -> Any:
    label, weight, z = with_offset(job, loaded, z)
    found = row_step(function, label, weight, z, settings, settings[2])
    return _finish(job, k, at, found, type(z))


@part
def load_smoothed(job: Job, k: int, position: int) -> Any:
    loaded = load_row(job, k, position)
    return loaded, pointer_at(multiplier_address(job, k, loaded[0]), np.float64)[0]


@part
def evaluate_smoothed(
    function: Any, job: Job, settings: Any, k: int, at: int, loaded: Any, z: Any
) -> Any:
    real, head, (own, multiplier) = type(z), pointer_at(job.multipliers, np.float64), loaded
    label, weight, z = with_offset(job, own, z)
    stage = settings[2], real(multiplier), real(head[0]), real(head[1]), job.updates_multipliers
    found = row_step(function, label, weight, z, settings, stage)
    if job.updates_multipliers:
        pointer_at(multiplier_address(job, k, own[0]), np.float64)[0] = found[3]
    return _finish(job, k, at, found, real)


@part
def load_curvature(job: Job, k: int, position: int) -> float:
    if job.active:
        position = pointer_at(job.active, np.int64)[position]
    return pointer_at(job.cached, np.float64)[output_of(job, k) * job.cached_pitch + position]


@part
def multiply(function: Any, job: Job, settings: Any, k: int, at: int, loaded: Any, z: Any) -> Any:
    real = type(z)
    return z * real(loaded), real(0), real(0)


@part
def _staged(job: Job, k: int, position: int) -> Any:
    return pointer_at(job.staging + 8 * (k * job.staging_pitch + position - job.first), np.float64)


@part
def load_score(job: Job, k: int, position: int) -> float:
    return _staged(job, k, position)[0] if job.adds_scores else 0.0


@part
def put_scores(function: Any, job: Job, settings: Any, k: int, at: int, loaded: Any, z: Any) -> Any:
    _staged(job, k, at)[0] = loaded + z
    return z, z, z - z  # NaN, unless it is finite


@part
def load_derivatives(job: Job, k: int, position: int) -> Any:
    return _staged(job, k, position)[0], _staged(job, job.n_outputs + k, position)[0]


@part
def take_derivatives(
    function: Any, job: Job, settings: Any, k: int, at: int, loaded: Any, z: Any
) -> Any:
    real = type(z)
    return real(loaded[0]), real(loaded[1]), real(0)


@part
def put_derivatives(job: Job, k: int, position: int, gradient: Any, curvature: Any) -> None:
    _staged(job, k, position)[0] = gradient
    _staged(job, job.n_outputs + k, position)[0] = curvature


class RowStep(NamedTuple):
    """What a kernel is made with, and whether it may be cached on disk."""

    load: Any
    step: Any
    function: Any = None
    is_cacheable: bool = True


STEPS = {
    PRODUCT: RowStep(load_curvature, multiply),
    SCORE: RowStep(load_score, put_scores),
    TRANSPOSE: RowStep(load_derivatives, take_derivatives),
}


def step_of(kind: Pass, loss: Any = None) -> RowStep:
    if kind in STEPS:
        return STEPS[kind]
    parts = (load_row, evaluate) if loss.is_smooth else (load_smoothed, evaluate_smoothed)
    return RowStep(*parts, loss.derivatives, loss.is_cacheable)


@functools.cache
def separable_step(made_with: RowStep) -> Any:
    """The middle stage of a pass, for outputs that each have their own loss."""
    load, step, function, cache = made_with

    def staged_step(job: Job, out: Operands) -> None:
        if is_skipped(job):
            return
        k, loss = int64(cuda.blockIdx.x), 0.0
        settings = settings_of(job, output_of(job, k), np.float64)
        at = job.first + cuda.blockIdx.y * THREADS + cuda.threadIdx.x
        while at < job.last:
            z, loaded = _staged(job, k, at)[0], load(job, k, at)
            gradient, curvature, value = step(function, job, settings, k, at, loaded, z)
            put_derivatives(job, k, at, gradient, curvature)
            loss += value
            at += cuda.gridDim.y * THREADS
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
            label = _label(job, _label_bits(job, 0, row), np.float64)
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

    return kernel(staged_step, launch_bounds=(THREADS, 3))


@kernel
def softmax_product_step(job: Job, out: Operands) -> None:
    if is_skipped(job):
        return
    scores = planes_of(job)[0]
    proba = array_at(job.cached + 8 * job.first, (output_of(job, job.n_outputs), job.cached_pitch))
    i = cuda.blockIdx.y * THREADS + cuda.threadIdx.x
    while i < job.last - job.first:
        if job.n_vectors:
            softmax_block_product(scores, proba, uint64(i), job.n_vectors)
        else:
            softmax_product(scores, proba, uint64(i))
        i += cuda.gridDim.y * THREADS


@part
def add_intercept(
    out: Operands, k: int, n_columns: int, has_diagonal: bool, gradients: float, curvatures: float
) -> None:
    if out.width > n_columns:
        at = 8 * (k * out.pitch + n_columns)
        add_warp_sum(out.gradient + at, gradients)
        if has_diagonal:
            add_warp_sum(out.curvature + at, curvatures)
