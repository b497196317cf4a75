"""Many classes: the optimum in few passes, and no table of rows by classes that does not fit."""

import functools
import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import softmax
from sklearn import linear_model, svm
from support import BACKENDS, PLACES, fit_on, host, objective, on_device, problem

from benchmarks.classes import lookalikes, probe
from rapids_tron import LinearSVC, LogisticRegression
from rapids_tron._solver.preconditioners.kronecker import class_factor


@functools.cache
def uneven():
    """Uncentred, correlated columns; weights; and a class of two rows."""
    X, y, _ = lookalikes(0.06)
    y = np.minimum(y, 6)
    y[:2] = 7
    return X[:, :70].astype(float) + 2, y, np.random.default_rng(0).exponential(size=len(y))


@functools.cache
def least(C, fit_intercept):
    options = {"C": C, "fit_intercept": fit_intercept, "solver": "newton-cholesky", "tol": 1e-12}
    return objective(linear_model.LogisticRegression(**options).fit(*uneven()), *uneven())


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize(("dtype", "fit_intercept"), [("f4", True), ("f8", False)])
def test_the_softmaxs_optimum(place, dtype, fit_intercept):
    X, y, weights = uneven()
    model = LogisticRegression(C=0.1, fit_intercept=fit_intercept)
    fit_on(place, model, X.astype(dtype), y, weights)
    assert objective(model, X, y, weights) == pytest.approx(least(0.1, fit_intercept), rel=1e-7)
    assert model.fit_report_.n_passes < 150


@pytest.mark.parametrize("backend", BACKENDS)
def test_no_penalty_and_a_column_of_zeros(backend):
    X, y = problem(1500, 65, 5, noise=8)
    peer = linear_model.LogisticRegression(C=np.inf, solver="newton-cg", tol=1e-10).fit(X, y)
    padded = np.column_stack([X, np.zeros(len(y))])
    model = LogisticRegression(C=np.inf, backend=backend, tol=1e-6).fit(padded, y)
    assert_allclose(model.predict_proba(padded), peer.predict_proba(X), atol=1e-5)
    assert not model.coef_[:, -1].any()


@pytest.mark.parametrize("backend", BACKENDS)
def test_one_vs_rest(backend):
    X, y, _ = uneven()
    peer = svm.LinearSVC(C=0.01, dual=False, fit_intercept=False, tol=1e-10).fit(X, y)
    peer.intercept_ = np.zeros(1)
    model = LinearSVC(C=0.01, fit_intercept=False, backend=backend).fit(X, y)
    assert objective(model, X, y) == pytest.approx(objective(peer, X, y), rel=1e-7)


@pytest.mark.parametrize(("make", "most"), [(probe, 35), (lookalikes, 140)])
def test_few_passes(make, most, monkeypatch):
    X, y, C = make(0.4, 128, 20) if make is probe else make(0.5)
    report = LogisticRegression(C=C, tol=1e-3).fit(X, y).fit_report_
    monkeypatch.setattr("rapids_tron._solver.costs.MAX_KRONECKER_WIDTH", 0)
    by_diagonal = LogisticRegression(C=C, tol=1e-3).fit(X, y).fit_report_
    assert report.objective == pytest.approx(by_diagonal.objective, rel=1e-5)
    assert report.n_passes < min(most, 0.8 * by_diagonal.n_passes)


def test_the_class_factor_is_the_sum_of_the_rows_hessians():
    p = softmax(3 * np.random.default_rng(0).normal(size=(500, 6)), axis=1)
    hessian, centring = np.diag(p.sum(axis=0)) - p.T @ p, np.eye(6) - 1 / 6
    found = class_factor(p.T @ p / 4, hessian.diagonal())  # as from a quarter of the rows
    assert_allclose(centring @ found @ centring, hessian, rtol=0.02)


def test_the_host_holds_little_beside_x(monkeypatch):
    monkeypatch.setattr("rapids_tron._host.datafit.LEAST_CACHED_BYTES", 0)
    monkeypatch.setattr("rapids_tron._host.datafit.FACTOR_VALUES", 1 << 16)
    monkeypatch.setattr("rapids_tron._host.predict.CHUNK_VALUES", 1 << 16)
    X, y, C = probe(1.2, 64, 100)
    model = LogisticRegression(C=C, tol=0.1, n_jobs=1).fit(X[:5000], y[:5000])
    model.predict(X[:5000])  # all is compiled
    tracemalloc.start()
    labels = model.fit(X, y).predict(X)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < len(y) * 100 * 4 / 3
    scores = X.astype(float) @ model.coef_.T + model.intercept_
    assert np.mean(labels == scores.argmax(axis=1)) > 0.9999


@pytest.mark.gpu
def test_a_pool_with_no_room_for_the_curvature(counted, monkeypatch):
    monkeypatch.setattr("rapids_tron._device.footprint.LEAST_STAGED_VALUES", 0)
    monkeypatch.setattr("rapids_tron._device.footprint.Footprint.full_stages", lambda self: {})
    X, y = problem(4000, 3, 12, noise=3)
    options = {"backend": "gpu", "memory_resource": counted}
    roomy = LogisticRegression(**options).fit(X, y).fit_report_
    model = LogisticRegression(device_memory_limit=roomy.peak_device_bytes - 256, **options)
    with pytest.warns(UserWarning, match="on the GPU, with the curvature found anew"):
        report = model.fit(X, y).fit_report_
    assert report.peak_device_bytes < roomy.peak_device_bytes - 6 * len(y) * 12
    assert report.objective == pytest.approx(roomy.objective, rel=1e-9)


@pytest.mark.gpu
@pytest.mark.parametrize("density", [None, 0.3])
def test_the_device_predicts_in_chunks(density, arrays, monkeypatch):
    monkeypatch.setattr("rapids_tron._device.footprint.LEAST_STAGED_VALUES", 0)
    X, y = problem(700, 9, 5, density)
    model, weights = LogisticRegression(backend="cpu").fit(X, y), np.linspace(0, 1, len(y))
    scores, given = X @ model.coef_.T + model.intercept_, on_device(X)
    model.feature_names_in_ = np.array([f"x{j}" for j in range(9)], object)
    if sp.issparse(X):
        del model.feature_names_in_
    model.set_params(backend="gpu")
    assert_allclose(host(model.decision_function(given)), scores, atol=1e-12)
    assert_allclose(host(model.predict_proba(given)), softmax(scores, axis=1), atol=1e-12)
    assert_array_equal(host(model.predict(given)), scores.argmax(axis=1))
    accuracy = np.average(scores.argmax(axis=1) == y, weights=weights)
    assert model.score(given, arrays.series(y), arrays.series(weights)) == pytest.approx(accuracy)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("density", [None, 0.5])
def test_scores_beyond_float32_and_nan(backend, density):
    X, y = problem(300, 9, 5, density)
    model = LogisticRegression(backend=backend, output_type="numpy").fit(X := X.astype("f4"), y)
    model.coef_, model.intercept_ = model.coef_ * np.float32(2.0**60), np.zeros(5, "f4")
    labels, place = model.predict(X), (lambda X: X) if backend == "cpu" else on_device
    assert_array_equal(model.predict(place(X * np.float32(2.0**80))), labels)
    (X if density is None else X.data)[7] = np.nan
    with pytest.raises(ValueError, match="NaN in row"):
        model.predict(place(X))
