"""Whether a fit that the loop has ended is at the optimum. Where that is in doubt, it goes on.

The penalty's bound on the gap is proof. A small Newton decrement is not: it holds only while the
curvature does. One huge cell supplies nearly all of its column's curvature, which is gone once
that row is a little further on the right side. So the curvature is measured again beyond the step.
"""

import math
from collections.abc import Callable

import numpy as np

from .._tron.loop import Point, Stopping
from .._tron.vectors import Vector
from .run import Run, without_sums
from .shortcuts import Event
from .status import FitStatus, StopReason
from .steps import Probe, StepSolver

SLACK = 10  # by this factor an estimate of the gap may be out
# A probe lies so many steps ahead, if the step is as large as the goal. A row that rules a
# direction moves its score by 1 in each, and so keeps e⁻⁸ of its curvature.
REACH, MAX_REACH = 8, 1e3
MAX_DOUBTS = 30
WORST_RESOLUTION = 1e-5  # of f; or else the fit is exact, with f within EXACT of its resolution
EXACT, LEFT = 1e3, 1e-6  # and has left at most this share of f(0)


def confirm(
    run: Run, stopping: Stopping, explain: Callable[[], FitStatus | None] | None = None
) -> FitStatus:
    """`explain` may find that a collapse of the curvature ends the fit."""
    objective, is_repeated, column, stuck = run.objective, False, None, None
    before: Point | None = None  # the leaps that have gained nothing yet
    for _ in range(MAX_DOUBTS):
        value, goal = run.point.value, max(stopping.goal(run.point), run.point.noise)
        if before and value < before.value - goal:
            before = None
        if not run.result.converged or not run.result.step or run.point.bound <= SLACK * goal:
            break
        if run.result.step.n_products and not is_repeated:
            # Conjugate gradient finds the flattest directions last: a second solve must agree.
            objective.note(Event.DOUBT)
            run.minimize(stopping)
            is_repeated = run.point.value >= value - SLACK * goal
            continue
        if objective.loss.is_quadratic:
            break
        ahead = _ahead(run, goal)
        if (column := _collapsed_column(run.solver, run.point, ahead, goal)) is None:
            break
        objective.note(Event.DOUBT)
        if explain and (status := explain()):
            return status
        ahead = _ahead(run, goal) if explain and run.result.step else ahead
        before, is_repeated = before or without_sums(run.point), False
        diagonal = run.solver.diagonal(run.point) if objective.separable else None
        run.move_to(ahead)
        run.minimize(stopping)
        if (
            diagonal is not None
            and (run.solver.diagonal(run.point) > diagonal / 2)[diagonal > 0].all()
        ):
            before = None  # the fit has come back, and the curvature with it
            break
    else:
        stuck = FitStatus(1.0, StopReason.COLLAPSE, column)
    if (column := run.solver.unresolved_column(run.point)) is not None:
        stuck = FitStatus(1.0, StopReason.ROUNDING, column)
    status = stuck or judge(run, stopping)
    if before:  # they would only leave larger coefficients
        run.result = run.result._replace(point=before)
    return status


def judge(run: Run, stopping: Stopping) -> FitStatus:
    """By the loop's own estimates."""
    objective, result = run.objective, run.result
    point, step = result.point, result.step
    value, gap = abs(point.value), point.bound if point.gradient_norm else 0.0
    if step and not step.cut_short:
        gap = min(gap, step.predicted)
    gap = min(gap + point.resolution, value) / value if value else 0.0
    # Coefficients that have run off resolve f no better, but they leave much of it.
    is_exact = value <= EXACT * point.resolution and value <= LEFT * abs(objective.value_at_zero())
    if is_exact and (result.converged or objective.loss.is_nonnegative):
        return FitStatus(0.0)
    if not result.converged and result.n_iter >= stopping.max_iter:
        return FitStatus(gap, StopReason.MAX_ITER)
    if not result.converged:
        return FitStatus(gap, StopReason.NO_DESCENT, _largest(objective.moments_at_zero()))
    if step and gap > max(WORST_RESOLUTION, SLACK * stopping.tol**2):
        terms = run.solver.diagonal(point) * objective.ops.to_host(point.w) ** 2
        is_intercept = terms[:, -1].sum() > SLACK * terms[:, :-1].sum()
        return FitStatus(gap, StopReason.ROUNDING, None if is_intercept else _largest(terms))
    return FitStatus(gap)


def _ahead(run: Run, goal: float) -> Vector:
    step, ops = run.result.step, run.objective.ops
    assert step is not None
    reach = REACH * math.sqrt(max(goal / step.predicted, 1.0)) if step.predicted > 0 else 0.0
    return run.objective.feasible(ops.add(run.point.w, ops.scaled(min(reach, MAX_REACH), step.s)))


def _collapsed_column(solver: StepSolver, point: Point, ahead: Vector, goal: float) -> int | None:
    """The likely column, if the curvature has collapsed at `ahead` while f still falls there."""
    diagonal, gradient = solver.diagonal(point), solver.ops.to_host(point.gradient)
    column = None
    for probe in solver.probes(ahead):
        # Where the gradient changes sign, the minimum lies between the two points.
        squares = gradient**2
        if probe.gradient is not None:
            squares = np.minimum(squares, probe.gradient**2) * (gradient * probe.gradient > 0)
        is_open = squares > 2 * SLACK * goal * solver.objective.ridges()
        is_suspect = is_open & (SLACK * probe.diagonal < diagonal)
        if is_suspect.any():
            column = _largest(diagonal * is_suspect)
        elif _decrement_grows(solver, point, probe, goal):
            column = _largest(diagonal)
        else:
            return None
    return column


def _decrement_grows(solver: StepSolver, point: Point, probe: Probe, goal: float) -> bool:
    """The same test across columns, where a large mean can hide a collapse from the diagonal."""
    if probe.precondition is None:
        return False
    direction, decrement = probe.precondition(point.gradient)
    if not float(decrement) > 2 * SLACK * goal:
        return False
    return probe.gradient is None or np.vdot(probe.gradient, solver.ops.to_host(direction)) > 0


def _largest(values: np.ndarray) -> int:
    return int(abs(values[:, :-1]).sum(axis=0).argmax())
