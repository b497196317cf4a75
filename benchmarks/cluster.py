"""Two one-thread Dask workers against the local fit and dask-ml, on five times `higgs`."""

import pickle
from unittest import mock

import dask.array as da
import numpy as np
from distributed import Client, LocalCluster, wait

from rapids_tron import dask as distributed_tron
from rapids_tron._sums.cluster import Cluster

from .race import estimator
from .support.timing import print_table, time_to_gap
from .support.workloads import WORKLOADS, C


def placed(client, workload):
    half = len(workload.y) // 2

    def spread(values):
        parts = values[:half], values[half:]
        futures = [
            client.scatter(part, workers=[worker], hash=False)
            for part, worker in zip(parts, client.nthreads(), strict=True)
        ]
        return da.concatenate(
            [da.from_delayed(f, p.shape, meta=p[:0]) for f, p in zip(futures, parts, strict=True)]
        )

    return wait_for(client.persist([spread(workload.X), spread(workload.y > 0)]))


def wait_for(collections):
    wait(collections)
    return collections


def traffic(client, name):
    """The pickled size of what one worker is sent and sends back, for each round trip of a fit."""
    workload, trips, original = WORKLOADS[name](0.1), [], Cluster._sum

    def counting(self, call, *arguments):
        result = original(self, call, *arguments)
        trips.append((len(pickle.dumps(arguments)), len(pickle.dumps(result))))
        return result

    with mock.patch.object(Cluster, "_sum", counting):
        X, y = placed(client, workload)
        report = (
            distributed_tron.LogisticRegression(C=C, fit_intercept=False, backend="cpu")
            .fit(X, y)
            .fit_report_
        )
    sent, received = np.max(trips, axis=0)
    return [
        name,
        workload.X.shape[1],
        report.n_iter,
        report.n_cg_iter,
        len(trips),
        f"{sent:,}",
        f"{received:,}",
    ]


def main():
    from dask_ml.linear_model import LogisticRegression

    workload = WORKLOADS["higgs"](5)
    optimum = estimator(workload, tol=1e-7).fit(workload.X, workload.y).fit_report_.objective

    def gap_of(model):
        return workload.objective(np.ravel(model.coef_)) / optimum - 1

    local = time_to_gap(
        lambda tol: estimator(workload, tol=tol).fit(workload.X, workload.y), gap_of
    )
    cluster = LocalCluster(
        n_workers=2, threads_per_worker=1, dashboard_address=None, memory_limit=0
    )
    with cluster, Client(cluster) as client:
        X, y = placed(client, workload)
        model = distributed_tron.LogisticRegression(C=C, fit_intercept=False, backend="cpu").fit(
            X, y
        )
        timings = {"local, two threads": local}
        timings["two workers"] = time_to_gap(
            lambda tol: model.set_params(tol=tol).fit(X, y), gap_of
        )
        for solver in ("newton", "lbfgs"):  # its default, ADMM, is far slower

            def fit(tol, solver=solver):
                return LogisticRegression(C=C, fit_intercept=False, solver=solver, tol=tol).fit(
                    X, y
                )

            timings[f"dask-ml {solver}"] = time_to_gap(fit, gap_of, give_up=20)
        ours, rows = timings["two workers"].seconds, []
        for name, (seconds, _, reached) in timings.items():
            over = "" if reached else "over "
            rows.append([name, f"{over}{seconds:.2f}", f"{over}{seconds / ours:.2f}×"])
        print_table(["Fit", "Seconds", "Of two workers' time"], rows)
        header = [
            "A tenth of",
            "Columns",
            "Newton steps",
            "CG steps",
            "Round trips",
            "Most bytes out",
            "Most bytes back",
        ]
        print_table(header, [traffic(client, name) for name in ("higgs", "text")])
