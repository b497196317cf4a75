"""An L1 penalty or bounds: proximal Newton steps (Lee, Sun and Saunders 2014).

The model is the data fit's quadratic plus the penalty itself, so zeros and bounds are met exactly.
A point's `gradient` is the subgradient nearest to zero, in the coordinates of `centring`.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..._model.datafit import DIAGONAL, GRAM, NotFiniteError
from ..._model.penalty import CoefPenalty
from ..._tron.loop import Point
from ..._tron.subproblem import MAX_STEPS, Product, Step, Subproblem
from ..._tron.vectors import LastEntries, Scalar, Vector, Vectors
from ..costs import gram_passes, matrix_passes, sample_strides, summing_reads
from ..linalg import centring, factor
from ..linalg.centring import BlockProduct, Centring, means_of
from ..newton.grams import Grams, WithGrams, intercept_rounding
from ..objective import EPSILON, Probe
from ..plan import Preconditioning
from ..problem import Problem
from ..shortcuts import Event
from ..tuning import LEAST_CG_BUDGET, RECENTRE_STEPS
from . import formulas, projected, quadratic
from .entries import Entries
from .quadratic import Minimum

ROUND_GAIN = 1e-3  # of the goal: the least for which the exact solve goes on
SUM_ROUNDING = 1e-11  # of a gradient, over the size of its terms
UNRESOLVED = 1e-11  # a variance, over its second moment, that only centring can keep


class Proposal(NamedTuple):
    """A step that is found for a goal, and then cut back to the radius."""

    find: Callable[[float], Step]

    def step(self, gradient: Vector, radius: float, goal: float, ops: Vectors) -> Step:
        step = self.find(goal)
        if step.slope is None or step.length <= radius:
            return step
        share, slope = radius / step.length, float(step.slope)
        curvature = -2 * (slope + step.predicted)
        predicted = -share * (slope + share * curvature / 2)
        slope *= share
        return Step(
            ops.scaled(share, step.s), radius, predicted, step.n_products, True, slope=slope
        )


class Proximal(WithGrams):
    """On XᵀDX in a direct fit. Otherwise on products, until a matrix would cost less."""

    matrices: np.ndarray  # each output's Hessian of the data fit, centred
    variances: Vector  # their diagonals, or what products give
    has_small_means = False  # as last measured, so that they may serve again
    centres_diagonal = True
    is_hard = False  # solves have been too long

    def __init__(self, problem: Problem, ops: Vectors, stride: int = 1) -> None:
        super().__init__(problem, ops, stride)
        # The base class is left the data fit.
        self.ridge = self.column_ridges = self.intercept_ridge = 0.0
        self._set_penalty(own := problem.penalty.per_coefficient(ops.shape[0], self.size.n_columns))
        self.is_strongly_convex = bool((own.ridge[own.lower < own.upper] > 0).all())
        self.sums_grams = self.plan.is_direct
        self.can_sum_grams = Preconditioning.GRAM in self.plan.preconditioners
        self.is_centred = self.has_intercept and not problem.penalty.intercept_ridge
        self.means = self.zero = ops.zeros()
        self.noise = self.zero  # of the gradient of each constant column, over √f. Others have 0
        self.sweeps = quadratic.sweeps_for(problem)

    @property
    def centring(self) -> Centring:
        return Centring(self.ops.to_host(self.means))

    @property
    def is_constant(self) -> np.ndarray:
        return self.ops.to_host(self.noise) > 0

    def evaluate(self, w: Vector, step: Vector | None = None) -> Point:
        if self.problem.penalty.bounds:
            operands = w, self.zero if step is None else step, *self.terms[2:]
            self.ops.apply(formulas.within_bounds, (w := self.ops.empty(), *operands))
        if self.sums_grams:
            return super().evaluate(w, step)
        return self._evaluate(w, DIAGONAL, True, step)

    def model(self, point: Point) -> tuple[Point, Subproblem]:
        if not math.isfinite(point.details.sensitivity):
            raise NotFiniteError
        if self.is_hard and not self.sums_grams and self.can_sum_grams:
            self.sums_grams = True
            point = self.evaluate(point.w)
        point = self.measure(point)
        if point.details.curvature is not None:
            self._damp(point)
        find = self._by_matrices if self.sums_grams else self._by_products
        return point, Proposal(lambda goal: find(point, goal))

    def measure(self, point: Point) -> Point:
        """Find the curvature at a point, and give that in its coordinates."""
        point = self._find_matrices(point) if self.sums_grams else self._find_variances(point)
        return point._replace(gradient=self._subgradient(point)[0])

    def learn(self, step: Step) -> None:
        super().learn(step)
        self.note(Event.LONG_SOLVE if step.n_products >= RECENTRE_STEPS else Event.SHORT_SOLVE)

    def diagonal(self, point: Point) -> np.ndarray:
        return self.ops.to_host(self.variances) + self.ridges()

    def penalty_at(self, w: Vector) -> float:
        return float(self.ops.apply(formulas.penalty, (w, *self.terms[:2])))

    def ridges(self) -> np.ndarray:
        return self.penalty.ridge[: self.size.n_columns + 1] + self.damping

    def probes(self, w: Vector) -> Iterator[Probe]:
        for stride in [*sample_strides(self.size, self.loss), 1]:
            other = Proximal(self.problem, self.ops, stride)
            other.sums_grams &= summing_reads(self.size, self.costs) <= 1
            other.C, other.damping = self.C, self.damping
            other.shortcuts = other.shortcuts._replace(float32=self.shortcuts.float32)
            point = other.evaluate(w)
            if math.isfinite(point.value + point.details.sensitivity):
                point = other.measure(point)
                gradient = self.ops.to_host(point.gradient) if stride == 1 else None
                yield Probe(other.diagonal(point), None, gradient)

    def feasible(self, w: Vector) -> Vector:
        """The intercept makes up for what the bounds take from columns with a mean."""
        if not self.problem.penalty.bounds:
            return w
        w = self.ops.to_host(w)
        clipped = w.clip(*(bound.reshape(w.shape) for bound in self.penalty[2:]))
        if self.is_centred:
            clipped = w + self.centring.of_step(clipped - w, -1.0)
        return self.ops.from_host(clipped)

    def unhindered_step(self, w: Vector, goal: float) -> np.ndarray:
        own, flat = self.penalty, self.ops.to_host(w).ravel()
        is_free = (own.ridge == 0) & (own.lasso == 0)
        # With a little room, an entry counts as free, and so can move with the others.
        room = is_free * 1e-8 * abs(flat)
        lower = np.where(
            is_free & np.isinf(own.lower), own.lower, np.maximum(own.lower, flat - room)
        )
        upper = np.where(
            is_free & np.isinf(own.upper), own.upper, np.minimum(own.upper, flat + room)
        )
        self._set_penalty(own._replace(lower=lower, upper=upper))
        try:
            return super().unhindered_step(w, goal)
        finally:
            self._set_penalty(own)

    def unresolved_column(self, point: Point) -> int | None:
        """With no free intercept, two nearly constant columns cannot be told apart."""
        if self.is_centred:
            return None
        if self.sums_grams and self.grams:
            moments = self.grams.matrices.diagonal(axis1=1, axis2=2)
            variances = Centring(means_of(self.grams.matrices[:, -1])).of_diagonal(moments)
            if not len(centring.cancelled_columns(variances, moments, self.grams.precise)):
                return None
        point = self._evaluate(point.w, DIAGONAL, True)
        moments = point.details.scale * self.ops.to_host(point.details.curvature)
        own = Centring(self.ops.to_host(self._weighted_means(point)))
        variances = own.of_diagonal(moments)
        cancelled = centring.cancelled_columns(variances, moments, precise=True)
        own.refine_means(self._block_product(point), cancelled, moments[:, -1])
        own.refine_diagonal(variances, self._block_product(point), cancelled)
        is_level = variances < UNRESOLVED * moments
        varies = is_level & ~centring.is_constant(variances, moments, self.size.n_rows)
        is_unresolved = varies & (is_level.sum(axis=1, keepdims=True) + self.has_intercept > 1)
        return int(is_unresolved.any(axis=0).argmax()) if is_unresolved.any() else None

    def _set_penalty(self, penalty: CoefPenalty) -> None:
        """It is kept flat on the host, and as `terms` beside the vectors."""
        self.penalty, self.terms = penalty, CoefPenalty(*map(self.ops.from_host, penalty))

    def _evaluate(
        self, w: Vector, curvature: int, products_follow: bool, step: Vector | None = None
    ) -> Point:
        point, ops, terms = (
            super()._evaluate(w, curvature, products_follow, step),
            self.ops,
            self.terms,
        )
        point = point._replace(details=point.details._replace(smooth=point.gradient))
        subgradient, squares = self._subgradient(point)
        slope = 0.0 if step is None else ops.apply(formulas.penalty_slope, (w, step, *terms[:2]))
        bound = math.inf
        if self.is_strongly_convex and not self.is_centred:
            bound = ops.apply(formulas.squares_over, (subgradient, terms.ridge))
        value = point.value + self.penalty_at(w)
        return point._replace(
            value=value,
            gradient=subgradient,
            gradient_norm=math.sqrt(float(squares)),
            noise=point.noise + 4 * EPSILON * abs(value),
            slope=point.slope + float(slope),
            bound=min(value if self.loss.is_nonnegative else math.inf, float(bound) / 2),
        )

    def _gradient(self, point: Point) -> Vector:
        smooth, out = point.details.smooth, self.ops.empty()
        vectors = out, smooth, self.means, self.noise, point.w, self.terms.ridge
        constants = LastEntries(smooth), math.sqrt(abs(point.value))
        self.ops.apply(formulas.gradient, vectors, constants)
        return out

    def _subgradient(self, point: Point) -> tuple[Vector, Scalar]:
        """And its squared norm."""
        g = self._gradient(point)
        return g, self.ops.apply(formulas.to_subgradient, (g, point.w, *self.terms[1:]))

    def _block_product(self, point: Point) -> BlockProduct:
        query = self._query_at(point)

        def product(vectors: np.ndarray) -> np.ndarray:
            return point.details.scale * self.datafit.block_product(query, vectors)

        return product

    def _take(self, grams: Grams, point: Point | None = None) -> bool:
        """The point is the one that they are of, where products can find what has cancelled."""
        if not self.sums_grams:
            return False
        matrices = self.C * grams.matrices
        own = Centring(means_of(matrices[:, -1]) * self.is_centred)
        moments = matrices.diagonal(axis1=1, axis2=2)
        cancelled = centring.cancelled_columns(own.of_diagonal(moments), moments, grams.precise)
        if not np.isfinite(moments).all() or (len(cancelled) and not (point and grams.precise)):
            return False
        self.means, self.matrices = own.means, own.of_matrices(matrices)
        if point:
            own.refine_means(self._block_product(point), cancelled, moments[:, -1])
            own.refine_matrices(self.matrices, self._block_product(point), cancelled)
        self._set_variances(self.matrices.diagonal(axis1=1, axis2=2), moments)
        for matrix, is_constant in zip(self.matrices, self.is_constant, strict=True):
            matrix[is_constant] = matrix[:, is_constant] = 0.0
        return True

    def _set_variances(self, variances: np.ndarray, moments: np.ndarray) -> None:
        is_constant = centring.is_constant(variances, moments, self.size.n_rows)
        is_constant &= moments > 0
        self.noise = self.ops.from_host(SUM_ROUNDING * np.sqrt(np.where(is_constant, moments, 0.0)))
        self.variances = self.ops.from_host(np.where(is_constant, 0.0, np.maximum(variances, 0.0)))

    def _find_matrices(self, point: Point) -> Point:
        query, scale, sums, *_ = point.details
        if sums is None:
            if self.previous:
                last = self.previous.point
                s = self.centring.of_step(point.w - last.w)
                y = self.centring.of_gradient(point.details.smooth - last.details.smooth)
                for update in zip(self.matrices, s, y * ~self.is_constant, strict=True):
                    factor.bfgs_update_matrix(*update)
                self.age += 1
            return point
        grams = Grams(scale / self.C * sums, query.precise)
        if self._take(grams, point if query.curvature == GRAM else None):
            self.grams, self.age = grams, 0
            return point
        if query.precise and query.curvature == GRAM:
            raise NotFiniteError
        self.note(Event.ROUNDING)
        return self._find_matrices(self._evaluate(point.w, GRAM, False))

    def _find_variances(self, point: Point) -> Point:
        moments, ops = point.details.curvature, self.ops

        def count_below(share: float) -> Scalar:
            """The variances that are less than that share of their moments."""
            self.variances, self.noise = ops.empty(), self.zero
            constants = LastEntries(moments), point.details.scale, share
            return ops.apply(formulas.variances, (self.variances, moments, self.means), constants)

        if not self.is_centred or (self.has_small_means and self.shortcuts.old_means):
            n_large = count_below(0.5)
            if not (self.is_centred and float(n_large)):
                return point
        self.means = self._weighted_means(point)
        least = centring.FLOAT32_SHARE if self.shortcuts.float32 else centring.FLOAT64_SHARE
        n_large, n_cancelled = count_below(0.5), count_below(least)
        self.has_small_means = not float(n_large)
        if not float(n_cancelled):
            return point
        if self.shortcuts.float32:
            self.note(Event.ROUNDING)
            return self._find_variances(self.evaluate(point.w))
        moments, own = point.details.scale * ops.to_host(moments), self.centring
        variances = own.of_diagonal(moments)
        cancelled = centring.cancelled_columns(variances, moments, precise=True)
        cancelled = cancelled[moments[:, cancelled].any(axis=0)]
        own.refine_means(self._block_product(point), cancelled, moments[:, -1])
        own.refine_diagonal(variances, self._block_product(point), cancelled)
        self.means = ops.from_host(own.means)
        self._set_variances(variances, moments)
        return point

    def _positive_diagonal(self, point: Point) -> Vector:
        ridges, out = self.terms.ridge, self.ops.empty()
        if not np.isscalar(self.damping):
            ridges = ridges + self.damping
        constants = intercept_rounding(point), abs(point.value)
        vectors = out, self.variances, ridges, point.gradient
        self.ops.apply(formulas.positive_diagonal, vectors, constants)
        return out

    def _by_matrices(self, point: Point, goal: float) -> Step:
        assert self.grams is not None
        self.variances = self.matrices.diagonal(axis1=1, axis2=2).copy()
        places = np.arange(point.w.size).reshape(point.w.shape)
        step, pivot = self._exact_step(point, goal, list(zip(places, self.matrices, strict=True)))
        self._note_progress(point, 2 * step.predicted)
        if pivot < factor.FLOAT32_PIVOT and not self.grams.precise:
            self.note(Event.DOUBT)
            return self._again(point, goal)
        return step

    def _again(self, point: Point, goal: float) -> Step:
        return self._by_matrices(self.measure(self._evaluate(point.w, GRAM, False)), goal)

    def _exact_step(
        self, point: Point, goal: float, blocks: list[tuple[np.ndarray, np.ndarray]]
    ) -> tuple[Step, float]:
        """From blocks of the Hessian, each with its places. Also returns their least pivot."""
        vectors = self._origin(point.w), self._gradient(point), self._positive_diagonal(point)
        (w, gradient, diagonal), found = (self.ops.to_host(x).ravel() for x in vectors), []
        for at, matrix in blocks:
            own_diagonal = matrix.diagonal() + self.ridges()[at % self.ops.shape[1]]
            np.fill_diagonal(
                H := matrix.copy(), np.where(own_diagonal > 0, own_diagonal, diagonal[at])
            )
            own = gradient[at], w[at], self.penalty.take(at)
            found.append((at, quadratic.minimum(H, *own, self.sweeps, ROUND_GAIN * goal)))
        return self._step(w, gradient, found), min(one.least_pivot for _, one in found)

    def _origin(self, w: Vector) -> Vector:
        """Only a free intercept's change matters, which its size would round."""
        self.ops.apply(formulas.scale_last, (out := self.ops.empty(), w), (1.0 - self.is_centred,))
        return out

    def _by_products(self, point: Point, goal: float) -> Step:
        ops, w, moves = self.ops, self._origin(point.w), self.ops.empty()
        count = ops.apply(formulas.may_move, (moves, point.gradient, w, *self.terms[1:]))
        gradient, diagonal = self._gradient(point), self._positive_diagonal(point)

        def budget() -> float:
            return self._cg_budget(int(float(count)))

        if self.is_hard and math.isfinite(budget()):
            return self._exact_step(point, goal, self._blocks_by_products(point, moves))[0]
        part = Entries(moves, ops)
        found = projected.minimum(
            part.product(self._product_on(point, moves, self.terms.ridge)),
            part.taken(diagonal),
            part.taken(gradient),
            part.taken(w),
            CoefPenalty(*map(part.taken, self.terms)),
            part.ops,
            goal,
            self.least_residual(point),
            lambda: int(min(budget(), MAX_STEPS)),
        )
        if not found.is_reached:
            self.is_hard = True
            self.note(Event.DOUBT)
        if not found.gain > 0:
            return Step(ops.zeros(), 0.0, 0.0, found.n_products, False)
        operands = map(part.taken, (w, gradient, self.terms.lasso))
        slope = part.ops.apply(formulas.step_to, (found.w, *operands))
        s, length = self._uncentred(part.spread(found.w), self.zero), math.sqrt(2 * found.gain)
        return Step(s, length, found.gain, found.n_products, not found.is_reached, slope=slope)

    def _uncentred(self, step: Vector, noise: Vector) -> Vector:
        """A copy in the data's own coordinates, without the entries that have noise."""
        ops, out = self.ops, self.ops.empty()
        along = ops.apply(formulas.varying_part, (out, step, noise, self.means), by_row=True)
        if self.is_centred:
            ops.apply(formulas.uncentre, (out,), (along,))
        return out

    def _cg_budget(self, n_entries: int) -> float:
        if self.can_sum_grams:
            return max(gram_passes(self.size, self.costs), LEAST_CG_BUDGET)
        return max(matrix_passes(self.size, self.loss, n_entries), LEAST_CG_BUDGET)

    def _product_on(self, point: Point, moves: Vector, ridge: Vector) -> Product:
        """The centred Hessian of the entries that may move, with that ridge."""
        of_data = self._product_at(point)

        def product(p: Vector, unless: Scalar) -> tuple[Vector, Scalar]:
            Hp, out = of_data(self._uncentred(p, self.noise), unless)[0], self.ops.empty()
            vectors = out, Hp, self.means, self.noise, moves, p, ridge
            return out, self.ops.apply(formulas.centred_product, vectors, (LastEntries(Hp),))

        return product

    def _blocks_by_products(
        self, point: Point, moves: Vector
    ) -> list[tuple[np.ndarray, np.ndarray]]:
        ops, at = self.ops, np.flatnonzero(self.ops.to_host(moves))
        if self.loss.is_coupled:
            product = self._product_on(point, moves, self.zero)
            units = (ops.from_host(np.eye(1, math.prod(ops.shape), int(j))) for j in at)
            matrix = np.array([ops.to_host(product(unit, 0.0)[0]).ravel()[at] for unit in units])
            return [(at, (matrix + matrix.T) / 2)]
        width, varies = self.size.n_columns + 1, ~self.is_constant
        found = self.centring.rows(self._block_product(point), columns := np.unique(at % width))
        rows = np.concatenate([some[..., columns] for _, some in found], axis=1)
        return [
            (k * width + columns, (matrix + matrix.T) / 2 * np.outer(*[varies[k, columns]] * 2))
            for k, matrix in enumerate(rows)
        ]

    def _step(
        self, w: np.ndarray, gradient: np.ndarray, found: list[tuple[np.ndarray, Minimum]]
    ) -> Step:
        s = np.zeros(w.size)
        subgradient, changes_zeros = 0.0, False
        for at, one in found:
            penalty, s[at] = self.penalty.take(at), one.w - w[at]
            subgradient += gradient[at] @ s[at] + penalty.l1_change(w[at], s[at])
            changes_zeros |= bool((penalty.is_free(one.w) != penalty.is_free(w[at])).any())
        gain = sum(one.gain for _, one in found)
        n_products = sum(one.n_products for _, one in found)
        if not gain > 0:
            return Step(self.ops.zeros(), 0.0, 0.0, n_products, False)
        s = self.ops.from_host(self.centring.of_step(s.reshape(self.ops.shape), -1.0))
        is_cut = not all(one.is_reached for _, one in found)
        return Step(
            s, math.sqrt(2 * gain), gain, n_products, is_cut, (0.0, 0.0), subgradient, changes_zeros
        )
