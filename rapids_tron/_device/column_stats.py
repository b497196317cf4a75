"""What a frame's columns hold, found on the device: the levels in use, means, and list lengths."""

import numpy as np
from numba import cuda, int64

from .._data.blocks.arrays import DeviceArray, Mask
from .._data.blocks.dense import Dense
from .._data.frames import Coded
from .._data.targets import Labels
from .layout import THREADS
from .primitives.intrinsics import add_warp_sum, is_present, pointer_at, read, read_integer
from .runtime.kernels import Grid, kernel
from .runtime.memory import Workspace
from .targets import LEAST_ROWS, Column, entry_of, find_labels, scratch


@kernel
def mark_codes(codes: Column, n_rows: int, n_codes: int, used: int) -> None:
    row = cuda.blockIdx.y * THREADS + cuda.threadIdx.x
    while row < n_rows:
        code = read_integer(codes.address + row * codes.stride, codes.size)
        is_level = is_present(codes.mask, row) and 0 <= code < n_codes
        pointer_at(used, np.uint8)[code if is_level else n_codes] = 1
        row += cuda.gridDim.y * THREADS


def used_codes(columns: list[Coded], space: Workspace) -> list[np.ndarray]:
    """For each: whether each code occurs, and then whether a null does."""
    starts = np.cumsum([0, *(len(column.dictionary) + 1 for column in columns)]).tolist()
    used, channel = scratch(space, starts[-1]), space.channel
    for producer in {column.codes.stream for column in columns}:  # type: ignore[union-attr]
        channel.follow(producer)
    for (codes, mask, dictionary, *_), start in zip(columns, starts, strict=False):
        operands = Column.of(codes, mask), len(codes), len(dictionary), used + start
        channel.launch(mark_codes, Grid(1, len(codes), LEAST_ROWS), *operands)
    return np.split(channel.fetch(used, starts[-1]).view(bool), starts[1:-1])


def distinct_values(values: DeviceArray, mask: Mask | None, space: Workspace) -> np.ndarray:
    labels = find_labels(values, space, lambda found: False, mask)
    assert isinstance(labels, Labels)
    return labels.values


@kernel
def sum_present(table: int, n_rows: int, weights: Column, totals: int) -> None:
    """A row of the table is a column's address, stride, type and mask."""
    j, row = int64(cuda.blockIdx.x), cuda.blockIdx.y * THREADS + cuda.threadIdx.x
    column, total, count = pointer_at(table + 32 * j, np.int64), 0.0, 0.0
    while row < n_rows:
        value = read(column[0] + row * column[1], column[2])
        if value == value and is_present(column[3], row) and entry_of(weights, row, 1.0) > 0:
            total, count = total + value, count + 1.0
        row += cuda.gridDim.y * THREADS
    add_warp_sum(totals + 16 * j, total)
    add_warp_sum(totals + 16 * j + 8, count)


def column_totals(block: Dense, weights: DeviceArray | None, space: Workspace) -> np.ndarray:
    """Each column's sum and count of the values that are there, in rows that have a weight."""
    (n_rows, n_columns, *_), channel = block.size, space.channel
    totals = scratch(space, 48 * n_columns)
    for producer in {getattr(array, "stream", None) for array in [*block.arrays, weights]}:
        channel.follow(producer)
    channel.send(
        np.column_stack([block.table[0], block.mask_addresses]), table := totals + 16 * n_columns
    )
    channel.launch(
        sum_present, Grid(n_columns, n_rows, LEAST_ROWS), table, n_rows, Column.of(weights), totals
    )
    return channel.read(DeviceArray.packed(totals, (n_columns, 2), float, None)).T


@kernel
def find_uneven(offsets: Column, n_rows: int, length: int, flag: int) -> None:
    row = cuda.blockIdx.y * THREADS + cuda.threadIdx.x
    while row < n_rows:
        at, size = offsets.address + row * offsets.size, offsets.size
        if read_integer(at + size, size) - read_integer(at, size) != length:
            pointer_at(flag, np.uint8)[0] = 1
        row += cuda.gridDim.y * THREADS


def is_evenly_spaced(offsets: DeviceArray, length: int, space: Workspace) -> bool:
    flag, n_rows = scratch(space, 1), len(offsets) - 1
    space.channel.follow(offsets.stream)
    grid = Grid(1, n_rows, LEAST_ROWS)
    space.channel.launch(find_uneven, grid, Column.of(offsets), n_rows, length, flag)
    return not space.channel.read(DeviceArray.packed(flag, (1,), bool, None))[0]
