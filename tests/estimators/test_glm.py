"""Generalised linear models against statsmodels and scikit-learn, on the French motor policies."""

import functools
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from combinations_of_families import FAMILIES, LINKS, PAIRS
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn import linear_model
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import mean_pinball_loss, mean_tweedie_deviance
from sklearn.model_selection import KFold
from statsmodels.genmod import families
from support import BACKENDS, EVERYWHERE, computed, data_file, on_device, problem, table_on

import rapids_tron as rt
import rapids_tron.sklearn
from rapids_tron import GeneralizedLinearRegressor as GLM
from rapids_tron._model.deviances import deviance_of

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning:rapids_tron.*")


@functools.cache
def policies():
    return pd.read_parquet(data_file("freMTPL2freq.parquet"))


@functools.cache
def motor(family, link):
    """X, the rows' vectors, and statsmodels' model. Continuous families fit the claims' sizes."""
    if family in ("normal", "gamma", "inverse.gaussian"):
        sizes = pd.read_csv(data_file("freMTPL2sev.csv.gz")).query("200 < ClaimAmount < 8000")
        table = policies().merge(sizes, on="IDpol")[::20]
        y = table.ClaimAmount.to_numpy() / 1000
    else:
        table = pd.concat([policies().query("ClaimNb > 0")[::80], policies()[::1000]])
        y = table.ClaimNb.to_numpy(float).clip(0, 1 if family == "binomial" else None)
    X = table[["DrivAge", "BonusMalus"]].astype(float).assign(gas=table.VehGas.astype(str))
    offset = np.log(table.Exposure.to_numpy()) / 4 if link != "identity" else table.Exposure / 10
    rows = {"y": y, "sample_weight": 1.0 + np.arange(len(y)) % 3, "offset": np.asarray(offset)}
    design = sm.add_constant(pd.get_dummies(X, drop_first=True, dtype=float).to_numpy())
    with warnings.catch_warnings(action="ignore"):
        own = FAMILIES[family](LINKS[link]())
        truth = sm.GLM(y, design, own, rows["offset"], var_weights=rows["sample_weight"])
    return X, rows, truth


@pytest.mark.parametrize("place", EVERYWHERE)
@pytest.mark.parametrize(("family", "link"), PAIRS)
def test_each_family_and_link_agrees_with_statsmodels(family, link, place):
    X, rows, peer = motor(family, link)
    truth = peer.fit(tol=1e-13, maxiter=500)
    model, data, given = table_on(place, GLM(family=family, link=link, tol=1e-7), X, **rows)
    found = model.fit(data, **given).summary(data, **given)
    known = found.status == ""
    assert_allclose(found.coef[known] / truth.bse, truth.tvalues, atol=1e-4)
    assert_allclose(found.std_err[known], truth.bse, rtol=1e-5)
    assert_allclose(found.p_value[known], truth.pvalues, atol=1e-4)
    figures = found.deviance, found.pearson_chi2, found.dispersion
    assert_allclose(figures, (truth.deviance, truth.pearson_chi2, truth.scale), rtol=1e-5)
    if family != "binomial":  # whose weights are trials, which to statsmodels they are not
        assert found.aic == pytest.approx(truth.aic, rel=1e-6)
    null = sm.GLM(
        peer.endog, np.ones(len(X)), peer.family, rows["offset"], var_weights=rows["sample_weight"]
    ).fit(tol=1e-13, maxiter=500)
    assert model.score(data, **given) == pytest.approx(1 - truth.deviance / null.deviance, abs=1e-9)
    features = data.drop(columns=["y", "sample_weight"]) if place == "dask" else data
    assert_allclose(computed(model.predict(features, offset=given["offset"])), truth.mu, rtol=1e-4)
    assert_allclose(model.predict(X, offset=0), truth.predict(peer.exog), rtol=1e-4)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(("family", "link"), [("gamma", "log"), ("binomial", "probit")])
def test_a_sandwich_has_the_observed_hessian(family, link, backend):
    X, rows, peer = motor(family, link)
    model = GLM(family=family, link=link, backend=backend).fit(X, **rows)
    found = model.summary(X, **rows, robust=True)
    truth = peer.fit(method="newton", tol=1e-13, cov_type="HC0")
    assert_allclose(found.std_err[found.status == ""], truth.bse, rtol=1e-5)


def test_all_the_policies_give_the_reference_results():
    table = policies().assign(LogDensity=lambda own: np.log(own.Density))
    numbers, levels = (
        ["VehAge", "DrivAge", "BonusMalus", "LogDensity"],
        ["Area", "VehPower", "VehBrand", "VehGas", "Region"],
    )
    data, offset = (table[numbers + levels], table.ClaimNb), np.log(table.Exposure)
    model = GLM(family="poisson", categorical_features=levels).fit(*data, offset=offset)
    found = model.summary(*data, offset=offset)
    assert model.fit_report_.n_passes < 12
    assert_allclose(found.coef[1:5], [-0.03851955, 0.00653929, 0.02236189, 0.03388559], rtol=1e-4)
    assert_allclose(found.std_err[1:5], [0.00117425, 0.00039434, 0.00030717, 0.0126092], rtol=3e-5)
    assert found.deviance == pytest.approx(217063.400567, rel=1e-10)
    assert found.pearson_chi2 / (len(table) - 53) == pytest.approx(2.643445, rel=1e-5)
    assert "Prefer robust=True" in " ".join(found.notes)
    errors = model.summary(*data, offset=offset, robust="HC1", columns=numbers).std_err
    assert_allclose(errors, [0.00122793, 0.00039126, 0.0003087, 0.01299739], rtol=3e-5)


def test_trials_are_weights():
    random = np.random.default_rng(0)
    X, trials = random.normal(size=(50, 2)), random.integers(1, 30, 50)
    wins = random.binomial(trials, 1 / (1 + np.exp(-X[:, 0])))
    truth = sm.GLM(np.c_[wins, trials - wins], sm.add_constant(X), families.Binomial()).fit()
    data = X, wins / trials, trials
    found = GLM(family="binomial").fit(*data).summary(*data)
    assert_allclose([*found.std_err, found.aic], [*truth.bse, truth.aic], rtol=1e-5)


@given(st.sampled_from([-1, 0, 1, 1.001, 1.5, 2, 3]), st.floats(-8, 8), st.floats(-3, 3))
def test_the_deviance_is_scikit_learns(power, log_y, t):
    y, mean = np.exp([log_y]), np.exp([log_y + t])
    for link, z in (("log", np.log(mean)), ("identity", mean)):
        loss = deviance_of(f"tweedie ({power})", link)
        with np.errstate(all="ignore"):
            found = loss.derivatives(y, z, np.float64(power))[0][0]
        truth = mean_tweedie_deviance(y, mean, power=power)
        assert found == pytest.approx(truth, rel=1e-8, abs=1e-11 * y[0] ** (2 - power))


def counts(n_rows=400, scale=1.0, seed=0):
    random = np.random.default_rng(seed)
    X = random.normal(size=(n_rows, 3))
    return X, random.poisson(scale * np.exp(X @ [0.5, -0.3, 0])).astype(float)


@pytest.mark.parametrize("module", [rt, rapids_tron.sklearn])
@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("PoissonRegressor", {}),
        ("GammaRegressor", {"alpha": 0.1}),
        ("TweedieRegressor", {}),
        ("TweedieRegressor", {"power": 1.3, "fit_intercept": False}),
        ("TweedieRegressor", {"power": 3, "alpha": 0.01}),
    ],
)
def test_scikit_learns_classes(module, name, settings):
    (X, y), weights = counts(), np.linspace(0, 2, 400)
    data = X, y + 0.5, weights
    truth = getattr(linear_model, name)(tol=1e-10, max_iter=1000, **settings).fit(*data)
    model = getattr(module, name)(tol=1e-7, **settings).fit(*data)
    assert_allclose([*model.coef_, model.intercept_], [*truth.coef_, truth.intercept_], atol=1e-5)
    assert model.score(*data) == pytest.approx(truth.score(*data), abs=1e-6)
    assert_allclose(model.predict(X, offset=np.zeros(400)), truth.predict(X), rtol=1e-4, atol=1e-5)
    assert model.score(*data, offset=0) == pytest.approx(model.score(*data))
    if module is rt:
        assert_allclose(model.as_sklearn().predict(X), model.predict(X))
        assert_allclose(type(model).from_sklearn(truth).predict(X), truth.predict(X))


@pytest.mark.parametrize("place", EVERYWHERE)
@pytest.mark.parametrize(("quantile", "alpha"), [(0.5, 0), (0.9, 0.02)])
def test_quantiles_reach_the_linear_programs_optimum(place, quantile, alpha):
    X, rows, _ = motor("gamma", "identity")
    X, weights = X.drop(columns="gas"), rows["sample_weight"]
    y, settings = rows["y"] - rows["offset"], {"quantile": quantile, "alpha": alpha}
    truth = linear_model.QuantileRegressor(**settings).fit(X, y, weights)
    model, data, given = table_on(place, rt.QuantileRegressor(**settings), X, **rows)
    ours, least = (
        mean_pinball_loss(y, own.predict(X, **rates), alpha=quantile, sample_weight=weights)
        + alpha * abs(own.coef_).sum()
        for own, rates in ((model.fit(data, **given), {"offset": 0}), (truth, {}))
    )
    assert ours == pytest.approx(least, rel=1e-7)
    assert model.score(data, **given) == pytest.approx(model.score(X, **rows))


@pytest.mark.parametrize("place", EVERYWHERE)
def test_the_logistic_model_takes_an_offset(place):
    X, rows, peer = motor("binomial", "logit")
    model, data, given = table_on(place, rt.LogisticRegression(penalty=None, tol=1e-7), X, **rows)
    found, truth = model.fit(data, **given).summary(data, **given), peer.fit(tol=1e-13)
    assert_allclose(found.std_err[found.status == ""], truth.bse, rtol=1e-5)
    assert_allclose(model.predict_proba(X, offset=rows["offset"])[:, 1], truth.mu, rtol=1e-5)
    accuracy = np.average((truth.mu > 0.5) == rows["y"], weights=rows["sample_weight"])
    assert model.score(data, **given) == pytest.approx(accuracy)


@pytest.mark.gpu
@pytest.mark.parametrize(("family", "link"), [("poisson", "log"), *PAIRS[-3:]])
def test_a_frame_on_the_device_is_scored_there(family, link):
    from gpu_emulator import arrays

    X, y = problem(700, 3)
    offset, model = X[:, 0] ** 2 / 9, GLM(family=family, link=link, output_type="numpy")
    frame, given = on_device(X), arrays.series(offset)
    model.fit(frame, arrays.series(y), offset=given)
    truth = LINKS[link]().inverse(X @ model.coef_ + model.intercept_ + offset)
    for own in (given, offset):
        assert_allclose(model.predict(frame, offset=own), truth, rtol=1e-9)
    with pytest.raises(ValueError, match="offset contains NaN in row 3"):
        model.predict(
            frame, offset=arrays.cupy_array(np.where(np.arange(700) == 3, np.nan, offset))
        )


@pytest.mark.parametrize("place", EVERYWHERE)
@pytest.mark.parametrize(("family", "value"), [("poisson", -1), ("gamma", 0), ("binomial", 2)])
def test_a_target_outside_the_domain_is_named(place, family, value):
    y = np.where(np.arange(90) == 7, value, 0.5)
    model, X, given = table_on(place, GLM(family=family), pd.DataFrame({"x": np.arange(90.0)}), y=y)
    with pytest.raises(ValueError, match=f"y is {value} in row 7"):
        model.fit(X, **given)


@pytest.mark.parametrize(
    ("model", "rows", "words"),
    [
        (GLM(family="binomial", link="log"), {}, "takes the links"),
        (GLM(family="poisson", link="probit"), {}, "takes the links"),
        (GLM(family="negative.binomial (0)"), {}, "family must be"),
        (GLM(family="poisson"), {"y": np.zeros(400)}, "y is 0 in every row"),
        (GLM(family="poisson"), {"offset": np.full(400, 3650)}, "logarithm of the exposure"),
        (
            GLM(family="poisson"),
            {"offset": np.full(400, np.inf)},
            "offset contains infinity in row 0",
        ),
        (GLM(), {"offset": np.full(400, -np.inf)}, "offset contains infinity in row 0"),
        (GLM(family="poisson"), {"offset": np.full(400, -np.inf)}, "or exposure is zero"),
        (GLM(family="poisson"), {"offset": np.zeros(3)}, "offset has 3"),
        (GLM(family="poisson", link="identity", fit_intercept=False), {}, "needs an intercept"),
        (rt.LogisticRegression(), {"offset": np.zeros(400)}, "more than two classes"),
        (rt.LinearSVCCV(), {"offset": np.zeros(400)}, "takes no offset"),
        (rt.QuantileRegressor(solver_options={"a": 1}), {}, "no linear program"),
    ],
)
def test_refusals(model, rows, words):
    X, y = counts()
    with pytest.raises(ValueError, match=words):
        model.fit(X, **{"y": y} | rows)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("by", ["intercept", "offset", "nothing"])
def test_huge_counts_and_unscaled_columns(backend, dtype, by):
    X, y = counts(8000, 1e9)
    X = ((X + [0, 0, 100]) * [1e4, 1e-3, 1]).astype(dtype)  # noqa: RUF005
    offset = np.full(len(y), 20.0 * (by == "offset"))
    model = GLM(family="poisson", backend=backend, fit_intercept=by != "nothing")
    design = sm.add_constant(X.astype(float)) if model.fit_intercept else X.astype(float)
    truth = sm.GLM(y, design, families.Poisson(), offset).fit()
    z = X.astype(float) @ model.fit(X, y, offset=offset).coef_.astype(float) + model.intercept_
    assert truth.family.deviance(y, np.exp(z + offset)) < truth.deviance * (1 + 1e-6)


@pytest.mark.parametrize(
    "family", ["poisson", "tweedie (1.5)", "negative.binomial (2)", "binomial"]
)
def test_a_level_with_only_zeros_is_named(family):
    X, y = counts()
    frame = pd.DataFrame(X).add_prefix("x").assign(town=np.resize(["a", "b", "c"], 400))
    y = y.clip(0, 1 if family == "binomial" else None) * (is_kept := frame.town != "b")
    with pytest.warns(ConvergenceWarning, match="separable, by column 'town=b'"):
        model = GLM(family=family).fit(frame, y)
    limit = GLM(family=family).fit(frame[is_kept], y[is_kept])
    assert_allclose(model.coef_[:3], limit.coef_[:3], atol=1e-5)


@pytest.mark.parametrize(("family", "link"), PAIRS)
def test_an_exact_fit_is_no_separation(family, link):
    x = np.linspace(0.5, 1.5, 20)
    model = GLM(family=family, link=link).fit(x[:, None], LINKS[link]().inverse(x))
    assert_allclose([*model.coef_, model.intercept_], [1, 0], atol=1e-6)
    assert model.fit(x[:, None], np.full(20, 0.5)).predict([[3]]) == pytest.approx(0.5)


@pytest.mark.parametrize("place", EVERYWHERE)
def test_zeros_are_separated_where_the_other_rows_fit_exactly(place):
    X = pd.DataFrame({"shop": list("aabbcc") * 4})
    y = X.shop.map({"a": 0.0, "b": 2.0, "c": 5.0}).to_numpy()
    model, data, given = table_on(place, GLM(family="poisson"), X, y=y)
    with pytest.warns(ConvergenceWarning, match="separable, by column 'shop=a'"):
        model.fit(data, **given)
    assert model.fit_report_.converged
    assert_allclose(model.predict(X), y, atol=1e-4)


def test_a_level_far_above_the_others_does_not_end_on_the_plateau():
    """The inverse Gaussian's deviance is flat where the mean is far above y."""
    X, y = np.eye(200, 1), np.r_[300, np.linspace(0.5, 1.5, 199)]
    assert GLM(family="inverse.gaussian").fit(X, y).predict([[1]]) == pytest.approx(300, rel=1e-3)


@pytest.mark.parametrize("place", EVERYWHERE)
def test_the_search_gives_each_folds_deviance(place):
    X, rows, _ = motor("poisson", "log")
    search = rt.GeneralizedLinearRegressorCV(
        family="poisson", l1_ratio=0.5, alphas=[1, 0.01], cv=3, tol=1e-7
    )
    search, data, given = table_on(place, search, X, **rows)
    search.fit(data, **given)
    for fold, (train, test) in enumerate(KFold(3).split(X)):
        own = {name: values[train] for name, values in rows.items()}
        model = GLM(family="poisson", l1_ratio=0.5, alpha=0.01).fit(X.iloc[train], **own)
        means = model.predict(X.iloc[test], offset=rows["offset"][test])
        truth = mean_tweedie_deviance(
            rows["y"][test], means, sample_weight=rows["sample_weight"][test], power=1
        )
        assert search.deviance_path_[1, fold] == pytest.approx(truth, rel=1e-5)


def test_the_grid_starts_where_no_coefficient_is_left():
    X, y = counts()
    alphas = (
        rt.GeneralizedLinearRegressorCV(family="poisson", l1_ratio=1, alphas=3).fit(X, y).alphas_
    )
    fits = [
        GLM(family="poisson", l1_ratio=1, alpha=alphas[0] * by).fit(X, y) for by in (1.01, 0.99)
    ]
    assert [model.coef_.any() for model in fits] == [False, True]


def test_a_stored_model_keeps_its_link(tmp_path):
    X, rows, _ = motor("tweedie (1.5)", "log")
    model = rt.TweedieRegressor(power=1.5).fit(X, **rows)
    rt.save_model(model, tmp_path / "model")
    for other in (rt.load_model(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
        assert_allclose(other.predict(X, offset=0), np.exp(model.linear_predictor(X, offset=0)))
    with pytest.raises(ValueError, match="no link function"):
        rt.save_model(model, tmp_path / "model", format="liblinear")
