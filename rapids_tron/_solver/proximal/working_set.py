"""Wide data with a sparse model: a step is a whole fit of a copy of the few columns that matter.

The next pass over all columns then checks the rest (Johnson and Guestrin 2015).
"""

import math
from dataclasses import replace

import numpy as np

from ..._tron.loop import Point, Stopping
from ..._tron.subproblem import Step, Subproblem
from ..._tron.vectors import Vectors
from ..objective import Objective
from ..plan import StepMethod
from ..problem import Problem
from ..run import Run
from ..shortcuts import Event
from ..tuning import INDEPENDENT, LEAST_NEWCOMERS, LONG_WITHOUT_COPY, SHARE_LEFT
from .base import Proposal, Proximal
from .direct import ProximalDirect
from .matrix_free import ProximalMatrixFree

MAX_STEPS = 30  # of the fit of a copy


class WorkingSet(ProximalMatrixFree):
    last_gain = math.inf
    copies: bool | None = None  # by the first point, or once a solve has been long
    may_copy = True

    def model(self, point: Point) -> tuple[Point, Subproblem]:
        if self.copies is None:
            point = self.measure(point)
            self.copies = self._overlap(point) > INDEPENDENT
        elif not self.copies or not math.isfinite(point.details.sensitivity):
            point = self.measure(point)
        return point, Proposal(self._by_copy if self.copies else self.find_step, point)

    def learn(self, step: Step) -> None:
        super().learn(step)
        if step.n_products >= LONG_WITHOUT_COPY and self.may_copy:
            self.copies = True

    def diagonal(self, point: Point) -> np.ndarray:
        if self.copies:
            self.measure(point)
        return super().diagonal(point)

    def free_step(self, w: np.ndarray, goal: float) -> np.ndarray:
        self.copies = self.may_copy = False  # a copy's fit would know only the penalty's own bounds
        return super().free_step(w, goal)

    def _overlap(self, point: Point) -> float:
        """The curvature along the first direction, over what the diagonal alone would give."""
        p = point.gradient / self.positive_diagonal(point)
        curvature = self.product_on(point, p, self.separable.zero)(p, 0.0)[1]
        return float(curvature) / np.vdot(p, point.gradient)

    def _by_copy(self, point: Point, goal: float, n_least: int = LEAST_NEWCOMERS) -> Step:
        is_in = ((point.w != 0) | self.separable.terms.is_free(point.w))[:, :-1].any(axis=0)
        violations = abs(point.gradient[:, :-1]).max(axis=0) * ~is_in
        waiting, room = np.flatnonzero(violations), max(n_least, int(is_in.sum()))
        if is_crowded := len(waiting) > room:
            waiting = waiting[np.argpartition(-violations[waiting], room)[:room]]
        is_in[waiting] = True
        own_goal = max(goal, SHARE_LEFT * min(self.last_gain, abs(point.value)) * is_crowded)
        step = self._fit_copy(point, np.flatnonzero(is_in), own_goal)
        if step is None:
            self.copies = self.may_copy = False
            return self.find_step(self.measure(point), goal)
        self.last_gain = step.predicted
        if is_crowded and step.predicted <= goal:  # the fit may end only with all of them in
            return self._by_copy(point, goal, 4 * room)
        return step

    def _fit_copy(self, point: Point, columns: np.ndarray, goal: float) -> Step | None:
        objective, whole = self.objective, self.objective.problem
        if not (whole.local and whole.facts().can_compact):
            return None
        if not (copy := whole.local.compacted(columns)):
            return None
        size, at = copy.facts().size, np.append(columns, whole.size.n_columns)
        problem = Problem.of(copy, size, whole.loss, whole.penalty.of_columns(columns)).counted()
        problem = replace(problem, is_compact=True, offset_square=whole.offset_square)
        inner = Objective(problem, Vectors((len(point.w), len(at))))
        inner.C = objective.C
        if not objective.shortcuts.float32:
            inner.note(Event.ROUNDING)
        solver = proximal_solver(inner)
        solver.is_hard = self.is_hard
        run = Run(solver, first := solver.evaluate(point.w.take(at, axis=1)))
        run.minimize(Stopping(math.sqrt(goal / abs(point.value)), MAX_STEPS))
        end, converged, n_iter, n_products, _, last = run.result
        w, gain = end.w, first.value - end.value
        if last and not n_iter and not last.is_worth_a_pass:  # so it has not been tried
            w, gain = w + last.s, last.predicted
        self.is_hard = solver.is_hard
        n_passes = 2 + problem.counter.n_passes * size.n_values / whole.size.n_values  # 2 to copy
        whole.counter.add(n_passes / objective.stride)
        (s := self.ops.zeros())[:, at] = w - first.w
        changes_zeros = bool(((w == 0) != (first.w == 0)).any())
        # The model is f itself, so no radius applies.
        return Step(
            s, 0.0, max(gain, 0.0), n_products, not converged, (0.0, 0.0), -2 * gain, changes_zeros
        )


def proximal_solver(objective: Objective) -> Proximal:
    if objective.plan.is_direct:
        return ProximalDirect(objective)
    copies = objective.plan.step is StepMethod.WORKING_SET
    return (WorkingSet if copies else ProximalMatrixFree)(objective, ProximalDirect)
