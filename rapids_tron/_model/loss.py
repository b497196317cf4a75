"""What the solver and the backends know of a loss."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from .links import IDENTITY
from .rows import Domain, RowSums

Derivatives = tuple[float, float, float]
ScalarLoss = Callable[[float, float, Any], Derivatives]
# Which D a pass takes, where the observed information is not the expected.
OBSERVED, EXPECTED, LARGER = range(3)
N_SETTINGS = 4


@dataclass(frozen=True)
class Loss:
    """A subclass gives `derivatives`, and states each property that differs from these."""

    n_classes: int = 0  # of the labels 0, 1, ...; 0 is regression
    parameter: float = 0.0  # kernels read it as they run, so a new value compiles nothing
    class_weights: tuple[float, ...] | None = None  # of each output's own class, or target
    n_targets: int = 1  # with several, each is an output, and y has a column for it
    information: int = OBSERVED

    # From a target y, a score z and the parameter to the paper's (α, ẑ, D): the loss and its first
    # two derivatives in z. Classifiers get y = ±1. It computes in the type of z. A fourth value
    # is the expected D.
    derivatives: ClassVar[Any]
    classifies: ClassVar[bool] = False
    is_smooth: ClassVar[bool] = True  # if not, `derivatives` are those of a `smoothed` loss
    is_coupled: ClassVar[bool] = False  # a row's loss is no sum over its outputs
    is_nonnegative: ClassVar[bool] = True  # so f itself bounds what is left to gain
    is_likelihood: ClassVar[bool] = False  # it is -log p, so classical standard errors hold
    can_separate: ClassVar[Any] = False  # with no penalty, f may fall for ever as w grows
    far_scores: ClassVar[Any] = -25.0, 25.0  # at which a separated row has next to no loss
    link: ClassVar[int] = IDENTITY
    domain: ClassVar[Any] = Domain()
    is_convex: ClassVar[Any] = True
    is_exponential: ClassVar[bool] = False  # in z, on some side
    needs_positive_scores: ClassVar[bool] = False  # or it is infinite
    has_active_set: ClassVar[bool] = False  # D is 0 in many rows, and jumps from row to row
    tube: ClassVar[Any] = 0.0  # the size of error up to which a non-smooth loss is 0
    mean_square_slope: ClassVar[Any] = 1.0  # of such a loss beyond that, at an optimum
    is_vectorised: ClassVar[bool] = True  # `derivatives` also takes NumPy's arrays
    is_cacheable: ClassVar[bool] = True  # its source is ours, so an edit of it is noticed

    @property
    def is_quadratic(self) -> bool:
        return False

    @property
    def curves_every_row(self) -> bool:
        """Whether D is positive, so that the Hessian is flat only where no score moves."""
        return self.is_quadratic or not self.has_active_set

    @property
    def n_outputs(self) -> int:
        return self.n_classes if self.n_classes > 2 else self.n_targets

    def initial_intercept(self, sums: RowSums) -> float:
        return -sums.offset / sums.weight

    def settings(self) -> np.ndarray:
        """One row for each output: its positive label, that label's weight, the parameter, and
        which D to take."""
        table = np.empty((self.n_outputs, N_SETTINGS))
        table[:, 0] = {0: -1, 2: 1}.get(self.n_classes, np.arange(self.n_outputs))
        table[:, 1] = self.class_weights or 1
        table[:, 2:] = self.parameter, self.information
        return table
