"""Wide data: conjugate gradient on Hessian-vector products, with a diagonal preconditioner."""

import numpy as np

from .._terms import DIAGONAL, NotFiniteError
from .._tron.loop import Point
from .._tron.subproblem import Model
from .objective import LinearObjective

FLOAT32_STEPS = 40  # a solve that needs more is too ill-conditioned for float32 products


class MatrixFree(LinearObjective):
    """M = I + share × diag(C XᵀDX). The whole diagonal is best where columns are independent.

    Where they are not, it only scatters the eigenvalues that the penalty keeps together at 1.
    Each solve's first product measures which is the case, and sets the share for the next.
    """

    share = 0.3

    def evaluate(self, w: np.ndarray) -> Point:
        return self._evaluate(w, DIAGONAL, products_follow=True)

    def model(self, point: Point) -> Model:
        _, scale, sums = point.details
        diagonal = np.maximum(sums.ravel(), 0.0)  # a user's loss need not be convex
        if not np.isfinite(diagonal.sum()):
            raise NotFiniteError
        self.ops.combine(0.0, diagonal, self.share * scale, diagonal)
        diagonal += self.ridge
        if not self.ridge:
            diagonal[diagonal == 0] = 1.0
        product, n_products = self._product_at(point), 0

        def watched(v: np.ndarray) -> np.ndarray:
            nonlocal n_products
            out, n_products = product(v), n_products + 1
            self.precise |= n_products >= FLOAT32_STEPS
            if n_products == 1:
                explained = scale * self.ops.dot(self.ops.apply(np.multiply, v, v), sums.ravel())
                found = self.ops.dot(v, out) - self.ridge * self.ops.dot(v, v)
                if found > 0:
                    self.share = float(np.clip(3 * np.square(explained / found), 0.01, 1))
            return out

        solve = self._preconditioner(lambda r: self.ops.apply(np.divide, r, diagonal))
        model = Model(solve, watched, thorough=self.thorough)
        return model if self.precise else model._replace(max_steps=FLOAT32_STEPS)
