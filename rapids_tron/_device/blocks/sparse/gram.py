"""XᵀDX of sparse rows, from the cached D: an atomic addition for each pair of a row's entries.

Each pair is added to one of its two cells, and a square at half weight, so the result plus its
transpose is the whole. The triangle of the most frequent columns is summed in shared memory.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from numba import cuda, int32, int64, uint32

from ...._model.passes import Job
from ...layout import SLOT_TABLE_BYTES, WARP, rounded
from ...primitives.intrinsics import add_warp_sum, atomic_add, part, pointer_at, shared_at
from ...row_step import Operands
from ...runtime.kernels import Grid, kernel
from .entries import CsrView, entry_at, from_lane, lane_id, open_tile, piece_at, tile_starts

GRAM_THREADS = 512  # so many share a triangle, that half of a multiprocessor's threads can run
TRIANGLE_BYTES = 36 << 10
MOST_ROWS = 4096  # of a block, whose float32 sums then join the float64 ones
MAX_COLUMNS = 8192  # whose ranks fit in shared memory. No plan sums a wider matrix
RARE = 255  # the rank of a column outside the triangle


class Ranks(NamedTuple):
    """The intercept has rank 0, and the columns follow by frequency."""

    of_columns: int  # the address of a byte for each column
    columns: int  # the address of each rank's column
    n_ranks: int


def ranks_bytes(n_columns: int) -> int:
    """Of the `Ranks`: room for each rank's column, and then for each column's rank."""
    return 4 * (RARE + 1) + min(n_columns, MAX_COLUMNS)


@part
def _triangle(X: CsrView, real: Any) -> Any:
    """It follows the columns' ranks in shared memory."""
    return shared_at(X.n_columns + 7 & -8, real)


@part
def _add_pair(matrix: Any, width: int, triangle: Any, a: Any, b: Any, value: Any) -> None:
    """`a` and `b` are each a column and its rank."""
    high, low = max(a[1], b[1]), min(a[1], b[1])
    if high != RARE:
        atomic_add(triangle, uint32((high * (high + 1) >> 1) + low), value)
    else:
        atomic_add(matrix, a[0] * width + b[0], value)


@functools.cache
def gram_kernel(stored: type | None, index: type, real: type) -> Any:
    def sparse_gram(X: CsrView, ranks: Ranks, job: Job, out: Operands) -> None:
        k, width, thread = int64(cuda.blockIdx.x), out.width, int64(cuda.threadIdx.x)
        address = out.curvature + 8 * k * width * width
        matrix = pointer_at(address, np.float64)
        rank_of = shared_at(0, np.uint8)
        triangle = _triangle(X, real)
        for at in range(thread, X.n_columns, GRAM_THREADS):
            rank_of[at] = pointer_at(ranks.of_columns, np.uint8)[at]
        for at in range(thread, ranks.n_ranks * (ranks.n_ranks + 1) >> 1, GRAM_THREADS):
            triangle[at] = 0
        cuda.syncthreads()
        d_sum, half, (start, leap) = 0.0, real(0.5), tile_starts(X, job)
        while start < job.last:
            (tile, has_row), curvature = open_tile(X, job, start, 1), real(0)
            if has_row:
                cell = k * job.cached_pitch + start + lane_id()
                curvature = real(pointer_at(job.cached, np.float64)[cell])
                d_sum += max(curvature, real(0))
            for first in range(0, tile.n_pieces, WARP):
                entry = int32(first + lane_id())
                owner, row, length, place = piece_at(tile, entry)
                d = from_lane(curvature, owner)
                if entry < tile.n_pieces and d > real(0):
                    column, x = entry_at(X, stored, index, real, row + place)
                    own, scaled = (int64(column), int32(rank_of[column])), d * x
                    _add_pair(matrix, width, triangle, own, (X.n_columns, int32(0)), scaled)
                    _add_pair(matrix, width, triangle, own, own, half * scaled * x)
                    # Round the row to its far side, so that every entry has as many partners.
                    n_partners = int32(length - (2 * place >= length) >> 1)
                    while n_partners > 0:
                        place = int32(place + 1 if place + 1 < length else 0)
                        column, x = entry_at(X, stored, index, real, row + place)
                        other = int64(column), int32(rank_of[column])
                        _add_pair(matrix, width, triangle, own, other, scaled * x)
                        n_partners = int32(n_partners - 1)
            start += leap
        add_warp_sum(address + 8 * (width * width - 1), 0.5 * d_sum)
        cuda.syncthreads()
        columns = pointer_at(ranks.columns, np.int32)
        for high in range(thread >> 5, ranks.n_ranks, GRAM_THREADS // WARP):
            for low in range(lane_id(), high + 1, WARP):
                value = triangle[(high * (high + 1) >> 1) + low]
                if value != real(0):
                    atomic_add(matrix, columns[high] * width + columns[low], value)

    return kernel(sparse_gram, launch_bounds=(GRAM_THREADS, 2))


def sparse_gram(block: Any, job: Job, out: Operands, real: type) -> None:
    itemsize, n_columns = np.dtype(real).itemsize, block.n_columns
    assert n_columns <= MAX_COLUMNS
    count = min(math.isqrt(2 * TRIANGLE_BYTES // itemsize) - 1, n_columns + 1)
    ranks = Ranks((first := block.table + SLOT_TABLE_BYTES) + ranks_bytes(0), first, count)
    if block.ranked != count:
        by_frequency = np.argsort(-np.bincount(block.sample, minlength=n_columns), kind="stable")
        columns, of_columns = by_frequency[: count - 1], np.full(n_columns, RARE, np.uint8)
        of_columns[columns] = np.arange(1, count)
        block.channel.send(of_columns, ranks.of_columns)
        block.channel.send(np.append(n_columns, columns).astype(np.int32), ranks.columns)
        block.ranked = count
    rows = job.last - job.first, 2 * GRAM_THREADS // WARP * block.X.tile_rows, MOST_ROWS
    n_bytes = rounded(n_columns, 8) + itemsize * count * (count + 1) // 2
    grid = Grid(job.n_outputs, *rows, GRAM_THREADS, n_bytes)
    summing = gram_kernel(block.stored, block.index, real)
    block.channel.launch(summing, grid, block.X, ranks, job, out)
