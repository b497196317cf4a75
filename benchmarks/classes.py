"""Many classes: against scikit-learn and oneDAL, the rate of a pass, and growth with the rows."""

import sys
import tracemalloc
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.special import logsumexp
from sklearn import linear_model

from rapids_tron import LogisticRegression
from rapids_tron._host.datafit import HostDataFit
from rapids_tron._model.datafit import Query
from rapids_tron._model.rows import Rows
from rapids_tron._model.softmax import Softmax
from rapids_tron._placement.frames import as_input
from rapids_tron._runtime.threads import open_threads

from .support.timing import THREADS, best_of, fastest, print_table, race, time_to_gap, timed
from .support.workloads import digits, documents, drawn_rows


class Classes(NamedTuple):
    X: Any
    y: np.ndarray
    C: float
    loss = "logistic"

    def objective(self, model):
        coef = model.coef_.astype(float)
        scores = self.X @ coef.T + model.intercept_
        losses = logsumexp(scores, axis=1) - scores[np.arange(len(self.y)), self.y]
        return np.square(coef).sum() / 2 + self.C * losses.sum()


def _around(centres, y, decay, offset):
    """Noise about the classes' centres, with a decaying spectrum along random axes."""
    random, width = np.random.default_rng(1), centres.shape[1]
    axes = np.linalg.qr(random.normal(size=(width, width)))[0].astype("f4")
    X = random.standard_normal((len(y), width), "f4") + centres.astype("f4")[y]
    X *= np.arange(1, width + 1) ** -decay
    return np.add(X, offset, out=X) @ axes


def probe(size=1.0, n_columns=512, n_classes=100):
    """Embeddings of unit length."""
    random = np.random.default_rng(0)
    y = random.integers(n_classes, size=int(5e4 * size))
    X = _around(0.3 * random.normal(size=(n_classes, n_columns)), y, 0.5, 0.1)
    X /= np.linalg.norm(X, axis=1, keepdims=True)
    return Classes(X, y, 10.0)


def lookalikes(size=1.0):
    """Rectified features. The classes have Zipf's sizes, and come in families of five."""
    random, shares = np.random.default_rng(0), 1 / np.arange(1, 31)
    y = random.choice(30, int(2e4 * size), p=shares / shares.sum())
    centres = np.tile(0.6 * random.normal(size=(6, 256)), (5, 1))
    X = _around(centres + 0.15 * random.normal(size=centres.shape), y, 0.7, 0.0)
    return Classes(np.maximum(X / X.std() + 0.3, 0), y, 1.0)


def grown_digits(size=1.0):
    pixels, digit = digits()
    X, drawn = drawn_rows(pixels, 5e4 * size)
    return Classes(X.astype("f4"), digit[drawn], 0.1)


def topics(size=1.0):
    X, random = documents(1e5 * size, 47_236, 90).X, np.random.default_rng(1)
    scores = X @ random.normal(size=(X.shape[1], 20))
    scores = 4 * (scores - scores.mean(axis=0)) + random.gumbel(size=scores.shape)
    return Classes(X, scores.argmax(axis=1), 4.0)


PROBLEMS = {"probe": probe, "digits": grown_digits, "topics": topics, "lookalikes": lookalikes}


def ours(problem):
    options = {"C": problem.C, "backend": "cpu", "n_jobs": THREADS}
    return lambda tol: LogisticRegression(tol=tol, **options).fit(problem.X, problem.y)


def peers(problem):
    from sklearnex import linear_model as onedal

    def fitter(module, solver):
        options = {"C": problem.C, "solver": solver, "max_iter": 5000}
        return lambda tol: module.LogisticRegression(tol=tol, **options).fit(problem.X, problem.y)

    found = {f"scikit-learn {name}": fitter(linear_model, name) for name in ("newton-cg", "lbfgs")}
    if sp.issparse(problem.X):  # for which oneDAL's class calls scikit-learn's
        return found
    return found | {f"oneDAL {name}": fitter(onedal, name) for name in ("newton-cg", "lbfgs")}


def share_of_matrix_rate(problem):
    """The multiply-adds a second of a Hessian product, over those of BLAS on square matrices."""
    (X, y, _), square = problem, np.ones((3000, 3000), "f4")
    rate = len(square) ** 3 / best_of(5, lambda: square @ square)
    matrix, loss = as_input(X).matrix, Softmax(int(y.max()) + 1)
    w = np.full((loss.n_outputs, X.shape[1] + 1), 0.01)
    with open_threads(THREADS) as threads:
        datafit = HostDataFit(matrix, loss, Rows(y.astype(np.int32)), threads)
        query = Query(w, products_follow=True, precise=False)
        seconds = best_of(10, lambda: datafit.product(query, w))
    return 2 * matrix.size.n_values * loss.n_outputs / seconds / rate


def raced(name):
    problem = PROBLEMS[name]()
    optimum = problem.objective((fit := ours(problem))(1e-6))

    def gap_of(model):
        gap = problem.objective(model) / optimum - 1
        assert gap > -1e-8
        return gap

    timings, timing = race(peers(problem), gap_of), time_to_gap(fit, gap_of)
    print(name, timing, timings, file=sys.stderr, flush=True)
    peer, passes = fastest(timings), fit(timing.tol).fit_report_.n_passes
    own = f"{timing.seconds:.2f}", f"{passes:.0f}", f"{share_of_matrix_rate(problem):.0%}"
    ratio = timings[peer].seconds / timing.seconds
    return [name, *own, peer, f"{timings[peer].seconds:.1f}", f"{ratio:.1f}×"]


def grown(label, problem):
    tracemalloc.start()
    seconds, report = timed(lambda: ours(problem)(1e-3).fit_report_)
    extra = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert report.converged
    return [label, f"{seconds:.1f}", f"{report.n_passes:.0f}", f"{extra / problem.X.nbytes:.0%}"]


def main(*names):
    names = names or ("probe", "digits", "topics", "growth")  # lookalikes stalls the peers
    header = ["Problem", "Seconds", "Passes", "Of the matrix rate", "Fastest peer", "Its seconds"]
    print_table([*header, "Ratio"], [raced(name) for name in names if name != "growth"])
    if "growth" in names:
        ours(probe(0.4))(1e-3)  # compiles
        rows = [grown("probe", probe()), grown("ten times its rows", probe(10))]
        rows.append(grown("20,000 × 2,048, 1,000 classes", probe(0.4, 2048, 1000)))
        print_table(["Problem", "Seconds", "Passes", "Extra memory, of X"], rows)
