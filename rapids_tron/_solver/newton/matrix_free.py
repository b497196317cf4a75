"""Matrix-free steps: conjugate gradient on Hessian-vector products."""

import functools
import math
from collections.abc import Iterator

import numpy as np

from ..._model.datafit import NotFiniteError, Query
from ..._tron.loop import Point
from ..._tron.subproblem import MAX_STEPS, Model, Step
from ..._tron.vectors import Scalar, Vector
from ..costs import block_passes, gram_passes, kronecker_passes
from ..objective import Objective
from ..penalty import Centre
from ..plan import Preconditioning
from ..preconditioners import block, kronecker, levels
from ..preconditioners.base import Diagonal, Exact, Preconditioner, Scaling
from ..preconditioners.block import Balancing
from ..preconditioners.formulas import LARGE_MEAN, among_optima, d_sums, n_large_means
from ..preconditioners.kronecker import Kronecker
from ..preconditioners.schur import Schur
from ..shortcuts import Event
from ..tuning import CHEAP_FACTORS, FACTOR_LIFE, HARD_STEPS
from .base import Probe, StepSolver

MAX_FLAT_VALUE = 1e12  # of f. Beyond, only rounding would move w where the loss is flat


class MatrixFree(StepSolver):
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

    def __init__(self, objective: Objective) -> None:
        super().__init__(objective)
        self.size, self.loss, self.note = objective.size, objective.loss, objective.note
        self.planned = objective.plan.preconditioners
        self.levels = levels.flat_directions(self.size, objective.problem.penalty)
        if Preconditioning.SCHUR in self.planned:
            self.preconditioner = Schur()
            self.note(Event.ROUNDING)

    def model(self, point: Point) -> tuple[Point, Model]:
        objective = self.objective
        if not math.isfinite(point.details.sensitivity):
            raise NotFiniteError
        objective.damp(point)
        self._choose_preconditioner(point)
        if self.scaling.means is not None and objective.has_intercept:
            objective.centre = Centre(self.scaling.means, d_sums(point.details.moments, self.ops))
        solve = self.preconditioner.at(objective, point, self.scaling)
        knows_levels = self.preconditioner.is_exact or isinstance(self.preconditioner, Kronecker)
        if self.levels and not knows_levels and abs(point.value) < MAX_FLAT_VALUE:
            solve = levels.corrected(solve, self.levels, self.ops)
        return point, Model(
            among_optima(solve, self.ops) if self.loss.is_coupled else solve,
            objective.hessian(point).matvec,
            HARD_STEPS
            if objective.shortcuts.float32
            else int(min(self._cg_budget(), self.preconditioner.max_steps)),
            objective.shortcuts.truncated_solve,
            objective.damped.squares,
            objective.dual_norm,
            self.preconditioner.forcing,
            # With no row within the smoothing's width, a free intercept has no curvature.
            (not self.loss.is_smooth and abs(point.value)) or math.inf,
            self.preconditioner.least_residual(objective, point),
        )

    def learn(self, step: Step) -> None:
        if is_long := step.n_products >= self.preconditioner.long_solve:
            self.preconditioner.after_long_solve()
        self.note(Event.LONG_SOLVE if is_long else Event.SHORT_SOLVE)
        self._heed_large_means()
        # With no ridge, rows keep joining the active set, and a run of cut solves is one long one.
        rows_join = self.loss.has_active_set and self.objective.problem.penalty.has_free_columns
        self.n_steps = step.n_products + self.n_steps * (step.cut_short and rows_join)
        if self.n_steps >= HARD_STEPS:
            self.note(Event.DOUBT)
        modelled, found = step.first_curvatures
        if found > 0:
            explained = modelled / self.scaling.share / found  # by the whole diagonal
            share = min(max(3 * explained * explained, 0.01), 1.0)
            self.scaling = self.scaling._replace(share=share)

    def diagonal(self, point: Point) -> np.ndarray:
        return self.objective.hessian(point).diagonal()

    def probes(self, w: Vector) -> Iterator[Probe]:
        point = self.evaluate(w)
        if math.isfinite(point.value + point.details.sensitivity):
            precondition = self.model(point)[1].precondition
            yield Probe(self.diagonal(point), precondition, self.ops.to_host(point.gradient))

    def free_step(self, w: Vector, goal: float) -> np.ndarray:
        self.note(Event.HARD_MARGIN)
        return super().free_step(w, goal)

    def latest_model(self, point: Point) -> Model:
        """For a point near the last model's, whose elimination then serves again."""
        if isinstance(self.preconditioner, Schur) and self.preconditioner.latest:
            precondition = self.preconditioner.anew(self.objective, 0.0)
            return Model(precondition, self.objective.hessian(point).matvec, max_steps=0)
        return self.model(point)[1]

    def solved(self, model: Model, c: Vector, forcing: float, most_gain: float = math.inf) -> Step:
        """-H⁻¹c for the latest model, and a c that need not be the gradient."""
        precondition = model.precondition
        if isinstance(self.preconditioner, Schur):
            precondition = self.preconditioner.anew(self.objective, 0.0)
        max_steps = max(model.max_steps, MAX_STEPS // 4)
        model = Model(precondition, model.product, max_steps, forcing=forcing, most_gain=most_gain)
        return model.step(c, math.inf, 0.0, self.ops)

    def _choose_preconditioner(self, point: Point) -> None:
        objective = self.objective
        if self._factors_are_due():
            self._factor(point)
        if self.preconditioner.wants_means(objective) and not objective.shortcuts.old_means:
            is_first = self.scaling.means is None
            self.scaling = self.scaling._replace(means=objective.hessian(point).means())
            if is_first and isinstance(self.preconditioner, Diagonal):
                self._count_large_means(point)
        if not objective.shortcuts.plain_columns:
            self.note(Event.COLUMNS_SEEN)
            held, self.preconditioner = self.preconditioner, self._upgraded(point)
            if isinstance(held, Kronecker) and held is not self.preconditioner:
                self.factored_at = math.inf

    def _cg_budget(self) -> float:
        """The length of a solve from which an exact preconditioner is the cheaper."""
        if self.preconditioner.is_exact:
            return math.inf
        if Preconditioning.GRAM in self.planned:
            return max(2 * gram_passes(self.size, self.objective.costs), HARD_STEPS)  # in float64
        if self.loss.is_coupled and not self.loss.is_smooth:  # its classes' own blocks help little
            return math.inf
        cost = block_passes(self.size, self.loss, block.n_whole_directions(self.size))
        return max(cost / 2, HARD_STEPS)

    def _upgraded(self, point: Point) -> Preconditioner:
        """One that is exact in any ill-scaled columns; or if solves are too long, in all."""
        objective, held = self.objective, self.preconditioner
        is_over_budget = self.n_steps + 1 > self._cg_budget()
        if is_over_budget and Preconditioning.GRAM in self.planned:
            return Exact()
        if not (is_over_budget or isinstance(held, Diagonal)):
            return held
        hessian = objective.hessian(point)
        moments = hessian.data_diagonal()
        diagonal = objective.damped.added_to_diagonal(moments)
        if isinstance(held, Balancing):
            columns = held.columns
        else:
            columns = np.full(int(objective.has_intercept), self.size.n_columns)
            means = hessian.means() if self.scaling.means is None else self.scaling.means
            explained = moments[:, -1:] * self.ops.to_host(means) ** 2
            if len(ill_scaled := block.ill_scaled_columns(diagonal, explained, self.size)):
                return block.of_columns(np.append(columns, ill_scaled), self.ops.shape)
        if not is_over_budget:
            return held
        every_row = Query(objective.origin(), products_follow=True)  # none is inactive there
        product = functools.partial(objective.datafit.block_product, every_row)
        return block.whole(columns, self.size, diagonal, product)

    def _factors_are_due(self) -> bool:
        """They age as D changes, and are renewed as often as takes a small part of the time."""
        if Preconditioning.KRONECKER not in self.planned or self.preconditioner.is_exact:
            return False
        if (spent := self.objective.problem.counter.n_passes - self.factored_at) < 0:
            return False
        cost = kronecker_passes(self.size, self.loss, self.objective.costs)
        if isinstance(self.preconditioner, Kronecker):
            return spent > FACTOR_LIFE + cost or not self.objective.shortcuts.plain_columns
        return cost <= max(CHEAP_FACTORS, 2 * self.n_steps, spent / 2)

    def _factor(self, point: Point) -> None:
        if factors := kronecker.factored(self.objective, point):
            self.preconditioner = factors
        elif isinstance(self.preconditioner, Kronecker):
            self.preconditioner = Diagonal()
        self.factored_at = self.objective.problem.counter.n_passes if factors else math.inf
        self.note(Event.LONG_SOLVE if factors else Event.DOUBT)

    def _count_large_means(self, point: Point) -> None:
        least = self.objective.least_ridge() / LARGE_MEAN / point.details.scale
        self.n_large = n_large_means(point.details.moments, self.scaling.means, least, self.ops)
        if isinstance(self.n_large, float):  # a device's count comes with the solve's own waits
            self._heed_large_means()

    def _heed_large_means(self) -> None:
        """One column that is nearly constant, be it the intercept's, is what the means are for."""
        if float(self.n_large) / self.loss.n_outputs + self.objective.has_intercept > 1:
            self.note(Event.DOUBT)
        self.n_large = 0.0
