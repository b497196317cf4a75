"""Standard errors, against statsmodels."""

import json
import pickle

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.dataset as ds
import pytest
import scipy.sparse as sp
import statsmodels.api as sm
from numpy.testing import assert_allclose
from support import GPU, PLACES, data_file, fit_on, on_device, panel, problem, real_data

import rapids_tron as rt
from rapids_tron.plot import CoefficientDisplay

EXACT = {"penalty": None, "tol": 1e-9}
COVARIANCES = {False: "nonrobust", True: "HC0"}


def summary_on(place, model, X, y, weights=None, **options):
    model = fit_on(place, model, X, y, weights)
    if place != "stream":
        return model.summary(X, y, weights, **options)
    columns = {f"x{j}": x for j, x in enumerate(X.T)} | {"y": y}
    table = pa.table(columns | ({} if weights is None else {"s": weights}))
    return model.summary(ds.dataset(table), "y", None if weights is None else "s", **options)


def assert_same(table, peer, level=0.95):
    shown = table.status == ""
    assert_allclose(table.coef[shown], np.ravel(peer.params, "F"), 1e-6, 1e-9)
    assert_allclose(table.std_err[shown], np.ravel(peer.bse, "F"), 1e-6)
    assert_allclose(table.p_value[shown], np.ravel(peer.pvalues, "F"), 1e-4, 1e-12)
    ends = np.reshape(peer.conf_int(1 - level), (-1, 2))
    assert_allclose(np.c_[table.lower, table.upper][shown], ends, 1e-6, 1e-8)


def logistic_peer(X, y, weights, robust):
    model = sm.GLM(y, X, sm.families.Binomial(), var_weights=weights)
    return model.fit(cov_type=COVARIANCES[robust], tol=1e-13)


def weights_for(y):
    return np.random.default_rng(1).uniform(0.2, 3, len(y))


@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.parametrize("place", PLACES)
def test_logistic_and_linear_errors_on_every_backend(place, robust, monkeypatch):
    monkeypatch.setattr("rapids_tron._sums.stream.BATCH_VALUES", 1)
    X, y = problem(2500, 4, noise=3)
    s, design, target = weights_for(y), sm.add_constant(X), X[:, 0] + y * X[:, 1]
    table = summary_on(place, rt.LogisticRegression(**EXACT), X, y, s, robust=robust, level=0.9)
    assert_same(table, logistic_peer(design, y, s, robust), 0.9)
    table = summary_on(place, rt.LinearRegression(), X, target, s, robust=robust)
    assert_same(table, sm.WLS(target, design, s).fit(cov_type=COVARIANCES[robust]))
    assert not table.notes


@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.parametrize("is_weighted", [False, True])
def test_higgs(robust, is_weighted):
    X, y = real_data("higgs7k")
    y, s, design = 1 * (y > 0), weights_for(y) if is_weighted else None, sm.add_constant(X)
    table = summary_on("cpu", rt.LogisticRegression(**EXACT), X, y, s, robust=robust)
    assert_same(table, logistic_peer(design, y, s, robust))
    table = summary_on("cpu", rt.LinearRegression(), X, y, s, robust=robust)
    assert_same(table, sm.WLS(y, design, 1.0 if s is None else s).fit(cov_type=COVARIANCES[robust]))


def shops(n_rows=900):
    random = np.random.default_rng(0)
    X = pd.DataFrame({"age": random.normal(40, 9, n_rows)})
    X["city"] = random.choice(["Bergen", "Oslo", "<b>"], n_rows)
    X["day"] = random.choice(["Sat", "Sun"], n_rows)
    return X, 1 * ((X.age - 40) / 9 + (X.city == "Oslo") + random.logistic(size=n_rows) > 0)


@pytest.mark.pairwise
@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.parametrize("has_intercept", [True, False])
@pytest.mark.parametrize("backend", ["cpu", GPU])
def test_levels_are_contrasts_with_the_first(backend, has_intercept, robust):
    (X, y), options = shops(), {"fit_intercept": has_intercept, "backend": backend}
    design, s = pd.get_dummies(X, dtype=float).drop(columns="day_Sat"), weights_for(y)
    design = sm.add_constant(design.drop(columns="city_<b>")) if has_intercept else design
    table = rt.LogisticRegression(**EXACT, **options).fit(X, y, s).summary(X, y, s, robust=robust)
    assert_same(table, logistic_peer(design, y, s, robust))
    assert table.to_pandas().status["day=Sat"] == "reference"
    table = rt.LinearRegression(tol=1e-9, **options).fit(X, y, s).summary(X, y, s, robust=robust)
    assert_same(table, sm.WLS(y, design, s).fit(cov_type=COVARIANCES[robust]))


@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.parametrize("place", ["cpu", pytest.param("auto", marks=pytest.mark.numpy), GPU])
def test_the_softmax_with_counts_for_weights(place, robust):
    X, y = problem(600, 3, 3, noise=3)
    counts = np.random.default_rng(0).integers(0, 4, len(y))
    options = {"robust": robust, "frequency_weights": True}
    table = summary_on(place, rt.LogisticRegression(**EXACT), X, y, counts, **options)
    peer = sm.MNLogit(y.repeat(counts), sm.add_constant(X.repeat(counts, 0)))
    assert_same(table, peer.fit(disp=0, cov_type=COVARIANCES[robust]))
    assert table.labels[4] == "2: intercept"


def poisson(y, z):
    return np.exp(z) - y * z, np.exp(z) - y, np.exp(z)


def test_a_users_loss_on_sparse_rows():
    X = problem(500, 3, density=0.5)[0]
    y = np.random.default_rng(0).poisson(np.exp(X @ np.full(3, 0.3)))
    table = rt.CustomLossRegressor(poisson, **EXACT).fit(X, y).summary(X, y)
    assert_same(table, sm.Poisson(y, sm.add_constant(X.toarray())).fit(disp=0))
    assert "log-likelihood" in table.notes[0]


def test_each_target_has_its_own_noise_and_rows_of_no_weight_do_not_count():
    X, y = problem(60, 2)
    Y, s = np.c_[X[:, 0] + y, 9 * y], np.arange(60) % 3
    table = rt.LinearRegression().fit(X, Y, s).summary(X, Y, s)
    peers = [sm.WLS(own[s > 0], sm.add_constant(X[s > 0]), s[s > 0]).fit() for own in Y.T]
    assert_allclose(table.upper, np.concatenate([peer.conf_int()[:, 1] for peer in peers]), 1e-6)
    assert (table.n_rows, table.df) == (40, 37)


def test_offsets_cost_no_accuracy_and_dependent_columns_are_marked():
    X, y = problem(500, 3, noise=3)
    X = X.round(3)
    peer = logistic_peer(sm.add_constant(X), y, None, False)
    wider = np.c_[X[:, 0] + 1e7, X[:, 1:], 2 * X[:, 2], np.full(500, 0.1)]
    table = rt.LogisticRegression(**EXACT).fit(wider, y).summary(wider, y)
    assert list(table.status == "not identified") == [True, False, False, True, True, True]
    assert_allclose(table.std_err[1:3], peer.bse[1:3], 1e-6)
    assert np.isnan(table.p_value[3:]).all()


def test_a_ridge_gives_the_posteriors_errors_and_says_so():
    X, y = problem(200, 3)
    model = rt.LogisticRegression(C=0.05, tol=1e-8).fit(X, y)
    p, design = model.predict_proba(X)[:, 1], sm.add_constant(X)
    hessian = design.T * (p * (1 - p)) @ design + np.diag([0, 20, 20, 20])
    assert_allclose((table := model.summary(X, y)).covariance, np.linalg.inv(hessian), 1e-8, 1e-12)
    assert "penalty" in table.notes[0]


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (rt.LinearSVC(), "SVM"),
        (rt.LinearSVR(epsilon=0.1), "SVM"),
        (rt.Lasso(0.01), "L1"),
        (rt.LogisticRegressionCV(Cs=2, l1_ratios=[0.5]), "L1"),
        (rt.LinearRegression(positive=True), "bounds"),
    ],
)
def test_refusals(model, cause):
    X, y = problem()
    with pytest.raises(ValueError, match=cause):
        model.fit(X, y).summary(X, y)


def test_other_data_than_the_fits_is_noticed():
    X, y = shops()
    model = rt.LogisticRegression().fit(X, y)
    with pytest.warns(UserWarning, match="not the optimum"):
        model.summary(X, 1 - y)
    for data, cause in (((X, y + 1), r"know: \[2\]"), ((X.iloc[:, ::-1], y), "but the model has")):
        with pytest.raises(ValueError, match=cause):
            model.summary(*data)
    with pytest.raises(ValueError, match="level"):
        model.summary(X, y, level=95)
    X, y = problem()
    model, X[3, 1] = rt.Ridge().fit(X, y), np.nan
    with pytest.raises(ValueError, match="row 3"):
        model.summary(sp.csr_array(X), y)


def test_showing_plotting_and_pickling():
    X, y = shops()
    display = CoefficientDisplay.from_estimator(rt.LogisticRegression().fit(X, y), X, y, top=2)
    table = pickle.loads(pickle.dumps(display.summary))
    assert "city=&lt;b&gt;" in table._repr_html_()
    assert f"{table.std_err[1]:.4g}" in repr(table).splitlines()[3]
    assert [label.get_text() for label in display.ax_.get_yticklabels()] == ["age", "city=Oslo"]
    (segments,) = display.errorbar_.lines[2]
    assert_allclose(segments.get_segments()[0][:, 0], [table.lower[1], table.upper[1]])


@pytest.mark.gpu
def test_device_data(arrays, counted):
    X, y = problem(700, 4, noise=3)
    data = on_device(X), arrays.cupy_array(y)
    table = rt.LogisticRegression(**EXACT, memory_resource=counted).fit(*data).summary(*data)
    assert_same(table, logistic_peer(sm.add_constant(X), y, None, False))


NIST = "Norris Pontius NoInt1 NoInt2 Filip Longley Wampler1 Wampler2 Wampler3 Wampler4 Wampler5"


@pytest.mark.parametrize("place", ["cpu", pytest.param("auto", marks=pytest.mark.numpy), GPU])
@pytest.mark.parametrize("name", NIST.split())
def test_nists_certified_values(name, place):
    case = json.loads(data_file("nist_strd.json").read_text())[name]
    has_intercept, y = not name.startswith("NoInt"), np.array(case["y"])
    X = np.array(case["x"], float).reshape(len(y), -1)
    X = X if name == "Longley" else X ** np.arange(1, len(case["coef"]) + (not has_intercept))
    table = summary_on(place, rt.LinearRegression(fit_intercept=has_intercept), X, y)
    assert_allclose(table.coef, case["coef"], rtol=1e-5)
    assert_allclose(table.std_err, case["std_err"], rtol=1e-5)
    assert table.df == len(y) - len(table.coef)


@pytest.mark.parametrize("place", ["cpu", GPU, "stream"])
@pytest.mark.parametrize("robust", [False, True])
def test_a_cubic_in_the_year_has_the_errors_of_a_centred_one(place, robust):
    year, (other, noise) = np.repeat(np.arange(2005.0, 2025), 3), problem(60, 2)[0].T
    y = 0.01 * (year - 2015) ** 3 + other + 0.1 * noise
    X, centred = (np.c_[t, t**2, t**3, other] for t in (year, year - 2015))
    table = summary_on(place, rt.LinearRegression(), X, y, robust=robust)
    truth = sm.OLS(y, sm.add_constant(centred)).fit(cov_type=COVARIANCES[robust])
    assert_allclose(table.std_err[3:], truth.bse[3:], rtol=1e-5)


@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("slope", [0, 1 / 3])
def test_an_exact_fit_has_no_p_values(robust, dtype, slope):
    X = problem(100, 4)[0].astype(dtype)
    y = 0.3 + slope * X[:, 0].astype(float)
    table = rt.LinearRegression().fit(X, y).summary(X, y, robust=robust)
    assert np.isnan(table.p_value).all()
    assert "exact" in table.notes[0]


@pytest.mark.parametrize("options", [{"robust": "HC4"}, {"robust": 2}, {"frequency_weights": "no"}])
def test_an_unknown_option_is_refused(options):
    X, y = problem()
    with pytest.raises(ValueError, match=f"{next(iter(options))} must be"):
        rt.LinearRegression().fit(X, y).summary(X, y, **options)


def test_the_reference_level_has_a_weight():
    frame, _, y = panel()
    X, kept = frame[["x", "county"]], (frame.county != "c00").to_numpy()
    table = rt.LinearRegression().fit(X, y, kept).summary(X, y, kept)
    design = sm.add_constant(pd.get_dummies(X[kept], drop_first=True, dtype=float))
    assert list(table.status[2:4]) == ["not identified", "reference"]
    assert_allclose(table.std_err[table.status == ""], sm.OLS(y[kept], design).fit().bse)
