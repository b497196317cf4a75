"""Passes over a matrix on the device, whatever its blocks."""

from typing import Any

import numpy as np

from .._data.matrix import DeviceArray
from .._model.losses import Loss
from .._model.passes import ABSORB, EVALUATE, RUN, SCORE, Job, Pass
from .._model.terms import NO_CURVATURE, BadIndicesError
from .._runtime.threads import Team
from .active import find_active
from .channel import Grid
from .footprint import Footprint, scalar_buffers
from .layout import THREADS
from .memory import Workspace
from .rows import STEPS, Operands, separable_step, softmax_product_step, softmax_step
from .scalars import Pending, Scalars
from .sparse import SparseBlock, index_check
from .upload import open_block, open_compact

NO_LOSS = None, True


class DeviceMatrix:
    def __init__(self, footprint: Footprint, space: Workspace, team: Team | None = None) -> None:
        matrix = footprint.matrix
        self.footprint, self.space, self.channel = footprint, space, space.channel
        self.size, self.dtype = matrix.size, matrix.dtype
        self.scalars = Scalars(
            space["scalars"], scalar_buffers(footprint.n_outputs)["scalars"], self.channel
        )
        for producer in {array.stream for array in matrix.arrays if isinstance(array, DeviceArray)}:
            self.channel.follow(producer)
        self.blocks: list[Any] = []
        for at, block in enumerate(matrix.blocks):
            self.blocks += open_block(block, at, at + 1 == len(matrix.blocks), space, team)
            if matrix.on_device and isinstance(self.blocks[-1], SparseBlock):
                self._check_indices(self.blocks[-1])  # those of the host were checked there
        self.compacted = (
            open_compact(footprint, self.blocks, space) if space["compact data"] else []
        )

    def operands(self, **addresses: int) -> Operands:
        return Operands(self.size.n_columns + 1, self.size.n_columns + 1, **addresses)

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
        blocks = self.compacted if is_compact else self.blocks
        if not self.footprint.is_staged(loss):
            self._on_blocks(blocks, kind, _loss_for(kind, loss), job, out, precise)
            return
        step = self.footprint.stage_rows
        if job.n_vectors > 1:
            step = step // job.n_vectors // RUN * RUN
        for first in range(job.first, job.last, step):
            chunk = job._replace(first=first, last=min(first + step, job.last))
            chunk = chunk._replace(exchange=self.space["stages"], exchange_pitch=step)
            self.derive(kind, loss, chunk, out, precise, blocks)
            # A kernel for XᵀDX reads D as if it were kept.
            curvatures = chunk.exchange + 8 * (job.n_outputs * step - first)
            chunk = chunk._replace(kept=curvatures, kept_pitch=step)
            self._on_blocks(blocks, ABSORB, NO_LOSS, chunk, out, precise)

    def score(
        self, job: Job, out: Operands, precise: bool, blocks: list[Any] | None = None
    ) -> None:
        """Put the scores in the job's exchange. The loss becomes NaN unless they are finite."""
        job = job._replace(curvature=NO_CURVATURE)
        self._on_blocks(blocks or self.blocks, SCORE, NO_LOSS, job, out, precise)

    def derive(
        self, kind: Pass, loss: Loss, job: Job, out: Operands, precise: bool, blocks: Any = None
    ) -> None:
        """The first two stages, which leave ẑ and D in the job's exchange."""
        self.score(job, out, precise, blocks)
        if loss.is_softmax:
            middle, n_lines = softmax_step if kind == EVALUATE else softmax_product_step, 1
        else:
            middle, n_lines = separable_step(STEPS[kind], *_loss_for(kind, loss)), job.n_outputs
        self.channel.launch(middle, Grid(n_lines, job.last - job.first, THREADS), job, out)

    def find_active(self, job: Job) -> Pending:
        """Fill the job's active set. Returns the counts of its rows and their entries."""
        first, counts = self.blocks[0], self.scalars.claim(2)
        extents = (
            (first.X.starts, first.X.extent_size) if isinstance(first, SparseBlock) else (0, 0)
        )
        self.channel.launch(
            find_active, Grid(1, job.last, 4 * THREADS), job, *extents, counts.address
        )
        return counts

    def compact(self, job: Job) -> None:
        for block, target in zip(self.blocks, self.compacted, strict=True):
            block.compact(job, target, self.scalars.claim().address)

    def _on_blocks(
        self, blocks: list[Any], kind: Pass, loss: Any, job: Job, out: Operands, precise: bool
    ) -> None:
        real, offset = np.float32 if self.is_single(precise) else np.float64, 0
        for at, block in enumerate(blocks):
            width = block.n_columns + (block is blocks[-1])  # the last block has the intercept
            vectors = out.coefficients + offset, out.gradient + offset, out.curvature + offset
            own = Operands(width, out.pitch, *vectors, out.loss)
            block.run(kind, loss, job._replace(adds_scores=at), own, real, precise)
            offset += 8 * block.n_columns

    def _check_indices(self, block: SparseBlock) -> None:
        counts, n_bad = (self.size.n_rows, len(block.indices)), self.scalars.claim()
        grid = Grid(1, max(counts), 16 * THREADS)
        self.channel.launch(index_check(block.index), grid, block.X, *counts, n_bad.address)
        if float(n_bad):
            raise BadIndicesError


def _loss_for(kind: Pass, loss: Loss) -> tuple[Any, bool]:
    """The function that a kernel is made with, and whether it may be cached on disk."""
    return (loss.function, loss.is_builtin) if kind == EVALUATE else NO_LOSS
