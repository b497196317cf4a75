"""Matrix-free steps: conjugate gradient on Hessian-vector products."""

import functools
import math
from collections.abc import Iterator

import numpy as np

from ..._model.datafit import DIAGONAL, NotFiniteError, Query
from ..._tron.loop import Point
from ..._tron.subproblem import Model, Step
from ..._tron.vectors import Groups, Scalar, Vector, Vectors
from ..costs import block_passes, gram_passes, kronecker_passes
from ..objective import Centre, LinearObjective, Probe
from ..plan import Preconditioning
from ..preconditioners import block, kronecker, levels
from ..preconditioners.base import Diagonal, Gram, Preconditioner, Scaling
from ..preconditioners.block import Balancing
from ..preconditioners.formulas import LARGE_MEAN, d_sums, n_large_means
from ..preconditioners.kronecker import Kronecker
from ..preconditioners.schur import Schur
from ..problem import Problem
from ..shortcuts import Event
from ..tuning import CHEAP_FACTORS, FACTOR_LIFE, HARD_STEPS

MAX_FLAT_VALUE = 1e12  # of f. Beyond, only rounding would move w where the loss is flat


class MatrixFree(LinearObjective):
    """It starts on a `Diagonal`, and takes a dearer preconditioner when the solves call for one.

    The whole diagonal is best where columns are independent. Where they are not, it only scatters
    the eigenvalues that the penalty keeps together at 1. Each solve's first product measures which
    is the case, and sets the share for the next, between LIBLINEAR's 1% and all of it.
    """

    preconditioner: Preconditioner = Diagonal()
    scaling = Scaling(None, 0.3)
    factored_at = 0.0  # the count of passes; infinite once Kronecker factors have failed
    n_steps = 0  # of the last solve
    n_large: Scalar = 0.0  # columns with large means that are yet to be heeded

    def __init__(self, problem: Problem, ops: Vectors, stride: int = 1) -> None:
        super().__init__(problem, ops, stride)
        if Preconditioning.SCHUR in self.plan.preconditioners:
            self.preconditioner = Schur()
            self.note(Event.ROUNDING)

    def evaluate(self, w: Vector, step: Vector | None = None) -> Point:
        return self._evaluate(w, DIAGONAL, products_follow=True, step=step)

    def model(self, point: Point) -> tuple[Point, Model]:
        _, _, moments, sensitivity, _ = point.details
        if not math.isfinite(sensitivity):
            raise NotFiniteError
        self._damp(point)
        if self._factors_are_due():
            self._factor(point)
        if self.preconditioner.wants_means(self) and not self.shortcuts.old_means:
            is_first = self.scaling.means is None
            self.scaling = self.scaling._replace(means=self._weighted_means(point))
            if is_first and isinstance(self.preconditioner, Diagonal):
                self._count_large_means(point)
        if not self.shortcuts.plain_columns:
            self.note(Event.COLUMNS_SEEN)
            held, self.preconditioner = self.preconditioner, self._upgraded(point)
            if isinstance(held, Kronecker) and held is not self.preconditioner:
                self.factored_at = math.inf
        if self.scaling.means is not None and self.has_intercept:
            self.centre = Centre(self.scaling.means, d_sums(moments, self.ops))
        solve = self.preconditioner.at(self, point, self.scaling)
        knows_levels = self.preconditioner.is_exact or isinstance(self.preconditioner, Kronecker)
        if self._levels and not knows_levels and abs(point.value) < MAX_FLAT_VALUE:
            solve = levels.corrected(solve, self._levels, self.ops)
        return point, Model(
            self._among_optima(solve),
            self._product_at(point),
            HARD_STEPS
            if self.shortcuts.float32
            else int(min(self._cg_budget(), self.preconditioner.max_steps)),
            self.shortcuts.truncated_solve,
            functools.partial(self.ridge_curvature, of_model=True),
            self.dual_norm,
            self.preconditioner.forcing,
            # With no row within the smoothing's width, a free intercept has no curvature.
            (not self.loss.is_smooth and abs(point.value)) or math.inf,
            self.preconditioner.least_residual(self, point),
        )

    def learn(self, step: Step) -> None:
        super().learn(step)
        if is_long := step.n_products >= self.preconditioner.long_solve:
            self.preconditioner.after_long_solve()
        self.note(Event.LONG_SOLVE if is_long else Event.SHORT_SOLVE)
        self._heed_large_means()
        # With no ridge, rows keep joining the active set, and a run of cut solves is one long one.
        goes_on = (
            step.cut_short and self.loss.has_active_set and self.problem.penalty.has_free_columns
        )
        self.n_steps = step.n_products + self.n_steps * goes_on
        if self.n_steps >= HARD_STEPS:
            self.note(Event.DOUBT)
        modelled, found = step.first_curvatures
        if found > 0:
            explained = modelled / self.scaling.share / found  # by the whole diagonal
            share = min(max(3 * explained * explained, 0.01), 1.0)
            self.scaling = self.scaling._replace(share=share)

    def diagonal(self, point: Point) -> np.ndarray:
        return self._with_ridge(point.details.scale * self.ops.to_host(point.details.curvature))

    def probes(self, w: Vector) -> Iterator[Probe]:
        point = self.evaluate(w)
        if math.isfinite(point.value + point.details.sensitivity):
            precondition = self.model(point)[1].precondition
            yield Probe(self.diagonal(point), precondition, self.ops.to_host(point.gradient))

    def unhindered_step(self, w: Vector, goal: float) -> np.ndarray:
        self.note(Event.HARD_MARGIN)
        return super().unhindered_step(w, goal)

    @functools.cached_property
    def _levels(self) -> Groups | None:
        return levels.flat_directions(self.size, self.problem.penalty)

    def _cg_budget(self) -> float:
        """The length of a solve from which an exact preconditioner is the cheaper."""
        if self.preconditioner.is_exact:
            return math.inf
        if Preconditioning.GRAM in self.plan.preconditioners:
            return max(2 * gram_passes(self.size, self.costs), HARD_STEPS)  # in float64
        if self.loss.is_coupled and not self.loss.is_smooth:  # its classes' own blocks help little
            return math.inf
        cost = block_passes(self.size, self.loss, block.n_whole_directions(self.size))
        return max(cost / 2, HARD_STEPS)

    def _upgraded(self, point: Point) -> Preconditioner:
        """One that is exact in any ill-scaled columns; or if solves are too long, in all."""
        held, is_over_budget = self.preconditioner, self.n_steps + 1 > self._cg_budget()
        if is_over_budget and Preconditioning.GRAM in self.plan.preconditioners:
            return Gram()
        if not (is_over_budget or isinstance(held, Diagonal)):
            return held
        moments = point.details.scale * self.ops.to_host(point.details.curvature)
        diagonal = self._with_ridge(moments)
        if isinstance(held, Balancing):
            columns = held.columns
        else:
            columns = np.full(int(self.has_intercept), self.size.n_columns)
            means = self.scaling.means
            means = self._weighted_means(point) if means is None else means
            explained = moments[:, -1:] * self.ops.to_host(means) ** 2
            if len(ill_scaled := block.ill_scaled_columns(diagonal, explained, self.size)):
                return block.of_columns(np.append(columns, ill_scaled), self.ops.shape)
        if not is_over_budget:
            return held
        every_row = Query(self.origin(), products_follow=True)  # none is inactive there
        product = functools.partial(self.datafit.block_product, every_row)
        return block.whole(columns, self.size, diagonal, product)

    def _factors_are_due(self) -> bool:
        """They age as D changes, and are renewed as often as takes a small part of the time."""
        spent = self.problem.counter.n_passes - self.factored_at
        is_planned = Preconditioning.KRONECKER in self.plan.preconditioners
        if not is_planned or self.preconditioner.is_exact or spent < 0:
            return False
        cost = kronecker_passes(self.size, self.loss, self.costs)
        if isinstance(self.preconditioner, Kronecker):
            return spent > FACTOR_LIFE + cost or not self.shortcuts.plain_columns
        return cost <= max(CHEAP_FACTORS, 2 * self.n_steps, spent / 2)

    def _factor(self, point: Point) -> None:
        if factors := kronecker.factored(self, point):
            self.preconditioner = factors
        elif isinstance(self.preconditioner, Kronecker):
            self.preconditioner = Diagonal()
        self.factored_at = self.problem.counter.n_passes if factors else math.inf
        self.note(Event.LONG_SOLVE if factors else Event.DOUBT)

    def _count_large_means(self, point: Point) -> None:
        moments, least = (
            point.details.curvature,
            float(np.min(self.column_ridges)) / LARGE_MEAN / point.details.scale,
        )
        self.n_large = n_large_means(moments, self.scaling.means, least, self.ops)
        if isinstance(self.n_large, float):  # a device's count comes with the solve's own waits
            self._heed_large_means()

    def _heed_large_means(self) -> None:
        """One column that is nearly constant, be it the intercept's, is what the means are for."""
        if float(self.n_large) / self.loss.n_outputs + self.has_intercept > 1:
            self.note(Event.DOUBT)
        self.n_large = 0.0
