"""f(w) = ½‖w‖² + C × the data term.

The shortcuts of its subclasses (float32, an old or sampled Hessian) shape only the steps. The
value and the gradient decide where the fit ends, and a shortcut that fails is dropped.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._model.losses import Loss
from .._model.terms import DIAGONAL, Penalty, Query, Size, Term
from .._tron.loop import Point
from .._tron.subproblem import Model, Operator
from .._tron.vectors import Vectors

MIN_FLOAT32_VALUES = 20_000  # on fewer, float32 saves no time


class Problem(NamedTuple):
    term: Term
    size: Size
    loss: Loss
    penalty: Penalty


class Details(NamedTuple):
    query: Query
    scale: float  # C, times the ratio of all rows to those that were summed
    curvature: np.ndarray | None
    column_sums: np.ndarray | None


class LinearObjective(ABC):
    def __init__(self, problem: Problem, ops: Vectors, stride: int = 1) -> None:
        self.term, self.size, self.loss, penalty = problem
        self.ops, self.stride = ops, stride
        self.ridge = float(math.isfinite(penalty.C))
        self.C = penalty.C if self.ridge else 1.0
        self.has_intercept = penalty.intercept is not None
        self.intercept_ridge = self.ridge * (penalty.intercept or 0.0)
        self.convexity = self.ridge * min(1.0, penalty.intercept or 1.0)
        if penalty.intercept == 0:  # its curvature is C ΣD alone: trust it to be a row's worth
            self.convexity *= min(1.0, self.C)
        self.shape = (self.loss.n_outputs, self.size.n_columns + 1)
        self.precise, self.thorough = self.size.n_values < MIN_FLOAT32_VALUES, False
        self.n_passes = 0.0

    @abstractmethod
    def evaluate(self, w: np.ndarray) -> Point: ...

    @abstractmethod
    def model(self, point: Point) -> Model: ...

    def set_C(self, C: float) -> None:
        self.C = C

    def mean_curvature(self) -> float:
        """D‖x‖² of a mean row at w = 0, the intercept's column included."""
        details = self._evaluate(np.zeros(math.prod(self.shape)), DIAGONAL, False).details
        return float(details.curvature.sum() / self.size.n_rows / self.loss.n_outputs)

    def sharpen(self, point: Point, stalled: bool) -> Point | None:
        if self.precise or not stalled:
            return None
        self.precise = True
        return self.evaluate(point.w)

    def _evaluate(
        self, w: np.ndarray, curvature: int, products_follow: bool, wants_column_sums: bool = False
    ) -> Point:
        query = Query(
            w.reshape(self.shape),
            curvature,
            products_follow,
            self.precise,
            self.stride,
            wants_column_sums,
        )
        sums = self.term.evaluate(query)
        self.n_passes += sums.n_rows / self.size.n_rows if self.stride == 1 else 1 / self.stride
        self.n_passes += sums.column_sums is not None
        scale = self.C * self.size.n_rows / max(sums.n_rows, 1)
        gradient = sums.gradient.ravel()
        norm = math.sqrt(self._penalise(w, scale, gradient))
        weights, b = query.coefficients[:, :-1], query.coefficients[:, -1]
        penalty = (
            self.ridge * sum(self.ops.dot(v, v) for v in weights) + self.intercept_ridge * b @ b
        )
        value = float(penalty / 2 + scale * sums.loss)
        # Near a hard margin, a step that only lets go of some rows gains no more than their
        # tiny loss, yet opens the way to a large one.
        stake = 10 * scale * sums.loss if self.loss.has_active_set and self.ridge else math.inf
        details = Details(query, scale, sums.curvature, sums.column_sums)
        return Point(w, value, gradient, norm, sums.rounding, details, stake)

    def _penalise(self, v: np.ndarray, scale: float, out: np.ndarray) -> float:
        """Turn the data term's derivative into f's, in place; return its squared norm."""
        lines, vectors = out.reshape(self.shape), v.reshape(self.shape)
        intercepts = lines[:, -1]
        intercepts *= scale * self.has_intercept
        intercepts += self.intercept_ridge * vectors[:, -1]
        pairs = zip(vectors[:, :-1], lines[:, :-1], strict=True)
        squares = sum(self.ops.combine(self.ridge, x, scale, y) for x, y in pairs)
        return squares + float(intercepts @ intercepts)

    def _query_at(self, point: Point) -> Query:
        return replace(point.details.query, precise=self.precise, wants_column_sums=False)

    def _product_at(self, point: Point) -> Operator:
        query = self._query_at(point)

        def product(v: np.ndarray) -> np.ndarray:
            out = self.term.product(query, v.reshape(self.shape)).ravel()
            self.n_passes += 1 / self.stride
            self._penalise(v, point.details.scale, out)
            return out

        return product

    def _preconditioner(self, solve: Operator) -> Operator:
        """Keep the softmax where each column's coefficients sum to zero, as its optimum does.

        The loss is flat across that space, which no preconditioner for single outputs can know.
        """

        def centre(r: np.ndarray) -> np.ndarray:
            lines = r.reshape(self.shape)
            return (lines - lines.mean(axis=0)).ravel()

        return (lambda r: centre(solve(centre(r)))) if self.loss.is_softmax else solve
