"""An L1 penalty or bounds: proximal Newton steps (Lee, Sun and Saunders 2014).

The model is the data fit's quadratic plus the penalty itself, so zeros and bounds are met exactly.
A point's `gradient` is the subgradient nearest to zero, in the coordinates of `centring`.
"""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..._model.datafit import DIAGONAL, NotFiniteError
from ..._tron.loop import Point
from ..._tron.subproblem import Step, Subproblem
from ..._tron.vectors import Vector, Vectors
from ..costs import sample_strides
from ..hessian.centring import Centring, Variances
from ..newton.base import Probe, StepSolver
from ..newton.schedule import intercept_rounding
from ..objective import Objective
from ..penalty import Centre, Separable
from . import formulas, quadratic

ROUND_GAIN = 1e-3  # of the goal: the least for which the exact solve goes on
SUM_ROUNDING = 1e-11  # of a gradient, over the size of its terms
UNRESOLVED = 1e-11  # a variance, over its second moment, that only centring can keep
Blocks = list[tuple[np.ndarray, np.ndarray]]  # of the Hessian: places in the flat w, and a matrix


class Proposal(NamedTuple):
    """A step that is found for a goal, and then cut back to the radius."""

    find: Callable[[Point, float], Step]
    point: Point

    def step(self, gradient: Vector, radius: float, goal: float, ops: Vectors) -> Step:
        step = self.find(self.point, goal)
        if step.slope is None or step.length <= radius:
            return step
        share, slope = radius / step.length, float(step.slope)
        curvature = -2 * (slope + step.predicted)
        predicted = -share * (slope + share * curvature / 2)
        s = ops.scaled(share, step.s)
        return Step(s, radius, predicted, step.n_products, True, slope=share * slope)


class Proximal(StepSolver):
    variances: Vector  # the diagonal of the data fit's Hessian, centred
    is_hard = False  # solves by conjugate gradient have been too long

    @abstractmethod
    def find_curvature(self, point: Point) -> Point:
        """Set the objective's `centre` and the variances. The point may be evaluated anew."""

    @abstractmethod
    def find_step(self, point: Point, goal: float) -> Step: ...

    @abstractmethod
    def prober(self, objective: Objective) -> "Proximal":
        """One that finds the variances of a fork of the objective at least cost."""

    @property
    def separable(self) -> Separable:
        assert self.objective.separable is not None
        return self.objective.separable

    @property
    def centre(self) -> Centre:
        assert self.objective.centre is not None
        return self.objective.centre

    @property
    def centring(self) -> Centring:
        return Centring(self.ops.to_host(self.centre.means))

    def model(self, point: Point) -> tuple[Point, Subproblem]:
        point = self.measure(point)
        return point, Proposal(self.find_step, point)

    def measure(self, point: Point) -> Point:
        """Find the curvature at a point, and give that in its coordinates."""
        if not math.isfinite(point.details.sensitivity):
            raise NotFiniteError
        point = self.find_curvature(point)
        return point._replace(gradient=self.separable.subgradient(point, self.centre)[0])

    def diagonal(self, point: Point) -> np.ndarray:
        return self.ops.to_host(self.variances) + self.objective.ridges()

    def probes(self, w: Vector) -> Iterator[Probe]:
        for stride in [*sample_strides(self.objective.size, self.objective.loss), 1]:
            other = self.prober(self.objective.fork(self.ops, stride))
            point = other.evaluate(w)
            if math.isfinite(point.value + point.details.sensitivity):
                point = other.measure(point)
                gradient = self.ops.to_host(point.gradient) if stride == 1 else None
                yield Probe(other.diagonal(point), None, gradient)

    def free_step(self, w: Vector, goal: float) -> np.ndarray:
        held, flat = self.separable, self.ops.to_host(w).ravel()
        ridge, lasso, lower, upper = held.on_host
        is_free = (ridge == 0) & (lasso == 0)
        # With a little room, an entry counts as free, and so can move with the others.
        room = is_free * 1e-8 * abs(flat)
        lower = np.where(is_free & np.isinf(lower), lower, np.maximum(lower, flat - room))
        upper = np.where(is_free & np.isinf(upper), upper, np.minimum(upper, flat + room))
        pinned = held.on_host._replace(lower=lower, upper=upper)
        self.objective.separable = Separable(pinned, self.ops, held.has_free_intercept)
        try:
            return super().free_step(w, goal)
        finally:
            self.objective.separable = held

    def unresolved_column(self, point: Point) -> int | None:
        """With no free intercept, two nearly constant columns cannot be told apart."""
        if self.separable.has_free_intercept:
            return None
        objective = self.objective
        hessian = objective.hessian(objective.evaluate(point.w, DIAGONAL, products_follow=True))
        variances = hessian.variances(hessian.means())
        is_level = variances.values < UNRESOLVED * hessian.data_diagonal()
        has_another = is_level.sum(axis=1, keepdims=True) + objective.has_intercept > 1
        is_unresolved = is_level & ~variances.is_constant & has_another
        return int(is_unresolved.any(axis=0).argmax()) if is_unresolved.any() else None

    def set_variances(self, variances: Variances, moments: np.ndarray) -> None:
        noise = SUM_ROUNDING * np.sqrt(np.where(variances.is_constant, moments, 0.0))
        means, noise = map(self.ops.from_host, (variances.centring.means, noise))
        self.objective.centre = Centre(means, noise=noise)
        self.variances = self.ops.from_host(variances.values)

    def positive_diagonal(self, point: Point) -> Vector:
        ridges, out = self.separable.terms.ridge, self.ops.empty()
        if self.objective.damping:
            ridges = ridges + self.objective.damped.diagonal
        vectors = out, self.variances, ridges, point.gradient
        constants = intercept_rounding(self.objective, point), abs(point.value)
        self.ops.apply(formulas.positive_diagonal, vectors, constants)
        return out

    def without_intercept(self, w: Vector) -> Vector:
        """Only a free intercept's change matters, which its size would round."""
        kept = 1.0 - self.separable.has_free_intercept
        self.ops.apply(formulas.scale_last, (out := self.ops.empty(), w), (kept,))
        return out

    def exact_step(self, point: Point, goal: float, blocks: Blocks) -> tuple[Step, float]:
        """Also returns the blocks' least pivot."""
        ops, ridges = self.ops, np.tile(self.objective.ridges(), self.ops.shape[0])
        w = ops.to_host(self.without_intercept(point.w)).ravel()
        gradient = ops.to_host(self.separable.smooth_gradient(point, self.centre)).ravel()
        stand_in = ops.to_host(self.positive_diagonal(point)).ravel()
        sweeps, s = quadratic.sweeps_for(self.objective.problem), np.zeros(w.size)
        minima, slope, changes_zeros = [], 0.0, False
        for at, matrix in blocks:
            penalty, diagonal = self.separable.on_host.take(at), matrix.diagonal() + ridges[at]
            np.fill_diagonal(H := matrix.copy(), np.where(diagonal > 0, diagonal, stand_in[at]))
            found = quadratic.minimum(H, gradient[at], w[at], penalty, sweeps, ROUND_GAIN * goal)
            minima.append(found)
            s[at] = found.w - w[at]
            slope += gradient[at] @ s[at] + penalty.l1_change(w[at], s[at])
            changes_zeros |= bool((penalty.is_free(found.w) != penalty.is_free(w[at])).any())
        gain, pivot = sum(one.gain for one in minima), min(one.least_pivot for one in minima)
        if not gain > 0:
            return Step(ops.zeros(), 0.0, 0.0, 0, False), pivot
        s = ops.from_host(self.centring.of_step(s.reshape(ops.shape), -1.0))
        is_cut = not all(one.is_reached for one in minima)
        step = Step(s, math.sqrt(2 * gain), gain, 0, is_cut, (0.0, 0.0), slope, changes_zeros)
        return step, pivot
