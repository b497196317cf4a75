"""scikit-learn's own estimators, with our fit in the place of theirs.

Each subclasses its namesake, so it has the installed version's parameters, defaults, objective,
warnings, attributes and NumPy results. X may also be on the device.
"""

from typing import Any, Self

from sklearn import linear_model, svm

from ._compat.callbacks import with_callbacks
from ._compat.drop_in import DropInClassifier, DropInRegressor, DropInWithOffset
from ._compat.onnx import register_with_skl2onnx

__all__ = [
    "ElasticNet",
    "ElasticNetCV",
    "GammaRegressor",
    "Lasso",
    "LassoCV",
    "LinearRegression",
    "LinearSVC",
    "LinearSVR",
    "LogisticRegression",
    "LogisticRegressionCV",
    "PoissonRegressor",
    "QuantileRegressor",
    "Ridge",
    "RidgeCV",
    "TweedieRegressor",
]


class LogisticRegression(DropInClassifier, linear_model.LogisticRegression):
    """`sklearn.linear_model.LogisticRegression`, fitted by TRON.

    Minimises ½‖w‖² + C Σ sᵢ log(1 + exp(-yᵢ(xᵢ·w + b))), or the same with an L1 or mixed penalty.

    Examples
    --------
    >>> LogisticRegression().fit([[0], [1], [3], [4]], [0, 0, 1, 1]).predict([[3]])
    array([1])
    """

    @with_callbacks
    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        return self._fit_by_tron(X, y, sample_weight)


class LogisticRegressionCV(DropInClassifier, linear_model.LogisticRegressionCV):
    """`sklearn.linear_model.LogisticRegressionCV`, fitted by TRON.

    The objective is `LogisticRegression`'s, with its penalty chosen by cross-validation.

    Examples
    --------
    >>> LogisticRegressionCV(cv=2).fit([[0], [1], [3], [4]], [0, 0, 1, 1]).predict([[4]])
    array([1])
    """

    @with_callbacks
    def fit(self, X: Any, y: Any, sample_weight: Any = None, **params: Any) -> Self:
        return self._fit_by_tron(X, y, sample_weight, **params)


class LinearSVC(DropInClassifier, svm.LinearSVC):
    """`sklearn.svm.LinearSVC`, fitted by TRON. The intercept is penalised, as there.

    Minimises ½‖w‖² + C Σ sᵢ max(0, 1 - yᵢ(xᵢ·w + b))², or the same without the square.

    Examples
    --------
    >>> LinearSVC().fit([[0], [1], [3], [4]], [0, 0, 1, 1]).predict([[3]])
    array([1])
    """


class LinearSVR(DropInRegressor, svm.LinearSVR):
    """`sklearn.svm.LinearSVR`, fitted by TRON. The intercept is penalised, as there.

    Minimises ½‖w‖² + C Σ sᵢ max(0, |xᵢ·w + b - yᵢ| - epsilon), or the same with the loss squared.

    Examples
    --------
    >>> LinearSVR(C=10).fit([[0], [1], [2]], [1, 3, 5]).coef_.round(3)
    array([2.])
    """


class LinearRegression(DropInRegressor, linear_model.LinearRegression):
    """`sklearn.linear_model.LinearRegression`, fitted by TRON.

    Minimises Σ sᵢ (yᵢ - xᵢ·w - b)².

    Examples
    --------
    >>> LinearRegression().fit([[0], [1], [2]], [1, 3, 5]).coef_.round(3)
    array([2.])
    """


class Ridge(DropInRegressor, linear_model.Ridge):
    """`sklearn.linear_model.Ridge`, fitted by TRON.

    Minimises Σ sᵢ (yᵢ - xᵢ·w - b)² + alpha ‖w‖².

    Examples
    --------
    >>> Ridge(alpha=2).fit([[0], [1], [2]], [1, 3, 5]).coef_.round(3)
    array([1.])
    """


class RidgeCV(DropInRegressor, linear_model.RidgeCV):
    """`sklearn.linear_model.RidgeCV`, fitted by TRON.

    The objective is `Ridge`'s, with its penalty chosen by cross-validation.

    Examples
    --------
    >>> float(RidgeCV().fit([[0], [1], [2]], [1, 3, 5]).alpha_)
    0.1
    """

    def fit(self, X: Any, y: Any, sample_weight: Any = None, **params: Any) -> Self:
        return self._fit_by_tron(X, y, sample_weight, **params)


class ElasticNet(DropInRegressor, linear_model.ElasticNet):
    """`sklearn.linear_model.ElasticNet`, fitted by TRON.

    Minimises Σ sᵢ (yᵢ - xᵢ·w - b)² / (2 Σ sᵢ) + alpha (l1_ratio ‖w‖₁ + (1 - l1_ratio) ½‖w‖²).

    Examples
    --------
    >>> ElasticNet().fit([[0], [1], [2]], [1, 3, 5]).coef_.round(3)
    array([0.714])
    """

    def fit(self, X: Any, y: Any, sample_weight: Any = None, check_input: bool = True) -> Self:
        return self._fit_by_tron(X, y, sample_weight)


class Lasso(DropInRegressor, linear_model.Lasso):
    """`sklearn.linear_model.Lasso`, fitted by TRON.

    Minimises Σ sᵢ (yᵢ - xᵢ·w - b)² / (2 Σ sᵢ) + alpha ‖w‖₁.

    Examples
    --------
    >>> Lasso().fit([[0], [1], [2]], [1, 3, 5]).coef_.round(3)
    array([0.5])
    """

    def fit(self, X: Any, y: Any, sample_weight: Any = None, check_input: bool = True) -> Self:
        return self._fit_by_tron(X, y, sample_weight)


class ElasticNetCV(DropInRegressor, linear_model.ElasticNetCV):
    """`sklearn.linear_model.ElasticNetCV`, fitted by TRON.

    The objective is `ElasticNet`'s, with its penalty chosen by cross-validation.

    Examples
    --------
    >>> float(ElasticNetCV(alphas=[0.1, 1], cv=3).fit([[0], [1], [2]], [1, 3, 5]).alpha_)
    0.1
    """

    def fit(self, X: Any, y: Any, sample_weight: Any = None, **params: Any) -> Self:
        return self._fit_by_tron(X, y, sample_weight, **params)


class LassoCV(DropInRegressor, linear_model.LassoCV):
    """`sklearn.linear_model.LassoCV`, fitted by TRON.

    The objective is `Lasso`'s, with its penalty chosen by cross-validation.

    Examples
    --------
    >>> float(LassoCV(alphas=[0.1, 1], cv=3).fit([[0], [1], [2]], [1, 3, 5]).alpha_)
    0.1
    """

    def fit(self, X: Any, y: Any, sample_weight: Any = None, **params: Any) -> Self:
        return self._fit_by_tron(X, y, sample_weight, **params)


class PoissonRegressor(DropInWithOffset, linear_model.PoissonRegressor):
    """`sklearn.linear_model.PoissonRegressor`, fitted by TRON. Its methods also take an `offset`.

    Minimises half the mean Poisson deviance + alpha ½‖w‖².

    Examples
    --------
    >>> PoissonRegressor(alpha=0).fit([[0], [1], [2]], [1, 2, 4]).coef_.round(3)
    array([0.693])
    """


class GammaRegressor(DropInWithOffset, linear_model.GammaRegressor):
    """`sklearn.linear_model.GammaRegressor`, fitted by TRON. Its methods also take an `offset`.

    Minimises half the mean gamma deviance + alpha ½‖w‖².

    Examples
    --------
    >>> GammaRegressor(alpha=0).fit([[0], [1], [2]], [1, 2, 4]).coef_.round(3)
    array([0.693])
    """


class TweedieRegressor(DropInWithOffset, linear_model.TweedieRegressor):
    """`sklearn.linear_model.TweedieRegressor`, fitted by TRON. Its methods also take an `offset`.

    Minimises half the mean Tweedie deviance + alpha ½‖w‖².

    Examples
    --------
    >>> TweedieRegressor(power=1.5, alpha=0).fit([[0], [1], [2]], [1, 2, 4]).coef_.round(3)
    array([0.693])
    """


class QuantileRegressor(DropInWithOffset, linear_model.QuantileRegressor):
    """`sklearn.linear_model.QuantileRegressor`, fitted by TRON. Its methods also take an `offset`.

    Minimises the mean pinball loss + alpha ‖w‖₁.

    Examples
    --------
    >>> QuantileRegressor(alpha=0).fit([[0], [1], [2]], [1, 3, 5]).coef_.round(3)
    array([2.])
    """


register_with_skl2onnx([globals()[name] for name in __all__])
