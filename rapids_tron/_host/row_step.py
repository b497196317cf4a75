"""The steps of a pass, for a tile of rows: from their scores z to what Xᵀ is multiplied with.

Each is a separately compiled C function that is called once a tile, so that neither a new loss
nor another kind of pass compiles the matrix kernels again.
"""

import functools
from typing import Any, NamedTuple

import numba
import numpy as np

from .._data.blocks.arrays import address_of
from .._model import passes
from .._model.crammer_singer import crammer_singer
from .._model.loss import N_SETTINGS
from .._model.row_step import row_step, safe_score
from .._model.softmax import softmax, softmax_block_product, softmax_diagonal, softmax_product
from .._runtime.jit import FAST_MATH, disk_cached, inlined, kernel
from .simd import elementary  # noqa: F401  (registers the host's exp and log1p)
from .simd.intrinsics import LANES, call, doubles_at, job_at, pointer_at, row_address
from .simd.lanes import in_lanes

# The planes of a tile, each (outputs, rows), with whole vectors of rows. The last two use their
# first row only.
SCORES, CURVATURES, TARGETS, WEIGHTS = range(4)

_c_function = functools.partial(
    numba.cfunc, numba.void(*[numba.int64] * 7), fastmath=FAST_MATH, error_model="numpy"
)


class Step(NamedTuple):
    """A pass as the matrix kernels take it."""

    function: int  # the address of (job, planes, pitch, position, start, count, total)
    job: int  # the address of a Job's fields
    finds_scores: bool
    finds_sums: bool
    is_product: bool  # it shapes only a step, so float32 may do
    skips_inactive: bool  # rows whose cached D is zero need not be read


@inlined
def run_step(
    step: Step, tile: np.ndarray, position: int, start: int, count: int, total: np.ndarray
) -> None:
    """For the `count` rows from row `start`, which is at `position` of the sample."""
    planes, pitch = row_address(tile, 0), tile.shape[2]
    call(step.function, (step.job, planes, pitch, position, start, count, row_address(total, 0)))


@inlined
def next_tile(job: passes.Job, first: int, last: int, tile_rows: int) -> tuple[int, int]:
    """The first row and the height of the tile at position `first` of the sample."""
    count = min(tile_rows, last - first)
    if job.stride == 1:
        return first, count
    return passes.sampled_row(first, job.stride), min(count, passes.RUN - first % passes.RUN)


@inlined
def cached_at(job: passes.Job, k: int, position: int) -> int:
    return job.cached + job.cached_size * (passes.output_of(job, k) * job.cached_pitch + position)


@inlined
def _staging_at(job: passes.Job, k: int, position: int) -> Any:
    return doubles_at(job.staging + 8 * (k * job.staging_pitch + position - job.first))


@inlined
def _copy(source: Any, target: Any, count: int) -> None:
    for i in range(count):
        target[i] = source[i]


@inlined
def _cache(job: passes.Job, tile: np.ndarray, position: int, count: int) -> None:
    for k in range(job.n_outputs if job.cached else 0):
        if job.cached_size == 4:
            _copy(tile[CURVATURES, k], pointer_at(cached_at(job, k, position), np.float32), count)
        else:
            _copy(tile[CURVATURES, k], doubles_at(cached_at(job, k, position)), count)


@inlined
def _vectors_of(count: int) -> Any:
    return range(np.uint64((count + LANES - 1) // LANES))


@inlined
def _load_rows(job: passes.Job, tile: np.ndarray, start: int, count: int) -> None:
    first, targets = job.targets + start * job.target_size, tile[TARGETS, 0]
    if job.target_size == 1:
        _copy(pointer_at(first, np.uint8), targets, count)
    elif job.target_size == 4:
        _copy(pointer_at(first, np.int32), targets, count)
    else:
        _copy(doubles_at(first), targets, count)
    if job.weights:
        _copy(doubles_at(job.weights + 8 * start), tile[WEIGHTS, 0], count)


@inlined
def _load_own_targets(job: passes.Job, k: int, start: int, count: int, targets: Any) -> None:
    first = job.targets + k * job.target_pitch + start * job.target_step
    for i in range(count if job.target_pitch else 0):
        at = first + i * job.target_step
        targets[i] = pointer_at(at, np.uint8)[0] if job.target_size == 1 else doubles_at(at)[0]


@functools.cache
def _evaluate(derivatives: Any, is_smooth: bool, is_cacheable: bool) -> Any:
    def separable(
        fields: int, planes: int, pitch: int, position: int, start: int, count: int, total: int
    ) -> None:
        job = job_at(fields)
        tile = numba.carray(doubles_at(planes), (4, job.n_outputs, pitch))
        _load_rows(job, tile, start, count)
        targets, weights, table = tile[TARGETS, 0], tile[WEIGHTS, 0], doubles_at(job.settings)
        head, loss = doubles_at(job.multipliers), 0.0
        widths = (0.0, 0.0) if is_smooth else (head[0], head[1])
        for k in range(job.n_outputs):
            at = N_SETTINGS * k
            own = table[at], table[at + 1], table[at + 2], table[at + 3]
            scores, curvatures = tile[SCORES, k], tile[CURVATURES, k]
            multipliers = doubles_at(passes.multiplier_address(job, k, start))
            _load_own_targets(job, k, start, count, targets)
            for i in range(count if job.offsets else 0):
                scores[i] += doubles_at(job.offsets)[start + i]
            for i in range(count):
                z = safe_score(scores[i], weights[i])
                if is_smooth:
                    found = row_step(derivatives, targets[i], weights[i], z, own, own[2])
                else:
                    stage = own[2], multipliers[i], widths[0], widths[1], job.updates_multipliers
                    found = row_step(derivatives, targets[i], weights[i], z, own, stage)
                    if job.updates_multipliers:
                        multipliers[i] = found[3]
                loss, scores[i], curvatures[i] = loss + found[0], found[1], found[2]
        doubles_at(total)[0] += loss
        _cache(job, tile, position, count)

    def coupled(
        fields: int, planes: int, pitch: int, position: int, start: int, count: int, total: int
    ) -> None:
        job = job_at(fields)
        tile = numba.carray(doubles_at(planes), (4, job.n_outputs, pitch))
        _load_rows(job, tile, start, count)
        scores, proba = in_lanes(tile[SCORES]), in_lanes(tile[CURVATURES])
        targets, weights = in_lanes(tile[TARGETS]), in_lanes(tile[WEIGHTS])
        for i in _vectors_of(count):
            poison = 0.0 * scores[0, i]  # NaN, if X holds NaN or infinity
            # The losses take the place of the targets.
            targets[0, i] = poison + softmax(scores, proba, i, targets[0, i], weights[0, i])
        doubles_at(total)[0] += vector_sum(tile[TARGETS, 0], count)
        _cache(job, tile, position, count)
        for i in _vectors_of(count if job.curvature else 0):
            softmax_diagonal(proba, i)

    def coupled_smoothed(
        fields: int, planes: int, pitch: int, position: int, start: int, count: int, total: int
    ) -> None:
        job = job_at(fields)
        tile = numba.carray(doubles_at(planes), (4, job.n_outputs, pitch))
        _load_rows(job, tile, start, count)
        scores, proba, width = tile[SCORES], tile[CURVATURES], doubles_at(job.multipliers)[0]
        first = doubles_at(passes.multiplier_address(job, 0, 0))
        multipliers, loss = numba.carray(first, (job.n_outputs, job.n_rows)), 0.0
        for i in range(np.uint64(count)):
            stage = multipliers, np.uint64(start) + i, width, job.updates_multipliers
            label, weight = tile[TARGETS, 0, i], tile[WEIGHTS, 0, i]
            loss += crammer_singer(scores, proba, i, label, weight, stage)
        doubles_at(total)[0] += loss
        _cache(job, tile, position, count)
        for i in _vectors_of(count if job.curvature else 0):
            softmax_diagonal(in_lanes(proba), i)

    step = separable if derivatives else coupled if is_smooth else coupled_smoothed
    return disk_cached(_c_function, step) if is_cacheable else _c_function()(step)


@functools.cache
def _multiply(is_coupled: bool) -> Any:
    def multiply(
        fields: int, planes: int, pitch: int, position: int, start: int, count: int, total: int
    ) -> None:
        job = job_at(fields)
        tile = numba.carray(doubles_at(planes), (4, job.n_outputs, pitch))
        for k in range(job.n_outputs):
            scores_of_k, cached = tile[SCORES, k], tile[CURVATURES, k]
            if job.cached_size == 4:
                _copy(pointer_at(cached_at(job, k, position), np.float32), cached, count)
            else:
                _copy(doubles_at(cached_at(job, k, position)), cached, count)
            for i in range(0 if is_coupled else count):
                scores_of_k[i] *= cached[i]
        if is_coupled:
            scores = in_lanes(tile[SCORES])
            proba = in_lanes(tile[CURVATURES, :: max(job.n_vectors, 1)])
            for i in _vectors_of(count):
                if job.n_vectors:
                    softmax_block_product(scores, proba, i, job.n_vectors)
                else:
                    softmax_product(scores, proba, i)

    return disk_cached(_c_function, multiply)


@functools.cache
def _put_scores() -> Any:
    def put_scores(
        fields: int, planes: int, pitch: int, position: int, start: int, count: int, total: int
    ) -> None:
        job = job_at(fields)
        tile, poison = numba.carray(doubles_at(planes), (4, job.n_outputs, pitch)), 0.0
        for k in range(job.n_outputs):
            out, scores = _staging_at(job, k, position), tile[SCORES, k]
            for i in range(count):
                out[i] = scores[i] + (out[i] if job.adds_scores else 0.0)
                poison += 0.0 * out[i]  # NaN, unless all are finite
        doubles_at(total)[0] += poison

    return disk_cached(_c_function, put_scores)


@functools.cache
def _take_derivatives(has_proba: bool) -> Any:
    """In the place of D, the staging buffer may have the softmax's `proba`, which is cached."""

    def take_derivatives(
        fields: int, planes: int, pitch: int, position: int, start: int, count: int, total: int
    ) -> None:
        job = job_at(fields)
        tile, n = numba.carray(doubles_at(planes), (4, job.n_outputs, pitch)), job.n_outputs
        for k in range(n):
            _copy(_staging_at(job, k, position), tile[SCORES, k], count)
            _copy(_staging_at(job, n + k, position), tile[CURVATURES, k], count)
        _cache(job, tile, position, count)
        if has_proba:
            for i in _vectors_of(count if job.curvature else 0):
                softmax_diagonal(in_lanes(tile[CURVATURES]), i)

    return disk_cached(_c_function, take_derivatives)


def step_of(kind: passes.Pass, loss: Any, fields: np.ndarray) -> Step:
    """`fields` are a Job's, and must outlive the step."""
    if kind in (passes.EVALUATE, passes.CACHE):
        step = _evaluate(loss.derivatives, loss.is_smooth, loss.is_cacheable)
    elif kind == passes.SCORE:
        step = _put_scores()
    else:
        step = (_multiply if kind == passes.PRODUCT else _take_derivatives)(
            bool(loss and loss.is_coupled)
        )
    function, is_product = step.address, kind == passes.PRODUCT
    skips = is_product and not loss.is_coupled
    return Step(function, address_of(fields), kind.finds_scores, kind.finds_sums, is_product, skips)


@kernel
def staged_step(step: Step, first: int, last: int, tile: np.ndarray, total: np.ndarray) -> None:
    """The middle stage of a pass over several blocks."""
    job = job_at(step.job)
    while first < last:
        start, count = next_tile(job, first, last, tile.shape[2])
        for k in range(job.n_outputs):
            _copy(_staging_at(job, k, first), tile[SCORES, k], count)
        run_step(step, tile, first, start, count, total)
        for k in range(job.n_outputs):
            _copy(tile[SCORES, k], _staging_at(job, k, first), count)
            _copy(tile[CURVATURES, k], _staging_at(job, job.n_outputs + k, first), count)
        first += count


@inlined  # or fresh and cached code could each order the sum in their own way
def vector_sum(values: np.ndarray, count: int) -> float:
    total = 0.0
    for i in range(count):
        total += values[i]
    return total
