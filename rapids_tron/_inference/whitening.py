"""The information in a basis where the columns are orthonormal, as a QR factorisation gives it.

XᵀDX squares the condition number. Where that has cost it directions, further passes find them.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._model.information import Information
from .._runtime.threads import interruptibly
from .._solver.linalg.basis import Curvature, orthonormalise
from .._solver.linalg.centring import is_constant

CLEAR = 1e-7  # the least eigenvalue, with a unit diagonal, that XᵀDX holds to several digits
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
        values, vectors = interruptibly(np.linalg.eigh, first / np.outer(scales, scales))
        refuse_concave(values)
        is_clear, standardise = values > CLEAR, axes / scales[:, None]
        turn = vectors.T[is_clear] / np.sqrt(values[is_clear, None]) / scales
        basis, matrices, null = turn @ axes, turn @ matrices @ turn.T, np.empty((0, len(axes)))
        gradient = found.gradient[:, used] @ turn.T
        if not is_clear.all():

            def product(block: np.ndarray) -> np.ndarray:
                return products(weightings[:1], block[0]) + ridges * block

            no_gradient = np.zeros((1, width))
            own = Curvature(product, (moments + ridges)[None], ridges, no_gradient, 1, found.n_rows)
            unclear = vectors.T[~is_clear][::-1] @ standardise  # the flattest last
            rest = orthonormalise(unclear[None], own, basis[None])
            is_flat = ~rest.directions[0].any(axis=1)
            centred = rest.span[0, is_flat]
            centred[:, -1] += centred @ found.means
            null = np.linalg.qr((centred[:, used] * scales).T)[0].T
            if not is_flat.all():
                basis = np.vstack([basis, rest.directions[0, ~is_flat]])
                matrices, gradient = products(weightings, basis) @ basis.T, raw.gradient @ basis.T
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
