"""The two matrix products of a pass over a dense block, for many outputs.

In both, a block of threads stages a tile of X that is 128 long and 32 deep: rows by columns for
the scores, and columns by rows for the sums. A warp takes 4, 6 or 8 outputs (its `height`), and
each of its threads sums those in registers, at four places along the tile that are 32 apart.
"""

import functools
import math
from typing import Any

import numpy as np
from numba import cuda, int64, uint32

from ..._model.datafit import DIAGONAL, NO_CURVATURE
from ..._model.passes import Job
from ..layout import WARP, rounded
from ..primitives.intrinsics import add_warp_sum, advanced, atomic_add, part, pointer_at, shared_at
from ..primitives.registers import (
    add,
    add_outers,
    at_most,
    each,
    each_cell,
    gather,
    load_patch,
    series,
    squared,
    store_scaled,
    transposed,
    zeros,
)
from ..row_step import Operands
from ..runtime.kernels import Grid, kernel
from .patches import DenseView, columns_at, rows_at

LENGTH, DEPTH = 4 * WARP, WARP
PITCH = LENGTH + 4  # so that successive depths start in different banks
N_PATCHES = LENGTH * DEPTH // (16 * WARP)  # of 4 × 4 values, for each lane
LEAST_ROWS, MOST_ROWS = 8 * DEPTH, 32 * DEPTH  # of a block, whose sums then join the float64 ones
MAX_WARPS = {4: 12, 6: 8, 8: 16}  # by height: as many as registers and shared memory allow


@part
def _places() -> Any:
    """This thread's lane and warp, and the block's count of warps."""
    return (
        int64(cuda.threadIdx.x & WARP - 1),
        int64(cuda.threadIdx.x >> 5),
        int64(cuda.blockDim.x >> 5),
    )


@part
def _first_output(job: Job, height: int) -> Any:
    """That of this warp, and the number of the block among those of the same outputs."""
    _, warp, n_warps = _places()
    n_panels = uint32(job.n_outputs - 1) // uint32(height * n_warps) + uint32(1)
    number = int64(uint32(cuda.blockIdx.x) // uint32(n_panels))
    return height * ((cuda.blockIdx.x - number * int64(n_panels)) * n_warps + warp), number


@part
def _patch_at(number: int, is_lengthwise: bool) -> Any:
    """A patch's place along the tile, and its depths. Lanes follow the order of X in memory."""
    lane = _places()[0]
    if is_lengthwise:
        return lane, series(4 * number, 1, 4)
    return 4 * number + (lane >> 3), series(lane & 7, 8, 4)


@part
def _plus(value: int, other: int) -> int:
    return value + other


@part
def _in_tile(depth: int, place: int) -> int:
    return depth * PITCH + 4 * place


@part
def _vector_at(k: int, pitch: int) -> int:
    return k * pitch


@part
def _multiply(sums: Any, blank: Any, address: int, offsets: Any, n_left: int) -> Any:
    """Add the staged tile times some float64 vectors from `address` on, of which `n_left` remain.

    Also returns this lane's value of each vector.
    """
    (lane, warp, _), real, height = _places(), type(blank[0]), len(blank)
    tile, values = shared_at(0, real), blank
    room = height + 3 & -4  # so that each depth's factors are aligned
    factors = advanced(tile, DEPTH * (PITCH + room * warp))
    if lane < n_left:
        values = gather(pointer_at(address + 8 * lane, np.float64), offsets, real)
    store_scaled(factors, (room * lane,), (real(1),), (values,))
    cuda.syncthreads()
    own = advanced(tile, 4 * lane)
    sums = add_outers(sums, factors, series(0, room, DEPTH), own, series(0, PITCH, DEPTH))
    cuda.syncthreads()
    return sums, values


@part
def _put(cell: int, z: Any, others: Any) -> Any:
    """Returns NaN, unless the score is finite."""
    job, k, start, intercepts, pitch = others
    k, position = k + (cell >> 2), start + WARP * (cell & 3)
    if k >= job.n_outputs or position >= job.last:
        return type(z)(0)
    staging = pointer_at(job.staging, np.float64)
    at = k * job.staging_pitch + position - job.first
    score = np.float64(z)
    if intercepts:
        score += pointer_at(intercepts, np.float64)[k * pitch]
    staging[at] = staging[at] + score if job.adds_scores else score
    return z - z


@functools.cache
def dense_scores(stored: type | None, real: type, height: int) -> Any:
    n_sums = 4 * height

    def many_scores(X: DenseView, by_rows: bool, job: Job, out: Operands) -> None:
        (lane, warp, n_warps), k, one = _places(), _first_output(job, height)[0], real(1)
        offsets = each(_vector_at, at_most(series(k, 1, height), job.n_outputs - 1), out.pitch)
        intercepts = out.coefficients + 8 * X.n_columns if out.width > X.n_columns else 0
        start = job.first + cuda.blockIdx.y * LENGTH
        while start < job.last:
            sums, first = zeros(n_sums, real), 0
            while first < X.n_columns:
                number = warp
                while number < N_PATCHES:
                    place, depths = _patch_at(number, not by_rows)
                    rows = rows_at(X, job, series(start + place, WARP, 4))
                    x = load_patch(stored, real, columns_at(X, each(_plus, depths, first)), rows)
                    cells = each(_in_tile, depths, place)
                    store_scaled(shared_at(0, real), cells, (one, one, one, one), transposed(x))
                    number += n_warps
                vectors, n_left = out.coefficients + 8 * first, X.n_columns - first
                sums = _multiply(sums, zeros(height, real), vectors, offsets, n_left)[0]
                first += DEPTH
            if each_cell(_put, sums, (job, k, start + lane, intercepts, out.pitch)) != real(0):
                pointer_at(out.loss, np.float64)[0] = math.nan
            start += cuda.gridDim.y * LENGTH

    return kernel(many_scores, launch_bounds=(WARP * MAX_WARPS[height], 1))


@part
def _add(cell: int, total: Any, others: Any) -> float:
    job, out, k, first, n_columns = others
    k, column = k + (cell >> 2), first + WARP * (cell & 3)
    if k < job.n_outputs and column < n_columns:
        atomic_add(pointer_at(out.gradient, np.float64), k * out.pitch + column, total)
    return 0.0


@part
def _add_intercept(i: int, total: Any, others: Any) -> float:
    job, out, k = others
    if k + i < job.n_outputs:
        add_warp_sum(out.gradient + 8 * ((k + i) * out.pitch + out.width - 1), total)
    return 0.0


@functools.cache
def dense_sums(stored: type | None, real: type, height: int) -> Any:
    n_sums = 4 * height

    def many_sums(X: DenseView, by_rows: bool, job: Job, out: Operands) -> None:
        """The gradient gains the staging buffer times X; or for a DIAGONAL, times its squares."""
        (lane, warp, n_warps), (k, panel), one = _places(), _first_output(job, height), real(1)
        outputs = at_most(series(k, 1, height), job.n_outputs - 1)
        offsets = each(_vector_at, outputs, job.staging_pitch)
        sums, totals = zeros(n_sums, real), zeros(height, real)
        start = job.first + cuda.blockIdx.y * DEPTH
        while start < job.last:
            number = warp
            while number < N_PATCHES:
                place, depths = _patch_at(number, by_rows)
                columns = columns_at(X, series(panel * LENGTH + place, WARP, 4))
                x = load_patch(stored, real, columns, rows_at(X, job, each(_plus, depths, start)))
                x = squared(x) if job.curvature == DIAGONAL else x
                cells = each(_in_tile, depths, place)
                store_scaled(shared_at(0, real), cells, (one, one, one, one), x)
                number += n_warps
            factors = job.staging + 8 * (start - job.first)
            sums, values = _multiply(sums, zeros(height, real), factors, offsets, job.last - start)
            totals, start = add(totals, values), start + cuda.gridDim.y * DEPTH
        each_cell(_add, sums, (job, out, k, panel * LENGTH + lane, X.n_columns))
        if out.width > X.n_columns and not panel:
            each_cell(_add_intercept, totals, (job, out, k))

    return kernel(many_sums, launch_bounds=(WARP * MAX_WARPS[height], 1))


@functools.cache
def _panels(n_outputs: int, real: type) -> tuple[int, int, int, int]:
    """Equal panels of outputs: their number, a warp's height, a block's threads and bytes."""
    # Taller warps save reads of shared memory, but may hold more padding.
    height = 6 if rounded(n_outputs, 6) <= rounded(n_outputs, 4) <= 32 else 4
    height = 8 if real == np.float32 and n_outputs > 32 else height
    n_panels = math.ceil(n_outputs / (height * MAX_WARPS[height]))
    n_warps = math.ceil(n_outputs / n_panels / height)
    n_bytes = DEPTH * (PITCH + rounded(height, 4) * n_warps) * np.dtype(real).itemsize
    return math.ceil(n_outputs / (height * n_warps)), height, WARP * n_warps, n_bytes


def put_scores(block: Any, job: Job, out: Operands, real: type) -> None:
    n_panels, height, *shape = _panels(job.n_outputs, real)
    grid = Grid(n_panels, job.last - job.first, LENGTH, math.inf, *shape)
    scores = dense_scores(block.stored, real, height)
    block.channel.launch(scores, grid, block.X, block.by_rows, job, out)


def add_sums(block: Any, job: Job, out: Operands, real: type) -> None:
    n_panels, height, *shape = _panels(job.n_outputs, real)
    n_vectors = n_panels * math.ceil(block.n_columns / LENGTH)
    sums = dense_sums(block.stored, real, height)
    grid = Grid(n_vectors, job.last - job.first, LEAST_ROWS, MOST_ROWS, *shape)
    operands = sums, grid, block.X, block.by_rows
    plain = job._replace(curvature=NO_CURVATURE) if job.curvature else job
    block.channel.launch(*operands, plain, out)
    if job.curvature == DIAGONAL:
        job = job._replace(staging=job.staging + 8 * job.n_outputs * job.staging_pitch)
        block.channel.launch(*operands, job, out._replace(gradient=out.curvature))
