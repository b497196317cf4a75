"""One sweep of dual coordinate ascent over CSR rows."""

import math
from typing import NamedTuple

import numpy as np

from ..._runtime.jit import inlined, kernel
from ..simd.intrinsics import prefetch, row_address
from .sparse import CELLS_AHEAD, FOUR, ONE, THREE, TWO, CsrView

LOGISTIC, SQUARED_HINGE, HINGE = range(3)
# A row of the table: α; C s y; ‖x‖², or -1 before it is known; how hard α is held at a bound.
ALPHA, COST, NORM, HOLD = range(4)
RUN = 8  # rows that are visited in their own order, so that they stream from memory
RELAXATION = 1.3  # for the hinges, overshooting each maximum saves about a fifth of the sweeps
CACHED_BYTES = 1 << 20  # the entries of a larger w are prefetched


class Totals(NamedTuple):
    """Over the rows that a sweep has visited, each at the w that it met."""

    gap: float = 0.0
    value: float = 0.0  # of f
    n_rows: float = 0.0
    n_values: float = 0.0
    n_moved: float = 0.0
    squares: float = 0.0  # of the gradients of those that moved


@inlined
def _logistic(alpha: float, cost: float, margin: float, norm: float) -> tuple:
    """The next α, the dual's gradient, the loss, and the row's share of the duality gap."""
    small = math.exp(-abs(margin))
    p, q = (small if margin > 0 else 1.0) / (1.0 + small), alpha / cost
    # The most curvature between the two, so that the step cannot overshoot.
    h = 0.25 if (p - 0.5) * (q - 0.5) < 0 else max(p * (1 - p), q * (1 - q), 1e-300)
    best = min(alpha + cost * (p - q) / (1.0 + cost * norm * h), cost)
    loss = math.log(1.0 + small) + max(-margin, 0.0)
    return best, 0.0, cost * loss, cost * (p - q) ** 2 / (2 * h)


@inlined
def _hinge(alpha: float, cost: float, margin: float, norm: float, is_squared: bool) -> tuple:
    damping, cap = (0.5 / cost, math.inf) if is_squared else (0.0, cost)
    gradient, shortfall = margin - 1.0 + damping * alpha, max(1.0 - margin, 0.0)
    best = min(max(alpha - RELAXATION * gradient / (norm + damping + 1e-300), 0.0), cap)
    loss = cost * shortfall * (shortfall if is_squared else 1.0)
    return best, gradient, loss, loss + alpha * (margin - 1.0 + damping * alpha / 2)


@inlined
def _score(X: CsrView, row: int, w: np.ndarray, coming: np.uint64) -> float:
    """Meanwhile it fetches what lies `coming` entries on, in the next run."""
    at, stop = np.uint64(X.indptr[row]), np.uint64(X.indptr[row + 1])
    is_large, last = w.nbytes > CACHED_BYTES, np.uint64(len(X.indices) - 1)
    real = w.dtype.type
    a = b = c = d = real(0)
    while at + THREE < stop:
        prefetch(row_address(X.data, at + coming))
        prefetch(row_address(X.indices, at + coming))
        if is_large and at + CELLS_AHEAD + THREE <= last:
            for ahead in range(CELLS_AHEAD, CELLS_AHEAD + FOUR):
                prefetch(row_address(w, X.indices[at + ahead]))
        a += real(X.data[at]) * w[X.indices[at]]
        b += real(X.data[at + ONE]) * w[X.indices[at + ONE]]
        c += real(X.data[at + TWO]) * w[X.indices[at + TWO]]
        d += real(X.data[at + THREE]) * w[X.indices[at + THREE]]
        at += FOUR
    while at < stop:
        a += real(X.data[at]) * w[X.indices[at]]
        at += ONE
    return (a + b) + (c + d)


@kernel
def sweep(
    X: CsrView,
    runs: np.ndarray,
    table: np.ndarray,
    w: np.ndarray,
    kind: int,
    bias_scale: float,
    n_shards: int,
    reach: float,
    totals: np.ndarray,
) -> None:
    """Update the α of each row of the runs, unless it is held harder than `reach`.

    w ends in the intercept. It moves as if each other shard took the same steps as this one.
    """
    bias = np.float64(w[len(w) - 1])
    gaps = value = n_rows = n_values = n_moved = squares = 0.0
    for place, run in enumerate(runs):
        prefetch(row_address(X.indptr, RUN * runs[min(place + 2, len(runs) - 1)]))
        following = RUN * runs[min(place + 1, len(runs) - 1)]
        for line in range(0, RUN, 2):
            prefetch(row_address(table, following + line))
        coming = np.uint64(X.indptr[following]) - np.uint64(X.indptr[RUN * run])
        for row in range(RUN * run, min(RUN * run + RUN, len(table))):
            alpha, cost, norm, hold = table[row]
            if hold > reach or cost == 0.0:
                continue
            sign, cost = (1.0, cost) if cost > 0.0 else (-1.0, -cost)
            margin = sign * (bias + _score(X, row, w, coming))
            entries = range(np.uint64(X.indptr[row]), np.uint64(X.indptr[row + 1]))
            if norm < 0.0:
                norm = 0.0
                for at in entries:
                    norm += np.float64(X.data[at]) ** 2
            own = alpha, cost, margin, norm + bias_scale
            found = _logistic(*own) if kind == LOGISTIC else _hinge(*own, kind == SQUARED_HINGE)
            best, gradient, loss, gap = found
            table[row, ALPHA], table[row, NORM] = best, norm
            table[row, HOLD] = abs(gradient) if best == alpha else 0.0
            gaps, value = gaps + gap, value + loss + alpha * margin / 2
            n_rows, n_values = n_rows + 1, n_values + len(entries)
            if best != alpha:
                change = n_shards * sign * (best - alpha)
                bias += change * bias_scale
                n_moved, squares = n_moved + 1, squares + gradient * gradient
                for at in entries:
                    w[X.indices[at]] += w.dtype.type(change) * w.dtype.type(X.data[at])
    w[len(w) - 1] = bias
    totals[0], totals[1], totals[2] = gaps, value, n_rows
    totals[3], totals[4], totals[5] = n_values, n_moved, squares
