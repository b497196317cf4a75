"""The covariance of the coefficients: the inverse of the Hessian, or the sandwich around it."""

from typing import NamedTuple

import numpy as np

from .._model import information as kinds
from .._model.information import Information
from .._model.loss import Loss
from .._model.penalty import Penalty
from .._solver.linalg.centring import is_constant

MAX_COEFFICIENTS = 4096
FLAT = 1e-12  # an eigenvalue of the Hessian with a unit diagonal, over the largest
IDENTIFIED = 1e-5  # the most of a combination that may lie along flat directions


def weightings_of(loss: Loss, meat: int | None) -> np.ndarray:
    """For each pair of outputs: the Hessian's, and then those of the sandwich's meat."""
    curvature = kinds.SOFTMAX_CURVATURE if loss.is_coupled else kinds.CURVATURE
    pairs = np.transpose(np.triu_indices(loss.n_outputs))
    return np.array([(kind, *pair) for kind in (curvature, meat) if kind for pair in pairs])


class Covariance(NamedTuple):
    """Of some linear combinations of the coefficients, taking the loss for -log likelihood."""

    matrix: np.ndarray
    is_identified: np.ndarray
    n_parameters: float  # the rank, or with a penalty the trace of the hat matrix
    to_optimum: np.ndarray  # how much a Newton step would change each combination

    @classmethod
    def of(
        cls, found: Information, w: np.ndarray, penalty: Penalty, combinations: np.ndarray
    ) -> "Covariance":
        """`combinations` is (any, outputs, columns + 1)."""
        (n_outputs, width), has_intercept = w.shape, penalty.intercept is not None
        found = found if has_intercept else found.about(np.zeros(width))
        hessian, *meats = _whole_matrices(found, n_outputs, has_intercept)
        # The sums are in coordinates in which the intercept is b + μᵀw. This leads back from them.
        back: np.ndarray = np.eye(width)
        back[-1] = back[-1] * has_intercept - found.means
        back = np.kron(np.eye(n_outputs), back)
        ridges = penalty.per_coefficient(n_outputs, width - 1).ridge / penalty.C
        total = hessian + back.T @ (ridges[:, None] * back)
        scales = np.sqrt(np.where(total.diagonal() > 0, total.diagonal(), 1.0))
        values, vectors = np.linalg.eigh(total / np.outer(scales, scales))
        if values[0] < -np.sqrt(FLAT) * values[-1]:
            raise ValueError(
                "The loss is not convex at these coefficients, so they have no errors."
            )
        is_flat = values <= FLAT * values[-1]
        rows = combinations.reshape(len(combinations), -1) @ back / scales
        unknown = np.linalg.norm(rows @ vectors[:, is_flat], axis=1)
        unknown[rows[:, total.diagonal() <= 0].any(axis=1)] = np.inf  # whose scale is arbitrary
        root = vectors[:, ~is_flat] / np.sqrt(values[~is_flat]) / scales[:, None]
        half = (rows * scales) @ root
        gradients = found.gradient.ravel() + (ridges * w.ravel()) @ back
        return cls(
            half @ (root.T @ meats[0] @ root) @ half.T if meats else half @ half.T,
            unknown <= IDENTIFIED * np.linalg.norm(rows, axis=1),
            np.vdot(root, hessian @ root) if penalty.is_present else root.shape[1],
            -half @ (gradients @ root),
        )


def _whole_matrices(found: Information, n_outputs: int, has_intercept: bool) -> np.ndarray:
    """From their blocks. A column that only rounding keeps from being constant has none."""
    width, (a, b) = len(found.means), np.triu_indices(n_outputs)
    blocks = found.matrices.reshape(-1, len(a), width, width)
    variances = abs(blocks[0, 0].diagonal())
    varies = ~is_constant(variances, variances[-1] * found.means**2, found.n_rows)
    varies[-1] = has_intercept
    blocks = (blocks + blocks.swapaxes(2, 3)) / 2 * np.outer(varies, varies)
    whole = np.empty((len(blocks), n_outputs, n_outputs, width, width))
    whole[:, a, b] = whole[:, b, a] = blocks
    return whole.swapaxes(2, 3).reshape(len(blocks), n_outputs * width, -1)
