"""Fits of a fold at one penalty after another, each of which starts where the last one ended."""

import functools
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from .._model.datafit import DIAGONAL, NO_CURVATURE, DataFit, Evaluation, Forwarding, Query
from .._model.penalty import Penalty
from .._model.rows import Rows
from .._placement.targets import host_rows
from .._solver.problem import PassCounter, Problem
from .._solver.solution import Solution, Start
from .cross_validation import Path
from .folds import Fold, as_fold, counts_of

T = TypeVar("T")
Minimise = Callable[[Problem, Start | None], Solution]


class FoldFits:
    def __init__(self, problem: Problem, folds: Sequence[Fold | range], minimise: Minimise) -> None:
        self.problem, self.folds, self.minimise = problem, folds, minimise
        self.counter = PassCounter()
        self.last: Solution | None = None

    @functools.cached_property
    def _rows(self) -> Rows:
        """With the weights on the host. y stays where it lies."""
        assert self.problem.local is not None
        rows = self.problem.local.rows
        return replace(host_rows(replace(rows, y=None)), y=rows.y)

    def rows_of(self, fold: int, side: str) -> Rows:
        """With no weight outside the fold's "train" or "test" rows."""
        n_rows = self.problem.size.n_rows
        own = getattr(as_fold(self.folds[fold], n_rows), side)
        rows = self._rows.weighted(counts_of(own, n_rows))
        checked_weight(rows.sample_weight.sum(), fold)
        return rows

    def path(self, fold: int, penalties: list[Penalty]) -> Path:
        problem, start = self.problem.with_rows(self.rows_of(fold, "train")), None
        problem = replace(problem, datafit=_LastPasses(problem.datafit))
        coefficients, n_iter = [], []
        for penalty in penalties:
            self.last = self.minimise(replace(problem, penalty=penalty), start)
            start = self.last.as_start()
            coefficients.append(self.last.coefficients)
            n_iter.append(self.last.result.n_iter)
            self.counter.n_passes += self.last.n_passes
        return Path(np.array(coefficients), np.array(n_iter))


def checked_weight(weight: float, fold: int) -> float:
    if not weight > 0:
        raise ValueError(f"Fold {fold} has no row with a weight to train on, or none to test on.")
    return weight


class _LastPasses(Forwarding):
    """The data fit does not depend on C, so one fit's last pass is also the next one's first."""

    def __init__(self, datafit: DataFit) -> None:
        self.datafit = datafit
        self.latest: deque[tuple[Query, Evaluation]] = deque(maxlen=2)  # the last may be a probe

    def forward(self, call: Callable[[DataFit, Query], T], query: Query) -> T:
        return call(self.datafit, query)

    def evaluate(self, query: Query) -> Evaluation:
        is_plain = query.stride == 1 and not (query.products_follow or query.smoothing)
        if (
            not (is_plain and isinstance(query.coefficients, np.ndarray))
            or query.curvature == DIAGONAL
        ):
            return self.datafit.evaluate(query)
        for last, sums in self.latest if query.curvature == NO_CURVATURE else ():
            if last.precise >= query.precise and (last.coefficients == query.coefficients).all():
                return replace(sums, gradient=sums.gradient.copy())
        sums = self.datafit.evaluate(query)
        copy = replace(sums, gradient=sums.gradient.copy(), curvature=None)
        self.latest.append((replace(query, coefficients=query.coefficients.copy()), copy))
        return sums
