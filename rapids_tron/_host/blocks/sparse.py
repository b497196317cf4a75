"""A pass over CSR data, which reads each row once for both Xw and Xᵀẑ.

Each thread has a table of cells, in which a column's coefficient lies beside its sums: the cache
line that the gather fetched is then the one that the scatter needs.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._data.blocks.sparse import Csr
from ..._model.datafit import DIAGONAL, GRAM
from ..._model.passes import RUN, Job
from ..._runtime.jit import inlined, kernel
from ..._runtime.threads import ThreadPool
from ..row_step import CURVATURES, SCORES, Step, cached_at, next_tile, run_step, vector_sum
from ..simd.intrinsics import LANES, aligned, doubles_at, job_at, prefetch, row_address
from .sparse_many import sparse_many

TILE_VALUES = 512
CACHED_TABLE_BYTES = 2 << 20  # the cells of a larger table are prefetched
STREAM_AHEAD, CELLS_AHEAD = np.uint64(512), np.uint64(32)  # in entries
# The threads' tables together take at most half the size of X, or else this much.
SMALL_TABLES_BYTES = 64 << 20
# Unsigned indices need no check for wraparound.
ONE, TWO, THREE, FOUR = np.arange(1, 5, dtype=np.uint64)


class CsrView(NamedTuple):
    data: np.ndarray
    indices: np.ndarray
    indptr: np.ndarray


@inlined
def _gather(X: CsrView, row: int, cells: np.ndarray, width: np.uint64) -> float:
    at, stop = np.uint64(X.indptr[row]), np.uint64(X.indptr[row + 1])
    a = b = c = d = 0.0
    is_large, last = cells.nbytes > CACHED_TABLE_BYTES, np.uint64(len(X.indices) - 1)
    while at + THREE < stop:
        prefetch(row_address(X.data, at + STREAM_AHEAD))
        prefetch(row_address(X.indices, at + STREAM_AHEAD))
        if is_large and at + CELLS_AHEAD + THREE <= last:
            for ahead in range(CELLS_AHEAD, CELLS_AHEAD + FOUR):
                prefetch(row_address(cells, X.indices[at + ahead] * width))
        a += X.data[at] * cells[X.indices[at] * width]
        b += X.data[at + ONE] * cells[X.indices[at + ONE] * width]
        c += X.data[at + TWO] * cells[X.indices[at + TWO] * width]
        d += X.data[at + THREE] * cells[X.indices[at + THREE] * width]
        at += FOUR
    while at < stop:
        a += X.data[at] * cells[X.indices[at] * width]
        at += ONE
    return (a + b) + (c + d)


@inlined
def _add_outer_product(X: CsrView, row: int, curvature: float, gram: np.ndarray) -> None:
    """Add half of it: the matrix plus its transpose is the whole, whatever the indices' order."""
    start, intercept = np.uint64(X.indptr[row]), gram[len(gram) - 1]
    for a in range(start, np.uint64(X.indptr[row + 1])):
        scaled, line = curvature * X.data[a], gram[X.indices[a]]
        for b in range(start, a):
            line[X.indices[b]] += scaled * X.data[b]
        line[X.indices[a]] += 0.5 * scaled * X.data[a]
        intercept[X.indices[a]] += scaled
    intercept[len(gram) - 1] += 0.5 * curvature


@kernel
def _sweep(
    X: CsrView,
    step: Step,
    first: int,
    last: int,
    coefficients: np.ndarray,
    tile: np.ndarray,
    table: np.ndarray,
    gram: np.ndarray,
    total: np.ndarray,
) -> None:
    """Rows `first` to `last` of the sample. A cell is (w, Xᵀẑ), then the diagonal if wanted."""
    job, (n_outputs, n_cells) = job_at(step.job), coefficients.shape
    width = np.uint64(table.shape[1] // n_cells)
    for k in range(n_outputs):
        cells = table[k]
        for j in range(np.uint64(n_cells)):
            cells[j * width + width - ONE] = cells[j * width + ONE] = 0.0
            cells[j * width] = coefficients[k, j]
    bias = np.uint64(n_cells - 1) * width
    while first < last:
        start, count = next_tile(job, first, last, tile.shape[2])
        position, first = first, first + count
        for k in range(n_outputs if step.finds_scores else 0):
            cached = doubles_at(cached_at(job, k, position))
            for i in range(count):
                score = coefficients[k, n_cells - 1]
                if not (step.skips_inactive and cached[i] == 0.0):
                    score += _gather(X, start + i, table[k], width)
                tile[SCORES, k, i] = score
        run_step(step, tile, position, start, count, total)
        for k in range(n_outputs if step.finds_sums else 0):
            cells = table[k]
            for i in range(count):
                gradient, curvature = tile[SCORES, k, i], tile[CURVATURES, k, i]
                entries = range(np.uint64(X.indptr[start + i]), np.uint64(X.indptr[start + i + 1]))
                if job.curvature == DIAGONAL and curvature != 0.0:
                    for at in entries:
                        cell, x = X.indices[at] * width, X.data[at]
                        cells[cell + ONE] += gradient * x
                        cells[cell + TWO] += curvature * x * x
                elif gradient != 0.0:
                    factor = cells.dtype.type(gradient)
                    for at in entries:
                        cells[X.indices[at] * width + ONE] += factor * cells.dtype.type(X.data[at])
                if job.curvature == GRAM and curvature > 0.0:
                    _add_outer_product(X, start + i, curvature, gram[k])
            cells[bias + ONE] += vector_sum(tile[SCORES, k], count)
            if job.curvature == DIAGONAL:
                cells[bias + TWO] += vector_sum(tile[CURVATURES, k], count)


@kernel
def _sum_tables(tables: np.ndarray, field: int, first: int, last: int, out: np.ndarray) -> None:
    width = np.uint64(tables.shape[1] // out.size)
    out[first:last] = 0.0
    for start in range(first, last, 1024):  # a stretch that stays in the cache
        for table in tables:
            for j in range(np.uint64(start), np.uint64(min(start + 1024, last))):
                out[j] += table[j * width + np.uint64(field)]


def _read_only(array: np.ndarray) -> np.ndarray:
    """Numba compiles once for writable arrays and again for others; make them all alike."""
    view = array.view()
    view.flags.writeable = False
    return view


def source_of(matrix: Csr) -> CsrView:
    data, indices, indptr = map(np.asarray, matrix.arrays)
    return CsrView(*map(_read_only, (data, indices.view(f"u{indices.itemsize}"), indptr)))


class SparseBlock:
    def __init__(self, matrix: Csr, threads: ThreadPool) -> None:
        self.X, self.threads, self.size = source_of(matrix), threads, matrix.size
        self.budget = max(sum(array.nbytes for array in matrix.arrays) // 2, SMALL_TABLES_BYTES)
        self.memory = np.empty(0, np.uint8)
        rows = TILE_VALUES * self.size.n_rows // max(self.size.n_values, 1)
        self.tile_rows = min(max(rows // 4 * 4, 4), RUN)

    def run(
        self, step: Step, job: Job, coefficients: np.ndarray, precise: bool
    ) -> tuple[float, np.ndarray, np.ndarray | None]:
        n, width = coefficients.shape
        real = np.dtype(np.float32 if step.is_product and not precise else np.float64)
        if n > 1 and job.curvature != GRAM:
            return sparse_many(self, step, job, coefficients, real)
        table_bytes = (3 if job.curvature == DIAGONAL else 2) * n * width * real.itemsize
        gram_shape = (n, width, width) if job.curvature == GRAM else (0, 0, 0)
        edges = self.edges(job, n, table_bytes + 8 * math.prod(gram_shape))
        n_parts = len(edges) - 1
        tables = self.room(n_parts * table_bytes).view(real).reshape(n_parts, -1)

        def sweep(part: int) -> tuple[float, np.ndarray]:
            height = self.tile_rows if n == 1 else max(self.tile_rows // LANES, 1) * LANES
            tile, gram, total = np.ones((4, n, height)), np.zeros(gram_shape), np.zeros(1)
            table = tables[part].reshape(n, -1)
            _sweep(self.X, step, *edges[part : part + 2], coefficients, tile, table, gram, total)
            return total[0], gram

        def summed(field: int) -> np.ndarray:
            out = np.empty(n * width)
            self.threads.over(
                out.size, lambda at: _sum_tables(tables, field, at.start, at.stop, out)
            )
            return out.reshape(n, width)

        losses, grams = zip(*self.threads.run(sweep, n_parts), strict=True)
        if job.curvature == GRAM:
            half = sum(grams[1:], grams[0])
            return sum(losses), summed(1), half + half.transpose(0, 2, 1)
        return sum(losses), summed(1), summed(2) if job.curvature == DIAGONAL else None

    def room(self, n_bytes: int) -> np.ndarray:
        if self.memory.size < n_bytes:  # kept, since fresh pages are slow
            self.memory = aligned((n_bytes,), np.uint8)
        return self.memory[:n_bytes]

    def edges(self, job: Job, work: float, n_bytes: int) -> list[int]:
        """Split the rows into parts of as many values. A value takes `work`; a part, `n_bytes`."""
        rows = range(job.first, job.last)
        wanted = self.threads.parts_for(work * self.size.n_values * len(rows) / self.size.n_rows)
        n_parts = max(1, min(wanted, self.budget // max(n_bytes, 1)))
        if job.stride > 1:
            return [rows.start + len(rows) * part // n_parts for part in range(n_parts + 1)]
        indptr = self.X.indptr[rows.start : rows.stop + 1]
        first, count = int(indptr[0]), int(indptr[-1] - indptr[0])
        marks = np.array([first + count * part // n_parts for part in range(n_parts)], indptr.dtype)
        return [*(rows.start + indptr.searchsorted(marks)).tolist(), rows.stop]
