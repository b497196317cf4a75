"""The least norm and the naming of separated rows, beyond the width of a Gram matrix."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from sklearn.exceptions import ConvergenceWarning
from support import PLACES, fit_on, host, least_norm

import rapids_tron as rt
from rapids_tron._solver import costs

pytestmark = pytest.mark.numpy


@pytest.fixture
def as_if_wide(monkeypatch):
    monkeypatch.setattr(costs, "ALWAYS_DIRECT_WIDTH", 0)
    monkeypatch.setattr(costs, "MAX_DIRECT_WIDTH", 0)


@pytest.mark.parametrize("place", PLACES[1:])
def test_ties_of_unlike_columns(place, as_if_wide):
    random = np.random.default_rng(0)
    X = random.normal(size=(200, 8))
    X = np.c_[X, 100 * X[:, 0], X[:, 1] - 3 * X[:, 2], np.full(200, 2.0)]
    y = X[:, :3].sum(axis=1) + random.normal(size=200)
    model = fit_on(place, rt.LinearRegression(), X, y)
    assert_allclose(host(model.coef_), least_norm(X, y), atol=1e-5)


def test_hundreds_of_ties_among_sparse_columns():
    random = np.random.default_rng(0)
    X = sp.random(1500, 800, density=0.02, random_state=0, format="csc")
    X = sp.hstack([X, X[:, :300] @ sp.diags(random.uniform(0.5, 3, 300))]).tocsr()
    y = X @ random.normal(size=1100) + random.normal(size=1500)
    wanted = least_norm(X.toarray(), y)
    assert_allclose(rt.LinearRegression().fit(X, y).coef_, wanted, atol=1e-3)


@pytest.mark.parametrize("family", ["normal", "poisson"])
def test_age_period_and_cohort_with_a_number_for_each_person(family):
    random = np.random.default_rng(0)
    person, period = np.divmod(np.arange(6600), 6)
    age = random.integers(8, size=1100)[person] + period
    X = pd.DataFrame({"person": person, "period": period, "age": age}, dtype="category")
    X.insert(0, "height", random.normal(size=1100)[person])
    y = 1 + random.poisson(np.exp(0.1 * age + 0.2 * X.height))
    model = rt.GeneralizedLinearRegressor(family=family).fit(X, y)
    design = pd.get_dummies(X).to_numpy(float)
    assert_allclose(model.coef_, least_norm(design, model.linear_predictor(X)), atol=1e-5)


@pytest.mark.parametrize("mean", [0, 100])
def test_an_exact_fit_is_not_improved_on(mean):
    random = np.random.default_rng(0)
    X = mean + random.normal(size=(100, 1100))
    y = X[:, :10].sum(axis=1) + random.normal(size=100)
    model = rt.LinearRegression().fit(X, y)
    assert_allclose(model.coef_, least_norm(X, y), atol=1e-8)
    assert model.fit_report_.converged
    assert model.fit_report_.n_passes < 40


@pytest.mark.parametrize("n_groups", [50, 1500])
def test_zeros_that_a_column_and_two_effects_separate_together(n_groups):
    random = np.random.default_rng(2)
    group, time = np.divmod(np.arange(8 * n_groups), 8)
    y = random.poisson(3, len(group))
    z = random.normal(size=n_groups)[group] + random.normal(size=8)[time]
    z[random.choice(np.flatnonzero(y == 0), 10, replace=False)] -= random.uniform(0.5, 1, 10)
    X = pd.DataFrame({"group": group, "time": time}, dtype="category").assign(z=z)
    with pytest.warns(ConvergenceWarning, match="Some rows are separable"):
        model = rt.GeneralizedLinearRegressor(family="poisson").fit(X, y)
    assert (model.predict(X) < 1e-6).sum() == 10


def test_zeros_that_three_effects_separate_while_the_rest_are_met_exactly():
    random = np.random.default_rng(3)
    codes = random.integers([80, 65, 25], size=(220, 3))
    X = pd.DataFrame(codes, columns=list("abc"), dtype="category")
    y = random.poisson(0.5, 220)
    with pytest.warns(ConvergenceWarning, match="Some rows are separable"):
        rt.GeneralizedLinearRegressor(family="poisson").fit(X, y)


def test_only_the_levels_that_take_part_are_blamed():
    group, time = np.divmod(np.arange(1000), 20)
    y = np.random.default_rng(2).integers(2, size=1000) * ((group > 2) | (time >= 10))
    X = pd.DataFrame({"flag": 1.0 * ((group <= 2) & (time >= 10)), "group": group})
    with pytest.warns(ConvergenceWarning, match="Set a finite C"):
        model = rt.LogisticRegression(penalty=None, categorical_features=["group"]).fit(X, y)
    assert list(model.summary(X, y).status).count("separated") == 4


def test_progress_lines_change_nothing(capsys):
    X, y = np.random.default_rng(0).normal(size=(2, 50, 3))
    quiet, loud = rt.Ridge().fit(X, y), rt.Ridge(verbose=True).fit(X, y)
    assert capsys.readouterr().out.startswith("iter   1")
    assert (loud.coef_ == quiet.coef_).all()
    assert loud.fit_report_.n_passes == quiet.fit_report_.n_passes
