"""The two matrix products of a pass over a dense block, for many outputs.

In both, a block of threads stages a tile of X that is 64 long and 32 deep: rows by columns for the
scores, and columns by rows for the sums. A warp's lanes form 8 places along the tile by 4 groups of
outputs. Each thread sums 8 × `height` products in registers. Blocks are small, so that several
share a multiprocessor, and some multiply while others wait for their tiles.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from numba import cuda, int32, int64, uint32

from ...._model.datafit import DIAGONAL, NO_CURVATURE
from ...._model.passes import Job
from ...layout import WARP
from ...primitives.columns import load_patch
from ...primitives.intrinsics import advanced, atomic_add, part, pointer_at, shared_at, strided_sum
from ...primitives.registers import (
    add_outers,
    at_most,
    each,
    each_cell,
    series,
    squared,
    store_scaled,
    transposed,
    zeros,
)
from ...row_step import Operands, is_skipped
from ...runtime.kernels import Grid, kernel
from .patches import DenseView, Variant, columns_at, rows_at

LENGTH, DEPTH, N_GROUPS = 64, WARP, 4
PITCH = LENGTH + 4  # so that successive depths start in different banks
N_PATCHES = LENGTH * DEPTH // (16 * WARP)  # of 4 × 4 values, for each lane
UNROLLED = 8  # depths
LEAST_ROWS, MOST_ROWS = 8 * DEPTH, 32 * DEPTH  # of a block, whose sums then join the float64 ones
MAX_WARPS = 4
HEIGHTS = {np.float32: (1, 3, 5, 7), np.float64: (1, 3)}


class Panels(NamedTuple):
    """Equal ones, of the outputs. A block takes one."""

    n_panels: int
    height: int
    n_threads: int
    shared_bytes: int


@part
def _lane() -> int:
    return int64(cuda.threadIdx.x & WARP - 1)


@part
def _first_output(job: Job, height: int) -> Any:
    """That of this warp, and the number of the block among those of the same outputs."""
    warp, n_warps = int64(cuda.threadIdx.x >> 5), int64(cuda.blockDim.x >> 5)
    n_panels = uint32(job.n_outputs - 1) // uint32(N_GROUPS * height * n_warps) + uint32(1)
    number = int64(uint32(cuda.blockIdx.x) // uint32(n_panels))
    panel = cuda.blockIdx.x - number * int64(n_panels)
    return N_GROUPS * height * (panel * n_warps + warp), number


@part
def _patch_at(number: int, is_lengthwise: bool) -> Any:
    """A patch's place along the tile, and its depths. Lanes follow the order of X in memory.

    Its four values lie side by side in the tile, and 16 apart in X.
    """
    lane = _lane()
    if is_lengthwise:
        return lane & 15, series(8 * number + 4 * (lane >> 4), 1, 4)
    return 4 * number + (lane >> 3), series(lane & 7, 8, 4)


@part
def _along(cell: int) -> int:
    """Where along X a thread's sum of that number lies, from its first."""
    return 8 * (cell >> 2 & 1) + 16 * (cell & 3)


@part
def _plus(value: int, other: int) -> int:
    return value + other


@part
def _in_tile(depth: int, place: int) -> int:
    return depth * PITCH + 4 * place


@part
def _factor_pitch(height: int) -> int:
    """A group has room for 4 or 8 outputs. Successive depths start in different banks."""
    return N_GROUPS * (height + 3 & -4) + 4


@part
def _factors(blank: Any) -> Any:
    """This warp's, which follow the tile in shared memory."""
    warp = int64(cuda.threadIdx.x >> 5)
    return advanced(
        shared_at(0, type(blank[0])), DEPTH * (PITCH + warp * _factor_pitch(len(blank)))
    )


@part
def _load_factor(number: int, others: Any) -> float:
    """Spare outputs repeat the last. No model has 2³² coefficients."""
    address, first, last, pitch = others
    return pointer_at(address, np.float64)[min(uint32(first + number * pitch), last)]


@part
def _load_group(group: int, others: Any) -> Any:
    numbers, (address, first, last, pitch) = others
    own = address, uint32(first + group * len(numbers) * pitch), last, pitch
    return each(_load_factor, numbers, own)


@part
def _load_factors(blank: Any, job: Job, k: int, address: int, pitch: int, n_left: int) -> Any:
    """Of float64 vectors that have `n_left` entries from `address` on. A lane takes a depth."""
    first, last = uint32(k * pitch), uint32((job.n_outputs - 1) * pitch)
    own = address + 8 * min(_lane(), n_left - 1), first, last, uint32(pitch)
    return each(_load_group, series(0, 1, N_GROUPS), (series(0, 1, len(blank)), own))


@part
def _stage_factors(blank: Any, values: Any, n_left: int) -> None:
    lane, room = _lane(), len(blank) + 3 & -4
    cells, scale = (
        series(lane * _factor_pitch(len(blank)), room, N_GROUPS),
        type(blank[0])(lane < n_left),
    )
    store_scaled(_factors(blank), cells, (scale, scale, scale, scale), values)


@part
def _multiply(sums: Any, blank: Any) -> Any:
    """Add the staged tile times the staged factors."""
    lane, pitch = _lane(), _factor_pitch(len(blank))
    factors = advanced(_factors(blank), (lane >> 3) * (len(blank) + 3 & -4))
    own, depth = advanced(shared_at(0, type(blank[0])), 4 * (lane & 7)), 0
    cuda.syncthreads()
    while depth < DEPTH:
        lefts, rights = (
            series(depth * pitch, pitch, UNROLLED),
            series(depth * PITCH, PITCH, UNROLLED),
        )
        sums = add_outers(sums, factors, lefts, own, rights, (0, LENGTH // 2))
        depth += UNROLLED
    return sums


@part
def _load_intercept(k: int, others: Any) -> float:
    address, pitch = others
    return pointer_at(address, np.float64)[k * pitch]


@part
def _put(cell: int, z: Any, others: Any) -> Any:
    """Returns NaN, unless the score is finite."""
    job, first, n_outputs, n_rows, intercepts = others
    if (int32(cell >> 3) < n_outputs) & (int32(_along(cell)) < n_rows):
        own = pointer_at(first + 8 * (cell >> 3) * job.staging_pitch, np.float64)
        score = z + intercepts[cell >> 3]
        own[_along(cell)] = own[_along(cell)] + score if job.adds_scores else score
    return z - z


@functools.cache
def dense_scores(stored: type | None, real: type, height: int) -> Any:
    n_sums = 8 * height

    def many_scores(X: DenseView, by_rows: bool, job: Job, out: Operands) -> None:
        if is_skipped(job):
            return
        k, one, blank = _first_output(job, height)[0], real(1), zeros(height, real)
        start = job.first + cuda.blockIdx.y * LENGTH
        while start < job.last:
            sums, first = zeros(n_sums, real), 0
            while first < X.n_columns:
                vectors, n_left = out.coefficients + 8 * first, X.n_columns - first
                factors = _load_factors(blank, job, k, vectors, out.pitch, n_left)
                cuda.syncthreads()
                number = int64(cuda.threadIdx.x >> 5)
                _stage_factors(blank, factors, n_left)
                while number < N_PATCHES:
                    place, depths = _patch_at(number, not by_rows)
                    rows = rows_at(X, job, series(start + place, 16, 4))
                    x = load_patch(stored, real, columns_at(X, each(_plus, depths, first)), rows)
                    cells = each(_in_tile, depths, place)
                    store_scaled(shared_at(0, real), cells, (one, one, one, one), transposed(x))
                    number += cuda.blockDim.x >> 5
                sums = _multiply(sums, blank)
                first += DEPTH
            own, position = k + (_lane() >> 3) * height, start + (_lane() & 7)
            intercepts = zeros(height, np.float64)
            if out.width > X.n_columns:
                outputs = at_most(series(own, 1, height), job.n_outputs - 1)
                place = out.coefficients + 8 * X.n_columns, out.pitch
                intercepts = each(_load_intercept, outputs, place)
            cell = job.staging + 8 * (own * job.staging_pitch + position - job.first)
            counts = int32(job.n_outputs - own), int32(min(job.last - position, LENGTH))
            if each_cell(_put, sums, (job, cell, counts[0], counts[1], intercepts)) != real(0):
                pointer_at(out.loss, np.float64)[0] = math.nan
            start += cuda.gridDim.y * LENGTH

    return kernel(many_scores, launch_bounds=(WARP * MAX_WARPS, 3))


@part
def _add(cell: int, total: Any, others: Any) -> float:
    job, out, k, first, n_columns = others
    k, column = k + (cell >> 3), first + _along(cell)
    if k < job.n_outputs and column < n_columns:
        atomic_add(pointer_at(out.gradient, np.float64), k * out.pitch + column, total)
    return 0.0


@functools.cache
def dense_sums(stored: type | None, real: type, height: int) -> Any:
    n_sums, room = 8 * height, height + 3 & -4

    def many_sums(X: DenseView, by_rows: bool, job: Job, out: Operands) -> None:
        """The gradient gains the staging buffer times X; or for a DIAGONAL, times its squares."""
        if is_skipped(job):
            return
        (k, panel), one, blank = _first_output(job, height), real(1), zeros(height, real)
        lane, pitch = _lane(), _factor_pitch(height)
        # In one panel of columns, a lane also sums the factors of one output, for its intercept.
        has_intercept = out.width > X.n_columns and not panel and lane < N_GROUPS * height
        sums, total = zeros(n_sums, real), real(0)
        start = job.first + cuda.blockIdx.y * DEPTH
        while start < job.last:
            vectors, n_left = job.staging + 8 * (start - job.first), job.last - start
            factors = _load_factors(blank, job, k, vectors, job.staging_pitch, n_left)
            cuda.syncthreads()
            number = int64(cuda.threadIdx.x >> 5)
            _stage_factors(blank, factors, n_left)
            while number < N_PATCHES:
                place, depths = _patch_at(number, by_rows)
                columns = columns_at(X, series(panel * LENGTH + place, 16, 4))
                x = load_patch(stored, real, columns, rows_at(X, job, each(_plus, depths, start)))
                x = squared(x) if job.curvature == DIAGONAL else x
                cells = each(_in_tile, depths, place)
                store_scaled(shared_at(0, real), cells, (one, one, one, one), x)
                number += cuda.blockDim.x >> 5
            sums = _multiply(sums, blank)
            if has_intercept:
                cell = lane // height * room + lane % height
                total += strided_sum(_factors(blank), cell, DEPTH * pitch, pitch)
            start += cuda.gridDim.y * DEPTH
        own, column = k + (lane >> 3) * height, panel * LENGTH + (lane & 7)
        each_cell(_add, sums, (job, out, own, column, X.n_columns))
        if has_intercept and k + lane < job.n_outputs:
            at = (k + lane) * out.pitch + out.width - 1
            atomic_add(pointer_at(out.gradient, np.float64), at, total)

    return kernel(many_sums, launch_bounds=(WARP * MAX_WARPS, 3))


@functools.cache
def _panels(n_outputs: int, real: Any) -> Panels:
    """Those of the least work. Taller threads save reads, but may hold more padding."""

    def of_height(height: int) -> Panels:
        count = math.ceil(n_outputs / (N_GROUPS * height * MAX_WARPS))
        n_warps = math.ceil(n_outputs / (N_GROUPS * height * count))
        n_values = DEPTH * (PITCH + n_warps * _factor_pitch(height))
        return Panels(count, height, WARP * n_warps, n_values * np.dtype(real).itemsize)

    def instructions(own: Panels) -> float:
        """For one depth: each warp's products and reads, and the staging of X."""
        return own.n_panels * (own.n_threads / WARP * (9 * own.height + 5) + 12)

    return min(map(of_height, HEIGHTS[real]), key=instructions)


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


def many_pass(block: Any, variant: Variant, job: Job, out: Operands) -> None:
    (put_scores if variant.kind.finds_scores else add_sums)(block, job, out, variant.real)
