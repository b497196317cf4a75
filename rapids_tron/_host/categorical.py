"""A pass over a categorical column: a gather for the scores, and a scatter for the sums."""

import numpy as np

from .._data.matrix import Categorical
from .._model.passes import RUN, Job
from .._model.terms import DIAGONAL
from .._runtime.jit import kernel
from .._runtime.threads import Team
from .intrinsics import job_at
from .rows import SCORES, Step, line_sum, next_tile, run_step


@kernel
def _sweep(
    codes: np.ndarray,
    step: Step,
    first: int,
    last: int,
    coefficients: np.ndarray,
    tile: np.ndarray,
    sums: np.ndarray,
    total: np.ndarray,
) -> None:
    """Plane 0 of the sums is Xᵀẑ; plane 1, the diagonal, which for ones and zeros is XᵀD."""
    job, n_levels = job_at(step.job), coefficients.shape[1] - 1
    while first < last:
        start, count = next_tile(job, first, last, RUN)
        for k in range(job.n_outputs if step.finds_scores else 0):
            for i in range(count):
                code = codes[start + i]
                level = coefficients[k, code] if 0 <= code < n_levels else 0.0
                tile[SCORES, k, i] = level + coefficients[k, n_levels]
        run_step(step, tile, first, start, count, total)
        first += count
        for plane in range(step.finds_sums + (job.curvature == DIAGONAL)):
            for k in range(job.n_outputs):
                sums[plane, k, n_levels] += line_sum(tile[plane, k], count)
                for i in range(count):
                    if 0 <= codes[start + i] < n_levels:
                        sums[plane, k, codes[start + i]] += tile[plane, k, i]


class CategoricalBlock:
    def __init__(self, block: Categorical, team: Team) -> None:
        self.codes, self.team, self.size = block.codes, team, block.size

    def run(
        self, step: Step, job: Job, coefficients: np.ndarray, precise: bool
    ) -> tuple[float, np.ndarray, np.ndarray | None]:
        rows = range(job.first, job.last)

        def sweep(part: slice) -> tuple[float, np.ndarray]:
            tile, total = np.ones((4, job.n_outputs, RUN)), np.zeros(1)
            sums, own = np.zeros((2, *coefficients.shape)), rows[part]
            _sweep(self.codes, step, own.start, own.stop, coefficients, tile, sums, total)
            return total[0], sums

        losses, parts = zip(*self.team.over(len(rows), sweep, job.n_outputs), strict=True)
        sums = np.sum(parts, axis=0)
        return sum(losses), sums[0], sums[1] if job.curvature == DIAGONAL else None
