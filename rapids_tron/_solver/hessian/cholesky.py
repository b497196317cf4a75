"""Cholesky factors, whose upper triangles are not cleared."""

import numpy as np
from scipy.linalg import blas, lapack

from ..._model.datafit import NotFiniteError

FIRST_SHIFT, MAX_SHIFT = 1e-14, 1e30


def cholesky(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The lower factor, in the matrix's place; and its pivots over the diagonal, 0 if it fails."""
    diagonal = matrix.diagonal().copy()
    factor, failed = lapack.dpotrf(matrix.T, lower=True, clean=False, overwrite_a=True)
    if failed or not np.isfinite(diagonal).all():
        return factor, np.zeros(len(matrix))
    return factor, factor.diagonal() ** 2 / diagonal


def shifted_cholesky(
    matrix: np.ndarray, sizes: np.ndarray | float = 1.0, least: float = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    """With as small a share of `sizes` on the diagonal as will do; and the pivots over `sizes`.

    They are 0 if that share is more than `least`. It reads the lower triangle.
    """
    shift = least
    while shift < MAX_SHIFT:
        shifted = matrix.copy(order="F")
        shifted.flat[:: len(matrix) + 1] += shift * sizes
        factor, failed = lapack.dpotrf(shifted, lower=True, clean=False, overwrite_a=True)
        if not failed:
            return factor, factor.diagonal() ** 2 / sizes * (shift == least)
        shift = 100 * shift or FIRST_SHIFT
    raise NotFiniteError


def solved(factor: np.ndarray, r: np.ndarray) -> np.ndarray:
    return blas.dtrsv(factor, blas.dtrsv(factor, r, lower=True), lower=True, trans=1)
