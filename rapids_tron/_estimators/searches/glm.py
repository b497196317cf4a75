"""A generalised linear model, with alpha chosen along a path."""

from typing import Any, ClassVar

import numpy as np

from ..._model.penalty import Penalty
from ..base import public
from ..glm import GeneralizedLinearModel
from ..parameters import FRACTIONS, Rule
from .elastic_net import ElasticNetSearch

LEAST_L1_RATIO = 1e-3  # a ridge leaves no coefficient at 0, so glmnet takes its grid from this


@public
class GeneralizedLinearRegressorCV(ElasticNetSearch, GeneralizedLinearModel):
    """`GeneralizedLinearRegressor` with alpha and `l1_ratio` chosen by the held-out deviance.

    `l1_ratio`, `alphas`, `eps` and `cv` are as in `ElasticNetCV`.

    Attributes
    ----------
    alpha_, l1_ratio_, alphas_
    deviance_path_ : the mean deviances, shaped as `ElasticNetCV.mse_path_`

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> model = GeneralizedLinearRegressorCV(family="gamma", alphas=[1, 1e-4])
    >>> model.fit(*load_diabetes(return_X_y=True)).alpha_
    0.0001
    """

    _rules: ClassVar[dict[str, Rule]] = {"l1_ratio": FRACTIONS}
    family: str = "normal"
    link: str = "auto"
    l1_ratio: Any = 0
    alphas: Any = 25
    eps: float = 1e-6
    cv: Any = None
    penalty_factors: Any = None
    standardization: bool = False

    def _grid(self, gradient: np.ndarray, penalty: Penalty, weight: float) -> np.ndarray:
        penalty = penalty._replace(l1_ratio=max(penalty.l1_ratio, LEAST_L1_RATIO))
        return super()._grid(gradient, penalty, weight)

    def _set_errors(self, errors: np.ndarray) -> None:
        self.deviance_path_ = errors
