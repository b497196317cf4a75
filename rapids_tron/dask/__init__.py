"""The estimators for Dask collections, called as `cuml.dask`'s are. Needs the extra `dask`."""

from .._estimators import classifiers, glm, least_squares, one_class, quantile, regressors
from .._estimators.searches import classifiers as searched_classifiers
from .._estimators.searches import elastic_net, ridge
from .._estimators.searches import glm as searched_glm
from ._base import Distributed
from ._base import _blank as _blank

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


class LogisticRegression(Distributed, classifiers.LogisticRegression): ...


class LinearSVC(Distributed, classifiers.LinearSVC): ...


class LinearSVR(Distributed, regressors.LinearSVR): ...


class LinearRegression(Distributed, least_squares.LinearRegression): ...


class Ridge(Distributed, least_squares.Ridge): ...


class Lasso(Distributed, least_squares.Lasso): ...


class ElasticNet(Distributed, least_squares.ElasticNet): ...


class GeneralizedLinearRegressor(Distributed, glm.GeneralizedLinearRegressor): ...


class PoissonRegressor(Distributed, glm.PoissonRegressor): ...


class GammaRegressor(Distributed, glm.GammaRegressor): ...


class TweedieRegressor(Distributed, glm.TweedieRegressor): ...


class QuantileRegressor(Distributed, quantile.QuantileRegressor): ...


class LinearOneClassSVM(Distributed, one_class.LinearOneClassSVM): ...


class LogisticRegressionCV(Distributed, searched_classifiers.LogisticRegressionCV): ...


class LinearSVCCV(Distributed, searched_classifiers.LinearSVCCV): ...


class RidgeCV(Distributed, ridge.RidgeCV): ...


class LassoCV(Distributed, elastic_net.LassoCV): ...


class ElasticNetCV(Distributed, elastic_net.ElasticNetCV): ...


class GeneralizedLinearRegressorCV(Distributed, searched_glm.GeneralizedLinearRegressorCV): ...
