"""Narrow data: XᵀDX is summed in the same pass as the gradient, and factored."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._model.passes import RUN
from .._model.terms import DIAGONAL, GRAM, NO_CURVATURE, NotFiniteError, Query
from .._tron.loop import Point
from .._tron.subproblem import Model, Operator, Preconditioner, Step
from .._tron.vectors import Vectors
from . import factor
from .costs import sample_strides, summing_passes
from .objective import NEGLIGIBLE, Centre, LinearObjective, Probe
from .preconditioner import OFFSET
from .shortcuts import Event, after

# These four were tuned on the benchmark's narrow workloads.
FAST = 0.02  # a ratio between successive Newton decrements that no new matrix would repay
MAX_UPDATES = 30
ROUGH_STRIDE = 4  # a sampled matrix is of one row in so many
FAR = 0.05  # from the optimum: a Newton decrement, as a share of f


class Grams(NamedTuple):
    """XᵀDX of each output, scaled to all rows: from a sample, or a fit to like data, too."""

    matrices: np.ndarray
    precise: bool


class Hessian(NamedTuple):
    grams: Grams
    solve: Operator  # H⁻¹r, of flat vectors
    first_solve: Operator  # before any BFGS update
    age: int = 0  # steps since the matrices were summed


class Visit(NamedTuple):
    point: Point
    decrement: float  # gᵀH⁻¹g


class Explicit(LinearObjective):
    """While steps with an older matrix keep shrinking fast, BFGS updates stand in for a new one.

    The softmax's matrices are only the diagonal blocks of its Hessian, so they precondition
    conjugate gradient.
    """

    hessian: Hessian | None = None
    previous: Visit | None = None

    def adopt(self, grams: Grams) -> None:
        """Take the first step with a matrix from elsewhere, if it is fit for that."""
        if solve := self._factor(grams):
            self.hessian = Hessian(grams, solve, solve, age=1)
            self.note(Event.FAST_PROGRESS)
        if grams.precise:
            self.note(Event.ROUNDING)

    def evaluate(self, w: np.ndarray, step: np.ndarray | None = None) -> Point:
        if self.loss.is_softmax:
            return self._evaluate(w, GRAM, True, step)
        point = None
        if self.shortcuts.old_gram:
            point = self._evaluate(w, NO_CURVATURE, False, step)
        elif self._takes_sample():
            point = self._with_sampled_gram(w, step)
        # Only this point's own curvature may say that rounding limits the fit.
        if point is None or point.resolution > NEGLIGIBLE * abs(point.value):
            return self._evaluate(w, GRAM, False, step)
        return point

    def model(self, point: Point) -> tuple[Point, Model]:
        if point.details.curvature is not None:
            point, self.hessian = self._renewed(point)
        elif self.previous and self.hessian:
            (grams, solve, first_solve, age), last = self.hessian, self.previous.point
            s, y = (point.w - last.w).ravel(), (point.gradient - last.gradient).ravel()
            self.hessian = Hessian(grams, factor.bfgs_update(solve, s, y), first_solve, age + 1)
        assert self.hessian is not None
        precondition, age = self._preconditioner(self.hessian.solve), self.hessian.age
        sums = self.hessian.grams.matrices[:, -1]
        means = np.nan_to_num(sums / sums[:, -1:])  # if no row is active
        means[:, -1] = 0.0
        self.centre = Centre(means, sums[:, -1])
        if self.loss.is_softmax:
            return point, Model(precondition, self._product_at(point), dual_norm=self.dual_norm)
        decrement = float(precondition(point.gradient)[1])
        # With no earlier step to go by, the share of f that this one is to remove tells as much.
        before = self.previous.decrement if self.previous else abs(point.value)
        is_slow = decrement > FAST * before and age >= self._steps_per_gram()
        self.note(Event.SLOW_PROGRESS if is_slow or age >= MAX_UPDATES else Event.FAST_PROGRESS)
        self.previous = Visit(point, decrement)
        return point, Model(precondition)

    def learn(self, step: Step) -> None:
        """The decrement in `model` has told all that a solve can."""

    def diagonal(self, point: Point) -> np.ndarray:
        assert self.hessian is not None
        return self._diagonal_of(self.hessian.grams)

    def probes(self, w: np.ndarray) -> Iterator[Probe]:
        """A sample's curvature is a part of all rows', so what holds for it holds for them."""
        assert self.hessian is not None
        for stride in sample_strides(self.size, self.loss):
            yield from gram_probe(self, w, stride)
        if summing_passes(self.size, self.term.costs) > 1 and not _has_offsets(self.hessian.grams):
            point = self._evaluate(w, DIAGONAL, False)
            diagonal = self._with_ridge(self.C * point.details.curvature)
            yield Probe(diagonal, self._preconditioner(self.hessian.first_solve), point.gradient)
        else:
            yield from gram_probe(self, w, 1)

    def drop_shortcut(self, point: Point, stalled: bool) -> Point | None:
        was_rough = (self.hessian and self.hessian.age) or self._takes_sample()
        self.note(Event.POOR_STEP)
        return self.evaluate(point.w) if was_rough else super().drop_shortcut(point, stalled)

    def set_C(self, C: float) -> None:
        super().set_C(C)
        self.note(Event.SLOW_PROGRESS)
        self.previous = None

    def _takes_sample(self) -> bool:
        """Far from the optimum a rough matrix does as well, and with many columns saves most."""
        last = self.previous
        return (
            self.shortcuts.sampled_gram
            and self.stride == 1
            and (last is None or last.decrement > FAR * abs(last.point.value))
            and self.size.n_rows >= 10 * ROUGH_STRIDE * max(self.size.n_columns, RUN)
            and self._steps_per_gram() > 1
        )

    def _with_sampled_gram(self, w: np.ndarray, step: np.ndarray | None) -> Point | None:
        query = Query(w, GRAM, precise=not self.shortcuts.float32, stride=ROUGH_STRIDE)
        sums = self.term.evaluate(query)
        self.n_passes += 1 / ROUGH_STRIDE
        if not sums.n_rows:
            return None
        point = self._evaluate(w, NO_CURVATURE, False, step)
        matrices = self.size.n_rows / sums.n_rows * sums.curvature
        return point._replace(details=point.details._replace(curvature=matrices))

    def _preconditioner(self, solve: Operator) -> Preconditioner:
        def precondition(r: np.ndarray) -> tuple[np.ndarray, float]:
            z = solve(r.ravel())
            return z.reshape(r.shape), r.ravel() @ z

        return self._among_optima(precondition)

    def _diagonal_of(self, grams: Grams) -> np.ndarray:
        return self._with_ridge(self.C * grams.matrices.diagonal(axis1=1, axis2=2))

    def _gram_sensitivity(self, w: np.ndarray, matrices: np.ndarray | None) -> float:
        if matrices is None:
            if self.hessian is None:
                return 0.0
            matrices = self.hessian.grams.matrices / self.stride
        return float(np.vdot(matrices.diagonal(axis1=1, axis2=2), w * w))

    def _steps_per_gram(self) -> int:
        """How many slow steps cost as much as a new matrix."""
        if self.loss.has_active_set:  # rows that have joined it would take an old matrix unawares
            return 0
        return int(summing_passes(self.size, self.term.costs))

    def _renewed(self, point: Point) -> tuple[Point, Hessian]:
        """Factor the point's matrices; if float32 has spoilt them, those of a new evaluation."""
        query, scale, sums, *_ = point.details
        grams = Grams(scale / self.C * sums, query.precise)
        if solve := self._factor(grams, point):
            return point, Hessian(grams, solve, solve)
        if not query.precise or query.curvature != GRAM:  # or they are a sample's
            self.note(Event.ROUNDING)
            return self._renewed(self._evaluate(point.w, GRAM, query.products_follow))
        hessians = self._hessians(grams, point)
        if not np.isfinite(hessians).all():
            raise NotFiniteError
        solve = factor.refined(hessians, self._curvature_at(point, self._diagonal_of(grams)))
        return point, Hessian(grams, solve, solve)

    def _factor(self, grams: Grams, point: Point | None = None) -> Operator | None:
        pivot = factor.FLOAT64_PIVOT if grams.precise else factor.FLOAT32_PIVOT
        solvers = [factor.cholesky(H, pivot) for H in self._hessians(grams, point)]
        return factor.blockwise(solvers) if all(solvers) else None  # type: ignore[arg-type]

    def _hessians(self, grams: Grams, point: Point | None) -> np.ndarray:
        """A column with no curvature at all gets as much as keeps its decrease within f."""
        matrices, columns = self.C * grams.matrices, np.arange(self.size.n_columns + 1)
        diagonal = self._diagonal_of(grams)
        if point:
            stand_in = point.gradient**2 / (2 * abs(point.value)) if grams.precise else 0.0
            diagonal = np.where(diagonal, diagonal, np.where(point.gradient**2, stand_in, 1.0))
        if not self.has_intercept:
            matrices[:, -1, :] = matrices[:, :, -1] = 0.0
            diagonal[:, -1] = 1.0
        matrices[:, columns, columns] = diagonal
        return matrices


def _has_offsets(grams: Grams) -> bool:
    """Behind an offset, a column's curvature can collapse while its diagonal entry stays."""
    sums, moments = grams.matrices[:, -1], grams.matrices.diagonal(axis1=1, axis2=2)
    return bool((sums**2 > (1 - OFFSET) * moments * sums[:, -1:])[:, :-1].any())


def gram_probe(objective: LinearObjective, w: np.ndarray, stride: int) -> Iterator[Probe]:
    """A new XᵀDX at w, which changes nothing in `objective`. None comes if the loss overflows."""
    other = Explicit(objective.problem, Vectors(w.shape), stride)
    other.C, other.shortcuts = objective.C, after(Event.POOR_STEP, objective.shortcuts)
    point = other.evaluate(w)
    hessian = other._renewed(point)[1] if np.isfinite(point.value) else None
    objective.n_passes += other.n_passes
    if hessian:
        precondition = other._preconditioner(hessian.solve)
        gradient = point.gradient if stride == 1 else None
        yield Probe(other._diagonal_of(hessian.grams), precondition, gradient)
