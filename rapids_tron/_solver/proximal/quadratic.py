"""The exact minimum of gᵀs + ½ sᵀHs + Σ lasso |w + s| within bounds, for a matrix H at hand.

Coordinate descent finds which entries are zero or at a bound, but crawls where columns are
correlated. So it takes turns with an exact Newton step on the other entries.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas

from ..._host import descent, reference
from ..._model.penalty import CoefPenalty
from ..hessian.cholesky import shifted_cholesky
from ..problem import Problem

MAX_ROUNDS = 200
N_SWEEPS, N_INTERPRETED_SWEEPS = 12, 1  # in a round
MAX_INTERPRETED_WIDTH = 512
DAMPING = 1e-12  # of the diagonal, so that equal columns can be factored
UNDAMPED = 1e-9  # a pivot from which that hardly shortens the step
CONCAVE = 0.02  # of a round's gain

Sweeps = Callable[..., None]


class Minimum(NamedTuple):
    w: np.ndarray
    gradient: np.ndarray  # g + Hs
    gain: float
    is_reached: bool = True
    n_products: int = 0
    least_pivot: float = 1.0  # of the last factor, with H scaled to a unit diagonal


def sweeps_for(problem: Problem) -> Sweeps:
    """A small input waits for no compiler."""
    is_small = problem.size.n_values <= reference.MAX_VALUES and not problem.is_compact
    if is_small and problem.size.n_columns <= MAX_INTERPRETED_WIDTH:
        return partial(descent.descend, n_sweeps=N_INTERPRETED_SWEEPS)
    return partial(descent.compiled_descend, n_sweeps=N_SWEEPS)


def minimum(
    H: np.ndarray,
    gradient: np.ndarray,
    w: np.ndarray,
    penalty: CoefPenalty,
    sweeps: Sweeps,
    least: float,
) -> Minimum:
    """H has a positive diagonal. A round that gains no more than `least` is the last."""
    v, r, gain = w.copy(), gradient.copy(), 0.0
    for _ in range(MAX_ROUNDS):
        last = Minimum(v.copy(), r.copy(), gain)
        sweeps(H, r, v, *penalty[1:])
        pivot = _minimise_on_face(H, r, v, penalty)
        gain = -float((v - w) @ (gradient + r)) / 2 - penalty.l1_change(w, v - w)
        # Rounding can leave H concave in a flat direction, along which v would run off.
        if last.gain and (v - last.w) @ (r - last.gradient) < -CONCAVE * abs(gain - last.gain):
            return last._replace(least_pivot=pivot)
        is_exact = pivot > UNDAMPED and not penalty.subgradient(v, r)[~penalty.is_free(v)].any()
        if is_exact or not gain - last.gain > least:
            return Minimum(v, r, gain, least_pivot=pivot)
    return Minimum(v, r, gain, False, least_pivot=pivot)


def _minimise_on_face(H: np.ndarray, r: np.ndarray, v: np.ndarray, penalty: CoefPenalty) -> float:
    """Move the free entries towards their minimum. One that meets zero or a bound stays there.

    With H = LLᵀ, holding entry i is to project L⁻¹g off L⁻¹eᵢ, so one factor serves throughout.
    """
    if not len(free := np.flatnonzero(penalty.is_free(v))):
        return 1.0
    own, x, rows = penalty.take(free), v[free], H.take(free, axis=0)
    subgradient = r[free] + own.lasso * np.sign(x)
    low, high = own.face(x, subgradient)
    factor, pivots = shifted_cholesky(rows.take(free, axis=1).T, H.diagonal()[free], DAMPING)
    y, normals = blas.dtrsv(factor, subgradient, lower=True), np.empty((len(x), len(x)))
    is_moving = np.ones(len(x), bool)
    for n_held in range(len(x)):
        p = -blas.dtrsv(factor, y, lower=True, trans=1) * is_moving
        ends = np.where(p > 0, high, low)
        room = np.where(p != 0, (ends - x) / p, np.inf)
        share = min(room[at := room.argmin()], 1.0)
        x = np.minimum(np.maximum(x + share * p, low), high)
        if not share < 1:
            break
        x[at], is_moving[at] = ends[at], False
        normal = blas.dtrsv(factor, np.eye(1, len(x), int(at))[0], lower=True)
        for _ in range(2):  # Gram-Schmidt needs a second round to be exact
            normal -= (normals[:n_held] @ normal) @ normals[:n_held]
        normals[n_held] = normal = normal / np.sqrt(normal @ normal)
        y = (1 - share) * (y - normal * (normal @ y))
    r += (x - v[free]) @ rows
    v[free] = x
    return float(pivots.min())
