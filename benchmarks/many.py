"""Many models at once, small fits, and LIBLINEAR's Crammer-Singer and one-class SVMs."""

import functools
import warnings

import numpy as np
import scipy.sparse as sp
from sklearn import linear_model
from sklearn.multiclass import OneVsRestClassifier

import rapids_tron as rt

from .support.timing import print_table, timed
from .support.workloads import data_file


def beside(ours, theirs, repeats):
    """In turns, so that both meet the same noise."""
    ours()
    seconds = np.min([[timed(call)[0] for call in (ours, theirs)] for _ in range(repeats)], axis=0)
    return [*(f"{1e3 * own:,.0f}" for own in seconds), f"{seconds[1] / seconds[0]:.2f}"]


def outputs():
    random = np.random.default_rng(0)
    X = random.normal(size=(20_000, 256))
    Y = X @ random.normal(size=(256, 120)) / 8 + random.logistic(size=(len(X), 120))
    fits = [functools.partial(module.Ridge().fit, X, Y) for module in (rt, linear_model)]
    yield ["`Ridge`, 120 targets", *beside(*fits, 7)]
    labels = (Y[:, :60] > np.linspace(0, 5, 60)).astype(int)
    models = rt.LogisticRegression(), OneVsRestClassifier(linear_model.LogisticRegression())
    yield ["60 labels", *beside(*(functools.partial(own.fit, X, labels) for own in models), 2)]


def small():
    random = np.random.default_rng(0)
    groups = [
        (X, X @ random.normal(size=12) + random.normal(size=150))
        for X in random.normal(size=(300, 150, 12))
    ]
    for name, alpha in (("Ridge", 1.0), ("Lasso", 0.1)):
        kinds = getattr(rt, name), getattr(linear_model, name)
        fits = [
            lambda kind=kind, alpha=alpha: [kind(alpha).fit(*own) for own in groups]
            for kind in kinds
        ]
        yield [f"`{name}`, 300 fits of 150 × 12", *beside(*fits, 5)]


def crammer_singer(X, y, w):
    z = X @ w.T
    margins = (np.arange(len(w)) != y[:, None]) + z - z[np.arange(len(y)), y][:, None]
    return np.square(w).sum() / 2 + margins.max(axis=1).sum()


def one_class(X, w, rho):
    return w @ w / 2 - len(X) * rho / 2 + np.maximum(0, rho - X @ w).sum()


def svms():
    """LIBLINEAR has its default tolerance, and ours is the loosest that is within 1e-4 of it."""
    from liblinear import liblinearutil

    table = np.loadtxt(data_file("mnist_5k.csv.gz"), delimiter=",")
    X, y = table[:, :-1] / 255, table[:, -1].astype(int)
    problem = liblinearutil.problem(y, sp.csr_matrix(X))
    for name, solver in (("Crammer-Singer", 4), ("One class", 21)):
        theirs = functools.partial(liblinearutil.train, problem, f"-s {solver} -q")
        if solver == 4:
            model, peer = rt.LinearSVC(multi_class="crammer_singer", fit_intercept=False), theirs()
            w = np.array([peer.get_decfun(peer.get_labels().index(k))[0] for k in range(10)])
            goal = crammer_singer(X[:, : w.shape[1]], y, w)
        else:
            model, peer = rt.LinearOneClassSVM(), theirs()
            w = np.array([peer.get_decfun_coef(j + 1) for j in range(X.shape[1])])
            goal = one_class(X, w, peer.get_decfun_rho())
        for tol in (0.3, 0.2, 0.1, 0.03, 0.01, 0.003, 0.001):
            if model.set_params(tol=tol).fit(X, y).fit_report_.objective <= goal + 1e-4 * abs(goal):
                yield [
                    f"{name}, `tol={tol}`",
                    *beside(functools.partial(model.fit, X, y), theirs, 2),
                ]
                break


def main(*names):
    parts = [globals()[name] for name in names or ("outputs", "small", "svms")]
    with warnings.catch_warnings(action="ignore"):
        print_table(
            ["Problem", "Ours, ms", "The peer, ms", "Ratio"],
            (row for part in parts for row in part()),
        )
