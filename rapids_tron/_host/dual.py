"""A warm start for the hinge losses on wide sparse data.

There Newton's method spends most of its steps on finding the active set, which coordinate descent
on the dual (Hsieh et al. 2008) finds in a few cheap sweeps. TRON then finishes from that point.
"""

import numpy as np

from .._model.datafit import InitialPoint
from .._model.penalty import Penalty
from .._model.rows import Rows
from .._runtime.jit import kernel
from .blocks.sparse import ONE, TWO, CsrView
from .simd.intrinsics import prefetch, row_address

MAX_SWEEPS, MAX_PLAIN_SWEEPS, MAX_PLAIN_PASSES = 60, 2000, 100
RELAXATION = 1.3  # overshooting each coordinate's minimum saves about a fifth of the sweeps
FULL_SWEEP_EVERY = 6  # the others skip the rows that lie well outside the margin
# For the plain hinge, by trials on the benchmarks. A row is left out if its gradient is so
# many times the free rows', until the gap has fallen to this share of the last full sweep's.
REACH, FULL_SWEEP_AT = 2.0, 0.01
LEAST_TOL = 3e-4  # that float32 coefficients can meet


@kernel
def _sweep(
    X: CsrView, order: np.ndarray, table: np.ndarray, w: np.ndarray, bias_scale: float
) -> float:
    """Update each row's multiplier once, and return the duality gap that was met on the way.

    A row of `table` is a row's sign, damping, multiplier, its cap, the squared norm and the latest
    gradient. The squared hinge has a damping of 1 / (2 C s), and the plain one a cap of C s.
    """
    gap, bias = 0.0, np.float64(w[len(w) - 1])
    for place, row in enumerate(order):
        sign, damping, alpha, cap, norm, _ = table[row]
        later = order[min(place + 4, len(order) - 1)]
        prefetch(row_address(table, later))
        prefetch(row_address(X.indptr, later))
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
        gradient = sign * score - 1.0 + damping * alpha
        best = alpha - RELAXATION * gradient / (norm + bias_scale + damping)
        best = min(max(best, 0.0), cap)
        table[row, 2], table[row, 4], table[row, 5], change = best, norm, gradient, best - alpha
        if change != 0.0:
            if damping:
                gap += gradient * gradient / (2.0 * damping)
            else:
                gap += gradient * (alpha if gradient > 0.0 else alpha - cap)
            bias += change * sign * bias_scale
            factor = np.float32(change * sign)
            for entry in entries:
                w[X.indices[entry]] += factor * np.float32(X.data[entry])
    w[len(w) - 1] = bias
    return gap


class _Dual:
    def __init__(self, X: CsrView, n_columns: int, rows: Rows, penalty: Penalty) -> None:
        C, self.intercept, *_ = penalty
        self.costs = (
            np.full(len(rows.y), C) if rows.sample_weight is None else C * rows.sample_weight
        )
        self.X, self.table = X, np.zeros((len(self.costs), 6))
        self.signs, self.dampings, self.alphas, self.caps, norms, self.gradients = self.table.T
        self.signs[:], norms[:] = 2.0 * rows.y - 1, -1.0
        self.w, self.random = np.zeros(n_columns + 1, np.float32), np.random.default_rng(0)
        self.bias_scale = 0.0 if self.intercept is None else 1 / (self.intercept or 10.0)
        self.n_passes = 0.0

    def sweep(self, rows: np.ndarray) -> float:
        gap = _sweep(self.X, self.random.permutation(rows), self.table, self.w, self.bias_scale)
        self.n_passes += len(rows) / len(self.costs)
        if self.intercept == 0:  # a free intercept is the multiplier of the constraint Σ αy = 0
            self.w[-1] += 0.5 * self.bias_scale * (self.alphas @ self.signs)
        return gap

    def initial_point(self) -> InitialPoint:
        return InitialPoint(self.w[None].astype(float), self.n_passes)


def squared_start(
    X: CsrView, n_columns: int, rows: Rows, penalty: Penalty, tol: float
) -> InitialPoint:
    dual = _Dual(X, n_columns, rows, penalty)
    dual.dampings[:], dual.caps[:] = 0.5 / dual.costs, np.inf
    for sweep in range(MAX_SWEEPS):
        is_open = (dual.alphas > 0) | (dual.gradients < 0.05) | (sweep % FULL_SWEEP_EVERY == 0)
        gap = dual.sweep(np.flatnonzero(is_open & (dual.costs > 0)))
        optimum = dual.alphas.sum() / 2  # there, f is half of Σα
        if not gap > 0.3 * max(tol, 1e-5) ** 2 * optimum:
            break
    return dual.initial_point()


def plain_start(
    X: CsrView, n_columns: int, rows: Rows, penalty: Penalty, tol: float, multipliers: np.ndarray
) -> InitialPoint:
    """Also fills in the multipliers. Rows that lie well beyond a bound are left out for a while."""
    dual = _Dual(X, n_columns, rows, penalty)
    dual.caps[:], every_row = dual.costs, np.flatnonzero(dual.costs > 0)
    wanted, some, last_full = max(tol, LEAST_TOL) ** 2, every_row, np.inf
    for _ in range(MAX_PLAIN_SWEEPS):
        gap = dual.sweep(some)
        _, _, alphas, caps, _, gradients = dual.table.take(some, axis=0).T
        if is_full := some is every_row:
            goal, last_full = wanted * (alphas.sum() - float(dual.w @ dual.w) / 2), gap
        if (is_full and not gap > goal) or dual.n_passes > MAX_PLAIN_PASSES:
            break
        is_free = (alphas > 0) & (alphas < caps)
        reach = REACH * np.sqrt(np.mean(gradients[is_free] ** 2)) if is_free.any() else np.inf
        is_open = is_free | (np.where(alphas > 0, -gradients, gradients) < reach)
        is_due = not gap > max(FULL_SWEEP_AT * last_full, 0.8 * goal)
        some = every_row if is_due else some[is_open]
    np.divide(-dual.signs * dual.alphas, dual.costs, out=multipliers, where=dual.costs > 0)
    return dual.initial_point()
