"""A preconditioner that is exact in a block of directions, and diagonal in the rest.

With B orthonormal in H, and S the diagonal of what B leaves of H, it is the balancing
preconditioner M⁻¹ = BBᵀ + (I - BBᵀH) S⁻¹ (I - HBBᵀ) (Mandel 1993). It works on the host.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..._model.datafit import Size
from ..._tron.loop import Point
from ..._tron.subproblem import Precondition
from ..hessian.basis import Basis, Curvature, orthonormalise, rounding_gains
from ..objective import Objective
from .base import Preconditioner, Scaling, on_host
from .formulas import LARGE_MEAN

MAX_ILL_SCALED, LEAST_ROOM = 32, 4  # columns
HUGE = 1e3  # a second moment, over that of the largest column which the block has no room for
CANCELLED = 1e-10  # a share of the second moment below which a subtraction cannot find the variance
SPANNED = 1e-22  # and one that is only rounding: the block spans such a column
N_PROBES, PROBE_ROUNDS = 4, 2


@dataclass
class Balancing(Preconditioner):
    columns: np.ndarray  # those that it spans exactly, in order: the intercept is first
    span: np.ndarray  # (outputs, directions, columns + 1)
    is_exact: bool = False  # it spans every row, so that only the penalty is left
    sizes: np.ndarray | float = -np.inf  # the softmax's largest diagonal so far

    def at(self, objective: Objective, point: Point, scaling: Scaling) -> Precondition:
        curvature = objective.hessian(point).curvature()
        if objective.loss.is_coupled:  # see `Direct`
            self.sizes = np.maximum(self.sizes, curvature.diagonal)
        basis = orthonormalise(
            self.span, curvature._replace(diagonal=np.maximum(self.sizes, curvature.diagonal))
        )
        is_rest = curvature.diagonal != 0
        is_rest[:, self.columns] = False
        rest = ridges = curvature.ridges
        if not self.is_exact:
            left = _left_over(basis, curvature, is_rest)
            rest = ridges + scaling.share * np.maximum(left - ridges, 0.0)
        inverse = np.where(is_rest & (rest > 0), 1 / rest, 0.0)[:, None]
        noise = rounding_gains(basis.directions, curvature.diagonal) * curvature.value
        is_real = (basis.directions @ curvature.gradient[..., None]) ** 2 >= noise
        if objective.problem.penalty.is_strongly_convex or not objective.loss.has_active_set:
            self.span = basis.span  # or, as the flat directions change, it would lose its rank
        B, HB = basis.directions * is_real, basis.products * is_real
        if not objective.loss.curves_every_row:
            # A part along a flat direction would be arbitrary, and yet move the inactive rows.
            is_flat = ~basis.directions.any(axis=2, keepdims=True)
            for own, flat in zip(B, basis.span * is_flat, strict=True):
                axes = np.linalg.qr(flat[flat.any(axis=1)].T)[0]
                own -= own @ axes @ axes.T

        def solve(r: np.ndarray) -> np.ndarray:
            exact = r[:, None] @ B.mT
            z = inverse * (r[:, None] - exact @ HB)
            return (z + (exact - z @ HB.mT) @ B)[:, 0]

        return on_host(solve, objective.ops)


def ill_scaled_columns(diagonal: np.ndarray, explained: np.ndarray, size: Size) -> np.ndarray:
    """The largest of those that are huge, or of whose diagonal the mean explains nearly all."""
    diagonal, explained = diagonal[:, :-1].sum(axis=0), explained[:, :-1].sum(axis=0)
    # Applying the block should cost no more than a pass.
    room = int(np.clip(size.n_values // size.n_columns, LEAST_ROOM, MAX_ILL_SCALED))
    order = np.argsort(-diagonal, kind="stable")
    is_huge = diagonal > HUGE * diagonal[order[min(room, len(order) // 2)]]
    is_ill_scaled = is_huge | (explained > (1 - 2 * LARGE_MEAN) * diagonal)
    return order[is_ill_scaled[order]][:room]


def of_columns(columns: np.ndarray, shape: tuple[int, int]) -> Balancing:
    span = np.zeros((shape[0], len(columns), shape[1]))
    span[:, np.arange(len(columns)), columns] = 1.0
    return Balancing(columns, span)


def n_whole_directions(size: Size) -> int:
    """All columns, unless the rows are far fewer."""
    few = size.n_rows + MAX_ILL_SCALED + 1
    return few if 2 * few < size.n_columns else size.n_columns + 1


def whole(
    first: np.ndarray,
    size: Size,
    diagonal: np.ndarray,
    data_product: Callable[[np.ndarray], np.ndarray],
) -> Balancing:
    """The columns `first`, and then the other columns, or what the rows span in those."""
    shape, others = (len(diagonal), size.n_columns + 1), np.setdiff1d(range(size.n_columns), first)
    if n_whole_directions(size) > size.n_columns:
        return replace(of_columns(np.append(first, others), shape), is_exact=True)
    rows = np.zeros((shape[0], size.n_rows, shape[1]))
    noise = np.random.default_rng(0).normal(size=(size.n_rows, len(others)))
    rows[..., others] = noise / np.sqrt(np.where(diagonal > 0, diagonal, 1.0))[:, None, others]
    images = data_product(rows)[..., others].mT
    rows[..., others] = np.linalg.qr(images)[0].mT
    return Balancing(first, np.concatenate([of_columns(first, shape).span, rows], axis=1), True)


def _left_over(basis: Basis, curvature: Curvature, is_rest: np.ndarray) -> np.ndarray:
    """The diagonal of H - HBBᵀH.

    Where that cancels, random products find the scales that equilibrate its rows (Bradley and
    Murray 2011), which for a diagonal matrix are its entries.
    """
    (B, HB, _), diagonal = basis, curvature.diagonal
    left = diagonal - np.einsum("kmj,kmj->kj", HB, HB)
    is_cancelled = is_rest & (left < CANCELLED * diagonal)
    left, random = np.maximum(left, CANCELLED * diagonal), np.random.default_rng(0)
    for _ in range(PROBE_ROUNDS if is_cancelled.any() else 0):
        signs = random.choice([-1.0, 1.0], (len(left), N_PROBES, left.shape[1]))
        probes = signs * np.where(is_cancelled, left**-0.5, 0.0)[:, None]
        images = curvature.product(probes - probes @ HB.mT @ B)
        images -= images @ B.mT @ HB
        left = np.where(is_cancelled, np.sqrt(left * np.mean(images**2, axis=1)), left)
    return left * (left > SPANNED * diagonal)
