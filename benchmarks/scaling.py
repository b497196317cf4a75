"""The gain from a second thread, the extra memory, and growth with the rows."""

import tracemalloc

import numpy as np
import scipy.sparse as sp

from .race import estimator
from .support.timing import print_table, timed
from .support.workloads import WORKLOADS, first_rows


def fit(workload, n_jobs=2):
    return estimator(workload, tol=1e-3, n_jobs=n_jobs).fit(workload.X, workload.y)


def extra_bytes(workload):
    """The kernels allocate nothing themselves, so NumPy's allocations are all there are."""
    tracemalloc.start()
    fit(workload)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def main():
    rows = []
    for name in ("higgs", "psms", "mnist", "text", "wide", "a9a", "w8a", "sms"):
        whole = WORKLOADS[name]()
        X, tenth = whole.X, first_rows(whole, 0.1)
        runs = [(whole, 1), (whole, 2), (tenth, 2)]
        one, two, small = np.min(
            [[timed(lambda r=run: fit(*r))[0] for run in runs] for _ in range(5)], axis=0
        )
        n_bytes = X.data.nbytes + X.indices.nbytes + X.indptr.nbytes if sp.issparse(X) else X.nbytes
        extra = extra_bytes(whole)
        rows.append(
            [
                name,
                f"{one / two:.2f}×",
                f"{extra / n_bytes:.0%}",
                f"{two / small:.1f}×",
                f"{extra / extra_bytes(tenth):.1f}×",
            ]
        )
    print_table(
        [
            "Workload",
            "2 threads over 1",
            "Extra memory, of X",
            "Time at 10× rows",
            "Memory at 10× rows",
        ],
        rows,
    )
