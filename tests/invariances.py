"""Problems in awkward coordinates, each with the optimum of the same problem in benign ones.

The reference is Newton's method in NumPy, and shares no code with the library.
"""

import warnings
from contextlib import nullcontext
from dataclasses import dataclass, replace
from unittest import mock

import numpy as np
import scipy.sparse as sp
from scipy.optimize import brentq
from scipy.special import expit, logsumexp, softmax

from rapids_tron import LinearSVC, LinearSVR, LogisticRegression

# The estimator, its own parameters, and the number of classes.
MODELS = {
    "logistic": (LogisticRegression, {}, 2),
    "softmax": (LogisticRegression, {}, 3),
    "hinge": (LinearSVC, {}, 2),
    "one_vs_rest": (LinearSVC, {}, 3),
    "squares": (LinearSVR, {}, 0),
    "tube": (LinearSVR, {"epsilon": 0.5}, 0),
}
# Rows and columns. The last two have no Gram matrix, and `tall` has row samples.
SHAPES = {"narrow": (600, 5), "tall": (70_000, 3), "sparse": (2400, 230), "dense": (900, 440)}


def derivatives(model, y, z):
    """Each row's loss, its slopes (rows, outputs) and its Hessian (rows, outputs, outputs)."""
    _, parameters, n_classes = MODELS[model]
    unit, is_class = np.eye(z.shape[1]), y[:, None] == np.arange(n_classes)[-z.shape[1] :]
    if model == "softmax":
        p = softmax(z, axis=1)
        losses = logsumexp(z - z[is_class, None], axis=1)
        return losses, p - is_class, p[:, :, None] * (unit - p[:, None])
    if not n_classes:
        error = z - y[:, None]
        excess = np.maximum(abs(error) - parameters.get("epsilon", 0), 0)
        losses, slopes, D = excess**2, 2 * excess * np.sign(error), 2.0 * (excess > 0)
    elif model == "logistic":
        sign = 2 * is_class - 1
        losses, slopes, D = np.logaddexp(0, -sign * z), expit(z) - is_class, expit(z) * expit(-z)
    else:
        sign = 2 * is_class - 1
        short = np.maximum(1 - sign * z, 0)
        losses, slopes, D = short**2, -2 * sign * short, 2.0 * (short > 0)
    return losses.sum(axis=1), slopes, D[:, :, None] * unit


def optimum(model, X, y, C, ridges=1.0):
    """The least objective and its coefficients. `ridges` are the columns' factors of ½w²."""
    A, k = np.column_stack([X, np.ones(len(y))]), 3 if MODELS[model][2] == 3 else 1
    ridges = np.append(np.broadcast_to(ridges, X.shape[1]) * np.isfinite(C) / C, 0)
    w = np.zeros((k, A.shape[1]))

    def slope(t, w, step, z, moves):
        slopes = derivatives(model, y, z - t * moves)[1]
        return np.vdot(ridges * (w - t * step), step) + np.vdot(slopes, moves)

    for _ in range(500):
        losses, slopes, D = derivatives(model, y, z := A @ w.T)
        gradient = (ridges * w + slopes.T @ A).ravel()
        H = np.block([[A.T * D[:, a, b] @ A for b in range(k)] for a in range(k)])
        H += np.diag(np.tile(ridges, k) + 1e-11 * H.diagonal() + 1e-11)
        step = np.linalg.solve(H, gradient).reshape(w.shape)
        value, line = (ridges * w * w).sum() / 2 + losses.sum(), (w, step, z, A @ step.T)
        if gradient @ step.ravel() < 1e-11 * value:
            return value * (C if np.isfinite(C) else 1), w
        w = w - step * (1 if slope(1, *line) >= 0 else brentq(slope, 0, 1, line, rtol=1e-4))
    raise AssertionError("the reference did not converge")


@dataclass
class Case:
    model: str
    X: np.ndarray
    y: np.ndarray
    C: float
    is_sparse: bool
    weights: np.ndarray | None = None
    least: float | None = None

    def solved(self, ridges=1.0):
        return replace(self, least=optimum(self.model, self.X, self.y, self.C, ridges)[0])

    def estimator(self, kinds=None, **options):
        kind, parameters, _ = MODELS[self.model]
        return (getattr(kinds, kind.__name__) if kinds else kind)(C=self.C, **parameters, **options)

    @property
    def matrix(self):
        return sp.csr_array(self.X) if self.is_sparse else self.X

    def fit(self, **options):
        return self.estimator(**options).fit(self.matrix, self.y, self.weights)

    def gap(self, fitted):
        """Of the coefficients as served, in extended precision."""
        coef = np.atleast_2d(fitted.coef_).astype(np.longdouble)
        z = (self.X @ coef.T + fitted.intercept_).astype(float)
        weights = 1.0 if self.weights is None else self.weights
        value = np.sum(weights * derivatives(self.model, self.y, z)[0])
        if np.isfinite(self.C):
            value = self.C * value + float(np.sum(coef * coef)) / 2
        return value / self.least - 1


def benign(model, shape, C, random):
    """Values are multiples of 2⁻¹⁰, so that no shift below 2⁴² rounds them."""
    (n_rows, n_columns), n_classes = SHAPES[shape], MODELS[model][2]
    X = np.round(1024 * random.normal(size=(n_rows, n_columns))) / 1024
    if shape == "sparse":
        X[:, 3:] *= random.random((n_rows, n_columns - 3)) < 0.3
    if not np.isfinite(C) and shape == "dense":  # with no penalty, so few rows would be separable
        C = 1
    effects = random.normal(size=(n_columns, max(n_classes, 1))) / np.sqrt(n_columns)
    effects[:3] += random.choice([-0.7, 0.7], effects[:3].shape)
    z = X @ effects + 1.5 * random.gumbel(size=(len(X), effects.shape[1]))
    y = z.argmax(axis=1) if n_classes else np.round(1024 * z[:, 0]) / 1024
    return Case(model, X, y, C, shape == "sparse")


def _some_columns(case, random):
    """One, three or, unless X is sparse, all."""
    return slice(random.choice([1, 3, 3 if case.is_sparse else None]))


# Each takes a benign case, and a size of the change from 0 to 1.


def shifted_columns(case, size, random):
    X, columns = case.X.copy(), _some_columns(case, random)
    powers = 10 * size * random.choice([1.0, random.random()], X[0, columns].shape)
    X[:, columns] += np.round(1.7 * 10**powers)
    return replace(case.solved(), X=X)


def shifted_target(case, size, random):
    if MODELS[case.model][2]:
        return shifted_columns(case, size, random)
    return replace(case.solved(), y=case.y + np.round(1.7 * 10 ** (10 * size)))


def scaled_columns(case, size, random):
    """With a penalty, that is to scale each column's share of it."""
    scales, columns = np.ones(case.X.shape[1]), _some_columns(case, random)
    low = -12 * size if not np.isfinite(case.C) else -3 * size
    scales[columns] = 10 ** random.uniform(low, 12 * size, scales[columns].shape)
    if np.isfinite(case.C) and case.X.shape[1] > len(case.X) / 4:  # it would become separable
        scales[3:] = np.minimum(scales[3:], 1)
    return replace(case.solved(scales**-2.0), X=case.X * scales)


def weights_for_C(case, size, random):
    weight = 10 ** (random.choice([-14, 14]) * size)
    solved = case.solved()
    least = solved.least * (1 if np.isfinite(case.C) else weight)
    return replace(solved, C=case.C / weight, weights=np.full(len(case.y), weight), least=least)


def tiny_weights(case, size, random):
    weight = 10 ** (-14 * size)
    if not np.isfinite(case.C):
        return weights_for_C(case, size, random)
    solved = replace(case, C=case.C * weight).solved()
    return replace(solved, C=case.C, weights=np.full(len(case.y), weight))


def duplicated_column(case, size, random):
    """Two copies share their coefficient, which halves its penalty."""
    solved = case.solved(np.append(0.5, np.ones(case.X.shape[1] - 1)))
    X = np.column_stack([case.X, case.X[:, 0]])
    X[:, [0, -1]] += np.round(10 ** (9 * size)) - 1
    return replace(solved, X=X)


def constant_column(case, size, random):
    X = np.column_stack([case.X, np.full(len(case.y), 1.7 * 10 ** (18 * size))])
    return replace(case.solved(), X=X)


def huge_cells(case, size, random):
    """More rows, which at the optimum lie so far on the right side that their loss is 0."""
    if not MODELS[case.model][2]:
        return shifted_target(case, size, random)
    least, w = optimum(case.model, case.X, case.y, case.C)
    rows = case.X[: random.choice([1, 2, 9])].copy()
    for row in rows:
        row[random.integers(3)] = random.choice([-1, 1]) * 10 ** (4 + 8 * size * random.random())
    z = rows @ w[:, :-1].T + w[:, -1]
    labels = z.argmax(axis=1) if len(w) > 1 else (z[:, 0] > 0).astype(int)
    is_right = derivatives(case.model, labels, z)[0] < 1e-30
    at = random.integers(len(case.y), size=is_right.sum())
    X, y = np.insert(case.X, at, rows[is_right], axis=0), np.insert(case.y, at, labels[is_right])
    return replace(case, X=X, y=y, least=least)


def float32_with_offsets(case, size, random):
    offset = np.round(10 ** (6 * size))
    X = case.X.astype(np.float32)
    X[:, 0] += offset
    solved = replace(case, X=X - np.eye(X.shape[1])[0] * offset).solved()
    return replace(solved, X=X)


CHANGES = {
    change.__name__: change
    for change in (
        shifted_columns,
        shifted_target,
        scaled_columns,
        weights_for_C,
        tiny_weights,
        duplicated_column,
        constant_column,
        huge_cells,
        float32_with_offsets,
    )
}


# One of each kind, as arguments of `ill_scaled`, for the tests of each place.
KINDS = [
    ("huge_cells", "logistic", "narrow", 1, 1.0),
    ("huge_cells", "softmax", "narrow", 1, 0.7),
    ("huge_cells", "hinge", "sparse", 0.01, 1.0),
    ("tiny_weights", "logistic", "narrow", 1, 0.9),
    ("tiny_weights", "softmax", "sparse", 1, 0.9),
    ("shifted_columns", "softmax", "narrow", np.inf, 0.9),
    ("shifted_columns", "logistic", "sparse", 1, 0.9),
    ("shifted_target", "squares", "tall", np.inf, 0.9),
    ("scaled_columns", "one_vs_rest", "narrow", np.inf, 1.0),
    ("float32_with_offsets", "tube", "tall", 1, 1.0),
]


def ill_scaled(change, model, shape, C, size, seed=0):
    random = np.random.default_rng(seed)
    return CHANGES[change](benign(model, shape, C, random), size, random)


def stats(seeds):
    """For the long run: prints each fit that is wrong, warns, or takes over 400 passes.

    Even seeds leave small problems to NumPy, and odd ones use the kernels.
    """
    gaps, passes = [], []
    for seed in seeds:
        random = np.random.default_rng(seed)
        change, model = random.choice(list(CHANGES)), random.choice(list(MODELS))
        shape = random.choice(list(SHAPES), p=[0.65, 0.1, 0.2, 0.05])
        C, size = random.choice([0.01, 1, 1, 100, np.inf, np.inf]), min(1.2 * random.random(), 1.0)
        case = ill_scaled(change, model, shape, C, size, seed)
        by_kernels = mock.patch("rapids_tron._host.reference.MAX_VALUES", 0)
        with (
            warnings.catch_warnings(record=True) as caught,
            by_kernels if seed % 2 else nullcontext(),
        ):
            warnings.simplefilter("always")
            fitted = case.fit(n_jobs=1)
        gaps.append(case.gap(fitted))
        passes.append(fitted.fit_report_.n_passes)
        if caught or abs(gaps[-1]) > 1e-5 or passes[-1] > 400:
            said = [str(warning.message) for warning in caught]
            line = f"{seed} {change} {model} {shape} C={C} size={size:.2f}"
            print(f"{line}: gap {gaps[-1]:.1e}, {passes[-1]:.0f} passes", *said, flush=True)
    print(f"{len(gaps)} fits. Largest gap {max(gaps):.1e}; passes: median ", end="")
    print(f"{np.median(passes):.0f}, 99% {np.quantile(passes, 0.99):.0f}, most {max(passes):.0f}")


if __name__ == "__main__":
    import sys

    stats(range(*map(int, sys.argv[1:])))
