"""f(w) = the penalty + C × the data term. Subclasses model its curvature."""

import math
from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any, NamedTuple

from .._model.losses import Loss
from .._model.penalties import Penalty
from .._model.terms import DIAGONAL, Query, Size, Term
from .._tron.loop import Point
from .._tron.subproblem import Model, Operator, Preconditioner, Step
from .._tron.vectors import Scalar, Vector, Vectors, choose, formula
from .shortcuts import Event, Shortcuts, after

MIN_FLOAT32_VALUES = 20_000  # on fewer, float32 saves no time


class Problem(NamedTuple):
    term: Term
    size: Size
    loss: Loss
    penalty: Penalty


class Details(NamedTuple):
    query: Query
    scale: float  # C, times the ratio of all rows to those that were summed
    curvature: Any
    trace: Scalar  # the sum of a diagonal curvature


@formula
def weighted_squares(is_last: Any, x: Any, weight: Any, last_weight: Any) -> Any:
    return x, choose(is_last, last_weight, weight) * x * x


@formula
def _penalised(
    is_last: Any, out: Any, v: Any, scale: Any, last_scale: Any, ridge: Any, last_ridge: Any
) -> Any:
    out = choose(is_last, last_scale, scale) * out + choose(is_last, last_ridge, ridge) * v
    return out, out * out


@formula
def _total(is_last: Any, x: Any) -> Any:
    return x, x


class LinearObjective(ABC):
    def __init__(self, problem: Problem, ops: Vectors, stride: int = 1) -> None:
        self.term, self.size, self.loss, penalty = problem
        self.ops, self.stride = ops, stride
        self.ridge, self.intercept_ridge = penalty.ridge, penalty.intercept_ridge
        self.has_intercept, self.convexity = penalty.intercept is not None, penalty.convexity
        self.C = penalty.C if self.ridge else 1.0
        self.shortcuts = Shortcuts(float32=self.size.n_values >= MIN_FLOAT32_VALUES)
        self.n_passes = 0.0

    @abstractmethod
    def evaluate(self, w: Vector, step: Vector | None = None) -> Point: ...

    @abstractmethod
    def model(self, point: Point) -> tuple[Point, Model]: ...

    @abstractmethod
    def learn(self, step: Step) -> None: ...

    def note(self, event: Event) -> None:
        self.shortcuts = after(event, self.shortcuts)

    def set_C(self, C: float) -> None:
        self.C = C

    def mean_curvature(self) -> float:
        """D‖x‖² of a mean row at w = 0, the intercept's column included."""
        trace = self._evaluate(self.ops.zeros(), DIAGONAL, False).details.trace
        return float(trace) / self.size.n_rows / self.loss.n_outputs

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
        sums = self.term.evaluate(query)
        self.n_passes += sums.n_rows / self.size.n_rows if self.stride == 1 else 1 / self.stride
        scale = self.C * self.size.n_rows / max(sums.n_rows, 1)
        squares = self._penalise(w, scale, sums.gradient)
        trace = ops.apply(_total, (sums.curvature,)) if curvature == DIAGONAL else None
        penalty = ops.apply(weighted_squares, (w,), (self.ridge, self.intercept_ridge))
        slope = 0.0 if step is None else ops.dot(sums.gradient, step)
        loss = scale * float(sums.loss)
        # Near a hard margin, a step that only lets go of some rows gains no more than their
        # tiny loss, yet opens the way to a large one.
        decrease_scale = 10 * loss if self.loss.has_active_set and self.ridge else math.inf
        details = Details(query, scale, sums.curvature, trace)
        value, norm = float(penalty) / 2 + loss, math.sqrt(float(squares))
        return Point(
            w, value, sums.gradient, norm, sums.rounding, details, decrease_scale, float(slope)
        )

    def _penalise(self, v: Vector, scale: float, out: Vector) -> Scalar:
        """Turn the data term's derivative into f's, in place; return its squared norm."""
        constants = scale, scale * self.has_intercept, self.ridge, self.intercept_ridge
        return self.ops.apply(_penalised, (out, v), constants)

    def _query_at(self, point: Point) -> Query:
        precise = not self.shortcuts.float32
        return replace(point.details.query, precise=precise)

    def _product_at(self, point: Point) -> Operator:
        query, scale = self._query_at(point), point.details.scale

        def product(v: Vector) -> Vector:
            out = self.term.product(query, v)
            self.n_passes += 1 / self.stride
            self._penalise(v, scale, out)
            return out

        return product

    def _among_optima(self, solve: Preconditioner) -> Preconditioner:
        """Keep the softmax where each column's coefficients sum to zero, as its optimum does.

        The loss is flat across that space, which no preconditioner for single outputs can know.
        """

        def projected(r: Vector) -> tuple[Vector, Scalar]:
            z, rz = solve(self.ops.centred(r))
            return self.ops.centred(z), rz

        return projected if self.loss.is_softmax else solve
