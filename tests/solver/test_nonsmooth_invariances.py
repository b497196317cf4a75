"""Penalties and losses with kinks, in awkward coordinates: the optimum of the benign problem.

The benign fits are checked against peers and the optimality conditions in the other files.
"""

import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import example, given
from hypothesis import strategies as st
from invariances import benign, derivatives
from sklearn.exceptions import ConvergenceWarning
from support import GPU, MIXED, fit_on

import rapids_tron as rt

# The estimator, its parameters, and the model of `invariances` that has its labels.
MODELS = {
    "l1": (rt.LogisticRegression, {"l1_ratio": 1}, "logistic"),
    "net softmax": (rt.LogisticRegression, {"l1_ratio": 0.5}, "softmax"),
    "l1 one_vs_rest": (rt.LinearSVC, {"l1_ratio": 1}, "one_vs_rest"),
    "positive": (rt.LogisticRegression, {"positive": True}, "logistic"),
    "lasso": (rt.LinearSVR, {"l1_ratio": 1}, "squares"),
    "hinge": (rt.LinearSVC, {"loss": "hinge"}, "hinge"),
    "deviations": (rt.LinearSVR, {"loss": "epsilon_insensitive", "epsilon": 0.25}, "tube"),
}


def value(model, name, X, y, weights):
    w, b = np.atleast_2d(model.coef_).astype(np.longdouble), model.intercept_
    z, ratio = (X @ w.T + b).astype(float), model.l1_ratio or 0
    if name == "hinge":
        losses = np.maximum(1 - (2 * y - 1) * z[:, 0], 0)
    elif name == "deviations":
        losses = np.maximum(abs(z[:, 0] - y) - 0.25, 0)
    else:
        losses = derivatives(MODELS[name][2], y, z)[0]
    factors = 1.0 if model.penalty_factors is None else model.penalty_factors
    penalty = np.sum(factors * (ratio * abs(w) + (1 - ratio) * w * w / 2))
    return float(penalty) + model.C * np.sum(weights * losses)


# Each changes X, y, the weights and the model's settings so that the least objective stays.


def shifted_columns(X, y, best, size, random):
    X[:, :3] += np.round(1.7 * 10 ** (9 * size * np.array([1, 1, random.random()])))
    return X, y, 1.0, {}


def shifted_target(X, y, best, size, random):
    if hasattr(best, "classes_"):
        return shifted_columns(X, y, best, size, random)
    return X, y + np.round(1.7 * 10 ** (8 * size)), 1.0, {}


def scaled_columns(X, y, best, size, random):
    scales = np.ones(X.shape[1])
    if best.l1_ratio != 0.5:
        scales[:3] = 10 ** random.uniform(-6 * size, 9 * size, 3)
    return X * scales, y, 1.0, {"penalty_factors": scales ** (1 if best.l1_ratio else 2)}


def weights_for_C(X, y, best, size, random):
    weight = 10 ** (random.choice([-12, 12]) * size)
    return X, y, weight, {"C": best.C / weight}


def constant_column(X, y, best, size, random):
    return np.column_stack([X, np.full(len(y), 1.7 * 10 ** (15 * size))]), y, 1.0, {}


def duplicated_column(X, y, best, size, random):
    factors = np.ones(X.shape[1] + 1)
    factors[[0, -1]] = 1 if best.l1_ratio else 2
    if best.l1_ratio == 0.5:
        return constant_column(X, y, best, size, random)
    return (
        np.column_stack([X, X[:, 0] + np.round(10 ** (6 * size))]),
        y,
        1.0,
        {"penalty_factors": factors},
    )


def huge_cell(X, y, best, size, random):
    """In one more row, which at the optimum lies far on the right side."""
    column = abs(np.atleast_2d(best.coef_)[:, :3]).min(axis=0).argmax()
    if not hasattr(best, "classes_") or len(best.coef_) > 1 or not best.coef_[0, column]:
        return shifted_target(X, y, best, size, random)
    row = X[:1].copy()
    row[0, column] = 10 ** (5 + 6 * size)
    return np.vstack([X, row]), np.append(y, best.predict(row)), 1.0, {}


CHANGES = [shifted_columns, shifted_target, scaled_columns, weights_for_C]
CHANGES += [constant_column, duplicated_column, huge_cell]


def fitted(name, change, shape, C, size, seed, place="cpu"):
    """The model, and how far its objective is above the least."""
    (kind, settings, labels), random = MODELS[name], np.random.default_rng(seed)
    case = benign(labels, shape, C, random)
    best = kind(C=C, tol=1e-5, **settings).fit(case.matrix, case.y)
    X, y, weight, changed = change(case.X.copy(), case.y, best, size, random)
    model, weights = kind(C=C, **settings).set_params(**changed), np.full(len(y), weight)
    fit_on(place, model, sp.csr_array(X) if case.is_sparse else X, y, weights)
    return model, value(model, name, X, y, weights) / value(best, name, case.X, case.y, 1.0) - 1


@given(
    st.sampled_from(list(MODELS)),
    st.sampled_from(CHANGES),
    st.sampled_from(["narrow", "narrow", "narrow", "tall", "sparse"]),
    st.sampled_from([0.01, 1.0]),
    st.floats(0, 1),
    st.integers(0, 100),
)
@example("l1", huge_cell, "narrow", 1.0, 1.0, 0)
@example("l1", shifted_columns, "sparse", 0.01, 1.0, 0)
@example("hinge", shifted_columns, "narrow", 1.0, 1.0, 0)
def test_the_optimum_is_that_of_the_benign_problem(name, change, shape, C, size, seed):
    assert abs(fitted(name, change, shape, C, size, seed)[1]) < 1e-6


@pytest.mark.parametrize("place", [GPU, MIXED, "stream"])
@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("l1", huge_cell),
        ("lasso", shifted_columns),
        ("hinge", scaled_columns),
        ("deviations", shifted_target),
    ],
)
def test_in_each_place(name, change, place):
    assert abs(fitted(name, change, "narrow", 1.0, 0.9, 0, place)[1]) < 1e-6


def test_offsets_that_no_intercept_takes_out_are_named():
    case = benign("logistic", "narrow", 1.0, np.random.default_rng(0))
    with pytest.warns(ConvergenceWarning, match="cannot resolve the values of column 1"):
        rt.LogisticRegression(l1_ratio=1, fit_intercept=False).fit(
            np.add(case.X, [0, 1e9, 1e9, 0, 0]), case.y
        )


def stats(seeds):
    """For the long run: prints each fit that is wrong, warns, or takes over 1000 passes."""
    gaps, passes = [], []
    for seed in seeds:
        random = np.random.default_rng(seed)
        name, change = random.choice(list(MODELS)), random.choice(CHANGES)
        shape = random.choice(["narrow", "tall", "sparse", "dense"], p=[0.7, 0.1, 0.17, 0.03])
        C, size = random.choice([0.01, 1, 100]), min(1.2 * random.random(), 1.0)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            model, gap = fitted(name, change, shape, C, size, seed)
        gaps.append(gap)
        passes.append(model.fit_report_.n_passes)
        if caught or abs(gap) > 1e-6 or passes[-1] > 1000:
            line = f"{seed} {change.__name__} {name} {shape} C={C} size={size:.2f}"
            print(
                f"{line}: gap {gap:.1e}, {passes[-1]:.0f} passes",
                *(w.message for w in caught),
                flush=True,
            )
    print(f"{len(gaps)} fits. Largest gap {max(gaps):.1e}; passes: median ", end="")
    print(f"{np.median(passes):.0f}, 99% {np.quantile(passes, 0.99):.0f}, most {max(passes):.0f}")


if __name__ == "__main__":
    import sys

    stats(range(*map(int, sys.argv[1:])))
