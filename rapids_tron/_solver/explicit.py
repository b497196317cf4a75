"""Narrow data: XᵀDX is summed in the same pass as the gradient, and factored."""

from typing import NamedTuple

import numpy as np

from .._model.terms import GRAM, NO_CURVATURE, RUN, NotFiniteError, Query
from .._tron.loop import Point
from .._tron.subproblem import Model, Operator
from . import factor
from .objective import LinearObjective

FAST = 0.02  # a ratio between successive Newton decrements that no new matrix would repay
MAX_UPDATES = 30
ROUGH_STRIDE = 4
FAR = 0.05  # from the optimum, as a share of f


class Grams(NamedTuple):
    """XᵀDX of each output, scaled to all rows: from a sample, or a fit to like data, too."""

    matrices: np.ndarray
    precise: bool


class Explicit(LinearObjective):
    """While steps with an older matrix keep shrinking fast, BFGS updates stand in for a new one.

    The softmax's matrices are only the diagonal blocks of its Hessian, so they precondition
    conjugate gradient. So do matrices too ill-conditioned for float64.
    """

    grams: Grams | None = None
    solve: Operator | None = None  # H⁻¹r
    is_singular = False
    wants_matrix = trusts_samples = True
    age = 0  # steps since the matrix was summed
    previous: tuple[Point, float] | None = None  # the last point, and its decrement

    def adopt(self, grams: Grams | None) -> None:
        """Take the first step with a matrix from elsewhere, if it is fit for that."""
        solvers = self._factor(grams) if grams else [None]
        if None not in solvers:
            self.grams, self.solve = grams, factor.blockwise(solvers)  # type: ignore[arg-type]
            self.wants_matrix, self.age = False, 1
        self.precise |= bool(grams and grams.precise)

    def evaluate(self, w: np.ndarray) -> Point:
        products = self._needs_products()
        if self.wants_matrix and not products and self._takes_sample():
            query = Query(w.reshape(self.shape), GRAM, precise=self.precise, stride=ROUGH_STRIDE)
            sums, point = self.term.evaluate(query), self._evaluate(w, NO_CURVATURE, False)
            self.n_passes += 1 / ROUGH_STRIDE
            if sums.n_rows and sums.curvature is not None:
                matrices = self.size.n_rows / sums.n_rows * sums.curvature
                point.details = point.details._replace(curvature=matrices)
                return point
        return self._evaluate(w, GRAM if self.wants_matrix or products else NO_CURVATURE, products)

    def _takes_sample(self) -> bool:
        """Far from the optimum a rough matrix does as well, and with many columns saves most."""
        is_far = self.previous is None or self.previous[1] > FAR * abs(self.previous[0].value)
        has_rows = self.size.n_rows >= 10 * ROUGH_STRIDE * max(self.size.n_columns, RUN)
        return (
            is_far
            and has_rows
            and self.trusts_samples
            and self.stride == 1
            and self._patience() > 1
        )

    def model(self, point: Point) -> Model:
        if point.details.curvature is not None:
            self.solve, self.age = self._renew(point), 0
        elif self.previous and self.solve:
            last = self.previous[0]
            s, y = point.w - last.w, point.gradient - last.gradient
            self.solve, self.age = factor.bfgs_update(self.solve, s, y), self.age + 1
        assert self.solve is not None
        if self._needs_products():
            return Model(self._preconditioner(self.solve), self._product_at(point))
        decrement = point.gradient @ self.solve(point.gradient)
        # With no earlier step to go by, the share of f that this one is to remove tells as much.
        before = self.previous[1] if self.previous else abs(point.value)
        is_slow = decrement > FAST * before and self.age >= self._patience()
        self.wants_matrix = is_slow or self.age >= MAX_UPDATES
        self.previous = point, decrement
        return Model(self.solve)

    def sharpen(self, point: Point, stalled: bool) -> Point | None:
        may_be_rough = self._takes_sample()
        self.wants_matrix, self.trusts_samples = True, False
        if not self.age and not may_be_rough:
            return super().sharpen(point, stalled)
        self.age = 0
        return self.evaluate(point.w)

    def set_C(self, C: float) -> None:
        super().set_C(C)
        self.wants_matrix, self.previous = True, None

    def _needs_products(self) -> bool:
        # Products do not square the condition number, so they see what the matrix has lost.
        # With no penalty, what it has lost is taken to be truly flat.
        return self.loss.is_softmax or (self.is_singular and bool(self.ridge))

    def _patience(self) -> int:
        """How many slow steps cost as much as a new matrix."""
        if self.loss.has_active_set:  # rows that have joined it would take an old matrix unawares
            return 0
        return int(self.size.n_values / self.size.n_rows / (10 if self.size.is_sparse else 200))

    def _renew(self, point: Point) -> Operator:
        query, scale, sums, _ = point.details
        self.grams = Grams(scale / self.C * sums, query.precise)
        solvers = self._factor(self.grams)
        if None in solvers and not query.precise:
            self.precise = True
            # The loop keeps its point, so that point takes on the better sums.
            vars(point).update(vars(self._evaluate(point.w, GRAM, query.products_follow)))
            return self._renew(point)
        self.is_singular = None in solvers
        if self.is_singular:
            hessians = self._hessians(self.grams)
            if not np.isfinite(hessians).all():
                raise NotFiniteError
            solvers = [factor.spectral(H, drop_flat=not self.ridge) for H in hessians]
        return factor.blockwise(solvers)  # type: ignore[arg-type]

    def _factor(self, grams: Grams) -> list[Operator | None]:
        pivot = factor.FLOAT64_PIVOT if grams.precise else factor.FLOAT32_PIVOT
        return [factor.cholesky(H, pivot) for H in self._hessians(grams)]

    def _hessians(self, grams: Grams) -> np.ndarray:
        matrices, columns = self.C * grams.matrices, np.arange(self.size.n_columns)
        matrices[:, columns, columns] += self.ridge
        if self.has_intercept:
            corners = matrices[:, -1, -1]
            # With no active row, a free intercept has no curvature at all.
            corners += self.intercept_ridge + self.C * (corners == 0)
        else:
            matrices[:, -1, :] = matrices[:, :, -1] = 0.0
            matrices[:, -1, -1] = 1.0
        return matrices
