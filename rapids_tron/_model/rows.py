"""What each row has beside its features."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False)
class Rows:
    """Vectors with one entry a row, named as in `fit`. Change them by `replace`, so none is lost.

    At first they are the caller's: arrays, series, Dask collections or the names of columns. Once
    read they are host arrays, or `Derived` from columns on the device: y is then class codes
    (uint8, int32) or float64, and the weights are float64.
    """

    y: Any
    sample_weight: Any = None

    def given(self) -> dict[str, Any]:
        return {name: vector for name, vector in vars(self).items() if vector is not None}

    def map(self, function: Callable[[Any], Any]) -> "Rows":
        return replace(self, **{name: function(vector) for name, vector in self.given().items()})

    def weighted(self, factors: np.ndarray) -> "Rows":
        """With each weight times its row's factor. The weights must be on the host."""
        weights = self.sample_weight
        return replace(self, sample_weight=factors if weights is None else factors * weights)
