"""Wide data: conjugate gradient on Hessian-vector products, with a diagonal preconditioner."""

import numpy as np

from .._terms import DIAGONAL, NotFiniteError
from .._tron.loop import Point
from .._tron.subproblem import Model, Operator
from .objective import LinearObjective

FLOAT32_STEPS = 40  # a solve that needs more is too ill-conditioned for float32 products
RECENTRE_STEPS = 10  # after a solve this long, the one product that finds new means repays itself
LEAST_VARIANCE = 0.1  # as a share of the second moment, since the means may be from an older D


class MatrixFree(LinearObjective):
    """M = I + share × diag(C XᵀDX). The whole diagonal is best where columns are independent.

    Where they are not, it only scatters the eigenvalues that the penalty keeps together at 1.
    Each solve's first product measures which is the case, and sets the share for the next.

    With an intercept, M is that of the centred columns, which no longer compete with it.
    """

    share = 0.3
    means: np.ndarray | None = None  # (outputs, columns + 1), with 0 for the intercept
    n_products = RECENTRE_STEPS  # of the latest solve

    def evaluate(self, w: np.ndarray) -> Point:
        return self._evaluate(w, DIAGONAL, products_follow=True)

    def model(self, point: Point) -> Model:
        _, scale, sums = point.details
        if not np.isfinite(sums.sum()):
            raise NotFiniteError
        product = self._product_at(point)
        if self.has_intercept and self.n_products >= RECENTRE_STEPS:
            self.means = self._weighted_means(product)
        # A user's loss need not be convex.
        diagonal = np.maximum(self._centred(sums), 0.0).ravel()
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

        solve = self._preconditioner(lambda r: self._divide(r, diagonal))
        model = Model(solve, watched, thorough=self.thorough)
        return model if self.precise else model._replace(max_steps=FLOAT32_STEPS)

    def _weighted_means(self, product: Operator) -> np.ndarray:
        """Of each column under D. The signs alternate, as a softmax ignores a common shift."""
        intercepts = np.zeros(self.shape)
        intercepts[:, -1] = (-1.0) ** np.arange(len(intercepts))
        means = product(intercepts.ravel()).reshape(self.shape)
        means /= means[:, -1:].copy()
        means[:, -1] = 0.0
        return np.nan_to_num(means, copy=False, posinf=0.0, neginf=0.0)  # where no row is active

    def _centred(self, moments: np.ndarray) -> np.ndarray:
        if self.means is None:
            return moments
        return np.maximum(moments - moments[:, -1:] * self.means**2, LEAST_VARIANCE * moments)

    def _divide(self, r: np.ndarray, diagonal: np.ndarray) -> np.ndarray:
        """M⁻¹r: into the centred coordinates, through the diagonal, and back."""
        if self.means is None:
            return self.ops.apply(np.divide, r, diagonal)
        centred = r.copy()
        for means, line in zip(self.means, centred.reshape(self.shape), strict=True):
            self.ops.combine(-line[-1], means, 1.0, line)
        z = self.ops.apply(np.divide, centred, diagonal)
        for means, line in zip(self.means, z.reshape(self.shape), strict=True):
            line[-1] -= self.ops.dot(means, line)
        return z
