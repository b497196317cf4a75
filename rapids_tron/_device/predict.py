"""Prediction on the device: the fused pass for the scores, then one kernel for the answer."""

import math
from typing import Any

import numpy as np
from numba import cuda

from .._data.matrix import Block, DeviceArray
from .._model.links import LABELS, LOG_PROBABILITIES, SCORES, Link
from .._model.losses import Loss, squared_hinge
from .._model.terms import NotFiniteError
from .channel import max_blocks
from .footprint import HEADER, LOSS, DeviceMemoryError, Footprint, rounded, total
from .intrinsics import array_at, device, kernel
from .memory import Workspace, result_array
from .resident import make_resident
from .rows import PREDICT

ANY_LOSS = Loss(squared_hinge)  # predicting calls none, but the fused kernels are made for one


@device
def _logit(scores: Any, k: int, row: int) -> Any:
    """A binary model's one score is the second of two logits, the first being 0."""
    if len(scores) == 1:
        return scores[0, row] if k else 0.0
    return scores[k, row]


@kernel
def _finish(
    address: int, n_outputs: int, kind: int, one_vs_rest: bool, labels: int, out: Any
) -> None:
    scores, n_classes = array_at(address, np.float64, (n_outputs, out.shape[1])), max(n_outputs, 2)
    for row in range(cuda.grid(1), out.shape[1], cuda.gridsize(1)):
        if kind == SCORES:
            for k in range(n_outputs):
                out[k, row] = scores[k, row]
            continue
        best = 0
        for k in range(1, n_classes):
            if _logit(scores, k, row) > _logit(scores, best, row):
                best = k
        if kind == LABELS:
            out[0, row] = array_at(labels, out.dtype, (n_classes,))[best]
            continue
        for k in range(n_outputs if one_vs_rest else 0):
            scores[k, row] = min(scores[k, row], 0.0) - math.log1p(math.exp(-abs(scores[k, row])))
        top, others = _logit(scores, best, row), 0.0
        for k in range(n_classes):
            others += math.exp(_logit(scores, k, row) - top) if k != best else 0.0
        for k in range(n_classes):
            value = _logit(scores, k, row) - top - math.log1p(others)
            out[k, row] = value if kind == LOG_PROBABILITIES else math.exp(value)


def device_predict(
    matrix: Block, coefficients: np.ndarray, link: Link, resource: Any, limit: int | None
) -> DeviceArray:
    """A (columns of the answer, rows) array."""
    n_outputs, n_rows = len(coefficients), matrix.size.n_rows
    footprint = Footprint(matrix, n_outputs, max_blocks())
    buffers = footprint.forward() | {"exchange": 8 * n_outputs * n_rows}
    if link.labels is not None:
        buffers["labels"] = link.labels.nbytes
    shape = link.width(n_outputs), n_rows
    needed = total(buffers) + rounded(math.prod(shape) * link.dtype.itemsize)
    if limit is not None and needed > limit:
        raise DeviceMemoryError(needed, limit)
    space, out = Workspace(resource, limit), None
    try:
        space.reserve(buffers)
        X, channel = make_resident(footprint, space), space.channel
        job = X.job(PREDICT, 0, n_rows)._replace(exchange=space["exchange"], exchange_pitch=n_rows)
        channel.send(coefficients, job.coefficients)
        channel.clear(job.sums, 8 * HEADER)
        X.run(job, ANY_LOSS, precise=True)
        if X.header()[LOSS] != 0:
            raise NotFiniteError
        if link.labels is not None:
            channel.send(link.labels, space["labels"])
        out = result_array(shape, link.dtype, resource)
        channel.follow(None)
        # Labels are only moved, so their bits will do, and one kernel serves many types.
        moved = np.dtype(f"u{link.dtype.itemsize}") if link.kind == LABELS else link.dtype
        view = DeviceArray.packed(out.address, shape, moved, None)
        arguments = job.exchange, n_outputs, link.kind, link.one_vs_rest, space["labels"], view
        channel.launch(_finish, footprint.blocks, *arguments)
        return out
    finally:
        space.close()
        del out  # so that a traceback does not hold it
