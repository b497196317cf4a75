"""Wide data: conjugate gradient on Hessian-vector products, with a diagonal preconditioner."""

import math
from typing import Any

import numpy as np

from .._model.terms import DIAGONAL, NotFiniteError
from .._tron.loop import Point
from .._tron.subproblem import Model, Preconditioner, Step
from .._tron.vectors import Scalar, Vector, choose, formula
from . import preconditioner
from .objective import LinearObjective, weighted_squares
from .shortcuts import Event

# These three were tuned on the benchmark's sparse workloads.
FLOAT32_STEPS = 40  # a solve that needs more is too ill-conditioned for float32 products
RECENTRE_STEPS = 10  # after a solve this long, the one product that finds new means repays itself
MIN_VALUES_PER_COLUMN = 10  # with fewer, centring costs as much vector work as the passes it saves


@formula
def _intercepts_only(is_last: Any, _: Any, value: Any) -> Any:
    return choose(is_last, value, 0.0), 0.0


class MatrixFree(LinearObjective):
    """M = I + share × diag(C XᵀDX), the mixture of Hsia, Chiang and Lin (2018).

    The whole diagonal is best where columns are independent. Where they are not, it only scatters
    the eigenvalues that the penalty keeps together at 1. Each solve's first product measures which
    is the case, and sets the share for the next, between LIBLINEAR's 1% and all of it.
    """

    share = 0.3
    means: Vector | None = None

    def evaluate(self, w: Vector, step: Vector | None = None) -> Point:
        return self._evaluate(w, DIAGONAL, products_follow=True, step=step)

    def model(self, point: Point) -> tuple[Point, Model]:
        _, scale, moments, trace = point.details
        if not math.isfinite(float(trace)):
            raise NotFiniteError
        if self._recentres():
            self.means = self._weighted_means(point)
        diagonal = preconditioner.diagonal(
            moments, self.means, self.share * scale, self.ridge, self.ops
        )
        model = Model(
            self._among_optima(self._inverse(diagonal)),
            self._product_at(point),
            is_truncated=self.shortcuts.truncated_solve,
            known_curvature=self._ridge_curvature,
        )
        return point, model._replace(max_steps=FLOAT32_STEPS) if self.shortcuts.float32 else model

    def learn(self, step: Step) -> None:
        self.note(Event.LONG_SOLVE if step.n_products >= RECENTRE_STEPS else Event.SHORT_SOLVE)
        if step.n_products >= FLOAT32_STEPS:
            self.note(Event.ROUNDING)
        modelled, found = step.first_curvatures
        if found > 0:
            explained = modelled / self.share / found  # by the whole diagonal
            self.share = min(max(3 * explained * explained, 0.01), 1.0)

    def _recentres(self) -> bool:
        is_tall = self.size.n_values >= MIN_VALUES_PER_COLUMN * self.size.n_columns
        return (self.has_intercept or is_tall) and not self.shortcuts.old_means

    def _weighted_means(self, point: Point) -> Vector:
        """The product with a vector of intercepts alone is each column's sum under D."""
        # Their signs alternate, because a softmax ignores a shift of all its scores.
        signs = (-1.0) ** np.arange(self.loss.n_outputs)
        self.ops.apply(_intercepts_only, (intercepts := self.ops.empty(),), (signs,))
        self.n_passes += 1
        column_sums = self.term.product(self._query_at(point), intercepts)
        return preconditioner.weighted_means(column_sums, self.ops)

    def _ridge_curvature(self, v: Vector) -> Scalar:
        return self.ops.apply(weighted_squares, (v,), (self.ridge, 0.0))

    def _inverse(self, diagonal: Vector) -> Preconditioner:
        if self.means is None:
            return preconditioner.uncentred(diagonal, self.ops)
        if self.has_intercept:
            return preconditioner.with_intercept(diagonal, self.means, self.ops)
        return preconditioner.without_intercept(diagonal, self.means, self.ops)
