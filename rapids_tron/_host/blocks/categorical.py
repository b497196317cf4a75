"""A pass over categorical columns: a gather for the scores, and a scatter for the sums.

The kernel has a cell for each code of each field, so that it looks nothing else up. Coefficients
are moved to those cells before a pass, and sums from them after it.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ..._data.blocks.arrays import address_of
from ..._data.blocks.categorical import Categorical, Field
from ..._model.datafit import DIAGONAL
from ..._model.passes import RUN, Job
from ..._runtime.jit import helper, inlined, kernel
from ..._runtime.threads import ThreadPool
from ..row_step import CURVATURES, SCORES, Step, next_tile, run_step, vector_sum
from ..simd.intrinsics import job_at, pointer_at
from .tiles import is_present

ADDRESS, SIZE, MASK, N_CODES, FIRST_CELL = range(5)  # of a field
COMBINED_SHARE = 0.15  # of the rows: the most levels that all distinct combinations may have


@inlined
def _clipped(codes: np.ndarray, count: int, field: np.ndarray, cells: np.ndarray) -> None:
    null, first = np.uint64(field[N_CODES]), np.uint64(field[FIRST_CELL])
    for i in range(count):
        cells[i] = first + min(np.uint64(codes[i]), null)


@helper
def find_cells(field: np.ndarray, start: int, count: int, cells: np.ndarray) -> None:
    address = field[ADDRESS] + start * field[SIZE]
    if field[SIZE] == 1:
        _clipped(pointer_at(address, np.uint8), count, field, cells)
    elif field[SIZE] == 2:
        _clipped(pointer_at(address, np.uint16), count, field, cells)
    elif field[SIZE] == 4:
        _clipped(pointer_at(address, np.uint32), count, field, cells)
    else:
        _clipped(pointer_at(address, np.uint64), count, field, cells)
    for i in range(count if field[MASK] else 0):
        if not is_present(field[MASK], start + i):
            cells[i] = field[FIRST_CELL] + field[N_CODES]


@kernel
def _sweep(
    fields: np.ndarray,
    step: Step,
    first: int,
    last: int,
    coefficients: np.ndarray,
    tile: np.ndarray,
    cells: np.ndarray,
    sums: np.ndarray,
    total: np.ndarray,
) -> None:
    """A cell's sums are Xᵀẑ, and if wanted the diagonal, which for ones and zeros is XᵀD.

    Fields go four at a time, so that a frequent cell's additions do not wait for each other.
    """
    job, intercept, width = job_at(step.job), coefficients.shape[1] - 1, sums.shape[2]
    n_grouped = len(cells) // 4 * 4
    while first < last:
        start, count = next_tile(job, first, last, RUN)
        for f in range(len(fields)):
            find_cells(fields[f], start, count, cells[f])
        for k in range(job.n_outputs if step.finds_scores else 0):
            w, scores = coefficients[k], tile[SCORES, k]
            scores[:count] = w[intercept]
            for f in range(0, n_grouped, 4):
                a, b, c, d = cells[f], cells[f + 1], cells[f + 2], cells[f + 3]
                for i in range(count):
                    scores[i] += (w[a[i]] + w[b[i]]) + (w[c[i]] + w[d[i]])
            for f in range(n_grouped, len(cells)):
                a = cells[f]
                for i in range(count):
                    scores[i] += w[a[i]]
        run_step(step, tile, first, start, count, total)
        first += count
        for k in range(len(sums)):
            for plane in range(width):
                factors, own = tile[CURVATURES if plane else SCORES, k], sums[k, :, plane]
                own[intercept] += vector_sum(factors, count)
                for f in range(0, n_grouped, 4):
                    a, b, c, d = cells[f], cells[f + 1], cells[f + 2], cells[f + 3]
                    for i in range(count):
                        factor = factors[i]
                        own[a[i]] += factor
                        own[b[i]] += factor
                        own[c[i]] += factor
                        own[d[i]] += factor
                for f in range(n_grouped, len(cells)):
                    a = cells[f]
                    for i in range(count):
                        own[a[i]] += factors[i]


@kernel
def _append_digit(field: np.ndarray, base: int, keys: np.ndarray, cells: np.ndarray) -> None:
    for start in range(0, len(keys), RUN):
        count = min(RUN, len(keys) - start)
        find_cells(field, start, count, cells)
        for i in range(count):
            keys[start + i] = keys[start + i] * base + cells[i] - field[FIRST_CELL]


class Combined(NamedTuple):
    """A block whose one field is the distinct combinations of another's levels."""

    block: "CategoricalBlock"
    levels: Any  # a sparse (combinations, levels) matrix of ones
    columns: np.ndarray  # (combinations, fields): where those are

    def run(self, step: Step, job: Job, coefficients: np.ndarray, precise: bool) -> Any:
        own = np.c_[(self.levels @ coefficients[:, :-1].T).T, coefficients[:, -1]]
        loss, *sums = self.block.run(step, job, own, precise)
        return loss, *(x if x is None else np.c_[x[:, :-1] @ self.levels, x[:, -1]] for x in sums)


class CategoricalBlock:
    combined: Combined | None = None
    is_tried = False

    def __init__(self, block: Categorical, threads: ThreadPool) -> None:
        self.threads = threads
        self.size, self.own = block.size, [f.as_codes() for f in block.fields]
        firsts = np.cumsum([0, *(len(field.places) for field in self.own)])
        self.fields = np.array(
            [
                (
                    address_of(codes),
                    codes.dtype.itemsize,
                    mask.address if mask else 0,
                    len(places) - 1,
                    first,
                )
                for (codes, mask, places, _), first in zip(self.own, firsts, strict=False)
            ]
        )
        # Each cell's column, -1 being a spare one; and then the intercept's.
        self.columns = np.concatenate([*(f.places for f in self.own), [block.n_levels]])
        self.columns %= block.n_levels + 2

    def combine(self) -> None:
        """If the rows have few distinct combinations of levels, read those as the only field."""
        sizes, n_rows = [len(field.places) for field in self.own], self.size.n_rows
        if self.is_tried or len(sizes) < 2 or math.prod(sizes) > min(n_rows, 1 << 31):
            return
        self.is_tried, keys = True, np.zeros(n_rows, np.uint32)
        for field, size in zip(self.fields, sizes, strict=True):
            _append_digit(field, size, keys, np.empty(RUN, np.uint32))
        (is_used := np.zeros(math.prod(sizes), bool))[keys] = True
        if len(used := np.flatnonzero(is_used)) * len(sizes) > COMBINED_SHARE * n_rows:
            return
        codes = (is_used.cumsum() - 1).astype(np.min_scalar_type(len(used)))[keys]
        cells = self.fields[:, FIRST_CELL] + np.transpose(np.unravel_index(used, sizes))
        columns, ends = self.columns[cells], np.arange(0, cells.size + 1, len(sizes))
        shape = len(used), self.size.n_columns + 2
        levels = sp.csr_array((np.ones(cells.size), columns.ravel(), ends), shape)[:, :-2]
        only = Field(codes, None, np.r_[: len(used), -1].astype(np.int32))
        self.combined = Combined(
            CategoricalBlock(Categorical([only], (len(used),)), self.threads), levels, columns
        )

    def run(
        self, step: Step, job: Job, coefficients: np.ndarray, precise: bool
    ) -> tuple[float, np.ndarray, np.ndarray | None]:
        if self.combined:
            return self.combined.run(step, job, coefficients, precise)
        (n, width), rows = coefficients.shape, range(job.first, job.last)
        w = np.pad(coefficients, [(0, 0), (0, 1)]).take(self.columns, axis=1)
        shape = n * step.finds_sums, len(self.columns), 1 + (job.curvature == DIAGONAL)

        def sweep(part: slice) -> tuple[float, np.ndarray]:
            tile, sums, total, own = np.ones((4, n, RUN)), np.zeros(shape), np.zeros(1), rows[part]
            cells = np.empty((len(self.fields), RUN), np.uint32)
            _sweep(self.fields, step, own.start, own.stop, w, tile, cells, sums, total)
            return total[0], sums

        parts = self.threads.over(len(rows), sweep, n * len(self.fields))
        loss = sum(part[0] for part in parts)
        sums = sum((part[1] for part in parts[1:]), parts[0][1])
        out = np.zeros((shape[2], n, width))
        for plane, k in np.ndindex(shape[2], shape[0]):
            out[plane, k] = np.bincount(self.columns, sums[k, :, plane], width + 1)[:-1]
        return loss, out[0], out[1] if job.curvature == DIAGONAL else None
