"""Xᵀẑ from a copy of X that is sorted by column, with an atomic for a run of entries, not for each.

A column's entries fill pieces of four, the last padded with zeros. A lane sums one piece, and a
warp then adds up its lanes' sums of each column. The sort is a counting sort, in no order of rows.
"""

import functools
import weakref
from typing import Any, NamedTuple

import numpy as np
from numba import cuda, int32, int64

from ...._model.passes import Job
from ...layout import SLOTS, THREADS, WARP
from ...primitives.intrinsics import EVERY_LANE, atomic_add, part, pointer_at
from ...primitives.registers import each, load_aligned, row_products, squared
from ...row_step import Operands, is_skipped
from ...runtime.kernels import Grid, kernel
from ...runtime.memory import Workspace
from .entries import (
    PIECE,
    CsrView,
    entry_at,
    from_lane,
    lane_id,
    open_tile,
    piece_at,
    running_sum,
    tile_starts,
)

# For an entry, the sort takes two atomics and over two scattered writes; a pass, half an atomic.
SORT_PASSES = 10
# All of the copy is read for any rows, so it serves only passes over more than this share of them.
LEAST_SHARE = 0.25
MAX_INDEX = 2**31


class SortedView(NamedTuple):
    rows: int  # the address of each entry's, as int32
    values: int
    columns: int  # that of each piece's
    n_pieces: int


@functools.cache
def counting_kernel(index: type) -> Any:
    def count_entries(X: CsrView, n_values: int, counts: int) -> None:
        at = cuda.blockIdx.y * THREADS + cuda.threadIdx.x
        while at < n_values:
            atomic_add(pointer_at(counts, np.int64), pointer_at(X.indices, index)[at], 1)
            at += cuda.gridDim.y * THREADS

    return kernel(count_entries)


@kernel
def claim_pieces(counts: int, n_columns: int, n_pieces: int) -> None:
    """Each column's count becomes the place of its first entry. A warp claims room for all."""
    own, lane = pointer_at(counts, np.int64), lane_id()
    j = cuda.blockIdx.y * THREADS + cuda.threadIdx.x
    while j - lane < n_columns:
        count = (own[j] + PIECE - 1) // PIECE if j < n_columns else 0
        end, first = running_sum(count, lane), 0
        if lane == WARP - 1:
            first = atomic_add(pointer_at(n_pieces, np.int64), 0, end)
        first = from_lane(first, WARP - 1) + end - count
        if j < n_columns:
            own[j] = PIECE * first
        j += cuda.gridDim.y * THREADS


@functools.cache
def placing_kernel(stored: type | None, index: type, real: type) -> Any:
    def place_entries(X: CsrView, job: Job, cursors: int, copy: SortedView) -> None:
        start, leap = tile_starts(X, job)
        while start < job.last:
            tile = open_tile(X, job, start, 1)[0]
            for first in range(0, tile.n_pieces, WARP):
                entry = int32(first + lane_id())
                piece = piece_at(tile, entry)
                if entry < tile.n_pieces:
                    column, x = entry_at(X, stored, index, real, piece.start + piece.place)
                    at = atomic_add(pointer_at(cursors, np.int64), column, 1)
                    pointer_at(copy.rows, np.int32)[at] = start + piece.owner
                    pointer_at(copy.values, real)[at] = x
                    if at % PIECE == 0:
                        pointer_at(copy.columns, np.int32)[at // PIECE] = column
            start += leap

    return kernel(place_entries)


@part
def _converted(value: Any, zero: Any) -> Any:
    return type(zero)(value)


@part
def _single(row: int, factors: Any) -> Any:
    return factors[row]


@part
def _pair(row: int, factors: Any) -> Any:
    return load_aligned(factors, 2 * int64(row), 2)


@part
def _item(pair: Any, at: int) -> Any:
    return pair[at]


@part
def _add_runs(address: int, column: int, value: Any, reach: int, is_last: bool) -> None:
    total = running_sum(value, reach)
    if is_last and total != type(total)(0):
        atomic_add(pointer_at(address, np.float64), column, total)


@functools.cache
def summing_kernel(stored: type, real: type, has_diagonal: bool) -> Any:
    def sorted_sums(copy: SortedView, factors: int, job: Job, out: Operands) -> None:
        """`factors` has each row's ẑ; with a diagonal, each is followed by its D."""
        if is_skipped(job):
            return
        lane, own = lane_id(), pointer_at(factors, real)
        piece = cuda.blockIdx.y * THREADS + cuda.threadIdx.x
        while piece - lane < copy.n_pieces:
            column, gradient, diagonal = int32(-1), real(0), real(0)
            if piece < copy.n_pieces:
                column = pointer_at(copy.columns, np.int32)[piece]
                rows = load_aligned(pointer_at(copy.rows, np.int32), PIECE * piece, PIECE)
                values = load_aligned(pointer_at(copy.values, stored), PIECE * piece, PIECE)
                x = (each(_converted, values, real(0)),)
                if has_diagonal:
                    pairs = each(_pair, rows, own)
                    (gradient,) = row_products(x, each(_item, pairs, 0))
                    (diagonal,) = row_products(squared(x), each(_item, pairs, 1))
                else:
                    (gradient,) = row_products(x, each(_single, rows, own))
            is_first = cuda.shfl_up_sync(EVERY_LANE, column, 1) != column or lane == 0
            firsts = int64(cuda.ballot_sync(EVERY_LANE, is_first)) & EVERY_LANE | 1 << WARP
            # The lanes before this one that have its column, and whether the next has another.
            reach, is_last = cuda.clz(firsts << 63 - lane), firsts >> lane + 1 & 1 != 0
            _add_runs(out.gradient, column, gradient, int32(reach), is_last)
            if has_diagonal:
                _add_runs(out.curvature, column, diagonal, int32(reach), is_last)
            piece += cuda.gridDim.y * THREADS

    return kernel(sorted_sums)


class SortedCopy:
    """It is made once the passes that it would have served have cost as much as the sort."""

    def __init__(self, block: Any, n_rows: int, space: Workspace) -> None:
        # The block holds this, and a cycle would keep the caller's data until a collection.
        self.block = weakref.proxy(block)
        self.n_rows, self.space = n_rows, space
        self.n_passes, self.view = 0, SortedView(0, 0, 0, 0)

    @property
    def factors(self) -> int:
        return self.space["row factors"]

    def serves(self, job: Job) -> bool:
        if job.n_outputs > 1 or job.last - job.first <= LEAST_SHARE * self.n_rows:
            return False
        # With fewer columns, nearly all have a slot in shared memory.
        is_suitable = SLOTS < self.block.n_columns < MAX_INDEX and self.n_rows < MAX_INDEX
        if self.n_passes == SORT_PASSES and is_suitable:
            self._sort()
        self.n_passes += 1
        return bool(self.factors)

    def clear_factors(self, job: Job) -> None:
        """Those of the rows that the job leaves out."""
        if job.last - job.first < self.n_rows:
            self.space.channel.clear(self.factors, self.space.size_of("row factors"))

    def add_sums(self, job: Job, out: Operands, real: type, has_diagonal: bool) -> None:
        summing = summing_kernel(self.block.real, real, has_diagonal)
        grid = Grid(1, self.view.n_pieces, 4 * THREADS)
        self.space.channel.launch(summing, grid, self.view, self.factors, job, out)

    def _sort(self) -> None:
        block, space, channel = self.block, self.space, self.space.channel
        n_columns, n_values = block.n_columns, len(block.indices)
        if not space.afford({"cursors": 8 * (n_columns + 1)}):
            return
        cursors, total = space["cursors"], space["cursors"] + 8 * n_columns
        channel.clear(cursors, space.size_of("cursors"))
        grid = Grid(1, n_values, 16 * THREADS)
        channel.launch(counting_kernel(block.index), grid, block.X, n_values, cursors)
        channel.launch(claim_pieces, Grid(1, n_columns, THREADS), cursors, n_columns, total)
        n_pieces = channel.fetch(total, 8).view(np.int64).item()
        buffers = {
            "sorted rows": 4 * PIECE * n_pieces,
            "sorted values": np.dtype(block.real).itemsize * PIECE * n_pieces,
            "sorted columns": 4 * n_pieces,
        }
        # Where most columns have an entry or two, it would save few atomics.
        if not 0 < 2 * n_pieces <= n_values or not space.afford(
            buffers | {"row factors": 16 * self.n_rows}
        ):
            return
        for name, n_bytes in buffers.items():
            channel.clear(space[name], n_bytes)
        rows, values, columns = (space[name] for name in buffers)
        self.view = SortedView(rows, values, columns, n_pieces)
        job, placing = Job(0, self.n_rows, 1), placing_kernel(block.stored, block.index, block.real)
        channel.launch(placing, block.grid(job, 0), block.X, job, cursors, self.view)
