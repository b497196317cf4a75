"""XᵀDX across blocks: that of all numbers through one view, and then the levels' rows."""

from typing import Any

import numpy as np

from ..._data.blocks.dense import Dense, side_by_side
from ..._data.matrix import Matrix
from ..._model.passes import Job
from ..layout import SLOT_TABLE_BYTES
from ..row_step import Operands
from ..runtime.channel import Channel
from .dense.block import dense_blocks, dense_table_bytes
from .level_gram import LevelGram


def _n_numbers(matrix: Matrix) -> int:
    return matrix.size.n_columns - sum(matrix.size.level_counts)


def joined_table_bytes(matrix: Matrix) -> int:
    return SLOT_TABLE_BYTES + dense_table_bytes([0, _n_numbers(matrix)])


class JoinedGram:
    def __init__(
        self, matrix: Matrix, dense: list[Dense], last: Any, table: int, channel: Channel
    ) -> None:
        """`dense` are those blocks as they lie on the device, and `last` is the last, opened."""
        self.matrix, self.n_levels = matrix, sum(matrix.size.level_counts)
        own, none = table + SLOT_TABLE_BYTES, Dense([[np.empty((1, 0), np.float32)]])
        numbers = side_by_side(dense or [none])
        (self.numbers,) = dense_blocks(numbers, [0, _n_numbers(matrix)], True, own, channel, False)
        if dense:
            self.numbers.by_rows = max(dense, key=lambda block: block.size.n_columns).by_rows
        self.levels = LevelGram(last, self.numbers, table) if self.n_levels else None

    def add_gram(self, job: Job, out: Operands, precise: bool) -> None:
        width = self.numbers.n_columns + 1
        self.numbers.add_gram(job, out._replace(width=width), precise)
        if self.levels:
            self.levels.add(job, out.curvature + 8 * job.n_outputs * width * width)

    def whole(self, sums: np.ndarray, n_outputs: int) -> np.ndarray:
        """From what `add_gram` has left, flat."""
        width = self.numbers.n_columns + 1
        half, rest = np.split(sums, [n_outputs * width * width])
        half = half.reshape(n_outputs, width, width)
        shape = n_outputs, self.n_levels, width + self.n_levels
        of_levels = rest[: np.prod(shape)].reshape(shape)
        return self.matrix.joined_gram(half + half.transpose(0, 2, 1), of_levels)
