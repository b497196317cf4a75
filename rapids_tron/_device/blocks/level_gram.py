"""The levels' rows of XᵀDX, from the cached D: a thread a row, and an atomic addition a cell.

The most frequent cells are summed in shared memory, as the frequent columns of a gradient are.
"""

import functools
from typing import Any

import numpy as np
from numba import cuda, int64

from ..._model.passes import Job
from ..layout import THREADS
from ..primitives.columns import load_patch
from ..primitives.intrinsics import part, pointer_at
from ..primitives.registers import each, series
from ..row_step import Operands
from ..runtime.kernels import Grid, kernel
from .categorical import LEAST_ROWS, CategoricalBlock, CodesView, column_of
from .dense.block import DenseBlock
from .dense.patches import DenseView, columns_at, rows_at
from .frequent import Slots, add_entry, close_slots, hashed_slots, open_slots

SAMPLE_CELLS = 1 << 17


@part
def _add_number(at: int, context: Any) -> int:
    slots, out, k, first_cell, room, d, values = context
    if at < room:
        add_entry(slots, out, k, first_cell + at, False, d * values[at], 0.0)
    return at


@functools.cache
def level_gram_kernel(stored: Any, real: type) -> Any:
    def level_gram(codes: CodesView, X: DenseView, slots: Slots, job: Job, out: Operands) -> None:
        k, width = int64(cuda.blockIdx.x), X.n_columns + 1
        open_slots(slots, False)
        position = job.first + cuda.blockIdx.y * THREADS + cuda.threadIdx.x
        while position < job.last:
            d = pointer_at(job.cached, np.float64)[k * job.cached_pitch + position]
            rows = rows_at(X, job, series(position, 1, 1))
            for field in range(codes.n_fields if d > 0 else 0):
                level = column_of(codes, field, rows[0])
                first, j = level * out.width, 0
                while level >= 0 and j < width:
                    values = load_patch(stored, real, columns_at(X, series(j, 1, 4)), rows)[0]
                    context = slots, out, k, first + j, width - j, d, values
                    each(_add_number, series(0, 1, 4), context)
                    j += 4
                for other in range(field + 1 if level >= 0 else 0):
                    partner = column_of(codes, other, rows[0])
                    if partner >= 0:
                        share = 0.5 * d if other == field else d
                        add_entry(slots, out, k, first + width + partner, False, share, 0.0)
            position += cuda.gridDim.y * THREADS
        close_slots(slots, out, k, False)

    return kernel(level_gram, launch_bounds=(THREADS, 2))


class LevelGram:
    def __init__(self, block: CategoricalBlock, numbers: DenseBlock, table: int) -> None:
        """`table` has room for the slots."""
        self.block, self.numbers, self.table = block, numbers, table
        self.width = numbers.n_columns + 1 + block.n_columns

    @functools.cached_property
    def slots(self) -> Slots:
        width = self.numbers.n_columns + 1
        n_fields = len(levels := self.block.sample.astype(np.int64))
        levels = levels[:, : max(SAMPLE_CELLS // (n_fields * (width + n_fields)), 1)]
        firsts, (later, earlier) = levels * self.width, np.tril_indices(n_fields)
        cells = np.append(
            np.add.outer(firsts, range(width)), firsts[later] + width + levels[earlier]
        )
        n_cells, place = self.block.n_columns * self.width, (self.table, self.block.channel)
        return hashed_slots(cells, n_cells, *place, n_draws=levels.shape[1])

    def add(self, job: Job, address: int) -> None:
        """As `Matrix.joined_gram` takes them."""
        out = Operands(self.width, self.block.n_columns * self.width, gradient=address)
        n_bytes = self.slots.shared_bytes(1)
        grid = Grid(job.n_outputs, job.last - job.first, LEAST_ROWS, shared_bytes=n_bytes)
        summing = level_gram_kernel(self.numbers.stored, self.numbers.real)
        self.block.channel.launch(summing, grid, self.block.X, self.numbers.X, self.slots, job, out)
