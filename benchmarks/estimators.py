"""The cross-validated path, against scikit-learn at an equal objective."""

import numpy as np
from sklearn import linear_model
from sklearn.model_selection import StratifiedKFold

import rapids_tron

from .timing import fastest, print_table, race, time_to_gap
from .workloads import higgs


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
        peer,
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


def main():
    print_table(
        ["Task", "Seconds", "Fastest scikit-learn solver", "Its seconds", "Ratio"],
        [path()],
    )
