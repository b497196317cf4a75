"""The data fit of a matrix in host memory."""

import functools
import operator
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from .._data.blocks.arrays import address_of
from .._data.matrix import Matrix
from .._model.datafit import (
    FLOAT32_ROUNDING,
    GRAM,
    NO_CURVATURE,
    Backend,
    Evaluation,
    Factors,
    InitialPoint,
    Query,
)
from .._model.families import SQUARES
from .._model.information import row_weight
from .._model.loss import Loss
from .._model.passes import CACHE, EVALUATE, PRODUCT, TRANSPOSE, Job, Pass, positions
from .._model.penalty import Penalty
from .._model.rows import Rows
from .._runtime.threads import ThreadPool
from . import crammer_singer
from .dual import DualAscent
from .matrix import HostMatrix

# The D of many outputs is cached if it takes at most this share of X's bytes, or else so few.
CACHED_SHARE, LEAST_CACHED_BYTES = 0.22, 64 << 20
FACTOR_VALUES = 1 << 19  # of D, at once


class HostDataFit(Backend):
    def __init__(self, matrix: Matrix, loss: Loss, rows: Rows, threads: ThreadPool) -> None:
        self.X, self.n_rows = HostMatrix(matrix, threads), matrix.size.n_rows
        self.loss, self.settings = loss, loss.settings()
        self.cached = np.empty(0, np.uint8)
        n_bytes = sum(x.nbytes for x in matrix.arrays)
        self.budget = max(int(CACHED_SHARE * n_bytes), LEAST_CACHED_BYTES)
        self.multipliers = np.zeros(2 + (0 if loss.is_smooth else loss.n_outputs * self.n_rows))
        self.set_rows(rows)

    def clear_multipliers(self) -> None:
        self.multipliers[:] = 0.0

    def set_rows(self, rows: Rows) -> None:
        self.rows = rows
        self.cached_for: Any = None  # the query's token, and the size of a D

    def evaluate(self, query: Query) -> Evaluation:
        return self._sums(EVALUATE, self._job(query), query)

    def transposed_product(self, query: Query, rows: range, derivatives: np.ndarray) -> Evaluation:
        """The sums over some rows of the sample, given their ẑ and then their D, one row each."""
        job = self._job(query)._replace(
            first=rows.start,
            last=rows.stop,
            staging=address_of(derivatives),
            staging_pitch=derivatives.shape[1],
        )
        return self._sums(TRANSPOSE, job, query)

    def product(self, query: Query, vectors: Any) -> np.ndarray:
        return self._product(query, np.asarray(vectors), int(not query.couples), query.precise)

    def block_product(self, query: Query, vectors: np.ndarray) -> np.ndarray:
        flat = np.ascontiguousarray(vectors).reshape(-1, vectors.shape[2])
        return self._product(query, flat, vectors.shape[1], True).reshape(vectors.shape)

    def weighted_products(
        self, query: Query, weightings: np.ndarray, vectors: np.ndarray
    ) -> np.ndarray:
        whole = self._job(query)
        w, weights = np.asarray(query.coefficients), self.rows.sample_weight
        products, n = np.zeros((len(weightings), *vectors.shape)), len(vectors)
        for first in range(0, whole.last, step := FACTOR_VALUES // min(len(w), 256)):
            job = whole._replace(first=first, last=min(first + step, whole.last))
            gradients, D = np.split(self.X.derive(EVALUATE, self.loss, job, w, True)[1], 2)
            own = np.ones(D.shape[1]) if weights is None else weights[first : job.last]
            for at, weighting in enumerate(weightings):
                values = row_weight(*weighting, gradients, D, slice(None), own)
                job = job._replace(cached=address_of(values) - 8 * first, n_outputs=n, n_vectors=n)
                products[at] += self.X.run(PRODUCT, SQUARES, job, vectors, True)[1]
        return products

    def factors(self, query: Query) -> Factors:
        whole = self._job(replace(query, curvature=NO_CURVATURE, products_follow=False))
        coefficients, n = np.asarray(query.coefficients), whole.n_outputs
        factors = Factors.zeros(n, self.X.size.n_columns, query)
        of_gram = self.X.rows_at_once(whole._replace(n_outputs=1, curvature=query.curvature), 0)
        for first in range(0, whole.last, step := min(FACTOR_VALUES // min(n, 256), 4 * of_gram)):
            job = whole._replace(first=first, last=min(first + step, whole.last), cached_size=8)
            cached = np.empty((n, pitch := job.last - first))
            caching = job._replace(cached=address_of(cached) - 8 * first, cached_pitch=pitch)
            self.X.run(CACHE, self.loss, caching, coefficients, query.precise)
            staging = np.stack([np.zeros(pitch), factors.add_rows(cached, self.loss.is_coupled)])
            if query.curvature == GRAM:
                job = job._replace(n_outputs=1, curvature=GRAM)
                job = job._replace(staging=address_of(staging), staging_pitch=pitch)
                gram: Any = self.X.run(TRANSPOSE, None, job, coefficients[:1], query.precise)[2]
                factors.gram += gram[0]
        return factors

    @property
    def sweep_threads(self) -> int:
        if self.loss.is_coupled:
            return int(self.X.size.n_values <= crammer_singer.MAX_VALUES)
        is_csr = self.X.size.is_sparse and not self.X.size.is_mixed and self.rows.offset is None
        return self.X.threads.parts_for(self.X.size.n_values) if is_csr else 0

    def dual_starts(self, penalty: Penalty, tol: float) -> Iterator[InitialPoint]:
        if self.loss.is_coupled:
            multipliers = self.multipliers[2:].reshape(-1, self.n_rows)
            yield crammer_singer.ascend(self.X.matrix, self.rows, penalty, tol, multipliers)
            return
        block: Any = self.X.blocks[0]
        data = block.X, block.size.n_columns, self.loss, self.rows
        for start in (dual := DualAscent(*data, penalty, tol, self.X.threads)).starts():
            if not self.loss.is_smooth:
                dual.multipliers(self.multipliers[2:])
            yield start

    def scores(self, coefficients: np.ndarray) -> np.ndarray:
        return self.X.scores(coefficients, range(self.n_rows), True)[0]

    def row_derivatives(self, query: Query) -> np.ndarray:
        job, w = self._job(Query(None)), np.asarray(query.coefficients)
        return self.X.derive(EVALUATE, self.loss, job, w, True)[1].reshape(2, len(w), -1)

    def _job(self, query: Query) -> Job:
        """It caches D if products follow, and that of all its rows fits."""
        y, others = self.rows.y, (self.rows.sample_weight, self.rows.offset)
        job = Job(
            *(*positions(self.n_rows, query), self.loss.n_outputs),
            *(query.stride, query.curvature, address_of(self.settings), address_of(y), y.itemsize),
            *(0 if vector is None else address_of(vector) for vector in others),
            *(y.strides[::-1] if y.ndim == 2 else ()),
        )._replace(cached_size=8 if query.precise or self.loss.n_outputs == 1 else 4)
        if smoothing := query.smoothing:
            self.multipliers[:2] = smoothing.width, 1 / smoothing.width
            job = job._replace(multipliers=address_of(self.multipliers), n_rows=self.n_rows)
            job = job._replace(updates_multipliers=int(smoothing.is_update))
        caches = query.products_follow and job.last <= self._window(job)
        return self._caching(job) if caches else job

    def _window(self, job: Job) -> int:
        """The most rows whose D is held at once."""
        if job.n_outputs == 1:
            return self.n_rows
        return min(max(self.budget // (job.n_outputs * job.cached_size), 1), self.n_rows)

    def _caching(self, job: Job) -> Job:
        n_bytes = job.n_outputs * job.cached_size * (job.last - job.first)
        self.cached_for = None
        if self.cached.size < n_bytes:
            del self.cached  # before the next is made
            self.cached = np.empty(n_bytes, np.uint8)
        return self._in_cache(job)

    def _in_cache(self, job: Job) -> Job:
        origin = address_of(self.cached) - job.cached_size * job.first
        return job._replace(cached=origin, cached_pitch=job.last - job.first)

    def _with_curvature(self, query: Query) -> Iterator[Job]:
        """Jobs that cover the rows, each with its D cached: still, or again."""
        whole = self._job(replace(query, curvature=NO_CURVATURE, products_follow=False))
        if self.cached_for == (query.token, whole.cached_size):
            yield self._in_cache(whole)
            return
        for first in range(whole.first, max(whole.last, 1), window := self._window(whole)):
            job = self._caching(whole._replace(first=first, last=min(first + window, whole.last)))
            self.X.run(CACHE, self.loss, job, np.asarray(query.coefficients), query.precise)
            if whole.last <= window:
                self.cached_for = query.token, job.cached_size
            yield job

    def _product(self, query: Query, vectors: np.ndarray, n_vectors: int, precise: bool) -> Any:
        jobs = (
            job._replace(n_outputs=len(vectors), n_vectors=n_vectors)
            for job in self._with_curvature(query)
        )
        sums = (self.X.run(PRODUCT, self.loss, job, vectors, precise)[1] for job in jobs)
        return functools.reduce(operator.iadd, sums)

    def _sums(self, kind: Pass, job: Job, query: Query) -> Evaluation:
        totals = self.X.run(kind, self.loss, job, np.asarray(query.coefficients), query.precise)
        if job.cached:
            self.cached_for = query.token, job.cached_size
        is_single = self.X.scores_in_float32(job, query.precise)
        rounding = FLOAT32_ROUNDING if is_single else Evaluation.rounding
        return Evaluation(job.last - job.first, *totals, rounding)
