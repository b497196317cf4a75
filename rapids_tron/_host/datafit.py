"""The data term of a matrix in host memory."""

import functools
import math
import operator
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from .._data.matrix import Matrix, address_of
from .._model.datafit import FLOAT32_ROUNDING, GRAM, NO_CURVATURE, Factors, Guess, Query, Rows, Sums
from .._model.families import SQUARES, Loss, hinge, squared_hinge
from .._model.information import row_value
from .._model.passes import ABSORB, EVALUATE, KEEP, PRODUCT, Job, Pass, positions
from .._model.penalty import Penalty
from .._runtime.threads import Team
from .blocks.sparse import SparseBlock
from .dual import plain_guess, squared_guess
from .matrix import HostMatrix

MAX_THREADS_FOR_DUAL = 8  # its sweeps are serial, so a larger team does better without them
# The D of many outputs is kept if it takes at most this share of X's bytes, or else so few.
KEPT_SHARE, LEAST_KEPT_BYTES = 0.22, 64 << 20
FACTOR_VALUES = 1 << 19  # of D, at once


class HostTerm:
    def __init__(self, matrix: Matrix, loss: Loss, rows: Rows, team: Team) -> None:
        self.X, self.n_rows = HostMatrix(matrix, team), matrix.size.n_rows
        self.loss, self.settings = loss, loss.settings()
        self.kept = np.empty(0, np.uint8)
        self.budget = max(int(KEPT_SHARE * sum(x.nbytes for x in matrix.arrays)), LEAST_KEPT_BYTES)
        self.multipliers = np.zeros(2 + loss.is_kinked * loss.n_outputs * self.n_rows)
        self.set_rows(rows)

    def clear_multipliers(self) -> None:
        self.multipliers[:] = 0.0

    def set_rows(self, rows: Rows) -> None:
        self.rows = rows
        self.kept_for: Any = None  # the query's token, and the size of a D

    def evaluate(self, query: Query) -> Sums:
        return self._sums(EVALUATE, self._job(query), query)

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
        return self._product(query, np.asarray(vectors), int(not query.couples), query.precise)

    def block_product(self, query: Query, vectors: np.ndarray) -> np.ndarray:
        lines = np.ascontiguousarray(vectors).reshape(-1, vectors.shape[2])
        return self._product(query, lines, vectors.shape[1], True).reshape(vectors.shape)

    def form_products(self, query: Query, forms: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        whole, w, weights = self._job(query), np.asarray(query.coefficients), self.rows.weights
        products, n = np.zeros((len(forms), *vectors.shape)), len(vectors)
        for first in range(0, whole.last, step := FACTOR_VALUES // min(len(w), 256)):
            job = whole._replace(first=first, last=min(first + step, whole.last))
            slopes, D = np.split(self.X.derive(EVALUATE, self.loss, job, w, True)[1], 2)
            own = np.ones(D.shape[1]) if weights is None else weights[first : job.last]
            for at, form in enumerate(forms):
                values = row_value(*form, slopes, D, slice(None), own)
                job = job._replace(kept=address_of(values) - 8 * first, n_outputs=n, n_vectors=n)
                products[at] += self.X.run(PRODUCT, SQUARES, job, vectors, True)[1]
        return products

    def factors(self, query: Query) -> Factors:
        whole = self._job(replace(query, curvature=NO_CURVATURE, products_follow=False))
        coefficients, n = np.asarray(query.coefficients), whole.n_outputs
        factors = Factors.zeros(n, self.X.size.n_columns, query)
        for first in range(0, whole.last, step := FACTOR_VALUES // min(n, 256)):
            job = whole._replace(first=first, last=min(first + step, whole.last), kept_size=8)
            kept = np.empty((n, pitch := job.last - first))
            keeping = job._replace(kept=address_of(kept) - 8 * first, kept_pitch=pitch)
            self.X.run(KEEP, self.loss, keeping, coefficients, query.precise)
            exchange = np.stack([np.zeros(pitch), factors.add_rows(kept, self.loss.is_softmax)])
            if query.curvature == GRAM:
                job = job._replace(n_outputs=1, curvature=GRAM)
                job = job._replace(exchange=address_of(exchange), exchange_pitch=pitch)
                gram: Any = self.X.run(ABSORB, None, job, coefficients[:1], query.precise)[2]
                factors.gram += gram[0]
        return factors

    def guess(self, penalty: Penalty, tol: float) -> Guess | None:
        (X, *others), loss = self.X.blocks, self.loss
        if others or not (isinstance(X, SparseBlock) and math.isfinite(penalty.C)):
            return None
        if loss.n_outputs > 1 or X.team.size > MAX_THREADS_FOR_DUAL:
            return None
        problem = X.X, X.size.n_columns, self.rows, penalty, tol
        if loss.function is hinge:
            return plain_guess(*problem, self.multipliers[2:])
        is_worth_it = loss.function is squared_hinge and X.size.n_rows <= X.size.n_columns
        return squared_guess(*problem) if is_worth_it else None

    def scores(self, coefficients: np.ndarray) -> np.ndarray:
        return self.X.scores(coefficients, range(self.n_rows), True)[0]

    def _job(self, query: Query) -> Job:
        """It keeps D if products follow, and that of all its rows fits."""
        targets, weights = self.rows
        job = Job(
            *(*positions(self.n_rows, query), self.loss.n_outputs),
            *(query.stride, query.curvature, address_of(self.settings)),
            *(address_of(targets), targets.itemsize, 0 if weights is None else address_of(weights)),
            kept_size=8 if query.precise or self.loss.n_outputs == 1 else 4,
        )
        if rounding := query.rounding:
            self.multipliers[:2] = rounding.width, 1 / rounding.width
            job = job._replace(multipliers=address_of(self.multipliers), n_rows=self.n_rows)
            job = job._replace(moves_multipliers=int(rounding.is_move))
        keeps = query.products_follow and job.last <= self._window(job)
        return self._keeping(job) if keeps else job

    def _window(self, job: Job) -> int:
        """The most rows whose D is held at once."""
        if job.n_outputs == 1:
            return self.n_rows
        return min(max(self.budget // (job.n_outputs * job.kept_size), 1), self.n_rows)

    def _keeping(self, job: Job) -> Job:
        n_bytes = job.n_outputs * job.kept_size * (job.last - job.first)
        self.kept_for = None
        if self.kept.size < n_bytes:
            del self.kept  # before the next is made
            self.kept = np.empty(n_bytes, np.uint8)
        return self._in_kept(job)

    def _in_kept(self, job: Job) -> Job:
        origin = address_of(self.kept) - job.kept_size * job.first
        return job._replace(kept=origin, kept_pitch=job.last - job.first)

    def _with_curvature(self, query: Query) -> Iterator[Job]:
        """Jobs that cover the rows, each with its D kept: still, or again."""
        whole = self._job(replace(query, curvature=NO_CURVATURE, products_follow=False))
        if self.kept_for == (query.token, whole.kept_size):
            yield self._in_kept(whole)
            return
        for first in range(whole.first, max(whole.last, 1), window := self._window(whole)):
            job = self._keeping(whole._replace(first=first, last=min(first + window, whole.last)))
            self.X.run(KEEP, self.loss, job, np.asarray(query.coefficients), query.precise)
            if whole.last <= window:
                self.kept_for = query.token, job.kept_size
            yield job

    def _product(self, query: Query, lines: np.ndarray, n_vectors: int, precise: bool) -> Any:
        jobs = (
            job._replace(n_outputs=len(lines), n_vectors=n_vectors)
            for job in self._with_curvature(query)
        )
        sums = (self.X.run(PRODUCT, self.loss, job, lines, precise)[1] for job in jobs)
        return functools.reduce(operator.iadd, sums)

    def _sums(self, kind: Pass, job: Job, query: Query) -> Sums:
        totals = self.X.run(kind, self.loss, job, np.asarray(query.coefficients), query.precise)
        if job.kept:
            self.kept_for = query.token, job.kept_size
        is_single = self.X.scores_in_float32(job, query.precise)
        rounding = FLOAT32_ROUNDING if is_single else Sums.rounding
        return Sums(job.last - job.first, *totals, rounding)
