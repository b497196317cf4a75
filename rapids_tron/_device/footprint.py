"""The device buffers of each placement. The same table predicts the memory and allocates it."""

import functools
import math
from dataclasses import dataclass

from .._data.blocks.categorical import Categorical
from .._data.blocks.dense import Dense
from .._data.matrix import Matrix
from .._data.targets import Derived, Stacked
from .._model.datafit import DIAGONAL, GRAM, NO_CURVATURE
from .._model.loss import N_SETTINGS, Loss
from .._model.passes import RUN
from .._model.rows import Rows
from .blocks.joined_gram import joined_table_bytes
from .blocks.ops import OPS, BlockOps
from .layout import MAX_FUSED_GRAM_WIDTH, MAX_NARROW_COLUMNS, MAX_NARROW_FIELDS, N_VECTORS, rounded
from .runtime.placement import ALIGNMENT, Buffers, Placement

N_CHUNKS = 8  # in which a value for every row goes through a staging buffer
LEAST_STAGED_VALUES = 1 << 20  # scores in such a chunk, so that its launches are worth their cost
MOST_CHUNK_VALUES = 1 << 23
MAX_BLOCK_VECTORS, BLOCK_VALUES = 64, 1 << 20  # of a block product, at once


def scalar_buffers(n_outputs: int) -> Buffers:
    return {"scalars": 8 * (1024 + 16 * n_outputs)}


def vector_buffers(n_entries: int) -> Buffers:
    return {"vectors": N_VECTORS * rounded(8 * n_entries, ALIGNMENT), "barrier": 8}


def row_buffers(rows: Rows) -> Buffers:
    buffers = {}
    for name, values in rows.given().items():
        buffers[name] = values.nbytes
        if isinstance(values, Derived | Stacked):
            buffers[f"{name} table of {values.table_bytes}"] = values.table_bytes
    return buffers


@dataclass(frozen=True)
class Footprint:
    matrix: Matrix
    n_outputs: int

    @property
    def n_coefficients(self) -> int:
        return self.n_outputs * (self.matrix.size.n_columns + 1)

    @functools.cached_property
    def blocks(self) -> list[BlockOps]:
        return [
            OPS[type(own)](self.matrix, at, self.n_outputs)
            for at, own in enumerate(self.matrix.blocks)
        ]

    @property
    def most_rows(self) -> int:
        return rounded(MOST_CHUNK_VALUES // self.n_outputs, RUN)

    @property
    def chunk_rows(self) -> int:
        return min(rounded(math.ceil(self.matrix.size.n_rows / N_CHUNKS), RUN), self.most_rows)

    @property
    def stage_rows(self) -> int:
        least = rounded(LEAST_STAGED_VALUES // self.n_outputs, RUN)
        return min(max(self.chunk_rows, least), self.matrix.size.n_rows)

    @property
    def full_stage_rows(self) -> int:
        """A chunk of so many has blocks for every multiprocessor, even with many outputs."""
        return min(self.most_rows, self.matrix.size.n_rows)

    def full_stages(self) -> Buffers:
        is_larger = self.full_stage_rows > self.stage_rows
        return {"full stages": 16 * self.n_outputs * self.full_stage_rows} if is_larger else {}

    @functools.cached_property
    def is_table(self) -> bool:
        """Whether one kernel reads both of its blocks: see `TableBlock`."""
        match self.matrix.blocks:
            case [Dense() as numbers, Categorical() as levels] if self.n_outputs == 1:
                has_few_fields = len(levels.fields) <= MAX_NARROW_FIELDS
                return has_few_fields and numbers.size.n_columns <= MAX_NARROW_COLUMNS
        return False

    @functools.cached_property
    def is_staged(self) -> bool:
        """Whether a row's step needs more scores than one block of one kernel finds."""
        n_kernels = 1 if self.is_table else sum(block.n_panels for block in self.blocks)
        return self.n_outputs > 1 or n_kernels > 1

    def fuses_gram(self) -> bool:
        size = self.matrix.size
        return not size.is_sparse and size.n_columns < MAX_FUSED_GRAM_WIDTH

    def forward(self, n_tables: int = 1) -> Buffers:
        """What any pass needs. One that finds sums takes 3 tables of many outputs."""
        buffers = {"coefficients": 8 * self.n_coefficients} | scalar_buffers(self.n_outputs)
        for block in self.blocks:
            own = ({} if self.matrix.on_device else block.copies()) | block.tables(n_tables)
            buffers |= {f"{name} {block.at}": size for name, size in own.items()}
        return buffers

    def cached(self) -> Buffers:
        return {"cached": 8 * self.n_outputs * self.matrix.size.n_rows}

    def sums(self, curvature: int) -> int:
        """The bytes of the gradient and the curvature, for vectors on the host."""
        n_vectors = {NO_CURVATURE: 1, DIAGONAL: 2, GRAM: self.matrix.size.n_columns + 2}[curvature]
        return 8 * self.n_coefficients * n_vectors

    def staging(self) -> Buffers:
        return {"staging": 16 * self.n_outputs * self.chunk_rows}

    def block_vectors(self) -> int:
        """How many vectors of each output a block product takes at once. They share the stages."""
        most = self.stage_rows // RUN if self.is_staged else math.inf
        return max(1, int(min(most, BLOCK_VALUES // self.n_coefficients, MAX_BLOCK_VECTORS)))

    def block_product(self) -> Buffers:
        n_bytes = 8 * self.n_coefficients * self.block_vectors()
        return {"block vectors": n_bytes, "block sums": n_bytes}

    def placement(self, placement: Placement, loss: Loss, rows: Rows, direct: bool) -> Buffers:
        size = self.matrix.size
        buffers = self.forward(1 if placement.backend == "mixed" else 3) | row_buffers(rows)
        buffers["settings"] = 8 * N_SETTINGS * self.n_outputs
        if not loss.is_smooth:
            buffers["multipliers"] = 8 * (2 + self.n_outputs * size.n_rows)
        if placement.backend == "mixed":
            return buffers | self.staging()
        if size.is_mixed and direct:
            buffers["joined table"] = joined_table_bytes(self.matrix)
        if placement.holds_vectors:
            buffers |= vector_buffers(self.n_coefficients)
        else:
            buffers["sums"] = self.sums(GRAM if direct else DIAGONAL)
        if self.is_staged:
            buffers["stages"] = 16 * self.n_outputs * self.stage_rows
        if placement.recomputes:
            buffers["window"] = 8 * self.n_outputs * self.stage_rows
            buffers["point"] = 8 * self.n_coefficients
        elif not direct or loss.is_coupled or not (self.is_staged or self.fuses_gram()):
            buffers |= self.cached()
        if direct or not loss.has_active_set or self.n_outputs > 1:
            return buffers
        buffers["active"] = 8 * size.n_rows
        compacts = placement.compacts and len(self.blocks) == 1
        return buffers | self.blocks[0].compact_buffers() if compacts else buffers
