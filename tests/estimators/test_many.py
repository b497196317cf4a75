"""Many targets and labels in shared passes; searches on every source; LIBLINEAR's last solvers."""

import warnings

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.dataset as ds
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import linear_model, svm
from sklearn.base import clone
from sklearn.metrics import make_scorer, mean_absolute_error
from sklearn.model_selection import GroupKFold, KFold, StratifiedKFold, cross_val_score
from support import BACKENDS, EVERYWHERE, computed, least_norm, on_device, panel, problem, table_on

import rapids_tron as rt
from rapids_tron._solver import costs


def with_columns(place, model, X, Y, **vectors):
    """As `table_on`, for a y with many columns."""
    frame, columns = pd.DataFrame(X).add_prefix("x"), {f"y{k}": own for k, own in enumerate(Y.T)}
    model, frame, given = table_on(place, model, frame, **columns, **vectors)
    others = {name: given[name] for name in vectors}
    if place in ("stream", "dask"):
        return model, frame, others | {"y": list(columns)}
    return model, frame, others | {"y": on_device(Y) if place == "gpu" else Y}


def targets(n_targets=7):
    random = np.random.default_rng(0)
    X = random.normal(2, size=(300, 5))
    Y = X @ random.normal(size=(5, n_targets)) + random.logistic(size=(300, n_targets))
    return X, (Y - Y.mean(axis=0)) * np.logspace(0, 2, n_targets), np.linspace(0, 2, 300)


@pytest.mark.parametrize("place", EVERYWHERE)
@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("LinearRegression", {}),
        ("Ridge", {"alpha": np.arange(1, 8.0)}),
        ("Lasso", {"alpha": 2, "positive": True, "tol": 1e-12}),
    ],
)
def test_targets_share_their_passes(place, name, settings):
    X, Y, weights = targets()
    truth = getattr(linear_model, name)(**settings).fit(X, Y, weights)
    model, data, given = with_columns(
        place, getattr(rt, name)(**settings), X, Y, sample_weight=weights
    )
    assert model.fit(data, **given).fit_report_.n_passes == 2
    assert_allclose(
        np.c_[model.coef_, model.intercept_], np.c_[truth.coef_, truth.intercept_], atol=1e-7
    )
    alphas = np.broadcast_to(settings.get("alpha", 0), 7)
    alone = [
        getattr(rt, name)(**settings | {"alpha": a} if a else {}, verbose=True).fit(X, y, weights)
        for a, y in zip(alphas, Y.T, strict=True)
    ]
    assert model.fit_report_.objective == pytest.approx(
        sum(own.fit_report_.objective for own in alone)
    )


def test_dependent_levels_share_them_too():
    frame, one_hot, y = panel()
    Y = np.c_[y, y**2, frame.x]
    model = rt.LinearRegression().fit(frame, Y)
    assert model.fit_report_.n_passes <= 5
    assert_allclose(model.coef_, [least_norm(one_hot, own) for own in Y.T], atol=1e-9)


@pytest.mark.parametrize("mean", [1e3, 1e5, 1e9])
def test_a_large_mean_costs_passes_and_no_digits(mean):
    X, Y, _ = targets()
    X = (X + mean) - mean
    assert_allclose(rt.Ridge().fit(X + mean, Y + mean).coef_, rt.Ridge().fit(X, Y).coef_, atol=1e-4)


@pytest.mark.pairwise
@pytest.mark.parametrize("place", EVERYWHERE)
@pytest.mark.parametrize("kind", [rt.LogisticRegression, rt.LinearSVC])
@pytest.mark.parametrize("settings", [{}, {"penalty": "l1", "C": 0.3}, {"fit_intercept": False}])
def test_each_label_has_the_model_that_it_has_alone(place, kind, settings):
    X, Y, weights = targets(4)
    Y = (np.quantile(Y, [0.5, 0.7, 0.9, 0.98], axis=0).diagonal() < Y).astype(int)
    model, data, given = with_columns(
        place, kind(tol=1e-6, **settings), X, Y, sample_weight=weights
    )
    alone = [kind(tol=1e-7, **settings).fit(X, y, weights) for y in Y.T]
    assert_allclose(model.fit(data, **given).coef_, [own.coef_[0] for own in alone], atol=1e-4)
    labels = np.transpose([own.predict(X) for own in alone])
    features = (
        on_device(X)
        if place == "gpu"
        else data[list(model.feature_names_in_)]
        if place == "dask"
        else data
    )
    assert_array_equal(computed(model.predict(features)), labels)
    assert model.score(data, **given) == pytest.approx(
        np.average((labels == Y).all(axis=1), weights=weights)
    )
    if kind is rt.LogisticRegression:
        chances = np.transpose([own.predict_proba(X)[:, 1] for own in alone])
        assert_allclose(computed(model.predict_proba(features)), chances, atol=1e-4)
        assert_allclose(np.exp(computed(model.predict_log_proba(features))), chances, atol=1e-4)


@pytest.mark.parametrize("kind", [rt.LogisticRegression, rt.LinearSVC])
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array, np.ndarray.tolist, pd.DataFrame])
def test_a_constant_label_is_named_and_stops_nothing(kind, form, tmp_path):
    X, y = problem()
    Y = np.c_[y, 0 * y, 0 * y + 1]
    with pytest.warns(UserWarning, match="never set: 1|always set: 2") as caught:
        rt.save_model(model := kind().fit(X, form(Y)), tmp_path / "model")
    assert len(caught) == 2
    assert_allclose(model.coef_, [kind().fit(X, y).coef_[0], [0] * 6, [0] * 6], atol=1e-3)
    for other in (model, rt.load_model(tmp_path / "model"), model.as_sklearn()):
        assert_array_equal(other.predict(X)[:, 1:], Y[:, 1:])


def test_a_rare_label_is_within_its_own_tolerance():
    X, Y, _ = targets(40)
    Y = (Y > 0).astype(int)
    Y[:, 0] = X[:, 0] > 4.5
    model, alone = (
        rt.LogisticRegression(C=100, tol=0.01).fit(X, Y),
        rt.LogisticRegression(C=100, tol=1e-7).fit(X, Y[:, 0]),
    )
    margins = (2 * Y[:, 0] - 1) * model.decision_function(X)[:, 0]
    value = model.coef_[0] @ model.coef_[0] / 2 + 100 * np.logaddexp(0, -margins).sum()
    assert value < alone.fit_report_.objective * (1 + 1e-4)


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (rt.LogisticRegression(class_weight="balanced"), "class_weight"),
        (rt.LinearSVC(multi_class="crammer_singer"), "many labels"),
    ],
)
def test_what_labels_refuse(model, words):
    X, y = problem()
    with pytest.raises(ValueError, match=words):
        model.fit(X, np.c_[y, y])
    with pytest.raises(ValueError, match="0 or 1, not 2"):
        model.fit(X, np.c_[y, 2 * y])


SEARCHES = {
    "accuracy": rt.LogisticRegressionCV(Cs=[0.01, 1], cv=3, class_weight="balanced"),
    "log loss": rt.LogisticRegressionCV(Cs=[0.01, 1], cv=3, scoring="neg_log_loss"),
    "hinge": rt.LinearSVCCV(Cs=[0.01, 1], cv=KFold(3), loss="hinge", scoring="f1_macro"),
    "any scorer": rt.LogisticRegressionCV(
        Cs=[0.01, 1], cv=KFold(3, shuffle=True, random_state=0), scoring="roc_auc_ovr"
    ),
    "ridge": rt.RidgeCV([0.1, 100], cv=3),
    "ridge's scorer": rt.RidgeCV([0.1, 100], cv=3, scoring=make_scorer(mean_absolute_error)),
    "lasso": rt.LassoCV(alphas=4, cv=3),
}


def fold_scores(search):
    return (
        np.array(list(search.scores_.values()))
        if hasattr(search, "scores_")
        else search._path["scores"]
    )


@pytest.mark.parametrize("place", EVERYWHERE[2:])
@pytest.mark.parametrize("name", SEARCHES)
def test_a_search_is_the_same_wherever_the_rows_lie(place, name):
    """In memory it is given scikit-learn's own folds, row by row."""
    (X, y), weights = problem(500, 4, 3), np.linspace(0.1, 2, 500)
    search, frame = clone(SEARCHES[name]).set_params(tol=1e-6), pd.DataFrame(X).add_prefix("x")
    splitter = (
        search.cv
        if hasattr(search.cv, "split")
        else (StratifiedKFold if hasattr(search, "Cs") else KFold)(3)
    )
    truth = clone(search).set_params(cv=list(splitter.split(X, y))).fit(frame, y, weights)
    search, data, given = table_on(place, search, frame, y=y, sample_weight=weights)
    assert_allclose(fold_scores(search.fit(data, **given)), fold_scores(truth), rtol=1e-5)
    assert_allclose(search.coef_, truth.coef_, atol=1e-4)
    assert search.score(data, **given) == pytest.approx(truth.score(frame, y, weights), rel=1e-4)


@pytest.mark.parametrize("place", ["cpu", "stream", "dask"])
def test_groups_may_be_a_columns_name(place):
    (X, y), groups = problem(), np.arange(300) // 7
    frame, search = (
        pd.DataFrame(X).add_prefix("x"),
        rt.LogisticRegressionCV(Cs=[1], cv=GroupKFold(3)),
    )
    truth = clone(search).fit(frame, y, groups=groups)
    search, data, given = table_on(place, search, frame.assign(g=groups), y=y)
    assert_allclose(fold_scores(search.fit(data, **given, groups="g")), fold_scores(truth))


@pytest.mark.emulator
@pytest.mark.parametrize("name", ["accuracy", "log loss", "hinge"])
def test_nothing_as_long_as_the_rows_leaves_the_device(name):
    from gpu_emulator import arrays
    from gpu_emulator.plugin import driver

    X, y = problem(60_000, 2)
    data, search = (on_device(X), arrays.series(y.astype("i1"))), clone(SEARCHES[name])
    driver.counts.clear()
    search.set_params(Cs=[1e-4], tol=0.1, backend="gpu").fit(*data)
    assert driver.counts["bytes_to_host"] + driver.counts["bytes_to_device"] < len(y)


@pytest.mark.parametrize(
    ("search", "model"),
    [
        (rt.LogisticRegressionCV(Cs=[1], cv=3), rt.LogisticRegression()),
        (rt.RidgeCV([1], cv=3), rt.Ridge()),
    ],
)
def test_a_scorer_can_have_the_features(search, model):
    def scorer(model, X, y):
        return np.mean(np.ravel(model.predict(X)).round() * np.asarray(X)[:, 0] * y)

    X, y = problem()
    with warnings.catch_warnings(action="error"):
        search.set_params(scoring=scorer)
        for data in ((X, y), (table := pa.table({"a": X[:, 0], "y": y, "b": X[:, 1]}), "y")):
            truth = cross_val_score(model, X if data[0] is X else X[:, :2], y, cv=3, scoring=scorer)
            assert_allclose(fold_scores(search.fit(*data)).ravel(), truth)
    with pytest.raises(TypeError, match="scoring_input='scores'"):
        search.fit(ds.dataset(table), "y")


def crammer_singer(model, X, y, weights):
    coef, intercept = (
        np.atleast_2d(model.coef_),
        np.broadcast_to(model.intercept_, len(model.coef_)),
    )
    w = np.c_[coef, intercept] if len(coef) > 1 else np.c_[coef, intercept] * [[-0.5], [0.5]]
    z = np.c_[X, np.ones(len(y))] @ w.T
    losses = ((np.arange(len(w)) != y[:, None]) + z - z[np.arange(len(y)), y, None]).max(axis=1)
    return np.square(w).sum() / 2 + model.C * weights @ losses


@pytest.mark.pairwise
@pytest.mark.parametrize("place", EVERYWHERE)
@pytest.mark.parametrize("n_classes", [2, 4])
@pytest.mark.parametrize("is_wide", [False, True])
def test_crammer_singer_is_at_liblinears_optimum(place, n_classes, is_wide, monkeypatch):
    X, y = problem(200, 5, n_classes)
    settings = {
        "multi_class": "crammer_singer",
        "C": 0.2,
        "class_weight": {k: 1 + k for k in range(n_classes)},
    }
    truth = svm.LinearSVC(tol=1e-8, max_iter=10**6, random_state=0, **settings).fit(X, y)
    for limit in ("ALWAYS_DIRECT_WIDTH", "MAX_DIRECT_WIDTH") * is_wide:
        monkeypatch.setattr(costs, limit, 0)
    model, data, given = table_on(
        place,
        rt.LinearSVC(penalized_intercept=True, **settings),
        pd.DataFrame(X).add_prefix("x"),
        y=y,
    )
    ours, least = (crammer_singer(own, X, y, 1.0 + y) for own in (model.fit(data, **given), truth))
    assert ours == pytest.approx(least, rel=1e-7)


@pytest.mark.parametrize("density", [None, 0.3])
@pytest.mark.kernels
def test_dual_ascent_for_many_classes_frees_the_intercept(density, monkeypatch):
    (X, y), weights = problem(300, 8, 20, density), np.arange(300) % 3
    model = rt.LinearSVC(multi_class="crammer_singer", backend="cpu")
    least = model.fit(X, y, weights).fit_report_.objective
    monkeypatch.setattr(costs, "ALWAYS_DIRECT_WIDTH", 0)
    assert "dual" in model.fit(X, y, weights).fit_report_.method
    assert model.fit_report_.objective == pytest.approx(least, rel=3e-8)


@pytest.mark.parametrize("place", EVERYWHERE)
@pytest.mark.parametrize("nu", [0.1, 1.0])
def test_the_one_class_svm_is_at_libsvms_optimum(place, nu):
    X, weights = problem()[0] + 2, 1.0 + np.arange(300) % 3
    truth = svm.OneClassSVM(kernel="linear", nu=nu * (1 - 1e-9), tol=1e-9).fit(
        X, sample_weight=weights
    )
    model, data, given = table_on(
        place,
        rt.LinearOneClassSVM(nu=nu),
        frame := pd.DataFrame(X).add_prefix("x"),
        sample_weight=weights,
    )
    model.fit(data, **given)
    assert_allclose(model.coef_, truth.coef_[0], rtol=1e-3)
    w, rho = model.coef_, model.offset_[0]
    value = w @ w / 2 - nu * rho * weights.sum() + weights @ np.maximum(0, rho - X @ w)
    assert_allclose(
        [value, model.fit_report_.objective], -np.square(truth.coef_).sum() / 2, rtol=1e-6
    )
    assert_array_equal(model.predict(frame), np.where(model.decision_function(frame) > 0, 1, -1))
    assert_allclose(model.score_samples(frame), X @ w)


@pytest.mark.parametrize("backend", BACKENDS)
def test_centred_rows_have_no_one_class_model(backend):
    assert abs(rt.LinearOneClassSVM(backend=backend).fit(problem()[0]).coef_).max() < 1e-3
