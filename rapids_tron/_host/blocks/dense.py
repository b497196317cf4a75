"""A pass over dense data, a cache-sized tile at a time.

A tile is a set of vectors in memory, read in place: its rows or its columns. Xw and Xᵀẑ are then
the same two routines in either layout, with their roles swapped.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from ..._data.blocks.dense import STRIDE, Dense
from ..._model.datafit import DIAGONAL, GRAM
from ..._model.passes import RUN, Job
from ..._runtime.jit import kernel
from ..._runtime.threads import ThreadPool
from ..row_step import CURVATURES, SCORES, Step, cached_at, next_tile, run_step, vector_sum
from ..simd.intrinsics import LANES, aligned, doubles_at, job_at, padded, row_address
from ..simd.products import add_vectors, dot_vectors
from .dense_many import dense_many
from .gram import DEPTH, add_gram, flush_gram, panel_width
from .tiles import SPARE_VECTORS, DenseView, open_tile, source_of

TILE_BYTES = 1 << 17
ROWS_PER_FLUSH = 4096  # a float32 Gram matrix joins the float64 one after this many rows


class Scratch(NamedTuple):
    vectors: np.ndarray  # the tile's addresses
    converted: np.ndarray  # room for vectors of another type or stride; gives the vectors' type
    panels: np.ndarray
    partial_gram: np.ndarray


@kernel
def _sweep(
    X: DenseView,
    step: Step,
    tile_rows: int,
    first: int,
    last: int,
    coefs: np.ndarray,
    intercepts: np.ndarray,
    tile: np.ndarray,
    scratch: Scratch,
    sums: np.ndarray,
    intercept_sums: np.ndarray,
    gram: np.ndarray,
    total: np.ndarray,
) -> None:
    """Rows `first` to `last` of the sample. Plane 0 of the sums is Xᵀẑ; plane 1, the diagonal."""
    job, n_outputs, n_columns = job_at(step.job), len(intercepts), X.table.shape[1]
    vectors, like, scores = scratch.vectors, scratch.converted, tile[SCORES]
    piece = unflushed = first * 0  # an int64, not a literal that would compile helpers twice
    while first < last:
        start, count = next_tile(job, first, last, tile_rows)
        while X.bounds[piece + 1] <= start:
            piece += 1
        count = min(count, X.bounds[piece + 1] - start)
        position, first = first, first + count
        open_tile(X, piece, start, count, vectors, like)
        # Each half of the pass prefetches half of the next tile, so that memory is never idle.
        ahead = count * X.table[piece, 0, STRIDE]
        if step.skips_inactive and X.by_rows:
            cached = doubles_at(cached_at(job, 0, position))
            for i in range(count):
                # Outside the active set, read a cached vector of zeros instead.
                vectors[i] = vectors[i] if cached[i] else row_address(coefs, 1)

        for k in range(n_outputs):
            vector = scores[k]
            for i in range(count):
                vector[i] = intercepts[k]
        shape = (count, n_columns) if X.by_rows else (n_columns, count)
        own = vectors, shape[0], shape[1], like, ahead
        if step.finds_scores and X.by_rows:
            dot_vectors(own, coefs, scores, count < 0)
        elif step.finds_scores:
            add_vectors(own, coefs, scores, count < 0)
        run_step(step, tile, position, start, count, total)
        if not step.finds_sums:
            continue

        for plane in range(2 if job.curvature == DIAGONAL else 1):
            factors = tile[plane]
            for k in range(n_outputs):
                intercept_sums[plane, k] += vector_sum(factors[k], count)
                for i in range(count, count + LANES):
                    factors[k, i] = 0.0
            if X.by_rows:
                add_vectors(own, factors, sums[plane], plane == 1)
            else:
                dot_vectors(own, factors, sums[plane], plane == 1)
        if job.curvature == GRAM:
            for k in range(n_outputs):
                buffers = tile[CURVATURES, k], scratch.panels, scratch.partial_gram[k]
                add_gram(vectors, like, X.by_rows, count, n_columns, *buffers)
            unflushed += count
            if unflushed >= ROWS_PER_FLUSH or first == last:
                flush_gram(scratch.partial_gram, gram)
                unflushed = 0


class DenseBlock:
    def __init__(self, matrix: Dense, threads: ThreadPool) -> None:
        self.matrix, self.threads, self.size = matrix, threads, matrix.size

    def _tile_rows(self, curvature: int) -> int:
        if curvature == GRAM:
            return DEPTH
        fitting = TILE_BYTES // (self.size.n_columns * self.matrix.dtype.itemsize)
        return int(np.clip(fitting // 8 * 8, 8 if self.matrix.by_rows else 128, RUN))

    def run(
        self, step: Step, job: Job, coefficients: np.ndarray, precise: bool
    ) -> tuple[float, np.ndarray, np.ndarray | None]:
        matrix, (n, width) = self.matrix, coefficients.shape
        if n > 1 and job.curvature != GRAM:
            is_single = not precise and (step.is_product or matrix.dtype == np.float32)
            return dense_many(matrix, self.threads, step, job, coefficients, is_single)
        X = source_of(matrix, matrix.dtype)
        rows, tile_rows = range(job.first, job.last), self._tile_rows(job.curvature)
        n_grams = n if job.curvature == GRAM else 0
        real = np.float64 if precise and n_grams else np.float32
        coefs = aligned((n + 1, padded(width + 3)))  # the last vector stays zero
        coefs[:n, : width - 1] = coefficients[:, :-1]
        intercepts = coefficients[:, -1].copy()

        def prepare() -> tuple:
            tile = aligned((4, n, padded(tile_rows + LANES - 1)))
            tile[-1] = 1.0
            scratch = self._scratch(tile_rows, n_grams, real)
            sums = aligned((2, n, coefs.shape[1]))
            gram = np.zeros((n_grams, width, width))
            return tile, scratch, sums, np.zeros((2, n)), gram, np.zeros(1)

        def sweep(part: slice) -> tuple[float, np.ndarray, np.ndarray]:
            *_, sums, intercept_sums, gram, total = buffers = prepare()
            own = rows[part]
            _sweep(X, step, tile_rows, own.start, own.stop, coefs, intercepts, *buffers)
            sums[:, :, width - 1] = intercept_sums
            return total[0], sums[:, :, :width], gram

        parts = self.threads.over(len(rows), sweep, n * width * (3 if job.curvature == GRAM else 1))
        loss, sums, gram = (functools.reduce(np.add, values) for values in zip(*parts, strict=True))
        if job.curvature == GRAM:
            return loss, sums[0].copy(), gram + np.tril(gram, -1).transpose(0, 2, 1)
        return loss, sums[0].copy(), sums[1].copy() if job.curvature == DIAGONAL else None

    def _scratch(self, tile_rows: int, n_grams: int, real: type) -> Scratch:
        width, panel = self.size.n_columns + 1, panel_width(real)
        n_vectors, length = (tile_rows, width) if self.matrix.by_rows else (width, tile_rows)
        n_panels = math.ceil(width / panel) if n_grams else 0
        return Scratch(
            vectors=np.empty(n_vectors + SPARE_VECTORS, np.int64),
            converted=np.empty((n_vectors, length), self.matrix.dtype),
            panels=aligned((n_panels, DEPTH, panel), real),
            partial_gram=aligned((n_grams, n_panels * panel, n_panels * panel), real),
        )
