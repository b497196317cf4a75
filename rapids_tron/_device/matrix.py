"""Passes over a matrix on the device, whatever its blocks."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._data.blocks.arrays import DeviceArray
from .._model.datafit import GRAM, NO_CURVATURE
from .._model.loss import Loss
from .._model.passes import CACHE, EVALUATE, PRODUCT, RUN, SCORE, TRANSPOSE, Job, Pass
from .._runtime.threads import ThreadPool
from .active import find_active
from .blocks.joined_gram import JoinedGram, joined_table_bytes
from .blocks.ops import DenseOps
from .blocks.sparse.many import Tables
from .blocks.table import TableBlock
from .footprint import Footprint, scalar_buffers
from .layout import THREADS
from .row_step import Operands, coupled_step, separable_step, softmax_product_step, step_of
from .runtime.kernels import Grid
from .runtime.memory import Workspace
from .runtime.scalars import Pending, Scalars


class DeviceMatrix:
    def __init__(
        self, footprint: Footprint, space: Workspace, threads: ThreadPool | None = None
    ) -> None:
        matrix = footprint.matrix
        self.footprint, self.space, self.channel = footprint, space, space.channel
        self.size, self.dtype = matrix.size, matrix.dtype
        n_bytes = scalar_buffers(footprint.n_outputs)["scalars"]
        self.scalars = Scalars(space["scalars"], n_bytes, self.channel)
        for producer in {array.stream for array in matrix.arrays if isinstance(array, DeviceArray)}:
            self.channel.follow(producer)
        self.n_staged_passes = 0
        self.blocks: list[Any] = []
        self.tables: dict[Any, Tables] = {}
        for ops in footprint.blocks:
            self.blocks += ops.open(space, self.scalars, threads)
            if address := space[f"outputs {ops.at}"]:
                self.tables[self.blocks[-1]] = Tables(self.blocks[-1], address, footprint.n_outputs)
        self.readers = [TableBlock(*self.blocks)] if footprint.is_table else self.blocks
        self.compacted = ops.open_compact(self.blocks, space) if space["compact data"] else []

    def operands(self, loss: int = 0, **addresses: int) -> Operands:
        """With no address for the loss, it goes to a scalar that nobody reads."""
        width = self.size.n_columns + 1
        return Operands(width, width, loss=loss or self.scalars.claim().address, **addresses)

    def is_single(self, precise: bool) -> bool:
        return self.dtype == np.float32 and not precise

    def run(
        self,
        kind: Pass,
        loss: Loss,
        job: Job,
        out: Operands,
        precise: bool,
        is_compact: bool = False,
    ) -> None:
        """An evaluation or a product: on one read if that can be, and else in stages."""
        blocks = self.compacted if is_compact else self.readers
        is_joined = job.curvature == GRAM and self.size.is_mixed
        of_blocks = NO_CURVATURE if is_joined else job.curvature
        if not self.footprint.is_staged:
            ((block, own),), step = self._operands(blocks, out), step_of(kind, loss)
            block.run(
                kind, step, job._replace(curvature=of_blocks), own, self._real(precise), precise
            )
            if is_joined:
                self.add_gram(job, out, precise)
            return
        self.n_staged_passes += 1
        # Not at the first, for which the other parts of a data set may yet have to find room.
        if self.n_staged_passes == 2 and not self.space["window"]:
            self.space.afford(self.footprint.full_stages())
        # Only the gradient decides where the fit ends, so the other sums need no float64.
        rough = np.float64 if precise else np.float32
        types = rough if kind == PRODUCT else np.float64, rough
        tables = self._tables(job, out) if kind.finds_sums else []
        for table, _ in tables:
            table.clear(job)
        self._fill_tables(job, out, precise)
        for chunk in self.chunks(job):
            self._score(blocks, chunk, out, precise)
            self._step(EVALUATE if kind == CACHE else kind, loss, chunk, out)
            if kind.finds_sums:
                last = as_if_cached(chunk)._replace(curvature=of_blocks)
                self._transposed_product(blocks, last, out, precise, types)
            if is_joined:
                self.add_gram(as_if_cached(chunk), out, precise)
        for table, own in tables:
            table.empty(job, own, types)

    def add_gram(self, job: Job, out: Operands, precise: bool) -> None:
        """From the cached D."""
        (self._joined if self.size.is_mixed else self.blocks[0]).add_gram(job, out, precise)

    def whole_gram(self, sums: np.ndarray, n_outputs: int) -> np.ndarray:
        """From the flat sums that kernels leave."""
        if self.size.is_mixed:
            return self._joined.whole(sums, n_outputs)
        half = sums.reshape(n_outputs, -1, self.size.n_columns + 1)
        return half + half.transpose(0, 2, 1)

    @functools.cached_property
    def _joined(self) -> JoinedGram:
        matrix = self.footprint.matrix
        self.space.reserve({"joined table": joined_table_bytes(matrix)})
        dense = [ops.placed for ops in self.footprint.blocks if isinstance(ops, DenseOps)]
        return JoinedGram(matrix, dense, self.blocks[-1], self.space["joined table"], self.channel)

    @property
    def stages(self) -> tuple[int, int]:
        """The buffer's address, and its rows."""
        if address := self.space["full stages"]:
            return address, self.footprint.full_stage_rows
        return self.space["stages"], self.footprint.stage_rows

    def chunks(self, job: Job) -> Iterator[Job]:
        """The parts of a job that the stages have room for."""
        address, step = self.stages
        if job.n_vectors > 1:
            step = step // job.n_vectors // RUN * RUN
        job = job._replace(staging=address, staging_pitch=step)
        for first in range(job.first, job.last, step):
            yield job._replace(first=first, last=min(first + step, job.last))

    def score(self, job: Job, out: Operands, precise: bool) -> None:
        """Stage the scores. The loss becomes NaN unless they are finite."""
        self._fill_tables(job, out, precise)
        self._score(self.readers, job, out, precise)

    def derive(self, loss: Loss, job: Job, out: Operands, precise: bool) -> None:
        """The first two stages of an evaluation, which leave ẑ and D in the staging buffer."""
        self.score(job, out, precise)
        self._step(EVALUATE, loss, job, out)

    def find_active(self, job: Job) -> Pending:
        """Fill the job's active set. Returns the counts of its rows and their entries."""
        counts, grid = self.scalars.claim(2), Grid(1, job.last, 4 * THREADS)
        self.channel.launch(find_active, grid, job, *self.blocks[0].extents, counts.address)
        return counts

    def compact(self, job: Job) -> None:
        for block, target in zip(self.blocks, self.compacted, strict=True):
            block.compact(job, target, self.scalars.claim().address)

    def _real(self, precise: bool) -> type:
        return np.float32 if self.is_single(precise) else np.float64

    def _operands(self, blocks: list[Any], out: Operands) -> Iterator[tuple[Any, Operands]]:
        offset = 0
        for block in blocks:
            width = block.n_columns + (block is blocks[-1])  # the last block has the intercept
            vectors = out.coefficients + offset, out.gradient + offset, out.curvature + offset
            yield block, Operands(width, out.pitch, *vectors, out.loss)
            offset += 8 * block.n_columns

    def _table_of(self, block: Any, job: Job) -> Tables | None:
        """A block product has more vectors than the tables, and takes them one by one."""
        return self.tables.get(block) if job.n_vectors <= 1 else None

    def _tables(self, job: Job, out: Operands) -> list[tuple[Tables, Operands]]:
        pairs = self._operands(self.blocks, out)
        return [(table, own) for block, own in pairs if (table := self._table_of(block, job))]

    def _fill_tables(self, job: Job, out: Operands, precise: bool) -> None:
        for table, own in self._tables(job, out):
            table.fill(job, own, self._real(precise))

    def _score(self, blocks: list[Any], job: Job, out: Operands, precise: bool) -> None:
        for at, (block, own) in enumerate(self._operands(blocks, out)):
            job = job._replace(curvature=NO_CURVATURE, adds_scores=at)
            if table := self._table_of(block, job):
                table.put_scores(job, own, self._real(precise))
            else:
                block.run(SCORE, step_of(SCORE), job, own, self._real(precise), precise)

    def _step(self, kind: Pass, loss: Loss, job: Job, out: Operands) -> None:
        if loss.is_coupled:
            middle = coupled_step(loss.is_smooth) if kind == EVALUATE else softmax_product_step
            n_vectors = 1
        else:
            middle, n_vectors = separable_step(step_of(kind, loss)), job.n_outputs
        self.channel.launch(middle, Grid(n_vectors, job.last - job.first, THREADS), job, out)

    def _transposed_product(
        self, blocks: list[Any], job: Job, out: Operands, precise: bool, types: Any
    ) -> None:
        for block, own in self._operands(blocks, out):
            if table := self._table_of(block, job):
                table.add_sums(job, own, types)
                if job.curvature == GRAM:
                    block.add_gram(job, own, precise)
            else:
                block.run(TRANSPOSE, step_of(TRANSPOSE), job, own, self._real(precise), precise)


def as_if_cached(job: Job) -> Job:
    """A kernel for XᵀDX reads the staging buffer's D as if it were cached."""
    pitch = job.staging_pitch
    origin = job.staging + 8 * (job.n_outputs * pitch - job.first)
    return job._replace(cached=origin, cached_pitch=pitch)
