"""Support vector regression, and regression with a user's own loss."""

from collections.abc import Callable
from dataclasses import field, replace
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.metrics import r2_score

from .._compat.callbacks import with_callbacks
from .._data.inputs import as_table
from .._model.families import SQUARES, CustomLoss, EpsilonInsensitive, SquaredEpsilonInsensitive
from .._model.loss import Derivatives, Loss
from .._model.prediction import MEANS
from .._model.rows import Rows
from .._placement.sources import DataStats
from .base import LinearModel, public
from .parameters import PenaltyParameters, Rule, one_of

SVR_LOSSES = {
    "squared_epsilon_insensitive": SquaredEpsilonInsensitive,
    "epsilon_insensitive": EpsilonInsensitive,
}


class Regressor(RegressorMixin, LinearModel):
    _classifies = False

    def predict(self, X: Any) -> Any:
        """The score x·w + b of each row."""
        return self._predict(X)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The R² of `predict(X)`; with several targets, the mean of theirs."""
        return self._determination(X, Rows(y, sample_weight))

    def _determination(self, X: Any, rows: Rows) -> float:
        X = as_table(self._opened(X, rows.y))  # a reader can be read only once
        scores = [own._score(X, replace(rows, y=y)) for own, y in self._by_target(rows.y)]
        return float(np.mean(scores))

    def _score(self, X: Any, rows: Rows) -> float:
        if tally := self._tally_on_device(X, rows):
            return tally.score(self._classifies)
        truth, weights = self._truth(X, rows.y, rows.sample_weight)
        predictions = self._predict(X, output="numpy", offset=rows.offset)
        return float(r2_score(truth, predictions, sample_weight=weights))


class OffsetRegressor(Regressor):
    """An `offset` is added to each row's score. With none, it is 0."""

    _takes_offset = True

    @with_callbacks
    def fit(self, X: Any, y: Any, sample_weight: Any = None, *, offset: Any = None) -> Self:
        """Fit the model. If X is a path or a table of Arrow's, the others name its columns."""
        return self._fit(X, Rows(y, sample_weight, offset))

    def predict(self, X: Any, *, offset: Any = None) -> Any:
        """What is expected of each row's y."""
        return self._predict(X, MEANS, offset=offset)

    def score(self, X: Any, y: Any, sample_weight: Any = None, *, offset: Any = None) -> float:
        """The R² of `predict(X)`."""
        return self._determination(X, Rows(y, sample_weight, offset))


@public
class LinearSVR(Regressor, PenaltyParameters):
    """Linear support vector regression.

    Minimises ½‖w‖² + C Σ sᵢ max(0, |xᵢ·w + b - yᵢ| - epsilon)², or with
    `loss="epsilon_insensitive"` the same without the square. The latter is the default of
    scikit-learn and of cuML, which also has `penalty="l1"`. The other parameters are as in
    `LogisticRegression`; `coef_` has shape (n_features,).

    Examples
    --------
    >>> LinearSVR(loss="epsilon_insensitive", C=10).fit([[0], [1], [2]], [1, 3, 5]).coef_.round(3)
    array([2.])
    """

    _rules: ClassVar[dict[str, Rule]] = {"loss": one_of(*SVR_LOSSES)}
    epsilon: float = 0.0
    loss: str = "squared_epsilon_insensitive"
    penalty: str | None = "l2"
    C: float = 1.0
    warm_start: bool = False
    dual: bool | str = "auto"
    random_state: Any = None
    linesearch_max_iter: int = 100
    lbfgs_memory: int = 5
    l1_ratio: float | None = None
    standardization: bool = False

    def _loss(self, stats: DataStats) -> tuple[Loss, np.ndarray | None]:
        return SVR_LOSSES[self.loss](parameter=float(self.epsilon)), None


@public
class CustomLossRegressor(Regressor, PenaltyParameters):
    """A linear model with any smooth loss: minimises ½‖w‖² + C Σ sᵢ loss(yᵢ, xᵢ·w + b).

    `loss(y, z)` returns the loss and its first and second derivatives in z. It is compiled by
    Numba into the fused kernels of the host and the device, so it may use arithmetic, branches
    and the `math` module. None is the squared error. `predict` returns z, with no link applied.
    The other parameters are as in `LogisticRegression`.

    Examples
    --------
    >>> def squared(y, z):
    ...     return (z - y) ** 2, 2 * (z - y), 2.0
    >>> CustomLossRegressor(squared, C=0.25).fit([[0], [1], [2]], [1, 3, 5]).coef_.round(3)
    array([1.])
    """

    _rules: ClassVar[dict[str, Rule]] = {
        "loss": (lambda loss: loss is None or callable(loss), "a function of (y, z), or None")
    }
    loss: Callable[[float, float], Derivatives] | None = field(default=None, kw_only=False)
    penalty: str | None = "l2"
    C: float = 1.0
    warm_start: bool = False
    l1_ratio: float | None = None
    standardization: bool = False

    def _loss(self, stats: DataStats) -> tuple[Loss, np.ndarray | None]:
        return CustomLoss(function=self.loss) if self.loss else SQUARES, None
