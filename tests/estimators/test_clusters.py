"""Sandwiches, clusters and errors with no matrix, against statsmodels and published figures."""

import functools
import pickle
import warnings

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from sklearn.exceptions import ConvergenceWarning
from support import BACKENDS, EVERYWHERE, data_file, on_device, panel, polars, problem, table_on

import rapids_tron as rt
from rapids_tron._solver import costs
from rapids_tron._solver.preconditioners import schur

Poisson = functools.partial(rt.GeneralizedLinearRegressor, family="poisson")
pytestmark = pytest.mark.filterwarnings(
    "ignore:There are only", "error::RuntimeWarning:rapids_tron.*"
)


@pytest.fixture(params=["matrix", "solves"])
def method(request, monkeypatch):
    """With solves, the model counts as too wide for a matrix."""
    for limit in ("ALWAYS_DIRECT_WIDTH", "MAX_DIRECT_WIDTH") * (request.param == "solves"):
        monkeypatch.setattr(costs, limit, 0)
    return request.param


def known(summary, name="std_err"):
    return getattr(summary, name)[summary.status == ""]


@pytest.mark.parametrize("place", EVERYWHERE)
def test_petersens_panel(place):
    table = pd.read_csv(data_file("petersen.csv.gz"))
    model, X, given = table_on(place, rt.LinearRegression(), table[["x"]], y=table.y)
    model.fit(X, **given)
    assert_allclose(
        model.summary(X, **given, robust="HC1").std_err, [0.028361, 0.028395], atol=6e-7
    )
    _, X, _ = table_on(place, rt.LinearRegression(), table[["firm", "x", "year"]], y=table.y)
    for clusters, errors in (
        ("firm", [0.067013, 0.050596]),
        (["year"], [0.023387, 0.033389]),
        (["firm", "year"], [0.065064, 0.053558]),
    ):
        unused = list({"firm", "year"} - set(np.atleast_1d(clusters)))
        own = X if place == "stream" else X.drop(columns=unused)
        assert_allclose(model.summary(own, **given, clusters=clusters).std_err, errors, atol=6e-7)


@pytest.mark.pairwise
@pytest.mark.parametrize("place", ["cpu", EVERYWHERE[2], "stream", "dask"])
@pytest.mark.parametrize("is_poisson", [False, True])
def test_trade(place, method, is_poisson):
    table, effects = (
        pd.read_csv(data_file("trade.csv.gz")),
        ["Origin", "Destination", "Product", "Year"],
    )
    model = (Poisson if is_poisson else rt.LinearRegression)(categorical_features=effects)
    frame, y = (
        table[effects].assign(distance=np.log(table.dist_km)),
        table.Euros if is_poisson else np.log(table.Euros),
    )
    model, X, given = table_on(place, model, frame, y=y)
    one = model.fit(X, **given).summary(X, **given, clusters="Origin", columns="distance")
    assert_allclose(
        [*one.coef, *one.std_err],
        [-1.527874, 0.115678] if is_poisson else [-2.169876, 0.154283],
        atol=1e-6,
    )
    if is_poisson:
        assert one.deviance == pytest.approx(1.404940251e12)
    else:
        two = functools.partial(model.summary, X, **given, clusters=effects[:2])
        assert two(columns=["distance"]).std_err == pytest.approx(0.173815, abs=1e-6)
        assert two().std_err[1] == pytest.approx(0.174191, abs=1e-6)
        assert "negative eigenvalues" in str(two())


@pytest.mark.parametrize("place", EVERYWHERE)
@pytest.mark.parametrize("robust", ["HC1", "HC2", "HC3"])
def test_sandwiches(place, robust):
    (frame, _, y), weights = panel(), np.linspace(0.5, 2, 1200)
    truth = smf.wls("y ~ x + county", frame.assign(y=y), weights=weights).fit(cov_type=robust).bse
    model, X, given = table_on(
        place, rt.LinearRegression(), frame[["x", "county"]], y=y, sample_weight=weights
    )
    found = model.fit(X, **given).summary(X, **given, robust=robust)
    assert_allclose(known(found), truth.iloc[np.r_[0, 12, 1:12]], rtol=1e-7)
    assert robust in str(found)


@pytest.mark.parametrize("errors", [{"robust": "HC1"}, {"robust": "HC3"}, {"clusters": "state"}])
def test_a_frequency_weight_is_so_many_rows(errors):
    (frame, _, y), counts = panel(300), np.arange(300) % 4
    X, rows = frame[["x", "state"]], np.repeat(np.arange(300), counts)
    model = rt.LinearRegression().fit(X, y, counts)
    found = model.summary(X, y, counts, frequency_weights=True, **errors)
    assert_allclose(known(found), known(model.summary(X.iloc[rows], y[rows], **errors)))


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("n_classes", [2, 3])
def test_the_logistic_model(backend, n_classes, method):
    (X, y), groups = problem(600, 3, n_classes), np.arange(600) % 40
    model = rt.LogisticRegression(penalty=None, tol=1e-7, backend=backend).fit(X, y)
    peer = (sm.Logit if n_classes == 2 else sm.MNLogit)(y, sm.add_constant(X))
    for ours, theirs in (
        ({}, {}),
        ({"robust": True}, {"cov_type": "HC0"}),
        ({"clusters": groups}, {"cov_type": "cluster", "cov_kwds": {"groups": groups}}),
    ):
        truth = peer.fit(disp=0, **theirs).bse.T.ravel()
        assert_allclose(
            model.summary(X, y, columns=["intercept", 0, 1, 2], **ours).std_err, truth, rtol=1e-5
        )


def test_clusters_may_be_of_any_type():
    (X, y), groups = problem(), np.arange(300) % 35
    model, words = rt.LogisticRegression().fit(X, y), [f"g{n}" for n in groups]
    truth = model.summary(X, y, clusters=groups).std_err
    for own in (
        words,
        np.array(words),
        pd.Categorical(words),
        pd.Series(words, dtype="category"),
        pa.array(words),
        polars().Series(words),
        groups / 7,
        groups.astype("M8[D]"),
        pd.Series([(n, "a") for n in groups]),
        pd.DataFrame({"g": groups}),
        (groups, words),
    ):
        assert_allclose(model.summary(X, y, clusters=own).std_err, truth)


@pytest.mark.gpu
@pytest.mark.parametrize("backend", ["gpu", "mixed", "cpu"])
@pytest.mark.parametrize("names", [["state"], ["code"], ["real"], ["code", "shop"]])
def test_clusters_on_the_device(arrays, backend, names):
    frame, _, y = panel()
    groups = frame.assign(code=np.arange(1200) % 300 - 9, real=np.sign(frame.x) * (y // 1))
    X, weights = frame[["x", "county", "shop"]], np.arange(1200) % 3 * (groups.code > 0)
    model = rt.LinearRegression(backend="cpu").fit(X, y, weights)
    truth = model.summary(X, y, weights, clusters=groups[names])
    given = arrays.from_arrow(pa.table(groups))
    found = model.set_params(backend=backend).summary(
        given[list(X)], arrays.series(y), arrays.series(weights.to_numpy()), clusters=given[names]
    )
    assert str(found).splitlines()[:3] == str(truth).splitlines()[:3]
    assert_allclose(found.std_err, truth.std_err, rtol=1e-7, atol=1e-10)


@pytest.mark.emulator
def test_only_the_clusters_sums_leave_the_device(emulator, arrays):
    (X, y), groups = problem(20_000, 3), np.arange(20_000) % 40
    given = on_device(X), arrays.series(y)
    model = rt.LogisticRegression().fit(*given)
    emulator.counts.clear()
    model.summary(*given, clusters=arrays.series(groups))
    assert emulator.counts["bytes_to_host"] < 2 * len(y)
    with pytest.raises(ValueError, match=r"null .* in row 40"):
        model.summary(
            *given, clusters=arrays.series(np.where(np.arange(20_000) == 40, np.nan, groups))
        )


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"clusters": np.zeros(1200)}, "only one cluster"),
        ({"clusters": np.r_[np.nan, np.arange(1199)]}, "null .* in row 0"),
        ({"clusters": [*["a", "b"] * 599, "a", None]}, "null .* in row 1199"),
        ({"clusters": np.arange(5)}, "one value for each"),
        ({"clusters": np.ones((1200, 3))}, "one column or two"),
        ({"clusters": "town"}, "no column 'town'"),
        ({"clusters": "state", "robust": "HC3"}, "take no robust"),
        ({"robust": "HC4"}, "robust must be"),
        ({"columns": ["town"]}, "names 'town'"),
        ({"reference": {"state": "Ohio"}}, "no level 'Ohio'"),
        ({"reference": {"x": 1}}, "has no levels"),
        ({"offset": np.zeros(1200)}, "takes no offset"),
    ],
)
def test_refusals(keywords, words):
    frame, _, y = panel()
    with pytest.raises(ValueError, match=words):
        rt.Ridge().fit(frame, y).summary(frame, y, **keywords)


def test_few_clusters_get_a_warning():
    frame, _, y = panel()
    with pytest.warns(UserWarning, match="only 4 clusters"):
        rt.Ridge().fit(frame, y).summary(frame, y, clusters="state")


def test_intervals_cover_with_correlated_rows():
    random, firm, n_covered = np.random.default_rng(0), np.arange(500) // 10, np.zeros(2)
    for _ in range(400):
        x, noise = random.normal(size=(2, 50))[:, firm] + random.normal(size=(2, 500))
        model = rt.LinearRegression().fit(X := x[:, None], y := x + noise)
        both = model.summary(X, y, clusters=firm), model.summary(X, y, robust=True)
        n_covered += [own.lower[1] < 1 < own.upper[1] for own in both]
    assert 0.92 < n_covered[0] / 400 < 0.975
    assert n_covered[1] / 400 < 0.8


@pytest.mark.parametrize("family", ["normal", "poisson"])
def test_joint_tests_references_and_intervals_of_means(family, method):
    frame, _, y = panel()
    X, y, new = (
        frame[["x", "county"]],
        abs(y).round(),
        pd.DataFrame({"x": [0.0, 2, 1], "county": ["c03", "c07", "new"]}),
    )
    formula, table = "y ~ C(county, Treatment('c05')) + x", frame.assign(y=y)
    if family == "normal":
        model, truth = rt.LinearRegression(), smf.ols(formula, table).fit()
    else:
        model, truth = Poisson(), smf.glm(formula, table, family=sm.families.Poisson()).fit()
    found = model.fit(X, y).summary(X, y, columns=["county"], reference={"county": "c05"}, at=new)
    assert_allclose(known(found, "coef"), truth.params[1:12], atol=1e-5)
    assert_allclose(known(found), truth.bse[1:12], rtol=1e-5)
    ours, theirs = found.wald_test("county"), truth.wald_test(np.eye(13)[1:12], scalar=True)
    assert_allclose(
        [ours.statistic, ours.p_value, ours.df], [theirs.statistic, theirs.pvalue, 11], rtol=1e-3
    )
    means = truth.get_prediction(new[:2]).summary_frame()[
        ["mean", "mean_ci_lower", "mean_ci_upper"]
    ]
    assert_allclose(
        np.transpose([found.mean, found.mean_lower, found.mean_upper])[:2], means, rtol=1e-5
    )
    assert np.isnan(found.mean_lower[2])
    assert pickle.loads(pickle.dumps(found)).wald_test("county") == ours


@pytest.mark.parametrize("kind", ["pandas", "polars", "arrow", "path"])
def test_an_ordered_category_is_printed_in_its_order(kind, tmp_path):
    sizes = ["small", "medium", "large"]
    X, y = pd.DataFrame({"size": pd.Categorical(sizes * 9, sizes, ordered=True)}), np.arange(27.0)
    if kind == "polars":
        X = polars().DataFrame({"size": sizes * 9}, {"size": polars().Enum(sizes)})
    elif kind == "arrow":
        X = pa.Table.from_pandas(X)
    elif kind == "path":
        X.assign(y=y).to_parquet(X := tmp_path / "table.parquet")
        y = "y"
    found = rt.LinearRegression().fit(X, y).summary(X, y)
    assert [line.split()[0] for line in str(found).splitlines()[3:6]] == [
        f"size={s}" for s in sizes
    ]
    assert list(found.terms[1:]) == [f"size={size}" for size in sizes]
    assert found.status[1] == "reference"


def test_a_levels_name_cannot_break_the_printed_table():
    X, y = pd.DataFrame({"note": ["a\nb", "\x1b[31m", "c"] * 9}), np.arange(27.0)
    assert all(map(str.isprintable, str(rt.Ridge().fit(X, y).summary(X, y)).split("\n")))


def workers(share_away, n_rows=6000, n_workers=1000, n_firms=100):
    random = np.random.default_rng(1)
    worker, x = random.integers(n_workers, size=n_rows), random.normal(size=n_rows)
    home = worker * n_firms // n_workers
    if share_away == "chain":
        firm = home + (random.random(n_rows) < 0.1)
    else:
        firm = np.where(
            random.random(n_rows) < share_away, random.integers(n_firms, size=n_rows), home
        )
    z = (
        x / 2
        + random.normal(size=n_workers)[worker] / 2
        + random.normal(size=n_firms + 1)[firm] / 4
    )
    return pd.DataFrame({"x": x + z / 4 + 2000, "worker": worker, "firm": firm}), z, random


@pytest.mark.pairwise
@pytest.mark.filterwarnings("ignore:Some rows are separable")
@pytest.mark.parametrize("place", ["cpu", EVERYWHERE[2], "stream", "dask"])
@pytest.mark.parametrize("share_away", [1, 0.02, "chain"])
@pytest.mark.parametrize("family", ["normal", "poisson"])
def test_many_levels_are_eliminated(place, share_away, family, monkeypatch):
    """The truth is our own fit and errors by the whole matrix, which the tests above hold."""
    frame, z, random = workers(share_away, 2400, 300, 60)
    y = random.poisson(np.exp(z - 1)) if family == "poisson" else z + random.normal(size=len(z))
    model = rt.GeneralizedLinearRegressor(family=family, categorical_features=["worker", "firm"])
    truth = model.fit(frame, y).summary(frame, y, clusters="worker")
    monkeypatch.setattr(costs, "MAX_DIRECT_WIDTH", 0)
    monkeypatch.setattr(schur, "CHAIN_STEPS", 20)
    least, (model, X, given) = model.fit_report_.objective, table_on(place, model, frame, y=y)
    report = model.fit(X, **given).fit_report_
    assert "eliminated" in report.method
    assert report.converged
    assert report.objective == pytest.approx(least, rel=1e-8)
    assert report.n_passes < (15 if family == "normal" else 200)
    found = model.summary(X, **given, clusters="worker", columns=["x"])
    assert_allclose([*found.coef, *found.std_err], [truth.coef[1], truth.std_err[1]], rtol=1e-4)
    assert ("no finite estimate" in str(found)) == (family == "poisson")


def test_beyond_4096_coefficients():
    frame, z, random = workers(0.02, 30_000, 5000, 200)
    y, frame["fixed"], frame["twin"] = (
        z + random.normal(size=len(z)),
        frame.worker % 7,
        frame.firm % 5,
    )
    frame["worker"] = frame.worker.astype(str)
    with warnings.catch_warnings(action="error", category=ConvergenceWarning):
        model = rt.LinearRegression(categorical_features=["firm"]).fit(frame, y)
    with pytest.raises(ValueError, match="columns="):
        model.summary(frame, y)
    with pytest.raises(ValueError, match="with HC2"):
        model.summary(frame, y, columns="x", robust="HC2")
    found = model.summary(frame, y, columns=["x", "fixed", "twin"])
    assert list(found.status) == ["", "not identified", "not identified"]
    within = pd.get_dummies(frame[["x", "firm"]].assign(y=y), columns=["firm"], dtype=float)
    within -= within.groupby(frame.worker).transform("mean")
    truth = sm.OLS(within.pop("y"), within).fit()
    scale = truth.df_resid / (truth.df_resid - frame.worker.nunique())
    assert_allclose(  # the two columns that add nothing still count as parameters
        [found.coef[0], found.std_err[0]],
        [truth.params["x"], truth.bse["x"] * scale**0.5],
        rtol=1e-4,
    )
    assert "with one row" in str(found)


def test_a_wide_ridge_counts_its_parameters_by_the_trace(monkeypatch):
    X, labels = problem(400, 300, density=0.05)
    model = rt.Ridge(20).fit(X, y := labels + X[:, 0].toarray()[:, 0])
    truth = model.summary(X, y)
    monkeypatch.setattr(costs, "MAX_DIRECT_WIDTH", 0)
    assert_allclose(model.summary(X, y, columns=[0, 5]).std_err, truth.std_err[[1, 6]], rtol=5e-3)
