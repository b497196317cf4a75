"""What whole fits demand of a card, by the instructions that the emulator executes.

The figure is what the busiest unit of an A100 or an L4 needs for a pass, over what reading its
bytes takes: X, and for sparse data 64 bytes a coefficient of vector work. At 1 or less, arithmetic
does not hide the memory limit. It is a ratio of counts to peak rates, and no time.
"""

import functools
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from rapids_tron import GeneralizedLinearRegressor, LinearSVC, LogisticRegression

from ..classes import grown_digits, probe, topics
from .timing import print_table
from .workloads import STANDARD, Workload, clicks, signs

# The share of each workload's rows that the emulator gets.
SHARES = {"higgs": 0.05, "psms": 0.05, "mnist": 0.04, "text": 0.04, "wide": 0.03, "a9a": 1}


ESTIMATORS = {
    "logistic": LogisticRegression,
    "poisson": functools.partial(GeneralizedLinearRegressor, family="poisson"),
}


class Case(NamedTuple):
    workload: Workload
    form: str = "frame"  # or the order of an array; sparse data is uploaded
    types: tuple[str, ...] = ("f4",)  # which the columns take in turn
    is_weighted: bool = False


class Work(NamedTuple):
    n_passes: float
    n_waits: int
    instructions: float  # of a thread, for each 4 bytes that a pass reads
    demands: dict[str, float]
    bus_share: float  # the bytes that crossed, but for an upload of X, over those of X

    @property
    def figure(self):
        return max(self.demands.values())


def n_outputs(workload):
    return n if (n := len(np.unique(workload.y))) > 2 else 1


def folded(workload):
    """Wrap the columns round, so that with few rows the vectors weigh no more than X."""
    X, width = workload.X, workload.X.nnz // (8 * n_outputs(workload))
    if X.shape[1] > width:
        X = sp.csr_matrix((X.data, X.indices % width, X.indptr), (X.shape[0], width))
        X.sum_duplicates()
    return Workload(X, workload.y, workload.loss)


def labelled(X):
    random = np.random.default_rng(1)
    scores = X @ random.normal(size=X.shape[1])
    return Workload(X, signs(scores / scores.std() > random.logistic(size=len(scores))), "logistic")


def gaussian(n_columns, n_values=3e6):
    shape = min(int(n_values / n_columns), 400_000), n_columns
    return labelled(3 * np.random.default_rng(0).normal(size=shape))


def uneven(n_rows=30_000, n_columns=5000):
    """Half of the rows have one entry, and a few have thousands."""
    random = np.random.default_rng(0)
    indptr = np.append(0, random.zipf(1.7, n_rows).clip(0, 20_000).cumsum())
    indices = (n_columns ** random.random(indptr[-1]) - 1).astype(np.int32)
    values = random.normal(size=indptr[-1]) / np.repeat(np.diff(indptr), np.diff(indptr)) ** 0.5
    return labelled(sp.csr_matrix((values, indices, indptr.astype(np.int32)), (n_rows, n_columns)))


def poisson_counts():
    X = gaussian(28).X
    return Workload(
        X, np.random.default_rng(0).poisson(np.exp(X[:, :8].mean(axis=1) / 2)), "poisson"
    )


def standard(name, form="frame", types=("f4",)):
    workload = STANDARD[name](SHARES[name])
    return Case(folded(workload) if sp.issparse(workload.X) else workload, form, types)


CASES = {
    "higgs": lambda: standard("higgs"),
    "psms": lambda: standard("psms"),
    "higgs, float64": lambda: standard("higgs", types=("f8",)),
    "mnist": lambda: standard("mnist", "C"),
    **{name: functools.partial(standard, name) for name in ("text", "wide")},
    "clicks": lambda: Case(folded(clicks(0.02))),
    "a9a": lambda: standard("a9a"),
    "probe": lambda: Case(probe(0.04), "C"),
    "digits": lambda: Case(grown_digits(0.04), "C"),
    "topics": lambda: Case(folded(topics(0.04))),
    **{
        f"{n_columns} columns, {order} order": lambda n=n_columns, o=order: Case(gaussian(n), o)
        for n_columns in (1, 3, 8, 50, 200, 1000, 2500, 5000)
        for order in "CF"
    },
    "28 columns, Poisson": lambda: Case(poisson_counts()),
    "28 columns, weights": lambda: Case(gaussian(28), is_weighted=True),
    "28 columns, float32, int16, int8": lambda: Case(gaussian(28), types=("f4", "i2", "f4", "i1")),
    "28 columns, float64, float32, int64": lambda: Case(gaussian(28), types=("f8", "f4", "i8")),
    "uneven sparse rows": lambda: Case(uneven()),
}


def placed(case):
    """X as it is given to the fit, its bytes, and those of them that the fit must upload."""
    from gpu_emulator import arrays

    X, types = case.workload.X, case.types
    if sp.issparse(X):
        X = X.astype(types[0])
        n_bytes = X.data.nbytes + X.indices.nbytes + X.indptr.nbytes
        return X, n_bytes, n_bytes
    if case.form != "frame":
        X = arrays.cupy_array(np.asarray(X, types[0], order=case.form))
        return X, X.nbytes, 0
    columns = {f"x{j}": x.astype(types[j % len(types)]) for j, x in enumerate(X.T)}
    return arrays.frame(columns), sum(x.nbytes for x in columns.values()), 0


def measure(case):
    from gpu_emulator import arrays, plugin, work

    (X, n_bytes, uploaded), workload = placed(case), case.workload
    y = arrays.series(workload.y.astype(np.int32))
    weights = arrays.series(np.linspace(0, 2, len(y), dtype="f4")) if case.is_weighted else None
    kind = ESTIMATORS.get(workload.loss, LinearSVC)
    plugin.driver.counts.clear()
    report = kind(backend="gpu", tol=1e-3).fit(X, y, weights).fit_report_
    counts = plugin.driver.counts.copy()
    read = report.n_passes * (
        n_bytes + 64 * (X.shape[1] + 1) * n_outputs(workload) * bool(uploaded)
    )
    demands = {
        f"{name} {unit}": ratio
        for name, card in work.CARDS.items()
        for unit, ratio in work.demands(counts, read, card).items()
    }
    bus = counts["bytes_to_host"] + counts["bytes_to_device"] - uploaded
    instructions = 128 * counts["warp_instructions"] / read
    return Work(report.n_passes, counts["host_waits"], instructions, demands, bus / n_bytes)


def main(*names):
    rows = []
    for name in [name for name in CASES if not names or name.partition(",")[0] in names]:
        found = measure(CASES[name]())
        busiest = max(found.demands, key=found.demands.get)
        counts = f"{found.n_passes:.1f}", found.n_waits, f"{found.bus_share:.1%}"
        rows.append([name, *counts, f"{found.instructions:.0f}", f"{found.figure:.2f}", busiest])
    header = ["Data", "Passes", "Waits", "Bus, of X", "Instructions for 4 bytes"]
    print_table([*header, "Over a read", "Busiest unit"], rows)
