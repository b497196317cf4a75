"""M = I + share × diag(C XᵀDX), the mixture of Hsia, Chiang and Lin (2018)."""

from ..._tron.loop import Point
from ..._tron.subproblem import Precondition
from ..objective import LinearObjective
from ..tuning import MIN_VALUES_PER_COLUMN
from .base import Preconditioner, Scaling
from .formulas import diagonal, uncentred, with_intercept, without_intercept


class Diagonal(Preconditioner):
    def at(self, objective: LinearObjective, point: Point, scaling: Scaling) -> Precondition:
        (means, share), ops, details = scaling, objective.ops, point.details
        ridges = objective.ridge, objective.intercept_ridge
        entries = diagonal(details.curvature, means, share * details.scale, ridges, ops)
        if means is None:
            return uncentred(entries, ops)
        return (with_intercept if objective.has_intercept else without_intercept)(
            entries, means, ops
        )

    def wants_means(self, objective: LinearObjective) -> bool:
        is_tall = objective.size.n_values >= MIN_VALUES_PER_COLUMN * objective.size.n_columns
        return objective.has_intercept or is_tall or not objective.shortcuts.plain_columns
