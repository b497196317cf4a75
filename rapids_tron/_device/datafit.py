"""The data fit on the device: the paper's TRON-LR-GPU and TRON-SVM-GPU.

With the solver's vectors on the host, an evaluation or a product is one upload of the
coefficients, one download of the sums and one wait. With them on the device it is only queued.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from .._data.blocks.arrays import DeviceArray
from .._model.datafit import DIAGONAL, GRAM, NO_CURVATURE, Evaluation, Factors, Query
from .._model.families import SQUARES
from .._model.loss import Loss
from .._model.passes import CACHE, EVALUATE, PRODUCT, Job
from .._model.rows import Rows
from .._runtime.threads import ThreadPool
from .backend import DeviceBackend
from .factors import sum_factors
from .footprint import Footprint
from .layout import THREADS
from .row_step import Operands
from .row_sums import cache_row_weights
from .runtime.card import card_of
from .runtime.channel import in_context
from .runtime.context import entered
from .runtime.kernels import Grid
from .runtime.memory import Workspace
from .vectors.vectors import DeviceVectors

# Reading rows by index is less coalesced, so it must skip at least a quarter of them.
MAX_ACTIVE_SHARE = 0.75


class DeviceDataFit(DeviceBackend):
    def __init__(
        self, footprint: Footprint, space: Workspace, loss: Loss, rows: Rows, threads: ThreadPool
    ) -> None:
        super().__init__(footprint, space, loss, rows, threads)
        self.shape, self.inbox = (loss.n_outputs, self.size.n_columns + 1), np.empty(0)
        self.costs = card_of(space.device).costs()
        if space["vectors"]:
            with entered(space.device):
                self.vectors = DeviceVectors(self.shape, space, self.X.scalars)

    def set_rows(self, rows: Rows) -> None:
        super().set_rows(rows)
        self.cached_token: Any = None
        self.product_rows: tuple[Job, bool] | None = None

    @in_context
    def evaluate(self, query: Query) -> Evaluation:
        job = self.job(query)._replace(curvature=query.curvature)
        is_fused = self.footprint.is_staged or self.footprint.fuses_gram()
        caches = query.products_follow or (query.curvature == GRAM and not is_fused)
        if caches and not self.space["window"]:
            self.space.reserve(self.footprint.cached())
            job, self.cached_token = job._replace(cached=self.space["cached"]), None
        finds_active = (
            query.products_follow
            and self.space["active"]
            and job.last - job.first == self.size.n_rows
        )
        self.X.scalars.make_room(3)
        loss, sums, out = self._operands(query.curvature, query.coefficients)
        self.X.run(EVALUATE, self.loss, job, out, query.precise)
        if job.cached:
            # The size of I comes with the evaluation's own wait.
            listing = job._replace(active=self.space["active"])
            self.active_counts = self.X.find_active(listing) if finds_active else None
            self.cached_token, self.product_rows = query.token, None
        results = self._results(query.curvature, loss, sums)
        return Evaluation(job.last - job.first, *results, self.rounding(query))

    @in_context
    def product(self, query: Query, vectors: Any) -> Any:
        jobs = self._with_curvature(query)
        loss, sums, out = self._operands(NO_CURVATURE, vectors)
        for job, is_compact in jobs:
            flag = query.unless  # once it has been fetched, its slot may be another's
            unless = flag.address if flag is not None and flag.values is None else 0
            if unless or not query.couples:
                job = job._replace(n_vectors=int(not query.couples), unless=unless)
            self.X.run(PRODUCT, self.loss, job, out, query.precise, is_compact)
        return self._results(NO_CURVATURE, loss, sums)[1]

    def block_product(self, query: Query, vectors: np.ndarray) -> np.ndarray:
        return self._block_product(self.loss, lambda: self._with_curvature(query), vectors)

    def weighted_products(
        self, query: Query, weightings: np.ndarray, vectors: np.ndarray
    ) -> np.ndarray:
        """As many weightings at a time as there are outputs, in the place of their D."""
        n, products = self.loss.n_outputs, []
        own = {"weightings": 24 * n}
        self.space.reserve(self.footprint.cached() | self.footprint.staging() | own)
        job, self.cached_token = self.job(query), None
        caching = job._replace(cached=self.space["cached"])
        for first in range(0, len(weightings), n):
            some = np.resize(weightings[first : first + n], (n, 3))
            self.channel.send(some, self.space["weightings"])
            point = self._placed(query.coefficients, "coefficients")
            out = self.X.operands(coefficients=point)
            for chunk in self._chunks(job):
                self.X.derive(self.loss, chunk, out, True)
                grid = Grid(n, chunk.last - chunk.first, THREADS)
                chunk = chunk._replace(cached=caching.cached)
                self.channel.launch(cache_row_weights, grid, chunk, self.space["weightings"])
            rows = np.repeat(vectors[None], n, axis=0)
            products.append(self._block_product(SQUARES, lambda: [(caching, False)], rows))
        return np.concatenate(products)[: len(weightings)]

    def _block_product(
        self, loss: Loss, cached_jobs: Callable[[], Iterable[tuple[Job, bool]]], vectors: np.ndarray
    ) -> np.ndarray:
        self.space.reserve(self.footprint.block_product())
        products, step = np.empty(vectors.shape), self.footprint.block_vectors()
        for first in range(0, vectors.shape[1], step):
            block, jobs = vectors[:, first : first + step], cached_jobs()
            out = self.X.operands(
                coefficients=self.space["block vectors"], gradient=self.space["block sums"]
            )
            self.channel.send(block, out.coefficients, threads=self.threads)
            self.channel.clear(out.gradient, block.nbytes)
            for job, is_compact in jobs:
                job = job._replace(n_outputs=len(block) * block.shape[1], n_vectors=block.shape[1])
                self.X.run(PRODUCT, loss, job, out, True, is_compact)
            sums = DeviceArray.packed(out.gradient, block.shape, float, None)
            products[:, first : first + step] = self.channel.read(sums)
        return products

    def factors(self, query: Query) -> Factors:
        point = self._placed(query.coefficients, "coefficients")
        return sum_factors(self.X, self.loss, self.job(query), query, point)

    def _with_curvature(self, query: Query) -> Iterable[tuple[Job, bool]]:
        """Jobs that cover the rows, each with its D cached; and whether it reads X_I."""
        if self.space["window"]:
            return self._windows(query)
        if self.cached_token != query.token:
            self.evaluate(replace(query, curvature=NO_CURVATURE, products_follow=True))
        self.product_rows = self.product_rows or self._rows_of_products(query)
        return [self.product_rows]

    def _windows(self, query: Query) -> Iterator[tuple[Job, bool]]:
        point = self._placed(query.coefficients, "point")
        out = self.X.operands(coefficients=point)
        for job in self.X.chunks(self.job(query)):
            origin = self.space["window"] - 8 * job.first
            job = job._replace(cached=origin, cached_pitch=job.staging_pitch)
            self.X.run(CACHE, self.loss, job, out, query.precise)
            yield job, False

    def _rows_of_products(self, query: Query) -> tuple[Job, bool]:
        """All rows, or I; and whether those have been copied into X_I."""
        job = self.job(query)._replace(cached=self.space["cached"])
        if self.active_counts is None:
            return job, False
        n_active, n_values = map(int, np.asarray(self.active_counts))
        if n_active > MAX_ACTIVE_SHARE * job.last:
            return job, False
        job = job._replace(active=self.space["active"], last=n_active)
        fits = (
            n_active <= self.footprint.blocks[0].compact_rows
            and n_values <= self.size.n_values // 2
        )
        if is_compact := fits and bool(self.X.compacted):
            self.X.compact(job)
        return job, is_compact

    def _is_own(self, vector: Any) -> bool:
        return bool(self.vectors) and not isinstance(vector, np.ndarray)

    def _placed(self, vector: Any, buffer: str) -> int:
        if self._is_own(vector):
            return vector.address
        self.channel.send(np.asarray(vector), self.space[buffer], threads=self.threads)
        return self.space[buffer]

    def _operands(self, kind: int, coefficients: Any) -> tuple[Any, Any, Operands]:
        """Also returns the pending loss, and the vectors or the address of the sums."""
        if self.vectors and self._is_own(coefficients):
            sums: Any = [self.vectors.zeros() for _ in range(1 + (kind == DIAGONAL))]
            gradient, curvature = sums[0].address, sums[-1].address
        else:
            sums = self._room_for_sums(n_bytes := self.footprint.sums(kind))
            gradient, curvature = sums, sums + self.footprint.sums(NO_CURVATURE)
            self.channel.clear(sums, n_bytes)
        loss, placed = self.X.scalars.claim(), self._placed(coefficients, "coefficients")
        addresses = {"coefficients": placed, "gradient": gradient, "curvature": curvature}
        return loss, sums, self.X.operands(loss=loss.address, **addresses)

    def _room_for_sums(self, n_bytes: int) -> int:
        """The placement has planned for them, unless a matrix-free fit comes to ask for XᵀDX."""
        if self.inbox.nbytes < n_bytes:
            self.inbox = self.channel.pinned(n_bytes).view(np.float64)
        if n_bytes <= self.space.size_of("sums"):
            return self.space["sums"]
        self.space.reserve({"late sums": self.footprint.sums(GRAM)})
        return self.space["late sums"]

    def _results(self, kind: int, loss: Any, sums: Any) -> tuple[Any, Any, Any]:
        """The loss, the gradient and the curvature."""
        if isinstance(sums, list):
            return loss, sums[0], sums[1] if kind else None
        inbox = self.inbox[: self.footprint.sums(kind) // 8]
        self.channel.request(sums, inbox)
        self.X.scalars.settle()
        (n, width), curvature = self.shape, None
        gradient, rest = inbox[: n * width], inbox[n * width :]
        if kind == DIAGONAL:
            curvature = rest.reshape(n, width).copy()
        elif kind == GRAM:
            curvature = self.X.whole_gram(rest, n)
        return float(loss), gradient.reshape(n, width).copy(), curvature
