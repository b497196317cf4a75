"""The same estimators, where `cuml.linear_model` has them."""

from ._estimators.classifiers import LogisticRegression
from ._estimators.cv import LogisticRegressionCV
from ._estimators.least_squares import ElasticNet, Lasso, LinearRegression, Ridge
from ._estimators.least_squares_cv import ElasticNetCV, LassoCV, RidgeCV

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
