"""Passes over a matrix in host memory, whatever its blocks."""

import functools
import math
from functools import partial
from typing import Any

import numpy as np

from .._data.blocks.arrays import address_of
from .._data.blocks.dense import Dense, side_by_side
from .._data.matrix import Matrix
from .._model.datafit import GRAM, NO_CURVATURE
from .._model.loss import Loss
from .._model.passes import RUN, SCORE, TRANSPOSE, Job, Pass
from .._runtime.threads import ThreadPool
from .blocks.dense import DenseBlock
from .blocks.level_gram import level_rows
from .blocks.ops import OPS, HostBlock, Totals
from .reference import is_small
from .row_step import staged_step, step_of

STAGED_VALUES = 1 << 20  # the scores in the staging buffer at once
# In entries of X that a thread reads: at most a second's worth, and what a row's loss takes.
CALL_WORK, LOSS_WORK = 1 << 28, 20
GRAM_SPEED_UP = 16  # of a product in XᵀDX over such a read


class HostMatrix:
    def __init__(self, matrix: Matrix, threads: ThreadPool) -> None:
        self.blocks = [OPS[type(block)].open(block, threads) for block in matrix.blocks]
        self.matrix = matrix
        self.starts, self.size, self.threads = matrix.starts, matrix.size, threads

    def run(
        self, kind: Pass, loss: Loss | None, job: Job, coefficients: np.ndarray, precise: bool
    ) -> Totals:
        is_joined = job.curvature == GRAM and self.size.is_mixed
        is_fused = len(self.blocks) == 1 and not is_joined
        if kind not in (SCORE, TRANSPOSE):
            step = self.rows_at_once(job, coefficients.size)
            if not is_fused:
                step = min(step, max(STAGED_VALUES, 4 * coefficients.size) // job.n_outputs)
            run = partial(_run_block, self.blocks[0]) if is_fused else self._in_stages
            firsts = range(job.first, max(job.last, job.first + 1), step)
            chunks = (job._replace(first=at, last=min(at + step, job.last)) for at in firsts)
            return functools.reduce(
                _added, (run(kind, loss, own, coefficients, precise) for own in chunks)
            )
        if is_fused:
            return _run_block(self.blocks[0], kind, loss, job, coefficients, precise)
        if is_joined:
            return self._with_joined_gram(loss, job, precise)
        totals = []
        for at, (block, start) in enumerate(zip(self.blocks, self.starts, strict=True)):
            own = coefficients[:, start : start + block.size.n_columns + 1].copy()
            own[:, -1] *= block is self.blocks[-1]  # the last block has the intercept
            totals.append(_run_block(block, kind, loss, job._replace(adds_scores=at), own, precise))
        losses, gradients, diagonals = zip(*totals, strict=True)
        return sum(losses), _joined(gradients), _joined(diagonals) if job.curvature else None

    def rows_at_once(self, job: Job, n_coefficients: int) -> int:
        """Python sees Ctrl-C only between two calls of a kernel. Each call also makes its sums."""
        length = max(self.size.n_values / self.size.n_rows, 1)
        of_row = job.n_outputs * (length + LOSS_WORK)
        if job.curvature == GRAM:
            of_row += job.n_outputs * length**2 / GRAM_SPEED_UP
        work = self.threads.size * max(CALL_WORK, 16 * n_coefficients)
        return math.ceil(work / of_row / RUN) * RUN

    def scores_in_float32(self, job: Job, precise: bool) -> bool:
        """Whether an evaluation finds the scores of some block in that type."""
        types = (one.dtype for one in self.matrix.blocks if OPS[type(one)].scores_in_own_type)
        return job.n_outputs > 1 and not precise and any(one == np.float32 for one in types)

    def compacted(self, columns: np.ndarray) -> Matrix | None:
        block, *others = self.matrix.blocks
        if others or is_small(self.matrix, 1) or not len(columns):
            return None
        copy = OPS[type(block)].compact(block, columns, self.threads)
        return Matrix([copy]) if copy else None

    def scores(
        self, coefficients: np.ndarray, rows: range, precise: bool
    ) -> tuple[np.ndarray, bool]:
        """The (outputs, rows) scores, and whether they are finite."""
        scores = np.empty((len(coefficients), len(rows)))
        staging = address_of(scores)
        job = Job(rows.start, rows.stop, len(scores), staging=staging, staging_pitch=len(rows))
        return scores, self.run(SCORE, None, job, coefficients, precise)[0] == 0

    def derive(
        self, kind: Pass, loss: Loss | None, job: Job, coefficients: np.ndarray, precise: bool
    ) -> tuple[float, np.ndarray]:
        """The first two stages of a pass: the loss, and a buffer with ẑ and then D."""
        rows = range(job.first, job.last)
        staging = np.empty((2 * job.n_outputs, len(rows)))
        job = job._replace(staging=address_of(staging), staging_pitch=len(rows))
        self.run(SCORE, None, job._replace(curvature=NO_CURVATURE), coefficients, precise)
        step = step_of(kind, loss, fields := np.array(job))

        def middle(part: slice) -> float:
            tile, total = np.ones((4, job.n_outputs, RUN)), np.zeros(1)
            staged_step(step, rows[part].start, rows[part].stop, tile, total)
            return total[0]

        value = sum(self.threads.over(len(rows), middle, 10 * job.n_outputs))
        del fields
        return value, staging

    @functools.cached_property
    def _numbers(self) -> DenseBlock:
        dense = [block for block in self.matrix.blocks if isinstance(block, Dense)]
        zeros = Dense([[np.broadcast_to(np.float32(0), self.size.n_rows)]])
        return DenseBlock(side_by_side(dense or [zeros]), self.threads)

    def _with_joined_gram(self, loss: Loss | None, job: Job, precise: bool) -> Totals:
        """The last stage of a pass that sums XᵀDX across the blocks."""
        n, n_levels, numbers = job.n_outputs, sum(self.size.level_counts), self._numbers
        step = step_of(TRANSPOSE, loss, fields := np.array(job))
        unused = np.zeros((n, numbers.size.n_columns + 1))
        _, gradient, gram = numbers.run(step, job, unused, precise)
        assert gram is not None
        if not n_levels:
            return 0.0, gradient, gram
        block: Any = self.blocks[-1]
        gram = self.matrix.joined_gram(gram, level_rows(block, numbers.matrix, step, job))
        del fields
        job, unused = job._replace(curvature=NO_CURVATURE), np.zeros((n, n_levels + 1))
        of_levels = _run_block(block, TRANSPOSE, loss, job, unused, precise)[1]
        return 0.0, np.hstack([gradient[:, : self.starts[-1]], of_levels]), gram

    def _in_stages(
        self, kind: Pass, loss: Loss | None, job: Job, coefficients: np.ndarray, precise: bool
    ) -> Totals:
        value, staging = self.derive(kind, loss, job, coefficients, precise)
        job = job._replace(staging=address_of(staging), staging_pitch=staging.shape[1])
        if not kind.finds_sums:
            return value, coefficients, None
        return value, *self.run(TRANSPOSE, None, job._replace(cached=0), coefficients, precise)[1:]


def _run_block(
    block: HostBlock,
    kind: Pass,
    loss: Loss | None,
    job: Job,
    coefficients: np.ndarray,
    precise: bool,
) -> Totals:
    fields = np.array(job)  # the step holds its address
    return block.run(step_of(kind, loss, fields), job, coefficients, precise)


def _added(a: Totals, b: Totals) -> Totals:
    return a[0] + b[0], a[1] + b[1], None if a[2] is None or b[2] is None else a[2] + b[2]


def _joined(sums: tuple[np.ndarray, ...]) -> np.ndarray:
    """Each block's sums end in the intercept's, which is wanted once."""
    return np.hstack([*(vectors[:, :-1] for vectors in sums), sums[-1][:, -1:]])
