"""A few rows that hold nearly all of the objective do not hide the others."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn import linear_model
from sklearn.exceptions import ConvergenceWarning
from support import EVERYWHERE, table_on

import rapids_tron as rt
from rapids_tron._solver import costs

pytestmark = pytest.mark.numpy
PLACES = [place for place in EVERYWHERE if place != "cpu"]


def line(n_rows=400, seed=0):
    random = np.random.default_rng(seed)
    X = random.normal(size=(n_rows, 2))
    return pd.DataFrame(X, columns=["a", "b"]), X @ [1, -0.5] + 0.3 * random.normal(size=n_rows)


@pytest.mark.parametrize("place", PLACES)
def test_a_median_does_not_depend_on_how_far_off_its_outliers_are(place):
    X, y = line()
    y[:20], y[20:25] = 9_999_999_999, -1e6
    truth = linear_model.QuantileRegressor(alpha=0).fit(X, y.clip(-100, 100))
    model, X_there, rows = table_on(place, rt.QuantileRegressor(alpha=0), X, y=y)
    report = model.fit(X_there, **rows).fit_report_
    assert_allclose(np.asarray(model.coef_), truth.coef_, atol=1e-5)
    assert report.converged
    assert report.objective == pytest.approx(abs(y - truth.predict(X)).sum() / 2, rel=1e-12)


@pytest.mark.parametrize("size", [1e4, 1e12, 1e18])
@pytest.mark.parametrize(("quantile", "share"), [(0.5, 0.001), (0.5, 0.4), (0.1, 0.6)])
def test_for_any_share_and_size_with_weights_and_an_offset(quantile, share, size):
    (X, y), random = line(1000), np.random.default_rng(1)
    weights, offset = random.choice([0, 1, 3], 1000), random.normal(size=1000)
    y[: int(1000 * share)], weights[0] = size, 1
    settings = {"quantile": quantile, "alpha": 1e-3}
    truth = linear_model.QuantileRegressor(**settings).fit(X, y.clip(None, 100), weights)
    model = rt.QuantileRegressor(**settings).fit(X, y + offset, weights, offset=offset)
    assert_allclose(model.coef_, truth.coef_, atol=1e-4)


def test_a_level_whose_rows_are_all_far_off_is_no_outlier():
    X, y = line()
    X["far"] = 1.0 * (np.arange(len(y)) < 30)
    y[30:40] = 1e13
    truth = linear_model.QuantileRegressor(alpha=0).fit(X, y.clip(None, 100))
    model = rt.QuantileRegressor(alpha=0).fit(X, y + 1e7 * X.far)
    assert_allclose(model.coef_ - [0, 0, 1e7], truth.coef_, atol=1e-3)


def test_nor_does_the_epsilon_insensitive_loss():
    X, y = line()
    model = rt.LinearSVR(loss="epsilon_insensitive", epsilon=0.2)
    near = model.fit(X, np.where(np.arange(400) < 9, 100, y)).coef_
    assert_allclose(model.fit(X, np.where(np.arange(400) < 9, 1e12, y)).coef_, near, atol=1e-3)


@pytest.mark.parametrize(
    ("coding", "is_wide", "size"),
    [
        *((coding, False, size) for coding in ("levels", "dummies") for size in (1e6, 1e12)),
        ("levels", True, 1e12),
        ("dummies", True, 1e10),  # the small level has none, so only all columns together move it
    ],
)
@pytest.mark.parametrize("family", ["poisson", "tweedie (1.5)"])
def test_each_level_gets_its_own_total(family, size, coding, is_wide, monkeypatch):
    for limit in ("ALWAYS_DIRECT_WIDTH", "MAX_DIRECT_WIDTH") * is_wide:
        monkeypatch.setattr(costs, limit, 0)
    random = np.random.default_rng(0)
    level = random.integers(20, size=1000)
    y = random.poisson(np.where(level == 0, 2, size) * random.gamma(1, 1, 1000))
    X = pd.DataFrame({"level": level}, dtype="category")
    X = X if coding == "levels" else pd.get_dummies(X, drop_first=True, dtype=float)
    means = rt.GeneralizedLinearRegressor(family=family).fit(X, y).predict(X)
    assert_allclose(np.bincount(level, means), np.bincount(level, y), rtol=2e-3)


def test_a_level_of_zeros_is_named_beside_huge_counts_and_a_small_one_is_not():
    level = np.repeat(list("abcd"), 5)
    y = np.repeat([0, 1, 1e11, 3e11], 5) * np.tile([1, 2, 3, 1, 5], 4)
    with pytest.warns(ConvergenceWarning, match="by column 'g=a', .* Set an alpha above 0"):
        rt.GeneralizedLinearRegressor(family="poisson").fit(pd.DataFrame({"g": level}), y)
