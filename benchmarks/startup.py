"""Import, fit and predict_proba in a new process, against scikit-learn, by the cache's state."""

import os
import sys
import tempfile

import numpy as np
import scipy.sparse as sp
from sklearn.datasets import load_breast_cancer, load_iris
from sklearn.feature_extraction.text import TfidfVectorizer

from .support.timing import measured_run, print_table
from .support.workloads import WORKLOADS, data_file

PROGRAM = """
import numpy as np, scipy.sparse as sp
from {module} import LogisticRegression
a = np.load({path!r})
X = a["X"] if "X" in a else sp.csr_matrix((a["data"], a["indices"], a["indptr"]))
LogisticRegression(C=4).fit(X, a["y"]).predict_proba(X)
"""


def _problems():
    lines, a9a = data_file("sms_spam.tsv").read_text("utf-8").splitlines(), WORKLOADS["a9a"]()
    labels, texts = zip(*(line.split("\t", 1) for line in lines if line), strict=True)
    yield "breast cancer", *load_breast_cancer(return_X_y=True)
    yield "iris", *load_iris(return_X_y=True)
    yield "words of sms", TfidfVectorizer().fit_transform(texts), np.array(labels)
    yield "a9a", a9a.X, a9a.y
    yield "a9a, dense", a9a.X.toarray(), a9a.y


def main():
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        path = f"{folder}/data.npz"

        def seconds(module, cache):
            os.environ["NUMBA_CACHE_DIR"] = f"{folder}/{cache}"
            program = PROGRAM.format(module=module, path=path)
            return measured_run([sys.executable, "-W", "ignore", "-c", program])[0]

        for name, X, y in _problems():
            parts = ("data", "indices", "indptr")
            arrays = {part: getattr(X, part) for part in parts} if sp.issparse(X) else {"X": X}
            np.savez(path, y=y, **arrays)
            modules = "rapids_tron", "rapids_tron", "sklearn.linear_model"
            times = [[seconds(module, f"{name}{run}") for module in modules] for run in range(2)]
            empty, warm, theirs = np.min(times, axis=0)
            rows.append([name, f"{theirs:.2f}", f"{empty / theirs:.2f}×", f"{warm / theirs:.2f}×"])
    print_table(["Data", "scikit-learn, seconds", "Ours, empty cache", "Ours, warm cache"], rows)
