"""Quantile regression."""

from typing import Any, ClassVar

from .._model.families import Pinball
from .._model.loss import Loss
from .._model.penalty import Penalty
from .._placement.sources import DataStats
from .base import public
from .least_squares import AlphaRegressor
from .parameters import FRACTION, NOT_NEGATIVE, Rule, one_of
from .regressors import OffsetRegressor

SOLVERS = "tron", "highs", "highs-ds", "highs-ipm", "interior-point", "revised simplex"


@public
class QuantileRegressor(OffsetRegressor, AlphaRegressor):
    """Minimises the mean pinball loss + alpha ‖w‖₁, as scikit-learn's does.

    The loss is q (y - z) where y is above the score z, and (1 - q) (z - y) where it is below. The
    other parameters are as in `Lasso`.

    Examples
    --------
    >>> X, y = [[0], [1], [2], [3], [4]], [1, 3, 5, 7, 100]
    >>> QuantileRegressor(alpha=0).fit(X, y).coef_.round(3)
    array([2.])
    """

    _averages = True
    _rules: ClassVar[dict[str, Rule]] = {
        "quantile": (lambda q: FRACTION[0](q) and 0 < q < 1, "between 0 and 1"),
        "alpha": NOT_NEGATIVE,
        "solver": one_of(*SOLVERS),
        "solver_options": one_of(None, why="no linear program is solved; see tol and max_iter"),
    }
    quantile: float = 0.5
    alpha: float = 1.0
    solver: str = "highs"
    solver_options: Any = None
    warm_start: bool = False
    penalty_factors: Any = None
    standardization: bool = False

    def _loss(self, stats: DataStats) -> tuple[Loss, None]:
        return Pinball(parameter=float(self.quantile)), None

    def _peer(self) -> tuple[str, dict[str, Any]]:
        return "QuantileRegressor", {"quantile": self.quantile, "alpha": self.alpha}

    def _l1_ratio(self) -> float:
        return 1.0

    def _at_alpha(self, penalty: Penalty, alpha: float, weight: float) -> Penalty:
        return super()._at_alpha(penalty, alpha / 2, weight)  # the loss is not halved
