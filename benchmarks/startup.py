"""Import and a fit of a9a in a new process: with an empty cache, and against scikit-learn."""

import os
import sys
import tempfile

import numpy as np

from .timing import measured_run, print_table
from .workloads import WORKLOADS

PROGRAM = """
import numpy as np, scipy.sparse as sp
from {module} import LogisticRegression
a = np.load({path!r})
X = sp.csr_matrix((a["data"], a["indices"], a["indptr"]))
LogisticRegression(C=4).fit({X}, a["y"])
"""


def main():
    a9a = WORKLOADS["a9a"]()
    with tempfile.TemporaryDirectory() as folder:
        path = f"{folder}/a9a.npz"
        np.savez(path, data=a9a.X.data, indices=a9a.X.indices, indptr=a9a.X.indptr, y=a9a.y)

        def seconds(module, X="X"):
            return measured_run(
                [sys.executable, "-c", PROGRAM.format(module=module, path=path, X=X)]
            )[0]

        rows = []
        for layout, X in (("dense", "X.toarray()"), ("sparse", "X")):
            os.environ["NUMBA_CACHE_DIR"] = f"{folder}/{layout}"
            rows.append([f"very first fit, {layout}", f"{seconds('rapids_tron', X):.1f}"])
        times = [[seconds(m) for m in ("rapids_tron", "sklearn.linear_model")] for _ in range(5)]
    ours, theirs = np.min(times, axis=0)
    rows += [
        ["warm cache", f"{ours:.2f}"],
        ["scikit-learn", f"{theirs:.2f}"],
        ["ratio", f"{ours / theirs:.2f}×"],
    ]
    print_table(["New process", "Seconds"], rows)
