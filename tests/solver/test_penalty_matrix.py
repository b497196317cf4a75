"""A full penalty matrix, which only the penalty's two modules and the plan know of."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import problem

import rapids_tron as rt

pytestmark = pytest.mark.numpy


def with_matrix(kind, matrix, **settings):
    class Smooth(kind):
        def _penalty(self, stats, scales):
            return super()._penalty(stats, scales)._replace(matrix=matrix)

    return Smooth(**settings)


@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("n_classes", [2, 3])
@pytest.mark.parametrize("kind", [rt.LogisticRegression, rt.LinearSVC])
def test_it_is_a_ridge_in_turned_columns(kind, n_classes, fit_intercept):
    X, y = problem(300, 8, n_classes)
    root = np.random.default_rng(0).normal(size=(8, 8)) + 3 * np.eye(8)
    settings = {"C": 0.3, "fit_intercept": fit_intercept, "tol": 1e-7}
    model = with_matrix(kind, root.T @ root, **settings).fit(X, y)
    plain = kind(**settings).fit(X @ np.linalg.inv(root), y)
    assert model.fit_report_.method.startswith("Newton steps on the Gram matrix")
    assert model.fit_report_.objective == pytest.approx(plain.fit_report_.objective, rel=1e-10)
    assert_allclose(model.coef_ @ root.T, plain.coef_, atol=1e-5)


def test_one_that_is_singular_leaves_its_null_space_free():
    """Second differences, as a spline has, with columns that are dependent too."""
    X, y = problem(300, 8)
    X[:, -1] = X[:, 0]
    differences = np.diff(np.eye(8), 2, axis=0)
    matrix = 50 * differences.T @ differences
    model = with_matrix(rt.LinearSVR, matrix, epsilon=0, C=0.5, tol=1e-7).fit(X, y)
    centred = X - X.mean(axis=0)
    assert_allclose(model.coef_, np.linalg.solve(centred.T @ centred + matrix, y @ centred), 1e-8)
