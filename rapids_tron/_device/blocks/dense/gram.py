"""XᵀDX of dense columns. A thread sums 4 × 4 squares of it in registers, from a shared tile.

Only squares on or below the diagonal are summed, the former at half weight, so the result plus its
transpose is the whole. The tile's columns are in the order of the threads' patches.
"""

import functools
import math
from typing import Any

import numpy as np
from numba import cuda, int32, int64, uint32

from ...._model.passes import Job
from ...layout import Layout
from ...primitives.columns import load_patch
from ...primitives.intrinsics import advanced, part, pointer_at, shared_at
from ...primitives.registers import (
    add,
    add_outers,
    add_to_matrix,
    each,
    gather,
    scatter,
    series,
    store_scaled,
    zeros,
)
from ...row_step import Operands
from ...runtime.kernels import Grid, kernel
from .patches import DenseView, columns_at, place_of, rows_at

MAX_GROUPS, LANES = 16, 8  # so a panel has up to 64 columns, and a tile 32 rows
HEIGHT = 4 * LANES
PITCH = 4 * (MAX_GROUPS + 1)
LEAST_ROWS, MOST_ROWS = 256, 4096  # of a block, whose float32 sums then join the float64 ones


@part
def root_of(curvature: Any) -> Any:
    """A user's loss need not be convex, but the model of it is."""
    zero = type(curvature)(0)
    return math.sqrt(curvature) if curvature > zero else zero


@part
def _cell_of(index: int) -> Any:
    """The row and the column of an entry of a lower triangle, counted row by row."""
    row = int64((math.sqrt(np.float32(8 * index + 1)) - np.float32(1)) * np.float32(0.5))
    return row, index - (row * (row + 1) >> 1)


@part
def _square_of(width: int, height: int) -> Any:
    """The threads form teams, which take turns at fours of rows. Each team covers the triangle."""
    n_fours = width + 3 >> 2
    n_squares, thread = uint32(n_fours * (n_fours + 1) >> 1), uint32(cuda.threadIdx.x)
    team = int64(thread // n_squares)
    n_teams = min(int64(uint32(cuda.blockDim.x) // n_squares), height >> 2)
    return team, n_teams, int64(n_squares), _cell_of(int64(thread % n_squares))


@part
def add_tile_gram(sums: Any, tile: Any, pitch: int, width: int, height: int) -> Any:
    """For few columns, within the fused pass, which has just written √D X to the tile."""
    team, n_teams, _, (a, b) = _square_of(width, height)
    left, right = advanced(tile, 4 * a), advanced(tile, 4 * b)
    at, end = int32(4 * team * pitch), int32(height * pitch if team < n_teams else 0)
    cuda.syncthreads()
    while at < end:
        rows = series(at, pitch, 4)
        sums = add_outers(sums, left, rows, right, rows, (0,))
        at = int32(at + 4 * n_teams * pitch)
    cuda.syncthreads()
    return sums


@part
def flush_tile_gram(sums: Any, tile: Any, steps: Any, out: int, width: int, height: int) -> None:
    """`steps` are those in X between the tile's fours of columns, and within one."""
    team, n_teams, n_squares, (a, b) = _square_of(width, height)
    at, n_threads, real = int64(cuda.threadIdx.x), int64(cuda.blockDim.x), type(sums[0])
    cuda.syncthreads()
    scatter(tile, series(at, n_threads, 16), sums)
    cuda.syncthreads()
    if team == 0:
        at += n_squares
        while at < n_teams * n_squares:
            sums = add(sums, gather(tile, series(at, n_threads, 16), real))
            at += n_squares
        rows, columns = series(steps[0] * a, steps[1], 4), series(steps[0] * b, steps[1], 4)
        factor = 0.5 if a == b else 1.0
        add_to_matrix(pointer_at(out, np.float64), width, rows, columns, factor, sums)


@part
def _curvature_at(position: int, job_and_output: Any) -> float:
    job, k = job_and_output
    return (
        pointer_at(job.cached, np.float64)[k * job.cached_pitch + position]
        if position < job.last
        else 0.0
    )


@part
def _root_as(curvature: float, zero: Any) -> Any:
    return root_of(type(zero)(curvature))


@functools.cache
def gram_kernel(stored: type | None, loaded: type, real: type) -> Any:
    def dense_gram(X: DenseView, layout: Layout, job: Job, out: Operands) -> None:
        """From the cached D. A block sums one pair of panels, and a thread two squares of that."""
        k, n_groups = int64(cuda.blockIdx.x) % job.n_outputs, layout.n_groups
        left, right = _cell_of(int64(cuda.blockIdx.x) // job.n_outputs)
        left, right = 4 * n_groups * left, 4 * n_groups * right
        lane, group = place_of(layout)
        left_columns = columns_at(X, series(left + group, n_groups, 4))
        right_columns = columns_at(X, series(right + group, n_groups, 4))
        tile, half = shared_at(0, real), n_groups + 1 >> 1
        a, b = int64(cuda.threadIdx.x) // n_groups, int64(cuda.threadIdx.x) % n_groups
        first, second = advanced(tile, 4 * a), advanced(tile, 4 * (a + half))
        other = advanced(tile, HEIGHT * PITCH + 4 * b)
        upper = lower = zeros(16, real)
        start = job.first + cuda.blockIdx.y * HEIGHT
        while start < job.last:
            positions = series(start + lane, LANES, 4)
            rows = rows_at(X, job, positions)
            x = load_patch(stored, loaded, left_columns, rows)
            y = load_patch(stored, loaded, right_columns, rows)
            roots = each(_root_as, each(_curvature_at, positions, (job, k)), real(0))
            at = lane * PITCH + 4 * group
            store_scaled(tile, series(at, LANES * PITCH, 4), roots, x)
            store_scaled(tile, series(HEIGHT * PITCH + at, LANES * PITCH, 4), roots, y)
            cuda.syncthreads()
            if a < half:
                at = 0
                while at < HEIGHT * PITCH:
                    upper = add_outers(upper, first, (at,), other, (at,), (0,))
                    lower = add_outers(lower, second, (at,), other, (at,), (0,))
                    at += PITCH
            cuda.syncthreads()
            start += cuda.gridDim.y * HEIGHT
        matrix = pointer_at(out.curvature + 8 * k * out.width * out.width, np.float64)
        columns, factor = series(right + b, n_groups, 4), 0.5 if left == right else 1.0
        if a < half:
            add_to_matrix(matrix, out.width, series(left + a, n_groups, 4), columns, factor, upper)
        if a + half < n_groups:
            lower_rows = series(left + a + half, n_groups, 4)
            add_to_matrix(matrix, out.width, lower_rows, columns, factor, lower)

    return kernel(dense_gram)


def dense_gram(block: Any, job: Job, out: Operands, real: type) -> None:
    """For a matrix too large to fuse. The panels are equal, so that little of them is padding."""
    n_panels = math.ceil(out.width / (4 * MAX_GROUPS))
    n_groups = math.ceil(out.width / n_panels / 4)
    layout = Layout(int(block.by_rows), n_groups, LANES, n_groups * LANES, 0, PITCH, 0)
    n_pairs, n_bytes = n_panels * (n_panels + 1) // 2, 2 * HEIGHT * PITCH * np.dtype(real).itemsize
    rows = job.last - job.first, LEAST_ROWS, MOST_ROWS
    grid = Grid(n_pairs * job.n_outputs, *rows, layout.n_threads, n_bytes)
    summing = gram_kernel(block.stored, block.real, real)
    block.channel.launch(summing, grid, block.X, layout, job, out)
