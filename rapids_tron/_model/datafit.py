"""What every backend provides: the data fit Σ sᵢ ℓ(yᵢ, xᵢ·w + b) and its derivatives.

Coefficients are a (outputs, columns + 1) float64 array, with the intercept last.
"""

import math
import os
from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from .loss import Loss
from .penalty import Penalty
from .rows import Rows, RowSums

T = TypeVar("T")

# The curvature that an evaluation sums, for each output: none, diag(XᵀDX) or XᵀDX.
NO_CURVATURE, DIAGONAL, GRAM = range(3)
FLOAT32_ROUNDING = 3e-7  # of a loss whose scores are float32
SCORE_VALUES = 1 << 22  # of many vectors, at once


def is_rough(tol: float) -> bool:
    """Whether a gap of tol² stands clear of float32's rounding."""
    return tol**2 > 3 * FLOAT32_ROUNDING


class NotFiniteError(ValueError):
    """A pass met NaN or infinity. Whoever knows the input looks there first, and says where."""

    def __str__(self) -> str:
        return (
            "The objective or its derivatives overflow float64. Scale down the largest values "
            "of X, y, C or the weights."
        )


class BadIndicesError(ValueError):
    """The device found a sparse index out of range. Whoever knows the input says where."""


class Size(NamedTuple):
    n_rows: int
    n_columns: int
    n_values: int  # stored values: all of them, unless sparse
    is_sparse: bool
    is_mixed: bool = False  # it has codes or several blocks
    level_counts: tuple[int, ...] = ()  # of the categorical columns, whose levels come last


class Smoothing(NamedTuple):
    """Of a non-smooth loss. Its multipliers, one a row, follow from the queries that updated them.

    So a backend that has none yet, such as one that takes over in mid-fit, can work them out.
    """

    width: float
    updates: tuple["Query", ...] = ()
    is_update: bool = False  # sum the loss itself, and make each row's ẑ its multiplier


@dataclass(frozen=True)
class Query:
    coefficients: (
        Any  # an array, or one of the backend's own vectors; the sums are of the same kind
    )
    curvature: int = NO_CURVATURE
    products_follow: bool = False  # cache D for them
    precise: bool = True  # if not, products within a tile may be float32
    stride: int = 1  # above 1: only a sample of the rows
    couples: bool = True  # if not, a product leaves out the softmax's terms between classes
    smoothing: Smoothing | None = None
    rows: range | None = None  # only these; not with a sample
    # A flag that the device is still to work out. If it is set, a product may be left as zeros.
    unless: Any = None
    # Tells a backend whether the D it cached is this one's.
    token: Any = field(default_factory=lambda: os.urandom(16))


@dataclass
class Evaluation:
    """The caller owns the arrays."""

    n_rows: int
    loss: Any  # what `float()` takes
    gradient: Any
    curvature: Any
    rounding: float = 1e-14  # the relative error to expect in `loss`

    @np.errstate(all="ignore")  # a trial step may overflow, which the solver sees
    def __add__(self, other: "Evaluation") -> "Evaluation":
        return Evaluation(
            self.n_rows + other.n_rows,
            self.loss + other.loss,
            self.gradient + other.gradient,
            None if self.curvature is None else self.curvature + other.curvature,
            max(self.rounding, other.rounding),
        )


@dataclass
class Factors:
    """What the Hessian of many outputs is close to a Kronecker product of."""

    # Σ mmᵀ/Σm over the rows' weighted probabilities m: off its diagonal, how classes are coupled.
    coupling: np.ndarray
    gram: np.ndarray  # XᵀDX with D summed over the outputs; empty, unless the query asks for GRAM

    def __add__(self, other: "Factors") -> "Factors":
        return Factors(self.coupling + other.coupling, self.gram + other.gram)

    @classmethod
    def zeros(cls, n_outputs: int, n_columns: int, query: Query) -> "Factors":
        width = (n_columns + 1) * (query.curvature == GRAM)
        return cls(np.zeros((n_outputs, n_outputs)), np.zeros((width, width)))

    def add_rows(self, cached: np.ndarray, is_coupled: bool) -> np.ndarray:
        """Add to the coupling from (outputs, rows) `proba`. Returns D summed over the outputs."""
        totals = cached.sum(axis=0)
        if not is_coupled:
            return totals
        shares = cached / np.sqrt(np.where(totals > 0, totals, 1))
        self.coupling += shares @ shares.T
        return np.maximum(totals - np.einsum("ki,ki->i", shares, shares), 0)


class Costs(NamedTuple):
    """The cost of forming and factoring XᵀDX on a backend, in reads of one entry of X."""

    # The length of a row at which summing XᵀDX takes as long as a pass.
    dense_gram_length: float
    sparse_gram_length: float
    factoring: float  # for each of width³. It is the host's work in any case
    shortest_pass: float  # what even a pass over no rows costs
    turning: float = 0  # applying Kronecker factors, for each of width², if float64 is slow


# Timed with `python -m benchmarks limits` and LAPACK's Cholesky factorisation.
HOST_COSTS = Costs(200, 10, 1 / 40, 2e5)


class InitialPoint(NamedTuple):
    coefficients: np.ndarray
    n_passes: float  # so far
    floor: float = -math.inf  # f is nowhere lower


class DataFit(Protocol):
    """Calls may come in any order, so one backend can take over from another in mid-fit."""

    def evaluate(self, query: Query) -> Evaluation: ...

    def product(self, query: Query, vectors: Any) -> Any:
        """XᵀDX times `vectors`, with D taken at the query's coefficients."""

    def block_product(self, query: Query, vectors: np.ndarray) -> np.ndarray:
        """Each output's own XᵀDX times many vectors: (outputs, vectors, columns + 1), on the host.

        These are the matrices that GRAM sums, but a product does not square their condition.
        """

    def weighted_products(self, query: Query, weightings: np.ndarray, vectors: np.ndarray) -> Any:
        """Xᵀ diag(v) X times the vectors, for the v of each weighting: see `row_weight`."""

    def factors(self, query: Query) -> Factors:
        """Of the query's sample. A D that was cached for products stays."""

    def reduce(self, statistic: Callable[["InMemory", Query], T], query: Query) -> T:
        """The sum of a statistic over the parts of the rows, each of which is read once."""
        raise TypeError("A backend is reduced by way of the part that holds it.")


UNSEEN, SEVERAL = -1, -2  # in the place of the one cluster that a level lies in


class Cells(NamedTuple):
    """The clusters of the rows that count; or with two clusterings, their pairs."""

    values: list[Any]  # of each clustering
    places: np.ndarray  # (clusterings, cells): among those values
    codes: np.ndarray | None  # each row's cell, or one beyond. None if the device holds them
    owners: np.ndarray  # (clusterings, levels)
    n_rows: float
    weight: float


class Backend(DataFit, Protocol):
    """A data fit with its rows at hand: in NumPy, on host threads, or on the device."""

    rows: Any
    costs: Costs = HOST_COSTS
    vectors: Any = None  # a `Vectors`, if the solver's lie on the device

    def set_rows(self, rows: Rows) -> None: ...
    def clear_multipliers(self) -> None: ...

    def scores(self, coefficients: np.ndarray) -> np.ndarray:
        """(outputs, rows), on the host. They lack the offsets."""

    def row_derivatives(self, query: Query) -> np.ndarray:
        """Each row's ẑ and its D, as (2, outputs, rows) on the host."""

    def cluster_cells(self, columns: list[Any]) -> Cells | None:
        """Of one or two columns of numbers on the device. None leaves it to the host."""
        return None

    def cluster_sums(
        self, query: Query, vectors: np.ndarray, codes: Any, n_clusters: int
    ) -> np.ndarray:
        """For each cluster and each of the (vectors, outputs, columns + 1): Σ ẑᵢ · xᵢᵀv."""
        sums = np.zeros((n_clusters, len(vectors)))
        for k, gradients in enumerate(self.row_derivatives(query)[0]):
            for at, scores in enumerate(self._each_score(vectors[:, k])):
                sums[:, at] += np.bincount(codes, gradients * scores, n_clusters)
        return sums

    def squared_scores(self, vectors: np.ndarray) -> np.ndarray:
        """For each row, Σ (xᵀv)² over the vectors."""
        return sum(map(np.square, self._each_score(vectors)), np.zeros(len(self.rows.y)))

    def _each_score(self, vectors: np.ndarray) -> Iterator[np.ndarray]:
        for first in range(0, len(vectors), step := max(SCORE_VALUES // len(self.rows.y), 1)):
            yield from self.scores(np.ascontiguousarray(vectors[first : first + step]))

    def confusion(self, coefficients: np.ndarray) -> np.ndarray:
        scores, n = self.scores(coefficients), max(len(coefficients), 2)
        scores += 0.0 if self.rows.offset is None else self.rows.offset
        predicted = scores[0] > 0 if len(scores) == 1 else scores.argmax(axis=0)
        cells = n * self.rows.y.astype(np.int64) + predicted
        return np.bincount(cells, self.rows.sample_weight, n * n).reshape(n, n)


class Forwarding(DataFit):
    """A data fit that passes each call on to one or more others."""

    @abstractmethod
    def forward(self, call: Callable[[DataFit, Query], T], query: Query) -> T: ...

    def evaluate(self, query: Query) -> Evaluation:
        return self.forward(lambda inner, own: inner.evaluate(own), query)

    def product(self, query: Query, vectors: Any) -> Any:
        return self.forward(lambda inner, own: inner.product(own, vectors), query)

    def block_product(self, query: Query, vectors: np.ndarray) -> np.ndarray:
        return self.forward(lambda inner, own: inner.block_product(own, vectors), query)

    def weighted_products(self, query: Query, weightings: np.ndarray, vectors: np.ndarray) -> Any:
        operands = weightings, vectors
        return self.forward(lambda inner, own: inner.weighted_products(own, *operands), query)

    def factors(self, query: Query) -> Factors:
        return self.forward(lambda inner, own: inner.factors(own), query)

    def reduce(self, statistic: Callable[["InMemory", Query], T], query: Query) -> T:
        return self.forward(lambda inner, own: inner.reduce(statistic, own), query)


class Facts(NamedTuple):
    """What a plan may know of the data."""

    size: Size
    costs: Costs = HOST_COSTS  # for streams and clusters too: a pass is dear beside a Gram matrix
    can_compact: bool = False  # see `InMemory.compacted`
    sweep_threads: int = 0  # that the passes have, if `InMemory.dual_starts` can be had
    is_compact: bool = False  # the data is such a copy of some columns


class PartInfo(NamedTuple):
    """What a statistic may need to know of a part of the rows, beside what its passes read."""

    position: int | None = 0  # of its first row among all; None for a stream's sample
    sample_weight: Any = None  # before any class weights
    clusters: tuple[Any, ...] = ()


class InMemory(Forwarding):
    """What a data fit can also do if all its rows lie in this process. `reduce` passes these."""

    rows: Rows
    size: Size
    loss: Loss
    info: PartInfo

    def reduce(self, statistic: Callable[["InMemory", Query], T], query: Query) -> T:
        return statistic(self, query)

    @abstractmethod
    def facts(self) -> Facts: ...

    @abstractmethod
    def levels(self) -> tuple[list[np.ndarray], np.ndarray]:
        """On the host: each categorical column's level for each row, and whether the row counts.

        It does not if it has no weight, or a level that is unknown.
        """

    @abstractmethod
    def on_backend(self, call: Callable[[Backend], T]) -> T: ...

    @abstractmethod
    def with_rows(self, rows: Rows) -> "InMemory":
        """The same X, where it lies, with other labels or weights."""

    @abstractmethod
    def remembered(self, token: bytes, make: Callable[[], Rows]) -> "InMemory":
        """`with_rows`, but the same one for each pass with that token, so its D stays cached."""

    @abstractmethod
    def host_rows(self) -> Rows: ...

    @abstractmethod
    def row_sums(self) -> RowSums: ...

    @abstractmethod
    def class_totals(self) -> np.ndarray:
        """The weight of each class; or with no classes, that of all rows."""

    @abstractmethod
    def runs_of_classes(self, n_classes: int) -> tuple[int, np.ndarray]:
        """The length of a run of rows, and the (classes, runs) counts."""

    @abstractmethod
    def cells_on_device(self, backend: Backend) -> Cells | None:
        """Those of the part's clusters, if they lie there."""

    @abstractmethod
    def scores(self, coefficients: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def own_vectors(self) -> Any:
        """A `Vectors` that suits the backend; None leaves the choice to the solver."""

    @abstractmethod
    def compacted(self, columns: np.ndarray) -> "InMemory | None":
        """A copy of some columns; None if that would not repay its time and its memory."""

    @abstractmethod
    def dual_starts(self, penalty: Penalty, tol: float) -> Iterator[InitialPoint]:
        """Ever better ones, from sweeps of dual coordinate ascent."""
