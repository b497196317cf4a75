"""Directions that are orthonormal in the Hessian's inner product, from products alone.

XᵀDX squares the condition number κ, so a column that is small beside its mean drowns in that
matrix's rounding. A product with a direction that cancels the mean errs only by εκ. Each round
of products so recovers about half of float64's digits (shifted Cholesky QR: Fukaya et al. 2020).

Arrays are (outputs, directions, columns + 1).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from ..._model.datafit import NotFiniteError
from ..tolerances import EPSILON, score_rounding
from .cholesky import shifted_cholesky

MAX_ROUNDS = 5
# Where the data is flat, the gradient's rounding would still move w. The penalty holds it if its
# curvature is so many times that of the scores' rounding.
HELD = 1e4
REAL_SLOPE = 1e10  # likewise, and so far above the rounding of a sum over any number of rows
SUM_ERROR = 2e-15  # of an entry of the gradient, over √(f Hⱼⱼ)
SETTLED = 1e-3  # the least pivot of a round that needs no other


class Curvature(NamedTuple):
    """The objective at one point."""

    product: Callable[[np.ndarray], np.ndarray]
    diagonal: np.ndarray
    ridges: np.ndarray  # the penalty's part of it
    gradient: np.ndarray
    value: float
    n_rows: int


class Basis(NamedTuple):
    directions: np.ndarray  # B, with zeros in the place of flat ones
    products: np.ndarray  # HB, unless there were known directions
    span: np.ndarray  # B with the flat ones too: the best start at the next point


@np.errstate(divide="ignore", invalid="ignore")  # in flat directions, which are set apart
def orthonormalise(
    span: np.ndarray, curvature: Curvature, known: np.ndarray | None = None
) -> Basis:
    """Make each direction orthogonal to those before it, and to the orthonormal ones `known`."""
    # A column with no curvature needs some, or its traces of others would be scaled up without end.
    sizes = np.where(curvature.diagonal, abs(curvature.diagonal), 1.0)
    for _ in range(MAX_ROUNDS):
        products = curvature.product(span)
        if not np.isfinite(products).all():
            raise NotFiniteError
        # Of each pair, the later direction's product is used. Its errors are the larger, and are
        # so removed along with the overlap.
        overlaps = products @ span.mT
        own = overlaps.diagonal(axis1=1, axis2=2).copy()
        floor = score_rounding(curvature.n_rows) * np.einsum("kmj,kmj,kj->km", span, span, sizes)
        is_flat = (own - span**2 @ curvature.ridges <= floor) & (own <= HELD * floor)
        is_flat = is_flat[..., None]
        if known is not None:
            along = np.where(is_flat, 0.0, products @ known.mT)
            span, overlaps = span - along @ known, overlaps - along @ along.mT
        norms = np.where(is_flat, 1.0, np.sqrt(own[..., None]))
        overlaps /= norms * norms.mT
        overlaps = np.where(is_flat | is_flat.mT, np.eye(own.shape[1]), overlaps)
        factors, pivots = zip(*map(shifted_cholesky, overlaps), strict=True)
        span = _divided(factors, span / norms)
        # What the overlap leaves of a nearly flat direction may be all rounding.
        if (pivots > np.clip(np.nan_to_num(HELD * floor / own), SETTLED, 0.999)).all():
            break
    # A gradient with no curvature is no rounding error. It gets the curvature at which it gains f.
    stand_in = (span @ curvature.gradient[..., None]) ** 2 / (2 * curvature.value)
    is_real = stand_in > REAL_SLOPE * floor[..., None]
    weights = np.where(is_flat, np.where(is_real, stand_in**-0.5, 0.0), 1.0)
    return Basis(span * weights, _divided(factors, products / norms) * ~is_flat, span)


def rounding_gains(directions: np.ndarray, diagonal: np.ndarray) -> np.ndarray:
    """Twice what the gradient's rounding seems to gain along orthonormal directions, over f.

    It matters where columns nearly cancel on all rows that still have curvature: w would run off.
    """
    gains = SUM_ERROR**2 * np.einsum("kmj,kmj,kj->km", directions, directions, diagonal)
    return (gains * (gains > EPSILON))[..., None]


def _divided(factors: tuple[np.ndarray, ...], rows: np.ndarray) -> np.ndarray:
    pairs = zip(factors, rows, strict=True)
    return np.stack([solve_triangular(*pair, lower=True, check_finite=False) for pair in pairs])
