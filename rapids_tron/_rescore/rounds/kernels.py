"""The kernels of rescoring. A thread takes a match, and `blockIdx.x` is a model."""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import cuda, float32, float64, int64, uint32

from ..._device.blocks.sparse.entries import lane_id
from ..._device.layout import THREADS
from ..._device.primitives.intrinsics import (
    EVERY_LANE,
    add_warp_sum,
    atomic_add,
    atomic_max,
    part,
    pointer_at,
    shared_at,
)
from ..._device.runtime.kernels import kernel
from . import splits

BIN_BITS, TOP_SHIFT = 8, 24
BINS = 1 << BIN_BITS  # of a window of keys. One more counts what lies above it
# A search's state: its window's lowest key, and a bin's bits or DONE; then what it has found.
LOWEST, SHIFT, N_TARGETS, N_DECOYS, STATE_WORDS = range(5)
DONE = -1
part(splits.scrambled), part(splits.group_of)


class Table(NamedTuple):
    """The sizes, and the addresses of the buffers that `DeviceRounds` describes."""

    n_rows: int
    n_features: int
    pitch: int
    features: int
    scans: int
    spectra: int
    best: int
    groups: int
    selection: int
    weights: int
    scores: int
    positives: int
    active: int
    totals: int
    operands: int
    sums: int


@part
def _first_row() -> int:
    return cuda.blockIdx.y * THREADS + cuda.threadIdx.x


@part
def _role(table: Table, row: int) -> Any:
    """Whether the match is selected, and whether it is a target."""
    group = pointer_at(table.groups, np.uint16)[row]
    return pointer_at(table.selection, np.uint8)[group >> 1] != 0, group & 1 != 0


@part
def _key(table: Table, model: int, row: int) -> int:
    """32 bits that are ordered as the scores are."""
    bits = int64(pointer_at(table.scores, np.uint32)[model * table.pitch + row])
    return bits ^ 0xFFFFFFFF if bits >> 31 else bits | 0x80000000


@kernel
def assign_groups(table: Table, split: splits.Split) -> None:
    """The lowest bit of a group is the label, and stays."""
    groups, row = pointer_at(table.groups, np.uint16), _first_row()
    while row < table.n_rows:
        scan = int64(pointer_at(table.scans, np.uint32)[row])
        groups[row] = 2 * splits.group_of(scan, split) + (groups[row] & 1)
        row += cuda.gridDim.y * THREADS


@kernel
def score_matches(table: Table, first: int, last: int) -> None:
    """By the features from `first` to `last`, as the others have no weight."""
    model, row = int64(cuda.blockIdx.x), _first_row()
    X = pointer_at(table.features, np.float32)
    w = pointer_at(table.weights + 4 * model * (table.n_features + 1), np.float32)
    while row < table.n_rows:
        z = float32(0)  # so that no score is -0
        for j in range(first, last):
            z += w[j] * X[j * table.pitch + row]
        pointer_at(table.scores, np.float32)[model * table.pitch + row] = z + w[table.n_features]
        row += cuda.gridDim.y * THREADS


@kernel
def count_keys(table: Table) -> None:
    """The decoys and the targets in each bin of a search's window."""
    model, row, counts = int64(cuda.blockIdx.x), _first_row(), shared_at(0, np.int32)
    state = pointer_at(table.operands + 8 * STATE_WORDS * model, np.int64)
    lowest, shift = state[LOWEST], state[SHIFT]
    if shift == DONE:
        return
    for at in range(cuda.threadIdx.x, 2 * (BINS + 1), THREADS):
        counts[at] = 0
    cuda.syncthreads()
    while row < table.n_rows:
        is_selected, is_target = _role(table, row)
        offset = _key(table, model, row) - lowest
        if is_selected and offset >= 0:
            atomic_add(counts, is_target * (BINS + 1) + min(offset >> shift, BINS), 1)
        row += cuda.gridDim.y * THREADS
    cuda.syncthreads()
    for at in range(cuda.threadIdx.x, 2 * (BINS + 1), THREADS):
        if counts[at]:
            cell = 2 * (BINS + 1) * model + at
            atomic_add(pointer_at(table.sums, np.float64), cell, float64(counts[at]))


@kernel
def move_windows(table: Table, fdr: float, allowance: float) -> None:
    """A counting selection of the lowest key from which decoys ≤ fdr × targets + allowance.

    No key below the window can be it. A bin may hold it if that would be so with all of its
    targets and none of its decoys. The lowest such bin is looked into; if there is none, the
    window moves up. One thread does this for each search, and clears the counts.
    """
    model = int64(cuda.blockIdx.x)
    state = pointer_at(table.operands + 8 * STATE_WORDS * model, np.int64)
    counts, shift = pointer_at(table.sums + 16 * (BINS + 1) * model, np.float64), state[SHIFT]
    if shift == DONE:
        return
    decoys, targets, chosen, is_found = 0.0, 0.0, BINS, False
    for at in range(BINS, -1, -1):
        above, decoys, targets = decoys, decoys + counts[at], targets + counts[BINS + 1 + at]
        counts[at] = counts[BINS + 1 + at] = 0.0
        if at < BINS and (above if shift else decoys) <= fdr * targets + allowance:
            chosen, is_found = at, decoys <= fdr * targets + allowance
            state[N_TARGETS], state[N_DECOYS] = int64(targets), int64(decoys)
    state[LOWEST] += chosen << shift
    if chosen == BINS:
        state[SHIFT] = min(shift + BIN_BITS, TOP_SHIFT)
    else:
        state[SHIFT] = DONE if is_found else shift - BIN_BITS


@part
def _bid(table: Table, row: int) -> int:
    """Greatest for a spectrum's best match, and among equals for the first."""
    return _key(table, 0, row) << 31 | 0x7FFFFFFF - row


@part
def _best_at(table: Table, row: int) -> int:
    return table.best + 8 * pointer_at(table.spectra, np.int32)[row]


@kernel
def find_best_of_spectra(table: Table) -> None:
    row = _first_row()
    while row < table.n_rows:
        is_selected, is_target = _role(table, row)
        if is_selected and is_target:
            atomic_max(_best_at(table, row), _bid(table, row))
        row += cuda.gridDim.y * THREADS


@kernel
def mark_positives(table: Table, least_key: int) -> None:
    """Counts the marks that change."""
    positives, row, n_changed = pointer_at(table.positives, np.uint8), _first_row(), 0.0
    while row < table.n_rows:
        is_selected, is_target = _role(table, row)
        is_positive = is_selected and is_target and _key(table, 0, row) >= least_key
        if is_positive and table.spectra:
            is_positive = pointer_at(_best_at(table, row), np.int64)[0] == _bid(table, row)
        n_changed += is_positive != positives[row]
        positives[row] = is_positive
        row += cuda.gridDim.y * THREADS
    add_warp_sum(table.sums, n_changed)


@kernel
def mark_active(table: Table) -> None:
    """Bit 0 says that a match is in the model's active set, and bit 1 that it was."""
    model, row, active = int64(cuda.blockIdx.x), _first_row(), pointer_at(table.active, np.uint8)
    while row < table.n_rows:
        (is_selected, is_target), at = _role(table, row), model * table.pitch + row
        z = pointer_at(table.scores, np.float32)[at]
        is_positive = pointer_at(table.positives, np.uint8)[row] != 0
        is_active = is_selected and (
            (is_positive and z < float32(1)) if is_target else z > float32(-1)
        )
        active[at] = (active[at] & 1) << 1 | is_active
        row += cuda.gridDim.y * THREADS


@part
def _entry(table: Table, j: int, row: int, y: float) -> float:
    if j < table.n_features:
        return float64(pointer_at(table.features, np.float32)[j * table.pitch + row])
    return 1.0 if j == table.n_features else -y


@kernel
def add_changes(table: Table, n_models: int) -> None:
    """A thread sums one entry of a lower triangle. Its warp looks at 32 matches at a time."""
    model, width = int64(cuda.blockIdx.x % n_models), table.n_features + 2
    entry = cuda.blockIdx.x // n_models * THREADS + cuda.threadIdx.x
    i = int64((math.sqrt(8.0 * entry + 1.0) - 1.0) / 2.0)
    j, ratio = entry - i * (i + 1) // 2, pointer_at(table.operands, np.float64)[model]
    first, total = 32 * int64(cuda.blockIdx.y), 0.0
    while first < table.n_rows:
        row, state = first + lane_id(), 0
        if row < table.n_rows:
            state = int64(pointer_at(table.active, np.uint8)[model * table.pitch + row])
        joined = int64(uint32(cuda.ballot_sync(EVERY_LANE, state == 1)))
        changed = joined | int64(uint32(cuda.ballot_sync(EVERY_LANE, state == 2)))
        while changed:
            lane = int64(cuda.popc(uint32((changed & -changed) - 1)))
            changed, sign = changed & changed - 1, 2.0 * (joined >> lane & 1) - 1.0
            y = 2.0 * (pointer_at(table.groups, np.uint16)[first + lane] & 1) - 1.0
            product = _entry(table, i, first + lane, y) * _entry(table, j, first + lane, y)
            total += (sign if y > 0 else sign * ratio) * product
        first += 32 * cuda.gridDim.y
    if i < width and total != 0.0:
        cell = model * (width * (width + 1) // 2) + entry
        atomic_add(pointer_at(table.sums, np.float64), cell, total)


@kernel
def add_to_totals(table: Table) -> None:
    row = _first_row()
    while row < table.n_rows:
        if _role(table, row)[0]:
            pointer_at(table.totals, np.float32)[row] += pointer_at(table.scores, np.float32)[row]
        row += cuda.gridDim.y * THREADS
