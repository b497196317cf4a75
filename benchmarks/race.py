"""rapids_tron against the fastest peer, on every workload. With a GPU, cuML too."""

import sys

import numpy as np
import pyarrow as pa

from rapids_tron import LinearSVC, LogisticRegression

from .support.peers import gpu_peers, host_peers, to_gpu
from .support.timing import THREADS, fastest, print_table, race, time_to_gap, timed
from .support.workloads import WORKLOADS, C

TARGETS = {"higgs": 15, "psms": 50, "mnist": 3, "text": 4, "wide": 3, "a9a": 3, "w8a": 3}
TARGETS |= {"sms": 1.5, "pairs": 2.5}


def estimator(workload, **parameters):
    kind = LogisticRegression if workload.loss == "logistic" else LinearSVC
    return kind(
        **{"C": C, "fit_intercept": False, "n_jobs": THREADS, "backend": "cpu"} | parameters
    )


def forms(name, X):
    yield name, X
    if name in ("higgs", "psms"):
        columns = np.asfortranarray(X)
        yield f"{name}, column order", columns
        yield f"{name}, Arrow", pa.table({str(j): column for j, column in enumerate(columns.T)})


def ours(workload, X, y, backend):
    def fit(tol):
        return estimator(workload, tol=tol, backend=backend, output_type="numpy").fit(X, y)

    return fit


def row(label, fit, gap_of, timings, target):
    fit(1e-4)  # compiles
    timing = time_to_gap(fit, lambda model: gap_of(model.coef_[0]))
    assert timing.reached
    peer = fastest(timings)
    ratio, passes = timings[peer].seconds / timing.seconds, fit(timing.tol).fit_report_.n_passes
    milliseconds = (f"{1e3 * s:,.0f}" for s in (timing.seconds, timed(lambda: fit(1e-4))[0]))
    cells = [label, *milliseconds, f"{passes:.1f}", peer, f"{1e3 * timings[peer].seconds:,.0f}"]
    print(*cells, f"{ratio:.1f}x", timings, file=sys.stderr, flush=True)
    return [*cells, f"{ratio:.1f}×", f"{target}×"]


def main(*names, real_gpu=False):
    results = []
    for name in names or WORKLOADS:
        workload, target = WORKLOADS[name](), TARGETS.get(name, 1)
        # An error in this optimum would not go unseen: a peer would get below it.
        optimum = workload.objective(
            estimator(workload, tol=1e-8).fit(workload.X, workload.y).coef_[0]
        )

        def gap_of(w, workload=workload, optimum=optimum):
            gap = workload.objective(w) / optimum - 1
            assert gap > -1e-10
            return gap

        timings = race(host_peers(workload), gap_of)
        for label, X in forms(name, workload.X):
            results.append(
                row(label, ours(workload, X, workload.y, "cpu"), gap_of, timings, target)
            )
        if real_gpu:
            X, y = to_gpu(workload)
            timings |= race(gpu_peers(workload, X, y), gap_of)
            results.append(row(f"{name}, GPU", ours(workload, X, y, "gpu"), gap_of, timings, 1))
    header = [
        "Workload",
        "ms",
        "ms at default tol",
        "Passes",
        "Fastest peer",
        "Its ms",
        "Ratio",
        "Target",
    ]
    print_table(header, results)
