"""The device buffers of each placement. The same table predicts the memory and allocates it."""

import math
from typing import NamedTuple

from .._data.matrix import Block, Csr, Matrix
from .._model.losses import Loss
from .._model.passes import RUN
from .._model.terms import Rows

THREADS = 128  # in a block, and so the rows of a tile
CHUNK = 32  # the columns of a dense tile
HEADER = 4  # float64 slots before the gradient
LOSS, ACTIVE_ROWS, ACTIVE_VALUES, BAD_INDICES = range(HEADER)
N_CHUNKS = 8  # in which values of every row go to the host
ALIGNMENT = 256  # RMM's

Buffers = dict[str, int]


class DeviceMemoryError(MemoryError):
    def __init__(self, needed: int, free: int) -> None:
        super().__init__(needed, free)
        self.needed, self.free = needed, free

    def __str__(self) -> str:
        return f"{self.needed:,} bytes of device memory were needed and {self.free:,} were free"


def rounded(n: int, unit: int = ALIGNMENT) -> int:
    return -(-n // unit) * unit


def total(buffers: Buffers) -> int:
    return sum(map(rounded, buffers.values()))


class Footprint(NamedTuple):
    matrix: Block
    n_outputs: int
    max_blocks: int

    @property
    def blocks(self) -> int:
        return min(self.max_blocks, math.ceil(self.matrix.size.n_rows / THREADS))

    @property
    def n_coefficients(self) -> int:
        return self.n_outputs * (self.matrix.size.n_columns + 1)

    @property
    def compact_rows(self) -> int:
        """X_I is worth a copy only when it is at most half of X."""
        return rounded(self.matrix.size.n_rows // 2, CHUNK)

    @property
    def chunk_rows(self) -> int:
        return rounded(math.ceil(self.matrix.size.n_rows / N_CHUNKS), RUN)

    def forward(self) -> Buffers:
        """What any pass needs."""
        matrix, (n_rows, n_columns, *_) = self.matrix, self.matrix.size
        buffers = {"coefficients": 8 * self.n_coefficients, "sums": 8 * HEADER}
        if self.n_outputs > 1:  # a single output's tile lives in shared memory
            buffers["scratch"] = 16 * self.blocks * self.n_outputs * THREADS
        if not isinstance(matrix, Csr):
            buffers["table"] = 24 * n_columns
        if Matrix([matrix]).on_device:
            return buffers
        if isinstance(matrix, Csr):
            names = ("data", "indices", "indptr")
            return buffers | {name: getattr(matrix, name).nbytes for name in names}
        height = n_rows if matrix.by_rows else rounded(n_rows, CHUNK)
        return buffers | {"data": height * n_columns * matrix.dtype.itemsize}

    def rows(self, rows: Rows) -> Buffers:
        return {name: array.nbytes for name, array in rows._asdict().items() if array is not None}

    def kept(self) -> Buffers:
        return {"kept": 8 * self.n_outputs * self.matrix.size.n_rows}

    def exchange(self) -> Buffers:
        return {"exchange": 16 * self.n_outputs * self.chunk_rows}

    def fuses_gram(self) -> bool:
        size = self.matrix.size
        return size.is_sparse or (self.n_outputs == 1 and size.n_columns < CHUNK)

    def placement(self, level: str, loss: Loss, rows: Rows, narrow: bool) -> Buffers:
        size, buffers = self.matrix.size, self.forward() | self.rows(rows)
        buffers["settings"] = 24 * self.n_outputs
        if level == "mixed":
            return buffers | self.exchange()
        curvature = self.n_coefficients * (size.n_columns + 1 if narrow else 1)
        buffers["sums"] += 8 * (self.n_coefficients + curvature)
        if not size.is_sparse:
            buffers["partials"] = 16 * self.blocks * self.n_coefficients
        if not narrow or loss.is_softmax or not self.fuses_gram():
            buffers |= self.kept()
        if not narrow and loss.has_active_set:
            buffers["active"] = 8 * size.n_rows
        return buffers | self._compacted() if level == "compact" else buffers

    def _compacted(self) -> Buffers:
        matrix, itemsize = self.matrix, self.matrix.dtype.itemsize
        if isinstance(matrix, Csr):
            n_values = matrix.size.n_values // 2
            return {
                "compact_data": n_values * itemsize,
                "compact_indices": n_values * matrix.indices.dtype.itemsize,
                "compact_extents": 16 * self.compact_rows,
            }
        n_columns = matrix.size.n_columns
        return {
            "compact_data": self.compact_rows * n_columns * itemsize,
            "compact_table": 24 * n_columns,
        }
