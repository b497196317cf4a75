"""Several SVMs of the same rows, by Newton steps that share each pass.

With u = (w, 1) and M = Σ c vvᵀ over the active set (see `Rounds`), Percolator's objective is
½‖w‖² + ½ Cpos uᵀMu. So M gives the value, the gradient and the exact Hessian.
"""

from collections.abc import Callable

import numpy as np

ACCEPT = 1e-4  # of the predicted decrease, as in TRON
GAP = 1e-4  # far below the objective's own sampling noise; and the last step is still taken
MAX_PASSES = 100


def minimise_all(
    grams_at: Callable[[np.ndarray], np.ndarray], w: np.ndarray, C: np.ndarray
) -> np.ndarray:
    """Each model's trust region is a share of its Newton step."""

    def newton(w: np.ndarray) -> tuple[np.ndarray, ...]:
        """f, the step, and what that is predicted to gain."""
        M, u = C[:, None, None] * grams_at(w), np.column_stack([w, np.ones(len(w))])
        Mu = (M @ u[..., None])[..., 0]
        gradient = w + Mu[:, :-1]
        step = -np.linalg.solve(M[:, :-1, :-1] + np.eye(w.shape[1]), gradient[..., None])[..., 0]
        return ((w * w).sum(1) + (u * Mu).sum(1)) / 2, step, -(gradient * step).sum(1) / 2

    w, share, (f, step, gain) = w.copy(), np.ones(len(w)), newton(w)
    for _ in range(MAX_PASSES):
        if (is_done := gain <= GAP * f).all():
            return w + step
        trial = w + (share * ~is_done)[:, None] * step
        found = newton(trial)
        is_better = f - found[0] >= ACCEPT * gain * share * (2 - share)
        for held, new in zip((w, f, step, gain), (trial, *found), strict=True):
            held[is_better] = new[is_better]
        share = np.where(is_better, np.minimum(4 * share, 1), share / 4)
    return w
