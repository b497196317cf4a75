"""Proximal steps on XᵀDX, which are exact."""

import numpy as np

from ..._model.datafit import GRAM
from ..._tron.loop import Point
from ..._tron.subproblem import Step
from ..costs import summing_reads
from ..hessian.centring import Centring, Gram, diagonals, means_of
from ..newton.base import Grams
from ..newton.schedule import OnGrams, has_exact_matrices
from ..objective import Objective
from ..shortcuts import Event
from ..tolerances import least_pivot
from .base import Proximal
from .matrix_free import ProximalMatrixFree


class ProximalDirect(Proximal, OnGrams):
    gram: Gram

    def take(self, grams: Grams, point: Point | None) -> bool:
        objective, is_centred = self.objective, self.separable.has_free_intercept
        sums = objective.C * grams.matrices
        product = None
        if point and has_exact_matrices(point):
            product = objective.hessian(point).data_matmat
        if not np.isfinite(diagonals(sums)).all():
            return False
        if is_centred and not product and _has_lost_variances(grams):
            return False
        self.gram = Gram.of(sums, is_centred, objective.size.n_rows, product)
        self.set_variances(self.gram.variances, diagonals(sums))
        return True

    def find_curvature(self, point: Point) -> Point:
        if point.details.matrices is not None:
            return self.renewed(point)
        self.age += bool(self.previous)
        return point

    def find_step(self, point: Point, goal: float) -> Step:
        if not self.age:
            self.objective.damp(point)
        places = np.arange(point.w.size).reshape(point.w.shape)
        blocks = list(zip(places, self.gram.matrices, strict=True))
        step, pivot = self.exact_step(point, goal, blocks)
        self.note_progress(point, 2 * step.predicted)
        if pivot < least_pivot(False) and self.grams and not self.grams.precise:
            self.objective.note(Event.DOUBT)
            return self.find_step(self.measure(self.objective.evaluate(point.w, GRAM)), goal)
        return step

    def prober(self, objective: Objective) -> Proximal:
        is_cheap = objective.plan.is_direct and summing_reads(objective.size, objective.costs) <= 1
        return ProximalDirect(objective) if is_cheap else ProximalMatrixFree(objective)

    def unresolved_column(self, point: Point) -> int | None:
        if self.separable.has_free_intercept or (
            self.grams and not _has_lost_variances(self.grams)
        ):
            return None
        return super().unresolved_column(point)


def _has_lost_variances(grams: Grams) -> bool:
    centring = Centring(means_of(grams.matrices[:, -1]))
    return bool(len(centring.cancelled_columns(diagonals(grams.matrices), grams.precise)))
