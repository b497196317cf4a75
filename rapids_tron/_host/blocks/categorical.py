"""A pass over categorical columns: a gather for the scores, and a scatter for the sums.

The kernel has a cell for each code of each field, so that it looks nothing else up. Coefficients
are moved to those cells before a pass, and sums from them after it.
"""

import numpy as np

from ..._data.blocks.arrays import address_of
from ..._data.blocks.categorical import Categorical
from ..._model.datafit import DIAGONAL
from ..._model.passes import RUN, Job
from ..._runtime.jit import helper, inlined, kernel
from ..._runtime.threads import ThreadPool
from ..row_step import CURVATURES, SCORES, Step, next_tile, run_step, vector_sum
from ..simd.intrinsics import job_at, pointer_at
from .tiles import is_present

ADDRESS, SIZE, MASK, N_CODES, FIRST_CELL = range(5)  # of a field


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
    while first < last:
        start, count = next_tile(job, first, last, RUN)
        for f in range(len(fields)):
            find_cells(fields[f], start, count, cells[f])
        for k in range(job.n_outputs if step.finds_scores else 0):
            w, scores = coefficients[k], tile[SCORES, k]
            scores[:count] = w[intercept]
            for f in range(0, len(cells), 4):
                a, b, c, d = cells[f], cells[f + 1], cells[f + 2], cells[f + 3]
                for i in range(count):
                    scores[i] += (w[a[i]] + w[b[i]]) + (w[c[i]] + w[d[i]])
        run_step(step, tile, first, start, count, total)
        first += count
        for k in range(len(sums)):
            for plane in range(width):
                factors, own = tile[CURVATURES if plane else SCORES, k], sums[k, :, plane]
                own[intercept] += vector_sum(factors, count)
                for f in range(0, len(cells), 4):
                    a, b, c, d = cells[f], cells[f + 1], cells[f + 2], cells[f + 3]
                    for i in range(count):
                        factor = factors[i]
                        own[a[i]] += factor
                        own[b[i]] += factor
                        own[c[i]] += factor
                        own[d[i]] += factor


class CategoricalBlock:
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
        # Each cell's column, -1 being a spare one. Then come those of the fields that pad the rest
        # to a multiple of four, which take them in turn, and the intercept's.
        self.spare, padding = firsts[-1], np.full(RUN, -1)
        self.columns = np.concatenate([*(f.places for f in self.own), padding, [block.n_levels]])
        self.columns %= block.n_levels + 2

    def run(
        self, step: Step, job: Job, coefficients: np.ndarray, precise: bool
    ) -> tuple[float, np.ndarray, np.ndarray | None]:
        (n, width), rows = coefficients.shape, range(job.first, job.last)
        w = np.pad(coefficients, [(0, 0), (0, 1)]).take(self.columns, axis=1)
        shape = n * step.finds_sums, len(self.columns), 1 + (job.curvature == DIAGONAL)

        def sweep(part: slice) -> tuple[float, np.ndarray]:
            tile, sums, total, own = np.ones((4, n, RUN)), np.zeros(shape), np.zeros(1), rows[part]
            cells = np.empty((-(-len(self.fields) // 4) * 4, RUN), np.uint32)
            cells[len(self.fields) :] = self.spare + np.arange(RUN)
            _sweep(self.fields, step, own.start, own.stop, w, tile, cells, sums, total)
            return total[0], sums

        parts = self.threads.over(len(rows), sweep, n * len(self.fields))
        loss = sum(part[0] for part in parts)
        sums = sum((part[1] for part in parts[1:]), parts[0][1])
        out = np.empty((shape[2], n, width))
        for plane, k in np.ndindex(shape[2], shape[0]):
            out[plane, k] = np.bincount(self.columns, sums[k, :, plane], width + 1)[:-1]
        return loss, out[0], out[1] if job.curvature == DIAGONAL else None
