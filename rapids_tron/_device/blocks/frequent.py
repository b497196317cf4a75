"""Sums of frequent columns, on which global atomics would queue, are kept in shared memory.

A sample of the entries tells which they are. A sparse column gets the slot of its hash, unless a
more frequent one has that. A level's slot is looked up with its column, and needs no hash.

A float is added to shared memory by a loop of compare-and-swap, which goes round again for each
lane that meets another. So the most frequent columns have a slot for each lane, or for every few.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import cuda, int32, uint32

from ..._data.blocks.arrays import Array
from ..layout import LANE_SLOTS, SLOTS, WARP
from ..primitives.intrinsics import atomic_add, part, pointer_at, shared_at, strided_sum
from ..row_step import Operands
from ..runtime.channel import Channel

# Odd multiples of 2³² / φ (Knuth).
MULTIPLIERS = [2654435761 * odd % 2**32 for odd in range(1, 16, 2)]
N_RUNS, RUN_LENGTH = 4, 2048  # the sample: enough to find every column with 1 entry in 1000
NO_COLUMN = -1


class Slots(NamedTuple):
    columns: int = 0  # the address of each slot's column; or else, negated, of its first lane slot
    multiplier: int = 0  # of the hash, if there is one. The columns are then in shared memory too
    size: int = 0  # of the table, with the lane slots
    lane_mask: int = 0  # picks among a column's lane slots

    def shared_bytes(self, n_planes: int) -> int:
        return self.size * (8 * n_planes + 4 * bool(self.multiplier))


def sample_of(indices: Array, channel: Channel) -> np.ndarray:
    n_runs = min(N_RUNS, -(-len(indices) // RUN_LENGTH))
    firsts = [at * len(indices) // n_runs for at in range(n_runs)]
    runs = channel.read_all([indices[at : at + RUN_LENGTH] for at in firsts])
    return np.concatenate([np.empty(0, indices.dtype), *runs])


def _most_frequent(sample: np.ndarray, n_columns: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Those columns and their counts. The most frequent comes last."""
    is_valid = (sample >= 0) & (sample < min(n_columns, 2**31 - 1))
    columns, counts = np.unique(sample[is_valid].astype(np.int32), return_counts=True)
    order = np.argsort(counts)[-count:]
    return columns[order], counts[order]


def _with_lane_slots(table: np.ndarray, crowded: np.ndarray) -> tuple[np.ndarray, int]:
    """The table in which those slots are spread, and their `lane_mask`."""
    n_slots, crowded = len(table), crowded[-LANE_SLOTS // 2 :]
    n_copies = min(1 << (LANE_SLOTS // max(len(crowded), 1)).bit_length() - 1, WARP)
    table = np.concatenate([table, table[crowded].repeat(n_copies)])
    table[crowded] = -n_slots - n_copies * np.arange(len(crowded))
    return table, n_copies - 1


def hashed_slots(
    sample: np.ndarray,
    n_columns: int,
    address: int,
    channel: Channel,
    n_slots: int = SLOTS,
    n_draws: float = math.inf,
) -> Slots:
    """Take the hash under which most of the sample finds room, and send its table to `address`.

    A lane's next entry is a given column with the chance of its count over `n_draws`.
    """
    columns, counts = _most_frequent(sample, n_columns, n_slots)
    # The first leaves small indices as they are.
    candidates = np.array([2**32 // n_slots, *MULTIPLIERS], np.uint32)
    slots = candidates[:, None] * columns.view(np.uint32) // np.uint32(2**32 // n_slots)
    held = np.zeros((len(slots), n_slots))
    held[np.arange(len(slots))[:, None], slots] = counts  # the most frequent comes last, and stays
    best = (held * held).sum(axis=1).argmax()
    table = np.full(n_slots, NO_COLUMN, np.int32)
    table[slots[best]] = columns
    is_crowded = (table[slots[best]] == columns) & (WARP * counts >= n_draws)
    table, lane_mask = _with_lane_slots(table, slots[best][is_crowded])
    channel.send(table, address)
    return Slots(address, int(candidates[best]), len(table), lane_mask)


def ranked_slots(
    sample: np.ndarray, n_columns: int, address: int, channel: Channel, n_draws: float
) -> tuple[Slots, np.ndarray]:
    """As `hashed_slots`. It also returns the target of each column, and then that of none."""
    columns, counts = _most_frequent(sample, n_columns, SLOTS)
    table = np.full(SLOTS, NO_COLUMN, np.int32)
    table[: len(columns)] = columns
    table, lane_mask = _with_lane_slots(table, np.flatnonzero(WARP * counts >= n_draws))
    channel.send(table, address)
    own, targets = table[: len(columns)], np.arange(n_columns + 1, dtype=np.int32)
    targets[columns] = -2 - np.where(own < NO_COLUMN, -own, np.arange(len(columns)))
    targets[-1] = NO_COLUMN
    return Slots(address, 0, len(table), lane_mask), targets


@part
def slot_of(slots: Slots, column: int, n_slots: int) -> int:
    return uint32(uint32(column) * uint32(slots.multiplier)) // uint32((1 << 32) // n_slots)


@part
def _hashed_columns(slots: Slots, has_diagonal: bool) -> Any:
    """They follow the sums in shared memory."""
    return shared_at(8 * slots.size * (1 + has_diagonal), np.int32)


@part
def open_slots(slots: Slots, has_diagonal: bool) -> None:
    sums, slot = shared_at(0, np.float64), cuda.threadIdx.x
    while slot < slots.size:
        sums[slot] = 0.0
        if has_diagonal:
            sums[slots.size + slot] = 0.0
        if slots.multiplier:
            _hashed_columns(slots, has_diagonal)[slot] = pointer_at(slots.columns, np.int32)[slot]
        slot += cuda.blockDim.x
    cuda.syncthreads()


@part
def _add_to_slot(slots: Slots, slot: int, has_diagonal: bool, value: float, square: float) -> None:
    atomic_add(shared_at(0, np.float64), slot, value)
    if has_diagonal:
        atomic_add(shared_at(0, np.float64), slots.size + slot, square)


@part
def _add_to_column(
    out: Operands, k: int, column: int, has_diagonal: bool, value: float, square: float
) -> None:
    atomic_add(pointer_at(out.gradient + 8 * k * out.pitch, np.float64), column, value)
    if has_diagonal:
        atomic_add(pointer_at(out.curvature + 8 * k * out.pitch, np.float64), column, square)


@part
def add_entry(
    slots: Slots, out: Operands, k: int, column: int, has_diagonal: bool, value: Any, square: Any
) -> None:
    """Add to a column's gradient, and to its diagonal, by way of `hashed_slots`."""
    columns, slot = _hashed_columns(slots, has_diagonal), int32(slot_of(slots, column, SLOTS))
    owner = columns[slot]
    if owner < NO_COLUMN:
        slot = int32(int32(cuda.threadIdx.x & slots.lane_mask) - owner)
        owner = columns[slot]
    value, square = np.float64(value), np.float64(square)
    if owner == column:
        _add_to_slot(slots, slot, has_diagonal, value, square)
    else:
        _add_to_column(out, k, column, has_diagonal, value, square)


@part
def lanes_target(target: int, slots: Slots) -> int:
    """If the target is spread, this lane's copy of it."""
    return int32(target - (cuda.threadIdx.x & slots.lane_mask)) if target <= -2 - SLOTS else target


@part
def add_to_target(target: int, others: Any) -> int:
    """As `add_entry`, by way of `ranked_slots`. A target is a column, or -2 less a slot."""
    slots, out, k, has_diagonal, value, square = others
    if target >= 0:
        _add_to_column(out, k, target, has_diagonal, value, square)
    if target < NO_COLUMN:
        _add_to_slot(slots, int32(-2 - target), has_diagonal, value, square)
    return 0


@part
def close_slots(slots: Slots, out: Operands, k: int, has_diagonal: bool) -> None:
    columns, sums = pointer_at(slots.columns, np.int32), shared_at(0, np.float64)
    cuda.syncthreads()
    for slot in range(cuda.threadIdx.x, SLOTS, cuda.blockDim.x):
        first, column, square = int32(slot), columns[slot], 0.0
        count = 1 + slots.lane_mask if column < NO_COLUMN else 1
        if column < NO_COLUMN:
            first, column = int32(-column), columns[-column]
        if column != NO_COLUMN:
            value = strided_sum(sums, first, first + count, 1) if count > 1 else sums[first]
            first += slots.size
            if has_diagonal:
                square = strided_sum(sums, first, first + count, 1) if count > 1 else sums[first]
            _add_to_column(out, k, column, has_diagonal, value, square)
