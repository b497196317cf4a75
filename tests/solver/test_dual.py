"""Dual coordinate ascent on wide sparse data, against LIBLINEAR and the definition."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import assume, given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from sklearn.preprocessing import normalize
from support import CLASSIFIERS, liblinear_optimum, noisy_documents, objective, real_data

from rapids_tron import LinearSVC, LogisticRegression
from rapids_tron._host.blocks.sparse import CsrView
from rapids_tron._host.dual import DualAscent
from rapids_tron._model.families import Hinge, Logistic, SquaredHinge
from rapids_tron._model.penalty import Penalty
from rapids_tron._model.rows import Rows
from rapids_tron._runtime.threads import ThreadPool


@pytest.fixture
def shards(monkeypatch):
    monkeypatch.setattr("rapids_tron._runtime.threads.MIN_VALUES_PER_THREAD", 1)
    monkeypatch.setattr("rapids_tron._host.dual.SHARD_VALUES", 0.01)


@pytest.mark.usefixtures("shards")
@pytest.mark.pairwise
@pytest.mark.parametrize("kind", CLASSIFIERS)
@pytest.mark.parametrize("fit_intercept", [False, True])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("n_jobs", [1, 2, 4])
@pytest.mark.parametrize("tol", [1e-3, 1e-5])
def test_real_text_needs_no_newton_step(kind, fit_intercept, dtype, n_jobs, tol):
    X, y = real_data("rcv1_small.train")
    X = X.astype(dtype)
    model = kind(C=0.3, fit_intercept=fit_intercept, tol=tol, n_jobs=n_jobs).fit(X, y)
    least = liblinear_optimum(kind, X.astype(float), y, 0.3, fit_intercept)
    assert objective(model, X, y) <= least * (1 + tol**2)
    assert (model.fit_report_.n_iter, model.fit_report_.converged) == (0, True)
    assert model.fit_report_.objective / least - 1 <= model.fit_report_.gap + 1e-7 * (tol > 1e-4)
    assert_array_equal(model.coef_.copy(), model.fit(X, y).coef_)


@pytest.mark.parametrize("kind", CLASSIFIERS)
def test_newtons_method_takes_over_where_the_sweeps_are_slow(monkeypatch, kind):
    random = np.random.default_rng(0)
    X, y = sp.random(4000, 1100, 0.01, "csr", random_state=random), random.choice([-1, 1], 4000)
    report = kind(C=300).fit(X, y).fit_report_
    assert report.objective == pytest.approx(liblinear_optimum(kind, X, y, 300, True), rel=1e-8)
    monkeypatch.setattr("rapids_tron._solver.plan.SWEEP_THREADS", 0)
    assert report.n_passes <= kind(C=300).fit(X, y).fit_report_.n_passes + 8
    assert report.n_iter


def test_the_plain_hinges_sweeps_hand_over_when_they_stall():
    X, y = noisy_documents()
    X = sp.hstack([X, np.random.default_rng(1).normal(500, 200, (len(y), 2))], "csr")
    data = CsrView(X.data, X.indices.view("u4"), X.indptr), X.shape[1], Hinge(2), Rows(y > 0)
    (last,) = DualAscent(*data, Penalty(1.0, None), 1e-4, ThreadPool(1)).starts()
    assert last.n_passes < 110


@given(
    st.integers(0, 10**6),
    st.sampled_from([Logistic, SquaredHinge, Hinge]),
    st.sampled_from([None, 0.0, 0.25]),
    st.sampled_from([0.01, 1.0, 10.0]),
)
def test_the_dual_is_never_above_the_optimum(seed, loss, intercept, C):
    random = np.random.default_rng(seed)
    X = normalize(sp.random(50, 80, 0.1, "csr", random_state=random))
    y, weights = np.arange(50) % 3 == 0, random.choice([0, 0.5, 3], 50)
    weights[:2] = 1
    options = {"fit_intercept": intercept is not None, "C": C, "tol": 1e-6}
    options |= {"penalized_intercept": True, "intercept_scaling": 2} if intercept else {}
    options |= {"loss": "hinge"} if loss is Hinge else {}
    model = (LogisticRegression if loss is Logistic else LinearSVC)(**options)
    least = model.fit(X.toarray(), y, weights).fit_report_.objective  # by Newton's method
    data = CsrView(X.data, X.indices.view("u4"), X.indptr), 80, loss(2), Rows(y, weights)
    floors = [
        one.floor for one in DualAscent(*data, Penalty(C, intercept), 0.03, ThreadPool(1)).starts()
    ]
    assume(max(floors) > -np.inf)  # or the sweeps were slow
    assert least * (1 - 0.003) <= max(floors) <= least * (1 + 1e-7)


@pytest.mark.parametrize("model", [LogisticRegression(), LinearSVC(), LinearSVC(loss="hinge")])
def test_bad_and_repeated_entries(model):
    X, y = real_data("rcv1_small.train")
    X, y = X[:200], y[:200]
    least = model.fit(X, y).fit_report_.objective
    thirds = sp.csr_matrix((X.data.repeat(3) / 3, X.indices.repeat(3), 3 * X.indptr), X.shape)
    assert model.fit(thirds, y).fit_report_.objective == pytest.approx(least, rel=1e-7)
    thirds.data[40] = np.nan
    with pytest.raises(ValueError, match="NaN in row 0"):
        model.fit(thirds, y)


@pytest.mark.usefixtures("shards")
def test_more_threads_cost_the_plain_hinge_no_passes():
    X, y = real_data("rcv1_small.train")
    one, four = (LinearSVC(loss="hinge", tol=0.01, n_jobs=n).fit(X, y).fit_report_ for n in (1, 4))
    assert four.n_passes <= one.n_passes
