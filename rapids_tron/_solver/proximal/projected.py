"""The same minimum as in `quadratic`, from products with H alone (Lin and Moré 1999).

Conjugate gradient runs on a face, where the penalty is smooth. A search along the projection of
its step then leads to the next face.
"""

from collections.abc import Callable

import numpy as np

from ..._model.penalty import CoefPenalty
from ..._tron.subproblem import FINAL_FORCING, FORCING
from ..tuning import OVERSHOOT
from .quadratic import Minimum

BACKTRACK, MAX_BACKTRACKS = 0.4, 30


class _Search:
    def __init__(
        self, product: Callable, diagonal: np.ndarray, penalty: CoefPenalty, limit: int
    ) -> None:
        self.product, self.diagonal, self.penalty = product, diagonal, penalty
        self.n_products, self.limit = 0, limit

    def times(self, p: np.ndarray) -> np.ndarray:
        self.n_products += 1
        return self.product(p)

    def direction(
        self, subgradient: np.ndarray, is_free: np.ndarray, room: tuple, enough: Callable
    ) -> tuple[np.ndarray, np.ndarray]:
        """A step p on the face, and Hp. `enough` gives a residual to stop at, from the gain."""
        inverse, p, Hp, gain = is_free / self.diagonal, 0 * subgradient, 0 * subgradient, 0.0
        rz = subgradient @ (direction := inverse * subgradient)
        while self.n_products < self.limit:
            Hd = self.times(direction)
            # Along a flat direction the step is long but finite, and zero or a bound stops it.
            alpha = rz / max(direction @ Hd, 1e-12 * (direction * direction) @ self.diagonal)
            p, Hp, gain = p - alpha * direction, Hp - alpha * Hd, gain + alpha * rz / 2
            residual, outside = subgradient + Hp, p - p.clip(*room)
            rz, before = residual @ (z := inverse * residual), rz
            if not rz > enough(gain) or (outside * outside) @ self.diagonal > OVERSHOOT * gain:
                break
            direction = z + rz / before * direction
        return p, Hp

    def along(
        self, subgradient: np.ndarray, p: np.ndarray, Hp: np.ndarray, room: tuple
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """The projection of a share of p that lowers the model; H times that; and the gain."""
        for share in BACKTRACK ** np.arange(MAX_BACKTRACKS):
            s = (share * p).clip(*room)
            if (linear := subgradient @ s) < 0:
                Hs = share * Hp if (s == share * p).all() else self.times(s)
                if (gain := -linear - s @ Hs / 2) > -0.1 * linear:
                    return s, Hs, gain
        return 0 * p, 0 * p, 0.0


def minimum(
    product: Callable[[np.ndarray], np.ndarray],
    diagonal: np.ndarray,
    gradient: np.ndarray,
    w: np.ndarray,
    penalty: CoefPenalty,
    goal: float,
    least_residual: float,
    max_products: int,
) -> Minimum:
    """Roughly, unless it gains less than `goal`, and so would end the fit."""
    search, v, r, gain = _Search(product, diagonal, penalty, max_products), w, gradient, 0.0
    first = (subgradient := penalty.subgradient(w, r)) @ (subgradient / diagonal)

    def enough(more: float) -> float:
        return max(first * (FORCING if gain + more > goal else FINAL_FORCING) ** 2, least_residual)

    while subgradient @ (subgradient / diagonal) > enough(0.0):
        if search.n_products >= max_products:
            return Minimum(v, r, gain, False, search.n_products)
        low, high = penalty.face(v, subgradient)
        room, is_free = (low - v, high - v), penalty.is_free(v) | (subgradient != 0)
        direction = search.direction(subgradient, is_free, room, enough)
        s, Hs, more = search.along(subgradient, *direction, room)
        v = np.where(s == room[0], low, np.where(s == room[1], high, v + s))
        r, gain = r + Hs, gain + more
        if not more:
            break
        subgradient = penalty.subgradient(v, r)
    return Minimum(v, r, gain, True, search.n_products)
