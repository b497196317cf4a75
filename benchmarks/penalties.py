"""L1, the elastic net and the plain hinge, against the fastest peer; and the cost of `LassoCV`."""

import functools
import itertools
import sys
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from sklearn import linear_model, svm

import rapids_tron

from .support.timing import GAP, THREADS, best_of, capped, fastest, print_table, race, time_to_gap
from .support.workloads import WORKLOADS, crossed

HINGE_GAP, MAX_ITER = 1e-4, 100_000
PATIENCE = 15  # seconds, beyond which a peer that has also missed the target is not tightened
ON_HOST = {"backend": "cpu", "n_jobs": THREADS}


class Problem(NamedTuple):
    """(1 - l1_ratio) ½‖w‖² + l1_ratio ‖w‖₁ + C Σ loss. The hinge alone has no intercept."""

    X: Any
    y: np.ndarray  # -1 or 1
    loss: str
    C: float
    l1_ratio: float

    @property
    def alpha(self):
        return 1 / (self.C * len(self.y))

    def objective(self, coef, intercept):
        w = np.ravel(coef).astype(float)
        z = self.X @ w + intercept
        losses = {
            "logistic": lambda: np.logaddexp(0, -self.y * z),
            "hinge": lambda: np.maximum(1 - self.y * z, 0),
            "squared": lambda: (z - self.y) ** 2 / 2,
        }[self.loss]()
        penalty = (1 - self.l1_ratio) * (w @ w) / 2 + self.l1_ratio * abs(w).sum()
        return penalty + self.C * losses.sum()


# The rows, the loss, C, l1_ratio and the target.
PROBLEMS = {
    "l1-higgs": ("higgs", "logistic", 1.0, 1.0, 8),
    "net-mnist": ("mnist", "logistic", 0.02, 0.5, 4),
    "l1-text": ("text", "logistic", 1.0, 1.0, 2),
    "l1-sms": ("sms", "logistic", 30.0, 1.0, 3),
    "l1-crossed": ("crossed", "logistic", 0.3, 1.0, 1),
    "logistic-sms": ("sms", "logistic", 4.0, 0.0, 3),
    "lasso-mnist": ("mnist", "squared", 0.002, 1.0, 1.5),
    "hinge-higgs": ("higgs", "hinge", 1.0, 0.0, 10),
    "hinge-a9a": ("a9a", "hinge", 1.0, 0.0, 2),
    "hinge-text": ("text", "hinge", 1.0, 0.0, 1.5),
    "hinge-crossed": ("crossed", "hinge", 0.03, 0.0, 1),
}


def load(name):
    base, *settings, _ = PROBLEMS[name]
    workload = (WORKLOADS | {"crossed": crossed})[base]()
    return Problem(workload.X, workload.y, *settings)


def ours(problem, tol):
    X, y, loss, C, l1_ratio = problem
    if loss == "squared":
        model = rapids_tron.ElasticNet(problem.alpha, l1_ratio=l1_ratio)
    elif loss == "hinge":
        model = rapids_tron.LinearSVC(loss="hinge", C=C, fit_intercept=False)
    else:
        model = rapids_tron.LogisticRegression(C=C, l1_ratio=l1_ratio)
    return model.set_params(tol=tol, **ON_HOST).fit(X, y)


def _fitter(kind, X, y, tol_name="tol", **parameters):
    def fit(tol):
        model = kind(**{tol_name: tol}, **parameters).fit(X, y)
        return model.coef_, np.ravel(getattr(model, "intercept_", 0.0))[0]

    return fit


def _liblinear(problem, flags):
    from liblinear import liblinearutil

    bias = 1 if "-R" in flags else -1
    data = liblinearutil.problem(problem.y, sp.csr_matrix(problem.X), bias)  # not timed

    def fit(tol):
        model = liblinearutil.train(data, f"{flags} -c {problem.C} -e {tol} -m {THREADS} -q")
        w = np.ctypeslib.as_array(model.w, (model.nr_feature + (bias > 0),)) * model.label[0]
        return (w[:-1], w[-1]) if bias > 0 else (w, 0.0)

    return fit


def peers(problem):
    """The likeliest leader first, as those far behind it are stopped early."""
    import glum
    import skglm
    import snapml

    (X, y, loss, C, l1_ratio), found = problem, {}
    net = {"alpha": problem.alpha, "l1_ratio": l1_ratio}
    if sp.issparse(X):
        flags = "-s 3" if loss == "hinge" else f"-s {6 if l1_ratio else 0} -B 1 -R"
        found["multi-core LIBLINEAR"] = _liblinear(problem, flags)
    if loss == "hinge":
        plain = {"fit_intercept": False, "max_iter": MAX_ITER}
        found["Snap ML"] = _fitter(
            snapml.SupportVectorMachine, X, y, regularizer=1 / C, n_jobs=THREADS, **plain
        )
        if sp.issparse(X):  # on the dense rows it takes minutes, and cannot be interrupted
            found["scikit-learn"] = _fitter(svm.LinearSVC, X, y, loss="hinge", C=C, **plain)
    elif loss == "squared":
        found["scikit-learn, precompute"] = _fitter(
            linear_model.ElasticNet, X, y, precompute=True, max_iter=MAX_ITER, **net
        )
    elif sp.issparse(X) and not l1_ratio:  # Snap ML's intercept is penalised
        for solver in ("newton-cg", "lbfgs"):
            found[f"scikit-learn {solver}"] = _fitter(
                linear_model.LogisticRegression, X, y, C=C, solver=solver, max_iter=MAX_ITER
            )
    elif sp.issparse(X):
        kind = skglm.SparseLogisticRegression
        _fitter(kind, X[:200].tocsc(), y[:200], max_iter=2, **net)(1e-9)  # compiles
        found["skglm"] = _fitter(kind, X.tocsc(), y, max_iter=100, **net)
    if loss != "hinge" and not sp.issparse(X):
        family, truth = ("binomial", y > 0) if loss == "logistic" else ("normal", y)
        kind = glum.GeneralizedLinearRegressor
        found["glum"] = _fitter(kind, X, truth, "gradient_tol", family=family, **net)
    return found


def raced(name, problem):
    wanted = HINGE_GAP if problem.loss == "hinge" else GAP
    best = ours(problem, (wanted / 1000) ** 0.5)
    optimum = problem.objective(best.coef_, best.intercept_)

    def gap_of(found):
        gap = problem.objective(*found) / optimum - 1
        assert gap > -wanted / 100
        return gap * GAP / wanted

    def fit(tol):
        model = ours(problem, tol)
        return model.coef_, model.intercept_

    timing, target = time_to_gap(fit, gap_of), PROBLEMS[name][-1]
    assert timing.reached
    give_up = max(PATIENCE, 1.2 * target * timing.seconds)
    fits = peers(problem)
    if name == "l1-crossed":  # one fit of a peer can take minutes, and ignores signals
        fits = {peer: capped(fit, 1.2 * give_up) for peer, fit in fits.items()}
    timings = race(fits, gap_of, give_up)
    print(name, timing, timings, file=sys.stderr, flush=True)
    own, passes = timing.seconds, ours(problem, timing.tol).fit_report_.n_passes
    peer, other, over = "none within the limit", give_up, "over "
    if any(one.reached for one in timings.values()):
        peer, other, over = fastest(timings), timings[fastest(timings)].seconds, ""
    cells = f"{own:.2f}", f"{passes:.0f}", peer, f"{over}{other:.2f}", f"{over}{other / own:.1f}×"
    return [name, *cells, f"{target}×"]


def cross_validation(X, y):
    models = rapids_tron.Ridge(**ON_HOST), rapids_tron.LassoCV(alphas=100, cv=5, **ON_HOST)
    ridge, search = (best_of(7, functools.partial(model.fit, X, y)) for model in models)
    return [f"{ridge:.3f}", f"{search:.3f}", f"{search / ridge:.1f}×"]


def main(*names):
    names = names or [*PROBLEMS, "cv"]
    header = ["Problem", "Seconds", "Passes", "Fastest peer", "Its seconds", "Ratio", "Target"]
    chosen = itertools.filterfalse("cv".__eq__, names)
    print_table(header, (raced(name, load(name)) for name in chosen))
    if "cv" in names:
        rows = [cross_validation(*load("l1-higgs")[:2])]
        print_table(["Ridge, seconds", "LassoCV, seconds", "Ratio"], rows)
