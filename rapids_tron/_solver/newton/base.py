"""What a fit asks of the method that finds its steps."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._model.datafit import DIAGONAL
from ..._tron.loop import Point
from ..._tron.subproblem import Precondition, Step, Subproblem
from ..._tron.vectors import Vector
from ..objective import Objective
from ..shortcuts import Event


class Grams(NamedTuple):
    """XᵀDX of each output, scaled to all rows: from a sample, or a fit to like data, too."""

    matrices: np.ndarray
    precise: bool


class Probe(NamedTuple):
    """The curvature at another point. Arrays are on the host."""

    diagonal: np.ndarray  # of the Hessian
    precondition: Precondition | None  # None if the diagonal is that of centred columns
    gradient: np.ndarray | None  # None if only a sample of the rows was read


class StepSolver(ABC):
    """Its first four methods are those of TRON's `Objective`."""

    grams: Grams | None = None  # the latest

    def __init__(self, objective: Objective) -> None:
        self.objective, self.ops = objective, objective.ops

    def evaluate(self, w: Vector, step: Vector | None = None) -> Point:
        return self.objective.evaluate(w, DIAGONAL, step, products_follow=True)

    @abstractmethod
    def model(self, point: Point) -> tuple[Point, Subproblem]: ...

    def learn(self, step: Step) -> None:
        return

    def drop_shortcut(self, point: Point, stalled: bool) -> Point | None:
        if not (stalled and self.objective.shortcuts.float32):
            return None
        self.objective.note(Event.ROUNDING)
        return self.evaluate(point.w)

    @abstractmethod
    def diagonal(self, point: Point) -> np.ndarray:
        """That of the Hessian on which the last step from `point`, or to it, was based."""

    @abstractmethod
    def probes(self, w: Vector) -> Iterator[Probe]:
        """The curvature at w, by ever dearer means. The last reads all rows."""

    def successor(self) -> "StepSolver | None":
        """One that is to take over before the next step."""
        return None

    def adopt(self, grams: Grams) -> None:
        """Take the first step with matrices from elsewhere, if they are of use."""
        return

    def restart(self) -> None:
        """Forget what held only before f changed."""
        return

    def free_step(self, w: Vector, goal: float) -> np.ndarray:
        """The Newton step from w's own curvature, in the entries with no penalty and no bound."""
        self.objective.note(Event.DOUBT)
        point, model = self.model(self.evaluate(w))
        step = self.ops.to_host(model.step(point.gradient, math.inf, goal, self.ops).s)
        return step * (self.objective.ridges() == 0)

    def unresolved_column(self, point: Point) -> int | None:
        """One whose mean this method cannot cope with."""
        return None
