"""Each hot host kernel's bytes per second, as a share of a plain threaded sum's."""

import numba
import numpy as np

from rapids_tron._host.datafit import HostDataFit
from rapids_tron._model.datafit import DIAGONAL, GRAM, Query
from rapids_tron._model.families import Logistic, SquaredHinge
from rapids_tron._model.rows import Rows
from rapids_tron._placement.frames import as_input
from rapids_tron._runtime.threads import open_threads
from rapids_tron._solver.costs import is_direct

from .race import estimator, forms
from .support.timing import THREADS, print_table, timed
from .support.workloads import WORKLOADS


@numba.njit(nogil=True)
def plain_sum(words):
    total = np.uint32(0)
    for at in range(np.uint64(len(words))):
        total = np.uint32(total + words[at])
    return total


def shares(workload, X, threads):
    matrix, loss = (
        as_input(X).matrix,
        (Logistic if workload.loss == "logistic" else SquaredHinge)(2),
    )
    datafit = HostDataFit(matrix, loss, Rows((workload.y > 0).view(np.uint8)), threads)
    w = np.append(estimator(workload, tol=1e-2).fit(X, workload.y).coef_, 0)[None]
    direct = is_direct(matrix.size, loss)
    words = [a.ravel("K").view(np.uint32) for a in matrix.arrays]
    curved = Query(w, GRAM if direct else DIAGONAL, not direct, precise=False)
    calls = [
        lambda: [threads.over(len(a), lambda part, a=a: plain_sum(a[part])) for a in words],
        lambda: datafit.evaluate(Query(w)),
        lambda: datafit.evaluate(curved),
        lambda: datafit.product(curved, w),
        lambda: datafit.scores(w),
    ]
    limit, *times = np.min([[timed(call)[0] for call in calls] for _ in range(10)], axis=0)
    return f"{sum(a.nbytes for a in words) / limit / 1e9:.1f}", *(f"{limit / t:.0%}" for t in times)


def main():
    rows = []
    with open_threads(THREADS) as threads:
        for name in ("higgs", "psms", "mnist", "text", "wide"):
            workload = WORKLOADS[name]()
            rows += [[label, *shares(workload, X, threads)] for label, X in forms(name, workload.X)]
    header = ["Workload", "Sum, GB/s", "Value and gradient", "With XᵀDX (sparse: its diagonal)"]
    print_table([*header, "Hessian product", "Scores"], rows)
