"""Direct steps: XᵀDX is summed in the same pass as the gradient, and factored."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..._model.datafit import DIAGONAL, GRAM, NotFiniteError
from ..._tron.loop import Point
from ..._tron.subproblem import Model, Operator, Precondition
from ..._tron.vectors import Vectors
from ..costs import sample_strides, summing_reads
from ..linalg import factor
from ..linalg.centring import means_of
from ..linalg.components import level_sums
from ..objective import Centre, LinearObjective, Probe
from ..preconditioners.formulas import LARGE_MEAN
from ..shortcuts import Event, after
from .grams import Grams, WithGrams, stand_in_curvature


class Direct(WithGrams):
    """While steps with an older matrix keep shrinking fast, BFGS updates stand in for a new one.

    The softmax's matrices are only the diagonal blocks of its Hessian, so they precondition
    conjugate gradient.
    """

    solve: Operator  # H⁻¹r, of flat vectors
    first_solve: Operator  # before any BFGS update
    value = 0.0  # |f| at the latest model's point
    is_regular = False  # the latest matrix is flat in no direction but those of `level_sums`

    def _take(self, grams: Grams) -> bool:
        if solve := self._factor(grams):
            self.solve = self.first_solve = solve
        return bool(solve)

    def model(self, point: Point) -> tuple[Point, Model]:
        self.value = abs(point.value)
        if point.details.curvature is not None:
            self._damp(point)
            point, self.grams, self.solve = self._renewed(point)
            self.first_solve, self.age = self.solve, 0
        elif self.previous:
            last = self.previous.point
            s, y = (point.w - last.w).ravel(), (point.gradient - last.gradient).ravel()
            self.solve, self.age = factor.bfgs_update(self.solve, s, y), self.age + 1
        assert self.grams is not None
        precondition, sums = self._preconditioner(self.solve), self.grams.matrices[:, -1]
        self.centre = Centre(means_of(sums), sums[:, -1])
        if self.loss.is_coupled:
            return point, Model(precondition, self._product_at(point), dual_norm=self.dual_norm)
        self._note_progress(point, float(precondition(point.gradient)[1]))
        return point, Model(precondition)

    def probes(self, w: np.ndarray) -> Iterator[Probe]:
        """A sample's curvature is a part of all rows', so what holds for it holds for them."""
        assert self.grams is not None
        for stride in sample_strides(self.size, self.loss):
            yield from gram_probe(self, w, stride)
        if summing_reads(self.size, self.costs) > 1 and not _has_large_means(self.grams):
            point = self._evaluate(w, DIAGONAL, False)
            diagonal = self._with_ridge(self.C * point.details.curvature)
            yield Probe(diagonal, self._preconditioner(self.first_solve), point.gradient)
        else:
            yield from gram_probe(self, w, 1)

    def _preconditioner(self, solve: Operator) -> Precondition:
        def precondition(r: np.ndarray) -> tuple[np.ndarray, float]:
            z = solve(r.ravel())
            return z.reshape(r.shape), r.ravel() @ z

        return self._among_optima(precondition)

    def _renewed(self, point: Point) -> tuple[Point, Grams, Operator]:
        """Factor the point's matrices; if float32 has spoilt them, those of a new evaluation."""
        query, scale, sums, *_ = point.details
        grams = Grams(sums if scale == self.C else scale / self.C * sums, query.precise)
        if solve := self._factor(grams, point):
            return point, grams, solve
        if not query.precise or query.curvature != GRAM:  # or they are a sample's
            self.note(Event.ROUNDING)
            return self._renewed(self._evaluate(point.w, GRAM, query.products_follow))
        hessians = self._hessians(grams, point)
        if not np.isfinite(hessians).all():
            raise NotFiniteError
        curvature = self.curvature_at(point, self._diagonal_of(grams))
        return point, grams, factor.refined(hessians, curvature, lambda: self.value)

    def _factor(self, grams: Grams, point: Point | None = None) -> Operator | None:
        pivot = factor.FLOAT64_PIVOT if grams.precise else factor.FLOAT32_PIVOT
        solvers = [
            factor.cholesky(H, pivot) for H in self._without_flat(self._hessians(grams, point))
        ]
        self.is_regular = bool(
            all(solvers) and grams.matrices[:, -1, -1 - sum(self.size.level_counts) :].all()
        )
        return factor.blockwise(solvers) if all(solvers) else None  # type: ignore[arg-type]

    def _without_flat(self, hessians: np.ndarray) -> np.ndarray:
        """The gradient has no part along `level_sums`, so a curvature there changes no score."""
        for direction in self._level_sums:
            for H in hessians:
                H += np.outer(own := H.diagonal() * direction, own / (own @ direction))
        return hessians

    @functools.cached_property
    def _level_sums(self) -> Any:
        is_known = self.size.level_counts and (
            self.loss.is_quadratic or not self.loss.has_active_set
        )
        return level_sums(self.size, self.problem.penalty) if is_known else ()

    def _hessians(self, grams: Grams, point: Point | None) -> np.ndarray:
        matrices, columns = self.C * grams.matrices, np.arange(self.size.n_columns + 1)
        diagonal = self._diagonal_of(grams)
        if point:
            stand_in = stand_in_curvature(point) if grams.precise else 0.0
            diagonal = np.where(diagonal, diagonal, np.where(point.gradient**2, stand_in, 1.0))
        if not self.has_intercept:
            matrices[:, -1, :] = matrices[:, :, -1] = 0.0
            diagonal[:, -1] = 1.0
        matrices[:, columns, columns] = diagonal
        return matrices


def _has_large_means(grams: Grams) -> bool:
    """Behind a large mean, a column's curvature can collapse while its diagonal entry stays."""
    sums, moments = grams.matrices[:, -1], grams.matrices.diagonal(axis1=1, axis2=2)
    return bool((sums**2 > (1 - LARGE_MEAN) * moments * sums[:, -1:])[:, :-1].any())


def gram_probe(objective: LinearObjective, w: np.ndarray, stride: int) -> Iterator[Probe]:
    """A new XᵀDX at w, which changes nothing in `objective`. None comes if the loss overflows."""
    other = Direct(objective.problem, Vectors(w.shape), stride)
    other.C, other.shortcuts = objective.C, after(Event.POOR_STEP, objective.shortcuts)
    other.damping, point = objective.damping, other.evaluate(w)
    renewed = other._renewed(point) if np.isfinite(point.value) else None
    if renewed:
        _, grams, solve = renewed
        gradient = point.gradient if stride == 1 else None
        yield Probe(other._diagonal_of(grams), other._preconditioner(solve), gradient)
