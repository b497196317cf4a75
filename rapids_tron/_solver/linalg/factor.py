"""Solving with the Hessians of a direct fit, one matrix for each output."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import blas, lapack

from ..._runtime.threads import interruptibly
from ..._tron.subproblem import Operator
from .basis import Curvature, orthonormalise, rounding_gains

# The least pivot of a matrix with a unit diagonal that stands clear of each precision's rounding.
FLOAT32_PIVOT, FLOAT64_PIVOT = 3e-5, 1e-10


def cholesky(matrix: np.ndarray, least_pivot: float) -> Operator | None:
    """H⁻¹r, or None if H is too near singular for the precision that it was summed in."""
    diagonal = matrix.diagonal().copy()
    if not np.isfinite(diagonal).all():
        return None
    factor, failed = lapack.dpotrf(matrix.T, lower=True, clean=False, overwrite_a=True)
    if failed or not (factor.diagonal() ** 2 > least_pivot * diagonal).all():
        return None
    return lambda r: blas.dtrsv(factor, blas.dtrsv(factor, r, lower=True), lower=True, trans=1)


def refined(matrices: np.ndarray, curvature: Curvature, value: Callable[[], float]) -> Operator:
    """H⁻¹r for matrices that rounding has left singular. Products find what has cancelled.

    `value` gives |f| at the point that a solve is for, which may be a later one.
    """
    scales = np.sqrt(matrices.diagonal(axis1=1, axis2=2))[:, None, :]
    values, vectors = interruptibly(np.linalg.eigh, matrices / scales / scales.transpose(0, 2, 1))
    directions = vectors.transpose(0, 2, 1) / scales
    is_cancelled = values[..., None] <= FLOAT64_PIVOT
    directions[..., -1] *= curvature.diagonal[:, -1:] != 0  # or there is no intercept
    basis = np.where(is_cancelled, 0.0, directions / np.sqrt(values[..., None]))
    if n_cancelled := is_cancelled.sum(axis=1).max():
        # The flattest come last, or one would pass for the curved direction that it has a trace of.
        found = orthonormalise(
            (directions * is_cancelled)[:, n_cancelled - 1 :: -1], curvature, basis
        )
        basis[:, :n_cancelled] += found.directions[:, ::-1]
    noise = rounding_gains(basis, curvature.diagonal)

    def solve(r: np.ndarray) -> np.ndarray:
        along = basis @ r.reshape(len(basis), -1, 1)
        return ((along * (along**2 > noise * value())).transpose(0, 2, 1) @ basis).ravel()

    return solve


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


def bfgs_update_matrix(H: np.ndarray, s: np.ndarray, y: np.ndarray) -> None:
    """The same, of H itself and in place: it gains yyᵀ/sᵀy - Hs(Hs)ᵀ/sᵀHs."""
    Hd = H @ s
    if (sy := s @ y) > 0 and (curvature := s @ Hd) > 0:
        H += np.stack([y / sy, -Hd / curvature]).T @ np.stack([y, Hd])
