"""When a direct fit sums XᵀDX: in the gradient's pass, from a sample, or not at all."""

from abc import abstractmethod
from typing import NamedTuple

import numpy as np

from ..._model.datafit import GRAM, NO_CURVATURE, NotFiniteError, Query
from ..._model.passes import RUN
from ..._tron.loop import Point
from ..costs import summing_reads
from ..objective import Objective
from ..shortcuts import Event
from ..tolerances import NEGLIGIBLE
from ..tuning import FAR, FAST, MAX_SLOW_STEPS, MAX_UPDATES, ROUGH_STRIDE
from .base import Grams, StepSolver


class Visit(NamedTuple):
    point: Point
    decrement: float  # gᵀH⁻¹g


def intercept_rounding(objective: Objective, point: Point) -> float:
    """Its gradient can be a sum that cancels, whose squared error must not ask for a long step."""
    # At a kink every row has a slope of about 1, however small their sum is.
    of_rows = 0 if objective.loss.is_smooth else (1e-6 * objective.C) ** 2 * objective.size.n_rows
    return (1e-4 * point.gradient_norm) ** 2 + of_rows


def has_exact_matrices(point: Point) -> bool:
    """They are of all rows and in float64, so that only products could improve on them."""
    return point.details.query.precise and point.details.query.curvature == GRAM


class OnGrams(StepSolver):
    age = 0  # steps since the matrices were summed
    previous: Visit | None = None

    @abstractmethod
    def take(self, grams: Grams, point: Point | None) -> bool:
        """Make ready to step with these matrices, and say whether they are fit for that."""

    def adopt(self, grams: Grams) -> None:
        if self.take(grams, None):
            self.grams, self.age = grams, 1
            self.objective.note(Event.FAST_PROGRESS)
        if grams.precise:
            self.objective.note(Event.ROUNDING)

    def evaluate(self, w: np.ndarray, step: np.ndarray | None = None) -> Point:
        objective = self.objective
        if objective.loss.is_coupled:
            return objective.evaluate(w, GRAM, step, products_follow=True)
        is_old = objective.shortcuts.old_gram
        sampled = self._sampled_matrices(w) if not is_old and self._takes_sample() else None
        if is_old or sampled is not None:
            old = self.grams.matrices if self.grams else None
            point = objective.evaluate(w, NO_CURVATURE, step, old=old)
            # Only this point's own curvature may say that rounding limits the fit.
            if not point.resolution > NEGLIGIBLE * abs(point.value):
                return point._replace(details=point.details._replace(matrices=sampled))
        return objective.evaluate(w, GRAM, step)

    def renewed(self, point: Point) -> Point:
        """Take the point's matrices; if float32 or a sample has spoilt them, a new evaluation's."""
        query, scale, _, sums, *_ = point.details
        grams = Grams(scale / self.objective.C * sums, query.precise)
        if self.take(grams, point):
            self.grams, self.age = grams, 0
            return point
        if has_exact_matrices(point):
            raise NotFiniteError
        self.objective.note(Event.ROUNDING)
        return self.renewed(self.objective.evaluate(point.w, GRAM, None, query.products_follow))

    def drop_shortcut(self, point: Point, stalled: bool) -> Point | None:
        was_rough = self.age or self._takes_sample()
        self.objective.note(Event.POOR_STEP)
        return self.evaluate(point.w) if was_rough else super().drop_shortcut(point, stalled)

    def restart(self) -> None:
        self.objective.note(Event.SLOW_PROGRESS)
        self.previous = None

    def note_progress(self, point: Point, decrement: float) -> None:
        # With no earlier step to go by, the share of f that this one is to remove tells as much.
        before = self.previous.decrement if self.previous else abs(point.value)
        is_slow = decrement > FAST * before and self.age >= self._steps_per_gram()
        is_slow &= not (self.objective.loss.is_quadratic and point.details.query.curvature == GRAM)
        is_due = is_slow or self.age >= MAX_UPDATES
        self.objective.note(Event.SLOW_PROGRESS if is_due else Event.FAST_PROGRESS)
        self.previous = Visit(point, decrement)

    def _takes_sample(self) -> bool:
        """Far from the optimum a rough matrix does as well, and with many columns saves most."""
        objective, last = self.objective, self.previous
        return (
            objective.shortcuts.sampled_gram
            and objective.stride == 1
            and (last is None or last.decrement > FAR * abs(last.point.value))
            and objective.size.n_rows >= 10 * ROUGH_STRIDE * max(objective.size.n_columns, RUN)
            and self._steps_per_gram() > 1
        )

    def _sampled_matrices(self, w: np.ndarray) -> np.ndarray | None:
        objective = self.objective
        query = Query(w, GRAM, precise=not objective.shortcuts.float32, stride=ROUGH_STRIDE)
        sums = objective.datafit.evaluate(query)
        return objective.size.n_rows / sums.n_rows * sums.curvature if sums.n_rows else None

    def _steps_per_gram(self) -> int:
        """How many slow steps cost as much as a new matrix."""
        objective = self.objective
        # Rows that have joined an active set would take an old matrix unawares.
        if objective.loss.has_active_set and not objective.loss.is_quadratic:
            return 0
        return min(int(summing_reads(objective.size, objective.costs)), MAX_SLOW_STEPS)
