"""f(w) = the penalty + C × the data fit: its value and gradient at a point, and its Hessian."""

import math
from dataclasses import replace
from typing import NamedTuple, final

import numpy as np

from .._model.datafit import DIAGONAL, GRAM, Costs, Query
from .._tron.loop import Point
from .._tron.vectors import Scalar, Vector, Vectors
from . import formulas
from .hessian.centring import Centring, diagonals, means_of
from .hessian.hessian import Hessian
from .outer.damping import Damping
from .penalty import Centre, terms_of
from .problem import Problem
from .shortcuts import Event, Shortcuts, after
from .tolerances import EPSILON, FLOAT32_EPSILON, NEGLIGIBLE, score_rounding

MIN_FLOAT32_VALUES = 20_000  # on fewer, float32 saves no time
HEAVY_ROW = 100  # a row's mean loss, beyond which others may have far smaller counts or weights


class Details(NamedTuple):
    query: Query
    scale: float  # C, times the ratio of all rows to those that were summed
    moments: Vector  # the diagonal of XᵀDX: the point's own, or else the latest that is known
    matrices: np.ndarray | None  # XᵀDX, if it was summed for this point
    # Σⱼ Hⱼⱼ wⱼ². Relative errors of ε in the terms xⱼwⱼ of the scores cost f about ε² times it.
    sensitivity: float
    smooth: Vector = None  # the data fit's gradient, if the point's is a subgradient


@final
class Objective:
    def __init__(self, problem: Problem, ops: Vectors, stride: int = 1) -> None:
        self.problem, self.ops, self.stride = problem, ops, stride
        self.datafit, self.size, self.loss = problem.datafit, problem.size, problem.loss
        self.plan = problem.plan()
        self.C = problem.C
        self.has_intercept = problem.penalty.intercept is not None
        self.quadratic, self.separable = terms_of(problem.penalty, ops)
        self.damped = self.quadratic  # with any ridge that only the model has
        self.damping: Damping | None = None
        self.centre: Centre | None = None
        if self.separable:
            self.centre = Centre(self.separable.zero, noise=self.separable.zero)
        self.shortcuts = Shortcuts(float32=self.size.n_values >= MIN_FLOAT32_VALUES)
        self.at_zero: float | None = None  # f there
        self.dual_value = -math.inf  # f is nowhere lower

    def fork(self, ops: Vectors, stride: int) -> "Objective":
        """The same f, whose evaluations change nothing here."""
        other = Objective(self.problem, ops, stride)
        other.C, other.damped = self.C, replace(self.damped, ops=ops)
        other.shortcuts = after(Event.POOR_STEP, self.shortcuts)
        return other

    @property
    def costs(self) -> Costs:
        return self.problem.facts().costs

    def note(self, event: Event) -> None:
        self.shortcuts = after(event, self.shortcuts)

    def evaluate(
        self,
        w: Vector,
        curvature: int,
        step: Vector | None = None,
        products_follow: bool = False,
        old: np.ndarray | None = None,
    ) -> Point:
        """`old` are earlier matrices XᵀDX, which stand in if no curvature is summed."""
        ops, separable = self.ops, self.separable
        if separable and self.problem.penalty.bounds:
            w = separable.within_bounds(w, step)
        query = Query(w, curvature, products_follow, not self.shortcuts.float32, self.stride)
        sums = self.datafit.evaluate(query)
        scale = self.C * self.size.n_rows / max(sums.n_rows, 1)
        moments, matrices = sums.curvature, None
        if curvature == GRAM:
            moments, matrices = diagonals(sums.curvature).copy(), sums.curvature
        elif curvature != DIAGONAL:
            moments = ops.zeros() if old is None else diagonals(old) / self.stride

        # All is queued before the first `float` waits for a device.
        squares = self.quadratic.add_product(formulas.penalised, sums.gradient, w, scale)
        sensitivity = ops.apply(formulas.sensitivity, (moments, w), (self.problem.offset_square,))
        penalty = self.quadratic.squares(w) if self.problem.penalty.ridge and not separable else 0.0
        dual_norm = self.dual_norm(sums.gradient, squares)
        slope = 0.0 if step is None else ops.dot(sums.gradient, step)
        loss, sensitivity = scale * float(sums.loss), scale * float(sensitivity)
        value = float(penalty) / 2 + loss

        epsilon = FLOAT32_EPSILON if sums.rounding > NEGLIGIBLE else EPSILON
        score_errors = epsilon**2 * sensitivity
        if epsilon == FLOAT32_EPSILON and score_errors > NEGLIGIBLE * abs(value):
            self.note(Event.ROUNDING)
            return self.evaluate(w, curvature, step, products_follow, old)
        # Most of the first order of those errors cancels between the rows.
        uncancelled = min(1.0, 10 / math.sqrt(self.size.n_rows / self.stride))
        noise = uncancelled * math.sqrt(2 * abs(loss) * score_errors) + score_errors
        point = Point(
            w,
            value,
            sums.gradient,
            math.sqrt(float(squares)),
            sums.rounding * abs(value) + noise,
            Details(query, scale, moments, matrices, sensitivity),
            10 * loss if self._has_margin else math.inf,
            float(slope),
            EPSILON**2 * sensitivity,
            min(float(dual_norm) / 2, value if self.loss.is_nonnegative else math.inf),
            math.inf if self.loss.is_nonnegative else self._scale(w, value),
            self.loss.is_exponential,
        )
        return separable.added_to(point, step, self.centre) if separable and self.centre else point

    def hessian(self, point: Point) -> Hessian:
        """That of the model. It leaves out the separable term."""
        query = replace(point.details.query, precise=not self.shortcuts.float32)
        return Hessian(self.problem, point, query, self.damped)

    def ridges(self) -> np.ndarray:
        """The diagonal of the model's whole penalty."""
        ridges = self.damped.diagonal
        return ridges + self.separable.on_host.ridge[: len(ridges)] if self.separable else ridges

    def least_ridge(self) -> float:
        """Among the columns'."""
        if self.separable:
            return float(self.ridges()[:-1].min(initial=math.inf))
        return float(np.min(self.quadratic.columns))

    def penalty_at(self, w: Vector) -> float:
        if self.separable:
            return float(self.separable.value(w))
        return float(self.quadratic.squares(w)) / 2

    def dual_norm(self, gradient: Vector, squares: Scalar) -> Scalar:
        if self.separable or self.problem.penalty.has_free_columns:
            return math.inf
        return self.quadratic.dual_norm(gradient, squares, self.centre, self.C)

    def feasible(self, w: Vector) -> Vector:
        """The intercept makes up for what the bounds take from columns with a mean."""
        if not (self.separable and self.centre and self.problem.penalty.bounds):
            return w
        w = self.ops.to_host(w)
        clipped = w.clip(*(bound.reshape(w.shape) for bound in self.separable.on_host[2:]))
        if self.separable.has_free_intercept:
            clipped = w + Centring(self.ops.to_host(self.centre.means)).of_step(clipped - w, -1.0)
        return self.ops.from_host(clipped)

    def origin(self) -> Vector:
        if self.problem.intercept:
            return self.ops.from_host(self.problem.origin())
        return self.ops.zeros()

    def value_at_zero(self) -> float:
        return self.C * float(self.datafit.evaluate(Query(self.origin())).loss)

    def moments_at_zero(self) -> np.ndarray:
        """diag(XᵀDX) where no row is inactive."""
        return self.ops.to_host(self.datafit.evaluate(Query(self.origin(), DIAGONAL)).curvature)

    def light_magnitude(self, point: Point) -> float:
        """The size of f, for telling whether rows separate: without the share of heavy rows."""
        most = HEAVY_ROW * self.C * self.size.n_rows if self.loss.can_separate else math.inf
        return min(point.magnitude, most)

    def least_residual(self, point: Point) -> float:
        """The Σ gⱼ² / Hⱼⱼ that rounding explains. To solve on would follow it where H is flat."""
        return 10 * score_rounding(self.size.n_rows) * point.magnitude

    def damp(self, point: Point) -> None:
        """At a point that has a curvature of its own."""
        if not self.plan.is_damped:
            return
        if not self.damping:
            if (matrices := point.details.matrices) is not None:
                sums = matrices[:, -1]
            else:
                intercepts = np.tile(self.ops.is_last * 1.0, (self.ops.shape[0], 1))
                sums = self.datafit.product(self.hessian(point).query, intercepts)
            width = self.problem.smoothed.smoothing.width
            self.damping = Damping(width / 2, means_of(sums.sum(axis=0)[None])[0])
        gradient = point.gradient
        if not self.separable:  # whose gradient is centred already
            gradient = gradient - gradient[:, -1:] * self.damping.means
        ridges = self.damping.ridges(point.value, gradient, point.details.moments.sum(axis=0))
        self.damped = self.quadratic.plus(ridges)

    @property
    def _has_margin(self) -> bool:
        """Near a hard one, a step that only lets go of some rows gains no more than their tiny
        loss, yet opens the way to a large gain."""
        is_piecewise = self.loss.has_active_set and self.loss.is_smooth
        is_lasso = bool(self.separable) and self.loss.is_quadratic
        return is_piecewise and bool(self.problem.penalty.ridge) and not is_lasso

    def _scale(self, w: Vector, value: float) -> float:
        """The size of f whatever the loss's constant: 1 a row, or what the fit has gained."""
        of_rows = self.C * (self.problem.total_weight or self.size.n_rows)
        if self.stride > 1:
            return of_rows
        if self.at_zero is None:
            self.at_zero = self.value_at_zero() if float(self.ops.dot(w, w)) else value
        return min(of_rows, abs(self.at_zero - value))
