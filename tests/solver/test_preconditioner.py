import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn.preprocessing import normalize

from rapids_tron import LogisticRegression
from rapids_tron._solver.preconditioners.formulas import with_intercept, without_intercept
from rapids_tron._tron.vectors import Vectors


@given(st.integers(0, 999), st.integers(1, 3), st.integers(1, 6))
def test_the_inverses_are_those_of_the_stated_matrix(seed, n_outputs, n_columns):
    random, ops = np.random.default_rng(seed), Vectors((n_outputs, n_columns + 1))
    diagonal = random.uniform(0.1, 9, ops.shape)
    means, r = random.normal(size=(2, *diagonal.shape))
    means[:, -1] = 0
    free, free_rz = with_intercept(diagonal, means, ops)(r)
    fixed, fixed_rz = without_intercept(diagonal, means, ops)(r)
    assert_allclose([free_rz, fixed_rz], [np.vdot(r, free), np.vdot(r, fixed)])
    for k, (*variances, mass) in enumerate(diagonal):
        mean = np.append(means[k, :-1], 1)
        M = np.diag([*variances, 0]) + mass * np.outer(mean, mean)
        assert_allclose(M @ free[k], r[k], atol=1e-9)
        assert_allclose(M[:-1, :-1] @ fixed[k, :-1], r[k, :-1], atol=1e-9)


@pytest.mark.parametrize("fit_intercept", [False, True])
def test_word_counts_take_fewer_passes(monkeypatch, fit_intercept):
    random = np.random.default_rng(0)
    words = (2000 ** random.random(600_000) - 1).astype(int)
    X = sp.csr_array((np.log(words + 2.0), (np.arange(len(words)) // 60, words)))
    X = normalize(X)
    hidden = X @ random.normal(size=X.shape[1])
    y = 4 * (hidden - np.median(hidden)) > random.logistic(size=len(hidden))
    model = LogisticRegression(C=4, fit_intercept=fit_intercept)
    monkeypatch.setattr("rapids_tron._solver.plan.SWEEP_THREADS", 0)
    centred = model.fit(X, y).fit_report_
    monkeypatch.setattr(
        "rapids_tron._solver.hessian.hessian.weighted_means", lambda sums, ops: ops.zeros()
    )
    plain = model.fit(X, y).fit_report_
    assert centred.n_passes < 0.85 * plain.n_passes
    assert centred.objective == pytest.approx(plain.objective, rel=1e-8)
