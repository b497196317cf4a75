"""Each class for Dask, on a problem that can be solved by hand."""

import dask.array as da
import pytest
from numpy.testing import assert_allclose

import rapids_tron.dask as ours

pytestmark = pytest.mark.numpy
x, longer = da.arange(4, chunks=2), da.arange(8, chunks=2)


@pytest.mark.parametrize(
    ("model", "y", "slope"),
    [
        (ours.LinearSVR(C=0.1), 2 * x, 1),
        (ours.LinearRegression(), 2 * x, 2),
        (ours.Ridge(alpha=5), 2 * x, 1),
        (ours.Lasso(), 2 * x, 1.2),
        (ours.ElasticNet(), 2 * x, 1.143),
        (ours.GeneralizedLinearRegressor(family="gamma"), 2**x, 0.693),
        (ours.PoissonRegressor(alpha=0), 2**x, 0.693),
        (ours.GammaRegressor(alpha=0), 2**x, 0.693),
        (ours.TweedieRegressor(power=1.5, alpha=0), 2**x, 0.693),
        (ours.QuantileRegressor(alpha=0), 2 * x, 2),
        (ours.LinearOneClassSVM(), None, 1),
    ],
    ids=lambda value: type(value).__name__,
)
def test_the_slope(model, y, slope):
    assert_allclose(model.fit(x[:, None], y).coef_, [slope], atol=5e-4)


@pytest.mark.parametrize("kind", [ours.LogisticRegression, ours.LinearSVC])
def test_a_classifier_gets_every_row_right(kind):
    assert kind().fit(x[:, None], x > 1).score(x[:, None], x > 1) == 1


@pytest.mark.parametrize("kind", [ours.LogisticRegressionCV, ours.LinearSVCCV])
def test_a_search_takes_its_only_C(kind):
    assert kind(Cs=[1], cv=2).fit(longer[:, None], longer > 3).C_ == [1]


@pytest.mark.parametrize(
    "kind", [ours.RidgeCV, ours.LassoCV, ours.ElasticNetCV, ours.GeneralizedLinearRegressorCV]
)
def test_a_search_takes_the_least_penalty_for_an_exact_line(kind):
    assert kind(alphas=[0.01, 1], cv=2).fit(longer[:, None], 2 * longer).alpha_ == 0.01
