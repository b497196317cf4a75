"""A block of a matrix as the kernels' blocks, copied to the device first if it is on the host."""

from typing import Any

from ..._data.matrix import ADDRESS, Categorical, Csr, Dense, DeviceArray, address_of
from ..._runtime.addresses import type_code
from ..._runtime.threads import ThreadPool
from ..footprint import ALIGNMENT, Footprint, column_height
from ..layout import rounded
from ..runtime.memory import Workspace
from .categorical import CategoricalBlock
from .dense import dense_blocks
from .entries import CsrView
from .sparse import SparseBlock, tile_rows


def open_block(
    footprint: Footprint, at: int, space: Workspace, threads: ThreadPool | None
) -> list[Any]:
    """`at` is its place in the matrix, which its buffers are named by."""
    block, is_last = footprint.matrix.blocks[at], at + 1 == len(footprint.matrix.blocks)
    table, free, channel = space[f"table {at}"], space[f"columns {at}"], space.channel

    def placed(name: str) -> int:
        array = getattr(block, name)
        if isinstance(array, DeviceArray):
            return address_of(array)
        channel.send(array, space[f"{name} {at}"], threads=threads)
        return space[f"{name} {at}"]

    def sent(array: Any) -> DeviceArray:
        """Codes and masks lie one after another in one buffer."""
        nonlocal free
        copy = DeviceArray.packed(free, array.shape, array.dtype, None)
        free += rounded(array.nbytes, ALIGNMENT)
        channel.send(array, copy.address, threads=threads)
        return copy

    if isinstance(block, Categorical):
        return [CategoricalBlock(block.map(sent) if free else block, block, table, channel)]
    if isinstance(block, Csr):
        data, indices, indptr = map(placed, ("data", "indices", "indptr"))
        dtype, extent_size, real = block.data.dtype, block.indptr.dtype.itemsize, block.dtype.type
        X = CsrView(
            *(data, dtype.itemsize, type_code(dtype), indices, block.indices.dtype.itemsize),
            *(indptr, indptr + extent_size, extent_size, block.n_columns),
            tile_rows(block.size.n_rows, block.size.n_values),
        )
        dtypes = real if dtype == block.dtype else None, block.indices.dtype.type, real
        return [SparseBlock(X, dtypes, block.indices, table, channel)]
    edges = footprint.edges(block)
    if not isinstance(block.arrays[0], DeviceArray):
        masks = {j: mask.map(sent) for j, mask in block.masks.items()}
        block = Dense(
            _uploaded(block, space[f"data {at}"], space, threads).pieces, masks, block.fills
        )
    return dense_blocks(block, edges, is_last, table, channel, is_compact=False)


def open_compact(footprint: Footprint, whole: list[Any], space: Workspace) -> list[Any]:
    """The blocks of X_I, which are laid out as those of X are."""
    (block,), n_rows = footprint.matrix.blocks, footprint.compact_rows
    if isinstance(block, Dense):
        room = _dense_room(block, space["compact data"], n_rows)
        edges = footprint.edges(block)
        return dense_blocks(
            room, edges, True, space["compact table"], space.channel, is_compact=True
        )
    (own,), starts = whole, space["compact extents"]
    X = own.X._replace(data=space["compact data"], indices=space["compact indices"], is_compact=1)
    X = X._replace(starts=starts, stops=starts + 8 * n_rows, extent_size=8)
    compact = SparseBlock(X, (own.real, own.index, own.real), own.indices, own.table, own.channel)
    compact.slots = own.slots
    return [compact]


def _dense_room(like: Dense, address: int, n_rows: int) -> Dense:
    """Columns of one type, in the same order."""
    shape, size = (n_rows, like.size.n_columns), like.dtype.itemsize
    strides = (
        (size * shape[1], size) if like.by_rows else (size, size * column_height(n_rows, False))
    )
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
