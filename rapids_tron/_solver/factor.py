"""Solving with the explicit Hessians of narrow data, one matrix for each output."""

import numpy as np
from scipy.linalg import blas, eigh, lapack

from .._tron.subproblem import Operator

# The least pivot of a matrix with a unit diagonal that stands clear of each precision's rounding.
FLOAT32_PIVOT, FLOAT64_PIVOT = 3e-5, 1e-11


def cholesky(matrix: np.ndarray, least_pivot: float) -> Operator | None:
    """H⁻¹r, or None if H is too near singular for the precision that it was summed in."""
    diagonal = matrix.diagonal().copy()
    if not np.isfinite(diagonal).all():
        return None
    factor, failed = lapack.dpotrf(matrix.T, lower=True, clean=False, overwrite_a=True)
    if failed or not (factor.diagonal() ** 2 > least_pivot * diagonal).all():
        return None
    return lambda r: blas.dtrsv(factor, blas.dtrsv(factor, r, lower=True), lower=True, trans=1)


def spectral(matrix: np.ndarray, drop_flat: bool) -> Operator:
    """H⁻¹r with the eigenvalues that are lost in rounding left out, or else raised."""
    scale = np.sqrt(np.where(matrix.diagonal() > 0, matrix.diagonal(), 1.0))
    values, vectors = eigh(matrix / scale / scale[:, None])
    floor = 1e-14 * max(values[-1], 1.0)
    inverse = (values > floor if drop_flat else 1) / np.maximum(values, floor)
    vectors /= scale[:, None]
    return lambda r: vectors @ (inverse * (r @ vectors))


def blockwise(solvers: list[Operator]) -> Operator:
    def solve(r: np.ndarray) -> np.ndarray:
        parts = r.reshape(len(solvers), -1)
        return np.concatenate([one(part) for one, part in zip(solvers, parts, strict=True)])

    return solvers[0] if len(solvers) == 1 else solve


def bfgs_update(solve: Operator, s: np.ndarray, y: np.ndarray) -> Operator:
    """Correct an inverse Hessian with the change y of the gradient over the step s.

    H⁻¹ becomes (I - syᵀ/sᵀy) H⁻¹ (I - ysᵀ/sᵀy) + ssᵀ/sᵀy.
    """
    sy = s @ y
    if not sy > 0:
        return solve

    def corrected(r: np.ndarray) -> np.ndarray:
        along = s @ r / sy
        z = solve(r - along * y)
        return z + (along - y @ z / sy) * s

    return corrected
