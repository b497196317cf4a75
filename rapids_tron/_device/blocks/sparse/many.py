"""The two products of a pass over a CSR block, for many outputs. A warp takes a row.

Coefficients and sums are turned into tables of (groups, columns, outputs of a group), so that a
column's outputs lie side by side. A few lanes share an entry of X, and each takes four outputs.
Frequent columns, on which atomics would queue, have spare rows of sums, which warps take in turn.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from numba import cuda, int32, int64

from ...._model.datafit import DIAGONAL, NO_CURVATURE
from ...._model.passes import Job
from ...layout import N_COPIES, TABLE_SLOTS, THREADS, WARP, rounded
from ...primitives.intrinsics import EVERY_LANE, advanced, atomic_add, part, pointer_at
from ...primitives.registers import add, add_rows, each, each_cell, load_aligned, series, zeros
from ...row_step import Operands, is_skipped
from ...runtime.kernels import Grid, kernel
from ..frequent import Slots, hashed_slots, slot_of
from .entries import CsrView, entry_at, extent_of, lane_id, row_at

N_WARPS = THREADS // WARP


class Table(NamedTuple):
    address: int
    shift: int  # log₂ of the outputs of a group
    height: int  # its rows: the columns, and then any spare ones


@part
def _own(table: Table, kind: Any) -> Any:
    """This block's group of outputs: its part of the table, and its first output."""
    first = int64(cuda.blockIdx.x) << table.shift
    return advanced(pointer_at(table.address, kind), first * table.height), first


@part
def _row_of(X: CsrView, slots: Slots, column: int, copy: int) -> int:
    """That of a column's sums: its own, or if it is frequent, one of its spare ones."""
    slot = slot_of(slots, column, TABLE_SLOTS)
    is_frequent = pointer_at(slots.columns, np.int32)[slot] == column
    return X.n_columns + copy + N_COPIES * int64(slot) if is_frequent else int64(column)


@functools.cache
def table_filling(real: type) -> Any:
    def fill_table(X: CsrView, table: Table, job: Job, out: Operands) -> None:
        (cells, first), at = _own(table, real), cuda.blockIdx.y * THREADS + cuda.threadIdx.x
        k = min(first + (at & (1 << table.shift) - 1), job.n_outputs - 1)
        while at < X.n_columns << table.shift:
            place = k * out.pitch + (at >> table.shift)
            cells[at] = pointer_at(out.coefficients, np.float64)[place]
            at += cuda.gridDim.y * THREADS

    return kernel(fill_table)


@functools.cache
def table_emptying(summed: type) -> Any:
    def empty_table(X: CsrView, table: Table, slots: Slots, job: Job, out: Operands) -> None:
        (cells, first), at = _own(table, summed), cuda.blockIdx.y * THREADS + cuda.threadIdx.x
        place = at & (1 << table.shift) - 1
        while at < X.n_columns << table.shift and first + place < job.n_outputs:
            total, spare = cells[at], _row_of(X, slots, at >> table.shift, 0)
            for row in range(spare, spare + N_COPIES if spare >= X.n_columns else 0):
                total += cells[(row << table.shift) + place]
            cell = (first + place) * out.pitch + (at >> table.shift)
            pointer_at(out.gradient, np.float64)[cell] += total
            at += cuda.gridDim.y * THREADS

    return kernel(empty_table)


@part
def _lanes(shift: int) -> Any:
    """How many lanes share an entry; this one's place among them, and its entry's in the warp."""
    n_lanes = 1 << shift - 2
    return n_lanes, lane_id() & n_lanes - 1, lane_id() >> shift - 2


@part
def _opposite(value: Any, distance: int) -> Any:
    return cuda.shfl_xor_sync(EVERY_LANE, value, int32(distance))


@part
def _put(place: int, z: Any, others: Any) -> Any:
    """Returns NaN, unless the score is finite."""
    X, job, out, k, position = others
    k += place
    if k >= job.n_outputs:
        return type(z)(0)
    staging, score = pointer_at(job.staging, np.float64), np.float64(z)
    if out.width > X.n_columns:
        score += pointer_at(out.coefficients, np.float64)[k * out.pitch + X.n_columns]
    at = k * job.staging_pitch + position - job.first
    staging[at] = staging[at] + score if job.adds_scores else score
    return z - z


@functools.cache
def sparse_scores(stored: type | None, index: type, real: type, shift: int) -> Any:
    def many_sparse_scores(X: CsrView, table: Table, job: Job, out: Operands) -> None:
        if is_skipped(job):
            return
        (cells, first), (n_lanes, place, turn) = _own(table, real), _lanes(shift)
        cells, k = advanced(cells, 4 * place), first + 4 * place
        position = job.first + cuda.blockIdx.y * N_WARPS + (cuda.threadIdx.x >> 5)
        while position < job.last:
            start, stop = extent_of(X, row_at(job, position, 0))
            sums, at = zeros(4, real), start + turn if k < job.n_outputs else stop
            while at < stop:
                column, x = entry_at(X, stored, index, real, at)
                sums = add_rows(sums, (x,), (load_aligned(cells, int64(column) << shift, 4),))
                at += 4 * WARP >> shift
            distance = n_lanes
            while distance < WARP:
                sums, distance = add(sums, each(_opposite, sums, distance)), 2 * distance
            if not turn and each_cell(_put, sums, (X, job, out, k, position)) != real(0):
                pointer_at(out.loss, np.float64)[0] = math.nan
            position += cuda.gridDim.y * N_WARPS

    return kernel(many_sparse_scores)


@part
def _factor(k: int, others: Any) -> Any:
    job, position, zero = others
    if k >= job.n_outputs:
        return zero
    at = k * job.staging_pitch + position - job.first
    return type(zero)(pointer_at(job.staging, np.float64)[at])


@part
def _magnitude(i: int, factor: Any, _: Any) -> Any:
    return abs(factor)


@part
def _add_entry(i: int, factor: Any, others: Any) -> float:
    address, n_lanes, x = others
    atomic_add(pointer_at(address, type(x)), i * n_lanes, factor * x)
    return 0.0


@part
def _add_intercept(i: int, total: Any, others: Any) -> float:
    job, out, first, n_lanes = others
    k = first + i * n_lanes
    if k < job.n_outputs:
        atomic_add(pointer_at(out.gradient, np.float64), k * out.pitch + out.width - 1, total)
    return 0.0


@functools.cache
def sparse_sums(stored: type | None, index: type, summed: type, shift: int, n_own: int) -> Any:
    """A lane has `n_own` outputs. They lie apart, so that the lanes' atomics lie together."""
    itemsize = np.dtype(summed).itemsize

    def many_sparse_sums(X: CsrView, table: Table, slots: Slots, job: Job, out: Operands) -> None:
        """The table gains the staging buffer times X; or for a DIAGONAL, times its squares."""
        if is_skipped(job):
            return
        first, (n_lanes, place, turn) = int64(cuda.blockIdx.x) << shift, _lanes(shift)
        outputs, totals = series(first + place, n_lanes, n_own), zeros(n_own, summed)
        warp = cuda.blockIdx.y * N_WARPS + (cuda.threadIdx.x >> 5)
        position = job.first + warp
        cells = table.address + itemsize * (first * table.height + place)
        while position < job.last:
            start, stop = extent_of(X, row_at(job, position, 0))
            factors = each(_factor, outputs, (job, position, summed(0)))
            totals, at = add(totals, factors), start + turn
            if each_cell(_magnitude, factors, 0) == summed(0):
                at = stop
            while at < stop:
                column, x = entry_at(X, stored, index, summed, at)
                row = _row_of(X, slots, column, warp & N_COPIES - 1)
                x = x * x if job.curvature == DIAGONAL else x
                each_cell(_add_entry, factors, (cells + row * (itemsize << shift), n_lanes, x))
                at += 4 * WARP >> shift
            position += cuda.gridDim.y * N_WARPS
        if out.width > X.n_columns and not turn:
            each_cell(_add_intercept, totals, (job, out, first + place, n_lanes))

    return kernel(many_sparse_sums)


def group_size(n_outputs: int) -> int:
    """Of the outputs that lie side by side in a sparse block's tables."""
    return min(max(1 << (n_outputs - 1).bit_length(), 4), WARP)


def table_bytes(n_columns: int, n_outputs: int) -> int:
    return 8 * rounded(n_outputs, group_size(n_outputs)) * (n_columns + TABLE_SLOTS * N_COPIES)


class Tables:
    """A sparse block's, from `address` on: of the coefficients, the gradient and the diagonal."""

    def __init__(self, block: Any, address: int, n_outputs: int) -> None:
        self.block, self.X, self.channel = block, block.X, block.channel
        self.address, self.n_bytes = address, table_bytes(block.n_columns, n_outputs)
        size = group_size(n_outputs)
        self.n_groups, self.shift = math.ceil(n_outputs / size), size.bit_length() - 1
        self.n_own = math.ceil(4 * min(n_outputs / size, 1))

    @functools.cached_property
    def slots(self) -> Slots:
        sample, address = self.block.sample, self._table(3).address
        return hashed_slots(sample, self.X.n_columns, address, self.channel, TABLE_SLOTS)

    def fill(self, job: Job, out: Operands, real: type) -> None:
        self.channel.launch(table_filling(real), self._cells(), self.X, self._table(0), job, out)

    def put_scores(self, job: Job, out: Operands, real: type) -> None:
        scores = sparse_scores(self.block.stored, self.block.index, real, self.shift)
        self.channel.launch(scores, self._rows(job), self.X, self._table(0), job, out)

    def clear(self, job: Job) -> None:
        self.channel.clear(self._table(1).address, self.n_bytes * (1 + (job.curvature == DIAGONAL)))

    def add_sums(self, job: Job, out: Operands, types: tuple[type, type]) -> None:
        """`types` are those of the gradient's table and of the diagonal's."""
        for table, own, target, summed in self._planes(job, out, types):
            sums = sparse_sums(self.block.stored, self.block.index, summed, self.shift, self.n_own)
            self.channel.launch(sums, self._rows(job), self.X, table, self.slots, own, target)

    def empty(self, job: Job, out: Operands, types: tuple[type, type]) -> None:
        for table, own, target, summed in self._planes(job, out, types):
            operands = self.X, table, self.slots, own, target
            self.channel.launch(table_emptying(summed), self._cells(), *operands)

    def _planes(self, job: Job, out: Operands, types: tuple[type, type]) -> list[tuple]:
        squares = job._replace(staging=job.staging + 8 * job.n_outputs * job.staging_pitch)
        return [
            (self._table(1), job._replace(curvature=NO_CURVATURE), out, types[0]),
            (self._table(2), squares, out._replace(gradient=out.curvature), types[1]),
        ][: 1 + (job.curvature == DIAGONAL)]

    def _table(self, number: int) -> Table:
        height = self.X.n_columns + TABLE_SLOTS * N_COPIES
        return Table(self.address + number * self.n_bytes, self.shift, height)

    def _cells(self) -> Grid:
        return Grid(self.n_groups, self.X.n_columns << self.shift, 4 * THREADS)

    def _rows(self, job: Job) -> Grid:
        return Grid(self.n_groups, job.last - job.first, 8 * N_WARPS)
