"""Each loss is tested here, on each backend, by being a subclass of `Loss`."""

import functools

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from support import PLACES, every_loss, fit_on, host, problem

from rapids_tron import LinearSVC, LinearSVR
from rapids_tron._host.simd import elementary  # noqa: F401
from rapids_tron._model import families, links
from rapids_tron._model.deviances import Tweedie
from rapids_tron._model.loss import LARGER
from rapids_tron._runtime.elementwise import exp_of_negative, log, log1p_of_fraction

SEPARABLE = [kind for kind in every_loss() if not kind.is_coupled]
SMOOTH = [kind for kind in SEPARABLE if kind.is_smooth]
each_loss = functools.partial(pytest.mark.parametrize, "kind", ids=lambda kind: kind.__name__)


def derivatives_of(loss, y, z):
    """A non-smooth loss is smoothed with a multiplier of 0 and a width of 2."""
    parameter = loss.parameter if loss.is_smooth else (loss.parameter, 0.0, 2.0, 0.5, False)
    with np.errstate(all="ignore"):
        found = loss.derivatives(
            np.asarray(y), np.asarray(z), np.float64(parameter) if loss.is_smooth else parameter
        )
    return np.array(np.broadcast_arrays(*found[:3]))


def scores_for(loss, z):
    """Within the loss's domain, and short of where its tail is beyond float64."""
    if loss.needs_positive_scores:
        return np.exp(z / 6)
    return z / 4 if loss.is_exponential else z


def made(kind):
    """With targets that suit it, and what those are to `derivatives`."""
    X, labels = problem(200, 4)
    if kind.classifies:
        return kind(2, 0.3), X, labels, 2.0 * labels - 1
    y = np.exp(X[:, 0] / 2) * np.random.default_rng(0).uniform(0.5, 1.5, len(X))
    y = y / (1 + y) if kind.link > links.LOG else y
    parameter = 1.3 if issubclass(kind, Tweedie) else 0.3
    loss = kind(0, parameter)
    return (loss if loss.is_convex else kind(0, parameter, information=LARGER)), X, y, y


def test_the_losses_are_found():
    assert {families.Logistic, families.Hinge, families.EpsilonInsensitive} < set(SEPARABLE)


@each_loss(SEPARABLE)
@given(row=st.integers(0, 199), z=st.floats(-12, 12))
def test_derivatives_match_finite_differences(kind, row, z):
    loss, _, _, y = made(kind)
    z = scores_for(loss, z)
    below, here, above = (derivatives_of(loss, y[row], z + shift) for shift in (-1e-6, 0, 1e-6))
    differences, slack = (above - below) / 2e-6, 1e-5 * max(1, abs(here).max())
    assert differences[0] == pytest.approx(here[1], abs=slack)
    # Where D jumps, the difference lies between the curvatures on the two sides.
    low, high = min(below[2], above[2]) - slack, max(below[2], above[2]) + slack
    assert low <= differences[1] <= high
    assert low <= here[2] <= high


@each_loss(SEPARABLE)
def test_the_stated_properties_hold(kind):
    loss, _, _, y = made(kind)
    values, _, D = derivatives_of(loss, y[:, None], scores_for(loss, np.linspace(-12, 12, 241)))
    assert (D >= 0).all() == loss.is_convex
    assert not loss.is_nonnegative or (values >= 0).all()
    assert loss.has_active_set == (D == 0).any()
    assert loss.is_quadratic == (np.ptp(D) == 0)


class AnyLoss(LinearSVR):
    def _loss(self, stats):
        return self.given, None


class AnyLossOfClasses(LinearSVC):
    _loss = AnyLoss._loss


@each_loss([kind for kind in SMOOTH if not kind.needs_positive_scores])  # see test_glm.py
@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize("penalty", ["l2", "l1"])
def test_each_backend_finds_scipys_optimum(kind, place, penalty):
    loss, X, labels, y = made(kind)
    model = (AnyLossOfClasses if kind.classifies else AnyLoss)(penalty=penalty, C=0.1, tol=1e-6)
    model.given, weights = loss, np.linspace(0, 2, len(y))

    def objective(x):  # w is split into two parts that are not negative, which makes ‖w‖₁ smooth
        w = x[:4] - x[4:8]
        values, gradients, _ = 0.1 * weights * derivatives_of(loss, y, X @ w + x[8])
        own, pull = (x[:8].sum(), 1.0) if penalty == "l1" else (w @ w / 2, np.append(w, -w))
        gradient = np.append(gradients @ X, -gradients @ X) + pull
        return own + values.sum(), np.append(gradient, gradients.sum())

    bounds, options = [(0, None)] * 8 + [(None, None)], {"ftol": 0, "gtol": 1e-10}
    best = minimize(objective, np.zeros(9), jac=True, bounds=bounds, options=options)
    fit_on(place, model, X, labels, weights)
    assert model.fit_report_.objective == pytest.approx(best.fun, rel=1e-9)
    assert_allclose(host(model.coef_).ravel(), best.x[:4] - best.x[4:8], atol=1e-4)


def test_host_polynomials_are_accurate_to_rounding():
    exp = numba.njit(lambda x: exp_of_negative(x))
    log1p = numba.njit(lambda x: log1p_of_fraction(x))
    x = -np.append(np.linspace(0, 199, 5001), np.logspace(-20, 0, 200))
    assert_allclose([exp(value) for value in x], np.exp(x), rtol=1e-15)
    x = np.append(np.linspace(0, 1, 5001), np.logspace(-80, 0, 200))
    assert_allclose([log1p(value) for value in x], np.log1p(x), rtol=1e-15)
    x = np.append(np.linspace(0.5, 2, 5001), np.logspace(-300, 300, 601))
    assert_allclose(list(map(numba.njit(lambda x: log(x)), x)), np.log(x), rtol=4e-16, atol=3e-16)
    x = np.linspace(0, 700, 5001)
    assert_allclose(list(map(exp, x)), np.exp(x), rtol=1e-15)
    assert exp(-np.inf) == exp(-1e300) == 0
    assert np.isnan(exp(np.nan))
