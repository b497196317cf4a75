"""The middle of a sandwich, among some vectors: Σ (ẑᵢ xᵢᵀv)², row by row or cluster by cluster."""

import warnings
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .._model.datafit import SEVERAL, UNSEEN, Backend, Cells, DataFit, InMemory, Query
from .._model.information import COUNTED_MEAT, MEAT
from .._placement.clusters import coded_clusters
from .._placement.targets import host_weights
from .._runtime.host_memory import require
from .inverse import SEPARATED, whole
from .request import Request

MAX_VECTORS = 256  # of one product
FEW_CLUSTERS = 30
FULL_LEVERAGE = 1 - 1e-9  # such a row is fitted exactly, and tells nothing of the noise


def products(weightings: np.ndarray, vectors: np.ndarray, datafit: DataFit, query: Query) -> Any:
    blocks = np.array_split(vectors, -(-len(vectors) // MAX_VECTORS))
    return np.hstack([datafit.weighted_products(query, weightings, some) for some in blocks])


def meat_of(request: Request) -> int:
    return COUNTED_MEAT if request.frequency_weights else MEAT


def by_rows(datafit: DataFit, w: np.ndarray, vectors: np.ndarray, request: Request) -> np.ndarray:
    """For HC2 and HC3, the vectors must be a root of H⁻¹."""
    (m, n_outputs, width), pairs = vectors.shape, np.transpose(np.triu_indices(len(w)))
    weightings = np.array([(meat_of(request), *pair) for pair in pairs])
    flat = vectors.swapaxes(0, 1).reshape(-1, width)
    statistic = partial(_with_leverage, request) if request.needs_leverage else products
    blocks = datafit.reduce(partial(statistic, weightings, flat), Query(w)) @ flat.T
    meat = whole(blocks, n_outputs)[0].reshape(n_outputs, n_outputs, m, n_outputs, n_outputs, m)
    return np.einsum("aaibbj->ij", meat)


def _with_leverage(
    request: Request, weightings: Any, root: Any, part: InMemory, query: Query
) -> Any:
    rows = replace(part.rows, sample_weight=host_weights(part.rows))
    leverage = part.on_backend(
        lambda own: own.row_derivatives(query)[1, 0] * own.squared_scores(root)
    )
    power = 0.5 if request.sandwich == "HC2" else 1.0  # of a weight, which the meat squares
    if request.frequency_weights:
        weights = rows.weighted(np.ones(len(leverage))).sample_weight
        leverage, power = leverage / np.where(weights > 0, weights, 1), 2 * power
    factors = (leverage < FULL_LEVERAGE) / (1 - leverage.clip(0, FULL_LEVERAGE)) ** power
    return products(weightings, root, part.with_rows(rows.weighted(factors)), query)


@dataclass
class ClusterSums:
    """Those of parts add up. A cell is a cluster; or with two clusterings, a pair."""

    values: list[Any]  # of each clustering, as an Arrow array
    cells: np.ndarray  # (clusterings, cells): places among those values
    sums: np.ndarray  # (cells, vectors)
    owners: np.ndarray  # (clusterings, levels)
    n_rows: float

    def __add__(self, other: "ClusterSums") -> "ClusterSums":
        from .._data.levels import united

        values, places = zip(
            *map(united, self.values, other.values, ["clusters"] * 2), strict=False
        )
        cells = np.hstack(
            [self.cells, [own[codes] for own, codes in zip(places, other.cells, strict=True)]]
        )
        cells, codes = _distinct(cells, list(map(len, values)))
        theirs = np.array(
            [np.r_[own, SEVERAL, UNSEEN][at] for own, at in zip(places, other.owners, strict=True)]
        )
        is_same = (self.owners == theirs) | (theirs == UNSEEN)
        owners = np.where(self.owners == UNSEEN, theirs, np.where(is_same, self.owners, SEVERAL))
        sums = _added_up(codes, np.vstack([self.sums, other.sums]))
        return ClusterSums(list(values), cells, sums, owners, self.n_rows + other.n_rows)


def _distinct(cells: Any, counts: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """Those that occur, and the place of each among them."""
    if len(counts) == 1:
        is_used = np.bincount(cells[0], minlength=counts[0]) > 0
        return np.flatnonzero(is_used)[None], (is_used.cumsum() - 1)[cells[0]]
    keys, codes = np.unique(np.ravel_multi_index(tuple(cells), counts), return_inverse=True)
    return np.array(np.unravel_index(keys, counts)), codes


def _added_up(codes: np.ndarray, sums: np.ndarray) -> np.ndarray:
    n, shape = len(codes), (codes.max(initial=-1) + 1, len(codes))
    return sp.csc_array((np.ones(n), codes, np.arange(n + 1)), shape) @ sums


def _cluster_sums(
    vectors: Any, is_separated: bool, counted: bool, part: InMemory, query: Query
) -> Any:
    if not 1 <= len(given := part.info.clusters) <= 2:
        raise ValueError(f"clusters must be one column or two, not {len(given)}.")

    def sums_on(backend: Backend) -> ClusterSums:
        cells = None if is_separated else part.cells_on_device(backend)
        cells = cells or _cells_on_host(given, backend, part, query if is_separated else None)
        n_cells = cells.places.shape[1]
        require(8 * n_cells * len(vectors), "A sum for each cluster and each term (see columns=)")
        sums = backend.cluster_sums(query, vectors, cells.codes, n_cells + 1)[:-1]
        n_rows = cells.weight if counted else cells.n_rows
        return ClusterSums(cells.values, cells.places, sums, cells.owners, n_rows)

    return part.on_backend(sums_on)


def _cells_on_host(given: Any, backend: Backend, part: InMemory, separating: Query | None) -> Cells:
    """Rows that are separated count for nothing, not even in the small-sample factors."""
    size, (levels, is_counted) = part.size, part.levels()
    codes, values = zip(*(coded_clusters(own, size.n_rows) for own in given), strict=True)
    levels = [
        own + first for own, first in zip(levels, np.cumsum([0, *size.level_counts]), strict=False)
    ]
    if separating:
        sizes = abs(backend.row_derivatives(separating)).sum(axis=(0, 1))
        is_counted &= sizes > SEPARATED * sizes.mean()
    rows = ... if is_counted.all() else is_counted
    cells, places = _distinct(codes := [own[rows] for own in codes], list(map(len, values)))
    by_row = np.full(size.n_rows, cells.shape[1])
    by_row[rows] = places
    owners = np.full((len(codes), sum(size.level_counts)), UNSEEN)
    for owner, own in zip(owners, codes, strict=True):
        for level in (column[rows] for column in levels):
            owner[level] = own
            owner[level[owner[level] != own]] = SEVERAL
    weights = host_weights(part.rows)
    weight = len(places) if weights is None else weights[rows].sum()
    return Cells(list(values), cells, by_row, owners, len(places), weight)


class Clustered(NamedTuple):
    meat: np.ndarray  # with the small-sample factors
    counts: tuple[int, ...]  # of the clusters


def by_clusters(
    level_counts: tuple[int, ...],
    datafit: DataFit,
    w: np.ndarray,
    vectors: np.ndarray,
    n_nominal: int,
    is_separated: bool,
    request: Request,
) -> Clustered:
    """Two ways, it is V₁ + V₂ - V₁₂ (Cameron, Gelbach and Miller 2011), each with its own G."""
    statistic = partial(_cluster_sums, vectors, is_separated, request.frequency_weights)
    found = datafit.reduce(statistic, Query(w))
    sums = [_added_up(np.unique(own, return_inverse=True)[1], found.sums) for own in found.cells]
    if (least := min(map(len, sums))) < 2:
        raise ValueError(
            "There is only one cluster. Clustered errors need two at least, and many to hold."
        )
    if least < FEW_CLUSTERS:
        warnings.warn(
            f"There are only {least} clusters, so the errors may well be too small.", stacklevel=6
        )
    n_parameters = n_nominal
    for owners in np.split(found.owners, np.cumsum(level_counts, dtype=int), axis=1)[:-1]:
        # As in fixest, a column that is nested in the clusters counts as one level.
        is_nested = (owners != SEVERAL).all(axis=1).any()
        n_counted = 1 if is_nested else np.sum(owners[0] != UNSEEN)
        n_parameters -= max(len(w) - 1, 1) * (owners.shape[1] - n_counted)
    if found.n_rows <= n_parameters:
        raise ValueError("summary needs more rows than coefficients for clustered errors.")
    terms = [len(own) / (len(own) - 1) * own.T @ own for own in (*sums, found.sums)]
    meat = terms[0] if len(sums) == 1 else terms[0] + terms[1] - terms[2]
    return Clustered(
        (found.n_rows - 1) / (found.n_rows - n_parameters) * meat, tuple(map(len, sums))
    )
