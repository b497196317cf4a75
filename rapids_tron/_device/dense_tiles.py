"""Dense tiles in shared memory: coalesced loads from any layout, and their Gram sums."""

from typing import Any, NamedTuple

import numpy as np
from numba import cuda, int32

from .._data.matrix import ADDRESS, STRIDE, TYPE
from .footprint import CHUNK, HEADER, THREADS
from .intrinsics import add_to, array_at, device, load
from .rows import Job

PITCH = CHUNK + 1  # odd, so that neither a row nor a column meets a bank twice
TABLE_ENTRIES = 3 * CHUNK


class Source(NamedTuple):
    table: int  # the address of the matrix's (columns, 3) table
    by_rows: bool


@device
def load_tile(stored: Any, X: Source, n_columns: int, chunk: int, rows: Any, tile: Any) -> Any:
    """Fill a tile with one chunk of columns, the intercept's ones being the matrix's last.

    Returns how many columns that is. `rows` may have been written just before the call.
    """
    columns, thread = cuda.shared.array(TABLE_ENTRIES, np.int64), int32(cuda.threadIdx.x)
    n_here = int32(min(CHUNK, n_columns - chunk * CHUNK))
    height = int32(len(rows))
    if thread < 3 * n_here:
        columns[thread] = array_at(X.table + 24 * CHUNK * chunk, np.int64, (CHUNK,))[thread]
    cuda.syncthreads()
    # Neighbouring threads take neighbouring addresses. The product divides exactly here.
    inner = max(n_here, int32(1)) if X.by_rows else height
    reciprocal = int32((1 << 20) // inner + 1)
    for at in range(thread, int32(height * n_here), int32(THREADS)):
        major = int32(at * reciprocal >> 20)
        minor = int32(at - major * inner)
        i, j = (major, minor) if X.by_rows else (minor, major)
        address = columns[3 * j + ADDRESS] + rows[i] * columns[3 * j + STRIDE]
        tile[i, j] = load(stored, address, columns[3 * j + TYPE]) if rows[i] >= 0 else 0
    if n_here < CHUNK and thread < height:
        tile[thread, n_here] = 1
    cuda.syncthreads()
    return min(n_here + 1, CHUNK)


@device
def _add_scaled(sums: Any, factor: Any, values: Any) -> Any:
    a, b, c, d = sums
    return (
        a + factor * values[0],
        b + factor * values[1],
        c + factor * values[2],
        d + factor * values[3],
    )


@device
def add_gram_tile(left: Any, right: Any, curvatures: Any, sums: Any) -> Any:
    """Add this thread's 2 × 4 entries of leftᵀ D right. `sums` lives in registers, as float64."""
    a, b = cuda.threadIdx.x // 8, cuda.threadIdx.x % 8
    zero = left.dtype.type(0)
    upper = lower = (zero, zero, zero, zero)
    for i in range(len(left)):
        curvature = left.dtype.type(curvatures[i])
        if curvature > 0:  # the whole block skips an inactive row
            values = (right[i, b], right[i, b + 8], right[i, b + 16], right[i, b + 24])
            upper = _add_scaled(upper, curvature * left[i, a], values)
            lower = _add_scaled(lower, curvature * left[i, a + 16], values)
    return _add_scaled(sums[0], 1.0, upper), _add_scaled(sums[1], 1.0, lower)


@device
def _flush_line(job: Job, k: int, a: int, b: int, values: Any) -> None:
    width = job.n_columns + 1
    line = HEADER + (job.n_outputs + k * width + a) * width
    if a >= width:
        return
    if b <= a:
        add_to(job.sums, line + b, values[0])
    if b + 8 <= a:
        add_to(job.sums, line + b + 8, values[1])
    if b + 16 <= a:
        add_to(job.sums, line + b + 16, values[2])
    if b + 24 <= a:
        add_to(job.sums, line + b + 24, values[3])


@device
def flush_gram(job: Job, k: int, left_chunk: int, right_chunk: int, sums: Any) -> None:
    """Add the block's entries to the lower triangle of output k's matrix."""
    a = left_chunk * CHUNK + cuda.threadIdx.x // 8
    b = right_chunk * CHUNK + cuda.threadIdx.x % 8
    _flush_line(job, k, a, b, sums[0])
    _flush_line(job, k, a + 16, b, sums[1])
