"""Prediction on the device: a pass for the scores, then one kernel for the answer."""

import functools
import math
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from numba import cuda, int64

from .._data.blocks.arrays import DeviceArray
from .._data.encoding import Input
from .._data.targets import Derived, Tally
from .._model import links
from .._model.datafit import NotFiniteError
from .._model.passes import Job
from .._model.prediction import LABELS, LOG_PROBABILITIES, MEANS, SCORES, Prediction, is_precise
from .contributions import put_contributions
from .footprint import Footprint
from .layout import THREADS
from .matrix import DeviceMatrix
from .primitives.intrinsics import add_warp_sum, part, pointer_at, read
from .row_sums import best_class
from .runtime.context import device_of
from .runtime.kernels import Grid, kernel
from .runtime.memory import Workspace, result_array
from .runtime.placement import Buffers, DeviceMemoryError, total
from .targets import Column, Lookup, entry_of, place_of, send_table

LEAST_ROWS = 4 * THREADS  # of a block


@functools.cache
def label_kernel(word: type) -> Any:
    def labels(job: Job, out: int, classes: int) -> None:
        row = cuda.blockIdx.y * THREADS + cuda.threadIdx.x
        while row < job.last:
            pointer_at(out, word)[row] = pointer_at(classes, word)[best_class(job, row, 0.0)]
            row += cuda.gridDim.y * THREADS

    return kernel(labels)


@kernel
def add_offsets(job: Job, offsets: Column, poison: int) -> None:
    row, total = cuda.blockIdx.y * THREADS + cuda.threadIdx.x, 0.0
    while row < job.last:
        offset = entry_of(offsets, row, 0.0)
        pointer_at(job.staging, np.float64)[row] += offset
        total += offset - offset  # NaN, unless it is finite
        row += cuda.gridDim.y * THREADS
    add_warp_sum(poison, total)


@part
def _mean_at(link: int, z: float) -> float:
    if link == links.LOG:
        return math.exp(z)
    if link == links.LOGIT:
        return 1 / (1 + math.exp(-z))
    if link == links.PROBIT:
        return math.erfc(-z * math.sqrt(0.5)) / 2
    if link == links.STEP:
        return 1.0 if z > 0 else 0.0
    if link == links.LOG_LOGIT:
        return min(z, 0.0) - math.log1p(math.exp(-abs(z)))
    return -math.expm1(-math.exp(z)) if link == links.CLOGLOG else z


@functools.cache
def score_kernel(real: type) -> Any:
    def scores(job: Job, out: int, pitch: int, link: int) -> None:
        k, row = int64(cuda.blockIdx.x), cuda.blockIdx.y * THREADS + cuda.threadIdx.x
        while row < job.last:
            z = pointer_at(job.staging, np.float64)[k * job.staging_pitch + row]
            pointer_at(out, real)[k * pitch + row] = _mean_at(link, z)
            row += cuda.gridDim.y * THREADS

    return kernel(scores)


@part
def _logit(job: Job, k: int, row: int, one_vs_rest: bool) -> float:
    """A binary model's one score is the second of two logits, the first being 0."""
    if job.n_outputs == 1:
        return pointer_at(job.staging, np.float64)[row] if k else 0.0
    z = pointer_at(job.staging, np.float64)[k * job.staging_pitch + row]
    return min(z, 0.0) - math.log1p(math.exp(-abs(z))) if one_vs_rest else z


@functools.cache
def probability_kernel(real: type, takes_log: bool) -> Any:
    def probabilities(job: Job, out: int, pitch: int, one_vs_rest: bool) -> None:
        row, n_classes = cuda.blockIdx.y * THREADS + cuda.threadIdx.x, max(job.n_outputs, 2)
        while row < job.last:
            best, others = best_class(job, row, 0.0), 0.0
            top = _logit(job, best, row, one_vs_rest)
            for k in range(n_classes):
                others += math.exp(_logit(job, k, row, one_vs_rest) - top) if k != best else 0.0
            scale = math.log1p(others) if takes_log else 1 / (1 + others)
            for k in range(n_classes):
                logit = _logit(job, k, row, one_vs_rest) - top
                value = logit - scale if takes_log else math.exp(logit) * scale
                pointer_at(out, real)[k * pitch + row] = value
            row += cuda.gridDim.y * THREADS

    return kernel(probabilities)


@kernel
def count_errors(job: Job, labels: Column, lookup: Lookup, weights: Column, sums: int) -> None:
    """The total weight, and that of the wrong labels. The table holds each label's class."""
    row, total, errors = cuda.blockIdx.y * THREADS + cuda.threadIdx.x, 0.0, 0.0
    while row < job.last:
        weight = entry_of(weights, row, 1.0)
        entry = lookup.n_keys + place_of(labels, lookup, row)[1]
        truth = pointer_at(lookup.table, np.float64)[entry]
        total, errors = total + weight, errors + weight * (truth != best_class(job, row, 0.0))
        row += cuda.gridDim.y * THREADS
    add_warp_sum(sums, total)
    add_warp_sum(sums + 8, errors)


@kernel
def sum_squares(
    job: Job, targets: Column, offsets: Column, centre: float, weights: Column, sums: int
) -> None:
    """The total weight; and weighted sums of (y - z)², of y - offset - centre and its square."""
    row = cuda.blockIdx.y * THREADS + cuda.threadIdx.x
    total = errors = first = second = 0.0
    while row < job.last:
        weight = entry_of(weights, row, 1.0)
        y = read(targets.address + row * targets.stride, targets.code)
        error, centred = (
            y - pointer_at(job.staging, np.float64)[row],
            y - entry_of(offsets, row, 0.0) - centre,
        )
        total, errors = total + weight, errors + weight * error * error
        first, second = first + weight * centred, second + weight * centred * centred
        row += cuda.gridDim.y * THREADS
    add_warp_sum(sums, total)
    add_warp_sum(sums + 8, errors)
    add_warp_sum(sums + 16, first)
    add_warp_sum(sums + 24, second)


@contextmanager
def _opened(
    given: Input,
    coefficients: np.ndarray,
    extra: Buffers,
    n_result_bytes: int,
    resources: Any,
    device: int,
) -> Iterator[DeviceMatrix]:
    """The result must fit beside its buffers."""
    footprint = Footprint(given.matrix, len(coefficients))
    if isinstance(given.offset, np.ndarray):
        extra = extra | {"offset": given.offset.nbytes}
    staging = {"staging": 8 * len(coefficients) * _chunk_rows(footprint)}
    buffers = footprint.forward() | staging | extra
    if (limit := resources.limit) is not None and (
        needed := total(buffers | {"result": n_result_bytes})
    ) > limit:
        raise DeviceMemoryError(needed, limit)
    with Workspace(resources.resource, limit, device) as space:
        space.reserve(buffers)
        X = DeviceMatrix(footprint, space)
        space.channel.send(coefficients, space["coefficients"])
        yield X


def _chunk_rows(footprint: Footprint) -> int:
    n_rows = footprint.matrix.size.n_rows
    return n_rows if footprint.n_outputs == 1 else footprint.stage_rows


def _placed_offsets(X: DeviceMatrix, offset: Any) -> DeviceArray | None:
    if isinstance(offset, np.ndarray):
        X.channel.send(offset, X.space["offset"])
        return DeviceArray.packed(X.space["offset"], offset.shape, offset.dtype, None)
    if offset is not None:
        X.channel.follow(offset.stream)
    return offset


def _scored(X: DeviceMatrix, offset: Any, precise: bool) -> Iterator[tuple[int, Job]]:
    """Each chunk's first row, and a job that counts from there, with its scores staged."""
    n_rows, step, poison = X.size.n_rows, _chunk_rows(X.footprint), X.scalars.claim()
    job = Job(0, 0, X.footprint.n_outputs, staging=X.space["staging"], staging_pitch=step)
    out = X.operands(coefficients=X.space["coefficients"], loss=poison.address)
    for first in range(0, n_rows, step):
        X.score(job._replace(first=first, last=min(first + step, n_rows)), out, precise)
        chunk = job._replace(last=min(step, n_rows - first))
        if offset is not None:
            operands = chunk, Column.of(offset[first:]), poison.address
            X.channel.launch(add_offsets, Grid(1, chunk.last, LEAST_ROWS), *operands)
        yield first, chunk
    if float(poison) != 0:
        raise NotFiniteError


def device_predict(
    given: Input, coefficients: np.ndarray, prediction: Prediction, resources: Any, for_cupy: bool
) -> DeviceArray:
    """A (columns of the answer, rows) array."""
    shape, dtype = (prediction.width(len(coefficients)), given.matrix.size.n_rows), prediction.dtype
    extra = {} if prediction.labels is None else {"labels": prediction.labels.nbytes}
    if prediction.owners is not None:
        extra = {"owners": coefficients.nbytes}
    n_bytes = math.prod(shape) * dtype.itemsize
    device = device_of(X=given.matrix.arrays, offset=[given.offset])
    with _opened(given, coefficients, extra, n_bytes, resources, device) as X:
        out = result_array(shape, dtype, resources.resource, device, for_cupy)
        try:
            X.channel.follow(out.stream)
            if prediction.owners is None:
                _put_answers(
                    X, _placed_offsets(X, given.offset), is_precise(coefficients), prediction, out
                )
            else:
                put_contributions(X, np.append(prediction.owners, shape[0] - 1), out)
            return out
        except BaseException as error:
            traceback.clear_frames(error.__traceback__)  # or it would hold the result
            raise
        finally:
            X.channel.wait()
            del out


def _put_answers(
    X: DeviceMatrix, offset: Any, precise: bool, prediction: Prediction, out: DeviceArray
) -> None:
    dtype: Any = out.dtype
    n_rows, is_by_output = X.size.n_rows, prediction.kind in (SCORES, MEANS)
    if prediction.kind == LABELS:  # they are only moved, so their bits will do
        X.channel.send(prediction.labels, X.space["labels"])
        word: Any = np.dtype(f"u{dtype.itemsize}").type
        finish, rest = label_kernel(word), [X.space["labels"]]
    elif is_by_output:
        finish, rest = score_kernel(dtype.type), [n_rows, prediction.link]
    else:
        finish = probability_kernel(dtype.type, prediction.kind == LOG_PROBABILITIES)
        rest = [n_rows, prediction.one_vs_rest]
    for first, job in _scored(X, offset, precise):
        grid = Grid(job.n_outputs if is_by_output else 1, job.last, LEAST_ROWS)
        X.channel.launch(finish, grid, job, out.address + first * dtype.itemsize, *rest)


def device_tally(
    given: Input,
    coefficients: np.ndarray,
    truth: Derived,
    weights: DeviceArray | None,
    resources: Any,
) -> Tally:
    """`truth` gives each row's class, -1 for none of the model's; or its target."""
    matrix, offset = given.matrix, given.offset
    device = device_of(X=matrix.arrays, y=truth.columns, sample_weight=[weights], offset=[offset])
    extra = {"truth": truth.table_bytes}
    with _opened(given, coefficients, extra, 0, resources, device) as X:
        channel, n_rows, offset = X.channel, matrix.size.n_rows, _placed_offsets(X, offset)
        for column in filter(None, (truth.factors, weights)):
            channel.follow(column.stream)
        if truth.labels:
            lookup = send_table(truth, X.space["truth"], channel)
            sums = X.scalars.claim(2)
            for first, job in _scored(X, offset, is_precise(coefficients)):
                labels = Column.of(truth.labels.column[first:])
                own = Column.of(weights and weights[first:])
                channel.launch(
                    count_errors,
                    Grid(1, job.last, LEAST_ROWS),
                    job,
                    labels,
                    lookup,
                    own,
                    sums.address,
                )
            return Tally(*np.asarray(sums))
        assert truth.factors is not None
        ((_, job),), grid = _scored(X, offset, True), Grid(1, n_rows, LEAST_ROWS)
        # The second round is about the mean, so that a large mean costs the variance no digits.
        first_y, *first_offset = channel.read_all(
            [own[:1] for own in (truth.factors, offset) if own]
        )
        mean = float(first_y[0]) - float(np.sum(first_offset))
        for _ in range(2):
            columns = Column.of(truth.factors), Column.of(offset), mean, Column.of(weights)
            channel.launch(sum_squares, grid, job, *columns, (sums := X.scalars.claim(4)).address)
            total, errors, shift, second = np.asarray(sums).tolist()
            mean += shift / (total or 1)
        return Tally(total, errors, mean, max(second - shift * shift / (total or 1), 0))
