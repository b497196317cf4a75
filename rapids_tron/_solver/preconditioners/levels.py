"""The directions in which one-hot columns leave the loss flat.

Adding to all levels of one categorical column, and taking as much from another's or from the
intercept, moves no score. The diagonal gives such a direction the curvature of all rows, where it
has only the penalty's. With V those directions, M⁻¹ gains V (VᵀHV)⁻¹ Vᵀ.
"""

import numpy as np

from ..._model.datafit import Size
from ..._model.penalty import Penalty
from ..._tron.subproblem import Precondition
from ..._tron.vectors import Groups, Scalar, Vector, Vectors

MAX_FIELDS = 2048


def flat_directions(size: Size, penalty: Penalty) -> Groups | None:
    """The groups are each categorical column's levels, and the intercept."""
    if not 0 < len(counts := np.array(size.level_counts)) <= MAX_FIELDS:
        return None
    edges = size.n_columns - counts.sum() + np.cumsum([0, *counts, 1])
    ridges = np.add.reduceat(np.broadcast_to(penalty.column_ridges, size.n_columns), edges[:-2])
    if not ridges.all():
        return None
    shares, beta = 1 / ridges, np.inf if penalty.intercept is None else penalty.intercept
    # The inverse of diag(ridges) + β 11ᵀ, by Sherman and Morrison.
    total = (1 / beta if beta else np.inf) + shares.sum()
    inverse = np.diag(shares) - np.outer(shares, shares) / total
    directions = np.vstack([np.eye(len(counts)), np.full(len(counts), -float(beta < np.inf))])
    return Groups(edges, directions @ inverse @ directions.T)


def corrected(solve: Precondition, groups: Groups, ops: Vectors) -> Precondition:
    def precondition(r: Vector) -> tuple[Vector, Scalar]:
        z = solve(r)[0]
        ops.add_by_groups(z, r, groups)
        return z, ops.dot(r, z)

    return precondition
