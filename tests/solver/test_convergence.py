"""A fit that says it converged is at the optimum, in whatever coordinates the problem comes."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from invariances import CHANGES, KINDS, MODELS, benign, ill_scaled, optimum
from numpy.testing import assert_allclose
from sklearn.exceptions import ConvergenceWarning
from support import BACKENDS, GPU, PLACES, fit_on, objective, problem

from rapids_tron import CustomLossRegressor, LinearSVC, LinearSVR, LogisticRegression


def check(case, model, most_passes=400):
    assert model.fit_report_.converged
    assert abs(case.gap(model)) < 1e-5
    assert model.fit_report_.gap < 1e-5
    assert model.fit_report_.n_passes <= most_passes


@pytest.mark.parametrize("change", CHANGES)
@settings(max_examples=20)
@given(
    model=st.sampled_from(list(MODELS)),
    shape=st.sampled_from(["narrow", "narrow", "narrow", "sparse"]),
    C=st.sampled_from([0.01, 1, 100, np.inf]),
    size=st.sampled_from([1.0, 0.8, 0.6, 0.4, 0.2]),
    seed=st.integers(0, 10_000),
)
def test_the_optimum_is_that_of_benign_coordinates(change, model, shape, C, size, seed):
    case = ill_scaled(change, model, shape, C, size, seed)
    check(case, case.fit())


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize("kind", KINDS, ids=lambda kind: "-".join(map(str, kind)))
def test_each_kind_in_each_place(kind, place):
    case = ill_scaled(*kind)
    check(case, fit_on(place, case.estimator(), case.matrix, case.y, case.weights))


@pytest.mark.pairwise
@pytest.mark.parametrize("model", ["logistic", "softmax", "hinge"])
@pytest.mark.parametrize("huge", [99_999_999, -1e15, 3.4e38])
@pytest.mark.parametrize("where", ["cell", "row", "beside an offset"])
def test_a_code_for_missing(model, huge, where):
    case = benign(model, "narrow", 1, np.random.default_rng(0))
    (least, w), row = optimum(model, case.X, case.y, 1), case.X[0].copy()
    row[slice(None) if where == "row" else 0] = huge
    scores = w[:, :-1] @ row
    label = scores.argmax() if len(w) > 1 else scores[0] > 0
    X = np.vstack([case.X, row])
    X[:, 0] += 1.7e9 * (where == "beside an offset")
    case = replace(case, X=X, y=np.append(case.y, label), least=least)
    check(case, case.fit())


@pytest.mark.parametrize("model", ["logistic", "hinge"])
@pytest.mark.parametrize("shape", ["narrow", "tall", "sparse"])
def test_a_huge_cell_on_the_wrong_side_rightly_wipes_out_its_column(model, shape):
    case = benign(model, shape, 1, np.random.default_rng(0))
    row = np.eye(case.X.shape[1])[0] * 99_999_999
    label = optimum(model, case.X, case.y, 1)[1][0, 0] < 0
    least = optimum(model, case.X[:, 1:], case.y, 1)[0]
    case = replace(case, X=np.vstack([case.X, row]), y=np.append(case.y, label), least=least)
    check(case, case.fit())


def test_a_loss_of_the_users_own_gets_the_same_evidence():
    def logistic(y, z):
        small = math.exp(-abs(z))
        p = (1 if z > 0 else small) / (1 + small)
        return math.log1p(small) + max(z, 0) - y * z, p - y, small / (1 + small) ** 2

    case = ill_scaled("huge_cells", "logistic", "narrow", 1, 1.0)
    check(case, CustomLossRegressor(logistic).fit(case.X, case.y))


@pytest.mark.parametrize("shape", ["sparse", "tall"])
@pytest.mark.parametrize("constant", [5.9057922077766e12, 60623.7, 1.7e18])
def test_the_biased_sums_of_a_constant_column_are_not_taken_for_curvature(shape, constant):
    case = benign("one_vs_rest", shape, 1, np.random.default_rng(0)).solved()
    X = np.column_stack([case.X, np.full(len(case.y), constant)])
    case = replace(case, X=X, is_sparse=True)
    assert abs(case.gap(case.fit(n_jobs=1))) < 1e-7


@pytest.mark.parametrize("place", PLACES[:3])
def test_a_confident_row_adds_no_rounding_to_the_softmaxs_products(place):
    case = ill_scaled("huge_cells", "softmax", "sparse", 0.01, 1.0, 10629)
    check(case, fit_on(place, case.estimator(), case.matrix, case.y))


def test_polynomials_of_the_year_with_no_penalty():
    random = np.random.default_rng(0)
    year = random.integers(0, 24, 3000)
    powers = ((year[:, None] - 12) / 7) ** [1, 2, 3]
    y = (powers @ [-2, 0, 1] + random.logistic(size=3000) > 0).astype(int)
    case = replace(benign("logistic", "narrow", np.inf, random), X=powers, y=y).solved()
    case = replace(case, X=(2000.0 + year[:, None]) ** [1, 2, 3])
    check(case, case.fit(), most_passes=40)


def test_two_times_a_minute_apart_beside_many_columns():
    case = benign("logistic", "sparse", 1, np.random.default_rng(0))
    start, wait = np.round(1e7 * case.X[:, 0]), np.round(60 * case.X[:, 1])
    rotated, times = case.X.copy(), case.X.copy()
    rotated[:, :2] = np.column_stack([2 * start + wait, wait]) / math.sqrt(2)
    times[:, :2] = 1.7e9 + np.column_stack([start, start + wait])
    case = replace(replace(case, X=rotated).solved(), X=times)
    check(case, case.fit(), most_passes=100)


@pytest.mark.parametrize("place", ["cpu", GPU, "stream"])
@pytest.mark.parametrize("shape", [(60, 400), (20, 1100)], ids=["by XᵀDX", "by the rows' span"])
def test_unscaled_columns_that_outnumber_the_rows(place, shape):
    random = np.random.default_rng(0)
    X = random.random(shape) * random.exponential(10, shape[1]) ** 2
    X += random.exponential(10, shape[1]) ** 2
    y = (X - X.mean(axis=0)) @ random.normal(size=shape[1]) > 0
    U, values, _ = np.linalg.svd(X - X.mean(axis=0), full_matrices=False)
    model = fit_on(place, LinearSVC(), X, y)
    least = optimum("hinge", U * values, y.astype(int), 1)[0]
    assert objective(model, X, y) == pytest.approx(least, rel=1e-5)
    assert model.fit_report_.n_passes < 400


@pytest.mark.parametrize("n_rows", [120, 700])
def test_columns_that_no_diagonal_can_serve(n_rows):
    """The spectrum is spread over eight decades, and every column is alike."""
    random = np.random.default_rng(0)
    plain = random.normal(size=(n_rows, 100)) * np.logspace(0, 4, 100)
    X = plain @ np.linalg.qr(random.normal(size=(1030, 100)))[0].T
    y = random.normal(size=n_rows)
    model = LinearSVR().fit(X, y)
    assert model.fit_report_.objective == pytest.approx(optimum("squares", plain, y, 1)[0], 1e-7)
    assert model.fit_report_.history[-1].n_cg_iter <= 2


@pytest.mark.pairwise
@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize("kind", [LogisticRegression, LinearSVC])
@pytest.mark.parametrize("n_classes", [2, 5])
def test_separable_rows_with_no_penalty_end_promptly_and_say_so(place, kind, n_classes):
    X, y = problem(60, 10, n_classes, noise=0)
    X[np.arange(len(y)), y] += 6 * (kind is LinearSVC)  # so that each class is, from the rest
    with pytest.warns(ConvergenceWarning, match="separable"):
        model = fit_on(place, kind(C=np.inf), X, y)
    assert model.fit_report_.n_passes < 100
    assert model.fit_report_.converged
    assert objective(model.set_params(C=1e30), X, y) < 1e30 * 1e-9


def test_a_light_row_on_the_wrong_side_is_not_taken_for_separation():
    X, y = problem(200, 3, noise=0)
    y[abs(X).sum(axis=1).argmax()] ^= 1
    weights = np.where(np.arange(200) == abs(X).sum(axis=1).argmax(), 1e-5, 1)
    free, nearly = (LogisticRegression(C=C).fit(X, y, weights) for C in (np.inf, 1e16))
    assert free.fit_report_.objective == pytest.approx(nearly.fit_report_.objective / 1e16, 1e-6)


def test_a_level_with_one_class_keeps_a_moderate_coefficient():
    X, y = problem(500, 3)
    level = (np.arange(500) < 40) & (y == 1)
    with pytest.warns(ConvergenceWarning, match="Some rows are separable, by column 3,"):
        model = LogisticRegression(C=np.inf).fit(np.column_stack([X, level]), y)
    least = optimum("logistic", X[~level], y[~level], np.inf)[0]
    assert model.fit_report_.objective == pytest.approx(least, rel=1e-7)
    assert 5 < model.coef_[0, -1] < 40


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize("shape", [(600, 5), (300, 400)])
def test_a_warm_start_that_is_worse_than_none_is_dropped(place, shape):
    X, y = problem(*shape, noise=20)
    cold = fit_on(place, LogisticRegression(C=0.01), X, y).fit_report_
    warm = LogisticRegression(C=0.01, warm_start=True).fit(X / 1e4, 1 - y)
    warm.coef_ = 1e4 * np.sign(warm.coef_)
    report = fit_on(place, warm, X, y).fit_report_
    assert report.objective == pytest.approx(cold.objective, rel=1e-9)
    assert report.n_passes == cold.n_passes + 2


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(("offset", "dtype"), [(0, "f4"), (100, "f4"), (1.7e9, "f8")])
def test_coefficients_are_float32_unless_that_spoils_them(backend, offset, dtype):
    random = np.random.default_rng(0)
    X = random.normal(size=(5000, 5)).astype("f4")
    y = offset + 10 * X[:, 0].astype(float) + random.normal(size=5000)
    model = LinearSVR(backend=backend).fit(X, y)
    predictions = model.predict(X)
    assert model.coef_.dtype == model.intercept_.dtype == predictions.dtype == dtype
    value = model.coef_ @ model.coef_ / 2 + np.square(predictions - y).sum()
    assert value == pytest.approx(model.fit_report_.objective, rel=1e-6)


@pytest.mark.parametrize("shape", ["narrow", "sparse"])
@pytest.mark.parametrize("tol", [0.1, 0.01, 1e-3])
def test_the_reported_gap_is_near_the_true_one_or_above(shape, tol):
    case = benign("logistic", shape, 1, np.random.default_rng(0)).solved()
    model = case.fit(tol=tol)
    assert case.gap(model) / 3 <= model.fit_report_.gap <= tol**2


def test_a_column_that_float64_cannot_resolve_is_named():
    X, y = problem(2000, 3)
    frame = pd.DataFrame(X + np.array([0, 2e13, 0]), columns=["a", "serial", "c"])
    with pytest.warns(ConvergenceWarning, match="column 'serial'"):
        assert not LogisticRegression().fit(frame, y).fit_report_.converged


def test_a_target_that_float64_cannot_resolve_is_named():
    X, _ = problem(2000, 3)
    with pytest.warns(ConvergenceWarning, match="values of y"):
        LinearSVR().fit(X, 1e14 + X[:, 0] + 3 * np.random.default_rng(1).normal(size=2000))


def test_an_exact_fit_draws_no_warning():
    X, _ = problem(30_000, 3)
    model = LinearSVR(C=np.inf).fit(X, X @ [1, 2, 3] + 4)
    assert_allclose(model.coef_, [1, 2, 3], rtol=1e-12)


def test_doubts_that_do_not_end_name_their_column(monkeypatch):
    monkeypatch.setattr("rapids_tron._solver.convergence.MAX_DOUBTS", 1)
    X, y = problem(2000, 3)
    X[y.argmax(), 2] = 1e30 * np.sign(np.cov(X[:, 2], y)[0, 1])
    with pytest.warns(ConvergenceWarning, match="rule column 2"):
        assert not LogisticRegression().fit(X, y).fit_report_.converged


@pytest.mark.parametrize("constant", [0.0, -1e9, 1e12])
@pytest.mark.parametrize("level", [1, 13])
def test_a_losss_constant_changes_nothing(constant, level):
    def poisson(count, z):
        return np.exp(z) - count * z + constant, np.exp(z) - count, np.exp(z)

    X = problem(2000, 3)[0]
    y = np.random.default_rng(0).poisson(np.exp(level + X @ [0.5, -0.3, 0])).astype(float)
    truth = sm.GLM(y, sm.add_constant(X), sm.families.Poisson()).fit(tol=1e-12)
    model = CustomLossRegressor(poisson, penalty=None).fit(X, y)
    assert (abs(np.append(model.intercept_, model.coef_) - truth.params) < 0.01 * truth.bse).all()


@pytest.mark.parametrize("seed", range(4))
def test_float32_costs_a_hinge_no_more_than_any_loss(seed):
    X, y = problem(40, 80, seed=seed)
    model = LinearSVC(loss="hinge", C=20, l1_ratio=0.5, fit_intercept=False)
    w = model.fit(X := X.astype("f4"), y).coef_[0].astype(float)
    value = w @ w / 4 + abs(w).sum() / 2 + 20 * np.maximum(1 - (2 * y - 1) * (X @ w), 0).sum()
    assert value == pytest.approx(model.fit_report_.objective, rel=1e-7)
