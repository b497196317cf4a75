"""The plain hinge and the ε-insensitive loss, against linear programs and LIBLINEAR."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import linprog
from sklearn import svm
from support import BACKENDS, PLACES, fit_on, noisy_documents, problem, real_data

import rapids_tron as rt
from rapids_tron._device.runtime.placement import DeviceMemoryError
from rapids_tron._model import families

SHAPES = {"narrow": (300, 6, None), "wide": (80, 400, 0.1)}


def losses_of(model, z, y):
    if isinstance(model, rt.LinearSVR):
        return np.maximum(abs(z[:, 0] - y) - model.epsilon, 0)
    signs = 2 * (y[:, None] == model.classes_[-z.shape[1] :]) - 1
    return np.maximum(1 - signs * z, 0).sum(axis=1)


def objective(model, w, b, X, y, weights=1.0):
    penalty = abs(w).sum() if model.penalty == "l1" else np.square(w).sum() / 2
    penalty += model.penalized_intercept * np.square(b).sum() / 2
    return penalty + model.C * np.sum(weights * losses_of(model, X @ np.atleast_2d(w).T + b, y))


def assert_optimal(model, least, *data):
    value = objective(model, model.coef_, model.intercept_, *data)
    assert_allclose(model.fit_report_.objective, value, rtol=1e-9)
    assert -1e-7 < value / least - 1 <= model.fit_report_.gap + 1e-9 <= 1.01 * model.tol**2 + 1e-9
    assert model.fit_report_.converged


def by_liblinear(model, X, y):
    """scikit-learn's copy, whose count of sweeps can be raised."""
    names = {"loss", "C", "epsilon", "fit_intercept"} & vars(model).keys()
    peer = getattr(svm, type(model).__name__)(tol=1e-9, max_iter=10**7, random_state=0)
    peer.set_params(**{name: getattr(model, name) for name in names}).fit(X, y)
    return objective(model, peer.coef_, peer.intercept_, X, y)


@pytest.mark.pairwise
@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("n_classes", [2, 3])
def test_the_hinge_is_liblinears(place, shape, n_classes):
    n_rows, n_columns, density = SHAPES[shape]
    X, y = problem(n_rows, n_columns, n_classes, density)
    model = fit_on(place, rt.LinearSVC(loss="hinge", C=0.02, penalized_intercept=True), X, y)
    assert_optimal(model, by_liblinear(model, X, y), X, y)


def test_the_plain_hinges_sweeps_go_on_while_they_converge():
    X, y = noisy_documents()
    model = rt.LinearSVC(loss="hinge", C=10, fit_intercept=False).fit(X, y)
    assert objective(model, model.coef_, 0.0, X, y) <= by_liblinear(model, X, y) * (1 + 1e-8)
    assert model.fit_report_.n_passes > 150  # so the sweeps' rate has been judged
    assert (model.fit_report_.n_iter, model.fit_report_.converged) == (0, True)


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize(("shape", "epsilon"), [("narrow", 0.0), ("wide", 0.4)])
def test_the_epsilon_insensitive_loss_is_liblinears(place, shape, epsilon):
    n_rows, n_columns, density = SHAPES[shape]
    X, y = problem(n_rows, n_columns, 5, density)
    model = rt.LinearSVR(
        loss="epsilon_insensitive", epsilon=epsilon, C=0.02, penalized_intercept=True
    )
    fit_on(place, model, X, y)
    assert_optimal(model, by_liblinear(model, X, y), X, y)


def by_linear_program(model, X, y, weights):
    """In w⁺, w⁻, b and each row's loss."""
    A, unit = np.column_stack([X, -X, np.ones(len(y))]), np.eye(len(y))
    if isinstance(model, rt.LinearSVC):
        rows, limits = np.hstack([-(2 * y - 1)[:, None] * A, -unit]), -np.ones(len(y))
    else:
        rows, limits = np.block([[A, -unit], [-A, -unit]]), np.append(y, -y) + model.epsilon
    costs = np.r_[np.ones(2 * X.shape[1]), 0, model.C * weights]
    bounds = [(None if at == 2 * X.shape[1] else 0, None) for at in range(len(costs))]
    found = linprog(costs, rows, limits, bounds=bounds)
    return found.fun, found.x[: X.shape[1]] - found.x[X.shape[1] : 2 * X.shape[1]]


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize("kind", [rt.LinearSVC, rt.LinearSVR])
def test_with_l1_and_a_free_intercept_it_is_a_linear_program(place, kind):
    X, y = problem(200, 15)
    y = y if kind is rt.LinearSVC else 1e3 + X[:, 0] + np.random.default_rng(0).laplace(size=200)
    loss = "hinge" if kind is rt.LinearSVC else "epsilon_insensitive"
    weights = np.linspace(0, 2, 200)
    model = fit_on(place, kind(penalty="l1", loss=loss, C=0.1), X, y, weights)
    least, w = by_linear_program(model, X, y, weights)
    assert_optimal(model, least, X, y, weights)
    assert (np.ravel(model.coef_) == 0).tolist() == (w == 0).tolist()


@pytest.mark.parametrize("tol", [1e-1, 1e-2, 1e-3])
@pytest.mark.parametrize("name", ["a9a", "rcv1_small.train"])
def test_the_gap_is_a_bound_at_any_tolerance(name, tol):
    X, y = (part[:3000] for part in real_data(name))
    model = rt.LinearSVC(loss="hinge", tol=tol).fit(X, y)
    assert_optimal(
        model, rt.LinearSVC(loss="hinge", tol=1e-5).fit(X, y).fit_report_.objective, X, y
    )


@pytest.mark.parametrize("backend", BACKENDS)
def test_categorical_columns(backend):
    X, y = problem(300, 2)
    codes = (np.arange(300) % 4 + y) % 5
    frame = pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "c": codes.astype(str)})
    model = rt.LinearSVC(loss="hinge", C=0.02, penalized_intercept=True, backend=backend).fit(
        frame, y
    )
    hot = np.column_stack([X, np.eye(5)[codes]])
    assert_optimal(model, by_liblinear(model, hot, y), hot, y)


@pytest.mark.gpu
@pytest.mark.parametrize("shape", SHAPES)
def test_a_term_that_takes_over_works_out_the_multipliers(shape, monkeypatch, any_size_on_gpu):
    from rapids_tron._device.datafit import DeviceDataFit

    evaluate = DeviceDataFit.evaluate

    def failing(datafit, query):
        if len(query.smoothing.updates) == 3:
            raise DeviceMemoryError(2, 1)
        return evaluate(datafit, query)

    n_rows, n_columns, density = SHAPES[shape]
    X, y = problem(n_rows, n_columns, 2, density)
    model = rt.LinearSVC(loss="hinge", C=0.02, penalized_intercept=True)
    undisturbed = model.fit(X, y).fit_report_
    monkeypatch.setattr(DeviceDataFit, "evaluate", failing)
    with pytest.warns(UserWarning, match="Short of GPU memory"):
        model.fit(X, y)
    assert_optimal(model, by_liblinear(model, X, y), X, y)
    assert abs(model.fit_report_.n_iter - undisturbed.n_iter) <= 3


@pytest.mark.parametrize("C", [1e-4, 0.01])
def test_a_stage_in_which_no_row_has_curvature(C):
    """Scores stay far below the margin, so along the free intercept the model has no minimum."""
    random = np.random.default_rng(0)
    X = sp.random(8000, 1100, 0.002, "csr", random_state=random)
    y = 1 * (X @ random.normal(size=1100) > random.logistic(size=8000))
    model = rt.LinearSVC(loss="hinge", C=C, tol=1e-3).fit(X, y)
    peer = svm.SVC(kernel="linear", C=C, tol=1e-7).fit(X, y)
    assert_optimal(model, objective(model, peer.coef_.toarray(), peer.intercept_, X, y), X, y)


@given(
    *[st.floats(*ends) for ends in [(-3, 3), (0, 1), (-1, 1), (0.01, 2)]],
    st.sampled_from([-1, 0, 1]),
)
def test_the_smoothed_loss_is_the_maximum_over_its_slopes(error, epsilon, multiplier, width, y):
    loss = families.hinge if y else families.epsilon_insensitive
    (value, slope, _), (exact, _, _) = (
        loss(np.float64(y), y + error, (epsilon, multiplier, width, 1 / width, is_update))
        for is_update in (False, True)
    )
    b = np.linspace(*{-1: (0, 1), 0: (-1, 1), 1: (-1, 0)}[y], 20_001)
    values = b * error - epsilon * abs(b)
    assert_allclose(exact, values.max(), atol=1e-12)
    values -= width * (b - multiplier) ** 2 / 2
    assert_allclose([value, slope], [values.max(), b[values.argmax()]], atol=2e-4)
