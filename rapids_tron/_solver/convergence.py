"""Whether a fit that the loop has ended is at the optimum. Where that is in doubt, it goes on.

The penalty's bound on the gap is proof. A small Newton decrement is not: it holds only while the
curvature does. One huge cell supplies nearly all of its column's curvature, which is gone once
that row is a little further on the right side. So the curvature is measured again beyond the step.

A small gap is not enough either. Where a few rows hold nearly all of f, the others can be far off
within it. So each coefficient's own Newton step must be small too, in units of the score.
"""

import math
from collections.abc import Callable

import numpy as np

from .._tron.loop import Point, Stopping
from .._tron.vectors import LastEntries, Vector
from .formulas import long_moves, unsettled
from .newton.base import Probe, StepSolver
from .run import Run, without_sums
from .shortcuts import Event
from .status import FitStatus, StopReason

SLACK = 10  # by this factor an estimate of the gap may be out
# A probe lies so many steps ahead, if the step is as large as the goal. A row that rules a
# direction moves its score by 1 in each, and so keeps e⁻⁸ of its curvature.
REACH, MAX_REACH = 8, 1e3
MAX_DOUBTS = 30
SETTLED = 100  # times `tol`: the most that a coefficient's own Newton step may still move a score
# Correlated columns trade places in the whole step. So under a penalty it may be so many times as
# long, unless it gains over that share of the step before.
HELD, SLOW = 30, 0.1
WORST_RESOLUTION = 1e-5  # of f; or else the fit is exact, with f within EXACT of its resolution
EXACT, LEFT = 1e3, 1e-6  # and has left at most this share of f(0)


def confirm(
    run: Run, stopping: Stopping, explain: Callable[[], FitStatus | None] | None = None
) -> FitStatus:
    """`explain` may find that a collapse of the curvature, or steps that stay long, end the fit."""
    status = _confirm_gap(run, stopping, explain)
    for _ in range(MAX_DOUBTS):
        if status.reason or not (goal := _settling_goal(run, stopping.tol)):
            break
        if explain and (found := explain()):
            return found
        explain, n_iter = None, run.result.n_iter
        run.objective.note(Event.DOUBT)
        run.move_to(run.point.w)
        run.minimize(stopping._replace(tol=math.sqrt(goal / run.point.magnitude)))
        if run.result.n_iter >= stopping.max_iter and not run.result.converged:
            return status._replace(reason=StopReason.MAX_ITER)
        if run.result.n_iter == n_iter or not run.result.converged:  # rounding allows no more
            break
    return status


def _settling_goal(run: Run, tol: float) -> float:
    """A gap at which the coefficients that are still moving would have settled; or 0."""
    objective, point, step = run.objective, run.point, run.result.step
    if point.gradient is None or not objective.loss.is_smooth or not tol * point.magnitude:
        return 0.0
    ops, (_, scale, moments, *_) = objective.ops, point.details
    # With a link or a margin, a score has a unit. If not, the rows' mean error serves as one.
    move, spread = SETTLED * tol, 0.0
    if not (objective.loss.classifies or objective.loss.link):
        move, spread = 0.0, move * math.sqrt(2 * point.magnitude / scale)
    ridge, centre, last = objective.least_ridge(), objective.centre, LastEntries(moments)
    least_curvature = min(ridge, scale * np.min(centre.d_sums)) if centre else ridge
    if 2 * min(point.bound, tol**2 * point.magnitude) <= least_curvature * move**2:
        return 0.0  # the gap leaves no room for such a step, and a device need not be waited for
    constants = last, ridge, tol, move, spread, scale
    inverse_gain, excess = ops.apply(unsettled, (point.gradient, moments, point.w), constants), 0.0
    if step and step.predicted > 0 and (move or objective.loss.can_separate):
        # Columns may move some rows only together, which the whole step shows.
        vectors = step.s, moments, centre.means if centre else ops.zeros(), point.w
        gains = [one.predicted for one in run.result.history if one.predicted != step.predicted]
        is_slow = bool(gains) and step.predicted > SLOW * gains[-1]
        is_held = not (is_slow or objective.problem.penalty.has_free_columns)
        most = SETTLED * tol * (HELD if is_held else 1)
        excess = float(ops.apply(long_moves, vectors, (last, tol, most))) / step.predicted
    goal = 1 / np.float64(float(inverse_gain) + excess)
    is_resolved = goal > objective.least_residual(point) + point.resolution
    return goal / SLACK if is_resolved and goal < SLACK * tol**2 * point.magnitude else 0.0


def _confirm_gap(
    run: Run, stopping: Stopping, explain: Callable[[], FitStatus | None] | None
) -> FitStatus:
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
    is_exact |= objective.loss.is_nonnegative and value <= stopping.least_goal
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
