"""One fit may enter the trust-region loop several times. Its steps are counted as one series."""

import math
from collections.abc import Callable

import numpy as np

from .._tron.loop import Iteration, Point, Result, Stopping, minimize
from .._tron.subproblem import Step, Subproblem
from .._tron.vectors import Vector
from .newton.base import StepSolver

Observer = Callable[[Iteration, Point], None]


class Run:
    """It is TRON's `Objective`, by way of the step solver in force.

    Vectors can be as large as the data, so only the latest result is held, and only here.
    """

    def __init__(self, solver: StepSolver, point: Point) -> None:
        self.solver, self.objective = solver, solver.objective
        self.observe: Observer | None = None
        self.result = Result(point, False, 0, 0, [], None)
        self.separated_levels: np.ndarray | None = None  # ±1 for those that started far out
        self.least_goal = 0.0  # see `Stopping`

    @property
    def point(self) -> Point:
        return self.result.point

    def move_to(self, w: Vector) -> None:
        self._take_point()
        self.result = self.result._replace(point=self.evaluate(w))

    def restart(self, C: float, w: Vector) -> None:
        """On another f: with another C, or another smoothing."""
        self.objective.C, self.objective.dual_value = C, -math.inf
        if self.objective.damping:
            self.objective.damping.expect(math.inf)
        self.solver.restart()
        self.move_to(w)

    def minimize(self, stopping: Stopping) -> None:
        n_iter, n_cg_iter, history = self.result.n_iter, self.result.n_cg_iter, self.result.history

        def record(step: Iteration, held: Point) -> None:
            history.append(step._replace(iteration=n_iter + step.iteration))
            if self.observe:
                self.observe(history[-1], held)

        remaining = stopping._replace(max_iter=stopping.max_iter - n_iter)
        new = minimize(self, self._take_point(), remaining, self.objective.ops, record)
        self.result = new._replace(
            n_iter=n_iter + new.n_iter, n_cg_iter=n_cg_iter + new.n_cg_iter, history=history
        )

    def evaluate(self, w: Vector, step: Vector | None = None) -> Point:
        return self.solver.evaluate(w, step)

    def model(self, point: Point) -> tuple[Point, Subproblem]:
        if successor := self.solver.successor():
            self.solver, point = successor, successor.evaluate(point.w)
        return self.solver.model(point)

    def learn(self, step: Step) -> None:
        if self.objective.damping:
            self.objective.damping.expect(step.predicted)
        self.solver.learn(step)

    def drop_shortcut(self, point: Point, stalled: bool) -> Point | None:
        return self.solver.drop_shortcut(point, stalled)

    def _take_point(self) -> Point:
        point = self.point
        self.result = self.result._replace(point=without_sums(point)._replace(w=None), step=None)
        return point


def without_sums(point: Point) -> Point:
    details = point.details._replace(query=None, moments=None, matrices=None, smooth=None)
    return point._replace(gradient=None, details=details)
