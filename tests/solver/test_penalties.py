"""L1, the elastic net, bounds and penalty factors: the optimality conditions, and the peers."""

import math

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import lsq_linear
from scipy.special import expit, softmax
from sklearn import linear_model
from support import BACKENDS, PLACES, fit_on, host, problem, real_data

import rapids_tron as rt
from rapids_tron._host import descent
from rapids_tron._model.penalty import CoefPenalty
from rapids_tron._solver.proximal import projected, quadratic
from rapids_tron._tron.vectors import Vectors

SHAPES = {"narrow": (300, 12, None), "wide": (60, 400, 0.1)}


def poisson(count, z):
    mean = math.exp(z)
    return mean - count * z, mean - count, mean


def slopes_of(model, z, y):
    """The loss's derivatives in the (rows, outputs) scores."""
    if isinstance(model, rt.CustomLossRegressor):
        return np.exp(z) - y[:, None]
    if isinstance(model, rt.LinearSVR):
        return 2 * np.sign(z - y[:, None]) * np.maximum(abs(z - y[:, None]) - model.epsilon, 0)
    is_class = y[:, None] == model.classes_[-z.shape[1] :]
    if isinstance(model, rt.LinearSVC):
        return -2 * (2 * is_class - 1) * np.maximum(1 - (2 * is_class - 1) * z, 0)
    return (expit(z) if z.shape[1] == 1 else softmax(z, axis=1)) - is_class


def violation(model, X, y, weights=1.0, factors=1.0, lower=-np.inf, upper=np.inf):
    """The largest distance of zero from a coefficient's subdifferential."""
    w, ratio = np.atleast_2d(host(model.coef_)), model.l1_ratio
    assert ((lower <= w) & (w <= upper)).all()
    slopes = model.C * (weights * slopes_of(model, X @ w.T + host(model.intercept_), y).T)
    gradient, lasso = slopes @ X + factors * (1 - ratio) * w, factors * ratio
    least = np.where(w == lower, -np.inf, gradient + np.where(w > 0, lasso, -lasso))
    most = np.where(w == upper, np.inf, gradient + np.where(w < 0, -lasso, lasso))
    return max(least.max(), -most.min(), model.fit_intercept * abs(slopes.sum(axis=1)).max())


MODELS = {
    "logistic": (rt.LogisticRegression, {}, 2),
    "softmax": (rt.LogisticRegression, {}, 3),
    "svm": (rt.LinearSVC, {}, 2),
    "one_vs_rest": (rt.LinearSVC, {}, 3),
    "tube": (rt.LinearSVR, {"epsilon": 0.3}, 4),
}


@pytest.mark.pairwise
@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(("name", "ratio"), [*zip(MODELS, [1, 1, 0.5, 1, 0.9], strict=True)])
def test_each_loss_meets_the_conditions(place, shape, name, ratio):
    (kind, own, n_classes), (n_rows, n_columns, density) = MODELS[name], SHAPES[shape]
    X, y = problem(n_rows, n_columns, n_classes, density)
    weights = np.linspace(0, 2, n_rows)
    C = 1.0 if density else 0.01 if kind is not rt.LogisticRegression else 0.03
    model = fit_on(place, kind(C=C, l1_ratio=ratio, tol=1e-7, **own), X, y, weights)
    assert violation(model, X, y, weights) < 1e-4
    assert 0 < np.count_nonzero(model.coef_) < model.coef_.size
    assert model.fit_report_.converged
    assert model.fit_report_.gap < 1e-12


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_loss_of_ones_own(backend):
    X = problem(400, 8)[0]
    y = np.random.default_rng(0).poisson(np.exp(X[:, 0] / 2)).astype(float)
    model = rt.CustomLossRegressor(poisson, l1_ratio=1, C=0.02, tol=1e-7, backend=backend).fit(X, y)
    assert violation(model, X, y) < 1e-5
    assert np.flatnonzero(model.coef_).tolist() == [0]


@pytest.mark.pairwise
@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(("ratio", "n_classes"), [(0, 2), (0.7, 3)])
def test_bounds_and_factors(place, shape, ratio, n_classes):
    n_rows, n_columns, density = SHAPES[shape]
    (X, y), random = problem(n_rows, n_columns, n_classes, density), np.random.default_rng(1)
    factors = random.choice([0.0, 0.5, 3.0], n_columns)
    lower, upper = random.choice([-0.3, 0.0, 0.1], n_columns), random.choice([0.1, 0.4], n_columns)
    model = rt.LogisticRegression(
        l1_ratio=ratio, penalty_factors=factors, bounds=(lower, upper), tol=1e-7
    )
    fit_on(place, model, X, y)
    assert violation(model, X, y, 1.0, factors, lower, upper) < 1e-4
    assert (model.coef_ == upper).any()


@pytest.mark.pairwise
@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(
    "settings", [{"penalty": "l1"}, {"penalty": "elasticnet", "l1_ratio": 0.4}]
)
@pytest.mark.parametrize("n_classes", [2, 3])
def test_as_scikit_learn(backend, settings, n_classes):
    X, y = problem(200, 10, n_classes)
    ours = rt.LogisticRegression(C=0.05, tol=1e-7, backend=backend, **settings).fit(X, y)
    theirs = linear_model.LogisticRegression(
        C=0.05, l1_ratio=settings.get("l1_ratio", 1), solver="saga", tol=1e-11, max_iter=50_000
    ).fit(X, y)
    assert_array_equal(ours.coef_ == 0, theirs.coef_ == 0)
    assert_allclose(ours.coef_, theirs.coef_, atol=1e-5)
    assert_allclose(ours.intercept_, theirs.intercept_, atol=1e-5)
    assert_allclose(ours.as_sklearn().predict_proba(X), ours.predict_proba(X))


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(("solver", "kind"), [(5, rt.LinearSVC), (6, rt.LogisticRegression)])
def test_as_liblinear(backend, solver, kind):
    from liblinear import liblinearutil

    X, y = problem(300, 80, density=0.2)
    found = liblinearutil.train(y, X, f"-s {solver} -c 0.2 -B 2 -e 1e-9 -q")
    w, b = found.get_decfun(found.get_labels().index(1))
    settings = {"penalized_intercept": True, "intercept_scaling": 2, "tol": 1e-7}
    ours = kind("l1", C=0.2, backend=backend, **settings).fit(X, y)
    assert_array_equal(ours.coef_[0] == 0, np.equal(w, 0))
    assert_allclose(np.append(ours.coef_, ours.intercept_), np.append(w, b), atol=1e-5)


@pytest.mark.parametrize("form", ["sparse", "dense"])
def test_a_working_set_of_equal_and_correlated_columns(form):
    X, y = (part[: 1500 if form == "sparse" else 150] for part in real_data("a9a"))
    pairs = (X[:, j + 1 :].multiply(X[:, [j]]) for j in range(0, 80, 4))
    X = sp.hstack([X, X, *pairs], "csr")
    X = X if form == "sparse" else X.toarray()
    model = rt.LogisticRegression(l1_ratio=1, tol=1e-6).fit(X, y)
    assert violation(model, X, y) < 1e-3
    assert model.fit_report_.n_passes < 120


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_categorical_column_has_one_setting_for_all_its_levels(backend):
    X, y = problem(400, 3)
    shop = np.array(list("abcd"))[(np.arange(400) % 3 + y) % 4]
    frame = pd.DataFrame({"shop": shop, "a": X[:, 0], "b": X[:, 1], "c": X[:, 2]})
    settings = {"penalty_factors": {"shop": 0.1, "c": 0}, "bounds": {"shop": (None, 0.2)}}
    model = rt.LogisticRegression(l1_ratio=1, C=0.1, tol=1e-7, backend=backend, **settings)
    hot = np.column_stack([X, shop[:, None] == list("abcd")])
    factors, upper = np.r_[1, 1, 0, [0.1] * 4], np.r_[[np.inf] * 3, [0.2] * 4]
    assert violation(model.fit(frame, y), hot, y, 1.0, factors, -np.inf, upper) < 1e-5


def test_a_float32_model_keeps_within_its_bounds():
    X, y = problem()
    model = rt.LogisticRegression(bounds=(-0.1, 0.1)).fit(X.astype("f4"), y)
    assert abs(model.coef_.astype(float)).max() == 0.1


@pytest.mark.gpu
def test_a_fit_steps_down_with_its_zeros(any_size_on_gpu):
    X, y = problem(300, 400, density=0.1)
    with pytest.warns(UserWarning, match="Short of GPU memory"):
        model = rt.LogisticRegression(l1_ratio=1, tol=1e-7, device_memory_limit="50kB").fit(X, y)
    assert violation(model, X, y) < 1e-4


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"penalty": "elasticnet", "l1_ratio": None}, "needs an l1_ratio"),
        ({"penalty": "l1", "l1_ratio": 0.5}, "contradict"),
        ({"penalty": None, "l1_ratio": 1}, "contradict"),
        ({"l1_ratio": 1.5}, "l1_ratio=1.5"),
        ({"bounds": (1, 0)}, "column 0 no value"),
        ({"bounds": (None, -1), "positive": True}, "no value"),
        ({"bounds": 3}, "bounds=3"),
        ({"bounds": (np.nan, 1)}, "must hold numbers"),
        ({"bounds": {"age": (0, 1)}}, "'age', which is no column"),
        ({"penalty_factors": [1, 2]}, "X has 6 columns"),
        ({"penalty_factors": {0: -1}}, "0 or more"),
        ({"penalty_factors": "some"}, "must hold numbers"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(ValueError, match=message):
        rt.LogisticRegression(**settings).fit(*problem())


@given(st.integers(0, 10**6), st.integers(1, 12), st.integers(1, 20), st.booleans())
def test_the_quadratic_solvers_find_scipys_bounded_minimum(seed, n_rows, width, by_products):
    """With w ≥ 0, the L1 penalty only shifts the targets of bounded least squares."""
    random = np.random.default_rng(seed)
    A = np.vstack([random.normal(size=(n_rows, width)) + 2, 0.03 * np.eye(width)])
    b, lasso, upper = 3 * random.normal(size=len(A)), random.random(width), random.random(width)
    shifted = b - np.linalg.lstsq(A.T, lasso)[0]
    truth = lsq_linear(A, shifted, (0, upper + 1e-9), "bvls", 1e-14).x
    penalty, H, w = CoefPenalty(0 * lasso, lasso, 0 * lasso, upper + 1e-9), A.T @ A, np.zeros(width)
    with np.errstate(all="ignore"):
        for _ in range(8 if by_products else 0):
            vectors = H.diagonal()[None], (H @ w - b @ A)[None], w[None], penalty
            how = Vectors((1, width)), np.inf, 0, lambda: 2000
            (w,) = projected.minimum(lambda p, _: (p @ H, np.vdot(p @ H, p)), *vectors, *how).w
        if not by_products:
            w = quadratic.minimum(H, -b @ A, w, penalty, lambda *a: descent.descend(*a, 1), 0.0).w
    assert_allclose(w, truth, atol=1e-6)


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize("shape", [(400, 8, 3), (300, 70, 3), (60, 1100, 2)])
def test_a_diagonal_ridge_is_the_plain_one_on_scaled_columns(place, shape):
    X, y = problem(*shape)
    scales = np.geomspace(0.1, 10, X.shape[1])
    plain = fit_on(place, rt.LogisticRegression(), X, y).fit_report_
    ours = fit_on(
        place, rt.LogisticRegression(penalty_factors=scales**2), X * scales, y
    ).fit_report_
    assert ours.objective == pytest.approx(plain.objective, rel=1e-7)
    assert ours.method == plain.method
    assert ours.n_passes <= 1.3 * plain.n_passes + 2
