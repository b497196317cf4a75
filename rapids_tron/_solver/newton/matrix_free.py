"""Wide data: conjugate gradient on Hessian-vector products, with a diagonal preconditioner."""

import functools
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ..._model.datafit import DIAGONAL, NotFiniteError, Query
from ..._tron.loop import Point
from ..._tron.subproblem import FORCING, MAX_STEPS, Model, Operator, Preconditioner, Step
from ..._tron.vectors import Groups, Scalar, Vector
from .. import formulas
from ..costs import CHEAP_FACTORS, block_passes, gram_passes, has_gram, kronecker_passes
from ..objective import Centre, LinearObjective, Probe
from ..preconditioners import block, diagonal, kronecker, levels
from ..preconditioners.block import Block
from ..preconditioners.diagonal import LARGE_MEAN
from ..preconditioners.kronecker import Kronecker
from ..shortcuts import Event
from .direct import gram_probe

# These three were tuned on the benchmark's sparse workloads.
HARD_STEPS = 40  # a solve that needs more is too ill-conditioned for float32, or for a diagonal
RECENTRE_STEPS = 10  # after a solve this long, the one product that finds new means repays itself
MIN_VALUES_PER_COLUMN = 10  # with fewer, centring costs as much vector work as the passes it saves
# And these on those of many classes. The life of the columns' factor is in passes.
KRONECKER_FORCING, KRONECKER_RECENTRE_STEPS, FACTOR_LIFE = 0.2, 4, 20
MAX_FLAT_VALUE = 1e12  # of f. Beyond, only rounding would move w where the loss is flat


class MatrixFree(LinearObjective):
    """M = I + share × diag(C XᵀDX), the mixture of Hsia, Chiang and Lin (2018).

    The whole diagonal is best where columns are independent. Where they are not, it only scatters
    the eigenvalues that the penalty keeps together at 1. Each solve's first product measures which
    is the case, and sets the share for the next, between LIBLINEAR's 1% and all of it.

    Columns that no diagonal can serve, such as those with an offset, go into a `Block`. Many
    outputs get a Kronecker product in the diagonal's place, if the columns are few enough.
    """

    share = 0.3
    means: Vector | None = None
    block: Block | None = None
    factors: Kronecker | None = None
    factored_at = 0.0  # the count of passes; infinite once factoring has failed
    is_exact = False  # the preconditioner is XᵀDX, or a block that spans all of it
    n_steps = 0  # of the last solve
    n_large: Scalar = 0.0  # that are yet to be heeded

    def evaluate(self, w: Vector, step: Vector | None = None) -> Point:
        return self._evaluate(w, DIAGONAL, products_follow=True, step=step)

    def model(self, point: Point) -> tuple[Point, Model]:
        _, _, moments, sensitivity, _ = point.details
        if not math.isfinite(sensitivity):
            raise NotFiniteError
        if self._factors_are_due():
            self._factor(point)
        if self._recentres():
            is_first, self.means = self.means is None, self._weighted_means(point)
            if is_first and not self.factors:
                self._count_large_means(point)
        if not self.shortcuts.plain_columns:
            self._upgrade(point)
        if self.means is not None and self.has_intercept:
            self.centre = Centre(self.means, diagonal.d_sums(moments, self.ops))
        return point, Model(
            self._preconditioner(point),
            self._product_at(point),
            self._max_steps(),
            self.shortcuts.truncated_solve,
            self._ridge_curvature,
            self.dual_norm,
            KRONECKER_FORCING if self.factors else FORCING,
            # With no row within the rounding of a kink, a free intercept has no curvature.
            (self.loss.is_nonsmooth and abs(point.value)) or math.inf,
        )

    def learn(self, step: Step) -> None:
        is_long = step.n_products >= (KRONECKER_RECENTRE_STEPS if self.factors else RECENTRE_STEPS)
        self.note(Event.LONG_SOLVE if is_long else Event.SHORT_SOLVE)
        if is_long and self.factors:
            self.factors = self.factors._replace(coupling=None)
        self._heed_large_means()
        self.n_steps = step.n_products
        if step.n_products >= HARD_STEPS:
            self.note(Event.DOUBT)
        modelled, found = step.first_curvatures
        if found > 0:
            explained = modelled / self.share / found  # by the whole diagonal
            self.share = min(max(3 * explained * explained, 0.01), 1.0)

    def diagonal(self, point: Point) -> np.ndarray:
        return self._with_ridge(point.details.scale * self.ops.to_host(point.details.curvature))

    def probes(self, w: Vector) -> Iterator[Probe]:
        point = self.evaluate(w)
        if math.isfinite(point.value + point.details.sensitivity):
            precondition = self.model(point)[1].precondition
            yield Probe(self.diagonal(point), precondition, self.ops.to_host(point.gradient))

    def _max_steps(self) -> int:
        return HARD_STEPS if self.shortcuts.float32 else int(min(self._cg_budget(), MAX_STEPS))

    def _cg_budget(self) -> float:
        """The length of a solve from which an exact preconditioner is the cheaper."""
        if self.is_exact:
            return math.inf
        if has_gram(self.size, self.loss):
            return max(2 * gram_passes(self.size, self.datafit.costs), HARD_STEPS)  # in float64
        cost = block_passes(self.size, self.loss, block.n_whole_directions(self.size))
        return max(cost / 2, HARD_STEPS)

    def _upgrade(self, point: Point) -> None:
        """Be exact in the columns that stand out, if any do; or if solves are too long, in all."""
        self.note(Event.COLUMNS_SEEN)
        is_over_budget = self.n_steps + 1 > self._cg_budget()
        if self.is_exact or (is_over_budget and has_gram(self.size, self.loss)):
            self.is_exact, self.factors = True, None
            return
        if self.factors and not is_over_budget:
            return
        self.factors = None
        moments = point.details.scale * self.ops.to_host(point.details.curvature)
        diagonal = self._with_ridge(moments)
        if self.block:
            columns = self.block.columns
        else:
            columns = np.full(int(self.has_intercept), self.size.n_columns)
            means = self._weighted_means(point) if self.means is None else self.means
            explained = moments[:, -1:] * self.ops.to_host(means) ** 2
            if len(ill_scaled := block.ill_scaled_columns(diagonal, explained, self.size)):
                self.block = block.of_columns(np.append(columns, ill_scaled), self.ops.shape)
                return
        if is_over_budget:
            every_row = Query(self.ops.zeros(), products_follow=True)  # none is inactive at 0
            product = functools.partial(self.datafit.block_product, every_row)
            self.block, self.is_exact = block.whole(columns, self.size, diagonal, product), True
            self.n_passes += 3 * (block.n_whole_directions(self.size) <= self.size.n_columns)

    def _preconditioner(self, point: Point) -> Preconditioner:
        if self.is_exact and has_gram(self.size, self.loss):
            (exact,) = gram_probe(self, self.ops.to_host(point.w), self.stride)
            precondition: Any = exact.precondition
            return self._from_host(lambda r: precondition(r)[0])
        if self.block:
            curvature = self._curvature_at(point, self.diagonal(point))
            self.block, solve = block.renewed(self.block, curvature, self.share)
            return self._with_flat_directions(self._from_host(solve), point)
        if not self.factors:
            return self._with_flat_directions(self._by_diagonal(point), point)
        if self.loss.is_softmax and self.factors.coupling is None:
            self.factors = kronecker.with_coupling(self.factors, self, point)
        return self._among_optima(kronecker.preconditioner(self.factors, self, point, self.means))

    @functools.cached_property
    def _groups(self) -> Groups | None:
        return levels.flat_directions(self.size, self.problem.penalty)

    def _with_flat_directions(self, solve: Preconditioner, point: Point) -> Preconditioner:
        if self._groups and not self.is_exact and abs(point.value) < MAX_FLAT_VALUE:
            solve = levels.corrected(solve, self._groups, self.ops)
        return self._among_optima(solve)

    def _factors_are_due(self) -> bool:
        """They age as D changes, and are renewed as often as takes a small part of the time."""
        cost = kronecker_passes(self.size, self.loss, self.datafit.costs)
        spent = self.n_passes - self.factored_at
        if self.is_exact or spent < 0:
            return False
        if self.factors:
            return spent > FACTOR_LIFE + cost or not self.shortcuts.plain_columns
        return cost <= max(CHEAP_FACTORS, 2 * spent)

    def _factor(self, point: Point) -> None:
        self.factors = kronecker.factored(self, point)
        if self.factors:
            self.factored_at, self.block = self.n_passes, None
        else:
            self.factored_at = math.inf
        self.note(Event.LONG_SOLVE if self.factors else Event.DOUBT)

    def _from_host(self, solve: Operator) -> Preconditioner:
        def precondition(r: Vector) -> tuple[Vector, Scalar]:
            z = solve(residual := self.ops.to_host(r))
            return self.ops.from_host(z), np.vdot(residual, z)

        return precondition

    def _by_diagonal(self, point: Point) -> Preconditioner:
        scale, ridges = self.share * point.details.scale, (self.ridge, self.intercept_ridge)
        entries = diagonal.diagonal(point.details.curvature, self.means, scale, ridges, self.ops)
        if self.means is None:
            return diagonal.uncentred(entries, self.ops)
        if self.has_intercept:
            return diagonal.with_intercept(entries, self.means, self.ops)
        return diagonal.without_intercept(entries, self.means, self.ops)

    def _recentres(self) -> bool:
        if self.block or self.is_exact:
            return False
        if self.factors:
            return self.has_intercept and not self.shortcuts.old_means
        is_tall = self.size.n_values >= MIN_VALUES_PER_COLUMN * self.size.n_columns
        is_wanted = self.has_intercept or is_tall or not self.shortcuts.plain_columns
        return is_wanted and not self.shortcuts.old_means

    def _count_large_means(self, point: Point) -> None:
        moments, least = point.details.curvature, self.ridge / LARGE_MEAN / point.details.scale
        self.n_large = diagonal.n_large_means(moments, self.means, least, self.ops)
        if isinstance(self.n_large, float):  # a device's count comes with the solve's own waits
            self._heed_large_means()

    def _heed_large_means(self) -> None:
        """One column that is nearly constant, be it the intercept's, is what the means are for."""
        if float(self.n_large) / self.loss.n_outputs + self.has_intercept > 1:
            self.note(Event.DOUBT)
        self.n_large = 0.0

    def _weighted_means(self, point: Point) -> Vector:
        """The product with a vector of intercepts alone is each column's sum under D."""
        self.ops.apply(formulas.intercepts_only, (intercepts := self.ops.empty(),))
        self.n_passes += 1 / self.stride
        column_sums = self.datafit.product(
            replace(self._query_at(point), couples=False), intercepts
        )
        return diagonal.weighted_means(column_sums, self.ops)

    def _ridge_curvature(self, v: Vector) -> Scalar:
        return self.ops.apply(formulas.weighted_squares, (v,), (self.ridge, self.intercept_ridge))
