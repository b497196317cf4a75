"""Threaded vector work: with millions of columns it rivals the passes over the data."""

import numpy as np

from .._runtime.jit import kernel
from .._runtime.threads import Team


@kernel
def _dot(x: np.ndarray, y: np.ndarray) -> float:
    total = 0.0
    for j in range(x.size):
        total += x[j] * y[j]
    return total


@kernel
def _combine(a: float, x: np.ndarray, b: float, y: np.ndarray) -> float:
    total = 0.0
    for j in range(x.size):
        y[j] = a * x[j] + b * y[j]
        total += y[j] * y[j]
    return total


class Vectors:
    def __init__(self, team: Team) -> None:
        self.team = team

    def dot(self, x: np.ndarray, y: np.ndarray) -> float:
        return sum(self.team.over(x.size, lambda part: _dot(x[part], y[part]), 0.5))

    def combine(self, a: float, x: np.ndarray, b: float, y: np.ndarray) -> float:
        """Set y to a·x + b·y, and return its squared norm."""
        return sum(self.team.over(x.size, lambda part: _combine(a, x[part], b, y[part]), 0.5))

    def apply(self, ufunc: np.ufunc, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        out = np.empty(x.size)
        self.team.over(x.size, lambda part: ufunc(x[part], y[part], out=out[part]), 0.5)
        return out
