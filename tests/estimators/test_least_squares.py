import pickle

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.dataset as ds
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import linear_model
from sklearn.model_selection import GroupKFold, KFold, ShuffleSplit
from support import BACKENDS, PLACES, fit_on, host, on_device, problem

import rapids_tron as rt

EXACT = {"tol": 1e-13, "max_iter": 100_000}
SETTINGS = {
    "LinearRegression": {},
    "Ridge": {"alpha": 7.0},
    "Lasso": {"alpha": 0.1},
    "ElasticNet": {"alpha": 0.2, "l1_ratio": 0.6},
}


def regression(n_rows=200, n_columns=8, n_targets=1, density=None):
    X, random = problem(n_rows, n_columns, density=density)[0], np.random.default_rng(1)
    effects = random.normal(size=(n_columns, n_targets)) * (np.arange(n_columns)[:, None] < 4)
    y = X @ effects + 3 + random.normal(size=(n_rows, n_targets))
    return X, y.squeeze(), np.linspace(0.1, 2, n_rows)


def peer(name, **settings):
    is_descent = name.startswith(("Lasso", "Elastic"))
    return getattr(linear_model, name)(**settings, **EXACT if is_descent else {})


def assert_same(ours, theirs, atol=1e-8):
    assert np.shape(ours.coef_) == np.shape(theirs.coef_)
    assert np.shape(ours.intercept_) == np.shape(theirs.intercept_)
    assert_array_equal(host(ours.coef_) == 0, theirs.coef_ == 0)
    assert_allclose(host(ours.coef_), theirs.coef_, atol=atol)
    assert_allclose(host(ours.intercept_), theirs.intercept_, atol=atol)


@pytest.mark.pairwise
@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize("name", SETTINGS)
@pytest.mark.parametrize("extra", [{}, {"fit_intercept": False}, {"positive": True}])
def test_as_scikit_learn(place, name, extra):
    X, y, weights = regression()
    ours = fit_on(place, getattr(rt, name)(**SETTINGS[name], **extra), X, y, weights)
    theirs = peer(name, **SETTINGS[name], **extra)
    theirs.set_params(**{"tol": 1e-12} if name == "Ridge" else {}).fit(X, y, weights)
    assert_same(ours, theirs, 1e-6 if name == "Ridge" and "positive" in extra else 1e-8)
    assert ours.fit_report_.n_passes <= 2


@pytest.mark.pairwise
@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("name", SETTINGS)
@pytest.mark.parametrize("n_columns", [100, 1100])
def test_more_columns_than_rows(backend, name, n_columns):
    X, y, weights = regression(40, n_columns, density=0.2)
    ours = getattr(rt, name)(backend=backend, tol=1e-8, **SETTINGS[name]).fit(X, y, weights)
    theirs = peer(name, **SETTINGS[name]).fit(X.toarray(), y, weights)
    assert_allclose(ours.coef_, theirs.coef_, atol=1e-6)


@pytest.mark.parametrize(
    "form", ["numpy", "frame", "stream", pytest.param("cudf", marks=pytest.mark.gpu)]
)
@pytest.mark.parametrize("name", SETTINGS)
def test_several_targets(form, name, tmp_path):
    X, y, _ = regression(n_targets=3)
    settings = SETTINGS[name] | ({"alpha": np.array([1, 10, 100])} if name == "Ridge" else {})
    data = {"numpy": lambda: (X, y), "frame": lambda: (pd.DataFrame(X), pd.DataFrame(y))}
    columns = dict(zip("abcdefghuvw", np.hstack([X, y]).T, strict=True))
    data["stream"] = lambda: (ds.dataset(pa.table(columns)), ["u", "v", "w"])
    data["cudf"] = lambda: (on_device(X), on_device(y))
    ours = getattr(rt, name)(output_type="numpy", **settings).fit(*data[form]())
    theirs = peer(name, **settings).fit(X, y)
    assert_same(ours, theirs)
    assert_allclose(ours.score(*data[form]()), theirs.score(X, y))
    rt.save_model(ours, tmp_path / "model")
    for copy in (rt.load_model(tmp_path / "model"), pickle.loads(pickle.dumps(ours))):
        assert_allclose(copy.predict(data[form]()[0]), theirs.predict(X), atol=1e-7)
    assert type(ours.as_sklearn()) is type(theirs)


@pytest.mark.parametrize("place", PLACES)
def test_collinear_columns_get_the_least_norm(place):
    X, y, _ = regression()
    X = np.column_stack([X, 3 * X[:, 0] - X[:, 1] + 5, np.full(200, 7.0), 0.01 * X[:, 2]])
    ours = fit_on(place, rt.LinearRegression(), X, y)
    assert_allclose(
        ours.coef_, np.linalg.lstsq(X - X.mean(axis=0), y - y.mean(), 1e-10)[0], atol=1e-8
    )


@pytest.mark.parametrize("place", PLACES)
def test_nearly_collinear_columns_keep_their_digits(place):
    X, y, _ = regression()
    X[:, 1] = X[:, 0] + 1e-7 * X[:, 1]
    truth = np.linalg.lstsq(X - X.mean(axis=0), y - y.mean())[0]
    assert_allclose(fit_on(place, rt.LinearRegression(), X, y).coef_, truth, rtol=1e-5)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("name", [*SETTINGS, "LassoCV", "RidgeCV"])
def test_large_offsets_cost_no_accuracy(backend, name):
    X, y = (np.round(1024 * values) / 1024 for values in regression()[:2])
    settings = SETTINGS.get(name, {"cv": 3})
    shifted = np.column_stack([X + 10.0 ** np.arange(2, 10), np.full(200, 1.7e9)])
    ours = getattr(rt, name)(backend=backend, **settings).fit(shifted, y + 1e8)
    assert_allclose(ours.coef_, np.append(peer(name, **settings).fit(X, y).coef_, 0), atol=1e-5)


SPLITTERS = [
    None,
    KFold(3, shuffle=True, random_state=0),
    ShuffleSplit(2, test_size=0.3, random_state=0),
]
# One for adjacent folds. For a partition, one a fold. Else one for each side of each, and for all.
SEARCH_PASSES = dict(zip(SPLITTERS, (1, 3, 5), strict=True))


@pytest.mark.pairwise
@pytest.mark.parametrize("backend", ["cpu", *PLACES[1:4]])
@pytest.mark.parametrize("cv", SPLITTERS)
@pytest.mark.parametrize("extra", [{}, {"fit_intercept": False, "positive": True}])
@pytest.mark.latest_peer
def test_the_search_of_the_elastic_net(backend, cv, extra):
    X, y, weights = regression()
    settings = {"cv": cv, "l1_ratio": [0.3, 1], "alphas": 12, **extra}
    ours = rt.ElasticNetCV(backend=backend, **settings).fit(X, y, weights)
    theirs = peer("ElasticNetCV", **settings).fit(X, y, weights)
    for name in ("alphas_", "mse_path_", "alpha_", "l1_ratio_"):
        assert_allclose(getattr(ours, name), getattr(theirs, name), rtol=1e-8, strict=True)
    assert_same(ours, theirs)
    assert ours.fit_report_.n_passes <= SEARCH_PASSES[cv] + 1  # and one confirms the optimum


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.latest_peer
def test_the_search_of_wide_data(backend):
    X, y, weights = regression(40, 1100, density=0.1)
    settings = {"cv": 2, "alphas": 4, "eps": 0.2}
    ours = rt.LassoCV(backend=backend, tol=1e-7, **settings).fit(X, y, weights)
    theirs = peer("LassoCV", **settings).fit(X.toarray(), y, weights)
    assert_allclose(ours.mse_path_, theirs.mse_path_, rtol=1e-4)
    assert_allclose(ours.alpha_, theirs.alpha_)


@pytest.mark.latest_peer
def test_the_search_of_a_stream(monkeypatch):
    monkeypatch.setattr("rapids_tron._sums.stream.BATCH_VALUES", 1)
    X, y, weights = regression(3000)
    ours = fit_on("stream", rt.LassoCV(alphas=10), X, y, weights)
    assert_allclose(ours.mse_path_, peer("LassoCV", alphas=10).fit(X, y, weights).mse_path_)
    ours = fit_on("stream", rt.LassoCV(alphas=10, cv=SPLITTERS[1]), X, y)
    theirs = peer("LassoCV", alphas=10, cv=SPLITTERS[1]).fit(X, y)
    assert_allclose(ours.mse_path_, theirs.mse_path_, rtol=1e-4)


def test_groups_reach_the_splitter():
    (X, y, _), groups = regression(), np.arange(200) % 7
    ours = rt.LassoCV(cv=GroupKFold(3)).fit(X, y, groups=groups)
    theirs = peer("LassoCV", cv=list(GroupKFold(3).split(X, y, groups))).fit(X, y)
    assert_allclose(ours.mse_path_, theirs.mse_path_)


@pytest.mark.pairwise
@pytest.mark.parametrize("shape", [(200, 8, None), (200, 30, 0.2), (30, 50, None), (30, 50, 0.2)])
@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize(
    "settings",
    [
        {"store_cv_results": True},
        {"alpha_per_target": True},
        {"scoring": "r2", "store_cv_results": True, "alpha_per_target": True},
        {"cv": 4},
        {"cv": SPLITTERS[2], "scoring": "neg_mean_absolute_error"},
    ],
)
@pytest.mark.latest_peer
def test_the_search_of_ridge(shape, fit_intercept, settings):
    X, y, weights = regression(*shape[:2], 2, shape[2])
    settings = settings | {"alphas": [0.1, 3, 100], "fit_intercept": fit_intercept}
    ours = rt.RidgeCV(**settings).fit(X, y, weights)
    theirs = linear_model.RidgeCV(**settings).fit(X.toarray() if sp.issparse(X) else X, y, weights)
    for name in {"alpha_", "best_score_", "cv_results_"} & vars(theirs).keys():
        assert_allclose(getattr(ours, name), getattr(theirs, name), rtol=1e-7, strict=True)
    assert_allclose(ours.coef_, theirs.coef_, atol=1e-7)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (rt.Ridge(alpha=-1), "alpha=-1"),
        (rt.Ridge(alpha=[1, 2]), "2 != 1"),
        (rt.ElasticNet(l1_ratio=None), "l1_ratio=None"),
        (rt.Lasso(precompute=np.eye(8)), "precompute"),
        (rt.ElasticNetCV(l1_ratio=0), "Give `alphas`"),
        (rt.RidgeCV(positive=True), "Give cv=5"),
        (rt.RidgeCV(alphas=[0, 1]), "alpha of 0"),
        (rt.RidgeCV(cv=3, store_cv_results=True), "incompatible"),
    ],
)
def test_bad_settings_are_named(model, message):
    with pytest.raises(ValueError, match=message):
        model.fit(*regression())


@pytest.mark.parametrize("model", [rt.Lasso(), rt.LassoCV(), rt.RidgeCV(), rt.LinearRegression()])
def test_a_gap_is_named(model):
    X, y, _ = regression()
    X[150, 2] = np.nan
    with pytest.raises(ValueError, match="NaN in row 150, column 2"):
        model.fit(X, y)


@pytest.mark.parametrize("n_columns", [6, 1100])
def test_the_alphas_start_once_the_free_columns_are_fitted(n_columns):
    random = np.random.default_rng(5)
    free = random.normal(size=60)
    others = random.normal(size=(60, n_columns)) + 0.5 * free[:, None]
    y = 3000 * free + others[:, 0] + 0.3 * random.normal(size=60)
    model = rt.LassoCV(penalty_factors={0: 0}, alphas=2, eps=0.5, cv=2).fit(np.c_[free, others], y)
    rest = y - np.polyval(np.polyfit(free, y, 1), free)
    assert model.alphas_[0] == pytest.approx(abs(others.T @ rest).max() / 60, rel=1e-5)


@pytest.mark.parametrize("alpha", [1e-14, 1e-6, 1.0])
@pytest.mark.parametrize("kind", ["square", "a flag of one row"])
def test_leaving_out_rows_that_the_fit_passes_through(alpha, kind):
    random = np.random.default_rng(6)
    X, y, errors = random.normal(size=(40, 39)), random.normal(size=40), []
    X = X if kind == "square" else np.c_[X[:, :3], np.arange(40) == 7]
    for row in range(40):
        A, b = np.delete(X, row, 0), np.delete(y, row)
        U, s, Vt = np.linalg.svd(A - A.mean(0), full_matrices=False)
        w = (s * (s > 1e-12) / (s**2 + alpha) * (U.T @ (b - b.mean()))) @ Vt
        errors.append((y[row] - b.mean() - (X[row] - A.mean(0)) @ w) ** 2)
    assert -rt.RidgeCV([alpha]).fit(X, y).best_score_ == pytest.approx(np.mean(errors), rel=1e-6)


@pytest.mark.parametrize("seed", range(5))
def test_an_exact_fit_has_converged(seed):
    random = np.random.default_rng(seed)
    X, y = sp.csr_array(random.normal(size=(60, 200))), random.normal(size=60)
    assert_allclose(rt.LinearRegression().fit(X, y).predict(X), y, atol=1e-9)
