"""The plain hinge and the ε-insensitive loss, by the method of multipliers (Yan and Li 2020).

A stage rounds the kink, and shifts it in each row by that row's multiplier. Only the rows within
the rounding have curvature. The stage's objective is nowhere above f, so its minimum is a value of
the dual: f less that minimum is the duality gap.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ..._model.datafit import Query, Rounding, Size, Term
from ..._tron.loop import Point, Stopping
from ..convergence import SLACK, WORST_RESOLUTION, confirm, judge
from ..objective import EPSILON
from ..run import Run, without_sums
from ..status import Trouble, Verdict
from .continuation import minimize_with_kinks

FIRST_WIDTH = 2.0  # in margins; for regression, in mean losses of a row
MAX_STAGES = 200
# These were tuned on the benchmark's problems. A narrower rounding takes fewer stages, but more
# steps in each: it narrows by the ratio of EASY_STEPS to the last stage's, within these limits.
EASY_STEPS, NARROWING = 4, (1.2, 4.0)
STAGE_SHARE, SQUARE_SHARE = 0.005, 1e3  # of the last gap and of its square, that a stage may leave
STUCK = 0.9  # the ratio between successive gaps at which rounding is taken to have stopped them


class RoundedTerm:
    """Asks its term for the present stage."""

    def __init__(self, term: Term, rounding: Rounding) -> None:
        self.term, self.rounding = term, rounding

    def __getattr__(self, name: str) -> Any:
        method = getattr(self.term, name)
        if name not in ("evaluate", "product", "block_product", "factors"):
            return method
        return lambda query, *operands: method(replace(query, rounding=self.rounding), *operands)

    def compacted(self, columns: np.ndarray) -> tuple[Term, Size] | None:
        """A copy could not work out the multipliers."""
        return None

    def move(self, w: Any, on_host: np.ndarray) -> float:
        """Move the multipliers to the slopes at w, and return the data term there."""
        query = Query(w, rounding=self.rounding._replace(is_move=True))
        loss = float(self.term.evaluate(query).loss)
        kept = replace(
            query, coefficients=on_host, rounding=Rounding(self.rounding.width, (), True)
        )
        self.rounding = Rounding(self.rounding.width, (*self.rounding.moves, kept))
        return loss


def rounded_term(term: Term, start: np.ndarray, total_weight: float | None) -> RoundedTerm:
    """The total weight is for regression, whose scale is that of the errors at the start."""
    width = FIRST_WIDTH
    if total_weight:
        loss = RoundedTerm(term, Rounding(1.0)).move(start, start)
        width *= loss / total_weight if 0 < loss < math.inf else 1.0
    return RoundedTerm(term, Rounding(width))


def minimize_in_stages(run: Run, stopping: Stopping, total_weight: float | None) -> Verdict:
    objective, ops, wanted = run.objective, run.objective.ops, stopping.tol**2
    term: Any = objective.term
    best, lower = without_sums(run.point)._replace(value=math.inf), 0.0  # f's minimum is between
    gap, is_last = 0.1, False
    for number in range(MAX_STAGES):
        stage, n_steps = _stage(max(gap, wanted), stopping.max_iter), len(run.result.history)
        if number or not objective.problem.penalty.is_present:
            run.minimize(stage)
        else:
            minimize_with_kinks(run, stage)
        # The first stage's evidence sees to huge cells, and the last one's makes the gap a bound.
        verdict = confirm(run, stage) if is_last or not number else judge(run, stage)
        point, loss = run.point, term.move(run.point.w, ops.to_host(run.point.w))
        objective.n_passes += 1
        if (value := objective.penalty_at(point.w) + objective.C * loss) <= best.value:
            best = without_sums(point)._replace(value=value)
        if verdict.converged:
            lower = point.value - verdict.gap * abs(point.value)
        before, gap = gap, float(np.clip(1 - lower / best.value, 0, 1)) if best.value else 0.0
        if best.value - max(point.value - point.bound, 0.0) <= wanted * best.value:
            verdict = Verdict(gap)  # by the penalty's own bound, which is proof
            break
        is_rounding = best.value - lower <= SLACK * (point.noise + point.resolution)
        is_close = gap <= wanted or (is_rounding and gap >= STUCK * before)
        if is_last and is_close and verdict.trouble in (None, Trouble.NO_DESCENT):
            verdict = _at_rest(gap, wanted, best)
            break
        if verdict.trouble is Trouble.MAX_ITER or (is_last and is_close):
            break
        width, is_last = term.rounding.width, is_close
        if not verdict.converged:
            width *= NARROWING[1]
        elif not is_close:
            width /= np.clip(EASY_STEPS / max(len(run.result.history) - n_steps, 1), *NARROWING)
        if total_weight and loss:
            width = min(width, FIRST_WIDTH * loss / total_weight)
        term.rounding = term.rounding._replace(width=float(width))
        objective.set_C(objective.C)  # which drops what was learnt of the last stage
        run.move_to(point.w)
    else:
        verdict = verdict._replace(trouble=Trouble.NO_DESCENT)
    run.result = run.result._replace(point=best)
    return verdict if verdict.converged else verdict._replace(gap=gap)


def _at_rest(gap: float, wanted: float, best: Point) -> Verdict:
    """A gap that is still wide is held open by rounding; unless f is no more than that."""
    if gap <= max(WORST_RESOLUTION, wanted):
        return Verdict(gap)
    return Verdict(0.0) if best.value <= SLACK * best.noise else Verdict(gap, Trouble.ROUNDING)


def _stage(gap: float, max_iter: int) -> Stopping:
    """At a kink, f grows with w's error, and the stage's objective only with its square."""
    return Stopping(math.sqrt(max(min(STAGE_SHARE, SQUARE_SHARE * gap) * gap, EPSILON)), max_iter)
