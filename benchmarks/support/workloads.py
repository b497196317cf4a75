"""The problems that are raced: eight that mirror the paper's data sets, one of pairs, and six that
defeat shortcuts.

Real files are read from the folder in RAPIDS_TRON_DATA (docs/internals/contributing.md lists them).
"""

import os
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from sklearn.datasets import load_svmlight_file
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.preprocessing import normalize, scale

C = 4.0


@dataclass(frozen=True)
class Workload:
    X: np.ndarray | sp.csr_matrix
    y: np.ndarray  # -1 or 1
    loss: str

    def objective(self, w):
        margins = self.y * (self.X @ w)
        if self.loss == "logistic":
            return w @ w / 2 + C * np.logaddexp(0, -margins).sum()
        return w @ w / 2 + C * np.square(np.clip(1 - margins, 0, None)).sum()


def data_file(name):
    if "RAPIDS_TRON_DATA" not in os.environ:
        raise SystemExit(
            "Set RAPIDS_TRON_DATA to the folder of data sets: see docs/internals/contributing.md"
        )
    return Path(os.environ["RAPIDS_TRON_DATA"]) / name


def signs(is_positive):
    return np.where(is_positive, 1.0, -1.0)


def drawn_rows(X, n_rows):
    """Real rows drawn with replacement, each jittered by 5% of its columns' spread."""
    random = np.random.default_rng(0)
    drawn = random.integers(len(X), size=int(n_rows))
    rows, jitter = X[drawn], 0.05 * X.std(axis=0)
    for block in np.array_split(rows, 20):
        block += jitter * random.standard_normal(block.shape, dtype=np.float32)
    return rows, drawn


def grown(X, is_positive, n_rows, loss):
    rows, drawn = drawn_rows(X, n_rows)
    return Workload(rows, signs(is_positive[drawn]), loss)


def documents(n_rows, n_words, mean_length):
    """Unit-length bags of words with Zipf frequencies, labelled by a noisy hidden model."""
    random, n_rows = np.random.default_rng(0), int(n_rows)
    lengths = random.lognormal(np.log(mean_length) - 0.3, 0.8, n_rows)
    ends = lengths.clip(1, 20 * mean_length).astype(np.int64).cumsum()
    rank = (n_words ** random.random(ends[-1]) - 1).astype(np.int32)
    words = random.permutation(n_words).astype(np.int32)[rank]
    X = sp.csr_matrix((np.log(rank + 2.0), words, np.append(0, ends)), shape=(n_rows, n_words))
    X.sum_duplicates()
    X = normalize(X)
    hidden = X @ random.standard_normal(n_words)
    noisy = 4 * (hidden - np.median(hidden)) + random.logistic(size=n_rows)
    return Workload(X, signs(noisy > 0), "logistic")


def libsvm(name, loss, size):
    X, y = load_svmlight_file(str(data_file(name)))
    X = sp.csr_matrix((X.data, X.indices.astype(np.int32), X.indptr.astype(np.int32)), X.shape)
    return first_rows(Workload(X, signs(y > 0), loss), size)


def first_rows(workload, size):
    n_rows = int(size * len(workload.y))
    return replace(workload, X=workload.X[:n_rows], y=workload.y[:n_rows])


def higgs(size=1.0):
    table = np.loadtxt(data_file("higgs7k.train.tsv"))
    return grown(table[:, 1:], table[:, 0] == 1, 2e6 * size, "logistic")


def psms(size=1.0):
    path = data_file("percolator_yeast.pin")
    table = np.loadtxt(path, delimiter="\t", skiprows=2, usecols=[1, *range(5, 24)])
    varying = 1 + np.flatnonzero(np.ptp(table[:, 1:], axis=0))
    return grown(scale(table[:, varying]), table[:, 0] == 1, 2e6 * size, "squared_hinge")


def digits():
    table = np.loadtxt(data_file("mnist_5k.csv.gz"), delimiter=",")
    return table[:, :-1] / 255, table[:, -1].astype(int)


def mnist(size=1.0):
    pixels, digit = digits()
    return grown(pixels, digit % 2 == 1, 5e4 * size, "logistic")


def sms(size=1.0):
    lines = data_file("sms_spam.tsv").read_text("utf-8").strip().split("\n")
    vectorizer = TfidfVectorizer(analyzer="char", ngram_range=(2, 6))
    X = vectorizer.fit_transform(line.partition("\t")[2] for line in lines).sorted_indices()
    is_spam = [line.startswith("spam") for line in lines]
    return first_rows(Workload(X, signs(is_spam), "squared_hinge"), size)


def crossed(size=1.0):
    """The census columns of a9a, and the product of each pair of them that occurs."""
    base = libsvm("a9a", "logistic", size)
    columns = base.X.tocsc()
    pairs = (columns[:, j:].multiply(columns[:, [j]]) for j in range(columns.shape[1]))
    X = sp.hstack(list(pairs), "csc")
    return replace(base, X=X[:, X.getnnz(axis=0) > 0].tocsr())


def pairs(size=1.0):
    """The same in rows of unit length."""
    return replace(base := crossed(size), X=normalize(base.X))


def clicks(size=1.0):
    """A click log: 13 counts, and 26 one-hot fields of 3 to 50,000 levels, some frequent."""
    random, n_rows = np.random.default_rng(0), int(1e6 * size)
    blocks = [sp.csr_matrix(np.log1p(random.lognormal(1, 1.5, (n_rows, 13)).round()))]
    for n_levels in np.geomspace(3, 50_000, 26).astype(int):
        codes = ((n_levels + 1) ** random.random(n_rows) - 1).astype(np.int32)
        entries = np.ones(n_rows), codes, np.arange(n_rows + 1, dtype=np.int32)
        blocks.append(sp.csr_matrix(entries, (n_rows, n_levels)))
    X = sp.hstack(blocks, "csr")
    scores = X @ random.normal(0, 0.2, X.shape[1])
    return Workload(X, signs(scores - scores.mean() > 1 + random.logistic(size=n_rows)), "logistic")


def sorted_by_label(size=1.0):
    base = psms(size / 4)
    order = np.argsort(base.y, kind="stable")
    return replace(base, X=base.X[order], y=base.y[order])


def drifting(size=1.0):
    """Rows in time order, with a relation to the label that reverses along the way."""
    base = higgs(size / 4)
    base.X[:, -7:] *= np.linspace(-1, 2, len(base.y))[:, None]
    return base


def rare_class(size=1.0):
    base = higgs(size / 4)
    kept = np.random.default_rng(1).random(len(base.y)) < 4e-4
    return replace(base, y=signs((base.y > 0) & kept))


def heavy_tails(size=1.0):
    base = higgs(size / 4)
    return replace(base, X=base.X * abs(np.random.default_rng(1).standard_t(1.5, base.X.shape)))


def rare_columns(size=1.0):
    base, random = higgs(size / 4), np.random.default_rng(1)
    rare = np.zeros((len(base.y), 8))
    for column in rare.T:
        column[random.integers(len(column), size=5)] = 30
    return replace(base, X=np.hstack([base.X, rare]))


def correlated(size=1.0):
    base = higgs(size / 4)
    return replace(base, X=base.X.sum(axis=1, keepdims=True) + 0.02 * base.X)


STANDARD = {
    "higgs": higgs,
    "psms": psms,
    "mnist": mnist,
    "text": lambda size=1.0: documents(2e5 * size, 47_236, 90),
    "wide": lambda size=1.0: documents(6e5 * size, 1_000_000, 32),
    "a9a": lambda size=1.0: libsvm("a9a", "logistic", size),
    "w8a": lambda size=1.0: libsvm("w8a", "squared_hinge", size),
    "sms": sms,
}
HARD = {
    make.__name__: make
    for make in (sorted_by_label, drifting, rare_class, heavy_tails, rare_columns, correlated)
}
WORKLOADS = STANDARD | {"pairs": pairs} | HARD
