"""Support vector regression, and regression with a user's own loss."""

from collections.abc import Callable
from dataclasses import field
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import RegressorMixin

from .._compat.callbacks import with_callbacks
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
        return self._score(X, Rows(y, sample_weight))


class OffsetRegressor(Regressor):
    """An `offset` is added to each row's score. A model fitted with one needs one to predict."""

    _takes_offset = True

    @with_callbacks
    def fit(self, X: Any, y: Any, sample_weight: Any = None, *, offset: Any = None) -> Self:
        """Fit the model. If X is a path or a table of Arrow's, the others name its columns."""
        return self._fit(X, Rows(y, sample_weight, offset))

    def predict(self, X: Any, *, offset: Any = None) -> Any:
        """What is expected of each row's y."""
        return self._predict(X, MEANS, offset=offset)

    def score(self, X: Any, y: Any, sample_weight: Any = None, *, offset: Any = None) -> float:
        """The R² of `predict(X)`, against the intercept and the offset."""
        return self._score(X, Rows(y, sample_weight, offset))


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

    def _peer(self) -> tuple[str, dict[str, Any]]:
        return "LinearSVR", self._settings_with_C() | {"loss": self.loss, "epsilon": self.epsilon}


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

    def _peer(self) -> tuple[str, dict[str, Any]]:
        """Both predict the score."""
        return "LinearSVR", self._settings_with_C() | {"loss": "squared_epsilon_insensitive"}
