"""How a fit has ended, and what to tell its user."""

from collections.abc import Sequence
from enum import Enum, auto
from typing import NamedTuple


class StopReason(Enum):
    MAX_ITER = auto()
    NO_DESCENT = auto()
    COLLAPSE = auto()  # of the curvature, again and again
    ROUNDING = auto()
    SEPARABLE = auto()  # which is no failure to converge


class FitStatus(NamedTuple):
    gap: float  # estimated, as a share of f
    reason: StopReason | None = None
    column: int | None = None  # the likely cause

    @property
    def converged(self) -> bool:
        return self.reason in (None, StopReason.SEPARABLE)

    def describe(self, names: Sequence[str] | None, out_of_steps: str) -> str:
        """`out_of_steps` is the cause and the advice for MAX_ITER, in the caller's own terms."""
        gap, reason, at = self
        if reason is StopReason.SEPARABLE:
            return (
                "The rows are separable, so with no penalty there is no optimum. The model "
                "separates them, but the size of its coefficients is arbitrary. Set a finite C."
            )
        column = "y" if at is None else f"column {names[at]!r}" if names else f"column {at}"
        causes: dict[StopReason | None, str] = {
            StopReason.NO_DESCENT: (
                f"no step lowers the objective. Look in {column} for huge values or a large "
                "mean, or check the loss's derivatives"
            ),
            StopReason.COLLAPSE: (
                f"a few rows rule {column}. Look there for codes that mean 'missing'"
            ),
            StopReason.ROUNDING: f"float64 cannot resolve the values of {column}. Centre them",
        }
        cause = causes.get(reason, out_of_steps)
        return f"TRON did not converge (estimated gap {gap:.1e}): {cause}."
