"""A pass over a dense block. A tile is read once, into registers, and serves both products.

Only partial scores and the rows' factors go through shared memory. Products and a block's sums
are in `real`; the blocks add theirs in float64.
"""

import functools
import itertools
from typing import Any

import numpy as np
from numba import cuda, int64, uint32

from ..._data.blocks.dense import ADDRESS, STRIDE, TYPE, Dense
from ..._model.datafit import DIAGONAL, GRAM
from ..._model.passes import EVALUATE, SCORE, TRANSPOSE, Job, Pass
from ..._runtime.addresses import type_code
from ..layout import MAX_DENSE_THREADS, MAX_FUSED_GRAM_WIDTH, Layout, dense_layout, patch_shape
from ..primitives.intrinsics import add_warp_sum, pointer_at, shared_at, strided_sum
from ..primitives.registers import (
    WITH_MISSING,
    add_rows,
    at_most,
    gather,
    load_patch,
    row_products,
    scatter,
    series,
    squared,
    store_patch,
    store_scaled,
    zeros,
)
from ..row_step import Operands, RowStep, settings_of
from ..runtime.channel import Channel
from ..runtime.kernels import Grid, kernel
from .dense_many import add_sums, put_scores
from .gram import add_tile_gram, dense_gram, flush_tile_gram, root_of
from .patches import DenseView, add_columns, columns_at, place_of, rows_at

# A block takes at least so many tiles, to repay its setting up and its atomics; and at most so
# many, to bound the rounding of its float32 sums.
LEAST_TILES, MOST_TILES = 4, 128


@functools.cache
def dense_pass(
    kind: Pass,
    made_with: RowStep,
    stored: type | None,
    real: type,
    patch: tuple[int, int],
    has_diagonal: bool,
    gram_real: Any,
) -> Any:
    """One kind of pass. With a `gram_real` it also sums XᵀDX, in that type, for jobs that ask."""
    step, function, cache = made_with
    (n_rows, n_columns), itemsize = patch, np.dtype(real).itemsize
    finds_scores, finds_sums, has_gram = kind.finds_scores, kind.finds_sums, bool(gram_real)
    has_settings = kind == EVALUATE

    def dense(X: DenseView, layout: Layout, job: Job, out: Operands) -> None:
        thread, k = int64(cuda.threadIdx.x), int64(cuda.blockIdx.x)
        n_lanes, n_groups, pitch = layout.n_lanes, layout.n_groups, layout.pitch
        lane, group = place_of(layout)
        is_used, height = thread < n_lanes * n_groups, n_rows * n_lanes
        own_rows, own_columns = series(lane, n_lanes, n_rows), series(group, n_groups, n_columns)
        columns, origin = columns_at(X, own_columns), 8 * k * out.pitch
        partials, derivatives = shared_at(0, real), shared_at(layout.gradients_offset, real)
        curvatures = shared_at(layout.gradients_offset + itemsize * height, real)
        settings = settings_of(job, k, real) if has_settings else None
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
            i = thread
            while i < height:
                derivative = curvature = real(0)
                if start + i < job.last:
                    z = (
                        strided_sum(partials, i, n_parts * pitch, pitch)
                        if finds_scores
                        else derivative
                    )
                    derivative, curvature, value = step(function, job, settings, k, start + i, z)
                    loss += value
                derivatives[i] = derivative
                if has_diagonal:
                    curvatures[i] = curvature
                if has_gram and job.curvature == GRAM:
                    roots[i] = root_of(gram_real(curvature))
                i += layout.n_threads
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
                gram = add_tile_gram(gram, tile, layout, out.width, height)
            start += cuda.gridDim.y * height
        add_warp_sum(out.loss, loss)
        if finds_sums:
            cells = series(lane * n_groups * n_columns + group, n_groups, n_columns)
            add_columns(
                layout, partials, cells, is_used, gradient, out.gradient + origin, out.width
            )
        if has_diagonal:
            add_columns(
                layout, partials, cells, is_used, diagonal, out.curvature + origin, out.width
            )
        if has_gram and job.curvature == GRAM:
            matrix = out.curvature + origin * out.width
            flush_tile_gram(gram, tile, layout, n_columns, matrix, out.width)

    return kernel(dense, cache, launch_bounds=(MAX_DENSE_THREADS, 1))


@functools.cache
def dense_compaction(stored: type | None, real: type, patch: tuple[int, int]) -> Any:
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


class DenseBlock:
    """Columns that are few enough for one read; or for many outputs, any number."""

    extents = 0, 0

    def __init__(self, X: DenseView, by_rows: bool, real: type, stored: Any, channel: Channel):
        self.X, self.by_rows, self.real, self.channel = X, by_rows, real, channel
        self.n_columns, self.stored = X.n_columns, stored

    def run(
        self, kind: Pass, step: RowStep, job: Job, out: Operands, real: type, precise: bool
    ) -> None:
        may_fuse = out.pitch <= MAX_FUSED_GRAM_WIDTH and job.curvature != DIAGONAL
        if job.n_outputs > 1 and kind in (SCORE, TRANSPOSE) and not (may_fuse and job.curvature):
            (put_scores if kind == SCORE else add_sums)(self, job, out, real)
            if job.curvature == GRAM:
                self.add_gram(job, out, precise)
            return
        # Evaluations with and without XᵀDX alternate, so one kernel does both.
        has_gram = may_fuse and (kind == EVALUATE or job.curvature == GRAM)
        gram_real = np.float64 if precise else np.float32
        shape = out.width, self.by_rows, np.dtype(real).itemsize
        layout, n_bytes = dense_layout(*shape, np.dtype(gram_real).itemsize * has_gram)
        patch, has_diagonal = patch_shape(*shape), job.curvature == DIAGONAL
        fused_real = gram_real if has_gram else None
        fused = dense_pass(kind, step, self.stored, real, patch, has_diagonal, fused_real)
        self.channel.launch(fused, _grid(job, layout, patch, n_bytes), self.X, layout, job, out)
        if job.curvature == GRAM and not has_gram:
            self.add_gram(job, out, precise)

    def add_gram(self, job: Job, out: Operands, precise: bool) -> None:
        dense_gram(self, job, out, np.float64 if precise else np.float32)

    def compact(self, job: Job, target: "DenseBlock", cursor: int) -> None:
        shape = self.n_columns, self.by_rows, np.dtype(self.real).itemsize
        layout, patch = dense_layout(*shape, 0)[0], patch_shape(*shape)
        compaction = dense_compaction(self.stored, self.real, patch)
        grid = _grid(job._replace(n_outputs=1), layout, patch, 0)
        self.channel.launch(compaction, grid, self.X, layout, job, target.X)


def _grid(job: Job, layout: Layout, patch: tuple[int, int], n_bytes: int) -> Grid:
    height = patch[0] * layout.n_lanes
    rows = LEAST_TILES * height, MOST_TILES * height
    return Grid(job.n_outputs, job.last - job.first, *rows, layout.n_threads, n_bytes)


def dense_table_bytes(edges: list[int]) -> int:
    return 16 + 40 * (edges[-1] + 2 * (len(edges) - 1))


def dense_blocks(
    matrix: Dense, edges: list[int], is_last: bool, tables: int, channel: Channel, is_compact: bool
) -> list[DenseBlock]:
    """The panels of a block on the device, whose tables are sent to the address `tables`."""
    dtype, code = matrix.dtype, type_code(matrix.dtype)
    channel.send(np.array([1, 0], dtype), tables)
    one, zero, address, blocks = tables, tables + dtype.itemsize, tables + 16, []
    for first, last in itertools.pairwise(edges):
        table = np.empty((3, last - first + 2), np.int64)
        table[:, :-2] = matrix.table[0, first:last].T
        table[ADDRESS, -2:] = one if is_last and last == edges[-1] else zero, zero
        table[STRIDE, -2:], table[TYPE, -2:] = 0, code
        missing = np.zeros((last - first + 2, 2), np.int64)
        stored: Any = dtype.type if (table[TYPE] == code).all() else None
        if matrix.fills is not None:
            missing[:-2, 0], stored = matrix.mask_addresses[first:last], WITH_MISSING
            missing[:-2, 1] = matrix.fills[first:last].view(np.int64)
        channel.send(np.append(table, missing), address)
        X = DenseView(address, last - first, int(is_compact))
        blocks.append(DenseBlock(X, matrix.by_rows, dtype.type, stored, channel))
        address += table.nbytes + missing.nbytes
    return blocks
