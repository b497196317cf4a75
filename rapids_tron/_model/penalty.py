"""The penalty, once: f = Σⱼ pⱼ ((1 - r) ½wⱼ² + r |wⱼ|) + the intercept's + C × the data fit."""

import math
from typing import Any, NamedTuple

import numpy as np


class Penalty(NamedTuple):
    C: float  # infinite for no penalty
    intercept: float | None  # β: the intercept is penalised as √β b. None if there is none
    l1_ratio: float = 0.0  # r
    factors: np.ndarray | None = None  # p, for each column
    bounds: tuple[np.ndarray, np.ndarray] | None = None  # for each column
    scales: np.ndarray | None = None  # σ, for each column: the penalty is that of σw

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
        return not math.isfinite(self.C) or (self.factors is not None and not self.factors.all())

    @property
    def is_strongly_convex(self) -> bool:
        """In the columns' coefficients."""
        return self.l1_ratio < 1 and not self.has_free_columns

    @property
    def column_ridges(self) -> Any:
        """The factors of ½wⱼ², if it is smooth: one number for all, or an array."""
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
        def spread(of_columns: Any, of_intercept: float) -> np.ndarray:
            row = np.append(np.broadcast_to(of_columns, n_columns), of_intercept)
            return np.tile(row, n_outputs)

        factors = self.ridge * (1.0 if self.factors is None else self.factors)
        scales = 1.0 if self.scales is None else self.scales
        lower, upper = self.bounds or (-math.inf, math.inf)
        reach = 0.0 if self.intercept is None else math.inf
        return CoefPenalty(
            (1 - self.l1_ratio) * spread(factors * scales**2, self.intercept_ridge),
            self.l1_ratio * spread(factors * scales, math.sqrt(self.intercept_ridge)),
            spread(lower, -reach),
            spread(upper, reach),
        )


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
        """Of the L1 part, from w to w + s. It is exact even if s is tiny beside w."""
        w, s, lasso = w[at := np.flatnonzero(s != 0)], s[at], self.lasso[at]
        end = w + s
        return float(lasso @ np.where(w * end > 0, np.sign(w) * s, abs(end) - abs(w)))

    def subgradient(self, w: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """The subgradient nearest to zero, from the gradient of all but the L1 part."""
        subgradient = gradient - np.minimum(np.maximum(gradient, -self.lasso), self.lasso)
        at = w != 0
        subgradient[at] = gradient[at] + np.copysign(self.lasso[at], w[at])
        is_blocked = (w >= self.upper) & (subgradient < 0) | (w <= self.lower) & (subgradient > 0)
        subgradient[is_blocked] = 0.0
        return subgradient

    def is_free(self, w: np.ndarray) -> np.ndarray:
        """Whether each entry is clear of its bounds and, under an L1 penalty, of zero."""
        return (self.lower < w) & (w < self.upper) & ((w != 0) | (self.lasso == 0))

    def face(self, w: np.ndarray, subgradient: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The box around w in which the penalty is smooth; from zero, on its downhill side."""
        side = np.where(w != 0, w, -subgradient) * (self.lasso > 0)
        return (
            np.where(side > 0, np.maximum(self.lower, 0.0), self.lower),
            np.where(side < 0, np.minimum(self.upper, 0.0), self.upper),
        )
