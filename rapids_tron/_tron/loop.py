"""The outer loop of TRON (Lin, Weng and Keerthi 2008, with the radius rule of Hsia et al. 2017)."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from .subproblem import Step, Subproblem
from .vectors import Vector, Vectors

ACCEPT, POOR, GOOD = 1e-4, 0.25, 0.75  # LIBLINEAR's thresholds on actual / predicted decrease


class Point(NamedTuple):
    w: Vector
    value: float
    gradient: Vector
    gradient_norm: float
    noise: float  # the error to expect in `value`
    details: Any = None  # the objective's own
    # A predicted decrease ends the fit only if it is small beside both this and |f|.
    decrease_scale: float = math.inf
    slope: float = 0.0  # along the step that led here
    resolution: float = 0.0  # the gap that may come of rounding w itself
    bound: float = math.inf  # the most that the gap can be
    scale: float = math.inf  # what `tol` is relative to, if it is less than |f|
    is_exponential: bool = False  # f may grow so along a step

    @property
    def magnitude(self) -> float:
        """What shares of f are taken of."""
        return min(abs(self.value), self.scale)


class Objective(Protocol):
    def evaluate(self, w: Vector, step: Vector | None = None) -> Point: ...

    def model(self, point: Point) -> tuple[Point, Subproblem]:
        """The quadratic model at a point that the loop has moved to, and that point.

        It is a new evaluation if the first was too rough to make a model from.
        """

    def learn(self, step: Step) -> None:
        """Take note of how the latest model was solved."""

    def drop_shortcut(self, point: Point, stalled: bool) -> Point | None:
        """After a rejected step or a stall: evaluate again more exactly, or return None."""


class Iteration(NamedTuple):
    """One trial step. `objective` and `gradient_norm` are from before it, `radius` from after."""

    iteration: int
    objective: float
    gradient_norm: float
    actual: float
    predicted: float
    radius: float
    n_cg_iter: int
    on_boundary: bool
    accepted: bool


class Result(NamedTuple):
    point: Point
    converged: bool
    n_iter: int
    n_cg_iter: int
    history: list[Iteration]
    # The model's last word, unless the bound or the rule ended the fit. One that is small enough
    # to end it has been tried only if it `is_worth_a_pass`.
    step: Step | None

    def followed_by(self, later: "Result") -> "Result":
        """With the steps of both as one series."""
        steps = [step._replace(iteration=self.n_iter + step.iteration) for step in later.history]
        n_iter, n_cg_iter = self.n_iter + later.n_iter, self.n_cg_iter + later.n_cg_iter
        return later._replace(n_iter=n_iter, n_cg_iter=n_cg_iter, history=self.history + steps)


class Stopping(NamedTuple):
    """Stop at an estimated gap of tol²·|f|, or where `rule` says so, or after `max_iter` steps."""

    tol: float
    max_iter: int
    rule: Callable[[Point], bool] | None = None
    least_goal: float = 0.0  # a gap that is only rounding, even if f is no larger

    def goal(self, point: Point) -> float:
        return max(self.tol**2 * point.magnitude, point.resolution, self.least_goal)

    def or_when(self, rule: Callable[[Point], bool]) -> "Stopping":
        return self._replace(rule=lambda point: rule(point) or bool(self.rule and self.rule(point)))


def minimize(
    objective: Objective,
    point: Point,
    stopping: Stopping,
    ops: Vectors,
    observe: Callable[[Iteration, Point], None] | None = None,
) -> Result:
    """Minimise from an evaluated point. `observe` gets each trial and the point held after it."""
    history: list[Iteration] = []
    n_iter = n_cg_iter = 0
    radius = last_predicted = math.inf
    retry: Step | None = None

    def result(converged: bool, step: Step | None = None) -> Result:
        return Result(point, converged, n_iter, n_cg_iter, history, step)

    while True:
        goal = stopping.goal(point)
        if point.bound <= goal or not point.gradient_norm:
            return result(True)
        if stopping.rule and stopping.rule(point):
            return result(True)
        if (step := retry) is None:
            point, model = objective.model(point)
            step = model.step(point.gradient, radius, goal, ops)
            objective.learn(step)
            del model  # vectors can be as large as the data
        n_cg_iter += step.n_products
        if not math.isfinite(step.predicted):  # the solve has overflowed, and no cut would help
            if not (exact := objective.drop_shortcut(point, True)):
                return result(False)
            point, retry = exact, None
            continue
        least_decrease = min(goal, max(stopping.tol**2 * point.decrease_scale, point.resolution))
        is_last = step.predicted <= least_decrease and not step.cut_short
        if is_last and not step.is_worth_a_pass:
            return result(True, step)
        if n_iter >= stopping.max_iter:
            return result(False, step)

        trial, actual, slope = _try(objective, point, step, ops)
        accepted, in_noise = actual > ACCEPT * step.predicted, step.predicted <= point.noise
        retry = None if accepted else _shortened(step, actual, slope, trial, ops)
        radius = retry.length if retry else _next_radius(radius, step, actual, slope)
        if in_noise and not step.cut_short:  # rounding says nothing of how far to trust the model
            radius = math.inf
        history.append(
            Iteration(
                n_iter + 1,
                point.value,
                point.gradient_norm,
                actual,
                step.predicted,
                radius,
                step.n_products,
                step.cut_short,
                accepted,
            )
        )
        stalled = in_noise and (not accepted or step.predicted > last_predicted / 2)
        if accepted:
            point, n_iter = trial, n_iter + 1
            last_predicted = math.inf if step.cut_short else step.predicted
        del trial
        if observe:
            observe(history[-1], point)
        if is_last:
            return result(True, step)
        if stalled or not accepted:
            if exact := objective.drop_shortcut(point, stalled):
                point, retry, radius, last_predicted = exact, None, math.inf, math.inf
                del exact
            elif stalled:  # as close as rounding allows, unless the region has collapsed
                return result(not step.cut_short, step)
        del step


def _try(
    objective: Objective, point: Point, step: Step, ops: Vectors
) -> tuple[Point, float, float]:
    """The point at the step's end, the actual decrease, and the slope at the step's start."""
    slope = ops.dot(point.gradient, step.s) if step.slope is None else step.slope
    trial = objective.evaluate(ops.add(point.w, step.s), step.s)
    slope, actual = float(slope), float(point.value - trial.value)
    if step.predicted <= point.noise and abs(actual) <= 10 * point.noise:
        # f's rounding hides such a step, but the trapezoid rule on the slopes shows it.
        actual = -(slope + trial.slope) / 2
    is_finite = math.isfinite(actual) and math.isfinite(trial.gradient_norm)
    return trial, actual if is_finite else -math.inf, slope


def _shortened(step: Step, actual: float, slope: float, end: Point, ops: Vectors) -> Step:
    """Back along a rejected step, which takes no new conjugate gradient.

    Along it, f is taken for the model plus c (t - t₀)² beyond some t₀, as when rows join the
    active set. The value and the slope at the far end give c and t₀.
    """
    curvature = -2 * (slope + step.predicted)
    excess, excess_slope = step.predicted - actual, end.slope - slope - curvature
    share = 0.1
    if 0 < excess < math.inf:
        reach = 2 * excess / excess_slope if excess_slope > 2 * excess else 1.0
        wall = 2 * excess / reach**2
        # If f ends up rising less than quadratically, the turn could lie anywhere.
        least = 1e-12 if excess_slope > 1.99 * excess else 0.02
        share = min(max((wall * (1 - reach) - slope) / (max(curvature, 0) + wall), least), 0.9)
        if end.is_exponential and excess_slope > 2 * excess > 2 * step.predicted:
            back = math.log(excess / step.predicted) * excess / excess_slope
            share = min(share, max(1 - back, 0.01))  # to where the excess is the gain
    predicted = -share * (slope + share * curvature / 2)
    s, length = ops.scaled(share, step.s), share * step.length
    return Step(s, length, predicted, 0, True, slope=None if step.slope is None else share * slope)


def _next_radius(radius: float, step: Step, actual: float, slope: float) -> float:
    # The minimum of the parabola through f(w), its slope along s and f(w + s).
    bend = -actual - slope
    best = step.length * (4.0 if bend <= 0 else -slope / (2 * bend))
    is_first = radius == math.inf
    radius = step.length if is_first else radius
    if actual < POOR * step.predicted:
        return min(max(best, 0.25 * radius), 0.5 * radius)
    if actual < GOOD * step.predicted:
        return min(max(best, 0.25 * radius), 4 * radius)
    if step.cut_short:  # the better the model, the faster the region recovers from a collapse
        return radius * max(4, 0.1 / (abs(actual / step.predicted - 1) + 1e-4))
    return 4 * radius if is_first else min(max(best, radius), 4 * radius)
