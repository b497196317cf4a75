"""Prediction on the device: a pass for the scores, then one kernel for the answer."""

import functools
import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from numba import cuda, int64

from .._data.matrix import DeviceArray, Matrix
from .._data.targets import Derived, Tally
from .._model.links import LABELS, LOG_PROBABILITIES, SCORES, Link
from .._model.passes import Job
from .._model.terms import NotFiniteError
from .channel import Grid
from .context import device_of
from .footprint import Buffers, DeviceMemoryError, Footprint, total
from .intrinsics import add_warp_sum, kernel, part, pointer_at, read
from .layout import THREADS
from .matrix import DeviceMatrix
from .memory import Workspace, result_array
from .targets import Column, Lookup, place_of, send_table

LEAST_ROWS = 4 * THREADS  # of a block


@part
def _best_class(job: Job, row: int) -> int:
    scores = pointer_at(job.exchange + 8 * row, np.float64)
    if job.n_outputs == 1:
        return int64(scores[0] > 0.0)
    best, k = 0, 1
    while k < job.n_outputs:
        best = k if scores[k * job.last] > scores[best * job.last] else best
        k += 1
    return best


@functools.cache
def label_kernel(word: type) -> Any:
    def labels(job: Job, out: int, classes: int) -> None:
        row = cuda.blockIdx.y * THREADS + cuda.threadIdx.x
        while row < job.last:
            pointer_at(out, word)[row] = pointer_at(classes, word)[_best_class(job, row)]
            row += cuda.gridDim.y * THREADS

    return kernel(labels)


@functools.cache
def score_kernel(real: type) -> Any:
    def scores(job: Job, out: int) -> None:
        at = cuda.blockIdx.y * THREADS + cuda.threadIdx.x
        while at < job.n_outputs * job.last:
            pointer_at(out, real)[at] = pointer_at(job.exchange, np.float64)[at]
            at += cuda.gridDim.y * THREADS

    return kernel(scores)


@part
def _logit(job: Job, k: int, row: int, one_vs_rest: bool) -> float:
    """A binary model's one score is the second of two logits, the first being 0."""
    if job.n_outputs == 1:
        return pointer_at(job.exchange, np.float64)[row] if k else 0.0
    z = pointer_at(job.exchange, np.float64)[k * job.last + row]
    return min(z, 0.0) - math.log1p(math.exp(-abs(z))) if one_vs_rest else z


@functools.cache
def probability_kernel(real: type, takes_log: bool) -> Any:
    def probabilities(job: Job, out: int, one_vs_rest: bool) -> None:
        row, n_classes = cuda.blockIdx.y * THREADS + cuda.threadIdx.x, max(job.n_outputs, 2)
        while row < job.last:
            best, others = _best_class(job, row), 0.0
            top = _logit(job, best, row, one_vs_rest)
            for k in range(n_classes):
                others += math.exp(_logit(job, k, row, one_vs_rest) - top) if k != best else 0.0
            scale = math.log1p(others) if takes_log else 1 / (1 + others)
            for k in range(n_classes):
                logit = _logit(job, k, row, one_vs_rest) - top
                value = logit - scale if takes_log else math.exp(logit) * scale
                pointer_at(out, real)[k * job.last + row] = value
            row += cuda.gridDim.y * THREADS

    return kernel(probabilities)


@kernel
def count_errors(job: Job, labels: Column, lookup: Lookup, weights: Column, sums: int) -> None:
    """The total weight, and that of the wrong labels. The table holds each label's class."""
    row, mass, errors = cuda.blockIdx.y * THREADS + cuda.threadIdx.x, 0.0, 0.0
    while row < job.last:
        weight = (
            read(weights.address + row * weights.stride, weights.code) if weights.address else 1.0
        )
        truth = pointer_at(lookup.table, np.float64)[
            lookup.n_keys + place_of(labels, lookup, row)[1]
        ]
        mass, errors = mass + weight, errors + weight * (truth != _best_class(job, row))
        row += cuda.gridDim.y * THREADS
    add_warp_sum(sums, mass)
    add_warp_sum(sums + 8, errors)


@kernel
def sum_squares(job: Job, targets: Column, centre: float, weights: Column, sums: int) -> None:
    """The total weight; and the weighted sums of (y - z)², y - centre and (y - centre)²."""
    row, mass, errors, first, second = (
        cuda.blockIdx.y * THREADS + cuda.threadIdx.x,
        0.0,
        0.0,
        0.0,
        0.0,
    )
    while row < job.last:
        weight = (
            read(weights.address + row * weights.stride, weights.code) if weights.address else 1.0
        )
        y = read(targets.address + row * targets.stride, targets.code)
        error, offset = y - pointer_at(job.exchange, np.float64)[row], y - centre
        mass, errors = mass + weight, errors + weight * error * error
        first, second = first + weight * offset, second + weight * offset * offset
        row += cuda.gridDim.y * THREADS
    add_warp_sum(sums, mass)
    add_warp_sum(sums + 8, errors)
    add_warp_sum(sums + 16, first)
    add_warp_sum(sums + 24, second)


@contextmanager
def _scored(
    matrix: Matrix,
    coefficients: np.ndarray,
    extra: Buffers,
    kept: int,
    resource: Any,
    limit: int | None,
    device: int,
) -> Iterator[tuple[DeviceMatrix, Job]]:
    """The job's exchange has the scores of all rows. `kept` more bytes must fit beside them."""
    n_outputs, n_rows = len(coefficients), matrix.size.n_rows
    footprint = Footprint(matrix, n_outputs)
    buffers = footprint.forward() | {"exchange": 8 * n_outputs * n_rows} | extra
    if limit is not None and (needed := total(buffers | {"kept": kept})) > limit:
        raise DeviceMemoryError(needed, limit)
    with Workspace(resource, limit, device) as space:
        space.reserve(buffers)
        X = DeviceMatrix(footprint, space)
        job = Job(0, n_rows, n_outputs, exchange=space["exchange"], exchange_pitch=n_rows)
        space.channel.send(coefficients, space["coefficients"])
        poison = X.scalars.claim()
        X.score(job, X.operands(coefficients=space["coefficients"], loss=poison.address), True)
        if float(poison) != 0:
            raise NotFiniteError
        yield X, job


def device_predict(
    matrix: Matrix,
    coefficients: np.ndarray,
    link: Link,
    resource: Any,
    limit: int | None,
    for_cupy: bool,
) -> DeviceArray:
    """A (columns of the answer, rows) array."""
    shape, dtype = (link.width(len(coefficients)), matrix.size.n_rows), link.dtype
    real: Any = dtype.type
    word: Any = np.dtype(f"u{dtype.itemsize}").type
    extra = {} if link.labels is None else {"labels": link.labels.nbytes}
    n_bytes, device = math.prod(shape) * dtype.itemsize, device_of(X=matrix.arrays)
    with _scored(matrix, coefficients, extra, n_bytes, resource, limit, device) as (X, job):
        if link.kind == LABELS:  # they are only moved, so their bits will do
            X.channel.send(link.labels, X.space["labels"])
            finish, *rest = label_kernel(word), X.space["labels"]
        elif link.kind == SCORES:
            finish, rest = score_kernel(real), []
        else:
            finish = probability_kernel(real, link.kind == LOG_PROBABILITIES)
            rest = [link.one_vs_rest]
        out = result_array(shape, dtype, resource, device, for_cupy)
        try:
            X.channel.follow(out.stream)
            X.channel.launch(finish, Grid(1, job.last, LEAST_ROWS), job, out.address, *rest)
            return out
        finally:
            X.channel.wait()
            del out  # so that a traceback does not hold it


def device_tally(
    matrix: Matrix,
    coefficients: np.ndarray,
    truth: Derived,
    weights: DeviceArray | None,
    resource: Any,
    limit: int | None,
) -> Tally:
    """`truth` gives each row's class, -1 for none of the model's; or its target."""
    device = device_of(X=matrix.arrays, y=truth.columns, sample_weight=[weights])
    extra = {"truth": truth.table_bytes}
    with _scored(matrix, coefficients, extra, 0, resource, limit, device) as (X, job):
        grid, channel = Grid(1, job.last, LEAST_ROWS), X.channel
        for column in filter(None, (truth.factors, weights)):
            channel.follow(column.stream)
        if truth.labels:
            lookup = send_table(truth.keys, truth.values, job.last, X.space["truth"], channel)
            columns = Column.of(truth.labels.column), lookup, Column.of(weights)
            channel.launch(count_errors, grid, job, *columns, (sums := X.scalars.claim(2)).address)
            mass, errors = np.asarray(sums)
            return Tally(mass, errors)
        assert truth.factors is not None
        # The second round is about the mean, so that an offset costs the variance no digits.
        mean = float(channel.read(truth.factors[:1])[0])
        for _ in range(2):
            columns = Column.of(truth.factors), mean, Column.of(weights)  # type: ignore[assignment]
            channel.launch(sum_squares, grid, job, *columns, (sums := X.scalars.claim(4)).address)
            mass, errors, first, second = np.asarray(sums).tolist()
            mean += first / (mass or 1)
        return Tally(mass, errors, mean, max(second - first * first / (mass or 1), 0))
