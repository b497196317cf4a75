"""The data term on the device: the paper's TRON-LR-GPU and TRON-SVM-GPU.

An evaluation or a product is one upload of the coefficients, one download of the sums and one
wait. Nothing as long as the row count crosses the bus.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from .._data.matrix import DeviceArray, type_code
from .._losses import Loss
from .._terms import DIAGONAL, GRAM, NO_CURVATURE, Query, Rows, Sums, sample_size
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
        header, lines = self._run(job, query.coefficients, query.precise, n_lines)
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
        return self._run(self.product_job, vectors, query.precise, 1)[1].copy()

    def _prepare_products(self, query: Query) -> Job:
        """Find I, and compact X_I if there is room. The sizes came with the evaluation's sums."""
        job = self.job(PRODUCT, query)._replace(kept=self.space["kept"])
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

    def _run(
        self, job: Job, coefficients: np.ndarray, precise: bool, n_lines: int
    ) -> tuple[np.ndarray, np.ndarray]:
        count = HEADER + n_lines * coefficients.size
        if self.inbox.size < count:
            self.inbox = pinned(8 * count).view(np.float64)
        self.channel.send(coefficients, job.coefficients)
        self.channel.clear(job.sums, 8 * count)
        self.X.run(job, self.loss, precise)
        self.channel.request(job.sums, self.inbox[:count])
        self.channel.wait()
        return self.inbox[:HEADER].copy(), self.inbox[HEADER:count].reshape(
            -1, coefficients.shape[1]
        )
