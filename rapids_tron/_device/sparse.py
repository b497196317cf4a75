"""The CSR kernels.

A block takes a tile of rows and spreads their entries evenly over its threads, so reads are
coalesced and no thread idles, however uneven the rows.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
from numba import cuda, int32, int64

from .._model.losses import ScalarLoss
from .._model.terms import DIAGONAL, GRAM
from .footprint import ACTIVE_ROWS, ACTIVE_VALUES, BAD_INDICES, HEADER, LOSS, THREADS
from .intrinsics import (
    EVERY_LANE,
    N_OFFSETS,
    WARP,
    add_block_sum,
    add_to,
    array_at,
    block_offsets,
    device,
    kernel,
    load,
    read_index,
)
from .rows import PRODUCT, Job, process_row, row_at, tile_planes

SLOTS = 1021  # prime, so that the entries of a Gram matrix spread over them
FREE = -1


class Source(NamedTuple):
    """Addresses, and sizes in bytes. Row i holds the entries `starts[i]` to `stops[i]`."""

    data: int
    data_size: int
    data_type: int
    indices: int
    index_size: int
    starts: int
    stops: int
    extent_size: int


@device
def _open_tile(X: Source, row: int, starts: Any, offsets: Any) -> Any:
    """Number the tile's entries, and return the length of this thread's row."""
    start = read_index(X.starts, row, X.extent_size) if row >= 0 else 0
    length = read_index(X.stops, row, X.extent_size) - start if row >= 0 else 0
    starts[cuda.threadIdx.x] = start
    block_offsets(length, offsets)
    return length


@device
def _locate(entry: int, starts: Any, offsets: Any) -> Any:
    """An entry's row within the tile, and its place in the matrix."""
    i = int64(0)
    for step in range(7):
        if offsets[i + (THREADS // 2 >> step)] <= entry:
            i += THREADS // 2 >> step
    return i, starts[i] + entry - offsets[i]


@device
def _accumulate(job: Job, keys: Any, values: Any, at: int, value: float) -> None:
    """Add to a sum through the block's cache, whose slots go to the first sums that ask.

    Those are mostly the frequent columns, the very ones on which global atomics would queue.
    """
    slot = at % SLOTS
    owner = cuda.atomic.cas(keys, slot, FREE, at)
    if owner == FREE or owner == at:  # noqa: SIM109
        cuda.atomic.add(values, slot, value)
    else:
        add_to(job.sums, HEADER + at, value)


@device
def _entry_at(stored: Any, X: Source, at: int) -> Any:
    value = np.float64(load(stored, X.data + at * X.data_size, X.data_type))
    return read_index(X.indices, at, X.index_size), value


@device
def _score_rows(stored: Any, X: Source, starts: Any, offsets: Any, coefficients: Any) -> Any:
    """Return z of this thread's row: a sum within each warp, then one add for each row in it."""
    sums, thread = cuda.shared.array(THREADS, np.float64), cuda.threadIdx.x
    sums[thread] = coefficients[len(coefficients) - 1]
    cuda.syncthreads()
    for first in range(thread - thread % WARP, offsets[THREADS], THREADS):
        lane = thread % WARP
        entry, i, value, reach = first + lane, int64(0), 0.0, int64(0)
        if entry < offsets[THREADS]:
            i, at = _locate(entry, starts, offsets)
            column, x = _entry_at(stored, X, at)
            value, reach = x * coefficients[column], min(offsets[i + 1] - entry, WARP - lane)
        for step in range(5):
            further = cuda.shfl_down_sync(EVERY_LANE, value, int32(1 << step))
            if 1 << step < reach:
                value += further
        if reach and (lane == 0 or entry == offsets[i]):
            cuda.atomic.add(sums, i, value)
    cuda.syncthreads()
    return sums[thread]


@functools.cache
def fused_pass(function: ScalarLoss | None, cache: bool, stored: type | None) -> Any:
    """z, α, ẑ, D and all their sums in one kernel. Of XᵀDX it sums half, as the host does."""

    def sparse_pass(X: Source, job: Job) -> None:
        starts = cuda.shared.array(THREADS, np.int64)
        offsets = cuda.shared.array(N_OFFSETS, np.int64)
        keys, values = cuda.shared.array(SLOTS, np.int64), cuda.shared.array(SLOTS, np.float64)
        scores, curvatures = tile_planes(job)
        thread, n, width = cuda.threadIdx.x, job.n_outputs, job.n_columns + 1
        coefficients = array_at(job.coefficients, np.float64, (n, width))
        for slot in range(thread, SLOTS, THREADS):
            keys[slot], values[slot] = FREE, 0.0
        loss = n_active = n_active_values = 0.0
        for start in range(job.first + cuda.blockIdx.x * THREADS, job.last, cuda.gridsize(1)):
            position = start + thread
            row = row_at(job, position)
            length = _open_tile(
                X, position if job.is_compact and row >= 0 else row, starts, offsets
            )
            for k in range(n):
                scores[k, thread] = _score_rows(stored, X, starts, offsets, coefficients[k])
            row_loss, is_active = process_row(function, job, row, position, scores, curvatures)
            loss, n_active = loss + row_loss, n_active + is_active
            n_active_values += length * is_active
            cuda.syncthreads()
            for k in range(n if job.mode <= PRODUCT else 0):
                diagonal, gram = (n + k) * width, (n + k * width) * width
                for entry in range(thread, offsets[THREADS], THREADS):
                    i, at = _locate(entry, starts, offsets)
                    slope, curvature = scores[k, i], curvatures[k, i] if job.curvature else 0.0
                    if slope == 0.0 and curvature == 0.0:
                        continue
                    column, x = _entry_at(stored, X, at)
                    _accumulate(job, keys, values, k * width + column, slope * x)
                    if job.curvature == DIAGONAL:
                        _accumulate(job, keys, values, diagonal + column, curvature * x * x)
                    elif job.curvature == GRAM and curvature > 0.0:
                        line, scaled = gram + column * width, curvature * x
                        _accumulate(job, keys, values, line + width - 1, scaled)
                        _accumulate(job, keys, values, line + column, 0.5 * scaled * x)
                        for before in range(starts[i], at):
                            other, y = _entry_at(stored, X, before)
                            _accumulate(job, keys, values, line + other, scaled * y)
                add_block_sum(scores[k, thread], job.sums, HEADER + (k + 1) * width - 1)
                if job.curvature == DIAGONAL:
                    add_block_sum(curvatures[k, thread], job.sums, HEADER + diagonal + width - 1)
                elif job.curvature == GRAM:
                    corner = HEADER + gram + width * width - 1
                    add_block_sum(0.5 * max(curvatures[k, thread], 0.0), job.sums, corner)
        add_block_sum(loss, job.sums, LOSS)
        add_block_sum(n_active, job.sums, ACTIVE_ROWS)
        add_block_sum(n_active_values, job.sums, ACTIVE_VALUES)
        for slot in range(thread, SLOTS, THREADS):
            if keys[slot] != FREE:
                add_to(job.sums, HEADER + keys[slot], values[slot])

    return kernel(sparse_pass, cache)


@functools.cache
def compaction(stored: type | None, real: type, index: type) -> Any:
    """Copy the active rows into X_I. Each tile claims its room there with one atomic."""

    def sparse_compact(X: Source, job: Job, target: Source) -> None:
        starts = cuda.shared.array(THREADS, np.int64)
        offsets, room = cuda.shared.array(N_OFFSETS, np.int64), cuda.shared.array(1, np.int64)
        thread, cursors = cuda.threadIdx.x, array_at(job.sums, np.int64, (HEADER,))
        for start in range(cuda.blockIdx.x * THREADS, job.last, cuda.gridsize(1)):
            position = start + thread
            length = _open_tile(X, row_at(job, position), starts, offsets)
            if thread == 0:
                room[0] = cuda.atomic.add(cursors, ACTIVE_VALUES, offsets[THREADS])
            cuda.syncthreads()
            if position < job.last:
                array_at(target.starts, np.int64, (1,))[position] = room[0] + offsets[thread]
                array_at(target.stops, np.int64, (1,))[position] = (
                    room[0] + offsets[thread] + length
                )
            for entry in range(thread, offsets[THREADS], THREADS):
                column, x = _entry_at(stored, X, _locate(entry, starts, offsets)[1])
                array_at(target.data, real, (1,))[room[0] + entry] = x
                array_at(target.indices, index, (1,))[room[0] + entry] = column
            cuda.syncthreads()

    return kernel(sparse_compact)


@kernel
def check_indices(X: Source, job: Job, n_values: int) -> None:
    """Count what would send the other kernels outside their arrays."""
    n_bad = 0.0
    for row in range(cuda.grid(1), job.n_rows, cuda.gridsize(1)):
        start = read_index(X.starts, row, X.extent_size)
        stop = read_index(X.stops, row, X.extent_size)
        n_bad += not 0 <= start <= stop <= n_values
    for at in range(cuda.grid(1), n_values, cuda.gridsize(1)):
        n_bad += not 0 <= read_index(X.indices, at, X.index_size) < job.n_columns
    add_block_sum(n_bad, job.sums, BAD_INDICES)
