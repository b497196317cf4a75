"""The outer loop of TRON (Lin, Weng and Keerthi 2008, with the radius rule of Hsia et al. 2017)."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from .subproblem import Model, Step, solve
from .vectors import Vectors

ACCEPT, POOR, GOOD = 1e-4, 0.25, 0.75  # thresholds on actual / predicted decrease


@dataclass
class Point:
    w: np.ndarray
    value: float
    gradient: np.ndarray
    gradient_norm: float
    rounding: float = 1e-14  # the relative error to expect in `value`
    details: Any = None  # the objective's own
    stake: float = math.inf  # what a step's predicted decrease is compared with, if less than |f|


class Objective(Protocol):
    convexity: float  # a lower bound on the Hessian's eigenvalues, or 0

    def evaluate(self, w: np.ndarray) -> Point: ...

    def model(self, point: Point) -> Model:
        """The quadratic model at a point that the loop has moved to."""

    def sharpen(self, point: Point, stalled: bool) -> Point | None:
        """After a rejected step or a stall: drop a shortcut and evaluate again, or return None."""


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
    untried: np.ndarray | None  # the step that was too small to be worth an evaluation


class Stopping(NamedTuple):
    """Stop at an estimated gap of tol²·|f|, or where `rule` says so, or after `max_iter` steps."""

    tol: float
    max_iter: int
    rule: Callable[[Point], bool] | None = None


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
    # Separable data with no penalty drives f to zero, where no relative gap is ever reached.
    negligible = 0.0 if objective.convexity else 1e-6 * abs(point.value)
    retry: Step | None = None

    def result(converged: bool, untried: np.ndarray | None = None) -> Result:
        return Result(point, converged, n_iter, n_cg_iter, history, untried)

    while True:
        goal = stopping.tol**2 * max(abs(point.value), negligible)
        # Strong convexity bounds the gap by |g|² / (2 convexity).
        if point.gradient_norm <= math.sqrt(2 * objective.convexity * goal):
            return result(True)
        if stopping.rule and stopping.rule(point):
            return result(True)
        step = retry or solve(
            objective.model(point), point.gradient, radius, goal, objective.convexity, ops
        )
        n_cg_iter += step.n_products
        is_last = step.predicted <= min(goal, stopping.tol**2 * point.stake) and not step.cut_short
        if is_last and not step.n_products:
            return result(True, step.s)
        if n_iter >= stopping.max_iter:
            return result(False)

        trial = objective.evaluate(ops.apply(np.add, point.w, step.s))
        slope = ops.dot(point.gradient, step.s)
        end_slope = ops.dot(trial.gradient, step.s)
        actual = float(point.value - trial.value)
        noise = point.rounding * max(abs(point.value), negligible)
        in_noise = step.predicted <= noise
        if in_noise and abs(actual) <= 10 * noise:  # f cannot show such a step; the gradients can
            actual = -(slope + end_slope) / 2
        if not (math.isfinite(actual) and math.isfinite(trial.gradient_norm)):
            actual = -math.inf
        accepted = actual > ACCEPT * step.predicted
        retry = None if accepted else _shortened(step, actual, slope, end_slope)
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
        if observe:
            observe(history[-1], point)
        if is_last:
            return result(True)
        if stalled or not accepted:
            if sharper := objective.sharpen(point, stalled):
                point, retry, radius, last_predicted = sharper, None, math.inf, math.inf
            elif stalled:  # as close as rounding allows, unless the region has collapsed
                return result(not step.cut_short)


def _shortened(step: Step, actual: float, slope: float, end_slope: float) -> Step:
    """Back along a rejected step, which takes no new conjugate gradient.

    Along it, f is taken for the model plus c (t - t₀)² beyond some t₀, as when rows join the
    active set. The value and the slope at the far end give c and t₀.
    """
    curvature = -2 * (slope + step.predicted)
    excess, excess_slope = step.predicted - actual, end_slope - slope - curvature
    share = 0.1
    if 0 < excess < math.inf:
        reach = 2 * excess / excess_slope if excess_slope > 2 * excess else 1.0
        wall = 2 * excess / reach**2
        share = min(max((wall * (1 - reach) - slope) / (max(curvature, 0) + wall), 0.02), 0.9)
    predicted = -share * (slope + share * curvature / 2)
    return Step(share * step.s, share * step.length, predicted, 0, True)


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
    return 4 * radius if step.cut_short or is_first else min(max(best, radius), 4 * radius)
