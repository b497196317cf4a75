"""Narrow data: XᵀDX is summed in the same pass as the gradient, and factored."""

from typing import NamedTuple

import numpy as np

from .._model.passes import RUN
from .._model.terms import GRAM, NO_CURVATURE, NotFiniteError, Query
from .._tron.loop import Point
from .._tron.subproblem import Model, Operator, Step
from . import factor
from .costs import summing_passes
from .objective import LinearObjective
from .shortcuts import Event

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
    age: int = 0  # steps since the matrices were summed


class Visit(NamedTuple):
    point: Point
    decrement: float  # gᵀH⁻¹g


class Explicit(LinearObjective):
    """While steps with an older matrix keep shrinking fast, BFGS updates stand in for a new one.

    The softmax's matrices are only the diagonal blocks of its Hessian, so they precondition
    conjugate gradient. So do matrices too ill-conditioned for float64.
    """

    hessian: Hessian | None = None
    previous: Visit | None = None

    def adopt(self, grams: Grams) -> None:
        """Take the first step with a matrix from elsewhere, if it is fit for that."""
        if solve := self._factor(grams):
            self.hessian = Hessian(grams, solve, age=1)
            self.note(Event.FAST_PROGRESS)
        if grams.precise:
            self.note(Event.ROUNDING)

    def evaluate(self, w: np.ndarray, step: np.ndarray | None = None) -> Point:
        if self._needs_products():
            return self._evaluate(w, GRAM, True, step)
        if self.shortcuts.old_gram:
            return self._evaluate(w, NO_CURVATURE, False, step)
        if self._takes_sample():
            query = Query(w, GRAM, precise=not self.shortcuts.float32, stride=ROUGH_STRIDE)
            sums, point = self.term.evaluate(query), self._evaluate(w, NO_CURVATURE, False, step)
            self.n_passes += 1 / ROUGH_STRIDE
            if sums.n_rows:
                matrices = self.size.n_rows / sums.n_rows * sums.curvature
                return point._replace(details=point.details._replace(curvature=matrices))
        return self._evaluate(w, GRAM, False, step)

    def model(self, point: Point) -> tuple[Point, Model]:
        if point.details.curvature is not None:
            point, self.hessian = self._renewed(point)
        elif self.previous and self.hessian:
            (grams, solve, age), last = self.hessian, self.previous.point
            s, y = (point.w - last.w).ravel(), (point.gradient - last.gradient).ravel()
            self.hessian = Hessian(grams, factor.bfgs_update(solve, s, y), age + 1)
        assert self.hessian is not None
        _, solve, age = self.hessian

        def precondition(r: np.ndarray) -> tuple[np.ndarray, float]:
            z = solve(r.ravel())
            return z.reshape(r.shape), r.ravel() @ z

        if self._needs_products():
            return point, Model(self._among_optima(precondition), self._product_at(point))
        decrement = precondition(point.gradient)[1]
        # With no earlier step to go by, the share of f that this one is to remove tells as much.
        before = self.previous.decrement if self.previous else abs(point.value)
        is_slow = decrement > FAST * before and age >= self._steps_per_gram()
        self.note(Event.SLOW_PROGRESS if is_slow or age >= MAX_UPDATES else Event.FAST_PROGRESS)
        self.previous = Visit(point, decrement)
        return point, Model(precondition)

    def learn(self, step: Step) -> None:
        """The decrement in `model` has told all that a solve can."""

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

    def _needs_products(self) -> bool:
        # Products do not square the condition number, so they see what the matrix has lost.
        # With no penalty, what it has lost is taken to be truly flat.
        return self.loss.is_softmax or (not self.shortcuts.direct_solve and bool(self.ridge))

    def _steps_per_gram(self) -> int:
        """How many slow steps cost as much as a new matrix."""
        if self.loss.has_active_set:  # rows that have joined it would take an old matrix unawares
            return 0
        return int(summing_passes(self.size, self.term.costs))

    def _renewed(self, point: Point) -> tuple[Point, Hessian]:
        """Factor the point's matrices; if float32 has spoilt them, those of a new evaluation."""
        query, scale, sums, *_ = point.details
        grams = Grams(scale / self.C * sums, query.precise)
        if solve := self._factor(grams):
            self.note(Event.REGULAR_GRAM)
            return point, Hessian(grams, solve)
        if not query.precise:
            self.note(Event.ROUNDING)
            return self._renewed(self._evaluate(point.w, GRAM, query.products_follow))
        self.note(Event.SINGULAR_GRAM)
        hessians = self._hessians(grams)
        if not np.isfinite(hessians).all():
            raise NotFiniteError
        solvers = [factor.spectral(H, drop_flat=not self.ridge) for H in hessians]
        return point, Hessian(grams, factor.blockwise(solvers))

    def _factor(self, grams: Grams) -> Operator | None:
        pivot = factor.FLOAT64_PIVOT if grams.precise else factor.FLOAT32_PIVOT
        solvers = [solve for H in self._hessians(grams) if (solve := factor.cholesky(H, pivot))]
        return factor.blockwise(solvers) if len(solvers) == len(grams.matrices) else None

    def _hessians(self, grams: Grams) -> np.ndarray:
        matrices, columns = self.C * grams.matrices, np.arange(self.size.n_columns)
        matrices[:, columns, columns] += self.ridge
        if self.has_intercept:
            corners = matrices[:, -1, -1]
            # With no active row, a free intercept has no curvature at all.
            corners += self.intercept_ridge + self.C * (corners == 0)
        else:
            matrices[:, -1, :] = matrices[:, :, -1] = 0.0
            matrices[:, -1, -1] = 1.0
        return matrices
