"""Crammer and Singer's SVM by dual ascent, a row's multipliers at a time (Keerthi et al. 2008).

A row's best multipliers are those of the smoothed loss at a width of C s ‖x‖². Most rows come to
rest with none, and are then passed over until the next look at all rows finds the duality gap.
"""

import math
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._data.matrix import Matrix
from .._model.crammer_singer import crammer_singer
from .._model.datafit import InitialPoint
from .._model.penalty import Penalty
from .._model.rows import Rows
from .._runtime.jit import kernel
from .matrix import CALL_WORK
from .simd.intrinsics import LANES, aligned, fma, load, row_address, splat, store

MAX_VALUES = 1 << 26  # of X, which is copied as CSR in float64
MAX_PASSES = 5000  # after which Newton's method takes over
SWEEPS = 3, 40  # between two looks at all rows: at first, and at most
PULL = 0.2  # the share of a free intercept's proximal step that each sweep takes


@kernel
def _sweep(
    X: tuple, rows: np.ndarray, data: tuple, w: np.ndarray, scratch: Any, moves: bool
) -> Any:
    """Returns the rows' loss, and how many have not come to rest. It lists those first.

    `w` has a row for each column, and then the intercepts.
    """
    (values, indices, ends), (labels, costs, norms, reach, multipliers) = X, data
    n_classes, total, n_kept = len(multipliers), 0.0, 0
    scores, proba, before, steps = scratch[0], scratch[1], scratch[2], scratch[3]
    table, pitch, last = row_address(w, 0), w.shape[1], w.size - w.shape[1]
    for i in rows:
        own = range(np.uint64(ends[i]), np.uint64(ends[i + 1]))
        for k in range(0, pitch, 2 * LANES):  # two vectors of classes, so that neither sum waits
            a, b = load(table, last + k, w), load(table, last + k + LANES, w)
            for at in own:
                x, place = splat(values[at]), indices[at] * pitch + k
                a, b = fma(x, load(table, place, w), a), fma(x, load(table, place + LANES, w), b)
            store(row_address(scores, 0), k, w, a)
            store(row_address(scores, 0), k + LANES, w, b)
        for k in range(n_classes):
            before[k, 0] = multipliers[k, i]
        stage = multipliers, i, max(costs[i] * (norms[i] + reach), 1e-100), True
        total += crammer_singer(
            scores[:n_classes], proba[:n_classes], 0, labels[i], costs[i], stage
        )
        has_moved = is_inside = False
        for k in range(n_classes):
            steps[k, 0] = costs[i] * (before[k, 0] - multipliers[k, i])
            has_moved, is_inside = (
                has_moved | (steps[k, 0] != 0),
                is_inside | (0 < multipliers[k, i] < 1),
            )
            if moves:
                w[-1, k] += reach * steps[k, 0]
            else:
                multipliers[k, i] = before[k, 0]
        for k in range(0, n_classes if moves and has_moved else 0, LANES):
            step = load(row_address(steps, 0), k, w)
            for at in own:
                place = indices[at] * pitch + k
                store(table, place, w, fma(splat(values[at]), step, load(table, place, w)))
        is_live = has_moved or is_inside
        rows[n_kept], n_kept = i, n_kept + is_live
    return total, n_kept


@np.errstate(all="ignore")
def ascend(
    matrix: Matrix, rows: Rows, penalty: Penalty, tol: float, multipliers: np.ndarray
) -> InitialPoint:
    """It fills the (classes, rows) multipliers. Its floor is 0, unless the gap is within tol²."""
    X, (n_classes, n_rows) = sp.csr_array(matrix.in_float64()), multipliers.shape
    X.sum_duplicates()
    costs = penalty.C * rows.weighted(np.ones(n_rows)).sample_weight
    norms, beta = np.asarray(X.power(2).sum(axis=1)), penalty.intercept
    # A free intercept is held near its last value, which moves at each sweep (a proximal step).
    reach = 0.0 if beta is None else 1 / beta if beta else (norms.mean() or 1) / 8
    padded = aligned((X.shape[1] + 1, -(-n_classes // (2 * LANES)) * 2 * LANES))
    w, random = padded[:, :n_classes], np.random.default_rng(0)
    scratch, n_passes, n_sweeps = np.zeros((4, padded.shape[1], 1)), 0.0, SWEEPS[0]
    arrays, data = (
        (X.data, X.indices, X.indptr),
        (rows.y.astype(float), costs, norms, reach, multipliers),
    )
    step = math.ceil(CALL_WORK * n_rows / max(X.nnz, n_rows) / n_classes)

    def sweep(order: np.ndarray, moves: bool) -> tuple[float, np.ndarray]:
        """The loss, and the rows that have not come to rest."""
        total, live = 0.0, []
        for some in np.split(order, range(step, len(order), step)):
            loss, n_live = _sweep(arrays, some, data, padded, scratch, moves)
            total += loss
            live.append(some[:n_live])
        return total, np.concatenate(live)

    while True:
        loss, live = sweep(np.flatnonzero(costs), False)
        n_live = len(live)
        square = (np.vdot(w[:-1], w[:-1]) + (beta or 0) * w[-1] @ w[-1]) / 2
        floor = -costs @ multipliers[rows.y, np.arange(n_rows)] - square
        gap, n_passes = square + loss - floor, n_passes + 1
        if beta == 0:  # its gradient is not quite 0, which costs that times the intercept's error
            residual, error = multipliers @ costs, 1 + math.sqrt(2 * abs(gap) * norms.max())
            floor += residual @ w[-1] - error * abs(residual).sum()
        is_done = square + loss - floor <= 0.9 * tol**2 * (square + loss)
        if is_done or not math.isfinite(gap) or not n_live or n_passes > MAX_PASSES:
            return InitialPoint(np.ascontiguousarray(w.T), n_passes, floor * is_done)
        for _ in range(n_sweeps):
            w[-1] -= (beta == 0) * reach * PULL * (multipliers @ costs)
            random.shuffle(order := live.copy())
            sweep(order, True)
        n_passes, n_sweeps = n_passes + n_sweeps * n_live / n_rows, min(n_sweeps + 3, SWEEPS[1])
