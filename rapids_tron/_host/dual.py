"""A warm start for the squared hinge on sparse data with more columns than rows.

There Newton's method spends most of its steps on finding the active set, which coordinate descent
on the dual (Hsieh et al. 2008) finds in a few cheap sweeps. TRON then finishes from that point.
"""

import numpy as np

from .._model.penalties import Penalty
from .._model.terms import Guess, Rows
from .._runtime.jit import kernel
from .intrinsics import prefetch, row_address
from .sparse import ONE, TWO, Source

MAX_SWEEPS = 60
RELAXATION = 1.3  # overshooting each coordinate's minimum saves about a fifth of the sweeps
FULL_SWEEP_EVERY = 6  # the others skip the rows that lie well outside the margin


@kernel
def _sweep(
    X: Source, order: np.ndarray, table: np.ndarray, w: np.ndarray, bias_scale: float
) -> float:
    """Update each row's multiplier once, and return the duality gap that was met on the way.

    A line of `table` is a row's sign, 1 / (2 C s), multiplier, squared norm and latest slope.
    """
    gap, bias = 0.0, np.float64(w[len(w) - 1])
    for place, row in enumerate(order):
        sign, damping, alpha, norm, _ = table[row]
        at, stop = np.uint64(X.indptr[row]), np.uint64(X.indptr[row + 1])
        entries, score, odd = range(at, stop), bias, 0.0
        coming = np.uint64(X.indptr[order[min(place + 1, len(order) - 1)]]) - at
        while at + ONE < stop:  # rows come in random order, so fetch the next one meanwhile
            prefetch(row_address(X.data, at + coming))
            prefetch(row_address(X.indices, at + coming))
            score += X.data[at] * w[X.indices[at]]
            odd += X.data[at + ONE] * w[X.indices[at + ONE]]
            at += TWO
        score += odd + (X.data[at] * w[X.indices[at]] if at < stop else 0.0)
        if norm < 0.0:
            norm = 0.0
            for entry in entries:
                norm += X.data[entry] * X.data[entry]
        slope = sign * score - 1.0 + damping * alpha
        change = max(-RELAXATION * slope / (norm + bias_scale + damping), -alpha)
        table[row, 2], table[row, 3], table[row, 4] = alpha + change, norm, slope
        if change != 0.0:
            gap += slope * slope / (2.0 * damping)
            bias += change * sign * bias_scale
            factor = np.float32(change * sign)
            for entry in entries:
                w[X.indices[entry]] += factor * np.float32(X.data[entry])
    w[len(w) - 1] = bias
    return gap


def dual_guess(X: Source, n_columns: int, rows: Rows, penalty: Penalty, tol: float) -> Guess:
    C, intercept = penalty
    costs = np.full(len(rows.targets), C) if rows.weights is None else C * rows.weights
    table = np.zeros((len(costs), 5))
    signs, dampings, alphas, norms, slopes = table.T
    signs[:], dampings[:], norms[:] = 2.0 * rows.targets - 1, 0.5 / costs, -1.0
    w, random = np.zeros(n_columns + 1, np.float32), np.random.default_rng(0)
    bias_scale = 0.0 if intercept is None else 1 / (intercept or 10.0)
    n_passes = 0.0
    for sweep in range(MAX_SWEEPS):
        is_open = (alphas > 0) | (slopes < 0.05) | (sweep % FULL_SWEEP_EVERY == 0)
        order = random.permutation(np.flatnonzero(is_open & (costs > 0)))
        gap, n_passes = _sweep(X, order, table, w, bias_scale), n_passes + len(order) / len(costs)
        if intercept == 0:  # a free intercept is the multiplier of the constraint Σ αy = 0
            w[-1] += 0.5 * bias_scale * (alphas @ signs)
        optimum = alphas.sum() / 2  # there, f is half of Σα
        if not gap > 0.3 * max(tol, 1e-5) ** 2 * optimum:
            break
    return Guess(w[None].astype(float), n_passes)
