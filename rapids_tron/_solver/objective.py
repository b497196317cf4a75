"""f(w) = the penalty + C × the data fit. Subclasses model its curvature."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._model.datafit import DIAGONAL, Costs, Query
from .._tron.loop import Point
from .._tron.subproblem import Precondition, Product, Step, Subproblem
from .._tron.vectors import Formula, LastEntries, Scalar, Vector, Vectors, is_known
from . import formulas
from .linalg.basis import LEAST_ROWS, Curvature
from .linalg.centring import means_of
from .outer.damping import Damping
from .preconditioners.formulas import weighted_means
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
    damping: Any = 0.0  # for each column and the intercept: a ridge that only the model has
    _damper: Damping | None = None
    at_zero: float | None = None  # f there
    floor = -math.inf  # f is nowhere lower, by a value of the dual
    starts_separated = False  # some levels do
    centres_diagonal = False  # so that no large mean can hide a collapse of the curvature from it

    def __init__(self, problem: Problem, ops: Vectors, stride: int = 1) -> None:
        self.datafit, self.size, self.loss = problem.datafit, problem.size, problem.loss
        self.plan, penalty = problem.plan(), problem.penalty
        self.problem, self.ops, self.stride = problem, ops, stride
        self.ridge, self.intercept_ridge = penalty.ridge, penalty.intercept_ridge
        own = penalty.column_ridges if penalty.is_smooth else 0.0
        self.column_ridges: Any = own
        if not np.isscalar(own):
            self.column_ridges = np.tile(np.append(own, 1.0), (ops.shape[0], 1))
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
    def diagonal(self, point: Point) -> np.ndarray:
        """That of the Hessian on which the last step from `point`, or to it, was based."""

    @abstractmethod
    def probes(self, w: Vector) -> Iterator[Probe]:
        """The curvature at w, by ever dearer means. The last reads all rows."""

    def learn(self, step: Step) -> None:
        if self._damper:
            self._damper.expect(step.predicted)

    def dual_norm(self, gradient: Vector, squares: Scalar) -> Scalar:
        """Twice the duality gap: Σ gⱼ² / ρⱼ, whatever the curvature does.

        A free intercept is first moved to its own optimum. That takes μⱼ times its gradient from
        each column's, which a mean μⱼ can make the larger part.
        """
        if not self.ridge or self.problem.penalty.has_free_columns:
            return math.inf
        if not self.has_intercept and np.isscalar(self.column_ridges):
            return squares
        weights, apply = 1 / self.column_ridges, partial(formulas.apply_by_column, self.ops)
        if self.intercept_ridge or not self.has_intercept:
            last_weight = self.intercept_ridge and 1 / self.intercept_ridge
            return apply(formulas.weighted_squares, (gradient,), weights, last_weight)
        if self.centre is None:
            return math.inf
        means, d_sums = self.centre
        constants = LastEntries(gradient), d_sums, CURVATURE_KEPT * self.C
        return apply(formulas.centred_squares, (gradient, means), weights, *constants)

    @property
    def model_ridges(self) -> Any:
        """`column_ridges`, with any damping."""
        if np.isscalar(self.damping):
            return self.column_ridges
        return np.full(self.ops.shape, self.damping) + self.column_ridges

    def ridge_curvature(self, v: Vector, of_model: bool = False) -> Scalar:
        ridges = self.model_ridges if of_model else self.column_ridges, self.intercept_ridge
        return formulas.apply_by_column(self.ops, formulas.weighted_squares, (v,), *ridges)

    def note(self, event: Event) -> None:
        self.shortcuts = after(event, self.shortcuts)

    def set_C(self, C: float) -> None:
        self.C, self.floor = C, -math.inf
        if self._damper:
            self._damper.enough = -math.inf

    def penalty_at(self, w: Vector) -> float:
        return float(self.ridge_curvature(w)) / 2

    def feasible(self, w: Vector) -> Vector:
        return w

    def unhindered_step(self, w: Vector, goal: float) -> np.ndarray:
        """The Newton step from w's own curvature, in the entries that nothing would ever stop."""
        self.note(Event.DOUBT)
        point, model = self.model(self.evaluate(w))
        step = self.ops.to_host(model.step(point.gradient, math.inf, goal, self.ops).s)
        return step * (self.ridges() == 0)

    def unresolved_column(self, point: Point) -> int | None:
        """One whose mean this method cannot cope with."""
        return None

    def origin(self) -> Vector:
        return (
            self.ops.from_host(self.problem.origin())
            if self.problem.intercept
            else self.ops.zeros()
        )

    def value_at_zero(self) -> float:
        return self.C * float(self.datafit.evaluate(Query(self.origin())).loss)

    def moments_at_zero(self) -> np.ndarray:
        """diag(XᵀDX) where no row is inactive."""
        return self.ops.to_host(self.datafit.evaluate(Query(self.origin(), DIAGONAL)).curvature)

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
        squares = self._penalise(formulas.penalised, w, scale, sums.gradient, self.column_ridges)
        if curvature == DIAGONAL:
            sensitivity = ops.apply(
                formulas.sensitivity, (sums.curvature, w), (self.problem.offset_square,)
            )
        else:
            sensitivity = self._gram_sensitivity(w, sums.curvature)
        penalty = self.ridge_curvature(w) if self.ridge else 0.0
        dual_norm = self.dual_norm(sums.gradient, squares)
        slope = 0.0 if step is None else ops.dot(sums.gradient, step)
        loss = scale * float(sums.loss)
        # Near a hard margin, a step that only lets go of some rows gains no more than their
        # tiny loss, yet opens the way to a large one.
        has_margin = self.loss.has_active_set and self.loss.is_smooth
        has_margin &= bool(self.ridge or not self.loss.is_quadratic)
        decrease_scale = 10 * loss if has_margin and self.problem.penalty.ridge else math.inf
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
            math.inf if self.loss.is_nonnegative else self._scale(w, value),
            self.loss.is_exponential,
        )

    def _scale(self, w: Vector, value: float) -> float:
        """The size of f whatever the loss's constant: 1 a row, or what the fit has gained."""
        of_rows = self.C * (self.problem.total_weight or self.size.n_rows)
        if self.stride > 1:
            return of_rows
        if self.at_zero is None:
            self.at_zero = self.value_at_zero() if float(self.ops.dot(w, w)) else value
        return min(of_rows, abs(self.at_zero - value))

    def _damp(self, point: Point) -> None:
        """At a point that has a curvature of its own."""
        if not self.plan.is_damped:
            return
        curvature = point.details.curvature
        is_gram = curvature.ndim == 3
        if not self._damper:
            datafit: Any = self.datafit
            intercepts = np.zeros(self.ops.shape)
            intercepts[:, -1] = 1.0
            sums = (
                curvature[:, -1] if is_gram else datafit.product(self._query_at(point), intercepts)
            )
            self._damper = Damping(datafit.smoothing.width / 2, means_of(sums.sum(axis=0)[None])[0])
        moments = curvature.diagonal(axis1=1, axis2=2) if is_gram else curvature
        gradient = point.gradient
        if not self.centres_diagonal:
            gradient = gradient - gradient[:, -1:] * self._damper.means
        self.damping = self._damper.ridges(point.value, gradient, moments.sum(axis=0))

    def _gram_sensitivity(self, w: np.ndarray, matrices: np.ndarray | None) -> float:
        """Of the data fit alone, if the evaluation has no diagonal."""
        return 0.0

    def least_residual(self, point: Point) -> float:
        """The Σ gⱼ² / Hⱼⱼ that rounding explains. To solve on would follow it where H is flat."""
        return 10 * EPSILON**2 * max(self.size.n_rows, LEAST_ROWS) * abs(point.value)

    def _noise(self, loss: float, score_errors: float) -> float:
        """What rounding the scores does to f: to first order, where most cancels, and second."""
        uncancelled = min(1.0, 10 / math.sqrt(self.size.n_rows / self.stride))
        return uncancelled * math.sqrt(2 * abs(loss) * score_errors) + score_errors

    def ridges(self) -> np.ndarray:
        """The model's."""
        ridges = np.empty(self.ops.shape[1])
        ridges[:] = np.atleast_2d(self.column_ridges)[0]
        ridges[-1] = self.intercept_ridge
        return ridges + self.damping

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

    def _penalise(self, how: Formula, v: Vector, scale: float, out: Vector, ridges: Any) -> Scalar:
        """Turn the data fit's derivative into f's, in place."""
        constants = ridges, self.intercept_ridge, scale, scale * self.has_intercept
        return formulas.apply_by_column(self.ops, how, (out, v), *constants)

    def _query_at(self, point: Point) -> Query:
        precise = not self.shortcuts.float32
        return replace(point.details.query, precise=precise)

    def _weighted_means(self, point: Point) -> Vector:
        """The product with a vector of intercepts alone is each column's sum under D."""
        self.ops.apply(formulas.intercepts_only, (intercepts := self.ops.empty(),))
        query = replace(self._query_at(point), couples=False)
        return weighted_means(self.datafit.product(query, intercepts), self.ops)

    def _product_at(self, point: Point) -> Product:
        query, scale, ridges = self._query_at(point), point.details.scale, self.model_ridges

        def product(v: Vector, unless: Scalar) -> tuple[Vector, Scalar]:
            out = self.datafit.product(
                query if is_known(unless) else replace(query, unless=unless), v
            )
            return out, self._penalise(formulas.penalised_product, v, scale, out, ridges)

        return product

    def _among_optima(self, solve: Precondition) -> Precondition:
        """Keep the softmax where each column's coefficients sum to zero, as its optimum does.

        The loss is flat across that space, which no preconditioner for single outputs can know.
        """

        def projected(r: Vector) -> tuple[Vector, Scalar]:
            z, rz = solve(self.ops.centred(r))
            return self.ops.centred(z), rz

        return projected if self.loss.is_coupled else solve
