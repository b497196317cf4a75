"""Least squares from XᵀX. One pass gives the whole objective, for any penalty.

The sums of the folds add up, so one pass also serves every fold of a cross-validation.
"""

from collections.abc import Iterable
from functools import partial
from typing import NamedTuple

import numpy as np

from .._model.datafit import GRAM, DataFit, NotFiniteError, Query
from .._model.penalty import Penalty
from .._solver.hessian.centring import Centring, Gram, diagonals, is_constant, means_of
from .._solver.proximal import quadratic

FIRST_ROWS = 256  # whose means are near enough to all rows' to centre the columns
CONSTANT = 1e-13  # a variance, over the squares about those means, that is only rounding
LEAST_GAIN = 1e-13  # of the squares, for which a solve goes on
EXACT = 1e-24  # of the squares: a start whose gradient promises less needs no solve


class Origin(NamedTuple):
    """Sums are taken at these coefficients, with the columns less these means."""

    coefficients: np.ndarray
    centring: Centring
    is_centred: bool

    @classmethod
    def of(cls, datafit: DataFit, n_rows: int, width: int, has_intercept: bool) -> "Origin":
        w, own = np.zeros((1, width)), Centring(np.zeros((1, width)))
        for rows in (range(min(n_rows, FIRST_ROWS)), None) if has_intercept else ():
            sums = datafit.evaluate(query := Query(w.copy(), GRAM, rows=rows))
            if (moments := diagonals(sums.curvature))[0, -1]:
                w[0, -1] = -sums.gradient[0, -1] / moments[0, -1]
                own = Centring(means_of(sums.curvature[:, -1]))
                own = own.refined(moments, partial(datafit.block_product, query))
                break
        return cls(w, own, has_intercept)


def _extended(found: list[np.ndarray], weights: list[float]) -> np.ndarray:
    """The lasso's path is linear in the penalty's weight, 1 / C, until its zeros change."""
    if len(weights) < 3 or weights[-2] == weights[-3]:
        return found[-1]
    share = min((weights[-1] - weights[-2]) / (weights[-2] - weights[-3]), 1.0)
    w = found[-1] + share * (found[-1] - found[-2])
    return w * (w * found[-1] > 0)


class Moments(NamedTuple):
    """Σ s (z - y)² = squares + gradient·u + ½ uᵀ matrix u, with u from an origin."""

    n_rows: int
    squares: float
    gradient: np.ndarray
    matrix: np.ndarray
    gram: np.ndarray  # the matrix of the columns as they are

    @classmethod
    def of(cls, datafit: DataFit, origin: Origin, rows: range | None = None) -> "Moments":
        sums = datafit.evaluate(query := Query(origin.coefficients, GRAM, rows=rows))
        if not (np.isfinite(sums.loss) and np.isfinite(sums.curvature).all()):
            raise NotFiniteError
        product = partial(datafit.block_product, query)
        matrices = Gram.about(origin.centring, sums.curvature, sums.n_rows, product).matrices
        gradient = origin.centring.of_gradient(sums.gradient)
        return cls(sums.n_rows, sums.loss, gradient[0], matrices[0], sums.curvature[0])

    @classmethod
    def total(cls, parts: Iterable["Moments"]) -> "Moments":
        return cls(*map(sum, zip(*parts, strict=True)))  # type: ignore[arg-type]

    @property
    def weight(self) -> float:
        return self.matrix[-1, -1] / 2

    def squared_errors(self, origin: Origin, coefficients: np.ndarray) -> np.ndarray:
        u = origin.centring.of_step((coefficients - origin.coefficients)[None])[0]
        return np.maximum(self.squares + ((self.gradient + u @ self.matrix / 2) * u).sum(axis=1), 0)

    def centred_gradient(self, origin: Origin) -> np.ndarray:
        """With no coefficients but the best intercept."""
        return self._centring(origin).of_gradient(self.gradient[None])[0]

    @np.errstate(all="ignore")
    def path(
        self, origin: Origin, penalties: list[Penalty], sweeps: quadratic.Sweeps
    ) -> np.ndarray:
        """The optimum under each penalty. These differ only in C."""
        own, width = self._centring(origin), len(self.gradient)
        matrix, gradient = own.of_matrices(self.matrix[None])[0], self.centred_gradient(origin)
        variances = matrix.diagonal()
        is_fixed = variances <= CONSTANT * self.matrix.diagonal()
        is_fixed |= is_constant(variances, self.gram.diagonal(), self.n_rows)
        matrix[is_fixed] = matrix[:, is_fixed] = gradient[is_fixed] = 0.0
        found, weights = [np.zeros(width)], []
        kinds = {one.ridge: one for one in penalties}  # with a penalty, and with none
        by_ridge = {ridge: one.per_coefficient(1, width - 1) for ridge, one in kinds.items()}
        for penalty in penalties:
            own_penalty, C = by_ridge[penalty.ridge], penalty.C if penalty.ridge else 1.0
            weights.append(1 / penalty.C)
            H, w = C * matrix, _extended(found, weights).clip(own_penalty.lower, own_penalty.upper)
            g = C * gradient + H @ w + own_penalty.ridge * w
            H.flat[:: width + 1] += own_penalty.ridge + is_fixed * (own_penalty.ridge == 0)
            if (
                not own_penalty.subgradient(w, g) ** 2 @ (1 / H.diagonal())
                <= EXACT * C * self.squares
            ):
                w = quadratic.minimum(H, g, w, own_penalty, sweeps, LEAST_GAIN * C * self.squares).w
            found.append(w)
        steps = origin.centring.of_step(own.of_step(np.array([found[1:]]), -1.0), -1.0)
        return origin.coefficients + steps[0]

    def _centring(self, origin: Origin) -> Centring:
        return Centring(means_of(self.matrix[-1:]) * origin.is_centred)
