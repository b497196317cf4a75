"""Where a fit begins, and what it ends with."""

import math
from typing import NamedTuple

import numpy as np

from .._tron.loop import Result
from .._tron.vectors import Vector
from .newton.base import Grams
from .plan import Plan
from .status import FitStatus

CERTAIN = 40.0  # a score whose probability rounds to 1


class Start(NamedTuple):
    coefficients: Vector
    grams: Grams | None = None
    ceiling: float = math.inf  # an estimate of f(0), if one came for free


class Solution(NamedTuple):
    coefficients: np.ndarray
    grams: Grams | None
    result: Result
    status: FitStatus
    needs_float64: bool  # coefficients in float32 would be another model
    plan: Plan
    n_passes: float = 0.0

    def as_start(self) -> Start:
        return Start(self.coefficients, self.grams)


def stacked(solutions: list[Solution]) -> Solution:
    """Those of several targets, as that of the sum of their objectives."""
    results = [one.result for one in solutions]
    statuses = (one.status for one in solutions)
    worst = max(statuses, key=lambda status: (not status.converged, status.gap))
    point = results[0].point._replace(
        value=sum(one.point.value for one in results),
        gradient_norm=math.hypot(*(one.point.gradient_norm for one in results)),
    )
    n_iter, n_cg_iter = max(r.n_iter for r in results), sum(r.n_cg_iter for r in results)
    history = [step for one in results for step in one.history]
    return Solution(
        np.concatenate([one.coefficients for one in solutions]),
        solutions[-1].grams,
        Result(point, worst.converged, n_iter, n_cg_iter, history, None),
        worst,
        any(one.needs_float64 for one in solutions),
        solutions[0].plan,
        sum(one.n_passes for one in solutions),
    )
