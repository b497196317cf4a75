"""Direct steps: XᵀDX is summed in the same pass as the gradient, and factored."""

import functools
from collections.abc import Iterator

import numpy as np

from ..._model.datafit import DIAGONAL
from ..._tron.loop import Point
from ..._tron.subproblem import Model, Operator, Precondition
from ..._tron.vectors import Vectors
from ..costs import sample_strides, summing_reads
from ..hessian.basis import rounding_gains
from ..hessian.centring import diagonals, means_of
from ..hessian.cholesky import cholesky, solved
from ..hessian.factor import Factor
from ..hessian.levels import level_sums
from ..objective import Objective
from ..penalty import Centre
from ..preconditioners.formulas import LARGE_MEAN
from ..tolerances import least_pivot
from .base import Grams, Probe
from .schedule import OnGrams, has_exact_matrices, intercept_rounding


class Direct(OnGrams):
    """While steps with an older matrix keep shrinking fast, BFGS updates stand in for a new one.

    The softmax's matrices are only the diagonal blocks of its Hessian, so they precondition
    conjugate gradient.
    """

    grams: Grams
    solve: Operator  # H⁻¹r
    first_solve: Operator  # before any BFGS update
    value = 0.0  # |f| at the latest model's point
    sizes: np.ndarray | float = 0.0  # the largest diagonal that has had to be refined
    flat: np.ndarray | None = None  # see `Factor`, if products have had to refine a matrix
    is_regular = False  # the latest matrix is flat in no direction but those of `level_sums`

    def model(self, point: Point) -> tuple[Point, Model]:
        objective, self.value = self.objective, abs(point.value)
        if point.details.matrices is not None:
            objective.damp(point)
            point = self.renewed(point)
        elif self.previous:
            last = self.previous.point
            self.solve = _bfgs_update(self.solve, point.w - last.w, point.gradient - last.gradient)
            self.age += 1
        precondition, sums = self._preconditioner(self.solve), self.grams.matrices[:, -1]
        objective.centre = Centre(means_of(sums), sums[:, -1])
        if objective.loss.is_coupled:
            product = objective.hessian(point).matvec
            return point, Model(precondition, product, dual_norm=objective.dual_norm)
        self.note_progress(point, float(precondition(point.gradient)[1]))
        return point, Model(precondition)

    def diagonal(self, point: Point) -> np.ndarray:
        return self._diagonal_of(self.grams)

    def probes(self, w: np.ndarray) -> Iterator[Probe]:
        """A sample's curvature is a part of all rows', so what holds for it holds for them."""
        objective = self.objective
        for stride in sample_strides(objective.size, objective.loss):
            yield from gram_probe(objective, w, stride)
        if summing_reads(objective.size, objective.costs) > 1 and not _has_large_means(self.grams):
            point = objective.evaluate(w, DIAGONAL)
            diagonal = objective.hessian(point).diagonal()
            yield Probe(diagonal, self._preconditioner(self.first_solve), point.gradient)
        else:
            yield from gram_probe(objective, w, 1)

    def take(self, grams: Grams, point: Point | None) -> bool:
        factors, pivots = zip(*map(cholesky, self._without_flat(grams, point)), strict=True)
        is_clear = bool(np.min(pivots) > least_pivot(grams.precise))
        n_levels = sum(self.objective.size.level_counts)
        self.is_regular = is_clear and bool(grams.matrices[:, -1, -1 - n_levels :].all())
        if is_clear:
            self.solve = lambda r: np.array(list(map(solved, factors, r)))
        elif point and has_exact_matrices(point) and np.isfinite(grams.matrices).all():
            self.solve = self._refined(self._hessians(grams, point), point)
        else:
            return False
        self.first_solve = self.solve
        return True

    def _refined(self, hessians: np.ndarray, point: Point) -> Operator:
        """H⁻¹r for matrices that rounding has left singular. Products find what has cancelled."""
        curvature = self.objective.hessian(point).curvature()
        squares = diagonals(hessians)
        if self.objective.loss.is_coupled:
            # A class whose curvature has all but gone would swamp the others' steps with its own.
            squares = self.sizes = np.maximum(self.sizes, squares)
            curvature = curvature._replace(diagonal=squares * (curvature.diagonal != 0))
        root, self.flat, _ = Factor.of(hessians, squares, curvature)
        root[..., -1] *= curvature.diagonal[:, -1:] != 0  # or there is no intercept
        noise = rounding_gains(root, curvature.diagonal)

        def solve(r: np.ndarray) -> np.ndarray:
            along = root @ r[..., None]
            return ((along * (along**2 > noise * self.value)).mT @ root)[:, 0]

        return solve

    def _preconditioner(self, solve: Operator) -> Precondition:
        """The softmax's steps sum to zero over the classes: see `among_optima`."""
        is_coupled = self.objective.loss.is_coupled
        if is_coupled:
            diagonal = self._diagonal_of(self.grams)
            shares = np.nan_to_num(diagonal / diagonal.sum(axis=0))

        def precondition(r: np.ndarray) -> tuple[np.ndarray, float]:
            if not is_coupled:
                return (z := solve(r)), np.vdot(r, z)
            # Its sum is only rounding, which a class with next to no curvature must not get.
            z = solve(r := r - shares * r.sum(axis=0))
            return z - z.mean(axis=0), np.vdot(r, z)

        return precondition

    def _without_flat(self, grams: Grams, point: Point | None) -> np.ndarray:
        """The gradient has no part along `level_sums`, so a curvature there changes no score."""
        hessians = self._hessians(grams, point)
        for direction in self._level_sums:
            for H in hessians:
                weighted = H.diagonal() * direction
                H += np.outer(weighted, weighted / (weighted @ direction))
        return hessians

    @functools.cached_property
    def _level_sums(self) -> list[np.ndarray]:
        size, loss = self.objective.size, self.objective.loss
        is_known = size.level_counts and loss.curves_every_row
        return list(level_sums(size, self.objective.problem.penalty)) if is_known else []

    def _diagonal_of(self, grams: Grams) -> np.ndarray:
        return self.objective.damped.added_to_diagonal(self.objective.C * diagonals(grams.matrices))

    def _hessians(self, grams: Grams, point: Point | None) -> np.ndarray:
        """An entry with no curvature at all gets as much as keeps its decrease within f."""
        matrices, diagonal = self.objective.C * grams.matrices, self._diagonal_of(grams)
        self.objective.damped.add_off_diagonal(matrices)
        if point:
            squares = point.gradient**2
            squares[:, -1] += intercept_rounding(self.objective, point)
            stand_in = np.where(point.gradient**2, squares * grams.precise / (2 * self.value), 1.0)
            diagonal = np.where(diagonal, diagonal, stand_in)
        if not self.objective.has_intercept:
            matrices[:, -1, :] = matrices[:, :, -1] = 0.0
            diagonal[:, -1] = 1.0
        columns = np.arange(diagonal.shape[1])
        matrices[:, columns, columns] = diagonal
        return matrices


def _bfgs_update(solve: Operator, s: np.ndarray, y: np.ndarray) -> Operator:
    """Correct an inverse Hessian with the change y of the gradient over the step s.

    H⁻¹ becomes (I - syᵀ/sᵀy) H⁻¹ (I - ysᵀ/sᵀy) + ssᵀ/sᵀy.
    """
    if not (sy := np.vdot(s, y)) > 0:
        return solve

    def corrected(r: np.ndarray) -> np.ndarray:
        along = np.vdot(s, r) / sy
        z = solve(r - along * y)
        return z + (along - np.vdot(y, z) / sy) * s

    return corrected


def _has_large_means(grams: Grams) -> bool:
    """Behind a large mean, a column's curvature can collapse while its diagonal entry stays."""
    sums, moments = grams.matrices[:, -1], diagonals(grams.matrices)
    return bool((sums**2 > (1 - LARGE_MEAN) * moments * sums[:, -1:])[:, :-1].any())


def gram_probe(objective: Objective, w: np.ndarray, stride: int) -> Iterator[Probe]:
    """A new XᵀDX at w, which changes nothing in `objective`. None comes if the loss overflows."""
    other = Direct(objective.fork(Vectors(w.shape), stride))
    if np.isfinite((point := other.evaluate(w)).value):
        other.value = abs(point.value)
        other.renewed(point)
        gradient = point.gradient if stride == 1 else None
        yield Probe(other.diagonal(point), other._preconditioner(other.solve), gradient)
