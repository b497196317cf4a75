"""What conjugate gradient asks of a preconditioner."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from ..._tron.loop import Point
from ..._tron.subproblem import FORCING, Operator, Precondition
from ..._tron.vectors import Scalar, Vector, Vectors
from ..objective import LinearObjective
from ..tuning import RECENTRE_STEPS


class Scaling(NamedTuple):
    """What all preconditioners of a fit share."""

    means: Vector | None  # of the columns, under a recent D
    share: float  # of the data's diagonal that M has


class Preconditioner(ABC):
    forcing = FORCING
    long_solve = RECENTRE_STEPS  # products, after which what it knows is taken to be outdated
    is_exact = False

    @abstractmethod
    def at(self, objective: LinearObjective, point: Point, scaling: Scaling) -> Precondition: ...

    def wants_means(self, objective: LinearObjective) -> bool:
        return False

    def after_long_solve(self) -> None:
        return


def on_host(solve: Operator, ops: Vectors) -> Precondition:
    def precondition(r: Vector) -> tuple[Vector, Scalar]:
        z = solve(residual := ops.to_host(r))
        return ops.from_host(z), np.vdot(residual, z)

    return precondition
