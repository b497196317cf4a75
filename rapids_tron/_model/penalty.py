"""The penalty, once: f = Σⱼ pⱼ ((1 - r) ½wⱼ² + r |wⱼ|) + the intercept's + C × the data fit."""

import math
from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable

from .._runtime.elementwise import choose

entrywise = register_jitable(forceinline=True)  # for NumPy's arrays and a kernel's values alike


class Penalty(NamedTuple):
    C: float  # infinite for no penalty
    intercept: float | None  # β: the intercept is penalised as √β b. None if there is none
    l1_ratio: float = 0.0  # r
    factors: np.ndarray | None = None  # p, for each column
    bounds: tuple[np.ndarray, np.ndarray] | None = None  # for each column
    scales: np.ndarray | None = None  # σ, for each column: the penalty is that of σw
    matrix: np.ndarray | None = None  # P, of the columns: a smooth penalty of ½wᵀPw instead

    @property
    def is_smooth(self) -> bool:
        """Whether it is a ridge or nothing, with no bounds."""
        return self.bounds is None and not (self.l1_ratio and math.isfinite(self.C))

    @property
    def is_plain(self) -> bool:
        """Whether it is ½‖w‖² or nothing, with no bounds."""
        return self.is_smooth and np.isscalar(self.column_ridges)

    @property
    def has_free_columns(self) -> bool:
        is_left_out = self.factors is not None and not self.factors.all()
        return not math.isfinite(self.C) or is_left_out or self.matrix is not None  # if singular

    @property
    def is_strongly_convex(self) -> bool:
        """In the columns' coefficients."""
        return self.l1_ratio < 1 and not self.has_free_columns

    @property
    def column_ridges(self) -> Any:
        """The factors of ½wⱼ², if it is smooth: one number for all, or an array."""
        if self.matrix is not None:
            return self.ridge * self.matrix.diagonal()
        if not self.ridge or (self.factors is None and self.scales is None):
            return self.ridge
        factors = 1.0 if self.factors is None else self.factors
        return factors * (1.0 if self.scales is None else self.scales) ** 2

    @property
    def is_present(self) -> bool:
        return math.isfinite(self.C) and (self.factors is None or bool(self.factors.any()))

    @property
    def ridge(self) -> float:
        """1, or 0 if there is no penalty."""
        return float(math.isfinite(self.C))

    @property
    def intercept_ridge(self) -> float:
        """The factor of ½b², if it is smooth."""
        return self.ridge * (self.intercept or 0.0)

    def of_columns(self, columns: np.ndarray) -> "Penalty":
        return self._replace(
            factors=None if self.factors is None else self.factors[columns],
            bounds=self.bounds and (self.bounds[0][columns], self.bounds[1][columns]),
            scales=None if self.scales is None else self.scales[columns],
        )

    def per_coefficient(self, n_outputs: int, n_columns: int) -> "CoefPenalty":
        factors = self.ridge * (1.0 if self.factors is None else self.factors)
        factors = factors if self.matrix is None else self.column_ridges
        scales = 1.0 if self.scales is None else self.scales
        lower, upper = self.bounds or (-math.inf, math.inf)
        reach = 0.0 if self.intercept is None else math.inf
        r, beta, table = (
            self.l1_ratio,
            self.intercept_ridge,
            np.empty((4, n_outputs, n_columns + 1)),
        )
        columns = (1 - r) * factors * scales**2, r * factors * scales, lower, upper
        for own, values in zip(table, columns, strict=True):
            own[:, :-1] = values
        table[:, :, -1].T[:] = (1 - r) * beta, r * math.sqrt(beta), -reach, reach
        return CoefPenalty(*table.reshape(4, -1))


class CoefPenalty(NamedTuple):
    """For each entry of the flat coefficients: ½ ridge w² + lasso |w|, within bounds."""

    ridge: np.ndarray
    lasso: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    def take(self, at: Any) -> "CoefPenalty":
        return CoefPenalty(*(values[at] for values in self))

    def value(self, w: np.ndarray) -> float:
        return float((self.ridge * w) @ w / 2 + self.lasso @ abs(w))

    def l1_change(self, w: np.ndarray, s: np.ndarray) -> float:
        return float(self.lasso @ l1_change(w, s))

    def subgradient(self, w: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        return subgradient(w, gradient, *self[1:])

    def is_free(self, w: np.ndarray) -> np.ndarray:
        return is_free(w, *self[1:])

    def face(self, w: np.ndarray, subgradient: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return face(w, subgradient, *self[1:])


@entrywise
def clipped(x: Any, low: Any, high: Any) -> Any:
    return choose(x < low, low, choose(x > high, high, x))


@entrywise
def l1_change(w: Any, s: Any) -> Any:
    """|w + s| - |w|, exactly even if s is tiny beside w."""
    end = w + s
    return choose(w * end > 0, choose(w > 0, s, -s), abs(end) - abs(w))


@entrywise
def subgradient(w: Any, gradient: Any, lasso: Any, lower: Any, upper: Any) -> Any:
    """The one nearest to zero, from the gradient of all but the L1 part."""
    g = gradient + choose(w == 0, -clipped(gradient, -lasso, lasso), choose(w > 0, lasso, -lasso))
    return choose((w >= upper) & (g < 0) | (w <= lower) & (g > 0), 0.0, g)


@entrywise
def is_free(w: Any, lasso: Any, lower: Any, upper: Any) -> Any:
    """Whether an entry is clear of its bounds and, under an L1 penalty, of zero."""
    return (lower < w) & (w < upper) & ((w != 0) | (lasso == 0))


@entrywise
def face(w: Any, subgradient: Any, lasso: Any, lower: Any, upper: Any) -> Any:
    """The box around w in which the penalty is smooth; from zero, on its downhill side."""
    side = choose(lasso > 0, choose(w != 0, w, -subgradient), 0.0)
    return choose((side > 0) & (lower < 0), 0.0, lower), choose(
        (side < 0) & (upper > 0), 0.0, upper
    )
