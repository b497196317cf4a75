"""An L1 penalty or bounds: proximal Newton steps (Lee, Sun and Saunders 2014).

The model is the data fit's quadratic plus the penalty itself, so zeros and bounds are met exactly.
A point's `gradient` is the subgradient nearest to zero, in the coordinates of `centring`.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._model.datafit import DIAGONAL, GRAM, NotFiniteError
from ..._tron.loop import Point
from ..._tron.subproblem import MAX_STEPS, Step, Subproblem
from ..._tron.vectors import Vectors
from ..costs import gram_passes, matrix_passes, sample_strides, summing_reads
from ..linalg import centring, factor
from ..linalg.centring import Centring, means_of
from ..newton.grams import Grams, WithGrams, stand_in_curvature
from ..objective import EPSILON, Probe
from ..plan import Preconditioning
from ..problem import Problem
from ..shortcuts import Event
from ..tuning import LEAST_CG_BUDGET, RECENTRE_STEPS
from . import projected, quadratic
from .quadratic import Minimum

ROUND_GAIN = 1e-3  # of the goal: the least for which the exact solve goes on
SUM_ROUNDING = 1e-11  # of a gradient, over the size of its terms
UNRESOLVED = 1e-11  # a variance, over its second moment, that only centring can keep


class Proposal(NamedTuple):
    """A step that is found for a goal, and then cut back to the radius."""

    find: Callable[[float], Step]

    def step(self, gradient: np.ndarray, radius: float, goal: float, ops: Vectors) -> Step:
        step = self.find(goal)
        if not (step.slope and step.length > radius):
            return step
        share, curvature = radius / step.length, -2 * (step.slope + step.predicted)
        predicted = -share * (step.slope + share * curvature / 2)
        slope = share * step.slope
        return Step(share * step.s, radius, predicted, step.n_products, True, slope=slope)


class Proximal(WithGrams):
    """On XᵀDX in a direct fit. Otherwise on products, until a matrix would cost less."""

    matrices: np.ndarray  # each output's Hessian of the data fit, centred
    variances: np.ndarray  # their diagonals, or what products give
    moments: np.ndarray  # and the same, uncentred
    centres_diagonal = True
    is_hard = False  # solves have been too long

    def __init__(self, problem: Problem, ops: Vectors, stride: int = 1) -> None:
        super().__init__(problem, ops, stride)
        self.ridge = self.column_ridges = self.intercept_ridge = (
            0.0  # the base class is left the data fit
        )
        self.penalty = problem.penalty.per_coefficient(ops.shape[0], self.size.n_columns)
        self.sums_grams = self.plan.is_direct
        self.can_sum_grams = Preconditioning.GRAM in self.plan.preconditioners
        self.is_centred = self.has_intercept and not problem.penalty.intercept_ridge
        self.centring = Centring(ops.zeros())
        self.is_constant = np.zeros(ops.shape, bool)
        self.sweeps = quadratic.sweeps_for(problem)

    def evaluate(self, w: np.ndarray, step: np.ndarray | None = None) -> Point:
        if self.problem.penalty.bounds:  # w + (bound - w) can miss the bound in the last bit
            lower, upper = (bound.reshape(w.shape) for bound in self.penalty[2:])
            near = (
                0.0 if step is None else 2 * EPSILON * np.maximum(abs(step), abs(w)) * (step != 0)
            )
            w = np.where(w <= lower + near, lower, np.where(w >= upper - near, upper, w))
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
        return point._replace(gradient=self._subgradient(point))

    def learn(self, step: Step) -> None:
        super().learn(step)
        self.note(Event.LONG_SOLVE if step.n_products >= RECENTRE_STEPS else Event.SHORT_SOLVE)

    def diagonal(self, point: Point) -> np.ndarray:
        return self.variances + self.ridges()

    def penalty_at(self, w: np.ndarray) -> float:
        return self.penalty.value(w.ravel())

    def ridges(self) -> np.ndarray:
        return self.penalty.ridge[: self.size.n_columns + 1] + self.damping

    def probes(self, w: np.ndarray) -> Iterator[Probe]:
        for stride in [*sample_strides(self.size, self.loss), 1]:
            other = Proximal(self.problem, self.ops, stride)
            other.sums_grams &= summing_reads(self.size, self.costs) <= 1
            other.C, other.damping = self.C, self.damping
            other.shortcuts = other.shortcuts._replace(float32=self.shortcuts.float32)
            point = other.evaluate(w)
            if is_finite := math.isfinite(point.value + point.details.sensitivity):
                point = other.measure(point)
            if is_finite:
                yield Probe(other.diagonal(point), None, point.gradient if stride == 1 else None)

    def feasible(self, w: np.ndarray) -> np.ndarray:
        """The intercept makes up for what the bounds take from columns with a mean."""
        clipped = w.clip(*(bound.reshape(w.shape) for bound in self.penalty[2:]))
        return w + self.centring.of_step(clipped - w, -1.0) if self.is_centred else clipped

    def unhindered_step(self, w: np.ndarray, goal: float) -> np.ndarray:
        own, flat = self.penalty, w.ravel()
        is_free = (own.ridge == 0) & (own.lasso == 0)
        # With a little room, an entry counts as free, and so can move with the others.
        room = is_free * 1e-8 * abs(flat)
        lower = np.where(
            is_free & np.isinf(own.lower), own.lower, np.maximum(own.lower, flat - room)
        )
        upper = np.where(
            is_free & np.isinf(own.upper), own.upper, np.minimum(own.upper, flat + room)
        )
        self.penalty = own._replace(lower=lower, upper=upper)
        try:
            return super().unhindered_step(w, goal)
        finally:
            self.penalty = own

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
        moments, own = point.details.scale * point.details.curvature, self._centring_at(point)
        variances = own.of_diagonal(moments)
        cancelled = centring.cancelled_columns(variances, moments, precise=True)
        own.refine_means(self._block_product(point), cancelled, moments[:, -1])
        own.refine_diagonal(variances, self._block_product(point), cancelled)
        is_level = variances < UNRESOLVED * moments
        varies = is_level & ~centring.is_constant(variances, moments, self.size.n_rows)
        is_unresolved = varies & (is_level.sum(axis=1, keepdims=True) + self.has_intercept > 1)
        return int(is_unresolved.any(axis=0).argmax()) if is_unresolved.any() else None

    def _evaluate(
        self, w: np.ndarray, curvature: int, products_follow: bool, step: np.ndarray | None = None
    ) -> Point:
        point = super()._evaluate(w, curvature, products_follow, step)
        penalty = self.penalty
        flat = w.ravel()
        point = point._replace(details=point.details._replace(smooth=point.gradient))
        value, subgradient = point.value + penalty.value(flat), self._subgradient(point)
        along = 0.0
        if step is not None:
            s = step.ravel()
            along = point.slope + (penalty.ridge * flat) @ s - penalty.l1_change(flat, -s)
        bound = value if self.loss.is_nonnegative else math.inf
        if not self.is_centred and (penalty.ridge[penalty.lower < penalty.upper] > 0).all():
            squares = np.sum(subgradient.ravel() ** 2 / penalty.ridge, where=penalty.ridge > 0)
            bound = min(bound, squares / 2)
        return point._replace(
            value=value,
            gradient=subgradient,
            gradient_norm=float(np.linalg.norm(subgradient)),
            noise=point.noise + 4 * EPSILON * abs(value),
            slope=float(along),
            bound=bound,
        )

    def _gradient(self, point: Point) -> np.ndarray:
        """Of all but the L1 part: centred, and flat. A constant column's is only rounding.

        A non-smooth loss has a gradient in rows with no curvature too, where the column may vary.
        """
        centred = self.centring.of_gradient(point.details.smooth)
        if self.is_constant.any():
            rounding = SUM_ROUNDING * np.sqrt(self.moments * abs(point.value))
            centred[self.is_constant & (abs(centred) <= rounding)] = 0.0
        return centred.ravel() + self.penalty.ridge * point.w.ravel()

    def _subgradient(self, point: Point) -> np.ndarray:
        flat = self.penalty.subgradient(point.w.ravel(), self._gradient(point))
        return flat.reshape(point.w.shape)

    def _block_product(self, point: Point) -> centring.BlockProduct:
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
        self.centring, self.matrices = own, own.of_matrices(matrices)
        if point:
            own.refine_means(self._block_product(point), cancelled, moments[:, -1])
            own.refine_matrices(self.matrices, self._block_product(point), cancelled)
        self._set_variances(self.matrices.diagonal(axis1=1, axis2=2), moments)
        for matrix, is_constant in zip(self.matrices, self.is_constant, strict=True):
            matrix[is_constant] = matrix[:, is_constant] = 0.0
        return True

    def _set_variances(self, variances: np.ndarray, moments: np.ndarray) -> None:
        is_constant = centring.is_constant(variances, moments, self.size.n_rows)
        self.is_constant = is_constant & (moments > 0)
        self.moments = moments
        self.variances = np.where(self.is_constant, 0.0, np.maximum(variances, 0.0))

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

    def _centring_at(self, point: Point) -> Centring:
        (intercepts := self.ops.zeros())[:, -1] = 1.0
        query = replace(self._query_at(point), couples=False)
        return Centring(means_of(self.datafit.product(query, intercepts)))

    def _find_variances(self, point: Point) -> Point:
        moments = point.details.scale * point.details.curvature
        variances = self.centring.of_diagonal(moments)
        are_means_small = self.centring.means.any() and (variances >= moments / 2).all()
        if self.is_centred and not (are_means_small and self.shortcuts.old_means):
            self.centring = self._centring_at(point)
            variances = self.centring.of_diagonal(moments)
        cancelled = centring.cancelled_columns(variances, moments, not self.shortcuts.float32)
        cancelled = cancelled[moments[:, cancelled].any(axis=0)]
        if len(cancelled) and self.shortcuts.float32:
            self.note(Event.ROUNDING)
            return self._find_variances(self.evaluate(point.w))
        self.centring.refine_means(self._block_product(point), cancelled, moments[:, -1])
        self.centring.refine_diagonal(variances, self._block_product(point), cancelled)
        self._set_variances(variances, moments)
        return point

    def _positive_diagonal(self, point: Point) -> np.ndarray:
        diagonal, stand_in = self.diagonal(point), stand_in_curvature(point)
        return np.where(diagonal > 0, diagonal, np.where(stand_in > 0, stand_in, 1.0)).ravel()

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
        w, gradient = point.w.ravel(), self._gradient(point)
        diagonal, found = self._positive_diagonal(point), []
        for at, matrix in blocks:
            own_diagonal = matrix.diagonal() + self.ridges()[at % point.w.shape[1]]
            np.fill_diagonal(
                H := matrix.copy(), np.where(own_diagonal > 0, own_diagonal, diagonal[at])
            )
            own = gradient[at], self._origin(w)[at], self.penalty.take(at)
            found.append((at, quadratic.minimum(H, *own, self.sweeps, ROUND_GAIN * goal)))
        return self._step(point, gradient, found), min(one.least_pivot for _, one in found)

    def _origin(self, w: np.ndarray) -> np.ndarray:
        """Only a free intercept's change matters, which its size would round."""
        origin = w.reshape(self.ops.shape).copy()
        origin[:, -1] *= not self.is_centred
        return origin.ravel()

    def _by_products(self, point: Point, goal: float) -> Step:
        w, gradient = self._origin(point.w), self._gradient(point)
        at = np.flatnonzero(self.penalty.is_free(w) | (point.gradient.ravel() != 0))
        budget = self._cg_budget(len(at))
        if self.is_hard and math.isfinite(budget):
            return self._exact_step(point, goal, self._blocks_by_products(point, at))[0]
        product, penalty = self._product_on(point, at), self.penalty.take(at)
        found = projected.minimum(
            lambda p: product(p) + penalty.ridge * p,
            *(self._positive_diagonal(point)[at], gradient[at], w[at], penalty),
            *(goal, self._least_residual(point), int(min(budget, MAX_STEPS))),
        )
        if not found.is_reached:
            self.is_hard = True
            self.note(Event.DOUBT)
        return self._step(point, gradient, [(at, found)])

    def _cg_budget(self, n_entries: int) -> float:
        if self.can_sum_grams:
            return max(gram_passes(self.size, self.costs), LEAST_CG_BUDGET)
        return max(matrix_passes(self.size, self.loss, n_entries), LEAST_CG_BUDGET)

    def _product_on(self, point: Point, at: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        product, varies = self._product_at(point), ~self.is_constant.ravel()[at]

        def on_entries(p: np.ndarray) -> np.ndarray:
            (whole := self.ops.zeros()).ravel()[at] = p * varies
            Hd = product(self.centring.of_step(whole, -1.0))[0]
            return self.centring.of_gradient(Hd).ravel()[at] * varies

        return on_entries

    def _blocks_by_products(
        self, point: Point, at: np.ndarray
    ) -> list[tuple[np.ndarray, np.ndarray]]:
        if self.loss.is_coupled:
            matrix = np.array(list(map(self._product_on(point, at), np.eye(len(at)))))
            return [(at, (matrix + matrix.T) / 2)]
        width, varies = self.size.n_columns + 1, ~self.is_constant
        found = self.centring.rows(self._block_product(point), columns := np.unique(at % width))
        rows = np.concatenate([some[..., columns] for _, some in found], axis=1)
        return [
            (k * width + columns, (matrix + matrix.T) / 2 * np.outer(*[varies[k, columns]] * 2))
            for k, matrix in enumerate(rows)
        ]

    def _step(
        self, point: Point, gradient: np.ndarray, found: list[tuple[np.ndarray, Minimum]]
    ) -> Step:
        w, s = self._origin(point.w), np.zeros(point.w.size)
        subgradient, changes_zeros = 0.0, False
        for at, one in found:
            penalty, s[at] = self.penalty.take(at), one.w - w[at]
            subgradient += gradient[at] @ s[at] + penalty.l1_change(w[at], s[at])
            changes_zeros |= bool((penalty.is_free(one.w) != penalty.is_free(w[at])).any())
        gain = sum(one.gain for _, one in found)
        n_products = sum(one.n_products for _, one in found)
        if not gain > 0:
            return Step(self.ops.zeros(), 0.0, 0.0, n_products, False)
        s = self.centring.of_step(s.reshape(point.w.shape), -1.0)
        is_cut = not all(one.is_reached for _, one in found)
        return Step(
            s, math.sqrt(2 * gain), gain, n_products, is_cut, (0.0, 0.0), subgradient, changes_zeros
        )
