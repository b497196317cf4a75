"""A preconditioner for many outputs, across their classes and columns together.

The data fit's Hessian Σ Dᵢ ⊗ xᵢxᵢᵀ is close to A ⊗ G, where A = Σ Dᵢ is k × k and G is the
columns' covariance, once each output's columns are centred by its own means. With
A = Q diag(a) Qᵀ, and a U in which G and the penalty are both diagonal,
M⁻¹r = Q ((QᵀrU) / (a gᵀ + ρᵀ)) Uᵀ.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import blas, eigh, lapack

from ..._model.datafit import GRAM, NO_CURVATURE, Factors, Query
from ..._runtime.threads import interruptibly
from ..._tron.loop import Point
from ..._tron.subproblem import Precondition
from ..._tron.vectors import Vector
from ..costs import factor_stride, rotation_passes
from ..hessian.cholesky import cholesky
from ..objective import Objective
from ..tolerances import least_pivot
from ..tuning import CHEAP_FACTORS, KRONECKER_FORCING, KRONECKER_RECENTRE_STEPS
from .base import Preconditioner, Scaling
from .formulas import beside_diagonal, d_sums, diagonal, divide

LEAST_VARIANCE = 1e-6  # of a second moment. Larger means call for `Balancing`
# The share of a class's ΣD that is spread over all others, lest a sample miss one.
EVEN_COUPLING = 0.02


class Columns(NamedTuple):
    U: np.ndarray
    variances: np.ndarray  # g, the diagonal of UᵀGU
    ridges: np.ndarray  # ρ, that of the penalty


@dataclass
class Kronecker(Preconditioner):
    columns: Columns
    coupling: np.ndarray | None  # of the classes; None if it is outdated
    forcing, long_solve = KRONECKER_FORCING, KRONECKER_RECENTRE_STEPS

    def wants_means(self, objective: Objective) -> bool:
        return objective.has_intercept

    def after_long_solve(self) -> None:
        self.coupling = None

    def at(self, objective: Objective, point: Point, scaling: Scaling) -> Precondition:
        """A little of the diagonal's inverse is added, so that no column is neglected."""
        if objective.loss.is_coupled and self.coupling is None:
            precise = not objective.shortcuts.float32
            self.coupling = _summed(objective, point, NO_CURVATURE, precise).coupling
        (U, variances, ridges), ops = self.columns, objective.ops
        moments, scale, width = point.details.moments, point.details.scale, len(U)
        own = scale * np.asarray(d_sums(moments, ops))
        is_coupled = objective.loss.is_coupled and own.sum() > 0
        values, Q = np.linalg.eigh(class_factor(self.coupling, own) if is_coupled else np.diag(own))
        entries = np.outer(np.maximum(values, 1e-12 * values[-1]), variances) + ridges
        divisors = ops.from_host(np.where(entries > 0, entries, 1.0))

        def inverse(r: Vector) -> Vector:
            return ops.turned(divide(ops.turned(r, Q, U), divisors, ops), Q, U, back=True)

        means = scaling.means if objective.has_intercept else ops.zeros()
        penalties = width * objective.quadratic.columns, width * objective.quadratic.intercept
        floor = diagonal(moments, means, width * scale, penalties, ops)
        return beside_diagonal(inverse, floor, means, ops)


def factored(objective: Objective, point: Point) -> Kronecker | None:
    """None if the columns are too near singular, or their means too large, even for float64."""
    moments = objective.hessian(point).data_diagonal().mean(axis=0)
    rotates = rotation_passes(objective.size, objective.loss, objective.costs) <= CHEAP_FACTORS
    for precise in sorted({not objective.shortcuts.float32, True}):
        sums, ridges = _summed(objective, point, GRAM, precise), objective.ridges()
        U = whitening(sums.gram, moments, ridges, objective.has_intercept, precise)
        if U is not None:
            U = rotated(U, ridges) if rotates else U
            own = np.einsum("j,jm,jm->m", ridges, U, U)
            return Kronecker(Columns(U, np.maximum(1 - own, 0) / moments[-1], own), sums.coupling)
    return None


def _summed(objective: Objective, point: Point, curvature: int, precise: bool) -> Factors:
    for stride in sorted({factor_stride(objective.size, objective.loss), 1}, reverse=True):
        sums = objective.datafit.factors(Query(point.w, curvature, False, precise, stride))
        if sums.coupling.any() or sums.gram.any():  # small partitions yield no sample
            break
    return sums


def whitening(
    gram: np.ndarray, moments: np.ndarray, ridges: np.ndarray, has_intercept: bool, precise: bool
) -> np.ndarray | None:
    """A basis in which the outputs' mean Hessian is the identity.

    It is from a sample's XᵀDX, which is overwritten, and the mean diagonal over all rows.
    """
    d_sum, at = moments[-1], np.diag_indices(len(gram))
    matrix = np.multiply(gram, d_sum / gram[-1, -1], out=gram)
    # A sample misses rare columns and huge cells.
    matrix[at] = np.where(moments > 2 * matrix[at], moments, matrix[at])
    sums, uncentred = np.append(matrix[-1, :-1] * has_intercept, 0.0), matrix[at] + ridges
    matrix = blas.dger(-1 / d_sum, sums, sums, a=matrix.T, overwrite_a=True).T
    matrix[-1, :-1] = matrix[:-1, -1] = 0.0
    matrix[at] += ridges + (uncentred == 0)
    shares = matrix[at] / uncentred
    if not (shares > LEAST_VARIANCE).all():
        return None
    L, pivots = cholesky(matrix)
    if not (pivots * shares > least_pivot(precise)).all():
        return None
    return np.triu(lapack.dtrtri(L, lower=True, overwrite_c=True)[0].T)


def rotated(U: np.ndarray, ridges: np.ndarray) -> np.ndarray:
    """So that the penalty is diagonal too. Without this, M is exact only for an average class."""
    if largest := ridges[:-1].max():
        inner = U[:-1, :-1]  # the intercept stays apart
        single = (inner * np.sqrt(ridges[:-1, None] / largest)).astype(np.float32)
        inner[:] = inner @ interruptibly(eigh, single.T @ single, driver="evd")[1]
    return U


def class_factor(coupling: Any, degrees: np.ndarray) -> np.ndarray:
    """The softmax's A, a graph's Laplacian: a sample's edges, scaled to the degrees of all rows."""
    edges = coupling * (1 - np.eye(len(degrees)))
    edges *= degrees.sum() / (edges.sum() or 1)
    edges += EVEN_COUPLING * np.outer(degrees, degrees / degrees.sum()) * (1 - np.eye(len(degrees)))
    for _ in range(4):  # Sinkhorn's iteration
        scales = np.nan_to_num(np.sqrt(degrees / edges.sum(axis=1)), posinf=0)
        edges *= np.outer(scales, scales)
    # A shift of all scores has no curvature. Any will do, as no step goes that way.
    return np.diag(edges.sum(axis=1)) - edges + degrees.mean() / len(degrees)
