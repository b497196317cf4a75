"""The information in a basis where the columns are orthonormal, as a QR factorisation gives it.

XᵀDX squares the condition number. Where that has cost it directions, further passes find them.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._model.information import Information
from .._solver.hessian.basis import Curvature
from .._solver.hessian.centring import is_constant
from .._solver.hessian.factor import Factor
from .._solver.tolerances import CLEAR

# From weightings and (vectors, columns + 1) to their products, as `DataFit.weighted_products`.
Products = Callable[[np.ndarray, np.ndarray], np.ndarray]


class Whitened(NamedTuple):
    basis: np.ndarray  # (rank, columns + 1)
    matrices: np.ndarray  # (weightings, rank, rank)
    gradient: np.ndarray  # (outputs, rank)
    # Times a combination of the coefficients: that in centred columns of unit length; and the
    # orthonormal directions among those which move no score.
    standardise: np.ndarray
    null: np.ndarray
    constant: np.ndarray  # the centred columns that have no variance, and so no scale

    @classmethod
    def of(
        cls,
        found: Information,
        weightings: np.ndarray,
        products: Products,
        ridges: np.ndarray,
        has_intercept: bool,
    ) -> "Whitened":
        """The basis is orthonormal in the first weighting's matrix, plus the ridges."""
        raw, width = found.about(np.zeros_like(found.means)), len(found.means)
        found, used = (found, slice(None)) if has_intercept else (raw, slice(-1))
        # The sums are in coordinates in which the intercept is b + μᵀw. These are their axes.
        axes = (np.eye(width) - np.outer(found.means, np.eye(width)[-1]))[used]
        matrices, moments = (
            _without_constants(found)[:, used, used],
            abs(raw.matrices[0].diagonal()),
        )
        first = matrices[0] + (axes * ridges) @ axes.T
        # A column with no variance has its size for a scale.
        squares = np.where(first.diagonal() > 0, first.diagonal(), moments[used])
        scales = np.sqrt(np.where(squares > 0, squares, 1.0))
        standardise = axes / scales[:, None]

        def product(block: np.ndarray) -> np.ndarray:
            vectors = block[0] @ axes
            return (products(weightings[:1], vectors) + ridges * vectors) @ axes.T

        sizes, no_gradient = (moments + ridges)[None, used], np.zeros((1, len(axes)))
        curvature = Curvature(product, sizes, ridges[used], no_gradient, 1, found.n_rows)
        factor = Factor.of(first[None], scales[None] ** 2, curvature)
        refuse_concave(factor.eigenvalues)
        turn = factor.inverse_root
        basis, null = turn @ axes, np.linalg.qr((factor.null_space * scales).T)[0].T
        if len(turn) > np.sum(factor.eigenvalues > CLEAR):  # the sums have lost some directions
            matrices, gradient = products(weightings, basis) @ basis.T, raw.gradient @ basis.T
        else:
            matrices, gradient = turn @ matrices @ turn.T, found.gradient[:, used] @ turn.T
        return cls(
            basis,
            (matrices + matrices.swapaxes(1, 2)) / 2,
            gradient,
            standardise,
            null,
            axes[first.diagonal() <= 0],
        )


def refuse_concave(eigenvalues: np.ndarray) -> None:
    if eigenvalues.min(initial=0) < -1e-6 * eigenvalues.max(initial=1):
        raise ValueError("The loss is not convex at these coefficients, so they have no errors.")


def _without_constants(found: Information) -> np.ndarray:
    """A column that only rounding keeps from being constant has no sums."""
    variances = abs(found.matrices[0].diagonal())
    varies = ~is_constant(variances, variances[-1] * found.means**2, found.n_rows)
    return (found.matrices + found.matrices.swapaxes(1, 2)) / 2 * np.outer(varies, varies)
