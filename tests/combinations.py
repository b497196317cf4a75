"""Seeded draws over the settings that meet in a fit, each held against Clarabel, through cvxpy.

`python tests/combinations.py 0 2000` runs those draws, and lists the faults and the dearest fits.
A new feature adds itself to `Draw`, and to the objective in `Truth`. The seeds from 200,000 on are
of generalised linear models, in `combinations_of_families`. In each hundred thousand, those from
20,000 on may also have outliers, levels of very unequal size, and more ties.
"""

import copy
import math
import sys
import tempfile
import warnings
from contextlib import ExitStack

import cvxpy as cp
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.dataset as ds
import pytest
import scipy.sparse as sp
from distributed import Client
from scipy.linalg import null_space
from scipy.optimize import linprog
from scipy.special import expit, softmax

import rapids_tron as rt
import rapids_tron.dask
from rapids_tron._host import reference
from rapids_tron._runtime import threads
from rapids_tron._solver import costs

CLASSIFIERS = "logistic", "squared_hinge", "hinge"
REGRESSORS = "squares", "squared_epsilon_insensitive", "epsilon_insensitive", "poisson"
PLACES = {"cpu": 9, "numpy": 7, "stream": 1, "gpu": 2, "mixed": 1}
MAX_PASSES = 5000
# Times `tol`, in a link's units or else the rows' mean error. Each of a row's terms may have 100.
SCORE_ERROR = 500
COMPARED = []  # for each draw with unique scores, whether the oracle could find them
# Dual ascent needs so many choices to meet that the seeds from this one on are given them.
SWEEPING, OF_FAMILIES, UNEVEN = 100_000, 200_000, 20_000
FAR = 1e3  # where the oracle sees the outliers, which is all the same to an absolute loss
FOR_SWEEPS = {"sparse", "cpu", "l2", "memory", 2}
CLUSTER = {"processes": False, "n_workers": 1, "dashboard_address": None, "set_as_default": False}


def poisson(y, z):
    """With a constant, which must change nothing."""
    return math.exp(z) - y * z + 1e4, math.exp(z) - y, math.exp(z)


class Draw:
    """`design` is the matrix that the model stands for: imputed, one-hot and in float64."""

    def __init__(self, seed):
        self.random = random = np.random.default_rng(seed)
        self.seed, self.tags, self.options = seed, [], {}
        self.forced = FOR_SWEEPS if SWEEPING <= seed < OF_FAMILIES else set()
        self.is_uneven, self.quantile, self.county = seed % SWEEPING >= UNEVEN, None, None
        self.offset, self.loss = None, self._draw_loss()
        self.place = self.one_of(*np.repeat(list(PLACES), list(PLACES.values())))
        self.n_classes = self.one_of(2, 2, 3) if self.loss in CLASSIFIERS else 0
        self.n_rows = int(random.choice([30, 60, 150, 300]))
        self.tags.append(f"{self.n_rows} rows")
        self._draw_columns()
        self._draw_rows()
        self._draw_penalty()
        self.outliers = np.zeros(self.n_rows, bool)
        if self.is_uneven:
            self._draw_uneven_rows()
        chance = 1 if self.forced else 0.4 if self.is_uneven else 0.2
        self.is_matrix_free = self.maybe("as if too wide for a Gram matrix", chance)
        sources = ["memory"] * 12 + ["folder"] + ["dask"] * (self.loss != "poisson")
        self.source = self.one_of(*sources) if self.place in ("cpu", "numpy") else "memory"
        if self.forced:
            self.options |= {"n_jobs": self.one_of(1, 3, 4), "tol": self.one_of(1e-4, 0.99e-3)}

    def __str__(self):
        return ", ".join(map(str, self.tags))

    def one_of(self, *choices):
        choices = [one for one in choices if one in self.forced] or choices
        self.tags.append(choice := choices[self.random.integers(len(choices))])
        return choice

    def maybe(self, tag, chance):
        if is_drawn := self.random.random() < chance:
            self.tags.append(tag)
        return is_drawn

    def _draw_loss(self):
        others = () if self.forced else ("logistic", "squares", *REGRESSORS)
        return self.one_of(*CLASSIFIERS * 2, *others)

    def _draw_columns(self):
        random, n_rows = self.random, self.n_rows
        storage = self.one_of("dense", "sparse", "levels", "levels")
        n_numbers = 70 if self.maybe("70 columns", 0.12) else int(random.integers(2, 9))
        X = random.normal(size=(n_rows, n_numbers))
        X *= random.random(X.shape) < (0.3 if storage == "sparse" else 1)
        self.signal = X[:, :4] @ random.normal(size=(min(n_numbers, 4), 3))
        if self.maybe("units", 0.25):
            X *= 10.0 ** random.integers(-2, 3, n_numbers)
        if storage != "sparse" and self.maybe("offset", 0.2):
            X[:, 0] += 1e3 * X[:, 0].std()
        if self.maybe("collinear", 0.2):
            X[:, -1] = 2 * X[:, 0]
        if self.is_uneven and self.maybe("a tie of unlike columns", 0.2):
            X[:, 1] = 64 * X[:, 0]
        X = X.astype(self.one_of("float64", "float64", "float32"))
        self.design, self.owners = X.astype(float), list(range(n_numbers))
        if storage != "sparse" and self.maybe("missing", 0.15):
            X[(rows := random.random(n_rows) < 0.1), 1] = np.nan
            self.design[rows, 1] = X.dtype.type(np.nanmean(X[:, 1], dtype=float))
            self.options["missing"] = "mean"
        frame = pd.DataFrame(X).add_prefix("x")
        if storage == "levels":
            county = random.integers(random.choice([3, 8, 25]), size=n_rows)
            other = county // 3 if self.maybe("nested", 0.4) else random.integers(3, size=n_rows)
            self.signal += random.normal(size=(25, 3))[county]
            columns, self.county = [("county", county), ("other", other)], county
            columns = columns[: random.integers(1, 3)]
            if self.is_uneven and self.maybe("a tie of three columns of levels", 0.25):
                columns = [("county", county), ("other", other), ("sum", county + other)]
            if self.is_uneven and self.maybe("a number for each level", 0.2):
                last = n_numbers - 1
                if last > 1:
                    frame[f"x{last}"] = self.design[:, last] = (county % 4).astype(X.dtype)
            for name, codes in columns:
                frame[name] = [f"{name} {code:02}" for code in codes]
                one_hot = codes[:, None] == np.unique(codes)
                self.design = np.hstack([self.design, one_hot])
                self.owners += [frame.shape[1] - 1] * one_hot.shape[1]
        self.X = {"dense": X, "sparse": sp.csr_array(X), "levels": frame}[storage]
        self.frame = frame

    def _draw_rows(self):
        random, n_rows = self.random, self.n_rows
        noise = 0.1 if self.maybe("little noise", 0.2) else 1.5
        if self.n_classes:
            scores = self.signal[:, : self.n_classes]
            self.y = (scores + noise * random.gumbel(size=scores.shape)).argmax(axis=1)
            self.y[: self.n_classes] = range(self.n_classes)
        elif self.loss == "poisson":
            self.y = random.poisson(np.exp(self.signal[:, 0] / 4)).astype(float)
            self.y[0] += 1
        else:
            self.y = 3 + self.signal[:, 0] + noise * random.normal(size=n_rows)
        self.weights = None
        if self.maybe("weights", 0.35):
            self.weights = random.choice([0, 0.3, 1, 4], n_rows)
            self.weights[:3] = 1
        self._impute_from_rows_that_count()

    def _draw_uneven_rows(self):
        random = self.random
        if self.loss == "epsilon_insensitive":
            if self.penalty in ("none", "l1") and self.maybe("quantile", 0.5):
                self.quantile = self.one_of(0.1, 0.5, 0.8)
                self.options.pop("penalized_intercept", None)
                del self.options["epsilon"]
            if self.maybe("outliers", 0.6):
                self.outliers = random.random(self.n_rows) < 0.05
                sizes = 10.0 ** random.integers(5, 13, self.outliers.sum())
                self.y[self.outliers] = sizes * random.choice([1, 1, -1], len(sizes))
        is_strictly_convex = self.loss in ("logistic", "squares", "poisson")
        if is_strictly_convex and self.county is not None and self.maybe("heavy levels", 0.4):
            weights = np.ones(self.n_rows) if self.weights is None else self.weights
            self.weights = weights * np.where(self.county % 3, self.one_of(1e3, 1e6), 1)

    def _impute_from_rows_that_count(self):
        if "missing" in self.options and self.weights is not None:
            x = self.frame["x1"].to_numpy()
            mean = np.nanmean(x[self.weights > 0], dtype=float)
            self.design[np.isnan(x), 1] = x.dtype.type(mean)

    def _draw_penalty(self):
        random, options, n_columns = self.random, self.options, self.frame.shape[1]
        self.penalty = self.one_of("none", "none", "l2", "l2", "l1", "elasticnet")
        self.l1_ratio = {"l1": 1.0, "elasticnet": 0.5}.get(self.penalty, 0.0)
        self.C = math.inf if self.penalty == "none" else self.one_of(0.05, 1.0, 30.0)
        options["fit_intercept"] = not self.maybe("no intercept", 0.2)
        if self.penalty != "none":
            if self.maybe("factors", 0.3):
                options["penalty_factors"] = random.choice([0, 0.2, 1, 1, 5], n_columns)
            if self.maybe("standardization", 0.15):
                options["standardization"] = True
            if self.loss != "squares" and options["fit_intercept"]:
                options["penalized_intercept"] = self.maybe("penalized intercept", 0.15)
        if self.maybe("bounds", 0.2):
            sides = [-np.inf, -0.5, 0], [np.inf, np.inf, 0.3]
            options["bounds"] = tuple(random.choice(side, n_columns) for side in sides)
        if self.loss.endswith("insensitive"):
            options["epsilon"] = self.one_of(0.0, 0.1, 1.0)

    def model(self):
        options = self.options | {
            "backend": self.place if self.place in ("gpu", "mixed") else "cpu"
        }
        weight = self.n_rows if self.weights is None else self.weights.sum()
        if self.quantile:
            return rt.QuantileRegressor(
                quantile=self.quantile, alpha=1 / (self.C * weight), **options
            )
        if self.loss == "squares":
            if self.penalty == "none":
                return rt.LinearRegression(**options)
            return rt.ElasticNet(1 / (2 * self.C * weight), l1_ratio=self.l1_ratio, **options)
        options |= {"penalty": None} if self.penalty == "none" else {"C": self.C}
        options |= {"l1_ratio": self.l1_ratio}
        if self.loss == "logistic":
            return rt.LogisticRegression(**options)
        if self.loss == "poisson":
            return rt.CustomLossRegressor(poisson, **options)
        return (rt.LinearSVC if self.n_classes else rt.LinearSVR)(loss=self.loss, **options)

    def fit(self):
        """The model, and its warnings."""
        model, X = self.model(), self.X
        rows = {"y": self.y, "sample_weight": self.weights, "offset": self.offset}
        named = {name: values for name, values in rows.items() if values is not None}
        whole = self.frame.assign(**named)
        with ExitStack() as stack:
            if self.place == "stream":
                X, named = ds.dataset(pa.Table.from_pandas(whole)), {name: name for name in named}
            elif self.source == "folder":  # with an index, which is no feature
                X = folder = stack.enter_context(tempfile.TemporaryDirectory())
                named = {name: name for name in named}
                for at in range(3):
                    whole.sample(frac=1, random_state=0)[at::3].to_parquet(f"{folder}/{at}.parquet")
            elif self.source == "dask":  # each run of the graph orders the rows anew
                lazy = dd.from_pandas(whole, 3).map_partitions(lambda part: part.sample(frac=1))
                X, named = lazy[list(self.frame)], {name: lazy[name] for name in named}
                kind = getattr(rapids_tron.dask, type(model).__name__)
                model = kind(client=stack.enter_context(Client(**CLUSTER)), **model.get_params())
            patch = stack.enter_context(pytest.MonkeyPatch.context())
            caught = stack.enter_context(warnings.catch_warnings(record=True))
            warnings.simplefilter("always")
            patch.setattr(reference, "MAX_VALUES", (self.place in ("numpy", "stream")) << 17)
            for limit in ("ALWAYS_DIRECT_WIDTH", "MAX_DIRECT_WIDTH") * self.is_matrix_free:
                patch.setattr(costs, limit, 0)
            if self.forced:
                patch.setattr(threads, "MIN_VALUES_PER_THREAD", 1)
            return model.fit(X, **named), [str(one.message) for one in caught]


class Truth:
    """The objective from its definition. Coefficients are (columns + 1, outputs)."""

    def __init__(self, draw):
        self.draw, options, n_rows = draw, draw.options, draw.n_rows
        weights = np.ones(n_rows) if draw.weights is None else draw.weights
        self.weights, self.y = weights[weights > 0], draw.y[weights > 0]
        self.is_kept = weights > 0
        self.outliers = draw.outliers[self.is_kept]
        self.y[self.outliers] = FAR * np.sign(self.y[self.outliers])
        self.offset = 0.0 if draw.offset is None else draw.offset[weights > 0, None]
        self.X = X = np.c_[draw.design, np.ones(n_rows)][weights > 0]

        def by_coefficient(setting, of_intercept):
            return np.append(
                np.broadcast_to(setting, draw.frame.shape[1])[draw.owners], of_intercept
            )

        means = np.average(X, 0, self.weights)
        deviations = np.sqrt(np.average((X - means) ** 2, 0, self.weights) * n_rows / (n_rows - 1))
        deviations[np.ptp(X, axis=0) == 0] = 1.0
        self.scales = deviations if options.get("standardization") else np.ones(len(means))
        factors = options.get("penalty_factors", 1.0), options.get("penalized_intercept", 0)
        self.factors = by_coefficient(*factors) * (draw.penalty != "none")
        reach, (lower, upper) = np.inf, options.get("bounds", (-np.inf, np.inf))
        reach = reach if options["fit_intercept"] else 0.0
        self.lower, self.upper = by_coefficient(lower, -reach), by_coefficient(upper, reach)
        # The solvers work on standardised columns, from which this leads back.
        self.back = np.diag(1 / deviations)
        self.back[-1, :-1] = -means[:-1] / deviations[:-1] * options["fit_intercept"]
        self.n_outputs = draw.n_classes if draw.n_classes > 2 else 1
        self.signs = np.where(
            self.y[:, None] == np.arange(draw.n_classes)[-self.n_outputs :], 1, -1
        )

    def objective(self, w, z):
        draw, y = self.draw, self.y[:, None]
        if draw.loss == "logistic" and self.n_outputs > 1:
            own = cp.sum(cp.multiply(self.signs > 0, z), axis=1)
            losses = cp.log_sum_exp(z, axis=1) - own
        elif draw.loss == "logistic":
            losses = cp.logistic(-cp.multiply(self.signs, z))
        elif draw.loss == "poisson":
            losses = cp.exp(z) - cp.multiply(y, z)
        elif draw.n_classes:
            losses = cp.pos(1 - cp.multiply(self.signs, z))
        elif draw.quantile:
            losses = cp.maximum(draw.quantile * (y - z), (1 - draw.quantile) * (z - y))
        else:
            losses = cp.pos(cp.abs(z - y) - draw.options.get("epsilon", 0.0))
        losses = cp.square(losses) if draw.loss.startswith("square") else losses
        value = cp.sum(self.weights @ losses)
        if not self.factors.any():
            return value if draw.penalty == "none" else draw.C * value
        scaled = cp.multiply(self.scales[:, None], w)
        parts = (1 - draw.l1_ratio) / 2 * cp.square(scaled) + draw.l1_ratio * cp.abs(scaled)
        return cp.sum(self.factors @ parts) + draw.C * value

    def value(self, w):
        return float(self.objective(cp.Constant(w), cp.Constant(self.X @ w)).value)

    def value_without_outliers(self, w):
        near = copy.copy(self)
        near.y = np.where(self.outliers, self.X @ w[:, 0], self.y)
        return near.value(w)

    def optimum(self):
        u = cp.Variable((len(self.back), self.n_outputs))
        w, low, high = self.back @ u, np.isfinite(self.lower), np.isfinite(self.upper)
        bounds = [w[low] >= self.lower[low, None]] if low.any() else []
        bounds += [w[high] <= self.upper[high, None]] if high.any() else []
        scale = self.weights.max() if self.weights.max() > 100 else 1
        objective = self.objective(w, self.X @ self.back @ u) / scale
        problem = cp.Problem(cp.Minimize(objective), bounds)
        for step in (0.99, 0.8, 0.5):  # shorter ones get it past a stall
            with warnings.catch_warnings(action="ignore"):
                try:
                    problem.solve(cp.CLARABEL, max_step_fraction=step, max_iter=500)
                except cp.SolverError:
                    continue
            return w.value.clip(self.lower[:, None], self.upper[:, None])
        raise AssertionError("Clarabel has failed")

    def slopes(self, z):
        """Of each row's loss, if that is strictly convex."""
        y = self.y[:, None]
        if self.draw.loss == "logistic" and self.n_outputs > 1:
            return softmax(z, axis=1) - (self.signs > 0)
        if self.draw.loss == "logistic":
            return -self.signs * expit(-self.signs * z)
        return np.exp(z) - y if self.draw.loss == "poisson" else 2 * (z - y)

    def polished(self, w):
        """By Newton's method on the entries that are free to move; None unless that comes to rest.

        A solver that stops by f can be far off in rows that hold little of it. This cannot.
        """
        draw, X, k = self.draw, self.X @ self.back, self.n_outputs
        strengths, units = self.factors / draw.C, np.diag(self.back)
        ridge = np.repeat(strengths * (1 - draw.l1_ratio) * self.scales**2, k)
        lasso = np.repeat(strengths * draw.l1_ratio * self.scales, k)
        lower, upper = np.repeat(self.lower, k), np.repeat(self.upper, k)
        back, w = np.kron(self.back, np.eye(k)), w.ravel()
        for _ in range(40):
            z, nudges = self.X @ w.reshape(-1, k) + self.offset, 1e-5 * np.eye(k)
            D = [(self.slopes(z + nudge) - self.slopes(z - nudge)) / 2e-5 for nudge in nudges]
            slopes = self.weights[:, None] * self.slopes(z)
            g = (self.X.T @ slopes).ravel() + ridge * w
            g += np.where(w, lasso * np.sign(w), -g.clip(-lasso, lasso))
            is_held = ((w >= upper) & (g <= 0)) | ((w <= lower) & (g >= 0))
            is_free = ~(is_held | ((w == 0) & (lasso > 0) & (g == 0)))
            H = np.einsum(
                "ia,lik,ib->akbl", X, np.array(D) * self.weights[:, None], X, optimize=True
            )
            H = (H.reshape(len(w), -1) + back.T * ridge @ back)[is_free][:, is_free]
            if not (np.isfinite(H).all() and (H.diagonal() >= 0).all()):
                return None
            sizes = np.sqrt(H.diagonal()) + (H.diagonal() == 0)
            scaled, basis = H / np.outer(sizes, sizes), back[:, is_free] / sizes
            step = -basis @ np.linalg.lstsq(scaled, basis.T @ (g * is_free), 1e-10)[0]
            side = np.sign(np.where(w, w, -g))
            before = w
            w = np.where((lasso > 0) & ((w + step) * side < 0), 0, w + step).clip(lower, upper)
            is_stationary = abs(g * is_free) * np.repeat(units, k) <= 1e-7 * abs(slopes).sum()
            if abs(self.X @ (w - before).reshape(-1, k)).max() < 1e-6 and is_stationary.all():
                return w.reshape(-1, k)
        return None

    def score_error(self, w, *starts):
        """The most that a row's score is off, where the optimum's are unique."""
        with np.errstate(all="ignore"):
            found = (one for one in map(self.polished, starts) if one is not None)
            value = self.value(w)
            best = next(
                (one for one in found if self.value(one) <= value + 1e-12 * abs(value)), None
            )
        COMPARED.append(best is not None)
        if best is None:
            return 0.0
        errors = self.X @ (w - best)
        return abs(errors - errors.mean(axis=1, keepdims=True) * (self.n_outputs > 1)).max()

    def surplus_norm(self, w):
        """The share of the coefficients that moves no score, if the fit promises the least norm."""
        draw = self.draw
        is_promised = draw.loss == "squares" or draw.county is not None
        if draw.penalty != "none" or "bounds" in draw.options or not is_promised:
            return 0.0
        X = self.X[:, :-1] - self.X[:, :-1].mean(axis=0) * draw.options["fit_intercept"]
        sizes = np.linalg.norm(X, axis=0)
        sizes[sizes < 1e-9] = 1.0
        ties = np.linalg.qr(null_space(X / sizes, 1e-11) / sizes[:, None])[0]
        return np.linalg.norm(ties.T @ w[:-1]) / (np.linalg.norm(w[:-1]) or 1)

    def margins(self):
        """The scores whose rise lowers a row's loss for ever, and those that cannot run off."""
        X, y, n = self.X, self.y, self.n_outputs
        if self.draw.loss == "poisson":
            return -X[y == 0], X[y > 0]
        if n == 1:
            return self.signs * X, X[:0]
        pairs = [(i, k) for i in range(len(X)) for k in range(n) if k != y[i]]
        margins = np.array([np.kron(np.eye(n)[y[i]] - np.eye(n)[k], X[i]) for i, k in pairs])
        return margins, margins[:0]

    def is_separated(self, w=None):
        """Whether a direction with no penalty or bound lowers some rows' losses and raises none.

        With w, rows whose margin there is over 100 do not count.
        """
        (margins, level), n = self.margins(), self.n_outputs
        if w is not None:
            margins = margins[margins @ w.T.ravel() < 100]
        is_free = self.factors == 0
        ends = [np.where(is_free & np.isinf(side), side, 0) for side in (self.lower, self.upper)]
        if not len(margins):
            return False
        limits = np.vstack([-margins, margins]), np.repeat([0, 1], len(margins))
        bounds = np.tile(ends, n).T
        found = linprog(-margins.sum(axis=0), *limits, level, np.zeros(len(level)), bounds)
        return found.status == 0 and found.fun < -0.5


def faults(draw):
    """What is wrong with the draw's fit; and the count of its passes."""
    (model, messages), truth = draw.fit(), Truth(draw)
    w = np.c_[np.atleast_2d(model.coef_), np.broadcast_to(model.intercept_, truth.n_outputs)]
    w, best, report = w.T.astype(float), truth.optimum(), model.fit_report_
    value, least, at_zero = map(truth.value, (w, best, 0 * w))
    scale = abs(least) if draw.loss != "poisson" else at_zero
    says_separable = any("separable" in text for text in messages)
    if draw.loss in ("logistic", "poisson"):
        # An optimum may be finite only by rows whose loss is far below float64's rounding of f.
        is_separated = truth.is_separated() or (says_separable and truth.is_separated(w))
    else:  # the squared hinge has an optimum, but no one size, if it gets every row right
        is_separated = draw.loss == "squared_hinge" and says_separable and least < 1e-6 * at_zero
    sizes = [abs(truth.X).max(axis=0) @ abs(own).max(axis=1) for own in (w, best)]
    if max(abs(truth.X @ one)[truth.outliers].max(initial=0) for one in (w, best)) > FAR / 2:
        # An optimum follows the outliers. The oracle's is of another problem, but a bound on this.
        truth.y = draw.y[truth.is_kept]
        value, least = truth.value(w), truth.value(best)
        scale, sizes[1] = least, abs(truth.y).max()
    elif truth.outliers.any():  # whose constant is to hide nothing
        scale = 10 * truth.value_without_outliers(best)
    error = surplus = 0.0
    if draw.loss in ("logistic", "poisson", "squares") and not is_separated:
        error, surplus = truth.score_error(w, best, w), truth.surplus_norm(w)
        if draw.loss == "squares":
            residuals = truth.y - truth.X @ w[:, 0]
            error /= np.sqrt(np.average(residuals**2, weights=truth.weights)) + 1e-2
    checks = {
        "not converged": not report.converged,
        f"scores off by {error:.1e}": error > SCORE_ERROR * max(model.tol, 1e-4),
        f"surplus norm {surplus:.1e}": surplus > 1e-3,
        f"gap {(value - least) / (scale or 1):.1e}": value > least + 1e-6 * scale + 1e-11 * at_zero,
        "out of bounds": ((truth.lower > w.T) | (truth.upper < w.T)).any(),
        f"size {sizes[0]:.1e}": sizes[0] > (1e5 if is_separated else 1e3) * (sizes[1] + 1),
        f"is separated: {is_separated}": is_separated != says_separable,
        f"{report.n_passes:.0f} passes": report.n_passes > MAX_PASSES,
    }
    checks |= {text: "separable" not in text and "like an id" not in text for text in messages}
    return [fault for fault, is_there in checks.items() if is_there], report.n_passes


if __name__ == "__main__":
    import combinations
    import combinations_of_families as families
    import conftest  # noqa: F401  (starts the emulator, if there is no GPU)

    counts = []
    for seed in range(*map(int, sys.argv[1:])):
        draw = Draw(seed) if seed < OF_FAMILIES else families.FamilyDraw(seed)
        try:
            found, n_passes = (faults if seed < OF_FAMILIES else families.faults)(draw)
        except Exception as error:
            found, n_passes = [repr(error)], 0
        counts.append(n_passes)
        if found or n_passes > 500:
            print("FAULT" if found else "DEAR", draw.seed, round(n_passes), draw, found, flush=True)
    print("Passes: median, 99% and most", np.percentile(counts, [50, 99, 100]).round())
    compared = COMPARED + combinations.COMPARED
    print(f"The scores of {sum(compared)} were compared, of {len(compared)} where they are unique.")
