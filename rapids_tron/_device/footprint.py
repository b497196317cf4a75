"""The device buffers of each placement. The same table predicts the memory and allocates it."""

import math
from typing import NamedTuple

from .._data.matrix import Block, Categorical, Csr, Dense, Matrix
from .._data.targets import Derived
from .._model.datafit import DIAGONAL, GRAM, NO_CURVATURE, Rows
from .._model.families import Loss
from .._model.passes import RUN
from .layout import MAX_FUSED_GRAM_WIDTH, WARP, panel_edges, rounded
from .runtime.placement import Placement

ALIGNMENT = 256  # RMM's
N_CHUNKS = 8  # in which a value for every row goes through an exchange buffer
LEAST_STAGED_VALUES = 1 << 20  # scores in such a chunk, so that its launches are worth their cost
MOST_CHUNK_VALUES = 1 << 23
N_VECTORS = 14  # the most that the solver holds at once
MAX_BLOCK_VECTORS, BLOCK_VALUES = 64, 1 << 20  # of a block product, at once
SLOTS = 1024  # for the sums of frequent sparse columns
FIELD_WORDS = 9  # that describe a categorical column
TABLE_SLOTS, N_COPIES = 128, 8  # with many outputs: such columns, and the copies of their sums

Buffers = dict[str, int]


def total(buffers: Buffers) -> int:
    return sum(rounded(size, ALIGNMENT) for size in buffers.values())


def column_height(n_rows: int, by_rows: bool) -> int:
    """The rows that a dense copy has room for. Its columns, if contiguous, each start a line."""
    return n_rows if by_rows else rounded(n_rows, WARP)


def scalar_buffers(n_outputs: int) -> Buffers:
    return {"scalars": 8 * (32 + 16 * n_outputs)}


def row_buffers(rows: Rows) -> Buffers:
    buffers = {}
    for name, values in rows._asdict().items():
        if values is not None:
            buffers[name] = values.nbytes
        if isinstance(values, Derived):
            buffers[f"{name} table"] = values.table_bytes
    return buffers


def dense_table_bytes(edges: list[int]) -> int:
    return 16 + 40 * (edges[-1] + 2 * (len(edges) - 1))


def group_size(n_outputs: int) -> int:
    """Of the outputs that lie side by side in a sparse block's tables."""
    return min(max(1 << (n_outputs - 1).bit_length(), 4), WARP)


def table_bytes(n_columns: int, n_outputs: int) -> int:
    return 8 * rounded(n_outputs, group_size(n_outputs)) * (n_columns + TABLE_SLOTS * N_COPIES)


def _copies(block: Block) -> Buffers:
    if isinstance(block, Csr):
        return {name: getattr(block, name).nbytes for name in ("data", "indices", "indptr")}
    if isinstance(block, Categorical):
        masks = [field.mask.bits for field in block.fields if field.mask]
        return {"columns": sum(rounded(array.nbytes, ALIGNMENT) for array in block.arrays + masks)}
    height = column_height(block.size.n_rows, block.by_rows)
    masks_bytes = sum(rounded(mask.bits.nbytes, ALIGNMENT) for mask in block.masks.values())
    data = {"data": height * block.size.n_columns * block.dtype.itemsize}
    return data | ({"columns": masks_bytes} if masks_bytes else {})


class Footprint(NamedTuple):
    matrix: Matrix
    n_outputs: int

    @property
    def n_coefficients(self) -> int:
        return self.n_outputs * (self.matrix.size.n_columns + 1)

    @property
    def compact_rows(self) -> int:
        """X_I is worth a copy only when it is at most half of X."""
        return rounded(self.matrix.size.n_rows // 2, WARP)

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
    def is_staged(self) -> bool:
        """Whether a row's step needs more scores than one block of one kernel finds."""
        first, *others = self.matrix.blocks
        is_cut = isinstance(first, Dense) and len(self.edges(first)) > 2
        return self.n_outputs > 1 or is_cut or bool(others)

    def edges(self, block: Dense) -> list[int]:
        """Of its panels. The kernels for many outputs take any width."""
        n_columns = block.size.n_columns
        return [0, n_columns] if self.n_outputs > 1 else panel_edges(n_columns, block.by_rows)

    def _table_bytes(self, block: Block) -> int:
        if isinstance(block, Dense):
            return dense_table_bytes(self.edges(block))
        if isinstance(block, Categorical):
            return 4 * SLOTS + sum(8 * FIELD_WORDS + field.map_bytes for field in block.fields)
        return 6 * SLOTS  # the slots' columns; then ranks, for a Gram matrix

    def fuses_gram(self) -> bool:
        size = self.matrix.size
        return not size.is_sparse and size.n_columns < MAX_FUSED_GRAM_WIDTH

    def forward(self, n_tables: int = 1) -> Buffers:
        """What any pass needs. One that finds sums takes 3 tables of many outputs."""
        buffers = {"coefficients": 8 * self.n_coefficients} | scalar_buffers(self.n_outputs)
        for at, block in enumerate(self.matrix.blocks):
            own = {} if self.matrix.on_device else _copies(block)
            own["table"] = self._table_bytes(block)
            if isinstance(block, Csr) and self.n_outputs > 1:
                own["outputs"] = (
                    n_tables * table_bytes(block.n_columns, self.n_outputs) + 4 * TABLE_SLOTS
                )
            buffers |= {f"{name} {at}": size for name, size in own.items()}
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
        buffers["settings"] = 24 * self.n_outputs
        if loss.is_nonsmooth:
            buffers["multipliers"] = 8 * (2 + self.n_outputs * size.n_rows)
        if placement.backend == "mixed":
            return buffers | self.staging()
        if placement.holds_vectors:
            buffers["vectors"] = N_VECTORS * rounded(8 * self.n_coefficients, ALIGNMENT)
        else:
            buffers["sums"] = self.sums(GRAM if direct else DIAGONAL)
        if self.is_staged:
            buffers["stages"] = 16 * self.n_outputs * self.stage_rows
        if placement.recomputes:
            buffers["window"] = 8 * self.n_outputs * self.stage_rows
            buffers["point"] = 8 * self.n_coefficients
        elif not direct or loss.is_softmax or not (self.is_staged or self.fuses_gram()):
            buffers |= self.cached()
        if direct or not loss.has_active_set or self.n_outputs > 1:
            return buffers
        buffers["active"] = 8 * size.n_rows
        return buffers | self._compacted() if placement.compacts else buffers

    def _compacted(self) -> Buffers:
        block, *others = self.matrix.blocks
        if others or isinstance(block, Categorical):  # products then walk the active set
            return {}
        if isinstance(block, Csr):
            n_values = block.size.n_values // 2
            return {
                "compact data": n_values * block.dtype.itemsize,
                "compact indices": n_values * block.indices.dtype.itemsize,
                "compact extents": 16 * self.compact_rows,
            }
        n_bytes = self.compact_rows * block.size.n_columns * block.dtype.itemsize
        return {"compact data": n_bytes, "compact table": self._table_bytes(block)}
