"""A warp takes a tile of up to 32 CSR rows, cuts them into pieces, and deals those to its lanes.

So no lane idles, however uneven the rows. The m pieces of a row each take every m-th of its
entries, which keeps the reads coalesced.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import cuda, int32, uint32

from ...._model.passes import Job, sampled_row
from ...layout import WARP
from ...primitives.intrinsics import EVERY_LANE, part, pointer_at, read, read_integer
from ...primitives.registers import at_most, each, gather, series

PIECE = 4  # entries: with their indices, 8 loads in flight


class CsrView(NamedTuple):
    """Addresses, and sizes in bytes. Row i holds the entries `starts[i]` to `stops[i]`."""

    data: int
    data_size: int
    data_type: int
    indices: int
    index_size: int
    starts: int
    stops: int
    extent_size: int
    n_columns: int
    tile_rows: int
    is_compact: int = 0  # it is X_I, which is read by position


class Tile(NamedTuple):
    """A lane's own row: its entries in X, and its place among the tile's pieces."""

    start: int
    length: int
    begin: int
    end: int
    n_pieces: int  # of all the tile's rows


class Piece(NamedTuple):
    owner: int  # the lane that has its row
    start: int  # that row's
    length: int
    place: int  # among that row's pieces


@part
def lane_id() -> int:
    return int32(cuda.threadIdx.x & WARP - 1)


@part
def from_lane(value: Any, lane: int) -> Any:
    return cuda.shfl_sync(EVERY_LANE, value, int32(lane))


@part
def tile_starts(X: CsrView, job: Job) -> Any:
    """The position of this warp's first tile, and the step to its next."""
    n_warps = cuda.blockDim.x // WARP
    warp = cuda.blockIdx.y * n_warps + (cuda.threadIdx.x >> 5)
    return job.first + warp * X.tile_rows, cuda.gridDim.y * n_warps * X.tile_rows


@part
def row_at(job: Job, position: int, is_compact: int) -> int:
    if job.stride > 1:
        return sampled_row(position, job.stride)
    if job.active and not is_compact:
        return pointer_at(job.active, np.int64)[position]
    return position


@part
def extent_of(X: CsrView, row: int) -> Any:
    start = read_integer(X.starts + row * X.extent_size, X.extent_size)
    return start, read_integer(X.stops + row * X.extent_size, X.extent_size)


@part
def running_sum(value: Any, reach: int) -> Any:
    """This lane's value plus those of the `reach` lanes before it (Hillis and Steele's scan)."""
    for step in range(5):
        below = cuda.shfl_up_sync(EVERY_LANE, value, int32(1 << step))
        if int32(1 << step) <= reach:
            value = type(value)(value + below)
    return value


@part
def open_tile(X: CsrView, job: Job, first: int, piece_size: int) -> Any:
    """The tile from a position on, and whether this lane has a row of it."""
    lane, start, stop = lane_id(), 0, 0
    has_row = lane < X.tile_rows and first + lane < job.last
    if has_row:
        start, stop = extent_of(X, row_at(job, first + lane, X.is_compact))
    length = int32(stop - start)
    count = _piece_count(length, piece_size)
    end = running_sum(count, lane)
    return Tile(start, length, int32(end - count), end, from_lane(end, WARP - 1)), has_row


@part
def _piece_count(length: int, piece_size: int) -> Any:
    return int32(uint32(length + piece_size - 1) // uint32(piece_size))


@part
def piece_at(tile: Tile, number: int) -> Piece:
    """Its row is found by bisection. Every lane must call this, even one beyond the last piece."""
    owner = int32(0)
    for step in range(5):
        further = int32(owner | 16 >> step)
        owner = further if from_lane(tile.begin, further) <= number else owner
    place = int32(number - from_lane(tile.begin, owner))
    return Piece(owner, from_lane(tile.start, owner), from_lane(tile.length, owner), place)


@part
def _value_at(X: CsrView, stored: Any, real: Any, at: int) -> Any:
    """`stored` is the type of the values, or None if they are not floats."""
    if stored is None:
        return real(read(X.data + at * X.data_size, X.data_type))
    return real(pointer_at(X.data, stored)[at])


@part
def _value_or_zero(place: int, others: Any) -> Any:
    X, stored, real, piece = others
    value = _value_at(X, stored, real, piece.start + min(place, piece.length - 1))
    return value if place < piece.length else type(value)(0)


@part
def load_piece(X: CsrView, stored: Any, index: Any, real: Any, piece: Piece) -> Any:
    """Its columns and values. Zeros pad a short piece, so that no load needs a branch."""
    places = series(piece.place, _piece_count(piece.length, PIECE), PIECE)
    indices = pointer_at(X.indices + piece.start * X.index_size, index)
    columns = gather(indices, at_most(places, piece.length - 1), index)
    return columns, each(_value_or_zero, places, (X, stored, real, piece))


@part
def entry_at(X: CsrView, stored: Any, index: Any, real: Any, at: int) -> Any:
    return pointer_at(X.indices, index)[at], _value_at(X, stored, real, at)
