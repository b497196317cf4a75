"""Fits of a fold at one penalty after another, each of which starts where the last one ended."""

from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from .._model.datafit import (
    DIAGONAL,
    NO_CURVATURE,
    DataFit,
    Evaluation,
    Forwarding,
    InMemory,
    Query,
)
from .._model.penalty import Penalty
from .._solver.problem import PassCounter, Problem
from .._solver.solution import Solution, Start
from .cross_validation import Path
from .folds import Fold, InFold, Side

T = TypeVar("T")
Minimise = Callable[[Problem, Start | None], Solution]


class FoldFits:
    def __init__(self, problem: Problem, folds: Sequence[Fold], minimise: Minimise) -> None:
        self.problem, self.folds, self.minimise = problem, folds, minimise
        self.counter = PassCounter()
        self.last: Solution | None = None
        self._totals: dict[tuple[int, bool], np.ndarray] = {}

    def problem_of(self, fold: int, is_test: bool = False) -> Problem:
        """With no weight outside that side of the fold."""
        side = Side.of(self.folds[fold], is_test, self.problem.size.n_rows)
        if self.problem.local:
            return replace(
                self.problem, datafit=(own := side.of_part(self.problem.local)), local=own
            )
        return replace(self.problem, datafit=InFold(self.problem.datafit, side))

    def totals(self, fold: int, is_test: bool = False) -> np.ndarray:
        """The weight of each class on that side; or in a regression, that of its rows."""
        if (fold, is_test) not in self._totals:
            datafit = self.problem_of(fold, is_test).datafit
            found = datafit.reduce(lambda part, _: part.class_totals(), Query(None))
            self._totals[fold, is_test] = found
        checked_weight(self._totals[fold, is_test].sum(), fold)
        return self._totals[fold, is_test]

    def mean_losses(self, fold: int, path: np.ndarray) -> np.ndarray:
        """On the rows to test on."""
        datafit = self.problem_of(fold, True).counted(self.counter).datafit
        self.counter.add(len(path) - 1)
        losses = datafit.reduce(
            lambda part, _: np.array([part.evaluate(Query(w)).loss for w in path]), Query(None)
        )
        return np.nan_to_num(losses, nan=np.inf, posinf=np.inf) / self.totals(fold, True).sum()

    def confusions(self, fold: int, path: np.ndarray) -> np.ndarray:
        """Likewise: the weight of the rows of each class, by the class that is predicted."""

        def count(part: InMemory, _: Query) -> np.ndarray:
            return np.array(part.on_backend(lambda backend: [backend.confusion(w) for w in path]))

        found = self.problem_of(fold, True).datafit.reduce(count, Query(None))
        checked_weight(found[0].sum(), fold)
        return found

    def path(self, fold: int, penalties: list[Penalty]) -> Path:
        problem, start = self.problem_of(fold), None
        problem = replace(problem, datafit=_LastPasses(problem.datafit))
        coefficients, n_iter = [], []
        for penalty in penalties:
            self.last = self.minimise(replace(problem, penalty=penalty), start)
            start = self.last.as_start()
            coefficients.append(self.last.coefficients)
            n_iter.append(self.last.result.n_iter)
            self.counter.add(self.last.n_passes)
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
