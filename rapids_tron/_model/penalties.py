"""The penalty: f(w, b) = ½‖w‖² + ½ β b² + C × the data term."""

import math
from typing import NamedTuple


class Penalty(NamedTuple):
    C: float  # infinite for no penalty
    intercept: float | None  # β; None if there is no intercept

    @property
    def ridge(self) -> float:
        """The factor of ½‖w‖²."""
        return float(math.isfinite(self.C))

    @property
    def intercept_ridge(self) -> float:
        """The factor of ½b²."""
        return self.ridge * (self.intercept or 0.0)
