"""The device's operations on each kind of block: the buffers that it needs, and how it is opened.

What `open` returns has `run`, for one kind of pass; and `add_gram` and `compact` if it can.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

from ..._data.blocks.arrays import DeviceArray, address_of
from ..._data.blocks.categorical import Categorical
from ..._data.blocks.dense import ADDRESS, TYPE, Dense
from ..._data.blocks.sparse import Csr
from ..._data.matrix import Matrix
from ..._model.datafit import BadIndicesError
from ..._runtime.addresses import type_code
from ..._runtime.threads import ThreadPool
from ..layout import SLOT_TABLE_BYTES, TABLE_SLOTS, THREADS, WARP, panel_edges, rounded
from ..runtime.kernels import Grid
from ..runtime.memory import Workspace
from ..runtime.placement import ALIGNMENT, Buffers
from ..runtime.scalars import Scalars
from .categorical import CategoricalBlock, categorical_table_bytes
from .dense.block import dense_blocks, dense_table_bytes
from .sparse.block import SparseBlock, index_check, tile_rows
from .sparse.by_columns import SortedCopy
from .sparse.entries import CsrView
from .sparse.gram import ranks_bytes
from .sparse.many import table_bytes


class BlockOps(ABC):
    n_panels = 1  # the pieces that are read one after another

    def __init__(self, matrix: Matrix, at: int, n_outputs: int) -> None:
        """`at` is the block's place in the matrix, which its buffers are named by."""
        self.block: Any = matrix.blocks[at]
        self.at, self.n_outputs, self.is_last = at, n_outputs, at + 1 == len(matrix.blocks)
        self.is_on_host = not matrix.on_device
        # X_I is worth a copy only when it is at most half of X.
        self.compact_rows = rounded(matrix.size.n_rows // 2, WARP)

    @abstractmethod
    def copies(self) -> Buffers:
        """Of a block that lies on the host."""

    @abstractmethod
    def tables(self, n_tables: int) -> Buffers: ...

    @abstractmethod
    def open(self, space: Workspace, scalars: Scalars, threads: ThreadPool | None) -> list[Any]:
        """Its panels, after it has been copied to the device if need be."""

    def compact_buffers(self) -> Buffers:
        """For X_I. With none, products walk the active set."""
        return {}

    def open_compact(self, panels: list[Any], space: Workspace) -> list[Any]:
        return []

    def _sender(self, space: Workspace, threads: ThreadPool | None) -> Callable[[Any], DeviceArray]:
        """Codes and masks lie one after another in one buffer."""
        free = space[f"columns {self.at}"]

        def sent(array: Any) -> DeviceArray:
            nonlocal free
            copy = DeviceArray.packed(free, array.shape, array.dtype, None)
            free += rounded(array.nbytes, ALIGNMENT)
            space.channel.send(array, copy.address, threads=threads)
            return copy

        return sent


class DenseOps(BlockOps):
    def __init__(self, matrix: Matrix, at: int, n_outputs: int) -> None:
        super().__init__(matrix, at, n_outputs)
        width = self.block.size.n_columns  # the kernels for many outputs take any
        has_others = (self.block.table[0, :, TYPE] != type_code(self.block.dtype)).any()
        form = self.block.by_rows, self.block.fills is not None or (matrix.on_device and has_others)
        self.edges = [0, width] if n_outputs > 1 else panel_edges(width, *form)
        self.n_panels = len(self.edges) - 1
        self.row_bytes = width * self.block.dtype.itemsize

    def copies(self) -> Buffers:
        data = {"data": column_height(self.block.size.n_rows, self.block.by_rows) * self.row_bytes}
        masks = sum(rounded(mask.bits.nbytes, ALIGNMENT) for mask in self.block.masks.values())
        return data | ({"columns": masks} if masks else {})

    def tables(self, n_tables: int) -> Buffers:
        return {"table": dense_table_bytes(self.edges)}

    def open(self, space: Workspace, scalars: Scalars, threads: ThreadPool | None) -> list[Any]:
        block, table = self.block, space[f"table {self.at}"]
        if self.is_on_host:
            sent, address = self._sender(space, threads), space[f"data {self.at}"]
            masks = {j: mask.map(sent) for j, mask in block.masks.items()}
            block = Dense(_uploaded(block, address, space, threads).pieces, masks, block.fills)
        self.placed = block
        return dense_blocks(block, self.edges, self.is_last, table, space.channel, is_compact=False)

    def compact_buffers(self) -> Buffers:
        table = dense_table_bytes(self.edges)
        return {"compact data": self.compact_rows * self.row_bytes, "compact table": table}

    def open_compact(self, panels: list[Any], space: Workspace) -> list[Any]:
        room = _dense_room(self.block, space["compact data"], self.compact_rows)
        return dense_blocks(room, self.edges, True, space["compact table"], space.channel, True)


class CsrOps(BlockOps):
    def copies(self) -> Buffers:
        return {name: getattr(self.block, name).nbytes for name in ("data", "indices", "indptr")}

    def tables(self, n_tables: int) -> Buffers:
        buffers = {"table": SLOT_TABLE_BYTES + ranks_bytes(self.block.n_columns)}
        if self.n_outputs > 1:
            n_bytes = table_bytes(self.block.n_columns, self.n_outputs)
            buffers["outputs"] = n_tables * n_bytes + 4 * TABLE_SLOTS
        return buffers

    def open(self, space: Workspace, scalars: Scalars, threads: ThreadPool | None) -> list[Any]:
        block, channel = self.block, space.channel
        data, indices, indptr = addresses = list(map(address_of, block.arrays))
        if self.is_on_host:
            data, indices, indptr = addresses = [space[f"{n} {self.at}"] for n in self.copies()]
            for array, address in zip(block.arrays, addresses, strict=True):
                channel.send(array, address, threads=threads)
        dtype, extent_size, real = block.data.dtype, block.indptr.dtype.itemsize, block.dtype.type
        X = CsrView(
            *(data, dtype.itemsize, type_code(dtype), indices, block.indices.dtype.itemsize),
            *(indptr, indptr + extent_size, extent_size, block.n_columns),
            tile_rows(block.size.n_rows, block.size.n_values),
        )
        dtypes = real if dtype == block.dtype else None, block.indices.dtype.type, real
        if not self.is_on_host:  # or the indices were checked there
            counts, n_bad = (block.size.n_rows, len(block.indices)), scalars.claim()
            grid = Grid(1, max(counts), 16 * THREADS)
            channel.launch(index_check(dtypes[1]), grid, X, *counts, n_bad.address)
            if float(n_bad):
                raise BadIndicesError
        opened = SparseBlock(X, dtypes, block.indices, space[f"table {self.at}"], channel)
        if self.is_last:  # of several sparse blocks, one has a copy
            opened.copy = SortedCopy(opened, block.size.n_rows, space)
        return [opened]

    def compact_buffers(self) -> Buffers:
        n_values = self.block.size.n_values // 2
        return {
            "compact data": n_values * self.block.dtype.itemsize,
            "compact indices": n_values * self.block.indices.dtype.itemsize,
            "compact extents": 16 * self.compact_rows,
        }

    def open_compact(self, panels: list[Any], space: Workspace) -> list[Any]:
        (own,), starts = panels, space["compact extents"]
        X = own.X._replace(data=space["compact data"], indices=space["compact indices"])
        stops = starts + 8 * self.compact_rows
        X = X._replace(starts=starts, stops=stops, extent_size=8, is_compact=1)
        copy = SparseBlock(X, (own.real, own.index, own.real), own.indices, own.table, own.channel)
        copy.slots, copy.copy = own.slots, own.copy
        return [copy]


class CategoricalOps(BlockOps):
    def copies(self) -> Buffers:
        arrays = self.block.arrays + [field.mask.bits for field in self.block.fields if field.mask]
        return {"columns": sum(rounded(array.nbytes, ALIGNMENT) for array in arrays)}

    def tables(self, n_tables: int) -> Buffers:
        return {"table": categorical_table_bytes(self.block)}

    def open(self, space: Workspace, scalars: Scalars, threads: ThreadPool | None) -> list[Any]:
        placed = self.block.map(self._sender(space, threads)) if self.is_on_host else self.block
        return [CategoricalBlock(placed, self.block, space[f"table {self.at}"], space.channel)]


OPS: dict[type, type[BlockOps]] = {Dense: DenseOps, Csr: CsrOps, Categorical: CategoricalOps}


def column_height(n_rows: int, by_rows: bool) -> int:
    """The rows that a dense copy has room for. Contiguous columns each start a cache line."""
    return n_rows if by_rows else rounded(n_rows, WARP)


def _dense_room(like: Dense, address: int, n_rows: int) -> Dense:
    """Columns of one type, in the same order."""
    shape, size = (n_rows, like.size.n_columns), like.dtype.itemsize
    height = column_height(n_rows, False)
    strides = (size * shape[1], size) if like.by_rows else (size, size * height)
    return Dense([[DeviceArray(address, shape, strides, like.dtype, None)]])


def _uploaded(block: Dense, address: int, space: Workspace, threads: ThreadPool | None) -> Dense:
    room, dtype = _dense_room(block, address, block.size.n_rows), block.dtype
    if block.by_rows:
        for piece, start in enumerate(block.bounds[:-1].tolist()):
            first = address + start * block.size.n_columns * dtype.itemsize
            space.channel.send(block.as_rows(piece), first, dtype, threads)
        return room
    for start, arrays in zip(block.bounds.tolist(), block.pieces, strict=False):
        columns: Any = arrays if arrays[0].ndim == 1 else arrays[0].T
        for column, first in zip(columns, room.table[0, :, ADDRESS].tolist(), strict=True):
            space.channel.send(column, first + start * dtype.itemsize, dtype, threads)
    return room
