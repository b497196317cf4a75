"""A matrix with its rows' data on the device, and the statistics that need no pass of a fit."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._data.blocks.arrays import DeviceArray
from .._data.targets import Derived, Labels, Stacked
from .._model.datafit import FLOAT32_ROUNDING, SEVERAL, Backend, Cells, Evaluation, Query
from .._model.loss import Loss
from .._model.passes import Job, positions
from .._model.rows import Rows
from .._runtime.threads import ThreadPool
from .blocks.categorical import CodesView
from .footprint import Footprint, row_buffers
from .layout import THREADS, rounded
from .matrix import DeviceMatrix
from .row_sums import Clusterings, add_by_cluster, add_squares, count_predictions, find_cells
from .runtime.context import device_of
from .runtime.kernels import Grid
from .runtime.memory import Workspace
from .targets import COPIES, derive, find_labels, scratch

SCORED = 8  # vectors, whose scores are staged at once


class DeviceBackend(Backend):
    """A matrix with its targets and weights on the device: what `gpu` and `mixed` share."""

    def __init__(
        self, footprint: Footprint, space: Workspace, loss: Loss, rows: Rows, threads: ThreadPool
    ) -> None:
        self.footprint, self.space, self.loss, self.threads = footprint, space, loss, threads
        self.channel, self.size = space.channel, footprint.matrix.size
        self.X = DeviceMatrix(footprint, space, threads)
        self.channel.send(loss.settings(), space["settings"])
        self.rows: Any = None
        self.set_rows(rows)
        if not loss.is_smooth:
            self.clear_multipliers()

    def clear_multipliers(self) -> None:
        self.channel.clear(self.space["multipliers"], self.space.size_of("multipliers"))
        self.width = 0.0

    def set_rows(self, rows: Rows) -> None:
        self.space.reserve(row_buffers(rows))
        for name, values in rows.given().items():
            if self.rows and values is self.rows.given().get(name):
                continue
            address = self.space[name]
            if isinstance(values, Derived | Stacked):
                table = self.space[f"{name} table of {values.table_bytes}"]
                for k, own in enumerate(getattr(values, "targets", [values])):
                    derive(own, table, address + k * own.nbytes, self.channel)
            else:
                self.channel.send(values.T, address, threads=self.threads)
        self.rows = rows

    def job(self, query: Query) -> Job:
        targets, weights = self.rows.y, self.rows.sample_weight
        if (smoothing := query.smoothing) and smoothing.width != self.width:
            self.width = smoothing.width
            self.channel.send(np.array([self.width, 1 / self.width]), self.space["multipliers"])
        return Job(
            *(*positions(self.size.n_rows, query), self.loss.n_outputs, query.stride),
            settings=self.space["settings"],
            targets=self.space["y"],
            target_size=targets.dtype.itemsize,
            weights=0 if weights is None else self.space["sample_weight"],
            offsets=0 if self.rows.offset is None else self.space["offset"],
            target_pitch=targets.dtype.itemsize * self.size.n_rows * (self.loss.n_targets > 1),
            cached_pitch=self.size.n_rows,
            multipliers=self.space["multipliers"],
            n_rows=self.size.n_rows,
            updates_multipliers=int(bool(smoothing and smoothing.is_update)),
        )

    def scores(self, coefficients: np.ndarray) -> np.ndarray:
        """The (outputs, rows) scores, fetched a chunk at a time."""
        shape = len(coefficients), self.footprint.chunk_rows
        scores = np.empty((shape[0], rounded(self.size.n_rows, shape[1])))
        for job in self._staged_scores(coefficients):
            chunk = DeviceArray.packed(job.staging, shape, np.float64, None)
            scores[:, job.first : job.first + shape[1]] = self.channel.read(chunk)
        return scores[:, : self.size.n_rows]

    def confusion(self, coefficients: np.ndarray) -> np.ndarray:
        n = max(len(coefficients), 2)
        shape = max(COPIES // n**2, 1), n, n
        table = self._cleared(8 * math.prod(shape))
        for job in self._staged_scores(coefficients):
            grid = Grid(1, job.last - job.first, THREADS)
            self.channel.launch(count_predictions, grid, job, table, shape[0])
        return self.channel.read(DeviceArray.packed(table, shape, np.float64, None)).sum(axis=0)

    def row_derivatives(self, query: Query) -> np.ndarray:
        shape = 2, self.loss.n_outputs, self.footprint.chunk_rows
        found = np.empty((*shape[:2], rounded(self.size.n_rows, shape[2])))
        for job in self._staged_derivatives(query):
            chunk = DeviceArray.packed(job.staging, (2 * shape[1], shape[2]), np.float64, None)
            found[..., job.first : job.first + shape[2]] = self.channel.read(chunk).reshape(shape)
        return found[..., : self.size.n_rows]

    def cluster_cells(self, columns: list[DeviceArray]) -> Cells | None:
        n_rows, space, channel = self.size.n_rows, self.space, self.channel
        if device_of(clusters=columns) != space.device:
            return None
        found = [find_labels(own, space, lambda values: np.isnan(values).any()) for own in columns]
        if not all(found):
            return None
        space.reserve({"clusters": 4 * n_rows})
        codes, keys, values = (
            scratch(space, 4 * n_rows * len(found)),
            scratch(space, 8 * n_rows),
            [],
        )
        for at, labels in enumerate(filter(None, found)):
            distinct, places = np.unique(labels.values, return_inverse=True)  # 0.0 is -0.0
            self._put_places(labels, places, codes + 4 * n_rows * at)
            values.append(distinct)
        levels = self.X.blocks[-1].X if self.size.level_counts else CodesView()
        shape = len(found), levels.n_levels, 2
        sums = scratch(space, n_bytes := 16 + 8 * math.prod(shape))
        given = Clusterings(codes, len(found), len(values[-1]), n_rows)
        operands = given, levels, self.job(Query(None)).weights, keys, sums + 16, sums
        channel.launch(find_cells, Grid(1, n_rows, THREADS), *operands)
        fetched = channel.fetch(sums, n_bytes)
        most, least = np.moveaxis(fetched[16:].view(np.int64).reshape(shape), -1, 0)
        owners = np.where((most == 0) | (most - 1 == (1 << 31) - least), most - 1, SEVERAL)
        cells = find_labels(
            DeviceArray.packed(keys, (n_rows,), np.int64, None), space, lambda _: False
        )
        assert cells
        used = cells.keys[cells.keys >= 0]
        places = np.where(cells.keys < 0, len(used), used.searchsorted(cells.keys))
        self._put_places(cells, places, space["clusters"])
        pairs = np.array(np.unravel_index(used, list(map(len, values))))
        return Cells(values, pairs, None, owners, *fetched[:16].view(float))

    def _put_places(self, labels: Labels, places: np.ndarray, address: int) -> None:
        vector = Derived(labels, places.astype(np.int32))
        derive(vector, scratch(self.space, vector.table_bytes), address, self.channel)

    def cluster_sums(
        self, query: Query, vectors: np.ndarray, codes: np.ndarray | None, n_clusters: int
    ) -> np.ndarray:
        if codes is not None:
            self.space.reserve({"clusters": 4 * len(codes)})
            self.channel.send(codes, self.space["clusters"], np.dtype(np.int32))
        shape = max(COPIES // n_clusters, 1), n_clusters, len(vectors)
        table = self._cleared(8 * math.prod(shape))
        for job in self._staged_derivatives(query):
            for k in range(job.n_outputs):
                for at, own in self._block_scores(job, vectors[:, k]):
                    gradients = job.staging + 8 * k * job.staging_pitch
                    operands = gradients, self.space["clusters"], table + 8 * at, *shape
                    grid = Grid(own.n_outputs, job.last - job.first, THREADS)
                    self.channel.launch(add_by_cluster, grid, own, *operands)
        return self.channel.fetch(table, 8 * math.prod(shape)).view(float).reshape(shape).sum(0)

    def squared_scores(self, vectors: np.ndarray) -> np.ndarray:
        squares = self._cleared(8 * self.size.n_rows)
        for job in self._chunks(self.job(Query(None))):
            for _, own in self._block_scores(job, vectors):
                self.channel.launch(
                    add_squares, Grid(1, job.last - job.first, THREADS), own, squares
                )
        return self.channel.fetch(squares, 8 * self.size.n_rows).view(float)

    def _cleared(self, n_bytes: int) -> int:
        self.space.reserve({(name := f"table of {n_bytes}"): n_bytes})
        self.channel.clear(self.space[name], n_bytes)
        return self.space[name]

    def _block_scores(self, job: Job, vectors: np.ndarray) -> Iterator[tuple[int, Job]]:
        """A few vectors at a time: the place of the first, and a job with their scores staged."""
        own = {"scored": 8 * SCORED * vectors.shape[1], "scores": 8 * SCORED * job.staging_pitch}
        self.space.reserve(own)
        out = self.X.operands(coefficients=self.space["scored"])
        for at in range(0, len(vectors), SCORED):
            self.channel.send(some := vectors[at : at + SCORED], out.coefficients)
            job = job._replace(n_outputs=len(some), n_vectors=SCORED, staging=self.space["scores"])
            self.X.score(job, out, True)
            yield at, job

    def _staged_derivatives(self, query: Query) -> Iterator[Job]:
        self.space.reserve(self.footprint.staging())
        self.channel.send(np.asarray(query.coefficients), self.space["coefficients"])
        for job in self._chunks(self.job(Query(None))):
            out = self.X.operands(coefficients=self.space["coefficients"])
            self.X.derive(self.loss, job, out, True)
            yield job

    def _staged_scores(self, coefficients: np.ndarray) -> Iterator[Job]:
        self.space.reserve(self.footprint.staging())
        self.channel.send(coefficients, self.space["coefficients"])
        out = self.X.operands(coefficients=self.space["coefficients"])
        for job in self._chunks(self.job(Query(None))._replace(n_outputs=len(coefficients))):
            self.X.score(job, out, True)
            yield job

    def _chunks(self, job: Job) -> Iterator[Job]:
        """The parts of a job that the staging buffer has room for."""
        job = job._replace(staging=self.space["staging"], staging_pitch=self.footprint.chunk_rows)
        for first in range(0, job.last, job.staging_pitch):
            yield job._replace(first=first, last=min(first + job.staging_pitch, job.last))

    def rounding(self, query: Query) -> float:
        return FLOAT32_ROUNDING if self.X.is_single(query.precise) else Evaluation.rounding
