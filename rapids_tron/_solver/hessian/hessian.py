"""The objective's Hessian at one point, as products. Blocks of vectors lie on the host."""

from dataclasses import dataclass, replace

import numpy as np

from ..._model.datafit import Query
from ..._tron.loop import Point
from ..._tron.vectors import Scalar, Vector, is_known
from .. import formulas
from ..penalty import Quadratic
from ..preconditioners.formulas import weighted_means
from ..problem import Problem
from .basis import Curvature
from .centring import Centring, Variances


@dataclass(frozen=True)
class Hessian:
    problem: Problem
    point: Point
    query: Query
    quadratic: Quadratic  # the penalty's part

    def matvec(self, v: Vector, unless: Scalar = 0.0) -> tuple[Vector, Scalar]:
        """A `Product`."""
        query = self.query if is_known(unless) else replace(self.query, unless=unless)
        out = self.problem.datafit.product(query, v)
        scale = self.point.details.scale
        return out, self.quadratic.add_product(formulas.penalised_product, out, v, scale)

    def matmat(self, vectors: np.ndarray) -> np.ndarray:
        out = self.data_matmat(vectors) + self.quadratic.matmat(vectors)
        out[..., -1] *= self.quadratic.has_intercept
        return out

    def data_matmat(self, vectors: np.ndarray) -> np.ndarray:
        return self.point.details.scale * self.problem.datafit.block_product(self.query, vectors)

    def data_diagonal(self) -> np.ndarray:
        return self.point.details.scale * self.quadratic.ops.to_host(self.point.details.moments)

    def diagonal(self) -> np.ndarray:
        return self.quadratic.added_to_diagonal(self.data_diagonal())

    def means(self) -> Vector:
        """The product with a vector of intercepts alone is each column's sum under D."""
        ops = self.quadratic.ops
        ops.apply(formulas.intercepts_only, (intercepts := ops.empty(),))
        sums = self.problem.datafit.product(replace(self.query, couples=False), intercepts)
        return weighted_means(sums, ops)

    def variances(self, means: Vector) -> Variances:
        """Of the data fit."""
        centring, n_rows = Centring(self.quadratic.ops.to_host(means)), self.problem.size.n_rows
        return Variances.of(self.data_diagonal(), centring, n_rows, self.data_matmat)

    def curvature(self) -> Curvature:
        return Curvature(
            self.matmat,
            self.diagonal(),
            self.quadratic.diagonal,
            self.quadratic.ops.to_host(self.point.gradient),
            abs(self.point.value),
            self.problem.size.n_rows,
        )
