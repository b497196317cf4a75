"""M = the Hessian's block for each output, summed and factored anew at each point."""

from typing import Any

from ..._tron.loop import Point
from ..._tron.subproblem import Precondition
from ..newton.direct import gram_probe
from ..objective import LinearObjective
from .base import Preconditioner, Scaling, on_host


class Gram(Preconditioner):
    is_exact = True

    def at(self, objective: LinearObjective, point: Point, scaling: Scaling) -> Precondition:
        (probe,) = gram_probe(objective, objective.ops.to_host(point.w), objective.stride)
        precondition: Any = probe.precondition
        return on_host(lambda r: precondition(r)[0], objective.ops)
