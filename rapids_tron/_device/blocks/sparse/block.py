"""A pass over a CSR block. A tile's entries are read for Xv, and again, from cache, for Xᵀẑ."""

import functools
from typing import Any

import numpy as np
from numba import cuda, int32, int64

from ...._data.blocks.arrays import Array
from ...._model.datafit import DIAGONAL, GRAM
from ...._model.passes import EVALUATE, Job, Pass
from ...layout import THREADS, WARP
from ...primitives.intrinsics import add_warp_sum, atomic_add, part, pointer_at
from ...primitives.registers import each, gather, row_products, series
from ...row_step import Operands, RowStep, add_intercept, is_skipped, settings_of
from ...runtime.channel import Channel
from ...runtime.kernels import Grid, kernel
from .. import frequent
from .by_columns import SortedCopy
from .entries import (
    PIECE,
    CsrView,
    entry_at,
    extent_of,
    from_lane,
    lane_id,
    load_piece,
    open_tile,
    piece_at,
    row_at,
    running_sum,
    tile_starts,
)
from .gram import sparse_gram

TILE_ENTRIES = 2048  # longer rows come fewer to a tile, so that there are tiles for every warp


@part
def _scores(X: CsrView, tile: Any, stored: Any, index: Any, real: Any, coefficients: Any) -> Any:
    """This lane's x·w. Each 32 pieces are summed by row, and the rows' lanes fetch the sums."""
    z, first = real(0), int32(0)
    while first < tile.n_pieces:
        number, product = int32(first + lane_id()), real(0)
        piece = piece_at(tile, number)
        if number < tile.n_pieces:
            columns, values = load_piece(X, stored, index, real, piece)
            (product,) = row_products((values,), gather(coefficients, columns, real))
        last = int32(min(int32(tile.end - first), int32(WARP)) - 1)
        own = from_lane(running_sum(product, min(piece.place, lane_id())), last)
        if max(int32(tile.begin - first), int32(0)) <= last:
            z += own
        first = int32(first + WARP)
    return z


@part
def _add_one(j: int, others: Any) -> int:
    slots, out, k, has_diagonal, (columns, values), u, d = others
    x = values[j]
    if x != type(x)(0):
        frequent.add_entry(slots, out, k, columns[j], has_diagonal, u * x, d * x * x)
    return 0


@functools.cache
def sparse_pass(
    kind: Pass,
    made_with: RowStep,
    stored: type | None,
    index: type,
    real: type,
    has_diagonal: bool,
    is_sorted: bool,
) -> Any:
    """If there is a sorted copy, it leaves the columns' sums to that, and stores the factors."""
    load, step, function, cache = made_with
    finds_scores, finds_sums = kind.finds_scores, kind.finds_sums and not is_sorted
    has_settings, has_intercept_sums = kind == EVALUATE, kind.finds_sums

    def sparse(X: CsrView, slots: frequent.Slots, factors: int, job: Job, out: Operands) -> None:
        if is_skipped(job):
            return
        k, has_intercept = int64(cuda.blockIdx.x), out.width > X.n_columns
        coefficients = pointer_at(out.coefficients + 8 * k * out.pitch, np.float64)
        intercept = real(coefficients[X.n_columns] if finds_scores and has_intercept else 0.0)
        if finds_sums:
            frequent.open_slots(slots, has_diagonal)
        loss = gradients = curvatures = 0.0
        start, leap = tile_starts(X, job)
        while start < job.last:
            tile, has_row = open_tile(X, job, start, PIECE)
            z = gradient = curvature = real(0)
            if finds_scores:
                z = intercept + _scores(X, tile, stored, index, real, coefficients)
            if has_row:  # the settings are read anew, as there are no registers to keep them in
                settings = settings_of(job, k, real) if has_settings else None
                at = start + lane_id()
                loaded = load(job, k, at)
                gradient, curvature, value = step(function, job, settings, k, at, loaded, z)
                loss = loss + value
                gradients, curvatures = gradients + gradient, curvatures + curvature
                if is_sorted:
                    cell = row_at(job, at, 0) * (1 + has_diagonal)
                    pointer_at(factors, real)[cell] = gradient
                    if has_diagonal:
                        pointer_at(factors, real)[cell + 1] = curvature
            first = int32(0)
            while finds_sums and first < tile.n_pieces:
                number = int32(first + lane_id())
                piece = piece_at(tile, number)
                u = from_lane(gradient, piece.owner)
                d = from_lane(curvature, piece.owner) if has_diagonal else real(0)
                if number < tile.n_pieces and (u != real(0) or d != real(0)):
                    entries = load_piece(X, stored, index, real, piece)
                    context = (slots, out, k, has_diagonal, entries, u, d)
                    each(_add_one, series(0, 1, PIECE), context)
                first = int32(first + WARP)
            start += leap
        add_warp_sum(out.loss, loss)
        if finds_sums:
            frequent.close_slots(slots, out, k, has_diagonal)
        if has_intercept_sums:
            add_intercept(out, k, X.n_columns, has_diagonal, gradients, curvatures)

    # Four blocks are half of a multiprocessor's threads. Untold, the assembler spills for a fifth.
    return kernel(sparse, cache, launch_bounds=(THREADS, 4))


@functools.cache
def sparse_compaction(stored: type | None, index: type, real: type) -> Any:
    def sparse_compact(X: CsrView, job: Job, target: CsrView, cursor: int) -> None:
        """Copy the active rows into X_I. Each tile claims its room there with one atomic."""
        start, leap = tile_starts(X, job)
        while start < job.last:
            (tile, has_row), room = open_tile(X, job, start, 1), 0
            if lane_id() == 0:
                room = int64(atomic_add(pointer_at(cursor, np.float64), 0, tile.n_pieces))
            room = from_lane(room, 0)
            if has_row:
                pointer_at(target.starts, np.int64)[start + lane_id()] = room + tile.begin
                pointer_at(target.stops, np.int64)[start + lane_id()] = room + tile.end
            for first in range(0, tile.n_pieces, WARP):
                entry = int32(first + lane_id())
                piece = piece_at(tile, entry)
                if entry < tile.n_pieces:
                    column, x = entry_at(X, stored, index, real, piece.start + piece.place)
                    pointer_at(target.indices, index)[room + entry] = column
                    pointer_at(target.data, real)[room + entry] = x
            start += leap

    return kernel(sparse_compact)


@functools.cache
def index_check(index: type) -> Any:
    def check_indices(X: CsrView, n_rows: int, n_values: int, n_bad: int) -> None:
        """Count what would send the other kernels outside their arrays."""
        first, leap = cuda.blockIdx.y * THREADS + cuda.threadIdx.x, cuda.gridDim.y * THREADS
        count, at = 0, first
        while at < n_rows:
            start, stop = extent_of(X, at)
            count += not 0 <= start <= stop <= n_values
            at += leap
        at = first
        while at < n_values:
            count += not 0 <= pointer_at(X.indices, index)[at] < X.n_columns
            at += leap
        add_warp_sum(n_bad, count)

    return kernel(check_indices)


def tile_rows(n_rows: int, n_values: int) -> int:
    return min(max(TILE_ENTRIES * n_rows // max(n_values, 1), 1), WARP)


class SparseBlock:
    def __init__(
        self,
        X: CsrView,
        dtypes: tuple[Any, type, type],
        indices: Array,
        table: int,
        channel: Channel,
    ) -> None:
        """`dtypes`: as stored, of the indices, and as loaded. `indices` may be the host's."""
        self.X, self.n_columns, self.indices = X, X.n_columns, indices
        self.stored, self.index, self.real = dtypes
        self.extents = X.starts, X.extent_size  # where the lengths of its rows are read
        self.table, self.channel = table, channel
        self.copy: SortedCopy | None = None
        self.ranked = 0  # how many ranks `sparse_gram` has sent to the table

    @functools.cached_property
    def sample(self) -> np.ndarray:
        return frequent.sample_of(self.indices, self.channel)

    @functools.cached_property
    def slots(self) -> frequent.Slots:
        n_draws = len(self.sample) / 2  # sorted rows put a column at like places in their pieces
        place = self.table, self.channel
        return frequent.hashed_slots(self.sample, self.n_columns, *place, n_draws=n_draws)

    def run(
        self, kind: Pass, step: RowStep, job: Job, out: Operands, real: type, precise: bool
    ) -> None:
        has_diagonal = job.curvature == DIAGONAL
        copy = self.copy if kind.finds_sums and self.copy and self.copy.serves(job) else None
        fused = sparse_pass(kind, step, self.stored, self.index, real, has_diagonal, bool(copy))
        if copy:
            copy.clear_factors(job)
            operands = self.X, frequent.Slots(), copy.factors, job, out
            self.channel.launch(fused, self.grid(job, 0), *operands)
            copy.add_sums(job, out, real, has_diagonal)
        else:
            own_slots = self.slots if kind.finds_sums else frequent.Slots()
            grid = self.grid(job, own_slots.shared_bytes(1 + has_diagonal))
            self.channel.launch(fused, grid, self.X, own_slots, 0, job, out)
        if job.curvature == GRAM:
            self.add_gram(job, out, precise)

    def add_gram(self, job: Job, out: Operands, precise: bool) -> None:
        sparse_gram(self, job, out, np.float64 if precise else np.float32)

    def compact(self, job: Job, target: "SparseBlock", cursor: int) -> None:
        compaction = sparse_compaction(self.stored, self.index, self.real)
        grid = self.grid(job._replace(n_outputs=1), 0)
        self.channel.launch(compaction, grid, self.X, job, target.X, cursor)

    def grid(self, job: Job, n_bytes: int) -> Grid:
        rows = THREADS // WARP * self.X.tile_rows
        return Grid(job.n_outputs, job.last - job.first, rows, shared_bytes=n_bytes)
