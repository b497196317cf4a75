"""f(w) = the penalty + C × the data fit. Subclasses model its curvature."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._model.datafit import DIAGONAL, Costs, Query
from .._tron.loop import Point
from .._tron.subproblem import Operator, Precondition, Step, Subproblem
from .._tron.vectors import LastEntries, Scalar, Vector, Vectors
from . import formulas
from .linalg.basis import Curvature
from .problem import Problem
from .shortcuts import Event, Shortcuts, after

MIN_FLOAT32_VALUES = 20_000  # on fewer, float32 saves no time
EPSILON, FLOAT32_EPSILON = 2.0**-52, 2.0**-24
NEGLIGIBLE = 1e-10  # a share of f
CURVATURE_KEPT = 0.01  # the share of its curvature that a free intercept is trusted to keep


class Details(NamedTuple):
    query: Query
    scale: float  # C, times the ratio of all rows to those that were summed
    curvature: Any
    # Σⱼ Hⱼⱼ wⱼ². Relative errors of ε in the terms xⱼwⱼ of the scores cost f about ε² times it.
    sensitivity: float
    smooth: Any = None  # the data fit's gradient, if the point's is a subgradient


class Centre(NamedTuple):
    """The columns' means under D, which end in 0, and each intercept's ΣD."""

    means: Vector
    d_sums: Scalar


class Probe(NamedTuple):
    """The curvature at another point. Arrays are on the host."""

    diagonal: np.ndarray  # of the Hessian
    precondition: Precondition | None  # None if the objective `centres_diagonal`
    gradient: np.ndarray | None  # None if only a sample of the rows was read


class LinearObjective(ABC):
    centre: Centre | None = None  # as of the latest model
    centres_diagonal = False  # so that no large mean can hide a collapse of the curvature from it

    def __init__(self, problem: Problem, ops: Vectors, stride: int = 1) -> None:
        self.datafit, self.size, self.loss = problem.datafit, problem.size, problem.loss
        self.plan, penalty = problem.plan(), problem.penalty
        self.problem, self.ops, self.stride = problem, ops, stride
        self.ridge, self.intercept_ridge = penalty.ridge, penalty.intercept_ridge
        self.has_intercept = penalty.intercept is not None
        self.C = penalty.C if self.ridge else 1.0
        self.shortcuts = Shortcuts(float32=self.size.n_values >= MIN_FLOAT32_VALUES)

    @property
    def costs(self) -> Costs:
        return self.problem.facts().costs

    @abstractmethod
    def evaluate(self, w: Vector, step: Vector | None = None) -> Point: ...
    @abstractmethod
    def model(self, point: Point) -> tuple[Point, Subproblem]: ...
    @abstractmethod
    def learn(self, step: Step) -> None: ...

    @abstractmethod
    def diagonal(self, point: Point) -> np.ndarray:
        """That of the Hessian on which the last step from `point`, or to it, was based."""

    @abstractmethod
    def probes(self, w: Vector) -> Iterator[Probe]:
        """The curvature at w, by ever dearer means. The last reads all rows."""

    def dual_norm(self, gradient: Vector, squares: Scalar) -> Scalar:
        """Twice the duality gap: ‖g‖², whatever the curvature does.

        A free intercept is first moved to its own optimum. That takes μⱼ times its gradient from
        each column's, which a mean μⱼ can make the larger part.
        """
        if self.ridge and not self.has_intercept:
            return squares
        if self.intercept_ridge:
            weights = 1.0, 1 / self.intercept_ridge
            return self.ops.apply(formulas.weighted_squares, (gradient,), weights)
        if not self.ridge or self.centre is None:
            return math.inf
        means, d_sums = self.centre
        constants = LastEntries(gradient), d_sums, CURVATURE_KEPT * self.C
        return self.ops.apply(formulas.centred_squares, (gradient, means), constants)

    def note(self, event: Event) -> None:
        self.shortcuts = after(event, self.shortcuts)

    def set_C(self, C: float) -> None:
        self.C = C

    def penalty_at(self, w: Vector) -> float:
        ridges = self.ridge, self.intercept_ridge
        return float(self.ops.apply(formulas.weighted_squares, (w,), ridges)) / 2

    def unresolved_column(self, point: Point) -> int | None:
        """One whose mean this method cannot cope with."""
        return None

    def value_at_zero(self) -> float:
        return self.C * float(self.datafit.evaluate(Query(self.ops.zeros())).loss)

    def moments_at_zero(self) -> np.ndarray:
        """diag(XᵀDX) where no row is inactive."""
        return self.ops.to_host(self.datafit.evaluate(Query(self.ops.zeros(), DIAGONAL)).curvature)

    def drop_shortcut(self, point: Point, stalled: bool) -> Point | None:
        if not (stalled and self.shortcuts.float32):
            return None
        self.note(Event.ROUNDING)
        return self.evaluate(point.w)

    def _evaluate(
        self, w: Vector, curvature: int, products_follow: bool, step: Vector | None = None
    ) -> Point:
        precise, ops = not self.shortcuts.float32, self.ops
        query = Query(w, curvature, products_follow, precise, self.stride)
        sums = self.datafit.evaluate(query)
        scale = self.C * self.size.n_rows / max(sums.n_rows, 1)
        squares = self._penalise(w, scale, sums.gradient)
        if curvature == DIAGONAL:
            sensitivity = ops.apply(formulas.sensitivity, (sums.curvature, w))
        else:
            sensitivity = self._gram_sensitivity(w, sums.curvature)
        penalty = ops.apply(formulas.weighted_squares, (w,), (self.ridge, self.intercept_ridge))
        dual_norm = self.dual_norm(sums.gradient, squares)
        slope = 0.0 if step is None else ops.dot(sums.gradient, step)
        loss = scale * float(sums.loss)
        # Near a hard margin, a step that only lets go of some rows gains no more than their
        # tiny loss, yet opens the way to a large one.
        decrease_scale = (
            10 * loss
            if self.loss.has_active_set and self.ridge and self.loss.is_smooth
            else math.inf
        )
        value, sensitivity = float(penalty) / 2 + loss, scale * float(sensitivity)
        epsilon = FLOAT32_EPSILON if sums.rounding > NEGLIGIBLE else EPSILON
        if epsilon == FLOAT32_EPSILON and epsilon**2 * sensitivity > NEGLIGIBLE * abs(value):
            self.note(Event.ROUNDING)
            return LinearObjective._evaluate(self, w, curvature, products_follow, step)
        return Point(
            w,
            value,
            sums.gradient,
            math.sqrt(float(squares)),
            sums.rounding * abs(value) + self._noise(loss, epsilon**2 * sensitivity),
            Details(query, scale, sums.curvature, sensitivity),
            decrease_scale,
            float(slope),
            EPSILON**2 * sensitivity,
            min(float(dual_norm) / 2, value if self.loss.is_nonnegative else math.inf),
        )

    def _gram_sensitivity(self, w: np.ndarray, matrices: np.ndarray | None) -> float:
        """Of the data fit alone, if the evaluation has no diagonal."""
        return 0.0

    def _noise(self, loss: float, score_errors: float) -> float:
        """What rounding the scores does to f: to first order, where most cancels, and second."""
        uncancelled = min(1.0, 10 / math.sqrt(self.size.n_rows / self.stride))
        return uncancelled * math.sqrt(2 * abs(loss) * score_errors) + score_errors

    def ridges(self) -> np.ndarray:
        return np.append(np.full(self.size.n_columns, self.ridge), self.intercept_ridge)

    def _with_ridge(self, moments: np.ndarray) -> np.ndarray:
        """The Hessian's diagonal from the data fit's."""
        diagonal = moments + self.ridges()
        diagonal[:, -1] *= self.has_intercept
        return diagonal

    def curvature_at(self, point: Point, diagonal: np.ndarray) -> Curvature:
        query, ridges = self._query_at(point), self.ridges()

        def product(vectors: np.ndarray) -> np.ndarray:
            of_data = self.datafit.block_product(query, vectors)
            out = point.details.scale * of_data + ridges * vectors
            out[..., -1] *= self.has_intercept
            return out

        return Curvature(
            product,
            diagonal,
            ridges,
            self.ops.to_host(point.gradient),
            abs(point.value),
            self.size.n_rows,
        )

    def _penalise(self, v: Vector, scale: float, out: Vector) -> Scalar:
        """Turn the data fit's derivative into f's, in place; return its squared norm."""
        constants = scale, scale * self.has_intercept, self.ridge, self.intercept_ridge
        return self.ops.apply(formulas.penalised, (out, v), constants)

    def _query_at(self, point: Point) -> Query:
        precise = not self.shortcuts.float32
        return replace(point.details.query, precise=precise)

    def _product_at(self, point: Point) -> Operator:
        query, scale = self._query_at(point), point.details.scale

        def product(v: Vector) -> Vector:
            out = self.datafit.product(query, v)
            self._penalise(v, scale, out)
            return out

        return product

    def _among_optima(self, solve: Precondition) -> Precondition:
        """Keep the softmax where each column's coefficients sum to zero, as its optimum does.

        The loss is flat across that space, which no preconditioner for single outputs can know.
        """

        def projected(r: Vector) -> tuple[Vector, Scalar]:
            z, rz = solve(self.ops.centred(r))
            return self.ops.centred(z), rz

        return projected if self.loss.is_coupled else solve
