"""Sums of frequent columns, on which global atomics would queue, are kept in shared memory.

A sample of the entries tells which they are. Each gets the slot of its hash, unless a more
frequent one has that. A float is added to shared memory by a loop of compare-and-swap, which goes
round again for each lane that meets another. So the most frequent columns have a slot for each
lane, or for every few.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import cuda, int32, uint32

from ..._data.blocks.arrays import Array, DeviceArray
from ..layout import LANE_SLOTS, SLOTS, THREADS, WARP
from ..primitives.intrinsics import atomic_add, part, pointer_at, shared_at, strided_sum
from ..row_step import Operands
from ..runtime.channel import Channel

# Odd multiples of 2³² / φ (Knuth).
MULTIPLIERS = [2654435761 * odd % 2**32 for odd in range(1, 30, 2)]
N_RUNS, RUN_LENGTH = 4, 2048  # the sample: enough to find every column with 1 entry in 1000
NO_COLUMN = -1


class Slots(NamedTuple):
    columns: int = 0  # the address of each slot's column; or else, negated, of its first lane slot
    multiplier: int = 0
    size: int = 0  # of the table, with the lane slots
    lane_mask: int = 0  # picks among a column's lane slots

    def shared_bytes(self, n_planes: int) -> int:
        return self.size * (4 + 8 * n_planes)


def sample_of(indices: Array, channel: Channel) -> np.ndarray:
    n_runs = min(N_RUNS, -(-len(indices) // RUN_LENGTH))
    firsts = np.arange(n_runs) * len(indices) // max(n_runs, 1)
    runs = [indices[at : at + RUN_LENGTH] for at in firsts]
    on_host = [channel.read(run) if isinstance(run, DeviceArray) else run for run in runs]
    return np.concatenate([np.empty(0, np.int64), *on_host], dtype=np.int64)


def choose_slots(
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
    is_valid = (sample >= 0) & (sample < min(n_columns, 2**31))
    columns, counts = np.unique(sample[is_valid], return_counts=True)
    order = np.argsort(-counts, kind="stable")[: 2 * n_slots]
    columns, counts = columns[order[::-1]], counts[order[::-1]]
    # The first leaves small indices as they are.
    candidates = np.array([2**32 // n_slots, *MULTIPLIERS])
    slots = (candidates[:, None] * columns & 2**32 - 1) * n_slots >> 32
    held, table = np.zeros((len(slots), n_slots)), np.full(n_slots, NO_COLUMN, np.int32)
    np.put_along_axis(held, slots, counts, axis=1)  # the most frequent comes last, and stays
    best = np.einsum("ij,ij->i", held, held).argmax()
    multiplier, table[slots[best]] = int(candidates[best]), columns
    is_crowded = (table[slots[best]] == columns) & (WARP * counts >= n_draws)
    crowded = slots[best][is_crowded][-LANE_SLOTS // 2 :]
    n_copies = min(1 << (LANE_SLOTS // max(len(crowded), 1)).bit_length() - 1, WARP)
    table = np.append(table, table[crowded].repeat(n_copies))
    table[crowded] = -n_slots - n_copies * np.arange(len(crowded))
    channel.send(table, address)
    return Slots(address, multiplier, len(table), n_copies - 1)


@part
def slot_of(slots: Slots, column: int, n_slots: int) -> int:
    return uint32(uint32(column) * uint32(slots.multiplier)) // uint32((1 << 32) // n_slots)


@part
def _tables(slots: Slots) -> Any:
    return shared_at(0, np.int32), shared_at(4 * slots.size, np.float64)


@part
def open_slots(slots: Slots, has_diagonal: bool) -> None:
    columns, sums = _tables(slots)
    for slot in range(cuda.threadIdx.x, slots.size, THREADS):
        columns[slot], sums[slot] = pointer_at(slots.columns, np.int32)[slot], 0.0
        if has_diagonal:
            sums[slots.size + slot] = 0.0
    cuda.syncthreads()


@part
def add_entry(
    slots: Slots, out: Operands, k: int, column: int, has_diagonal: bool, value: Any, square: Any
) -> None:
    """Add to a column's gradient, and to its diagonal."""
    columns, sums = _tables(slots)
    slot = int32(slot_of(slots, column, SLOTS))
    owner = columns[slot]
    if owner < NO_COLUMN:
        slot = int32(int32(cuda.threadIdx.x & slots.lane_mask) - owner)
        owner = columns[slot]
    value, square = np.float64(value), np.float64(square)
    if owner == column:
        atomic_add(sums, slot, value)
        if has_diagonal:
            atomic_add(sums, slots.size + slot, square)
    else:
        atomic_add(pointer_at(out.gradient + 8 * k * out.pitch, np.float64), column, value)
        if has_diagonal:
            atomic_add(pointer_at(out.curvature + 8 * k * out.pitch, np.float64), column, square)


@part
def close_slots(slots: Slots, out: Operands, k: int, has_diagonal: bool) -> None:
    columns, sums = _tables(slots)
    cuda.syncthreads()
    for slot in range(cuda.threadIdx.x, SLOTS, THREADS):
        is_spread = columns[slot] < NO_COLUMN
        first = -columns[slot] if is_spread else slot
        if columns[first] != NO_COLUMN:
            at, end = k * out.pitch + columns[first], first + 1 + is_spread * slots.lane_mask
            atomic_add(pointer_at(out.gradient, np.float64), at, strided_sum(sums, first, end, 1))
            if has_diagonal:
                total = strided_sum(sums, slots.size + first, slots.size + end, 1)
                atomic_add(pointer_at(out.curvature, np.float64), at, total)
