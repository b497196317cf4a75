"""The cross-validated path, standard errors, and predicting one row, against their peers."""

import functools

import numpy as np
import pandas as pd
import scipy.sparse as sp
from sklearn import linear_model
from sklearn.model_selection import StratifiedKFold

import rapids_tron

from .support.timing import best_of, fastest, print_table, race, time_to_gap, timed
from .support.workloads import higgs


def compared(label, kind, X, y, solvers, objectives, **parameters):
    def fitter(module, **own):
        return lambda tol: getattr(module, kind)(tol=tol, max_iter=5000, **parameters, **own).fit(
            X, y
        )

    ours = fitter(rapids_tron, backend="cpu")
    optima = objectives(ours(1e-7))

    def gap_of(model):
        return np.max(objectives(model) / optima - 1)

    timings = race({solver: fitter(linear_model, solver=solver) for solver in solvers}, gap_of)
    peer, seconds = fastest(timings), time_to_gap(ours, gap_of).seconds
    return [
        label,
        f"{seconds:.2f}",
        f"scikit-learn {peer}",
        f"{timings[peer].seconds:.2f}",
        f"{timings[peer].seconds / seconds:.1f}×",
    ]


def path():
    workload = higgs(0.1)
    X, y, folds = workload.X, workload.y, list(StratifiedKFold(5).split(workload.X, workload.y))

    def objectives(model):
        """Of every fold at every C."""
        values = []
        for (train, _), w in zip(folds, model.coefs_paths_[1], strict=True):
            losses = np.logaddexp(0, -y[train, None] * (X[train] @ w[:, :-1].T + w[:, -1])).sum(
                axis=0
            )
            values.append(np.square(w[:, :-1]).sum(axis=1) / 2 + model.Cs_ * losses)
        return np.array(values)

    solvers = "newton-cholesky", "lbfgs"
    return compared(
        "10 values of C, 5 folds, a tenth of higgs",
        "LogisticRegressionCV",
        X,
        y,
        solvers,
        objectives,
    )


def standard_errors():
    """Against the faster of statsmodels' two classes for this model."""
    import statsmodels.api as sm

    workload = higgs()
    X, y, design = workload.X, 1.0 * (workload.y > 0), sm.add_constant(workload.X)  # not timed
    model = rapids_tron.LogisticRegression(penalty=None, backend="cpu")
    peers = {
        "statsmodels Logit": lambda: sm.Logit(y, design).fit(disp=0).bse,
        "statsmodels GLM": lambda: sm.GLM(y, design, sm.families.Binomial()).fit().bse,
    }
    theirs, errors, peer = min((*timed(call), name) for name, call in peers.items())
    assert np.allclose(model.fit(X, y).summary(X, y).std_err, errors, rtol=1e-4, atol=0)
    seconds = best_of(3, lambda: model.fit(X, y).summary(X, y))
    cells = f"{seconds:.2f}", peer, f"{theirs:.2f}", f"{theirs / seconds:.1f}×"
    return ["Fit and summary, higgs", *cells]


def one_row():
    random, y = np.random.default_rng(0), np.arange(100) % 10
    for label, X in {
        "28 columns": random.normal(size=(100, 28)),
        "28 columns, pandas": pd.DataFrame(random.normal(size=(100, 28))).add_prefix("x"),
        "4,096 columns": random.normal(size=(100, 4096)),
        "1,048,576 sparse columns": sp.random(100, 2**20, 3e-5, "csr", random_state=random),
    }.items():
        kinds = rapids_tron.LogisticRegression, linear_model.LogisticRegression
        calls = [functools.partial(kind(tol=0.1).fit(X, y).predict, X[:1]) for kind in kinds]
        ours, theirs = (1e6 * best_of(200, call) for call in calls)
        yield [label, f"{ours:,.0f}", f"{theirs:,.0f}", f"{ours / theirs:.2f}×"]


def main():
    header = ["Task", "Seconds", "Fastest peer", "Its seconds", "Ratio"]
    print_table(header, [path(), standard_errors()])
    print_table(["One row, 10 classes", "µs", "scikit-learn's", "Of its time"], one_row())
