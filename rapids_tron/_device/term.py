"""The data term on the device: the paper's TRON-LR-GPU and TRON-SVM-GPU.

An evaluation or a product is one upload of the coefficients, one download of the sums and one
wait. Nothing as long as the row count crosses the bus.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._data.matrix import DeviceArray
from .._model.losses import Loss
from .._model.passes import sample_size
from .._model.terms import (
    DIAGONAL,
    GRAM,
    NO_CURVATURE,
    Query,
    Rows,
    Sums,
)
from .._runtime.addresses import type_code
from .active import find_active
from .channel import pinned
from .footprint import ACTIVE_ROWS, ACTIVE_VALUES, HEADER, LOSS, Footprint, rounded
from .memory import Workspace
from .resident import make_resident
from .rows import EVALUATE, PREDICT, PRODUCT, Job

# Reading rows by index is less coalesced, so it must skip at least a quarter of them.
MAX_ACTIVE_SHARE = 0.75
FLOAT32_ROUNDING = 3e-7


class DeviceLoss:
    """A matrix with its targets and weights on the device: what `gpu` and `mixed` share."""

    def __init__(self, footprint: Footprint, space: Workspace, loss: Loss, rows: Rows) -> None:
        self.footprint, self.space, self.loss = footprint, space, loss
        self.channel, self.size = space.channel, footprint.matrix.size
        self.X = make_resident(footprint, space)
        self.channel.send(loss.settings(), space["settings"])
        self.rows: Rows | None = None
        self.set_rows(rows)

    def set_rows(self, rows: Rows) -> None:
        self.space.reserve(self.footprint.rows(rows))
        for at, (name, values) in enumerate(rows._asdict().items()):
            if values is not None and (self.rows is None or values is not self.rows[at]):
                self.channel.send(values, self.space[name])
        self.rows = rows

    def job(self, mode: int, query: Query) -> Job:
        assert self.rows is not None
        targets, weights = self.rows
        return self.X.job(mode, 0, sample_size(self.size.n_rows, query.stride))._replace(
            stride=query.stride,
            target_size=targets.itemsize,
            target_type=type_code(targets.dtype),
            settings=self.space["settings"],
            targets=self.space["targets"],
            weights=0 if weights is None else self.space["weights"],
        )

    def scores(self, coefficients: np.ndarray) -> np.ndarray:
        """The (outputs, rows) scores, fetched a chunk at a time."""
        self.space.reserve(self.footprint.exchange())
        n_rows, step = self.size.n_rows, self.footprint.chunk_rows
        scores = np.empty((len(coefficients), rounded(n_rows, step)))
        chunk = DeviceArray.packed(self.space["exchange"], (len(scores), step), np.float64, None)
        self.channel.send(coefficients, self.space["coefficients"])
        for start in range(0, n_rows, step):
            job = self.X.job(PREDICT, start, min(start + step, n_rows))
            self.X.run(job._replace(exchange=chunk.address, exchange_pitch=step), self.loss, True)
            scores[:, start : start + step] = self.channel.fetch(chunk)
        return scores[:, :n_rows]

    def rounding(self, query: Query) -> float:
        return FLOAT32_ROUNDING if self.X.is_single(query.precise) else Sums.rounding


class Pass(NamedTuple):
    job: Job
    coefficients: np.ndarray
    n_lines: int = 1  # of sums, for each output


class DeviceTerm(DeviceLoss):
    inbox = np.empty(0)

    def set_rows(self, rows: Rows) -> None:
        super().set_rows(rows)
        self.kept_token: Any = None
        self.product_job: Job | None = None

    def evaluate(self, query: Query) -> Sums:
        n, width = query.coefficients.shape
        job = self.job(EVALUATE, query)._replace(curvature=query.curvature)
        if query.products_follow or (query.curvature == GRAM and not self.footprint.fuses_gram()):
            self.space.reserve(self.footprint.kept())
            job, self.kept_token = job._replace(kept=self.space["kept"]), None
        n_lines = 1 + {NO_CURVATURE: 0, DIAGONAL: 1, GRAM: width}[query.curvature]
        passes = [Pass(job, query.coefficients, n_lines)]
        [(header, lines)] = self._run(passes, query.precise)
        if job.kept:
            self.kept_token, self.kept_header, self.product_job = query.token, header, None
        curvature = lines[n:].copy() if query.curvature == DIAGONAL else None
        if query.curvature == GRAM:
            curvature = self.X.symmetrised(lines[n:].reshape(n, width, width))
        return Sums(job.last, header[LOSS], lines[:n].copy(), curvature, self.rounding(query))

    def product(self, query: Query, vectors: np.ndarray) -> np.ndarray:
        if self.kept_token != query.token:
            self.evaluate(replace(query, curvature=NO_CURVATURE, products_follow=True))
        self.product_job = self.product_job or self._prepare_products(query)
        [(_, lines)] = self._run([Pass(self.product_job, vectors)], query.precise)
        return lines.copy()

    def _product_of_all_rows(self, query: Query) -> Job:
        return self.job(PRODUCT, query)._replace(kept=self.space["kept"])

    def _prepare_products(self, query: Query) -> Job:
        """Find I, and compact X_I if there is room. The sizes came with the evaluation's sums."""
        job = self._product_of_all_rows(query)
        n_active, n_values = map(int, self.kept_header[[ACTIVE_ROWS, ACTIVE_VALUES]])
        if not self.space["active"] or query.stride > 1 or n_active > MAX_ACTIVE_SHARE * job.last:
            return job
        job = job._replace(active=self.space["active"], last=n_active)
        self.channel.clear(job.sums, 8 * HEADER)
        self.channel.launch(find_active, self.footprint.blocks, job)
        fits = n_active <= self.footprint.compact_rows and n_values <= self.size.n_values // 2
        if not (self.space["compact_data"] and fits):
            return job
        self.X.compact(job)
        return job._replace(is_compact=True)

    def _run(self, passes: list[Pass], precise: bool) -> list[tuple[np.ndarray, np.ndarray]]:
        """The header and the lines of each pass, for one wait. The lines last until the next."""
        ends = np.cumsum([HEADER + one.n_lines * one.coefficients.size for one in passes])
        if self.inbox.size < ends[-1]:
            self.inbox = pinned(8 * int(ends[-1])).view(np.float64)
        boxes = np.split(self.inbox, ends)[:-1]
        for (job, coefficients, _), box in zip(passes, boxes, strict=True):
            self.channel.send(coefficients, job.coefficients)
            self.channel.clear(job.sums, box.nbytes)
            self.X.run(job, self.loss, precise)
            self.channel.request(job.sums, box)
        self.channel.wait()
        width = self.size.n_columns + 1
        return [(box[:HEADER].copy(), box[HEADER:].reshape(-1, width)) for box in boxes]
