"""Eight minutes on a borrowed GPU: the check, then seeded problems beside the host and the peers.

It needs no network and no data folder, and of RAPIDS only CuPy, RMM and Numba-CUDA. What time is
left goes to `support.questions`. EARLIER may name a clone of another release, to be timed too.
"""

import functools
import importlib.util
import subprocess
import sys
import time
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.special import logsumexp

from rapids_tron import LinearSVC, LogisticRegression
from rapids_tron._cli.diagnostics.exercises import on_gpu
from rapids_tron._device.runtime.probe import require_gpu

from .classes import probe
from .support import questions
from .support.timing import GAP, best_of, time_to_gap
from .support.workloads import clicks, documents

CHECK_SECONDS, TOTAL_SECONDS = 240, 450  # nothing starts after the second
PATIENCE = 3  # seconds, for a peer
TOL = GAP**0.5


class Problem(NamedTuple):
    X: Any
    y: np.ndarray  # 0, 1, ...
    C: float = 1.0
    l1_ratio: float = 0.0
    is_svm: bool = False
    table: Any = None  # numbers and then the codes of levels, of which X is the one-hot form
    n_fields: int = 0

    @property
    def data(self):
        """As we take it."""
        return self.table if self.n_fields else self.X, self.y

    def ours(self, backend):
        kind = LinearSVC if self.is_svm else LogisticRegression
        model = kind(
            C=self.C, l1_ratio=self.l1_ratio, tol=TOL, backend=backend, output_type="numpy"
        )
        fields = np.arange(-self.n_fields, 0) + self.data[0].shape[1]
        return model.set_params(categorical_features=fields.tolist() or None)

    def objective(self, model):
        w = np.asarray(model.coef_, float)
        z = self.X @ w.T + np.asarray(model.intercept_, float)
        margins = (2 * self.y - 1) * z[:, 0]
        if len(w) > 1:
            losses = logsumexp(z, axis=1) - z[np.arange(len(z)), self.y]
        else:
            losses = np.maximum(1 - margins, 0) ** 2 if self.is_svm else np.logaddexp(0, -margins)
        penalty = (1 - self.l1_ratio) / 2 * np.square(w).sum() + self.l1_ratio * abs(w).sum()
        return penalty + self.C * losses.sum()


def correlated(n_rows, n_columns, order, **settings):
    """Columns with a decaying spectrum along random axes."""
    random = np.random.default_rng(0)
    axes = np.linalg.qr(random.normal(size=(n_columns, n_columns)))[0]
    axes *= np.arange(1, n_columns + 1)[:, None] ** -0.5
    X = random.standard_normal((int(n_rows), n_columns), "f4") @ axes.astype("f4")
    scores = X @ random.normal(size=n_columns).astype("f4")
    y = 2 * scores / scores.std() > random.logistic(size=len(X))
    return Problem(np.asarray(X, order=order), y.astype("i4"), **settings)


def text(size, **settings):
    workload = documents(2e5 * size, 47_236, 90)
    return Problem(workload.X.astype("f4"), (workload.y > 0).astype("i4"), **settings)


def table(size):
    """The click log, with a column of codes for each of its 26 fields."""
    workload, n_fields = clicks(size), 26
    X = workload.X[:, np.flatnonzero(workload.X.getnnz(axis=0))].astype("f4")
    X.sort_indices()
    codes = X.indices[X.indptr[1:, None] + np.arange(-n_fields, 0)]
    columns = np.asfortranarray(np.hstack([X[:, :13].toarray(), codes], dtype="f4"))
    return Problem(X, (workload.y > 0).astype("i4"), table=columns, n_fields=n_fields)


PROBLEMS = {
    "narrow": lambda size: correlated(8e6 * size, 28, "F"),
    "svm": lambda size: correlated(4e6 * size, 18, "F", is_svm=True),
    "wide": lambda size: correlated(2e5 * size, 784, "C"),
    "classes": lambda size: Problem(*probe(size)),
    "text": lambda size: text(size, C=4.0),
    "l1-text": lambda size: text(size, l1_ratio=1.0),
    "table": table,
}


# Each takes the size and the seconds that are left.
QUESTIONS = {
    "profile": lambda size, _: questions.host_profile(PROBLEMS["svm"](size)),
    "naive": lambda size, _: questions.naive_port(PROBLEMS["narrow"](size / 8), TOL),
    "ncu": lambda _, seconds: questions.counters(seconds),
    "rescoring": lambda size, seconds: questions.rescoring(int(2e7 * size), seconds),
    "earlier": lambda _, seconds: questions.earlier_release(seconds),
}


def cuml_seconds(problem, least):
    import cuml
    import cupy
    import cupyx.scipy.sparse

    is_sparse, penalty = sp.issparse(problem.X), "l1" if problem.l1_ratio else "l2"
    X = (cupyx.scipy.sparse.csr_matrix if is_sparse else cupy.asarray)(problem.X)
    kind = cuml.LinearSVC if problem.is_svm else cuml.LogisticRegression
    # Its squared hinge acts as if C were halved.
    options = {"C": problem.C * (1 + problem.is_svm), "max_iter": 20_000, "output_type": "numpy"}
    y = cupy.asarray(problem.y)
    timing = time_to_gap(
        lambda tol: kind(tol=tol, penalty=penalty, **options).fit(X, y),
        lambda model: problem.objective(model) / least - 1,
        PATIENCE,
    )
    return timing.seconds, timing.reached


def torch_seconds(problem, least, device="cuda"):
    """Until L-BFGS first meets a point within the gap, so it is spared a test of its own."""
    import torch
    from torch.nn import functional

    if problem.l1_ratio:
        return None

    def tensor(A):
        if not sp.issparse(A):
            return torch.as_tensor(A, device=device)
        A = A.tocsr()
        return torch.sparse_csr_tensor(A.indptr, A.indices, A.data, A.shape, device=device)

    X, y, n_classes = tensor(problem.X), tensor(problem.y).long(), problem.y.max() + 1
    transposed = tensor(problem.X.T) if sp.issparse(problem.X) else X.T
    signs, n_outputs = 2.0 * y - 1, n_classes if n_classes > 2 else 1

    def losses(z):
        if n_outputs > 1:
            return functional.cross_entropy(z, y, reduction="none")
        margins = signs * z[:, 0]
        return (1 - margins).relu() ** 2 if problem.is_svm else functional.softplus(-margins)

    def run(limit):
        w, start = torch.zeros(X.shape[1] + 1, n_outputs, device=device), time.perf_counter()

        def evaluate():
            z = (X @ w[:-1] + w[-1]).requires_grad_()
            with torch.enable_grad():
                (loss := problem.C * losses(z).sum(dtype=torch.float64)).backward()
            w.grad = torch.cat([transposed @ z.grad + w[:-1], z.grad.sum(0, keepdim=True)])
            value = float(loss.detach() + w[:-1].double().square().sum() / 2)
            if value <= least * (1 + GAP) or time.perf_counter() > start + limit:
                raise StopIteration(value <= least * (1 + GAP))
            return value

        options = {"tolerance_grad": 0, "tolerance_change": 0, "history_size": 10}
        solver = torch.optim.LBFGS([w], 1, 10**6, line_search_fn="strong_wolfe", **options)
        try:
            solver.step(evaluate)
        except StopIteration as stop:
            return time.perf_counter() - start, stop.value
        return time.perf_counter() - start, False

    run(0.2)  # loads its kernels
    return run(PATIENCE)


PEERS = {"cuml": cuml_seconds, "torch": torch_seconds}


def peer_cell(peer, problem, least):
    try:
        found = peer(problem, least)
    except Exception as error:  # a peer's failure must not cost the rest of the loan
        return f"failed: {type(error).__name__}"
    return "" if not found else f"{'' if found[1] else 'over '}{1e3 * found[0]:,.1f}"


def row(name, problem, peers):
    cells, moved = [name, "{:,} × {:,}".format(*problem.X.shape)], list(map(on_gpu, problem.data))
    least = problem.objective(problem.ours("gpu").set_params(tol=TOL / 30).fit(*moved))
    for backend, data in (("gpu", moved), ("cpu", problem.data)):
        fit = functools.partial(problem.ours(backend).fit, *data)
        gap = problem.objective(fit()) / least - 1  # which also compiles
        cells += [f"{1e3 * best_of(3, fit):,.1f}", f"{gap:.0e}"]
    return cells + [peer_cell(peer, problem, least) for peer in peers.values()]


def main(*names, size=1.0):
    require_gpu("This benchmark")
    end, has_failed = time.monotonic() + TOTAL_SECONDS, False
    if not names:
        try:
            check = [sys.executable, "-m", "rapids_tron", "check"]
            has_failed = bool(subprocess.run(check, timeout=CHECK_SECONDS).returncode)
        except subprocess.TimeoutExpired:
            print("\nThe check ran out of time. Run it again, as its kernels are now cached.")
    peers = {name: peer for name, peer in PEERS.items() if importlib.util.find_spec(name)}
    for name in PEERS.keys() - peers.keys():
        print(f"{name} is not installed, and is skipped.")
    header = ["Problem", "X", "GPU, ms", "Its gap", "Host threads, ms", "Its gap"]
    header += [f"{name}, ms" for name in peers]
    print("", "| " + " | ".join(header) + " |", "|" + " --- |" * len(header), sep="\n", flush=True)
    if unknown := set(names) - {*PROBLEMS, *QUESTIONS}:
        raise SystemExit(f"There is no {unknown.pop()!r}. Choose from {[*PROBLEMS, *QUESTIONS]}.")
    for name in filter(PROBLEMS.__contains__, names or PROBLEMS):
        is_late = time.monotonic() > end
        cells = [name, "no time left"] if is_late else row(name, PROBLEMS[name](size), peers)
        print("| " + " | ".join(cells) + " |", flush=True)
    for name in filter(QUESTIONS.__contains__, names or QUESTIONS):
        left = end - time.monotonic()
        print(f"\n{name}:", QUESTIONS[name](size, left) if left > 0 else "no time left", flush=True)
    if has_failed:
        raise SystemExit("The check found problems: see above.")
