"""The estimators for Dask collections."""

from .._estimators import classifiers, glm, least_squares, one_class, quantile, regressors
from ._base import Distributed


class LogisticRegression(Distributed, classifiers.LogisticRegression):
    """`rapids_tron.LogisticRegression` on a cluster. Takes `client`, and the same keywords.

    Minimises ½‖w‖² + C Σ sᵢ log(1 + exp(-yᵢ(xᵢ·w + b))), or the same with an L1 or mixed penalty.

    Examples
    --------
    >>> import dask.array as da
    >>> x = da.arange(4, chunks=2)
    >>> LogisticRegression().fit(x[:, None], x > 1).score(x[:, None], x > 1)
    1.0
    """

    _local = classifiers.LogisticRegression


class LinearSVC(Distributed, classifiers.LinearSVC):
    """`rapids_tron.LinearSVC` on a cluster. Takes `client`, and the same keywords.

    Minimises ½‖w‖² + C Σ sᵢ max(0, 1 - yᵢ(xᵢ·w + b))², or the same without the square.

    Examples
    --------
    >>> import dask.array as da
    >>> x = da.arange(4, chunks=2)
    >>> LinearSVC().fit(x[:, None], x > 1).score(x[:, None], x > 1)
    1.0
    """

    _local = classifiers.LinearSVC


class LinearSVR(Distributed, regressors.LinearSVR):
    """`rapids_tron.LinearSVR` on a cluster. Takes `client`, and the same keywords.

    Minimises ½‖w‖² + C Σ sᵢ max(0, |xᵢ·w + b - yᵢ| - epsilon)², or the same without the square.

    Examples
    --------
    >>> import dask.array as da
    >>> x = da.arange(4, chunks=2)
    >>> LinearSVR(C=0.1).fit(x[:, None], 2 * x).coef_.round(3)
    array([1.])
    """

    _local = regressors.LinearSVR


class LinearRegression(Distributed, least_squares.LinearRegression):
    """`rapids_tron.LinearRegression` on a cluster. Takes `client`, and the same keywords.

    Minimises Σ sᵢ (yᵢ - xᵢ·w - b)².

    Examples
    --------
    >>> import dask.array as da
    >>> x = da.arange(4, chunks=2)
    >>> LinearRegression().fit(x[:, None], 2 * x).coef_.round(3)
    array([2.])
    """

    _local = least_squares.LinearRegression


class Ridge(Distributed, least_squares.Ridge):
    """`rapids_tron.Ridge` on a cluster. Takes `client`, and the same keywords.

    Minimises Σ sᵢ (yᵢ - xᵢ·w - b)² + alpha ‖w‖².

    Examples
    --------
    >>> import dask.array as da
    >>> x = da.arange(4, chunks=2)
    >>> Ridge(alpha=5).fit(x[:, None], 2 * x).coef_.round(3)
    array([1.])
    """

    _local = least_squares.Ridge


class Lasso(Distributed, least_squares.Lasso):
    """`rapids_tron.Lasso` on a cluster. Takes `client`, and the same keywords.

    Minimises Σ sᵢ (yᵢ - xᵢ·w - b)² / (2 Σ sᵢ) + alpha ‖w‖₁.

    Examples
    --------
    >>> import dask.array as da
    >>> x = da.arange(4, chunks=2)
    >>> Lasso().fit(x[:, None], 2 * x).coef_.round(3)
    array([1.2])
    """

    _local = least_squares.Lasso


class ElasticNet(Distributed, least_squares.ElasticNet):
    """`rapids_tron.ElasticNet` on a cluster. Takes `client`, and the same keywords.

    Minimises Σ sᵢ (yᵢ - xᵢ·w - b)² / (2 Σ sᵢ) + alpha (l1_ratio ‖w‖₁ + (1 - l1_ratio) ½‖w‖²).

    Examples
    --------
    >>> import dask.array as da
    >>> x = da.arange(4, chunks=2)
    >>> ElasticNet().fit(x[:, None], 2 * x).coef_.round(3)
    array([1.143])
    """

    _local = least_squares.ElasticNet


class GeneralizedLinearRegressor(Distributed, glm.GeneralizedLinearRegressor):
    """`rapids_tron.GeneralizedLinearRegressor` on a cluster. Takes `client`, and the same keywords.

    Minimises half the mean deviance + alpha (l1_ratio ‖w‖₁ + (1 - l1_ratio) ½‖w‖²).

    Examples
    --------
    >>> import dask.array as da
    >>> x = da.arange(4, chunks=2)
    >>> GeneralizedLinearRegressor(family="gamma").fit(x[:, None], 2**x).coef_.round(3)
    array([0.693])
    """

    _local = glm.GeneralizedLinearRegressor


class PoissonRegressor(Distributed, glm.PoissonRegressor):
    """`rapids_tron.PoissonRegressor` on a cluster. Takes `client`, and the same keywords.

    Minimises half the mean Poisson deviance + alpha ½‖w‖².

    Examples
    --------
    >>> import dask.array as da
    >>> x = da.arange(4, chunks=2)
    >>> PoissonRegressor(alpha=0).fit(x[:, None], 2**x).coef_.round(3)
    array([0.693])
    """

    _local = glm.PoissonRegressor


class GammaRegressor(Distributed, glm.GammaRegressor):
    """`rapids_tron.GammaRegressor` on a cluster. Takes `client`, and the same keywords.

    Minimises half the mean gamma deviance + alpha ½‖w‖².

    Examples
    --------
    >>> import dask.array as da
    >>> x = da.arange(4, chunks=2)
    >>> GammaRegressor(alpha=0).fit(x[:, None], 2**x).coef_.round(3)
    array([0.693])
    """

    _local = glm.GammaRegressor


class TweedieRegressor(Distributed, glm.TweedieRegressor):
    """`rapids_tron.TweedieRegressor` on a cluster. Takes `client`, and the same keywords.

    Minimises half the mean Tweedie deviance + alpha ½‖w‖².

    Examples
    --------
    >>> import dask.array as da
    >>> x = da.arange(4, chunks=2)
    >>> TweedieRegressor(power=1.5, alpha=0).fit(x[:, None], 2**x).coef_.round(3)
    array([0.693])
    """

    _local = glm.TweedieRegressor


class QuantileRegressor(Distributed, quantile.QuantileRegressor):
    """`rapids_tron.QuantileRegressor` on a cluster. Takes `client`, and the same keywords.

    Minimises the mean pinball loss + alpha ‖w‖₁.

    Examples
    --------
    >>> import dask.array as da
    >>> x = da.arange(4, chunks=2)
    >>> QuantileRegressor(alpha=0).fit(x[:, None], 2 * x).coef_.round(3)
    array([2.])
    """

    _local = quantile.QuantileRegressor


class LinearOneClassSVM(Distributed, one_class.LinearOneClassSVM):
    """`rapids_tron.LinearOneClassSVM` on a cluster. Takes `client`, and the same keywords.

    Minimises ½‖w‖² - ν ρ Σ sᵢ + Σ sᵢ max(0, ρ - xᵢ·w).

    Examples
    --------
    >>> import dask.array as da
    >>> x = da.arange(4, chunks=2)
    >>> LinearOneClassSVM().fit(x[:, None]).coef_.round(3)
    array([1.])
    """

    _local = one_class.LinearOneClassSVM
