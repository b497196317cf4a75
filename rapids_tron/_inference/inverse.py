"""The inverse of the Hessian, from its whole matrix."""

from typing import NamedTuple

import numpy as np

from .._model import information as kinds
from .._model.loss import Loss
from .._solver.hessian.factor import Factor
from .._solver.tolerances import FLAT
from .whitening import Whitened, refuse_concave

SEPARATED = 1e-9  # the mean D of the rows that a direction moves
IDENTIFIED = 1e-5  # the most of a combination that may lie along flat directions


def weightings_of(loss: Loss, meat: int | None, is_separated: bool) -> np.ndarray:
    """One for the columns' basis. Then for each pair of outputs: the Hessian's, and the meat's.

    The Hessian of one output serves for the basis too, unless its flat directions are of interest.
    """
    curvature = kinds.SOFTMAX_CURVATURE if loss.is_coupled else kinds.CURVATURE
    pairs = np.transpose(np.triu_indices(loss.n_outputs))
    own = [(kind, *pair) for kind in (curvature, meat) if kind for pair in pairs]
    return np.array([(kinds.WEIGHT, 0, 0)] * (loss.is_coupled or is_separated) + own)


class Inverse(NamedTuple):
    """H⁻¹c is half[c] @ vectors, for each of some linear combinations c of the coefficients.

    So their covariance is half @ M @ half.T, with an M among the vectors. That takes the loss for
    -log likelihood.
    """

    vectors: np.ndarray  # (any, outputs, columns + 1)
    half: np.ndarray
    bread: np.ndarray  # the M of classical errors
    meat: np.ndarray | None  # that of HC0, if it came with the Hessian
    status: np.ndarray  # of each: "", "not identified" or "separated"
    n_parameters: float  # the rank, or with a penalty the trace of the hat matrix
    to_optimum: np.ndarray  # how much a Newton step would change each combination
    gain: float  # and how much it would lower the objective

    @classmethod
    def of(
        cls,
        found: Whitened,
        w: np.ndarray,
        ridges: np.ndarray,
        combinations: np.ndarray,
        is_separated: bool,
    ) -> "Inverse":
        """`combinations` is (any, outputs, columns + 1)."""
        n_outputs, basis = len(w), found.basis
        hessian, *meats = whole(found.matrices[int(n_outputs > 1 or is_separated) :], n_outputs)
        total = hessian + np.kron(np.eye(n_outputs), (basis * ridges) @ basis.T)
        is_scaled = (total.diagonal() > 0) & (not is_separated)
        # With separated rows, a flat direction is one in which the mean D is under SEPARATED.
        squares = np.where(is_scaled, total.diagonal(), SEPARATED / FLAT if is_separated else 1.0)
        factor = Factor.of(total, squares)
        refuse_concave(factor.eigenvalues)
        rows = (combinations @ basis.T).reshape(len(combinations), -1)
        scales = np.sqrt(squares)
        status = np.full(len(rows), "", object)
        unknown = "separated" if is_separated else "not identified"
        status[_has_part(rows / scales, factor.null_space * scales)] = unknown
        status[_has_part(combinations @ found.standardise.T, found.null)] = "not identified"
        terms = abs(combinations) @ abs(found.constant.T)
        status[(abs(combinations @ found.constant.T) > FLAT * terms).any(axis=(1, 2))] = (
            "not identified"
        )
        root = factor.inverse_root.T
        half = rows @ root
        gradient = (found.gradient + (ridges * w) @ basis.T).ravel() @ root
        return cls(
            root.T.reshape(root.shape[1], n_outputs, len(basis)) @ basis,
            half,
            np.eye(root.shape[1]),
            root.T @ meats[0] @ root if meats else None,
            status,
            np.vdot(root, hessian @ root) if ridges.any() else root.shape[1],
            -half @ gradient,
            gradient @ gradient / 2,
        )


def _has_part(combinations: np.ndarray, directions: np.ndarray) -> np.ndarray:
    own, along = (x.reshape(len(x), -1) for x in (combinations, combinations @ directions.T))
    return np.linalg.norm(along, axis=1) > IDENTIFIED * np.linalg.norm(own, axis=1)


def whole(blocks: np.ndarray, n_outputs: int) -> np.ndarray:
    """Matrices of all outputs, from the blocks on and above their diagonals."""
    rank, (a, b) = blocks.shape[1], np.triu_indices(n_outputs)
    blocks = blocks.reshape(len(blocks) // len(a), len(a), rank, rank)
    whole = np.empty((len(blocks), n_outputs, n_outputs, rank, rank))
    whole[:, a, b] = whole[:, b, a] = blocks
    return whole.swapaxes(2, 3).reshape(len(blocks), n_outputs * rank, n_outputs * rank)
