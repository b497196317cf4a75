"""The device buffers of each placement. The same table predicts the memory and allocates it."""

import math
from typing import NamedTuple

from .._data.matrix import Block, Categorical, Csr, Dense, Matrix
from .._data.targets import Derived
from .._model.losses import Loss
from .._model.passes import RUN
from .._model.terms import DIAGONAL, GRAM, NO_CURVATURE, Rows
from .layout import MAX_FUSED_GRAM_WIDTH, WARP, panel_edges, rounded

ALIGNMENT = 256  # RMM's
N_CHUNKS = 8  # in which a value for every row goes through an exchange buffer
LEAST_STAGED_VALUES = 1 << 20  # scores in such a chunk, so that its launches are worth their cost
N_VECTORS = 14  # the most that the solver holds at once
MAX_BLOCK_VECTORS, BLOCK_VALUES = 64, 1 << 20  # of a block product, at once
SLOTS = 1024  # for the sums of frequent sparse columns

Buffers = dict[str, int]


class Rung(NamedTuple):
    """A placement. The last two fields are for `gpu` on wide data."""

    backend: str
    compacts: bool = False  # there is room for X_I, a copy of the active rows
    holds_vectors: bool = False  # and for the solver's vectors


class DeviceMemoryError(MemoryError):
    def __init__(self, needed: int, free: int) -> None:
        super().__init__(needed, free)
        self.needed, self.free = needed, free

    def __str__(self) -> str:
        return f"{self.needed:,} bytes of device memory were needed and {self.free:,} were free"


class BrokenDeviceError(RuntimeError):
    """An allocation failed, and not for lack of memory."""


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


def _table_bytes(block: Block) -> int:
    if not isinstance(block, Dense):  # the slots' columns; then ranks, for a Gram matrix
        return 6 * SLOTS
    edges = panel_edges(block.size.n_columns, block.by_rows)
    return 16 + 24 * (edges[-1] + 2 * (len(edges) - 1))


def _copies(block: Block) -> Buffers:
    if isinstance(block, Csr):
        return {name: getattr(block, name).nbytes for name in ("data", "indices", "indptr")}
    if isinstance(block, Categorical):
        return {"codes": block.codes.nbytes}
    height = column_height(block.size.n_rows, block.by_rows)
    return {"data": height * block.size.n_columns * block.dtype.itemsize}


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
    def chunk_rows(self) -> int:
        return rounded(math.ceil(self.matrix.size.n_rows / N_CHUNKS), RUN)

    @property
    def stage_rows(self) -> int:
        least = rounded(LEAST_STAGED_VALUES // self.n_outputs, RUN)
        return min(max(self.chunk_rows, least), self.matrix.size.n_rows)

    def is_staged(self, loss: Loss) -> bool:
        """Whether a row's step needs more scores than one block of one kernel finds."""
        first, *others = self.matrix.blocks
        is_cut = (
            isinstance(first, Dense) and len(panel_edges(first.size.n_columns, first.by_rows)) > 2
        )
        return loss.is_softmax or is_cut or bool(others)

    def fuses_gram(self) -> bool:
        size = self.matrix.size
        return not size.is_sparse and size.n_columns < MAX_FUSED_GRAM_WIDTH

    def forward(self) -> Buffers:
        """What any pass needs."""
        buffers = {"coefficients": 8 * self.n_coefficients} | scalar_buffers(self.n_outputs)
        for at, block in enumerate(self.matrix.blocks):
            own = {"table": _table_bytes(block)} | ({} if self.matrix.on_device else _copies(block))
            buffers |= {f"{name} {at}": size for name, size in own.items()}
        return buffers

    def kept(self) -> Buffers:
        return {"kept": 8 * self.n_outputs * self.matrix.size.n_rows}

    def sums(self, curvature: int) -> int:
        """The bytes of the gradient and the curvature, for vectors on the host."""
        n_lines = {NO_CURVATURE: 1, DIAGONAL: 2, GRAM: self.matrix.size.n_columns + 2}[curvature]
        return 8 * self.n_coefficients * n_lines

    def exchange(self) -> Buffers:
        return {"exchange": 16 * self.n_outputs * self.chunk_rows}

    def block_vectors(self, loss: Loss) -> int:
        """How many vectors of each output a block product takes at once. They share the stages."""
        most = self.stage_rows // RUN if self.is_staged(loss) else math.inf
        return max(1, int(min(most, BLOCK_VALUES // self.n_coefficients, MAX_BLOCK_VECTORS)))

    def block_product(self, loss: Loss) -> Buffers:
        n_bytes = 8 * self.n_coefficients * self.block_vectors(loss)
        return {"block vectors": n_bytes, "block sums": n_bytes}

    def placement(self, rung: Rung, loss: Loss, rows: Rows, narrow: bool) -> Buffers:
        size, buffers = self.matrix.size, self.forward() | row_buffers(rows)
        buffers["settings"] = 24 * self.n_outputs
        if rung.backend == "mixed":
            return buffers | self.exchange()
        if rung.holds_vectors:
            buffers["vectors"] = N_VECTORS * rounded(8 * self.n_coefficients, ALIGNMENT)
        else:
            buffers["sums"] = self.sums(GRAM if narrow else DIAGONAL)
        if self.is_staged(loss):
            buffers["stages"] = 16 * self.n_outputs * self.stage_rows
        if not narrow or loss.is_softmax or not self.fuses_gram():
            buffers |= self.kept()
        if not narrow and loss.has_active_set:
            buffers["active"] = 8 * size.n_rows
        return buffers | self._compacted() if rung.compacts else buffers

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
        return {"compact data": n_bytes, "compact table": _table_bytes(block)}
