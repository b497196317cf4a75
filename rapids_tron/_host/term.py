"""The data term of a matrix in host memory."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from .._data.matrix import Matrix, address_of
from .._model.losses import Loss, squared_hinge
from .._model.passes import ABSORB, EVALUATE, PRODUCT, Job, Pass, sample_size
from .._model.penalties import Penalty
from .._model.terms import NO_CURVATURE, Guess, Query, Rows, Sums
from .._runtime.threads import Team
from .dual import dual_guess
from .matrix import HostMatrix
from .sparse import SparseBlock

MAX_THREADS_FOR_DUAL = 8  # its sweeps are serial, so a larger team does better without them


class HostTerm:
    def __init__(self, matrix: Matrix, loss: Loss, rows: Rows, team: Team) -> None:
        self.X, self.n_rows = HostMatrix(matrix, team), matrix.size.n_rows
        self.loss, self.settings = loss, loss.settings()
        self.kept = np.empty(0)
        self.set_rows(rows)

    def set_rows(self, rows: Rows) -> None:
        self.rows = rows
        self.kept_token: Any = None

    def evaluate(self, query: Query) -> Sums:
        targets, weights = self.rows
        job = self._job(query)._replace(
            settings=address_of(self.settings),
            targets=address_of(targets),
            target_size=targets.itemsize,
            weights=0 if weights is None else address_of(weights),
        )
        return self._sums(EVALUATE, job, query)

    def absorb(self, query: Query, rows: range, derivatives: np.ndarray) -> Sums:
        """The sums over some rows of the sample, given their ẑ and then their D, one line each."""
        job = self._job(query)._replace(
            first=rows.start,
            last=rows.stop,
            exchange=address_of(derivatives),
            exchange_pitch=derivatives.shape[1],
        )
        return self._sums(ABSORB, job, query)

    def product(self, query: Query, vectors: Any) -> np.ndarray:
        job = self._product_job(query)
        return self.X.run(PRODUCT, self.loss, job, np.asarray(vectors), query.precise)[1]

    def block_product(self, query: Query, vectors: np.ndarray) -> np.ndarray:
        lines = np.ascontiguousarray(vectors).reshape(-1, vectors.shape[2])
        job = self._product_job(query)._replace(n_outputs=len(lines), n_vectors=vectors.shape[1])
        return self.X.run(PRODUCT, self.loss, job, lines, True)[1].reshape(vectors.shape)

    def guess(self, penalty: Penalty, tol: float) -> Guess | None:
        (X, *others), loss = self.X.blocks, self.loss
        is_binary_svm = loss.function is squared_hinge and loss.n_outputs == 1
        if others or not (
            isinstance(X, SparseBlock) and is_binary_svm and math.isfinite(penalty.C)
        ):
            return None
        if X.size.n_rows > X.size.n_columns or X.team.size > MAX_THREADS_FOR_DUAL:
            return None
        return dual_guess(X.X, X.size.n_columns, self.rows, penalty, tol)

    def scores(self, coefficients: np.ndarray) -> np.ndarray:
        return self.X.scores(coefficients)[0]

    def _job(self, query: Query) -> Job:
        n_outputs, last = self.loss.n_outputs, sample_size(self.n_rows, query.stride)
        if query.products_follow and not self.kept.size:
            self.kept = np.empty((n_outputs, self.n_rows))
        kept = address_of(self.kept) if query.products_follow else 0
        return Job(
            0, last, n_outputs, query.stride, query.curvature, kept=kept, kept_pitch=self.n_rows
        )

    def _product_job(self, query: Query) -> Job:
        query = replace(query, curvature=NO_CURVATURE, products_follow=True)
        if self.kept_token != query.token:
            self.evaluate(query)
        return self._job(query)

    def _sums(self, kind: Pass, job: Job, query: Query) -> Sums:
        totals = self.X.run(kind, self.loss, job, np.asarray(query.coefficients), query.precise)
        if query.products_follow:
            self.kept_token = query.token
        return Sums(job.last - job.first, *totals)
