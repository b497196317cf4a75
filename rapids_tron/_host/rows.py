"""The middle of a pass: from a tile's scores z to the slopes ẑ and curvatures D of its rows.

The loss is a separately compiled function that is called once a tile, so a new loss does not
compile the matrix kernels again.
"""

import functools
from typing import Any, NamedTuple

import numba
import numpy as np

from .._model.losses import ScalarLoss, binary_problem, softmax, softmax_diagonal, softmax_product
from .._model.terms import NO_CURVATURE, RUN, sampled_run
from .._runtime.addresses import type_code
from .._runtime.jit import FAST_MATH, cached, helper, inlined
from . import elementary  # noqa: F401  (registers the host's exp and log1p)
from .intrinsics import call, doubles_at, read, row_address

# What a pass does. GIVEN is the mixed solver's: ẑ and D have come from the device.
EVALUATE, PRODUCT, PREDICT, GIVEN = range(4)
# The planes of a tile, each (outputs, rows). The last two use their first line only.
SCORES, CURVATURES, TARGETS, WEIGHTS = range(4)
BYTE = type_code(np.dtype(np.uint8))
NOTHING = np.empty((0, 0))


class Job(NamedTuple):
    """`loss`, `softmax`, `targets` and `weights` are addresses, 0 for none."""

    mode: int
    tile_rows: int
    curvature: int = NO_CURVATURE
    stride: int = 1
    loss: int = 0  # from `tile_loss`
    softmax: int = 0  # from `tile_softmax`
    settings: np.ndarray = NOTHING
    targets: int = 0
    target_size: int = 0
    target_type: int = 0
    weights: int = 0
    kept: np.ndarray = NOTHING  # (outputs, rows): D for later products
    exchange: np.ndarray = NOTHING  # PREDICT: (outputs, rows) scores. GIVEN: ẑ above D
    first_row: int = 0  # the position in the sample at which `exchange` starts


def _c_function(n_arguments: int) -> Any:
    signature = numba.void(*[numba.int64] * n_arguments)
    return functools.partial(numba.cfunc, signature, fastmath=FAST_MATH, error_model="numpy")


@functools.cache
def tile_loss(function: ScalarLoss | None, is_builtin: bool) -> Any:
    """A C function that applies the loss to a tile and adds the result to `total[0]`."""

    def separable(planes: int, n: int, pitch: int, count: int, settings: int, total: int) -> None:
        tile = numba.carray(doubles_at(planes), (4, n, pitch))
        targets, weights = tile[TARGETS, 0], tile[WEIGHTS, 0]
        loss = 0.0
        for k in range(n):
            positive, boost, parameter = numba.carray(doubles_at(settings), (n, 3))[k]
            scores, curvatures = tile[SCORES, k], tile[CURVATURES, k]
            for i in range(count):
                y, weight = binary_problem(targets[i], weights[i], positive, boost)
                value, slope, curvature = function(y, scores[i], parameter)  # type: ignore[misc]
                loss += weight * value + 0.0 * scores[i]  # NaN, if X holds NaN or infinity
                scores[i], curvatures[i] = weight * slope, weight * curvature
        doubles_at(total)[0] += loss

    def coupled(planes: int, n: int, pitch: int, count: int, settings: int, total: int) -> None:
        tile = numba.carray(doubles_at(planes), (4, n, pitch))
        scores, masses = tile[SCORES], tile[CURVATURES]
        loss = 0.0
        for i in range(count):
            loss += 0.0 * scores[0, i]
            loss += softmax(scores, masses, i, tile[TARGETS, 0, i], tile[WEIGHTS, 0, i])
        doubles_at(total)[0] += loss

    if not is_builtin:  # Numba would not notice that a user's function has been edited
        return _c_function(6)()(separable)
    return cached(_c_function(6), coupled if function is None else separable)


@functools.cache
def tile_softmax() -> Any:
    """A C function for the softmax's Hessian: its product with a tile's scores, or its diagonal."""

    def hessian(planes: int, n: int, pitch: int, count: int, mode: int) -> None:
        tile = numba.carray(doubles_at(planes), (4, n, pitch))
        for i in range(count):
            if mode == PRODUCT:
                softmax_product(tile[SCORES], tile[CURVATURES], i)
            else:
                softmax_diagonal(tile[CURVATURES], i)

    return cached(_c_function(5), hessian)


@inlined
def next_tile(job: Job, first: int, last: int) -> tuple[int, int]:
    """The first row and the height of the tile at position `first` of the sample."""
    count = min(job.tile_rows, last - first)
    if job.stride == 1:
        return first, count
    return sampled_run(first // RUN, job.stride) * RUN + first % RUN, min(count, RUN - first % RUN)


@helper
def _copy(source: int, target: int, count: int) -> None:
    for i in range(count):
        doubles_at(target)[i] = doubles_at(source)[i]


@helper
def process_rows(
    job: Job, position: int, start: int, count: int, tile: np.ndarray, total: np.ndarray
) -> None:
    """Replace the scores of rows `start` to `start + count` by what Xᵀ is to be multiplied with."""
    scores, curvatures = tile[SCORES], tile[CURVATURES]
    n, pitch = scores.shape
    offset = 8 * (position - job.first_row)
    if job.mode == PREDICT:
        for k in range(n):
            _copy(row_address(scores, k), row_address(job.exchange, k) + offset, count)
        poison = 0.0
        for i in range(count):
            poison += 0.0 * scores[0, i]
        total[0] += poison
        return
    if job.mode == PRODUCT:
        for k in range(n):
            kept, line = doubles_at(row_address(job.kept, k) + 8 * start), scores[k]
            if job.softmax:
                _copy(row_address(job.kept, k) + 8 * start, row_address(curvatures, k), count)
            else:
                for i in range(count):
                    line[i] *= kept[i]
    elif job.mode == GIVEN:
        for k in range(n):
            _copy(row_address(job.exchange, k) + offset, row_address(scores, k), count)
            _copy(row_address(job.exchange, n + k) + offset, row_address(curvatures, k), count)
    else:
        targets, first = tile[TARGETS, 0], job.targets + start * job.target_size
        if job.target_size == 1:  # the usual case gets a loop that vectorises
            for i in range(count):
                targets[i] = read(first + i, BYTE)
        else:
            for i in range(count):
                targets[i] = read(first + i * job.target_size, job.target_type)
        if job.weights:
            _copy(job.weights + 8 * start, row_address(tile, WEIGHTS), count)
        settings = row_address(job.settings, 0)
        call(job.loss, (row_address(tile, 0), n, pitch, count, settings, row_address(total, 0)))
    for k in range(n if job.kept.size and job.mode != PRODUCT else 0):
        _copy(row_address(curvatures, k), row_address(job.kept, k) + 8 * start, count)
    if job.softmax:
        call(job.softmax, (row_address(tile, 0), n, pitch, count, job.mode))


@inlined  # or fresh and cached code could each order the sum in their own way
def line_sum(values: np.ndarray, count: int) -> float:
    total = 0.0
    for i in range(count):
        total += values[i]
    return total
