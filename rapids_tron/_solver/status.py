"""How a fit has ended, and what to tell its user."""

from collections.abc import Sequence
from enum import Enum, auto
from typing import NamedTuple

MAX_NAMED = 8  # columns


class StopReason(Enum):
    MAX_ITER = auto()
    NO_DESCENT = auto()
    COLLAPSE = auto()  # of the curvature, again and again
    ROUNDING = auto()
    EDGE = auto()  # of the family's domain
    SEPARABLE = auto()  # which is no failure to converge
    PARTLY_SEPARABLE = auto()  # nor is this


class FitStatus(NamedTuple):
    gap: float  # estimated, as a share of f
    reason: StopReason | None = None
    column: int | None = None  # the likely cause
    separating: tuple[int, ...] = ()  # the columns whose coefficients have no finite optimum

    @property
    def converged(self) -> bool:
        return self.reason is None or self.is_separated

    @property
    def is_separated(self) -> bool:
        return self.reason in (StopReason.SEPARABLE, StopReason.PARTLY_SEPARABLE)

    def describe(
        self, names: Sequence[str] | None, out_of_steps: str, penalty: str = "a finite C"
    ) -> str:
        """`out_of_steps` is for MAX_ITER, and `penalty` for separation: the caller's own terms."""
        gap, reason, at, separating = self
        titles = [repr(names[j]) if names else str(j) for j in separating[:MAX_NAMED]]
        n_more = len(separating) - len(titles)
        named = ", ".join(titles) + f" and {n_more:,} more" * (n_more > 0)
        named = f"column{'s' * (len(titles) > 1)} {named}" if titles else "the intercept"
        if reason is StopReason.PARTLY_SEPARABLE:
            return (
                f"Some rows are separable, by {named}, so with no penalty on that there is no "
                "optimum. The size of those coefficients is arbitrary, and the others are those "
                f"of the limit. Set {penalty}, or leave those rows out."
            )
        if reason is StopReason.SEPARABLE:
            return (
                f"The rows are separable, by {named}, so with no penalty there is no optimum. The "
                "model separates them, but the size of its coefficients is arbitrary. Set "
                f"{penalty}."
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
            StopReason.EDGE: (
                "some rows' means have reached 0, the edge of the family's domain. The log link "
                "has no such edge"
            ),
        }
        cause = causes.get(reason, out_of_steps)
        return f"TRON did not converge (estimated gap {gap:.1e}): {cause}."
