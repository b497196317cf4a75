"""Labels and weights, checked, counted and encoded where they lie.

A label is known by its bits, so one kernel serves every type. The host sees only the distinct ones.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numba import cuda

from .._data.blocks.arrays import DeviceArray, Mask
from .._data.targets import Derived, Labels
from .._model.rows import Domain, Rows, RowSums
from .._runtime.addresses import type_code
from .layout import THREADS
from .primitives.intrinsics import (
    add_warp_sum,
    atomic_add,
    claim_word,
    is_present,
    part,
    pointer_at,
    read,
    read_integer,
)
from .runtime.channel import Channel
from .runtime.kernels import Grid, kernel
from .runtime.memory import Workspace

LEAST_ROWS = 8 * THREADS  # of a block
LEAST_UNSEEN = 256  # slots for labels that are not among the keys yet
MAX_PROBES = 4  # of those slots, for one label
FIBONACCI = 0x61C8864680B583EB  # 2⁶⁴ / φ², for Knuth's multiplicative hash
COPIES = 512  # of all the totals together, so that few atomics meet


class Column(NamedTuple):
    address: int = 0
    stride: int = 0
    size: int = 0
    code: int = 0
    mask: int = 0

    @classmethod
    def of(cls, array: Any, mask: Mask | None = None) -> "Column":
        if array is None:
            return cls()
        return cls(
            array.address,
            array.strides[0],
            array.dtype.itemsize,
            type_code(array.dtype),
            mask.address if mask else 0,
        )


class Lookup(NamedTuple):
    """The address of `n_keys` sorted keys, which are followed by a float64 value for each.

    If there is a window, its starts and its stops come next.
    """

    table: int
    n_keys: int
    n_rows: int
    has_window: int = 0
    is_inside: int = 0


class Findings(NamedTuple):
    """The addresses of what `look_up` writes, 0 for what is not wanted."""

    entries: int = 0
    entry_size: int = 0
    unseen: int = 0  # keys by their hash; then flags for the key 0, and for one with no room
    unseen_mask: int = 0
    totals: int = 0  # (keys, copies), then flags for entries: negative, not finite, and 0
    copies: int = 0
    shift: int = 0  # a copy takes runs of 2 to this power of rows


@part
def place_of(labels: Column, lookup: Lookup, row: int) -> Any:
    """A row's key, and its place among the keys, or -1. With no labels, the place is 0."""
    if not labels.address:
        return 0, 0
    key = read_integer(labels.address + row * labels.stride, labels.size)
    keys, place, count = pointer_at(lookup.table, np.int64), 0, lookup.n_keys
    while count > 1:
        half = count >> 1
        place += half if keys[place + half] <= key else 0
        count -= half
    return key, place if count and keys[place] == key else -1


@part
def _note_unseen(found: Findings, key: int) -> None:
    slot = (key ^ key >> 32) * FIBONACCI >> 32
    for probe in range(MAX_PROBES if key else 0):
        if claim_word(found.unseen + 8 * (slot + probe & found.unseen_mask), key) == key:
            return
    claim_word(found.unseen + 8 * (found.unseen_mask + 1 + (key != 0)), 1)


@kernel
def look_up(labels: Column, factors: Column, lookup: Lookup, found: Findings) -> None:
    """Work out each row's entry, the value of its label times its factor."""
    row = cuda.blockIdx.y * THREADS + cuda.threadIdx.x
    while row < lookup.n_rows:
        key, place = place_of(labels, lookup, row)
        if place < 0 and is_present(labels.mask, row):
            _note_unseen(found, key)
        elif place >= 0:
            entry = pointer_at(lookup.table, np.float64)[lookup.n_keys + place]
            if factors.address:
                entry *= read(factors.address + row * factors.stride, factors.code)
            if lookup.has_window:
                ends = pointer_at(lookup.table + 8 * (2 * lookup.n_keys + place), np.float64)
                if (ends[0] <= row < ends[lookup.n_keys]) != lookup.is_inside:
                    entry = 0.0
            if found.entry_size == 1:
                pointer_at(found.entries, np.uint8)[row] = entry
            elif found.entry_size == 4:
                pointer_at(found.entries, np.int32)[row] = entry
            elif found.entry_size == 8:
                pointer_at(found.entries, np.float64)[row] = entry
            if found.totals:
                totals, end = pointer_at(found.totals, np.float64), lookup.n_keys * found.copies
                atomic_add(
                    totals, place * found.copies + (row >> found.shift & found.copies - 1), entry
                )
                if not 0.0 < entry < np.inf:
                    totals[end if -np.inf < entry < 0.0 else end + 1 + (entry == 0.0)] = 1.0
        row += cuda.gridDim.y * THREADS


@part
def entry_of(column: Column, row: int, otherwise: float) -> float:
    return read(column.address + row * column.stride, column.code) if column.address else otherwise


@kernel
def sum_rows(
    y: Column, weights: Column, offsets: Column, low: float, high: float, n_rows: int, sums: int
) -> None:
    """The `RowSums`, and then the count of the rows whose y is outside the domain."""
    row = cuda.blockIdx.y * THREADS + cuda.threadIdx.x
    total = of_y = of_offsets = exposure = squares = n_outside = 0.0
    while row < n_rows:
        target, s, o = entry_of(y, row, 0.0), entry_of(weights, row, 1.0), 0.0
        if offsets.address:
            o = entry_of(offsets, row, 0.0)
            of_offsets, squares = of_offsets + s * o, squares + o * o
        total, of_y = total + s, of_y + s * target
        exposure += s * math.exp(o) if offsets.address else s
        n_outside += not low <= target <= high
        row += cuda.gridDim.y * THREADS
    for at, value in enumerate((total, of_y, of_offsets, exposure, squares, n_outside)):
        add_warp_sum(sums + 8 * at, value)


def send_table(vector: Derived, address: int, channel: Channel) -> Lookup:
    window = vector.window
    values = np.append(vector.values, window.ends if window else []).astype(float)
    channel.send(np.concatenate([vector.keys, values.view(np.int64)]), address)
    flags = bool(window), bool(window and window.is_inside)
    return Lookup(address, len(vector.keys), len(vector), *flags)


def _launch(vector: Derived, table: int, found: Findings, channel: Channel) -> None:
    labels, factors = vector.labels and vector.labels.column, vector.factors
    for array in (labels, factors):
        if array is not None:
            channel.follow(array.stream)
    lookup = send_table(vector, table, channel)
    grid = Grid(1, len(vector), LEAST_ROWS)
    channel.launch(
        look_up,
        grid,
        Column.of(labels, vector.labels and vector.labels.mask),
        Column.of(factors),
        lookup,
        found,
    )


def derive(vector: Derived, table: int, address: int, channel: Channel) -> None:
    """Write a vector's entries to `address`. `table` is room for its `table_bytes`."""
    _launch(vector, table, Findings(address, vector.dtype.itemsize), channel)


def scratch(space: Workspace, n_bytes: int) -> int:
    name = f"scratch {len(space.buffers)}"
    space.reserve({name: n_bytes})
    space.channel.clear(space[name], n_bytes)
    return space[name]


def find_labels(
    column: DeviceArray,
    space: Workspace,
    is_hopeless: Callable[[np.ndarray], bool],
    mask: Mask | None = None,
) -> Labels | None:
    """The distinct labels; or None, as soon as the values found so far are hopeless."""
    labels = Labels(column, np.empty(0, np.int64), mask)
    while True:
        n_slots = max(LEAST_UNSEEN, 4 << len(labels.keys).bit_length())
        vector, n_bytes = Derived(labels, np.zeros(len(labels.keys))), 8 * (n_slots + 2)
        unseen = scratch(space, n_bytes + vector.table_bytes)
        found = Findings(unseen=unseen, unseen_mask=n_slots - 1)
        _launch(vector, unseen + n_bytes, found, space.channel)
        slots = space.channel.fetch(unseen, n_bytes).view(np.int64)
        keys, (has_zero, has_more) = slots[:-2], slots[-2:]
        keys = np.concatenate([labels.keys, keys[keys != 0], np.zeros(has_zero, np.int64)])
        labels = labels._replace(keys=np.sort(keys))
        if is_hopeless(labels.values):
            return None
        if not has_more:
            return labels


class Totals(NamedTuple):
    by_copy: np.ndarray  # (keys, copies)
    has_negative: bool
    is_finite: bool
    has_zero: bool


def add_up(vector: Derived, space: Workspace, shift: int = 0) -> Totals:
    """With a shift, each copy has the totals of one run of rows."""
    n_keys, n_runs = len(vector.keys), 1 << ((len(vector) - 1) >> shift).bit_length()
    copies = n_runs if shift else max(1, COPIES >> (n_keys - 1).bit_length())
    count = n_keys * copies + 3
    totals = scratch(space, 8 * count + vector.table_bytes)
    found = Findings(totals=totals, copies=copies, shift=shift)
    _launch(vector, totals + 8 * count, found, space.channel)
    sums = space.channel.read(DeviceArray.packed(totals, (count,), np.float64, None))
    return Totals(sums[:-3].reshape(n_keys, copies), bool(sums[-3]), not sums[-2], bool(sums[-1]))


def row_sums(rows: Rows, domain: Domain, space: Workspace) -> RowSums | None:
    """Of `Derived` vectors that are plain columns. None if a y is outside the domain."""
    arrays = [vector and vector.factors for vector in (rows.y, rows.sample_weight, rows.offset)]
    for array in filter(None, arrays):
        space.channel.follow(array.stream)
    n_rows, count = len(rows.y), len(RowSums._fields) + 1
    operands = *map(Column.of, arrays), domain.low, domain.high, n_rows
    sums = scratch(space, 8 * count)
    space.channel.launch(sum_rows, Grid(1, n_rows, LEAST_ROWS), *operands, sums)
    *found, n_outside = space.channel.fetch(sums, 8 * count).view(float).tolist()
    return None if n_outside else RowSums(*found)
