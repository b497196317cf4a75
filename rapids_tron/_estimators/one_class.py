"""The one-class SVM.

With b = -ρ and m = ν Σ sᵢxᵢ, its objective is ½‖w - m‖² - ½‖m‖² plus the pinball loss of the scores
at the quantile 1 - ν. So u = w - m solves a ridge problem, as the other models' coefficients do.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar, Self, TypeVar

import numpy as np
from sklearn.base import OutlierMixin

from .._compat.callbacks import with_callbacks
from .._model.datafit import DataFit, Forwarding, NotFiniteError, Query, Smoothing
from .._model.families import Pinball
from .._model.loss import Loss
from .._model.penalty import Penalty
from .._model.prediction import LABELS
from .._model.rows import Rows
from .._placement.sources import DataStats
from .._placement.training import Training
from .._solver.solution import Solution
from .base import LinearModel, public
from .parameters import FRACTION, Rule, one_of

T = TypeVar("T")
LEAST_SHARE = 1e-4  # of ½‖m‖². The optimum is 0 if the rows lie all round the origin


class Shifted(Forwarding):
    """The data fit of the coefficients plus m."""

    def __init__(self, datafit: DataFit, m: np.ndarray) -> None:
        self.datafit, self.m = datafit, m

    def forward(self, call: Callable[[DataFit, Query], T], query: Query) -> T:
        return call(self.datafit, self._shifted(query))

    def _shifted(self, query: Query) -> Query:
        own = query.smoothing
        own = own and own._replace(updates=tuple(map(self._shifted, own.updates)))
        w = None if query.coefficients is None else query.coefficients + self.m
        return replace(query, coefficients=w, smoothing=own)


@public
class LinearOneClassSVM(OutlierMixin, LinearModel):
    """Minimises ½‖w‖² - ν ρ Σ sᵢ + Σ sᵢ max(0, ρ - xᵢ·w), as LIBLINEAR's `-s 21` does.

    About a share `nu` of the rows have x·w < ρ, and are outliers. It separates the rows from the
    origin, so do not centre X: the optimum would be w = 0.

    Attributes
    ----------
    coef_ : shape (n_features,)
    offset_ : shape (1,), which is ρ; `intercept_` is -ρ

    Examples
    --------
    >>> model = LinearOneClassSVM(nu=0.3).fit([[1, 0], [4, 5], [5, 5], [5, 6], [6, 6]])
    >>> model.predict([[1, 1], [6, 5]])
    array([-1,  1])
    """

    _classifies, _needs_y = False, False
    penalized_intercept, intercept_scaling = False, 1
    _rules: ClassVar[dict[str, Rule]] = {
        "nu": (lambda nu: FRACTION[0](nu) and nu > 0, "above 0, and at most 1"),
        "fit_intercept": one_of(True, why="ρ is the intercept"),
        "positive": one_of(False),
        "bounds": one_of(None),
    }
    nu: float = 0.5

    @with_callbacks
    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """There is no y. It is here for pipelines, which pass one."""
        return self._fit(X, Rows(sample_weight=sample_weight))

    def _loss(self, stats: DataStats) -> tuple[Loss, None]:
        return Pinball(parameter=1 - float(self.nu)), None

    def _peer(self) -> tuple[str, dict[str, Any]]:
        return "SGDOneClassSVM", {"nu": self.nu}

    def _solve(self, training: Training, penalty: Penalty) -> Solution:
        problem = (training := training.with_host_vectors()).problem(penalty)
        (above := problem.origin())[0, -1] = 2.0  # where each row's ẑ is ν
        m = problem.datafit.evaluate(Query(above, smoothing=Smoothing(1.0))).gradient
        total, m[0, -1] = m[0, -1], 0.0
        if not math.isfinite(half_square := np.vdot(m, m) / 2):
            raise NotFiniteError
        problem = replace(
            problem,
            datafit=Shifted(problem.datafit, m),
            intercept=-2 * half_square / total,
            has_y=False,
        )
        solution = self._minimise(training, problem, None, self.tol / 2)
        value = solution.result.point.value
        share = max(half_square - value, LEAST_SHARE * half_square) / (value or 1)
        if solution.status.converged and solution.status.gap > share * self.tol**2 > 0:
            solution = self._minimise(
                training, problem, solution.as_start(), self.tol * math.sqrt(share)
            )
        point = solution.result.point._replace(value=solution.result.point.value - half_square)
        return solution._replace(
            coefficients=solution.coefficients + m,
            result=solution.result._replace(point=point),
            needs_float64=True,
        )

    @property
    def offset_(self) -> Any:
        return -self.intercept_

    def decision_function(self, X: Any) -> Any:
        """x·w - ρ, which is negative for an outlier."""
        return self._predict(X)

    def score_samples(self, X: Any) -> Any:
        """x·w."""
        model = self._model()
        return replace(model, linear=model.linear._replace(intercept=0.0)).predict(X)

    def predict(self, X: Any) -> Any:
        """1 where x·w > ρ, and else -1."""
        return self._predict(X, LABELS, np.array([-1, 1]))
