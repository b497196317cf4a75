"""The estimators that cross-validate, for Dask collections."""

from .._estimators.searches import classifiers, elastic_net, glm, ridge
from ._base import Distributed


class LogisticRegressionCV(Distributed, classifiers.LogisticRegressionCV):
    """`rapids_tron.LogisticRegressionCV` on a cluster. Takes `client`, and the same keywords.

    The objective is `LogisticRegression`'s, with its penalty chosen by cross-validation.

    Examples
    --------
    >>> import dask.array as da
    >>> x = da.arange(8, chunks=2)
    >>> LogisticRegressionCV(Cs=[1], cv=2).fit(x[:, None], x > 3).C_
    array([1.])
    """

    _local = classifiers.LogisticRegressionCV


class LinearSVCCV(Distributed, classifiers.LinearSVCCV):
    """`rapids_tron.LinearSVCCV` on a cluster. Takes `client`, and the same keywords.

    The objective is `LinearSVC`'s, with its penalty chosen by cross-validation.

    Examples
    --------
    >>> import dask.array as da
    >>> x = da.arange(8, chunks=2)
    >>> LinearSVCCV(Cs=[1], cv=2).fit(x[:, None], x > 3).C_
    array([1.])
    """

    _local = classifiers.LinearSVCCV


class RidgeCV(Distributed, ridge.RidgeCV):
    """`rapids_tron.RidgeCV` on a cluster. Takes `client`, and the same keywords.

    The objective is `Ridge`'s, with its penalty chosen by cross-validation.

    Examples
    --------
    >>> import dask.array as da
    >>> x = da.arange(8, chunks=2)
    >>> RidgeCV(alphas=[0.01, 1], cv=2).fit(x[:, None], 2 * x).alpha_
    0.01
    """

    _local = ridge.RidgeCV


class LassoCV(Distributed, elastic_net.LassoCV):
    """`rapids_tron.LassoCV` on a cluster. Takes `client`, and the same keywords.

    The objective is `Lasso`'s, with its penalty chosen by cross-validation.

    Examples
    --------
    >>> import dask.array as da
    >>> x = da.arange(8, chunks=2)
    >>> LassoCV(alphas=[0.01, 1], cv=2).fit(x[:, None], 2 * x).alpha_
    0.01
    """

    _local = elastic_net.LassoCV


class ElasticNetCV(Distributed, elastic_net.ElasticNetCV):
    """`rapids_tron.ElasticNetCV` on a cluster. Takes `client`, and the same keywords.

    The objective is `ElasticNet`'s, with its penalty chosen by cross-validation.

    Examples
    --------
    >>> import dask.array as da
    >>> x = da.arange(8, chunks=2)
    >>> ElasticNetCV(alphas=[0.01, 1], cv=2).fit(x[:, None], 2 * x).alpha_
    0.01
    """

    _local = elastic_net.ElasticNetCV


class GeneralizedLinearRegressorCV(Distributed, glm.GeneralizedLinearRegressorCV):
    """`rapids_tron.GeneralizedLinearRegressorCV` on a cluster. Takes `client` too.

    The objective is `GeneralizedLinearRegressor`'s, with its penalty chosen by folds.

    Examples
    --------
    >>> import dask.array as da
    >>> x = da.arange(8, chunks=2)
    >>> model = GeneralizedLinearRegressorCV(alphas=[0.01, 1], cv=2)
    >>> model.fit(x[:, None], 2 * x).alpha_
    0.01
    """

    _local = glm.GeneralizedLinearRegressorCV
