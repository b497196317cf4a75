"""What each row has beside its features."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np


@dataclass(frozen=True, eq=False)
class Rows:
    """Vectors with one entry a row, named as in `fit`. Change them by `replace`, so none is lost.

    At first they are the caller's: arrays, series, Dask collections or the names of columns. Once
    read they are host arrays, or `Derived` from columns on the device: y is then class codes
    (uint8, int32) or float64, and the weights and offsets are float64. A y of several
    targets is a (rows, targets) array, or `Stacked`.
    """

    y: Any = None
    sample_weight: Any = None
    offset: Any = None  # is added to the row's score
    clusters: Any = None  # up to two columns of any type. A `Part` keeps them from its backend

    def given(self) -> dict[str, Any]:
        return {name: vector for name, vector in vars(self).items() if vector is not None}

    def map(self, function: Callable[[Any], Any]) -> "Rows":
        return replace(self, **{name: function(vector) for name, vector in self.given().items()})

    @property
    def counts(self) -> np.ndarray:
        """Whether each row has any weight. The weights must be on the host."""
        return np.ones(len(self.y), bool) if self.sample_weight is None else self.sample_weight > 0

    def weighted(self, factors: np.ndarray) -> "Rows":
        """With each weight times its row's factor. The weights must be on the host."""
        weights = self.sample_weight
        return replace(self, sample_weight=factors if weights is None else factors * weights)


class Domain(NamedTuple):
    """The values that a family allows of y, ends included."""

    low: float = -math.inf
    high: float = math.inf
    words: str = ""

    def check(self, y: np.ndarray, first_row: int) -> None:
        if self.words and (y.min() < self.low or y.max() > self.high):
            row = np.argmax((y < self.low) | (y > self.high))
            raise ValueError(
                f"y is {y[row]:g} in row {first_row + row}, which is out of the valid range of the "
                f"family: {self.words}."
            )


class RowSums(NamedTuple):
    """What a fit's first intercept is found from. Those of parts add up. s is a row's weight."""

    weight: float = 0.0  # Σ s
    y: float = 0.0  # Σ s y
    offset: float = 0.0  # Σ s o
    exposure: float = 0.0  # Σ s exp(o)
    offset_squares: float = 0.0  # Σ o²

    def __add__(self, other: Any) -> "RowSums":
        return RowSums(*np.add(self, other).tolist())

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, rows: Rows) -> "RowSums":
        """Of rows on the host."""
        weights, offset = rows.sample_weight, rows.offset

        def total(values: np.ndarray) -> float:
            return float(values.sum() if weights is None else values @ weights)

        weight = len(rows.y) if weights is None else float(weights.sum())
        if offset is None:
            return cls(weight, total(rows.y), 0.0, weight)
        exposure = total(np.exp(offset))
        return cls(weight, total(rows.y), total(offset), exposure, float(offset @ offset))
