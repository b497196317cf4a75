"""What standard errors are made from: sums Σ vᵢ xᵢxᵢᵀ, for several row values v."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numba.extending import register_jitable

from .._runtime.elementwise import choose

# A weighting is (kind, a, b), with a and b outputs. These are its kinds, and their v:
WEIGHT = 0  # s
PRESENCE = 1  # 1 if s > 0
CURVATURE = 2  # D
SOFTMAX_CURVATURE = 3  # the entry (a, b) of the row's Hessian
MEAT = 4  # ẑₐẑᵦ, which holds s²
COUNTED_MEAT = 5  # ẑₐẑᵦ / s, for a row that stands for s rows
PEARSON = 6  # ẑ² / 2D, which for a deviance with the expected D is s (y - μ)² / V(μ)


@register_jitable
def row_weight(kind: int, a: int, b: int, gradients: Any, cached: Any, i: Any, weight: Any) -> Any:
    """`cached` is D, or the softmax's `proba`. `i` is one row of the tables, or all."""
    divisor = choose(weight > 0.0, weight, 1.0)
    if kind == WEIGHT:
        return weight
    if kind == PRESENCE:
        return weight / divisor
    if kind == CURVATURE:
        return cached[a, i]
    if kind == PEARSON:
        return gradients[a, i] ** 2 / choose(cached[a, i] > 0.0, 2 * cached[a, i], 1.0)
    if kind == SOFTMAX_CURVATURE:
        return cached[a, i] * ((a == b) - cached[b, i] / divisor)
    return gradients[a, i] * gradients[b, i] / (divisor if kind == COUNTED_MEAT else 1.0)


@dataclass(frozen=True)
class Information:
    """Of the columns less `means`, so that large ones cost no accuracy. Those of parts add up."""

    counts: np.ndarray  # of the rows that have a weight: those of each level, and last of all
    weight: float
    loss: float
    means: np.ndarray  # ending in 0, for the intercept
    gradient: np.ndarray  # (outputs, columns + 1)
    matrices: np.ndarray  # (weightings, columns + 1, columns + 1)

    @property
    def n_rows(self) -> int:
        return round(self.counts[-1])

    def about(self, means: np.ndarray) -> "Information":
        def shifted(sums: np.ndarray) -> np.ndarray:
            return sums + sums[..., -1:] * (self.means - means)

        matrices = shifted(shifted(self.matrices).transpose(0, 2, 1))
        gradient = shifted(self.gradient)
        return Information(self.counts, self.weight, self.loss, means, gradient, matrices)

    def __add__(self, other: "Information") -> "Information":
        weight = self.weight + other.weight
        means = self.means + (other.means - self.means) * (other.weight / (weight or 1))
        a, b = self.about(means), other.about(means)
        sums = a.gradient + b.gradient, a.matrices + b.matrices
        return Information(a.counts + b.counts, weight, a.loss + b.loss, means, *sums)
