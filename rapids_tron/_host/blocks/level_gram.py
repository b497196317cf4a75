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
            for i in range(count):
                vector, at = (vectors[i], j) if X.by_rows else (vectors[j], i)
                values[i, j] = element_at(vector, at, room)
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
                    row[np.uint64(width) + cells[f, i]] += 0.5 * d
                    for other in range(f):
                        row[np.uint64(width) + cells[other, i]] += d


def level_rows(block: CategoricalBlock, numbers: Dense, step: Step, job: Job) -> np.ndarray:
    """As `Matrix.joined_gram` takes them. The step gives each row's D."""
    X, rows = source_of(numbers, numbers.dtype), range(job.first, job.last)
    n, width, n_levels = job.n_outputs, numbers.size.n_columns + 1, block.size.n_columns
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
        sums, own = np.zeros((n, n_levels + 2, width + n_levels + 2)), rows[part]
        _sweep(X, block.fields, block.columns, step, own.start, own.stop, scratch, sums)
        return sums[:, :-2, :-2]

    return np.sum(block.threads.over(len(rows), sweep, n * width * len(block.fields)), axis=0)
