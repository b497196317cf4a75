"""Proximal steps from Hessian-vector products, until a matrix would cost less."""

import math
from collections.abc import Callable

import numpy as np

from ..._model.penalty import CoefPenalty
from ..._tron.loop import Point
from ..._tron.subproblem import MAX_STEPS, Product, Step
from ..._tron.vectors import LastEntries, Scalar, Vector
from ..costs import gram_passes, matrix_passes
from ..objective import Objective
from ..penalty import Centre
from ..plan import Preconditioning
from ..shortcuts import Event
from ..tolerances import least_variance
from ..tuning import LEAST_CG_BUDGET, RECENTRE_STEPS
from . import formulas, projected
from .base import Blocks, Proximal
from .entries import Entries


class ProximalMatrixFree(Proximal):
    has_small_means = False  # as last measured, so that they may serve again

    def __init__(
        self, objective: Objective, on_grams: Callable[[Objective], Proximal] | None = None
    ) -> None:
        """`on_grams` takes over from long solves, if the plan allows."""
        super().__init__(objective)
        self.on_grams = on_grams if Preconditioning.GRAM in objective.plan.preconditioners else None

    def successor(self) -> Proximal | None:
        return self.on_grams(self.objective) if self.is_hard and self.on_grams else None

    def prober(self, objective: Objective) -> Proximal:
        return ProximalMatrixFree(objective)

    def learn(self, step: Step) -> None:
        is_long = step.n_products >= RECENTRE_STEPS
        self.objective.note(Event.LONG_SOLVE if is_long else Event.SHORT_SOLVE)

    def find_curvature(self, point: Point) -> Point:
        objective, moments = self.objective, point.details.moments

        def count_below(share: float, means: Vector) -> Scalar:
            """Take the variances about those means, and count those below a share."""
            objective.centre = Centre(means, noise=self.separable.zero)
            self.variances = self.ops.empty()
            constants = LastEntries(moments), point.details.scale, share
            return self.ops.apply(formulas.variances, (self.variances, moments, means), constants)

        is_centred = self.separable.has_free_intercept
        if not is_centred or (self.has_small_means and objective.shortcuts.old_means):
            n_large = count_below(0.5, self.centre.means)
            if not (is_centred and float(n_large)):
                return point
        hessian = objective.hessian(point)
        n_large = count_below(0.5, means := hessian.means())
        n_cancelled = count_below(least_variance(not objective.shortcuts.float32), means)
        self.has_small_means = not float(n_large)
        if not float(n_cancelled):
            return point
        if objective.shortcuts.float32:
            objective.note(Event.ROUNDING)
            return self.find_curvature(self.evaluate(point.w))
        self.set_variances(hessian.variances(means), hessian.data_diagonal())
        return point

    def find_step(self, point: Point, goal: float) -> Step:
        self.objective.damp(point)
        ops, terms = self.ops, self.separable.terms
        w, moves = self.without_intercept(point.w), ops.empty()
        count = ops.apply(formulas.may_move, (moves, point.gradient, w, *terms[1:]))
        gradient = self.separable.smooth_gradient(point, self.centre)
        diagonal = self.positive_diagonal(point)
        if self.is_hard and math.isfinite(self._cg_budget(count)):
            return self.exact_step(point, goal, self._blocks(point, moves))[0]
        part = Entries(moves, ops)
        found = projected.minimum(
            part.product(self.product_on(point, moves, terms.ridge)),
            part.taken(diagonal),
            part.taken(gradient),
            part.taken(w),
            CoefPenalty(*map(part.taken, terms)),
            part.ops,
            goal,
            self.objective.least_residual(point),
            lambda: int(min(self._cg_budget(count), MAX_STEPS)),
        )
        if not found.is_reached:
            self.is_hard = True
            self.objective.note(Event.DOUBT)
        if not found.gain > 0:
            return Step(ops.zeros(), 0.0, 0.0, found.n_products, False)
        operands = map(part.taken, (w, gradient, terms.lasso))
        slope = part.ops.apply(formulas.step_to, (found.w, *operands))
        s = self._uncentred(part.spread(found.w), self.separable.zero)
        length = math.sqrt(2 * found.gain)
        return Step(s, length, found.gain, found.n_products, not found.is_reached, slope=slope)

    def product_on(self, point: Point, moves: Vector, ridge: Vector) -> Product:
        """The centred Hessian of the entries that may move, with that ridge."""
        hessian, (means, _, noise) = self.objective.hessian(point), self.centre

        def product(p: Vector, unless: Scalar) -> tuple[Vector, Scalar]:
            Hp, out = hessian.matvec(self._uncentred(p, noise), unless)[0], self.ops.empty()
            vectors = out, Hp, means, noise, moves, p, ridge
            return out, self.ops.apply(formulas.centred_product, vectors, (LastEntries(Hp),))

        return product

    def _uncentred(self, step: Vector, noise: Vector) -> Vector:
        """A copy in the data's own coordinates, without the entries that have noise."""
        ops, out = self.ops, self.ops.empty()
        along = ops.apply(formulas.varying_part, (out, step, noise, self.centre.means), by_row=True)
        if self.separable.has_free_intercept:
            ops.apply(formulas.uncentre, (out,), (along,))
        return out

    def _cg_budget(self, n_entries: Scalar) -> float:
        size, loss = self.objective.size, self.objective.loss
        if self.on_grams:
            return max(gram_passes(size, self.objective.costs), LEAST_CG_BUDGET)
        return max(matrix_passes(size, loss, int(float(n_entries))), LEAST_CG_BUDGET)

    def _blocks(self, point: Point, moves: Vector) -> Blocks:
        ops, at = self.ops, np.flatnonzero(self.ops.to_host(moves))
        if self.objective.loss.is_coupled:
            product = self.product_on(point, moves, self.separable.zero)
            units = (ops.from_host(np.eye(1, math.prod(ops.shape), int(j))) for j in at)
            matrix = np.array([ops.to_host(product(unit, 0.0)[0]).ravel()[at] for unit in units])
            return [(at, (matrix + matrix.T) / 2)]
        width, varies = ops.shape[1], ops.to_host(self.centre.noise) == 0
        columns = np.unique(at % width)
        found = self.centring.rows(self.objective.hessian(point).data_matmat, columns)
        rows = np.concatenate([some[..., columns] for _, some in found], axis=1)
        return [
            (k * width + columns, (matrix + matrix.T) / 2 * np.outer(*[varies[k, columns]] * 2))
            for k, matrix in enumerate(rows)
        ]
