"""A pass over few dense columns: a thread holds a whole row, and its sums, in registers.

So a row needs no barrier, and all of its loads are in flight at once. The kernel is compiled for
one of a few widths. Spare columns repeat the last one, with a coefficient of 0.
A table's categorical columns are read in the same kernel.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
from numba import cuda, int32, int64

from ...._model.datafit import GRAM
from ...._model.passes import EVALUATE, Job
from ...layout import WARP, rounded
from ...primitives.columns import load_patch
from ...primitives.intrinsics import add_warp_sum, atomic_add, part, pointer_at, shared_at
from ...primitives.registers import (
    add_rows,
    each,
    load_aligned,
    row_products,
    scatter,
    series,
    squared,
    store_scaled,
    sum_for_lane,
    zeros,
)
from ...row_step import Operands, is_skipped, settings_of
from ...runtime.kernels import Grid, kernel
from ..categorical import CodesView, score_of, target_at, visit_levels
from ..frequent import Slots, add_to_target, close_slots, open_slots
from .gram import add_tile_gram, flush_tile_gram, root_of
from .patches import DenseView, Variant, missing_at, rows_at

THREADS = 128
LEAST_ROWS = 8 * THREADS  # of a block, to repay its atomics
# For each width: the most rows of a thread, which bound the rounding of its float32 sums. In a
# wider XᵀDX, fewer threads share each sum.
MOST_ROWS = {4: 512, 8: 512, 16: 512, 24: 128, 32: 128}
OTHER_REGISTERS = 64  # that a thread needs beside its row and its sums


class Places(NamedTuple):
    """In shared memory, in bytes. Any slots of levels come first."""

    coefficients: int
    tile: int  # a row for each thread: of X, or of its levels


@part
def _same(_: int, value: int) -> int:
    return value


@part
def _value_at(address: int, stored_and_real: Any) -> Any:
    stored, real = stored_and_real
    return real(pointer_at(address, stored)[0])


@part
def _add_sums(address: int, n_columns: int, sums: Any) -> None:
    lane, total = cuda.threadIdx.x & WARP - 1, sum_for_lane(sums)
    if lane < n_columns:
        atomic_add(pointer_at(address, np.float64), lane, total)


@part
def _score_only(field: int, places: Any, others: Any) -> float:
    return score_of(field, places, others[0])


@part
def _score_and_keep(field: int, places: Any, others: Any) -> float:
    """The targets wait in the tile for the row's ẑ."""
    coefficients, tile, slots = others
    cells = series(field * THREADS + cuda.threadIdx.x, THREADS, len(places))
    scatter(shared_at(tile, np.int32), cells, each(target_at, places, slots))
    return score_of(field, places, coefficients)


@part
def _add_to_kept(n_fields: int, tile: int, sums: Any) -> None:
    """Each target is read a turn ahead, so the tile has a row to spare."""
    targets, at, end = shared_at(tile, np.int32), int32(cuda.threadIdx.x), int32(n_fields * THREADS)
    following = targets[at]
    while at < end:
        at = int32(at + THREADS)
        target, following = following, targets[at]
        add_to_target(target, sums)


@functools.cache
def narrow_kernel(variant: Variant, stored: Any, width: int, by_rows: bool, batch: int) -> Any:
    """`by_rows`: a warp reads its rows as they lie, and turns them through shared memory.

    `batch` is that of the categorical columns, or 0 if there are none.
    """
    kind, (load, step, function, cache), real, has_diagonal, gram_real = variant
    finds_scores, finds_sums, has_gram = kind.finds_scores, kind.finds_sums, bool(gram_real)
    has_settings, is_uniform = kind == EVALUATE, isinstance(stored, type)
    pitch = _row_bytes(width, real) // np.dtype(real).itemsize
    gram_pitch = _row_bytes(width, real) // np.dtype(gram_real or real).itemsize
    row_lanes = 1 << (width - 1).bit_length()  # that read one row
    rows_at_once = WARP // row_lanes
    has_levels, visit = bool(batch), _score_and_keep if finds_sums else _score_only

    def narrow(
        X: DenseView,
        addresses: tuple,
        strides: tuple,
        forms: tuple,
        codes: CodesView,
        slots: Slots,
        places: Places,
        job: Job,
        out: Operands,
    ) -> None:
        if is_skipped(job):
            return
        thread, k, n_columns = int64(cuda.threadIdx.x), int64(cuda.blockIdx.x), X.n_columns
        lane, origin, intercept_at = (
            thread & WARP - 1,
            8 * k * out.pitch,
            n_columns + codes.n_levels,
        )
        coefficients = pointer_at(out.coefficients + origin, np.float64)
        w, tile, intercept = (
            shared_at(places.coefficients, real),
            shared_at(places.tile, real),
            real(0),
        )
        if finds_scores and thread < width:
            w[thread] = coefficients[thread] if thread < n_columns else 0.0
        has_intercept = out.width > intercept_at
        if finds_scores and has_intercept:
            intercept = real(coefficients[intercept_at])
        skip = 8 * n_columns
        of_levels = Operands(
            0, out.pitch, out.coefficients + skip, out.gradient + skip, out.curvature + skip, 0
        )
        if has_levels and finds_sums:
            open_slots(slots, has_diagonal)
        cuda.syncthreads()
        settings = settings_of(job, k, real) if has_settings else None
        if is_uniform:  # so that the compiler finds a row's offset once
            columns = addresses, each(_same, addresses, strides[0]), addresses, addresses
        else:
            columns = addresses, strides, forms, missing_at(X, series(0, 1, width))
        gradient = diagonal = zeros(width, real)
        if has_gram:
            gram, scaled = zeros(16, gram_real), shared_at(places.tile, gram_real)
        gradients = curvatures = real(0)
        loss, start = 0.0, job.first + cuda.blockIdx.y * THREADS
        while start < job.last:
            position, has_row = start + thread, start + thread < job.last
            if has_row:
                loaded = load(job, k, position)
            rows = rows_at(X, job, series(position, 1, 1))
            cuda.syncwarp()  # which also keeps the coefficients out of registers
            if by_rows and not job.active and position - lane + WARP <= job.last:
                j, below = lane & row_lanes - 1, lane // row_lanes
                first = addresses[0] + min(j, n_columns - 1) * (addresses[1] - addresses[0])
                first += (rows[0] - lane + below) * strides[0]
                sources = series(first, rows_at_once * strides[0], row_lanes)
                values = each(_value_at, sources, (stored, real))
                if j < width:
                    cell = (thread - lane + below) * pitch + j
                    scatter(tile, series(cell, rows_at_once * pitch, row_lanes), values)
                cuda.syncwarp()
                x = load_aligned(tile, thread * pitch, width)
            else:
                (x,) = load_patch(stored, real, columns, rows)
            z = intercept
            if has_levels:
                own = of_levels.coefficients + origin, places.tile, slots
                z += real(visit_levels(codes, rows[0], series(0, 1, batch), visit, own))
            if finds_scores:
                z += row_products((x,), load_aligned(w, 0, width))[0]
            derivative = curvature = real(0)
            if has_row:
                derivative, curvature, value = step(function, job, settings, k, position, loaded, z)
                loss += value
            if finds_sums:
                gradient = add_rows(gradient, (derivative,), (x,))
                gradients += derivative
            if has_diagonal:
                diagonal = add_rows(diagonal, (curvature,), squared((x,)))
                curvatures += curvature
            if has_levels and finds_sums and has_row:
                u, d = np.float64(derivative), np.float64(curvature)
                _add_to_kept(codes.n_fields, places.tile, (slots, of_levels, k, has_diagonal, u, d))
            if has_gram and job.curvature == GRAM:
                root = root_of(gram_real(curvature))
                store_scaled(scaled, (thread * gram_pitch,), (root,), (x,))
                scaled[thread * gram_pitch + n_columns] = root
                gram = add_tile_gram(gram, scaled, gram_pitch, out.width, THREADS)
            start += cuda.gridDim.y * THREADS
        add_warp_sum(out.loss, loss)
        if finds_sums:
            _add_sums(out.gradient + origin, n_columns, gradient)
            _add_sums(out.gradient + origin + 8 * intercept_at, has_intercept, (gradients,))
        if has_diagonal:
            _add_sums(out.curvature + origin, n_columns, diagonal)
            _add_sums(out.curvature + origin + 8 * intercept_at, has_intercept, (curvatures,))
        if has_levels and finds_sums:
            close_slots(slots, of_levels, k, has_diagonal)
        if has_gram and job.curvature == GRAM:
            matrix = out.curvature + origin * out.width
            flush_tile_gram(gram, scaled, (4, 1), matrix, out.width, THREADS)

    narrow.__annotations__ |= {
        "addresses": (int,) * width,
        "strides": (int,) * (1 if is_uniform else width),
        "forms": (int,) * (1 if is_uniform else width),
    }
    return kernel(narrow, cache, launch_bounds=(THREADS, _n_blocks(variant, width, has_levels)))


def padded_width(n_columns: int) -> int:
    return next(width for width in MOST_ROWS if width >= n_columns)


def _row_bytes(width: int, real: type) -> int:
    """An odd number of 16-byte words, so that the rows of a warp lie in different banks."""
    return width * np.dtype(real).itemsize + 16 | 16


def _n_blocks(variant: Variant, width: int, has_levels: bool) -> int:
    """That a multiprocessor's 65,536 registers are sure to hold."""
    n_vectors = 1 + variant.kind.finds_sums + variant.has_diagonal
    n_bytes = n_vectors * width * np.dtype(variant.real).itemsize
    n_bytes += 16 * np.dtype(variant.gram_real).itemsize if variant.gram_real else 0
    n_registers = n_bytes // 4 + OTHER_REGISTERS + 16 * has_levels
    return max(min(65536 // (THREADS * n_registers), 8), 2)


def narrow_pass(block: Any, variant: Variant, job: Job, out: Operands, levels: Any = None) -> None:
    """With a `CategoricalBlock`, whose coefficients follow the dense block's, over both."""
    width = len(block.padded_columns[0])
    by_rows = block.by_rows and block.is_uniform and not levels
    codes, slots, tile_bytes = CodesView(), Slots(), 0
    if levels:
        slots = levels.slots if variant.kind.finds_sums else slots
        codes = levels.X
        tile_bytes = 4 * THREADS * (codes.n_fields + 1)
    if by_rows or variant.gram_real:
        tile_bytes = THREADS * _row_bytes(width, variant.real) + 16
    if variant.gram_real:
        tile_bytes = max(tile_bytes, 16 * THREADS * np.dtype(variant.gram_real).itemsize)
    first = rounded(slots.shared_bytes(1 + variant.has_diagonal), 16)
    places = Places(first, first + 8 * width)
    rows = job.last - job.first, LEAST_ROWS, THREADS * MOST_ROWS[width]
    grid = Grid(job.n_outputs, *rows, THREADS, places.tile + tile_bytes)
    fused = narrow_kernel(variant, block.stored, width, by_rows, levels.batch if levels else 0)
    block.channel.launch(
        fused, grid, block.X, *block.padded_columns, codes, slots, places, job, out
    )
