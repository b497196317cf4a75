"""The data term of a matrix in host memory."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from .._data.matrix import Dense, Matrix, address_of
from .._model.losses import Loss, squared_hinge
from .._model.penalties import Penalty
from .._model.terms import NO_CURVATURE, Guess, Query, Rows, Sums, sample_size
from .._runtime.addresses import type_code
from .._runtime.threads import Team
from .dense import DensePass
from .dual import dual_guess
from .rows import EVALUATE, GIVEN, NOTHING, PREDICT, PRODUCT, Job, tile_loss, tile_softmax
from .sparse import SparsePass

MAX_THREADS_FOR_DUAL = 8  # its sweeps are serial, so a larger team does better without them


def _pass_over(matrix: Matrix, team: Team) -> DensePass | SparsePass:
    return DensePass(matrix, team) if isinstance(matrix, Dense) else SparsePass(matrix, team)


def host_scores(matrix: Matrix, coefficients: np.ndarray, team: Team) -> tuple[np.ndarray, bool]:
    """The (outputs, rows) scores, and whether they are finite."""
    return _scores(_pass_over(matrix, team), coefficients)


def _scores(X: DensePass | SparsePass, coefficients: np.ndarray) -> tuple[np.ndarray, bool]:
    n_rows = X.size.n_rows
    scores = np.empty((len(coefficients), n_rows))
    job = Job(PREDICT, X.tile_rows(NO_CURVATURE), exchange=scores)
    return scores, X.run(job, range(n_rows), coefficients, True)[0] == 0


class HostTerm:
    def __init__(self, matrix: Matrix, loss: Loss, rows: Rows, team: Team) -> None:
        self.X, self.n_rows = _pass_over(matrix, team), matrix.size.n_rows
        self.loss, self.settings = loss, loss.settings()
        self.kept = NOTHING
        self.set_rows(rows)

    def set_rows(self, rows: Rows) -> None:
        self.rows = rows
        self.kept_token: Any = None

    def evaluate(self, query: Query) -> Sums:
        targets, weights = self.rows
        job = self._job(EVALUATE, query)._replace(
            loss=tile_loss(self.loss.function, self.loss.is_builtin).address,
            targets=address_of(targets),
            target_size=targets.itemsize,
            target_type=type_code(targets.dtype),
            weights=0 if weights is None else address_of(weights),
        )
        return self._sums(job, query, range(sample_size(self.n_rows, query.stride)))

    def absorb(self, query: Query, rows: range, derivatives: np.ndarray) -> Sums:
        """The sums over some rows of the sample, given their ẑ and then their D, one line each."""
        job = self._job(GIVEN, query)._replace(exchange=derivatives, first_row=rows.start)
        return self._sums(job, query, rows)

    def product(self, query: Query, vectors: np.ndarray) -> np.ndarray:
        query = replace(query, curvature=NO_CURVATURE, products_follow=True)
        if self.kept_token != query.token:
            self.evaluate(query)
        rows = range(sample_size(self.n_rows, query.stride))
        return self.X.run(self._job(PRODUCT, query), rows, vectors, query.precise)[1]

    def guess(self, penalty: Penalty, tol: float) -> Guess | None:
        X, loss = self.X, self.loss
        is_binary_svm = loss.function is squared_hinge and loss.n_outputs == 1
        if not (isinstance(X, SparsePass) and is_binary_svm and math.isfinite(penalty.C)):
            return None
        if X.size.n_rows > X.size.n_columns or X.team.size > MAX_THREADS_FOR_DUAL:
            return None
        return dual_guess(X.X, X.size.n_columns, self.rows, penalty, tol)

    def scores(self, coefficients: np.ndarray) -> np.ndarray:
        return _scores(self.X, coefficients)[0]

    def _job(self, mode: int, query: Query) -> Job:
        if query.products_follow and not self.kept.size:
            self.kept = np.empty((self.loss.n_outputs, self.n_rows))
        return Job(
            mode,
            self.X.tile_rows(query.curvature),
            query.curvature,
            query.stride,
            softmax=tile_softmax().address if self.loss.is_softmax else 0,
            settings=self.settings,
            kept=self.kept if query.products_follow else NOTHING,
        )

    def _sums(self, job: Job, query: Query, rows: range) -> Sums:
        sums = Sums(len(rows), *self.X.run(job, rows, query.coefficients, query.precise))
        if query.products_follow:
            self.kept_token = query.token
        return sums
