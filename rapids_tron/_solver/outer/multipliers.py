"""The plain hinge and the ε-insensitive loss, by the method of multipliers (Yan and Li 2020).

A stage smooths the loss, and shifts it in each row by that row's multiplier. Only the rows within
its width have curvature. The stage's objective is nowhere above f, so its minimum is a value of
the dual: f less that minimum is the duality gap.
"""

import math

import numpy as np

from ..._tron.loop import Point, Stopping
from ..convergence import SLACK, WORST_RESOLUTION, confirm, judge
from ..problem import Problem, Smoothed
from ..run import Run, without_sums
from ..status import FitStatus, StopReason
from ..tolerances import EPSILON
from ..tuning import EASY_STEPS, NARROWING, SQUARE_SHARE, STAGE_SHARE
from .continuation import minimize_by_continuation

FIRST_WIDTH = 2.0  # in margins; for regression, in mean losses of a row
MAX_STAGES = 200
ZERO, ZERO_OF_MARGINS = 1e-14, 1e-11  # of f at the start. In a regression, y's mean may make that
STUCK = 0.9  # the ratio between successive gaps at which rounding is taken to have stopped them


def first_width(problem: Problem, start: np.ndarray) -> float:
    """A regression's scale is that of its errors at the start."""
    if not problem.total_weight:
        return FIRST_WIDTH
    loss = Smoothed(problem.datafit, 1.0).update(start, start)
    return FIRST_WIDTH * (loss / problem.total_weight if 0 < loss < math.inf else 1.0)


def minimize_in_stages(run: Run, stopping: Stopping) -> FitStatus:
    objective, ops, wanted = run.objective, run.objective.ops, stopping.tol**2
    datafit = objective.problem.smoothed
    total_weight = objective.problem.total_weight
    best, lower = without_sums(run.point)._replace(value=math.inf), 0.0  # f's minimum is between
    gap, is_last, share = 0.1, False, ZERO if total_weight else ZERO_OF_MARGINS
    zero = share * abs(run.point.value)
    if objective.dual_value > 0:  # dual ascent expects to have reached the optimum
        loss = datafit.update(best.w, ops.to_host(best.w))
        value = objective.penalty_at(best.w) + objective.C * loss
        if value - objective.dual_value <= wanted * value:
            run.result = run.result._replace(point=best._replace(value=value))
            return FitStatus(max(1 - objective.dual_value / value, 0.0))
        run.move_to(best.w)
    for number in range(MAX_STAGES):
        stage, n_steps = _stage(max(gap, wanted), stopping.max_iter), len(run.result.history)
        stage = stage._replace(least_goal=share * zero / objective.size.n_rows)  # it has squares
        if number or not objective.problem.penalty.is_present:
            run.minimize(stage)
        else:
            minimize_by_continuation(run, stage)
        # The first stage's check sees to huge cells, and the last one's makes the gap a bound.
        status = confirm(run, stage) if is_last or not number else judge(run, stage)
        point, loss = run.point, datafit.update(run.point.w, ops.to_host(run.point.w))
        if (value := objective.penalty_at(point.w) + objective.C * loss) <= best.value:
            best = without_sums(point)._replace(value=value)
        if status.converged:
            lower = point.value - status.gap * abs(point.value)
        before, gap = gap, float(np.clip(1 - lower / best.value, 0, 1)) if best.value else 0.0
        if best.value <= zero + _score_rounding(run):
            status = FitStatus(0.0)
            break
        if best.value - max(point.value - point.bound, 0.0) <= wanted * best.value:
            status = FitStatus(gap)  # by the penalty's own bound, which is proof
            break
        is_rounding = best.value - lower <= SLACK * (point.noise + point.resolution)
        is_close = gap <= wanted or (is_rounding and gap >= STUCK * before)
        if is_last and is_close and status.reason in (None, StopReason.NO_DESCENT):
            status = _at_rest(gap, wanted, best)
            break
        if status.reason is StopReason.MAX_ITER or (is_last and is_close):
            break
        width, is_last = datafit.smoothing.width, is_close
        if not status.converged:
            width *= NARROWING[1]
        elif not is_close:
            width /= np.clip(EASY_STEPS / max(len(run.result.history) - n_steps, 1), *NARROWING)
        if total_weight and value:  # not the loss alone, which is 0 if all rows lie within ε
            width = min(width, FIRST_WIDTH * value / objective.C / total_weight)
        datafit.smoothing = datafit.smoothing._replace(width=float(width))
        run.restart(objective.C, point.w)
    else:
        status = status._replace(reason=StopReason.NO_DESCENT)
    run.result = run.result._replace(point=best)
    return status if status.converged else status._replace(gap=gap)


def _score_rounding(run: Run) -> float:
    """What may be left of an f whose optimum is 0: at a kink, a score's error counts in full."""
    objective, width = run.objective, run.objective.problem.smoothed.smoothing.width
    weight = objective.C * (objective.problem.total_weight or objective.size.n_rows)
    return SLACK * math.sqrt(weight * width * run.point.resolution)


def _at_rest(gap: float, wanted: float, best: Point) -> FitStatus:
    """A gap that is still wide is held open by rounding; unless f is no more than that."""
    if gap <= max(WORST_RESOLUTION, wanted):
        return FitStatus(gap)
    is_zero = best.value <= SLACK * best.noise
    return FitStatus(0.0) if is_zero else FitStatus(gap, StopReason.ROUNDING)


def _stage(gap: float, max_iter: int) -> Stopping:
    """A non-smooth f grows with w's error, and the stage's objective only with its square."""
    return Stopping(math.sqrt(max(min(STAGE_SHARE, SQUARE_SHARE * gap) * gap, EPSILON)), max_iter)
