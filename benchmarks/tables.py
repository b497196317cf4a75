"""A click log from its frame of categories, against the peers on a ready-made one-hot matrix."""

import tracemalloc

import numpy as np
import pandas as pd
import scipy.sparse as sp
from sklearn import linear_model

from rapids_tron import LogisticRegression

from .support.timing import THREADS, print_table, time_to_gap

C = 0.1
PATIENCE = 6  # a peer that has taken so many times as long is not tightened further


def click_log(size=1.0):
    """13 counts, and 26 columns of 3 to 50,000 levels, half of which follow one hidden trait."""
    random, n_rows = np.random.default_rng(0), int(1e6 * size)
    counts = np.log1p(np.floor(random.lognormal(1, 1.5, (n_rows, 13)))).astype("f4")
    columns, trait = {f"count{j}": x for j, x in enumerate(counts.T)}, random.random(n_rows)
    scores = (counts - counts.mean()) @ random.normal(0, 0.15, 13) - 1.3
    for j, n_levels in enumerate(np.geomspace(3, 50_000, 26).astype(int)):
        ranks = np.where(random.random(n_rows) < 0.5, trait, random.random(n_rows))
        codes = ((n_levels + 1) ** ranks - 1).astype(np.int32)
        scores += random.normal(0, 0.2, n_levels)[codes]
        columns[f"field{j}"] = pd.Categorical.from_codes(
            codes, [f"{k:05}" for k in range(n_levels)]
        )
    return pd.DataFrame(columns), (scores > random.logistic(size=n_rows)).astype(int)


def one_hot(frame):
    blocks, starts = [sp.csr_matrix(frame.select_dtypes("number"))], np.arange(len(frame) + 1)
    for _, column in frame.select_dtypes("category").items():
        used = column.cat.remove_unused_categories()
        blocks.append(sp.csr_matrix((np.ones(len(frame), "f4"), used.cat.codes, starts)))
    return sp.hstack(blocks, "csr")


def peers(X, y):
    from liblinear import liblinearutil

    problem = liblinearutil.problem(y, X.astype(float))  # not timed

    def multicore(tol):
        model = liblinearutil.train(problem, f"-s 0 -c {C} -B 1 -R -e {tol} -m {THREADS} -q")
        w = np.ctypeslib.as_array(model.w, (X.shape[1] + 1,)) * (1 if model.label[0] else -1)
        return w[:-1], w[-1]

    def fitter(solver):
        options = {"C": C, "solver": solver, "max_iter": 5000}
        return lambda tol: weights(linear_model.LogisticRegression(tol=tol, **options).fit(X, y))

    found = {f"scikit-learn {solver}": fitter(solver) for solver in ("newton-cg", "lbfgs")}
    return {"multi-core LIBLINEAR": multicore} | found


def weights(model):
    return model.coef_[0].astype(float), float(model.intercept_[0])


def main():
    frame, y = click_log()
    X = one_hot(frame)

    def fit(tol):
        return weights(
            LogisticRegression(C=C, tol=tol, backend="cpu", n_jobs=THREADS).fit(frame, y)
        )

    def objective(found):
        w, b = found
        return w @ w / 2 + C * np.logaddexp(0, (1 - 2 * y) * (X @ w + b)).sum()

    optimum = objective(fit(1e-5))

    def gap_of(found):
        gap = objective(found) / optimum - 1
        assert gap > -1e-9
        return gap

    timing = time_to_gap(fit, gap_of)
    tracemalloc.start()
    fit(timing.tol)
    extra = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    share = extra / (X.data.nbytes + X.indices.nbytes + X.indptr.nbytes)
    print(f"{timing.seconds:.1f} s, with {share:.0%} of the matrix in extra memory\n", flush=True)

    def rows():
        for name, peer in peers(X, y).items():
            seconds, _, reached = time_to_gap(peer, gap_of, PATIENCE * timing.seconds)
            yield [
                name,
                *(
                    f"{'' if reached else 'over '}{x:.1f}"
                    for x in (seconds, seconds / timing.seconds)
                ),
            ]

    print_table(["Peer", "Its seconds", "Ratio"], rows())
