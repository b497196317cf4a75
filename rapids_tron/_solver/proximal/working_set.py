"""Wide data with a sparse model: a step is a whole fit of a copy of the few columns that matter.

The next pass over all columns then checks the rest (Johnson and Guestrin 2015).
"""

import math
from dataclasses import replace

import numpy as np

from ..._tron.loop import Point, Stopping, minimize
from ..._tron.subproblem import Step, Subproblem
from ..._tron.vectors import Vectors
from ..problem import Problem
from ..tuning import INDEPENDENT, LEAST_NEWCOMERS, LONG_WITHOUT_COPY, SHARE_LEFT
from .objective import Proposal, Proximal

MAX_STEPS = 30  # of the fit of a copy


class WorkingSet(Proximal):
    last_gain = math.inf
    copies: bool | None = None  # by the first point, or once a solve has been long
    may_copy = True

    def model(self, point: Point) -> tuple[Point, Subproblem]:
        if self.sums_grams or not math.isfinite(point.details.sensitivity):
            return super().model(point)
        if self.copies is None:
            point = self.measure(point)
            self.copies = self._overlap(point) > INDEPENDENT
            if not self.copies:
                return point, Proposal(lambda goal: self._by_products(point, goal))
        if not self.copies:
            return super().model(point)
        return point, Proposal(lambda goal: self._by_copy(point, goal, LEAST_NEWCOMERS))

    def learn(self, step: Step) -> None:
        super().learn(step)
        if step.n_products >= LONG_WITHOUT_COPY and self.may_copy:
            self.copies = True

    def diagonal(self, point: Point) -> np.ndarray:
        if self.copies and not self.sums_grams:
            self.measure(point)
        return super().diagonal(point)

    def unhindered_step(self, w: np.ndarray, goal: float) -> np.ndarray:
        self.copies = self.may_copy = False  # a copy's fit would know only the penalty's own bounds
        return super().unhindered_step(w, goal)

    def _overlap(self, point: Point) -> float:
        """The curvature along the first direction, over what the diagonal alone would give."""
        p = point.gradient / self._positive_diagonal(point)
        return float(self._product_on(point, p, self.zero)(p, 0.0)[1]) / np.vdot(p, point.gradient)

    def _by_copy(self, point: Point, goal: float, n_least: int) -> Step:
        is_in = (point.w != 0) | self.penalty.is_free(point.w.ravel()).reshape(point.w.shape)
        is_in = is_in[:, :-1].any(axis=0)
        violations = abs(point.gradient[:, :-1]).max(axis=0) * ~is_in
        waiting, room = np.flatnonzero(violations), max(n_least, int(is_in.sum()))
        if is_crowded := len(waiting) > room:
            waiting = waiting[np.argpartition(-violations[waiting], room)[:room]]
        is_in[waiting] = True
        own_goal = max(goal, SHARE_LEFT * min(self.last_gain, abs(point.value)) * is_crowded)
        step = self._fit_copy(point, np.flatnonzero(is_in), own_goal)
        if step is None:
            self.copies = self.may_copy = False
            return self._by_products(self.measure(point), goal)
        self.last_gain = step.predicted
        if is_crowded and step.predicted <= goal:  # the fit may end only with all of them in
            return self._by_copy(point, goal, 4 * room)
        return step

    def _fit_copy(self, point: Point, columns: np.ndarray, goal: float) -> Step | None:
        local = self.problem.local
        if not (local and self.problem.facts().can_compact and (copy := local.compacted(columns))):
            return None
        size, at = copy.facts().size, np.append(columns, self.size.n_columns)
        problem = Problem.of(copy, size, self.loss, self.problem.penalty.of_columns(columns))
        problem = replace(
            problem, is_compact=True, offset_square=self.problem.offset_square
        ).counted()
        inner = Proximal(problem, ops := Vectors((len(point.w), len(at))))
        inner.C, inner.is_hard = self.C, self.is_hard
        float32 = inner.shortcuts.float32 & self.shortcuts.float32
        inner.shortcuts = inner.shortcuts._replace(float32=float32)
        first = inner.evaluate(point.w.take(at, axis=1))
        stopping = Stopping(math.sqrt(goal / abs(point.value)), MAX_STEPS)
        end, converged, n_iter, n_products, _, last = minimize(inner, first, stopping, ops)
        w, gain = end.w, first.value - end.value
        if last and not n_iter and not last.is_worth_a_pass:  # so it has not been tried
            w, gain = w + last.s, last.predicted
        self.is_hard = inner.is_hard
        n_passes = 2 + problem.counter.n_passes * size.n_values / self.size.n_values  # 2 to copy
        self.problem.counter.add(n_passes / self.stride)
        (s := self.ops.zeros())[:, at] = w - first.w
        changes_zeros = bool(((w == 0) != (first.w == 0)).any())
        # The model is f itself, so no radius applies.
        return Step(
            s, 0.0, max(gain, 0.0), n_products, not converged, (0.0, 0.0), -2 * gain, changes_zeros
        )
