"""The paths of least squares on each fold: from the folds' moments, or else fit by fit."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from .._model.datafit import DIAGONAL, Query, Rows
from .._model.penalty import Penalty
from .._placement.sources import DataStats, FitSpec, Part, Source
from .._placement.targets import host_rows
from .._solver.costs import has_gram
from .._solver.newton.grams import Grams
from .._solver.objective import Problem
from .._solver.proximal.quadratic import sweeps_for
from .._solver.solve import Solution
from .._solver.start import Start
from .folds import Fold, fold_weights
from .moments import Moments, Origin

Minimise = Callable[[Problem, Start | None], Solution]


def in_memory(source: Source) -> Part:
    if not isinstance(source, Part):
        raise TypeError(
            "With a Dataset, only least squares on up to 1023 columns of numbers is "
            "cross-validated, by a count of folds and no scorer. Anything else needs X in memory."
        )
    return source


class FoldFits(ABC):
    """Each of `tests` is a `Fold`, or a range of rows whose complement is trained on."""

    def __init__(
        self, source: Source, problem: Problem, tests: list[Any], has_intercept: bool
    ) -> None:
        self.source, self.problem, self.tests = source, problem, tests
        self.datafit: Any = problem.datafit
        self.rows: Rows | None = None  # the term's own, while it has a fold's
        self.has_intercept = has_intercept
        self.width = problem.size.n_columns + 1
        self.n_passes = 0.0

    def __len__(self) -> int:
        return len(self.tests)

    @abstractmethod
    def gradient(self) -> np.ndarray:
        """Of all rows' squares, with no coefficients but the best intercept."""

    @abstractmethod
    def training_weight(self, fold: int) -> float: ...

    @abstractmethod
    def path(self, fold: int, penalties: list[Penalty]) -> np.ndarray: ...

    @abstractmethod
    def held_out(self, fold: int, path: np.ndarray) -> tuple[np.ndarray, float, float]:
        """The squared errors, the targets' squares about their mean, and the weight."""

    def start(self, penalty: Penalty, mean: np.ndarray) -> Start:
        """Of the fit to all rows, given the mean of the folds' coefficients."""
        self.close()
        return Start(mean[None])

    def mean_squares(self, fold: int, path: np.ndarray) -> np.ndarray:
        errors, _, weight = self.held_out(fold, path)
        return errors / weight

    def determinations(self, fold: int, path: np.ndarray) -> np.ndarray:
        """R². As scikit-learn's, one row has none, and a constant target 1 if it is met, or 0."""
        if len(getattr(self.tests[fold], "test", self.tests[fold])) < 2:
            return np.full(len(path), np.nan)
        errors, variation, _ = self.held_out(fold, path)
        return 1 - errors / variation if variation > 0 else 1.0 * (errors == 0)

    def close(self) -> None:
        """Give the term all of its rows back."""
        if self.rows:
            self.datafit.set_rows(self.rows)
            self.rows = None

    def _select(self, fold: int, side: str) -> float:
        """Give the term the "train" or the "test" rows, and return their weight."""
        in_memory(self.source)
        self.rows, n_rows = self.rows or self.datafit.rows, self.problem.size.n_rows
        if isinstance(own := self.tests[fold], range):
            own = Fold(np.r_[: own.start, own.stop : n_rows], np.arange(own.start, own.stop))
        weights = host_rows(Rows(None, self.rows.weights)).weights
        weights = fold_weights(getattr(own, side), weights, n_rows)
        self.datafit.set_rows(Rows(self.rows.targets, weights))
        return _checked(weights.sum(), fold)


def _checked(weight: float, fold: int) -> float:
    if not weight > 0:
        raise ValueError(f"Fold {fold} has no row with a weight, to train on or to test on.")
    return weight


class ByMoments(FoldFits):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        datafit, n_rows, folds = self.datafit, self.problem.size.n_rows, range(len(self))
        self.origin = origin = Origin.of(datafit, n_rows, self.width, self.has_intercept)
        self.sweeps = sweeps_for(self.problem)
        if isinstance(self.tests[0], range):
            self.testing = [Moments.of(datafit, origin, rows) for rows in self.tests]
            self.n_passes += 1 if isinstance(self.source, Part) else len(self)
        else:
            self.testing = [self._moments(fold, "test") for fold in folds]
        if self._is_partition():
            self.training = [
                Moments.total(self.testing[:fold] + self.testing[fold + 1 :]) for fold in folds
            ]
            self.close()
            self.whole = Moments.total(self.testing)
        else:
            self.training = [self._moments(fold, "train") for fold in folds]
            self.close()
            self.whole, self.n_passes = Moments.of(datafit, origin), self.n_passes + 1

    def _moments(self, fold: int, side: str) -> Moments:
        self._select(fold, side)
        self.n_passes += 1
        return Moments.of(self.datafit, self.origin)

    def _is_partition(self) -> bool:
        """Whether each row is tested once, and trained on in all other folds."""
        if isinstance(self.tests[0], range):
            return True
        n_rows, tested = self.problem.size.n_rows, 0.0
        for train, test in self.tests:
            tested += (counts := fold_weights(test, None, n_rows))
            if (counts + fold_weights(train, None, n_rows) != 1).any():
                return False
        return bool(np.all(tested == 1))

    def gradient(self) -> np.ndarray:
        return self.whole.centred_gradient(self.origin)

    def training_weight(self, fold: int) -> float:
        return _checked(self.training[fold].weight, fold)

    def path(self, fold: int, penalties: list[Penalty]) -> np.ndarray:
        self.training_weight(fold)
        return self.training[fold].path(self.origin, penalties, self.sweeps)

    def held_out(self, fold: int, path: np.ndarray) -> tuple[np.ndarray, float, float]:
        own = self.testing[fold]
        variation = own.squares - own.gradient[-1] ** 2 / (4 * _checked(own.weight, fold))
        variation *= variation > 1e-14 * own.squares  # or it is rounding
        return own.squared_errors(self.origin, path), variation, own.weight

    def start(self, penalty: Penalty, mean: np.ndarray) -> Start:
        w = self.whole.path(self.origin, [penalty], self.sweeps)
        return Start(w, Grams(self.whole.gram[None], precise=True))


class ByFits(FoldFits):
    minimise: Minimise

    def _at_mean(self) -> Any:
        w = np.zeros((1, self.width))
        sums, self.n_passes = self.datafit.evaluate(Query(w, DIAGONAL)), self.n_passes + 2
        w[0, -1] = -sums.gradient[0, -1] / sums.curvature[0, -1]
        return sums, self.datafit.evaluate(Query(w))

    def gradient(self) -> np.ndarray:
        self.close()
        return self._at_mean()[self.has_intercept].gradient[0]

    def training_weight(self, fold: int) -> float:
        return self._select(fold, "train")

    def path(self, fold: int, penalties: list[Penalty]) -> np.ndarray:
        self._select(fold, "train")
        path, start = np.empty((len(penalties), self.width)), None
        for at, penalty in enumerate(penalties):
            solution = self.minimise(self.problem._replace(penalty=penalty), start)
            path[at], start = solution.coefficients[0], solution.as_start()
            self.n_passes += solution.n_passes
        return path

    def held_out(self, fold: int, path: np.ndarray) -> tuple[np.ndarray, float, float]:
        weight, self.n_passes = self._select(fold, "test"), self.n_passes + len(path)
        errors = [self.datafit.evaluate(Query(w[None])).loss for w in path]
        return np.array(errors), self._at_mean()[1].loss, weight


def fold_fits(
    source: Source,
    stats: DataStats,
    spec: FitSpec,
    tests: list[Any],
    has_intercept: bool,
    minimise: Minimise,
) -> FoldFits:
    problem = Problem(source.place(spec), stats.size, spec.loss, Penalty(1.0, None))
    if has_gram(stats.size, spec.loss):
        return ByMoments(source, problem, tests, has_intercept)
    fits = ByFits(in_memory(source), problem, tests, has_intercept)
    fits.minimise = minimise
    return fits
