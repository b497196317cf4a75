"""The levels' rows of XᵀDX: grouped sums of the numbers, and tables of weighted counts."""

import numpy as np

from ..._data.blocks.dense import Dense
from ..._model.passes import RUN, Job
from ..._runtime.jit import kernel
from ..row_step import CURVATURES, Step, next_tile, run_step
from ..simd.intrinsics import element_at, job_at
from .categorical import CategoricalBlock, find_cells
from .tiles import SPARE_VECTORS, DenseView, open_tile, source_of


@kernel
def _sweep(
    X: DenseView,
    fields: np.ndarray,
    columns: np.ndarray,
    step: Step,
    first: int,
    last: int,
    scratch: tuple,
    sums: np.ndarray,
) -> None:
    tile, cells, vectors, room, values, total = scratch
    job, width, piece = job_at(step.job), values.shape[1], first * 0
    while first < last:
        start, count = next_tile(job, first, last, RUN)
        while X.bounds[piece + 1] <= start:
            piece += 1
        count = min(count, X.bounds[piece + 1] - start)
        open_tile(X, piece, start, count, vectors, room)
        for j in range(width - 1):  # the last stays 1
            for i in range(count if X.by_rows else 0):
                values[i, j] = element_at(vectors[i], j, room)
            for i in range(0 if X.by_rows else count):
                values[i, j] = element_at(vectors[j], i, room)
        for f in range(len(fields)):
            find_cells(fields[f], start, count, cells[f])
            for i in range(count):
                cells[f, i] = columns[cells[f, i]]
        run_step(step, tile, first, start, count, total)
        first += count
        for k in range(len(sums)):
            for i in range(count):
                d, numbers = max(tile[CURVATURES, k, i], 0.0), values[i]
                for f in range(len(fields) if d else 0):
                    row = sums[k, cells[f, i]]
                    for j in range(width):
                        row[j] += d * numbers[j]
                    for other in range(f):
                        row[np.uint64(width) + cells[other, i]] += d


@kernel
def _spread(columns: np.ndarray, sums: np.ndarray, rows: np.ndarray) -> None:
    """From the sums of each combination of levels."""
    width = sums.shape[1]
    for at in range(len(sums)):
        for f in range(columns.shape[1]):
            row, d = rows[columns[at, f]], sums[at, width - 1]
            for j in range(width):
                row[j] += sums[at, j]
            row[width + columns[at, f]] += d / 2
            for other in range(f):
                row[width + columns[at, other]] += d


def level_rows(block: CategoricalBlock, numbers: Dense, step: Step, job: Job) -> np.ndarray:
    """As `Matrix.joined_gram` takes them. The step gives each row's D."""
    block.combine()
    if block.combined:
        inner, _, columns = block.combined
        sums, n = _sums(inner, numbers, step, job), block.size.n_columns
        rows = np.zeros((len(sums), n + 2, sums.shape[2] + n + 2))
        for own, found in zip(rows, sums, strict=True):
            _spread(columns, np.ascontiguousarray(found), own)
        return rows[:, :-2, :-2]
    sums, width, at = (
        _sums(block, numbers, step, job),
        numbers.size.n_columns + 1,
        np.arange(block.size.n_columns),
    )
    if len(block.fields) == 1:
        sums = np.pad(sums, [(0, 0), (0, 0), (0, len(at))])
    sums[:, at, width + at] = sums[:, :, width - 1] / 2
    return sums


def _sums(block: CategoricalBlock, numbers: Dense, step: Step, job: Job) -> np.ndarray:
    """Each level's with the numbers and the intercept; and with the levels of any fields before."""
    X, rows = source_of(numbers, numbers.dtype), range(job.first, job.last)
    n, width, n_levels = job.n_outputs, numbers.size.n_columns + 1, block.size.n_columns
    n_others = n_levels * (len(block.fields) > 1)
    shape = (RUN, width) if numbers.by_rows else (width, RUN)

    def sweep(part: slice) -> np.ndarray:
        scratch = (
            np.ones((4, n, RUN)),
            np.empty((len(block.fields), RUN), np.uint32),
            np.empty(shape[0] + SPARE_VECTORS, np.int64),
            np.empty(shape, numbers.dtype),
            np.ones((RUN, width)),
            np.zeros(1),
        )
        # Codes that are no level have a spare column.
        sums, own = np.zeros((n, n_levels + 2, width + n_others + 2)), rows[part]
        _sweep(X, block.fields, block.columns, step, own.start, own.stop, scratch, sums)
        return sums[:, :-2, :-2]

    return np.sum(block.threads.over(len(rows), sweep, n * width * len(block.fields)), axis=0)
