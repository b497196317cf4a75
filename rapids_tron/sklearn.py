"""scikit-learn's own estimators, with our fit in the place of theirs.

Each subclasses its namesake, so it has the installed version's parameters, defaults, objective,
warnings, attributes and NumPy results. X may also be on the device.

Examples
--------
>>> from rapids_tron.sklearn import Lasso
>>> Lasso(alpha=1.0).fit([[0, 1], [1, 0], [2, 1]], [1, 3, 5]).coef_.round(3)
array([0.5, 0. ])
"""

from typing import Any, Self

from sklearn import linear_model, svm

from ._estimators.callbacks import with_callbacks
from ._estimators.drop_in import DropInClassifier, DropInRegressor

__all__ = [
    "ElasticNet",
    "ElasticNetCV",
    "Lasso",
    "LassoCV",
    "LinearRegression",
    "LinearSVC",
    "LinearSVR",
    "LogisticRegression",
    "LogisticRegressionCV",
    "Ridge",
    "RidgeCV",
]


class LogisticRegression(DropInClassifier, linear_model.LogisticRegression):
    """`sklearn.linear_model.LogisticRegression`, fitted by TRON."""

    @with_callbacks
    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        return self._fit_by_tron(X, y, sample_weight)


class LogisticRegressionCV(DropInClassifier, linear_model.LogisticRegressionCV):
    """`sklearn.linear_model.LogisticRegressionCV`, fitted by TRON."""

    @with_callbacks
    def fit(self, X: Any, y: Any, sample_weight: Any = None, **params: Any) -> Self:
        return self._fit_by_tron(X, y, sample_weight, **params)


class LinearSVC(DropInClassifier, svm.LinearSVC):
    """`sklearn.svm.LinearSVC`, fitted by TRON. The intercept is penalised, as there."""

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        return self._fit_by_tron(X, y, sample_weight)


class LinearSVR(DropInRegressor, svm.LinearSVR):
    """`sklearn.svm.LinearSVR`, fitted by TRON. The intercept is penalised, as there."""

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        return self._fit_by_tron(X, y, sample_weight)


class LinearRegression(DropInRegressor, linear_model.LinearRegression):
    """`sklearn.linear_model.LinearRegression`, fitted by TRON."""

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        return self._fit_by_tron(X, y, sample_weight)


class Ridge(DropInRegressor, linear_model.Ridge):
    """`sklearn.linear_model.Ridge`, fitted by TRON."""

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        return self._fit_by_tron(X, y, sample_weight)


class RidgeCV(DropInRegressor, linear_model.RidgeCV):
    """`sklearn.linear_model.RidgeCV`, fitted by TRON."""

    def fit(self, X: Any, y: Any, sample_weight: Any = None, **params: Any) -> Self:
        return self._fit_by_tron(X, y, sample_weight, **params)


class ElasticNet(DropInRegressor, linear_model.ElasticNet):
    """`sklearn.linear_model.ElasticNet`, fitted by TRON."""

    def fit(self, X: Any, y: Any, sample_weight: Any = None, check_input: bool = True) -> Self:
        return self._fit_by_tron(X, y, sample_weight)


class Lasso(DropInRegressor, linear_model.Lasso):
    """`sklearn.linear_model.Lasso`, fitted by TRON."""

    def fit(self, X: Any, y: Any, sample_weight: Any = None, check_input: bool = True) -> Self:
        return self._fit_by_tron(X, y, sample_weight)


class ElasticNetCV(DropInRegressor, linear_model.ElasticNetCV):
    """`sklearn.linear_model.ElasticNetCV`, fitted by TRON."""

    def fit(self, X: Any, y: Any, sample_weight: Any = None, **params: Any) -> Self:
        return self._fit_by_tron(X, y, sample_weight, **params)


class LassoCV(DropInRegressor, linear_model.LassoCV):
    """`sklearn.linear_model.LassoCV`, fitted by TRON."""

    def fit(self, X: Any, y: Any, sample_weight: Any = None, **params: Any) -> Self:
        return self._fit_by_tron(X, y, sample_weight, **params)
