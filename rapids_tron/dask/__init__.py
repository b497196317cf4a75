"""The estimators for Dask collections, called as `cuml.dask`'s are. Needs the extra `dask`."""

from ._estimators import (
    ElasticNet,
    GammaRegressor,
    GeneralizedLinearRegressor,
    Lasso,
    LinearOneClassSVM,
    LinearRegression,
    LinearSVC,
    LinearSVR,
    LogisticRegression,
    PoissonRegressor,
    QuantileRegressor,
    Ridge,
    TweedieRegressor,
)
from ._searches import (
    ElasticNetCV,
    GeneralizedLinearRegressorCV,
    LassoCV,
    LinearSVCCV,
    LogisticRegressionCV,
    RidgeCV,
)

__all__ = [
    "ElasticNet",
    "ElasticNetCV",
    "GammaRegressor",
    "GeneralizedLinearRegressor",
    "GeneralizedLinearRegressorCV",
    "Lasso",
    "LassoCV",
    "LinearOneClassSVM",
    "LinearRegression",
    "LinearSVC",
    "LinearSVCCV",
    "LinearSVR",
    "LogisticRegression",
    "LogisticRegressionCV",
    "PoissonRegressor",
    "QuantileRegressor",
    "Ridge",
    "RidgeCV",
    "TweedieRegressor",
]


def _blank(name: str) -> object:
    """Pickles call this, so it must stay here."""
    return object.__new__(globals()[name])
