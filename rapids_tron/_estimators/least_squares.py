"""Least squares: plain, ridge, lasso and elastic net, with scikit-learn's objectives."""

import math
from dataclasses import field
from typing import Any, ClassVar

import numpy as np

from .._model.datafit import DataFit
from .._model.families import SQUARES
from .._model.loss import Loss
from .._model.penalty import Penalty
from .._placement.sources import DataStats
from .._placement.training import Training
from .._solver.newton.together import solve_together
from .._solver.plan import solves_together
from .._solver.solution import Solution, Start, stacked
from .base import public
from .parameters import FRACTION, Rule, one_of
from .regressors import Regressor
from .report import print_progress

RIDGE_SOLVERS = "auto tron eig svd qr cd qn cholesky lsqr lsmr sparse_cg sag saga lbfgs".split()


class AlphaRegressor(Regressor):
    """A regression whose penalty is weighed by alpha, and whose intercept is free."""

    _averages: ClassVar[bool] = False  # whether the objective has half the mean loss, or the sum
    penalized_intercept, intercept_scaling = False, 1

    def _at_alpha(self, penalty: Penalty, alpha: float, weight: float) -> Penalty:
        scale = 2 * float(alpha) * (weight if self._averages else 1)
        return penalty._replace(C=1 / scale if scale else math.inf)

    def _alphas(self, n_targets: int) -> np.ndarray:
        alphas = np.ravel(getattr(self, "alpha", getattr(self, "alpha_", 0.0)))
        alphas = alphas if alphas[0] is not None else np.zeros(1)
        if len(alphas) not in (1, n_targets):
            raise ValueError(
                "Number of targets and number of penalties do not correspond: "
                f"{len(alphas)} != {n_targets}"
            )
        return np.broadcast_to(alphas, n_targets)

    def _fitted_penalties(self, stats: DataStats, weight: float) -> list[Penalty]:
        (penalty,) = super()._fitted_penalties(stats, weight)
        return [self._at_alpha(penalty, alpha, weight) for alpha in self._alphas(stats.n_targets)]

    def _solve(self, training: Training, penalty: Penalty) -> Solution:
        stats = training.stats
        warm = self._warm_start(stats, stats.n_targets)
        starts = [Start(w[None]) for w in warm.coefficients] if warm else []
        alphas = self._alphas(stats.n_targets)
        penalties = [self._at_alpha(penalty, a, stats.weight) for a in alphas]
        return self._each_target(training, penalties, starts)

    def _each_target(
        self, training: Training, penalties: list[Penalty], starts: list[Start]
    ) -> Solution:
        if len({penalty.C for penalty in penalties}) > 1:  # their plans may differ
            training = training.with_host_vectors()
        solutions: list[Solution] = []
        for target, penalty in enumerate(penalties):
            start = starts[target] if starts else None
            if not start and solutions and (last := solutions[-1]).plan.is_direct:
                start = Start(np.zeros_like(last.coefficients), last.grams)
            solutions.append(self._minimise(training, training.problem(penalty, target), start))
        return stacked(solutions)

    def _shaped(self, coef: np.ndarray, intercept: np.ndarray) -> tuple[Any, Any]:
        return (coef[0], intercept[0]) if len(coef) == 1 else (coef, intercept)


class LeastSquares(AlphaRegressor):
    """Targets share the placed X, and if XᵀX can be had their passes too."""

    _has_many_targets: ClassVar[bool] = True
    _rules: ClassVar[dict[str, Rule]] = {"solver": one_of(*RIDGE_SOLVERS)}
    _peer_class: ClassVar[str]

    def _peer(self) -> tuple[str, dict[str, Any]]:
        settings: dict[str, Any] = {"positive": self.positive}
        if self._peer_class != "LinearRegression":
            settings["alpha"] = self._chosen("alpha", getattr(self, "alpha", 0))
        if self._peer_class == "ElasticNet":
            settings["l1_ratio"] = self._chosen("l1_ratio", self._l1_ratio())
        return self._peer_class, settings

    def _loss(self, stats: DataStats) -> tuple[Loss, np.ndarray | None]:
        return SQUARES, None

    def _each_target(
        self, training: Training, penalties: list[Penalty], starts: list[Start]
    ) -> Solution:
        # Callbacks and `max_iter` may end a fit between two steps, which the trust region allows.
        is_whole = not self._tasks and self.max_iter >= 2
        if is_whole and solves_together(training.stats.size, SQUARES, penalties, bool(starts)):
            training = training.with_host_vectors()

            def place(loss: Loss) -> DataFit:
                return training.source.place(training.spec._replace(loss=loss))

            if solution := solve_together(training.problem(penalties[0]), penalties, place):
                for step in solution.result.history if self.verbose else ():
                    print_progress(
                        step, solution.result.point._replace(value=step.objective - step.actual)
                    )
                return solution
        return super()._each_target(training, penalties, starts)


@public
class LinearRegression(LeastSquares):
    """Ordinary least squares: minimises Σ sᵢ (yᵢ - xᵢ·w - b)², for one target or several.

    Where there are many optima, it gives the one of least ‖w‖. The parameters are as in `Ridge`.

    Examples
    --------
    >>> LinearRegression().fit([[0], [1], [2]], [1, 3, 5]).coef_.round(6)
    array([2.])
    """

    _peer_class = "LinearRegression"
    tol: float = 1e-6
    algorithm: str = "auto"
    copy_X: bool = True


@public
class Ridge(LeastSquares):
    """Minimises Σ sᵢ (yᵢ - xᵢ·w - b)² + alpha ‖w‖², for one target or several.

    Parameters
    ----------
    alpha : float, or one for each target
    solver, algorithm, copy_X, precompute, selection, random_state
        For scikit-learn's and cuML's callers. The optimum does not depend on them.

    The others are as in `LogisticRegression`.

    Attributes
    ----------
    coef_ : shape (n_features,), or (n_targets, n_features)
    intercept_ : float, or shape (n_targets,)

    Examples
    --------
    >>> Ridge(alpha=2).fit([[0], [1], [2]], [1, 3, 5]).coef_.round(6)
    array([1.])
    """

    _peer_class = "Ridge"
    alpha: Any = field(default=1.0, kw_only=False)
    penalty_factors: Any = None
    standardization: bool = False
    tol: float = 1e-6
    solver: str = "auto"
    copy_X: bool = True
    random_state: Any = None


@public
class ElasticNet(LeastSquares):
    """Minimises Σ sᵢ (yᵢ - xᵢ·w - b)² / (2 Σ sᵢ) + alpha (l1_ratio ‖w‖₁ + (1 - l1_ratio) ½‖w‖²).

    Coefficients that the penalty removes are exactly 0. The other parameters are as in `Ridge`.

    Examples
    --------
    >>> ElasticNet(alpha=1.0).fit([[0, 1], [1, 0], [2, 1]], [1, 3, 5]).coef_.round(3)
    array([0.714, 0.   ])
    """

    _averages, _peer_class = True, "ElasticNet"
    _rules: ClassVar[dict[str, Rule]] = LeastSquares._rules | {"l1_ratio": FRACTION}
    alpha: float = field(default=1.0, kw_only=False)
    l1_ratio: float = 0.5
    warm_start: bool = False
    penalty_factors: Any = None
    standardization: bool = False
    solver: str = "auto"
    precompute: Any = False
    copy_X: bool = True
    selection: str = "cyclic"
    random_state: Any = None


@public
class Lasso(ElasticNet):
    """Minimises Σ sᵢ (yᵢ - xᵢ·w - b)² / (2 Σ sᵢ) + alpha ‖w‖₁: `ElasticNet` with `l1_ratio=1`.

    Examples
    --------
    >>> Lasso(alpha=1.0).fit([[0, 1], [1, 0], [2, 1]], [1, 3, 5]).coef_.round(3)
    array([0.5, 0. ])
    """

    _peer_class = "Lasso"
    l1_ratio: float = field(default=1.0, init=False)
