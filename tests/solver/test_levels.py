"""Categorical columns: their direct steps, their null space, and levels that separate rows."""

import math

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.dataset as ds
import pytest
import scipy.sparse as sp
import statsmodels.api as sm
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.datasets import load_iris
from sklearn.exceptions import ConvergenceWarning
from support import GPU, PLACES, census, host, least_norm, panel

import rapids_tron as rt
from rapids_tron._solver import costs
from rapids_tron._sums import stream


@pytest.fixture
def data_on(monkeypatch):
    monkeypatch.setattr(stream, "BATCH_VALUES", 1)  # which leaves 1,024 rows to a batch

    def arguments(place, frame, y):
        if place != "stream":
            return {"backend": place}, (frame, y)
        return {}, (ds.dataset(pa.Table.from_pandas(frame.assign(y=y))), "y")

    return arguments


@pytest.fixture(params=["direct", "matrix-free"])
def method(request, monkeypatch):
    """The second is that of thousands of levels."""
    for limit in ("ALWAYS_DIRECT_WIDTH", "MAX_DIRECT_WIDTH") * (request.param != "direct"):
        monkeypatch.setattr(costs, limit, 0)


@pytest.mark.pairwise
@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize(
    "settings", [{}, {"penalty": "l1"}, {"standardization": True}], ids=["l2", "l1", "scaled"]
)
def test_a_frame_takes_the_passes_of_its_one_hot_form(data_on, place, settings):
    frame, one_hot, scores = panel()
    options, data = data_on(place, frame, scores > 0)
    ours = rt.LogisticRegression(**settings, **options).fit(*data).fit_report_
    plain = rt.LogisticRegression(**settings).fit(one_hot, scores > 0).fit_report_
    assert ours.method == plain.method
    assert ours.n_passes <= plain.n_passes + 1
    assert ours.objective == pytest.approx(plain.objective, rel=1e-7)


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize("fit_intercept", [True, False])
def test_least_norm_with_nested_columns_and_unlinked_groups(data_on, method, place, fit_intercept):
    frame, one_hot, y = panel()
    options, data = data_on(place, frame, y)
    model = rt.LinearRegression(fit_intercept=fit_intercept, **options).fit(*data)
    assert_allclose(host(model.coef_), least_norm(one_hot, y, fit_intercept), atol=1e-5)


@pytest.mark.parametrize("model", [rt.LogisticRegression, rt.LinearSVC])
@pytest.mark.parametrize("n_classes", [2, 3])
def test_a_classifiers_levels_have_the_least_norm(method, model, n_classes):
    frame, one_hot, scores = panel()
    labels = np.random.default_rng(1).integers(n_classes, size=len(scores))
    for coef in model(penalty=None).fit(frame, labels).coef_:
        assert_allclose(coef, least_norm(one_hot, one_hot @ coef), atol=1e-8)


def test_a_level_with_no_weight_gets_no_coefficient(method):
    frame, one_hot, y = panel()
    kept = (frame.county != "c03").to_numpy()
    model = rt.LinearRegression().fit(frame, y, kept)
    assert_allclose(model.coef_, least_norm(one_hot[kept], y[kept]), atol=1e-5)


@pytest.mark.parametrize("seed", range(2, 12))
def test_one_number_and_one_text_column(method, seed):
    random = np.random.default_rng(seed)
    frame = pd.DataFrame({"x": random.normal(size=60), "g": random.choice(list("abc"), 60)})
    y, one_hot = frame.x + random.normal(size=60), pd.get_dummies(frame, dtype=float).to_numpy()
    assert_allclose(rt.LinearRegression().fit(frame, y).coef_, least_norm(one_hot, y), atol=1e-6)


@pytest.mark.parametrize("n_columns", [80, 1100])
@pytest.mark.parametrize("decades", [0, 3, 6])
@pytest.mark.parametrize("kind", [np.asarray, sp.csr_array])
def test_least_norm_on_wide_data_in_unequal_units(n_columns, decades, kind):
    random = np.random.default_rng(0)
    X = random.normal(size=(40, n_columns)) * 10 ** (decades * random.random(n_columns) ** 40)
    truth = least_norm(X, y := random.normal(size=40))
    model = rt.LinearRegression().fit(kind(X), y)
    assert_allclose(model.coef_, truth, atol=1e-5 * abs(truth).max())


@pytest.mark.parametrize("place", PLACES)
def test_separated_levels_are_named_and_the_rest_is_the_limit(data_on, method, place):
    frame, _, scores = panel()
    frame, is_out = frame[["x", "county"]], frame.county.isin(["c00", "c05"]).to_numpy()
    y = np.where(is_out, frame.county == "c05", scores > 0)
    options, data = data_on(place, frame, y)
    named = "Some rows are separable, by columns ('county=c0[05]',? ){2}so"
    with pytest.warns(ConvergenceWarning, match=named):
        model = rt.LogisticRegression(penalty=None, **options).fit(*data)
    assert model.fit_report_.converged
    design = sm.add_constant(pd.get_dummies(frame[~is_out], drop_first=True, dtype=float))
    truth = sm.Logit(y[~is_out], design).fit(disp=0, cov_type="HC0")
    table = model.summary(*data, robust=True).to_pandas()
    assert list(table.index[table.status == "separated"]) == ["county=c00", "county=c05"]
    assert table.p_value[table.status != ""].isna().all()
    assert_allclose(table.coef[table.status == ""], truth.params, atol=1e-4)
    assert_allclose(table.std_err[table.status == ""], truth.bse, rtol=1e-4)
    # So that an unseen level is a typical one.
    assert np.delete(host(model.coef_)[0], [0, 1, 6]).sum() == pytest.approx(0, abs=1e-8)


@pytest.mark.parametrize("place", ["cpu", GPU])
@pytest.mark.parametrize("tol", [1e-2, 1e-4, 1e-10])
def test_separation_by_a_difference_of_columns(method, place, tol):
    random = np.random.default_rng(0)
    X = random.integers(4, size=(400, 3)).astype(float)
    is_tie = X[:, 0] == X[:, 2]
    y = np.where(is_tie, X[:, 1] + random.logistic(size=400) > 1, X[:, 0] > X[:, 2])
    with pytest.warns(ConvergenceWarning, match="Some rows are separable, by columns [02], [02],"):
        model = rt.LogisticRegression(penalty=None, tol=tol, backend=place).fit(X, y)
    table, truth = model.summary(X, y), sm.Logit(y[is_tie], sm.add_constant(X[is_tie, :2])).fit()
    assert list(table.status) == ["", "separated", "", "separated"]
    assert_allclose(table.coef[::2], truth.params[::2], atol=1e-4)
    assert_allclose(table.std_err[::2], truth.bse[::2], rtol=1e-4)


def test_one_class_of_three_is_separable():
    X, y = load_iris(return_X_y=True)
    with pytest.warns(ConvergenceWarning, match="Some rows are separable"):
        model = rt.LogisticRegression(penalty=None).fit(X, y)
    truth = sm.Logit(y[50:] == 2, sm.add_constant(X[50:])).fit(disp=0)
    assert_allclose(model.coef_[2] - model.coef_[1], truth.params[1:], rtol=1e-4)


def test_whole_separation_leaves_no_term_a_p_value():
    X = np.random.default_rng(0).normal(size=(200, 2))
    with pytest.warns(ConvergenceWarning, match="The rows are separable, by columns 1, 0,"):
        table = (
            rt.LogisticRegression(penalty=None).fit(X, X @ [1, 3] > 0).summary(X, X @ [1, 3] > 0)
        )
    assert set(table.status) == {"separated"}


def poisson(y, z):
    return math.exp(z) - y * z, math.exp(z) - y, math.exp(z)


@pytest.mark.parametrize(
    "model",
    [
        rt.CustomLossRegressor(poisson, penalty=None),
        rt.LogisticRegression(penalty_factors={"county": 0}),
        rt.LogisticRegression(penalty="l1", penalty_factors={"county": 0}),
    ],
)
def test_any_column_with_no_penalty_can_separate(model):
    frame, _, scores = panel()
    with pytest.warns(ConvergenceWarning, match="by column 'county=c02',"):
        model.fit(frame[["x", "county"]], 1 * (scores > 0) * (frame.county != "c02"))


def test_a_bound_ends_a_separation():
    frame, _, scores = panel()
    model = rt.LogisticRegression(penalty=None, fit_intercept=False, bounds={"county": (-9, None)})
    model.fit(frame[["x", "county"]], (scores > 0) & (frame.county != "c02"))
    assert model.coef_[0, 3] == -9


def test_income_by_age_and_education():
    table = census()
    X, y, kept = table[["age", "education"]], table.target == ">50K", table.education != "Preschool"
    with pytest.warns(ConvergenceWarning, match="by column 'education=Preschool',"):
        model = rt.LogisticRegression(penalty=None).fit(X, y)
    design = pd.get_dummies(X[kept], dtype=float)
    truth = sm.Logit(y[kept], design).fit(disp=0).predict(design)
    assert_allclose(model.predict_proba(X[kept]).to_numpy()[:, 1], truth, atol=1e-6)
    assert abs(model.coef_).max(axis=None) < 50


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize("model", [rt.LassoCV(alphas=10, cv=3), rt.RidgeCV([0.1, 30, 900], cv=3)])
def test_a_search_of_least_squares_takes_its_one_hot_forms_few_passes(data_on, place, model):
    frame, one_hot, y = panel()
    options, data = data_on(place, frame, y)
    ours = clone(model).set_params(**options).fit(*data)
    one_hot = pd.DataFrame(one_hot).add_prefix("x")
    plain = clone(model).set_params(**options).fit(*data_on(place, one_hot, y)[1])
    assert ours.alpha_ == pytest.approx(plain.alpha_)
    assert ours.fit_report_.n_passes <= plain.fit_report_.n_passes + 1
    assert_allclose(ours.predict(frame), plain.predict(one_hot), atol=1e-5)


@pytest.mark.gpu
@pytest.mark.needs("cudf")
def test_least_norm_of_codes_and_weights_that_lie_on_the_device(method, arrays):
    frame, one_hot, y = panel()
    codes = {name: frame[name].str[1:].to_numpy(np.int16) for name in frame.columns[1:]}
    X, kept = arrays.frame({"x": frame.x.to_numpy()} | codes), (frame.county != "c03").to_numpy()
    model = rt.LinearRegression(categorical_features=list(codes))
    model.fit(X, arrays.series(y), arrays.series(kept.astype(float)))
    assert_allclose(host(model.coef_), least_norm(one_hot[kept], y[kept]), atol=1e-5)
