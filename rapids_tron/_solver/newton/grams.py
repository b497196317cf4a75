"""When a direct fit sums XᵀDX: in the gradient's pass, from a sample, or not at all."""

from abc import abstractmethod
from typing import NamedTuple

import numpy as np

from ..._model.datafit import GRAM, NO_CURVATURE, Query
from ..._model.passes import RUN
from ..._tron.loop import Point
from ..costs import summing_reads
from ..objective import NEGLIGIBLE, LinearObjective
from ..shortcuts import Event
from ..tuning import FAR, FAST, MAX_SLOW_STEPS, MAX_UPDATES, ROUGH_STRIDE


class Grams(NamedTuple):
    """XᵀDX of each output, scaled to all rows: from a sample, or a fit to like data, too."""

    matrices: np.ndarray
    precise: bool


class Visit(NamedTuple):
    point: Point
    decrement: float  # gᵀH⁻¹g


def intercept_rounding(point: Point) -> float:
    """Its gradient can be a sum that cancels, whose squared error must not ask for a long step."""
    return (1e-4 * point.gradient_norm) ** 2


def stand_in_curvature(point: Point) -> np.ndarray:
    """For an entry that has none at all: as much as keeps its decrease within f."""
    gradients = point.gradient**2
    gradients[:, -1] += intercept_rounding(point)
    return gradients / (2 * abs(point.value))


class WithGrams(LinearObjective):
    grams: Grams | None = None
    age = 0  # steps since they were summed
    previous: Visit | None = None

    @abstractmethod
    def _take(self, grams: Grams) -> bool:
        """Make ready to step with these matrices, and say whether they are fit for that."""

    def adopt(self, grams: Grams) -> None:
        """Take the first step with a matrix from elsewhere."""
        if self._take(grams):
            self.grams, self.age = grams, 1
            self.note(Event.FAST_PROGRESS)
        if grams.precise:
            self.note(Event.ROUNDING)

    def evaluate(self, w: np.ndarray, step: np.ndarray | None = None) -> Point:
        if self.loss.is_coupled:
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

    def diagonal(self, point: Point) -> np.ndarray:
        assert self.grams is not None
        return self._diagonal_of(self.grams)

    def drop_shortcut(self, point: Point, stalled: bool) -> Point | None:
        was_rough = self.age or self._takes_sample()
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
        sums = self.datafit.evaluate(query)
        if not sums.n_rows:
            return None
        point = self._evaluate(w, NO_CURVATURE, False, step)
        matrices = self.size.n_rows / sums.n_rows * sums.curvature
        return point._replace(details=point.details._replace(curvature=matrices))

    def _note_progress(self, point: Point, decrement: float) -> None:
        # With no earlier step to go by, the share of f that this one is to remove tells as much.
        before = self.previous.decrement if self.previous else abs(point.value)
        is_slow = decrement > FAST * before and self.age >= self._steps_per_gram()
        is_slow &= not (self.loss.is_quadratic and point.details.query.curvature == GRAM)
        is_due = is_slow or self.age >= MAX_UPDATES
        self.note(Event.SLOW_PROGRESS if is_due else Event.FAST_PROGRESS)
        self.previous = Visit(point, decrement)

    def _diagonal_of(self, grams: Grams) -> np.ndarray:
        return self._with_ridge(self.C * grams.matrices.diagonal(axis1=1, axis2=2))

    def _gram_sensitivity(self, w: np.ndarray, matrices: np.ndarray | None) -> float:
        if matrices is None:
            if self.grams is None:
                return 0.0
            return self._gram_sensitivity(w, self.grams.matrices) / self.stride
        moments = matrices.diagonal(axis1=1, axis2=2)
        return float(np.vdot(moments, w * w) + self.problem.offset_square * moments[:, -1].sum())

    def _steps_per_gram(self) -> int:
        """How many slow steps cost as much as a new matrix."""
        # Rows that have joined an active set would take an old matrix unawares.
        if self.loss.has_active_set and not self.loss.is_quadratic:
            return 0
        return min(int(summing_reads(self.size, self.costs)), MAX_SLOW_STEPS)
