"""The penalty as a fit applies it: a quadratic, and perhaps a separable term that is not smooth."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .._model.penalty import CoefPenalty, Penalty
from .._tron.loop import Point
from .._tron.vectors import Formula, LastEntries, Scalar, Vector, Vectors
from . import formulas
from .proximal import formulas as proximal
from .tolerances import EPSILON

CURVATURE_KEPT = 0.01  # the share of its curvature that a free intercept is trusted to keep


class Centre(NamedTuple):
    """What the latest model has found of the columns."""

    means: Vector  # under D. They end in 0
    d_sums: Scalar = 0.0  # each intercept's ΣD
    noise: Vector = None  # of the gradient of each constant column, over √f. Others have 0


@dataclass(frozen=True)
class Quadratic:
    """½ wᵀQw, for a diagonal Q."""

    ops: Vectors
    has_intercept: bool
    columns: Any = 0.0  # one ridge for all; or, on the host, a vector
    intercept: float = 0.0

    @property
    def diagonal(self) -> np.ndarray:
        diagonal = np.full(self.ops.shape[1], np.atleast_2d(self.columns)[0])
        diagonal[-1] = self.intercept
        return diagonal

    def squares(self, v: Vector) -> Scalar:
        """vᵀQv."""
        return self._apply(formulas.weighted_squares, (v,), self.columns, self.intercept)

    def add_product(self, how: Formula, out: Vector, v: Vector, scale: float) -> Scalar:
        """Set `out` to scale × out + Qv, and return the formula's sum."""
        scales = scale, scale * self.has_intercept
        return self._apply(how, (out, v), self.columns, self.intercept, *scales)

    def matmat(self, vectors: np.ndarray) -> np.ndarray:
        return self.diagonal * vectors

    def add_off_diagonal(self, matrices: np.ndarray) -> None:
        return

    def added_to_diagonal(self, moments: np.ndarray) -> np.ndarray:
        diagonal = moments + self.diagonal
        diagonal[:, -1] *= self.has_intercept
        return diagonal

    def plus(self, ridges: np.ndarray) -> "Quadratic":
        return replace(self, columns=np.full(self.ops.shape, ridges) + self.columns)

    def dual_norm(self, g: Vector, squares: Scalar, centre: Centre | None, C: float) -> Scalar:
        """Twice the duality gap, if no column's ridge is 0: Σ gⱼ² / Qⱼⱼ, whatever the loss does.

        A free intercept is first moved to its own optimum. That takes μⱼ times its gradient from
        each column's, which a mean μⱼ can make the larger part.
        """
        if not self.has_intercept and np.isscalar(self.columns):
            return squares
        if self.intercept or not self.has_intercept:
            last_weight = self.intercept and 1 / self.intercept
            return self._apply(formulas.weighted_squares, (g,), 1 / self.columns, last_weight)
        if centre is None:
            return math.inf
        constants = LastEntries(g), centre.d_sums, CURVATURE_KEPT * C
        return self._apply(
            formulas.centred_squares, (g, centre.means), 1 / self.columns, *constants
        )

    def _apply(self, how: Formula, vectors: tuple, by_column: Any, *constants: Any) -> Scalar:
        return formulas.apply_by_column(self.ops, how, vectors, by_column, *constants)


@dataclass(frozen=True, kw_only=True)
class FullQuadratic(Quadratic):
    """The same for any Q, on the host. The other fields hold its diagonal."""

    off_diagonal: np.ndarray

    def squares(self, v: Vector) -> Scalar:
        return super().squares(v) + np.vdot(v, v @ self.off_diagonal)

    def add_product(self, how: Formula, out: Vector, v: Vector, scale: float) -> Scalar:
        out += v @ self.off_diagonal / scale
        return super().add_product(how, out, v, scale)

    def matmat(self, vectors: np.ndarray) -> np.ndarray:
        return super().matmat(vectors) + vectors @ self.off_diagonal

    def add_off_diagonal(self, matrices: np.ndarray) -> None:
        matrices += self.off_diagonal


class Separable:
    """An elastic net within bounds. It is flat on the host, and `terms` beside the vectors."""

    def __init__(self, on_host: CoefPenalty, ops: Vectors, has_free_intercept: bool) -> None:
        self.on_host, self.ops, self.has_free_intercept = on_host, ops, has_free_intercept
        self.terms = CoefPenalty(*map(ops.from_host, on_host))
        self.is_strongly_convex = bool((on_host.ridge[on_host.lower < on_host.upper] > 0).all())
        self.zero = ops.zeros()

    def value(self, w: Vector) -> Scalar:
        return self.ops.apply(proximal.penalty, (w, self.terms.ridge, self.terms.lasso))

    def within_bounds(self, w: Vector, step: Vector | None) -> Vector:
        operands = w, self.zero if step is None else step, self.terms.lower, self.terms.upper
        self.ops.apply(proximal.within_bounds, (out := self.ops.empty(), *operands))
        return out

    def smooth_gradient(self, point: Point, centre: Centre) -> Vector:
        """That of all of f but its L1 part, in centred coordinates."""
        smooth, out = point.details.smooth, self.ops.empty()
        vectors = out, smooth, centre.means, centre.noise, point.w, self.terms.ridge
        constants = LastEntries(smooth), math.sqrt(abs(point.value))
        self.ops.apply(proximal.gradient, vectors, constants)
        return out

    def subgradient(self, point: Point, centre: Centre) -> tuple[Vector, Scalar]:
        """The one nearest to zero, and its squared norm."""
        g = self.smooth_gradient(point, centre)
        return g, self.ops.apply(proximal.to_subgradient, (g, point.w, *self.terms[1:]))

    def added_to(self, point: Point, step: Vector | None, centre: Centre) -> Point:
        """From the point of the data fit alone to that of f."""
        ops, (ridge, lasso, _, _) = self.ops, self.terms
        point = point._replace(details=point.details._replace(smooth=point.gradient))
        subgradient, squares = self.subgradient(point, centre)
        slope, dual_norm = 0.0, math.inf
        if step is not None:
            slope = ops.apply(proximal.penalty_slope, (point.w, step, ridge, lasso))
        if self.is_strongly_convex and not self.has_free_intercept:
            dual_norm = ops.apply(proximal.squares_over, (subgradient, ridge))
        penalty = float(self.value(point.w))
        return point._replace(
            value=point.value + penalty,
            gradient=subgradient,
            gradient_norm=math.sqrt(float(squares)),
            noise=point.noise + 4 * EPSILON * abs(point.value + penalty),
            slope=point.slope + float(slope),
            bound=min(point.bound + penalty, float(dual_norm) / 2),
        )


def terms_of(penalty: Penalty, ops: Vectors) -> tuple[Quadratic, Separable | None]:
    (n_outputs, width), has_intercept = ops.shape, penalty.intercept is not None
    if not penalty.is_smooth:
        on_host = penalty.per_coefficient(n_outputs, width - 1)
        is_free = has_intercept and not penalty.intercept_ridge
        return Quadratic(ops, has_intercept), Separable(on_host, ops, is_free)
    ridges = penalty.column_ridges
    if not np.isscalar(ridges):
        ridges = np.tile(np.append(ridges, 1.0), (n_outputs, 1))
    diagonal = ops, has_intercept, ridges, penalty.intercept_ridge
    if penalty.matrix is None:
        return Quadratic(*diagonal), None
    rest = penalty.ridge * (penalty.matrix - np.diag(penalty.matrix.diagonal()))
    return FullQuadratic(*diagonal, off_diagonal=np.pad(rest, (0, 1))), None
