"""The fit ends at the true optimum, whatever the data does to the shortcuts."""

import functools
from contextlib import nullcontext

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn import linear_model, svm
from sklearn.exceptions import ConvergenceWarning
from support import BACKENDS, CLASSIFIERS, liblinear_optimum, objective, problem, real_data

from rapids_tron import LinearSVC, LogisticRegression


@functools.cache
def real_optimum(kind, name):
    return liblinear_optimum(kind, *real_data(name), C=4)


@pytest.mark.pairwise
@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("kind", CLASSIFIERS)
@pytest.mark.parametrize("name", ["a9a", "w8a", "rcv1_small.train", "higgs7k"])
def test_reaches_liblinears_optimum(name, kind, backend):
    (X, y), optimum = real_data(name), real_optimum(kind, name)
    for tol, dtype, gap in ((1e-8, "f8", 1e-8), (1e-4, "f8", 1e-5), (1e-4, "f4", 1e-5)):
        model = kind(C=4, tol=tol, fit_intercept=False, backend=backend).fit(X.astype(dtype), y)
        assert objective(model, X, y) == pytest.approx(optimum, rel=gap)
        assert model.fit_report_.objective == pytest.approx(optimum, rel=gap)
        assert (model.fit_report_.backend, model.coef_.dtype) == (backend, dtype)


def scaled_optimum(kind, X, y, scales):
    """The optimum for X × scales + any shift, by Newton's method in well-scaled coordinates."""
    X, ridge = np.column_stack([X, np.ones(len(y))]), np.append(scales**-2.0, 0)
    v = np.zeros(X.shape[1])
    for _ in range(50):
        margins = y * (X @ v)
        if kind is LogisticRegression:
            wrong = 1 / (1 + np.exp(margins))
            losses, slopes, D = np.logaddexp(0, -margins), wrong, wrong * (1 - wrong)
        else:
            shortfall = np.maximum(0, 1 - margins)
            losses, slopes, D = shortfall**2, 2 * shortfall, 2.0 * (shortfall > 0)
        step = np.linalg.solve(np.diag(ridge) + X.T * D @ X, ridge * v - X.T @ (y * slopes))
        if abs(step).max() < 1e-10:
            return ridge @ v**2 / 2 + losses.sum()
        v = v - step
    raise AssertionError("the reference did not converge")


@pytest.mark.pairwise
@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("kind", CLASSIFIERS)
@pytest.mark.parametrize("shift", ["100 spreads", 1e3, 1e6])
def test_scaled_and_shifted_columns_at_the_defaults(kind, backend, shift):
    X, y = real_data("higgs7k")
    scales = np.random.default_rng(0).permutation(np.logspace(-3, 6, X.shape[1]))
    moved = X * scales + (100 * scales if shift == "100 spreads" else shift)
    model = kind(backend=backend).fit(moved, y)
    assert objective(model, moved, y) == pytest.approx(scaled_optimum(kind, X, y, scales), rel=1e-5)


@pytest.mark.parametrize("kind", CLASSIFIERS)
def test_scaled_and_shifted_wide_data(kind):
    X, y = problem(4000, 1100, noise=100)
    y, scales = 2 * y - 1, np.logspace(-3, 3, X.shape[1])
    moved = (X + 30) * scales
    model = kind().fit(moved, y)
    assert model.fit_report_.n_cg_iter
    assert objective(model, moved, y) == pytest.approx(scaled_optimum(kind, X, y, scales), rel=1e-5)


@pytest.mark.parametrize("backend", BACKENDS)
def test_shifted_float32_data(backend):
    X, y = real_data("higgs7k")
    moved = (X + 2000).astype(np.float32)
    model = LogisticRegression(backend=backend).fit(moved, y)
    optimum = scaled_optimum(LogisticRegression, moved.astype(float) - 2000, y, np.ones(28))
    assert objective(model, moved.astype(float), y) == pytest.approx(optimum, rel=1e-5)


def defeating(case):
    X, y = problem(70_000, 5, noise=3)
    random = np.random.default_rng(1)
    if case == "sorted":
        X, y = X[np.argsort(y)], np.sort(y)
    elif case == "rare class":
        y[np.flatnonzero(y)[4:]] = 0
    elif case == "heavy tails":
        X *= abs(random.standard_cauchy(X.shape))
    elif case == "rare column":
        X[:, 0] = 50 * np.isin(np.arange(len(y)), random.integers(len(y), size=4))
    elif case == "correlated":
        X = X[:, :1] + 1e-3 * X
    return X, 2 * y - 1


@pytest.mark.pairwise
@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("kind", CLASSIFIERS)
@pytest.mark.parametrize(
    "case", ["sorted", "rare class", "heavy tails", "rare column", "correlated"]
)
def test_data_that_defeats_a_row_sample(case, kind, backend):
    X, y = defeating(case)
    model = kind(backend=backend).fit(X, y)
    assert model.fit_report_.n_passes % 1  # a sample was tried
    optimum = liblinear_optimum(kind, X, y, 1, free_intercept=True)
    assert objective(model, X, y) <= optimum * (1 + 1e-7)


def test_a_row_sample_saves_passes():
    report = LogisticRegression(tol=1e-3).fit(*problem(400_000, 2, noise=3)).fit_report_
    assert report.n_passes < 3


@given(
    seed=st.integers(0, 10_000),
    kind=st.sampled_from(CLASSIFIERS),
    shape=st.sampled_from([(12, 2), (60, 9), (40, 80), (60, 500)]),
    density=st.sampled_from([None, 0.2]),
    C=st.sampled_from([1e-3, 1, 300]),
    fit_intercept=st.booleans(),
)
def test_random_problems(seed, kind, shape, density, C, fit_intercept):
    X, y = problem(*shape, density=density, seed=seed)
    y[:2] = 0, 1
    model = kind(C=C, fit_intercept=fit_intercept, backend="cpu").fit(X, 2 * y - 1)
    optimum = liblinear_optimum(kind, sp.csr_matrix(X), 2 * y - 1, C, fit_intercept)
    assert objective(model, X, 2 * y - 1) <= optimum * (1 + 1e-6)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("C", [1, np.inf])
def test_constant_empty_and_duplicated_columns(backend, C):
    X, y = problem()
    padded = np.column_stack([X, X[:, 0], np.full(len(y), 7.0), np.zeros(len(y))])
    model = LogisticRegression(C=C, tol=1e-8, backend=backend).fit(padded, y)
    truth = linear_model.LogisticRegression(C=C, tol=1e-12, solver="newton-cg").fit(padded, y)
    assert_allclose(model.predict_proba(padded), truth.predict_proba(padded), atol=1e-6)
    assert model.coef_[0, 0] == pytest.approx(model.coef_[0, 6], rel=1e-6)


@pytest.mark.pairwise
@pytest.mark.parametrize("kind", CLASSIFIERS)
@pytest.mark.parametrize("C", [1, 1e8, np.inf])
@pytest.mark.parametrize("shape", [(200, 3), (50, 400)])
@pytest.mark.parametrize("n_classes", [2, 3])
def test_separable_data(kind, C, shape, n_classes):
    X, y = problem(*shape, n_classes)
    X[np.arange(len(y)), y] += 12
    with pytest.warns(ConvergenceWarning, match="separable") if np.inf == C else nullcontext():
        model = kind(C=C).fit(X, y)
    assert model.score(X, y) == 1
    assert np.isfinite(model.coef_).all()


@pytest.mark.parametrize("shape", [(200, 50), (50, 400)])
@pytest.mark.parametrize("C", [1e5, 1e8])
def test_a_large_C_gives_the_hard_margin(shape, C):
    X, y = problem(*shape, noise=0)
    truth = svm.SVC(kernel="linear", C=1e9, tol=1e-9).fit(X, y)
    model = LinearSVC(C=C).fit(X, y)
    assert model.fit_report_.objective == pytest.approx(np.square(truth.coef_).sum() / 2, rel=1e-4)
    assert model.n_iter_ < 60


@pytest.mark.pairwise
@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("kind", CLASSIFIERS)
@pytest.mark.parametrize("density", [None, 0.5])
def test_extreme_magnitudes(kind, backend, density):
    X, y = problem(density=density)
    free = kind(C=np.inf, tol=1e-8).fit(X, y)
    huge = kind(tol=1e-8, backend=backend).fit(X * 1e100, y)
    assert_allclose(huge.coef_ * 1e100, free.coef_, rtol=1e-5)
    assert abs(kind(backend=backend).fit(X * 1e-208, y).coef_).max() < 1e-200
    with pytest.raises(ValueError, match="overflow"):
        kind(backend=backend).fit(X * 1e200, y)


@pytest.mark.parametrize("shape", [(300, 6), (100, 400)])
def test_too_few_iterations_warn(shape):
    with pytest.warns(ConvergenceWarning, match="max_iter=1"):
        model = LinearSVC(max_iter=1).fit(*problem(*shape))
    assert not model.fit_report_.converged
    assert model.n_iter_ == 1


@pytest.mark.pairwise
@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("shape", [(300, 6), (100, 400)])
def test_zero_tolerance_ends_at_the_rounding_floor(shape, dtype, backend):
    X, y = problem(*shape)
    report = LogisticRegression(tol=0, backend=backend).fit(X.astype(dtype), y).fit_report_
    assert report.converged
    assert report.gradient_norm < 1e-9


@pytest.mark.parametrize("hidden", [False, True], ids=["even", "rare_column"])
def test_a_matrix_from_a_quarter_of_the_rows_leaves_the_optimum(hidden):
    X, y = problem(16_000, 400, noise=8)
    if hidden:
        X[:, 0] = 0
        X[::4001, 0] = 300
    model = LogisticRegression(backend="cpu").fit(X, y)
    truth = linear_model.LogisticRegression(solver="newton-cholesky", tol=1e-10).fit(X, y)
    assert model.fit_report_.n_passes % 1  # some were over a part of the rows
    assert objective(model, X, y) == pytest.approx(objective(truth, X, y), rel=1e-7)
