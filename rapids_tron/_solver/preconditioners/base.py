"""What conjugate gradient asks of a preconditioner, and the two simplest."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from ..._tron.loop import Point
from ..._tron.subproblem import FORCING, MAX_STEPS, Operator, Precondition
from ..._tron.vectors import Scalar, Vector, Vectors
from ..newton.direct import gram_probe
from ..objective import Objective
from ..tolerances import FLAT
from ..tuning import MIN_VALUES_PER_COLUMN, RECENTRE_STEPS
from .formulas import diagonal, uncentred, with_intercept, without_intercept


class Scaling(NamedTuple):
    """What all preconditioners of a fit share."""

    means: Vector | None  # of the columns, under a recent D
    share: float  # of the data's diagonal that M has


class Preconditioner(ABC):
    forcing = FORCING
    long_solve = RECENTRE_STEPS  # products, after which what it knows is taken to be outdated
    is_exact = False
    max_steps = MAX_STEPS  # of a solve

    @abstractmethod
    def at(self, objective: Objective, point: Point, scaling: Scaling) -> Precondition: ...

    def least_residual(self, objective: Objective, point: Point) -> float:
        return objective.least_residual(point)

    def wants_means(self, objective: Objective) -> bool:
        return False

    def after_long_solve(self) -> None:
        return


class Diagonal(Preconditioner):
    """M = I + share × diag(C XᵀDX), the mixture of Hsia, Chiang and Lin (2018)."""

    def at(self, objective: Objective, point: Point, scaling: Scaling) -> Precondition:
        (means, share), ops, details = scaling, objective.ops, point.details
        ridges = objective.damped.columns, objective.damped.intercept
        moments = details.moments
        if objective.loss.is_coupled and objective.problem.penalty.has_free_columns:
            # Or one class's curvature would vanish, while its gradient has the others' rounding.
            ops.combine(1 + FLAT, details.moments, -FLAT, moments := ops.centred(moments))
        entries = diagonal(moments, means, share * details.scale, ridges, ops)
        if means is None:
            return uncentred(entries, ops)
        centred = with_intercept if objective.has_intercept else without_intercept
        return centred(entries, means, ops)

    def wants_means(self, objective: Objective) -> bool:
        is_tall = objective.size.n_values >= MIN_VALUES_PER_COLUMN * objective.size.n_columns
        return objective.has_intercept or is_tall or not objective.shortcuts.plain_columns


class Exact(Preconditioner):
    """M = each output's block of the Hessian, summed and factored anew at each point."""

    is_exact = True

    def at(self, objective: Objective, point: Point, scaling: Scaling) -> Precondition:
        (probe,) = gram_probe(objective, objective.ops.to_host(point.w), objective.stride)
        precondition = probe.precondition
        assert precondition is not None
        return on_host(lambda r: precondition(r)[0], objective.ops)


def on_host(solve: Operator, ops: Vectors) -> Precondition:
    def precondition(r: Vector) -> tuple[Vector, Scalar]:
        z = solve(residual := ops.to_host(r))
        return ops.from_host(z), np.vdot(residual, z)

    return precondition
