"""The same estimators, where `cuml.linear_model` has them."""

from ._estimators.classifiers import LogisticRegression
from ._estimators.cv import LogisticRegressionCV
from ._estimators.elastic_net_cv import ElasticNetCV, LassoCV
from ._estimators.least_squares import ElasticNet, Lasso, LinearRegression, Ridge
from ._estimators.ridge_cv import RidgeCV

__all__ = [
    "ElasticNet",
    "ElasticNetCV",
    "Lasso",
    "LassoCV",
    "LinearRegression",
    "LogisticRegression",
    "LogisticRegressionCV",
    "Ridge",
    "RidgeCV",
]
