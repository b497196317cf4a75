"""A pass over many dense columns. A tile is read once, into registers, and serves both products.

Only partial scores and the rows' factors go through shared memory. Products and a block's sums
are in `real`; the blocks add theirs in float64.
"""

import functools
from typing import Any

import numpy as np
from numba import cuda, int64, uint32

from ...._model.datafit import GRAM
from ...._model.passes import EVALUATE, Job
from ...layout import MAX_DENSE_THREADS, THREADS, Layout, dense_layout, patch_shape
from ...primitives.columns import load_patch, store_patch
from ...primitives.intrinsics import add_warp_sum, part, pointer_at, shared_at, strided_sum
from ...primitives.registers import (
    add_rows,
    at_most,
    each,
    gather,
    row_products,
    scatter,
    series,
    squared,
    store_scaled,
    zeros,
)
from ...row_step import Operands, is_skipped, settings_of
from ...runtime.kernels import Grid, kernel
from .gram import add_tile_gram, flush_tile_gram, root_of
from .patches import DenseView, Variant, add_columns, columns_at, place_of, rows_at

# A block takes at least so many tiles, to repay its setting up and its atomics; and at most so
# many, to bound the rounding of its float32 sums.
LEAST_TILES, MOST_TILES = 4, 128


@part
def _common_stride(at: int, strides: Any) -> int:
    """Only a patch's last column can be the intercept's, or padding."""
    return strides[0] if at + 1 < len(strides) else strides[at]


@functools.cache
def tile_kernel(variant: Variant, stored: Any, patch: tuple[int, int], bounds: Any) -> Any:
    """A tile has no more rows than the block has threads."""
    kind, (load, step, function, cache), real, has_diagonal, gram_real = variant
    (n_rows, n_columns), itemsize = patch, np.dtype(real).itemsize
    finds_scores, finds_sums, has_gram = kind.finds_scores, kind.finds_sums, bool(gram_real)
    has_settings, is_uniform = kind == EVALUATE, isinstance(stored, type)

    def dense(X: DenseView, layout: Layout, job: Job, out: Operands) -> None:
        if is_skipped(job):
            return
        thread, k = int64(cuda.threadIdx.x), int64(cuda.blockIdx.x)
        n_lanes, n_groups, pitch = layout.n_lanes, layout.n_groups, layout.pitch
        lane, group = place_of(layout)
        is_used, height = thread < n_lanes * n_groups, n_rows * n_lanes
        own_rows, own_columns = series(lane, n_lanes, n_rows), series(group, n_groups, n_columns)
        columns, origin = columns_at(X, own_columns), 8 * k * out.pitch
        if is_uniform:  # so that the compiler finds a row's offset once
            strides = each(_common_stride, series(0, 1, n_columns), columns[1])
            columns = columns[0], strides, columns[2], columns[3]
        partials, derivatives = shared_at(0, real), shared_at(layout.gradients_offset, real)
        curvatures = shared_at(layout.gradients_offset + itemsize * height, real)
        # With fewer rows than threads, several threads share the sum of a row's partial scores.
        n_shares = max(min(int64(uint32(layout.n_threads) // uint32(height)), n_groups), 1)
        share = int64(uint32(thread) // uint32(height))
        share_at = thread + share * (pitch - height)
        if finds_scores:
            own = at_most(own_columns, out.width - 1)
            w = gather(pointer_at(out.coefficients + origin, np.float64), own, real)
        gradient = diagonal = zeros(n_columns, real)
        if has_gram:
            gram, tile = zeros(16, gram_real), shared_at(0, gram_real)
            roots = shared_at(layout.gradients_offset + itemsize * height, gram_real)
        loss, start = 0.0, job.first + cuda.blockIdx.y * height
        while start < job.last:
            has_row = thread < height and start + thread < job.last
            if has_row:
                loaded = load(job, k, start + thread)
            rows = rows_at(X, job, series(start + lane, n_lanes, n_rows))
            x = load_patch(stored, real, columns, rows)
            if finds_scores and is_used:
                scatter(partials, series(group * pitch + lane, n_lanes, n_rows), row_products(x, w))
            cuda.syncthreads()
            n_parts = n_groups
            if finds_scores and n_shares > 1:
                if share < n_shares:
                    end = n_groups * pitch
                    partials[share_at] = strided_sum(partials, share_at, end, n_shares * pitch)
                n_parts = n_shares
                cuda.syncthreads()
            z = derivative = curvature = real(0)
            if has_row:
                settings = settings_of(job, k, real) if has_settings else None
                if finds_scores:
                    z = strided_sum(partials, thread, n_parts * pitch, pitch)
                found = step(function, job, settings, k, start + thread, loaded, z)
                derivative, curvature = found[0], found[1]
                loss += found[2]
            if thread < height:
                derivatives[thread] = derivative
                if has_diagonal:
                    curvatures[thread] = curvature
                if has_gram and job.curvature == GRAM:
                    roots[thread] = root_of(gram_real(curvature))
            cuda.syncthreads()
            if finds_sums and is_used:
                gradient = add_rows(gradient, gather(derivatives, own_rows, real), x)
                if has_diagonal:
                    diagonal = add_rows(diagonal, gather(curvatures, own_rows, real), squared(x))
            if has_gram and job.curvature == GRAM:
                if is_used:
                    first = lane * layout.gram_pitch + group * n_columns
                    places = series(first, n_lanes * layout.gram_pitch, n_rows)
                    store_scaled(tile, places, gather(roots, own_rows, gram_real), x)
                gram = add_tile_gram(gram, tile, layout.gram_pitch, out.width, height)
            start += cuda.gridDim.y * height
        add_warp_sum(out.loss, loss)
        cells = series(lane * n_groups * n_columns + group, n_groups, n_columns)
        if finds_sums:
            target = out.gradient + origin
            add_columns(layout, partials, cells, is_used, gradient, target, out.width)
        if has_diagonal:
            target = out.curvature + origin
            add_columns(layout, partials, cells, is_used, diagonal, target, out.width)
        if has_gram and job.curvature == GRAM:
            matrix = out.curvature + origin * out.width
            flush_tile_gram(gram, tile, (1, n_groups), matrix, out.width, height)

    return kernel(dense, cache, launch_bounds=bounds)


def tile_pass(block: Any, variant: Variant, job: Job, out: Operands) -> None:
    shape = out.width, block.by_rows, np.dtype(variant.real).itemsize
    gram_itemsize = np.dtype(variant.gram_real).itemsize if variant.gram_real else 0
    (layout, n_bytes), patch = dense_layout(*shape, gram_itemsize), patch_shape(*shape)
    # While one block waits for its tile, another computes. That halves a thread's registers.
    has_two = layout.n_threads <= THREADS and block.is_uniform and not variant.gram_real
    has_two &= not (variant.has_diagonal and variant.real == np.float64)
    bounds = (THREADS, 2) if has_two else (MAX_DENSE_THREADS, 1)
    fused = tile_kernel(variant, block.stored, patch, bounds)
    block.channel.launch(fused, _grid(job, layout, patch, n_bytes), block.X, layout, job, out)


@functools.cache
def compaction_kernel(stored: type | None, real: type, patch: tuple[int, int]) -> Any:
    n_rows, n_columns = patch

    def dense_compact(X: DenseView, layout: Layout, job: Job, target: DenseView) -> None:
        """Copy the active rows into X_I. Spare threads repeat the last row or column."""
        (lane, group), height = place_of(layout), n_rows * layout.n_lanes
        indices = at_most(series(group, layout.n_groups, n_columns), X.n_columns - 1)
        columns, targets = columns_at(X, indices), columns_at(target, indices)
        start = cuda.blockIdx.y * height + lane
        while start < job.last:
            positions = series(start, layout.n_lanes, n_rows)
            x = load_patch(stored, real, columns, rows_at(X, job, positions))
            store_patch(targets, rows_at(target, job, positions), x)
            start += cuda.gridDim.y * height

    return kernel(dense_compact, launch_bounds=MAX_DENSE_THREADS)


def compact(block: Any, job: Job, target: Any) -> None:
    shape = block.n_columns, block.by_rows, np.dtype(block.real).itemsize
    layout, patch = dense_layout(*shape, 0)[0], patch_shape(*shape)
    compaction = compaction_kernel(block.stored, block.real, patch)
    grid = _grid(job._replace(n_outputs=1), layout, patch, 0)
    block.channel.launch(compaction, grid, block.X, layout, job, target.X)


def _grid(job: Job, layout: Layout, patch: tuple[int, int], n_bytes: int) -> Grid:
    height = patch[0] * layout.n_lanes
    rows = LEAST_TILES * height, MOST_TILES * height
    return Grid(job.n_outputs, job.last - job.first, *rows, layout.n_threads, n_bytes)
