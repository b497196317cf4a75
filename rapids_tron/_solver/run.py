"""One fit may enter the trust-region loop several times. Its steps are counted as one series."""

from collections.abc import Callable

from .._tron.loop import Iteration, Point, Result, Stopping, minimize
from .._tron.vectors import Vector
from .objective import LinearObjective

Observer = Callable[[Iteration, Point], None]


class Run:
    """Vectors can be as large as the data, so only the latest result is held, and only here."""

    def __init__(self, objective: LinearObjective, point: Point, observe: Observer | None) -> None:
        self.objective, self.observe = objective, observe
        self.result = Result(point, False, 0, 0, [], None)

    @property
    def point(self) -> Point:
        return self.result.point

    def move_to(self, w: Vector) -> None:
        self._take_point()
        self.result = self.result._replace(point=self.objective.evaluate(w))

    def minimize(self, stopping: Stopping) -> None:
        n_iter, n_cg_iter, history = self.result.n_iter, self.result.n_cg_iter, self.result.history

        def record(step: Iteration, held: Point) -> None:
            history.append(step._replace(iteration=n_iter + step.iteration))
            if self.observe:
                self.observe(history[-1], held)

        remaining = stopping._replace(max_iter=stopping.max_iter - n_iter)
        new = minimize(self.objective, self._take_point(), remaining, self.objective.ops, record)
        self.result = new._replace(
            n_iter=n_iter + new.n_iter, n_cg_iter=n_cg_iter + new.n_cg_iter, history=history
        )

    def _take_point(self) -> Point:
        point = self.point
        self.result = self.result._replace(point=without_sums(point)._replace(w=None), step=None)
        return point


def without_sums(point: Point) -> Point:
    return point._replace(gradient=None, details=point.details._replace(query=None, curvature=None))
