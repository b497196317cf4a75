"""Coordinate descent on a penalised quadratic whose matrix is at hand (Friedman et al. 2010)."""

from typing import Any

import numpy as np
from numba.extending import overload

from .._runtime.elementwise import INLINE
from .._runtime.jit import kernel

CLEAR = 1 + 1e-12  # a gradient that beats the penalty only by its rounding leaves a zero


def _add_scaled(total: np.ndarray, factor: float, row: np.ndarray) -> None:
    total += factor * row


@overload(_add_scaled, jit_options=INLINE)
def _add_scaled_entries(total: Any, factor: Any, row: Any) -> Any:
    def by_entries(total: Any, factor: Any, row: Any) -> None:
        for j in range(len(total)):
            total[j] += factor * row[j]

    return by_entries


def descend(
    H: np.ndarray,
    gradient: np.ndarray,
    w: np.ndarray,
    lasso: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    n_sweeps: int,
) -> None:
    """Move each entry of w to its own minimum, in turn, and keep the gradient up to date."""
    for _ in range(n_sweeps):
        for j in range(len(w)):
            unpenalised = H[j, j] * w[j] - gradient[j]
            best = 0.0
            if abs(unpenalised) > CLEAR * lasso[j]:
                best = w[j] - (gradient[j] + (lasso[j] if unpenalised > 0 else -lasso[j])) / H[j, j]
            best = min(max(best, lower[j]), upper[j])
            if best != w[j]:
                _add_scaled(gradient, best - w[j], H[j])
                w[j] = best


compiled_descend = kernel(descend)
