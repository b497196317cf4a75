"""What every place to run provides: the data term Σ sᵢ ℓ(yᵢ, xᵢ·w + b) and its derivatives.

Coefficients are a (outputs, columns + 1) float64 array, with the intercept last.
"""

import uuid
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np
from numba.extending import register_jitable

# The curvature that an evaluation sums, for each output: none, diag(XᵀDX) or XᵀDX.
NO_CURVATURE, DIAGONAL, GRAM = range(3)

# A row sample is made of whole runs of this many rows, so that it is read at full bandwidth.
RUN = 256


@register_jitable
def sampled_run(index: int, stride: int) -> int:
    """One run out of every `stride`, at a scrambled offset so that periodic data cannot alias."""
    return index * stride + ((index % 65536) * 2654435761 >> 16) % stride


def sample_size(n_rows: int, stride: int) -> int:
    return n_rows if stride == 1 else n_rows // (RUN * stride) * RUN


class NotFiniteError(ValueError):
    """A pass met NaN or infinity. Whoever knows the input looks there first, and says where."""

    def __str__(self) -> str:
        return (
            "The objective or its derivatives overflow float64. Scale down the largest values "
            "of X, y, C or the weights."
        )


class BadIndicesError(ValueError):
    """The device found a sparse index out of range. Whoever knows the input says where."""


class Rows(NamedTuple):
    """Host vectors with one entry a row. Targets are class codes (uint8, int32) or float64."""

    targets: np.ndarray
    weights: np.ndarray | None = None


class Size(NamedTuple):
    n_rows: int
    n_columns: int
    n_values: int  # stored values: all of them, unless sparse
    is_sparse: bool


@dataclass(frozen=True)
class Query:
    coefficients: np.ndarray
    curvature: int = NO_CURVATURE
    products_follow: bool = False  # keep D for them
    precise: bool = True  # if not, products within a tile may be float32
    stride: int = 1  # above 1: only a sample of the rows
    wants_column_sums: bool = False  # the first product will be that of `intercepts_only`
    # Tells a term whether the D it kept is this one's.
    token: Any = field(default_factory=uuid.uuid4)


def intercepts_only(shape: tuple[int, ...]) -> np.ndarray:
    """Their product is each column's sum under D. Signs alternate: a softmax ignores a shift."""
    vectors = np.zeros(shape)
    vectors[:, -1] = (-1.0) ** np.arange(len(vectors))
    return vectors


@dataclass
class Sums:
    """The caller owns the arrays."""

    n_rows: int
    loss: float
    gradient: np.ndarray
    curvature: np.ndarray | None
    rounding: float = 1e-14  # the relative error to expect in `loss`
    column_sums: np.ndarray | None = None  # if wanted, and if sending them along saves a wait

    def __add__(self, other: "Sums") -> "Sums":
        ours, theirs = self.column_sums, other.column_sums
        return Sums(
            self.n_rows + other.n_rows,
            self.loss + other.loss,
            self.gradient + other.gradient,
            None if self.curvature is None else self.curvature + other.curvature,
            max(self.rounding, other.rounding),
            None if ours is None or theirs is None else ours + theirs,
        )


class Penalty(NamedTuple):
    C: float  # infinite for no penalty
    intercept: float | None  # the factor of ½b² in the objective; None if there is no intercept


class Guess(NamedTuple):
    coefficients: np.ndarray
    n_passes: float
    value_at_zero: float  # which the guess must beat


class Term(Protocol):
    """Calls may come in any order, so one term can take over from another in mid-fit."""

    def evaluate(self, query: Query) -> Sums: ...

    def product(self, query: Query, vectors: np.ndarray) -> np.ndarray:
        """XᵀDX times `vectors`, with D taken at the query's coefficients."""

    def guess(self, penalty: Penalty, tol: float) -> Guess | None:
        """A start near the optimum, if this term knows a cheap way to one."""
