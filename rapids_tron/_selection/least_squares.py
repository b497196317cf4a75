"""The folds of a regression: fit by fit, or for least squares all from their moments."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._model.datafit import DIAGONAL, Evaluation, Query
from .._model.penalty import Penalty
from .._solver.newton.base import Grams
from .._solver.problem import Problem
from .._solver.proximal.quadratic import sweeps_for
from .._solver.solution import Start
from .cross_validation import Path
from .folds import Fold, Split, counts_of
from .moments import Moments, Origin
from .path import FoldFits, Minimise, checked_weight


class RegressionFits(FoldFits):
    def gradient(self) -> np.ndarray:
        """Of all rows' losses, with no coefficients but the best of those with no penalty."""
        penalty = self.problem.penalty
        is_free = np.broadcast_to(penalty.factors == 0, self.problem.size.n_columns)
        if self.problem.loss.is_quadratic and not is_free.any():
            return self._gradient_at_mean()
        lower, upper = penalty.bounds or (-np.inf, np.inf)
        pinned = np.clip(0.0, lower, upper)
        bounds = np.where(is_free, lower, pinned), np.where(is_free, upper, pinned)
        penalty = penalty._replace(C=np.inf, bounds=bounds)
        solution = self.minimise(replace(self.problem, penalty=penalty), None)
        self.counter.add(solution.n_passes)
        datafit = self.problem.counted(self.counter).datafit
        return datafit.evaluate(Query(solution.coefficients)).gradient[0]

    def _gradient_at_mean(self) -> np.ndarray:
        return self._at_mean(self.problem)[self.problem.penalty.intercept is not None].gradient[0]

    def training_weight(self, fold: int) -> float:
        return self.totals(fold).sum()

    def start(self, penalty: Penalty, mean: np.ndarray) -> Start:
        """Of the fit to all rows, given the mean of the folds' coefficients."""
        return Start(mean)

    def determinations(self, fold: int, path: np.ndarray) -> np.ndarray:
        """R². As scikit-learn's, one row has none, and a constant target 1 if it is met, or 0."""
        if len(getattr(self.folds[fold], "test", self.folds[fold])) < 2:
            return np.full(len(path), np.nan)
        errors, variation = self._held_out(fold, path)
        return 1 - errors / variation if variation > 0 else 1.0 * (errors == 0)

    def _held_out(self, fold: int, path: np.ndarray) -> tuple[np.ndarray, float]:
        """The squared errors, and the targets' squares about their mean."""
        errors = self.mean_losses(fold, path) * self.totals(fold, True).sum()
        return errors, self._at_mean(self.problem_of(fold, True))[1].loss

    def _at_mean(self, problem: Problem) -> tuple[Evaluation, Evaluation]:
        datafit = problem.counted(self.counter).datafit
        w = np.zeros((1, problem.size.n_columns + 1))
        sums = datafit.evaluate(Query(w, DIAGONAL))
        w[0, -1] = -sums.gradient[0, -1] / sums.curvature[0, -1]
        return sums, datafit.evaluate(Query(w))


class MomentFits(RegressionFits):
    def __init__(self, problem: Problem, folds: Sequence[Fold], minimise: Minimise) -> None:
        super().__init__(problem, folds, minimise)
        (n_rows, n_columns, *_), has_intercept = problem.size, problem.penalty.intercept is not None
        self.origin = Origin.of(problem.datafit, n_rows, n_columns + 1, has_intercept)
        self.sweeps, numbers = sweeps_for(problem), range(len(folds))
        self.testing = parts = [self._moments(fold, True) for fold in numbers]
        if self._is_partition():
            self.training = [Moments.total(parts[:fold] + parts[fold + 1 :]) for fold in numbers]
            self.whole = Moments.total(parts)
        else:
            self.training = [self._moments(fold, False) for fold in numbers]
            self.whole = Moments.of(problem.counted(self.counter).datafit, self.origin)

    def _moments(self, fold: int, is_test: bool) -> Moments:
        if isinstance(rows := self.folds[fold], range):
            return Moments.of(self.problem.counted(self.counter).datafit, self.origin, rows)
        problem = self.problem_of(fold, is_test)
        return Moments.of(problem.counted(self.counter).datafit, self.origin)

    def _is_partition(self) -> bool:
        """Whether each row is tested once, and trained on in all other folds."""
        splits = [fold for fold in self.folds if isinstance(fold, Split)]
        n_rows, tested = self.problem.size.n_rows, np.zeros(())
        for train, test in splits:
            tested = tested + (counts := counts_of(test, n_rows))
            if (counts + counts_of(train, n_rows) != 1).any():
                return False
        return not splits or bool(np.all(tested == 1))

    def _gradient_at_mean(self) -> np.ndarray:
        return self.whole.centred_gradient(self.origin)

    def training_weight(self, fold: int) -> float:
        return checked_weight(self.training[fold].weight, fold)

    def path(self, fold: int, penalties: list[Penalty]) -> Path:
        self.training_weight(fold)
        coefficients = self.training[fold].path(self.origin, penalties, self.sweeps)
        return Path(coefficients[:, None], np.ones(len(penalties), int))

    def start(self, penalty: Penalty, mean: np.ndarray) -> Start:
        w = self.whole.path(self.origin, [penalty], self.sweeps)
        return Start(w, Grams(self.whole.gram[None], precise=True))

    def mean_losses(self, fold: int, path: np.ndarray) -> np.ndarray:
        return self._held_out(fold, path)[0] / self.testing[fold].weight

    def _held_out(self, fold: int, path: np.ndarray) -> tuple[np.ndarray, float]:
        own = self.testing[fold]
        variation = own.squares - own.gradient[-1] ** 2 / (4 * checked_weight(own.weight, fold))
        variation *= variation > 1e-14 * own.squares  # or it is rounding
        return own.squared_errors(self.origin, path[:, 0]), variation
