"""Wide data: conjugate gradient on Hessian-vector products, with a diagonal preconditioner."""

import numpy as np

from .._model.terms import DIAGONAL, NotFiniteError, intercepts_only
from .._tron.loop import Point
from .._tron.subproblem import Model, Operator
from . import centring
from .objective import LinearObjective

FLOAT32_STEPS = 40  # a solve that needs more is too ill-conditioned for float32 products
RECENTRE_STEPS = 10  # after a solve this long, the one product that finds new means repays itself
MIN_VALUES_PER_COLUMN = 10  # with fewer, centring costs as much vector work as the passes it saves


class MatrixFree(LinearObjective):
    """M = I + share × diag(C XᵀDX). The whole diagonal is best where columns are independent.

    Where they are not, it only scatters the eigenvalues that the penalty keeps together at 1.
    Each solve's first product measures which is the case, and sets the share for the next.
    """

    share = 0.3
    means: np.ndarray | None = None  # (outputs, columns + 1), with 0 for the intercept
    n_products = RECENTRE_STEPS  # of the latest solve

    def evaluate(self, w: np.ndarray) -> Point:
        return self._evaluate(
            w, DIAGONAL, products_follow=True, wants_column_sums=self._recentres()
        )

    def _recentres(self) -> bool:
        is_tall = self.size.n_values >= MIN_VALUES_PER_COLUMN * self.size.n_columns
        return (self.has_intercept or is_tall) and self.n_products >= RECENTRE_STEPS

    def model(self, point: Point) -> Model:
        _, scale, sums, _ = point.details
        if not np.isfinite(sums.sum()):
            raise NotFiniteError
        product = self._product_at(point)
        if self._recentres():
            self.means = self._weighted_means(point)
        if self.means is not None:
            sums = centring.variances(sums, self.means, self.ops)
        diagonal = np.maximum(sums, 0.0).ravel()  # a user's loss need not be convex
        self.ops.combine(0.0, diagonal, self.share * scale, diagonal)
        diagonal += self.ridge
        if not self.ridge:
            diagonal[diagonal == 0] = 1.0
        share, self.n_products = self.share, 0

        def watched(v: np.ndarray) -> np.ndarray:
            out = product(v)
            self.n_products += 1
            self.precise |= self.n_products >= FLOAT32_STEPS
            if self.n_products == 1:
                ridge = self.ridge * sum(self.ops.dot(w, w) for w in v.reshape(self.shape)[:, :-1])
                explained = self.ops.dot(v, point.gradient) - ridge  # v is M⁻¹g, so vᵀg is vᵀMv
                if (found := self.ops.dot(v, out) - ridge) > 0:
                    self.share = float(np.clip(3 * np.square(explained / share / found), 0.01, 1))
            return out

        model = Model(
            self._preconditioner(self._inverse(diagonal)), watched, thorough=self.thorough
        )
        return model if self.precise else model._replace(max_steps=FLOAT32_STEPS)

    def _weighted_means(self, point: Point) -> np.ndarray:
        """Of each column under D."""
        column_sums = point.details.column_sums
        if column_sums is None:
            column_sums = self.term.product(self._query_at(point), intercepts_only(self.shape))
            self.n_passes += 1
        means = column_sums / column_sums[:, -1:]
        means[:, -1] = 0.0
        return np.nan_to_num(means, copy=False, posinf=0.0, neginf=0.0)  # where no row is active

    def _inverse(self, diagonal: np.ndarray) -> Operator:
        if self.means is None:
            return lambda r: self.ops.apply(np.divide, r, diagonal)
        inverse = centring.with_intercept if self.has_intercept else centring.without_intercept
        return inverse(diagonal.reshape(self.shape), self.means, self.ops)
