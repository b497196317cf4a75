"""The directions in which categorical columns move no score, from which levels share rows.

For two columns, take the graph whose nodes are their levels and whose edges are the rows. In each
of its connected components, one column's levels can all rise as the other's fall (Abowd, Creecy
and Kramarz 2002). The intercept counts as a column with one level.
"""

import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ..._model.datafit import DataFit, InMemory, Query, Size
from ..._model.penalty import Penalty


def _roots(n_nodes: int, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """For each node, the first of its component."""
    graph = sp.coo_array((np.ones(len(a)), (a, b)), (n_nodes, n_nodes))
    graph.has_canonical_format = True  # repeated edges do no harm, and sorting them out is slow
    labels = connected_components(graph, directed=False)[1]
    return np.unique(labels, return_index=True)[1][labels]


@dataclass
class Components:
    """Those of the parts of a data set add up."""

    roots: list[np.ndarray]  # for each pair of columns, of the first's levels and then the second's

    def __add__(self, other: "Components") -> "Components":
        pairs = zip(self.roots, other.roots, strict=True)
        return Components([_roots(len(a), np.r_[: len(a), a], np.r_[a, b]) for a, b in pairs])


def _components(part: InMemory, query: Query) -> Components:
    (levels, is_counted), counts = part.levels(), part.size.level_counts
    levels, roots = levels if is_counted.all() else [own[is_counted] for own in levels], []
    for a, b in itertools.combinations(range(len(counts) + 1), 2):
        if b < len(counts):
            roots.append(_roots(counts[a] + counts[b], levels[a], counts[a] + levels[b]))
        else:
            used = np.flatnonzero(np.bincount(levels[a]))
            roots.append(_roots(counts[a] + 1, used, np.full_like(used, counts[a])))
    return Components(roots)


def n_groups(datafit: DataFit, n_columns: int) -> dict[tuple[int, int], int]:
    """For each pair of categorical columns, into how many groups that no row links they fall."""
    pairs = itertools.combinations(range(n_columns + 1), 2)
    found = zip(pairs, datafit.reduce(_components, Query(None)).roots, strict=True)
    return {pair: int((np.bincount(own) > 1).sum()) for pair, own in found if pair[1] < n_columns}


def level_sums(size: Size, penalty: Penalty) -> np.ndarray:
    """The rows are directions with no penalty that move no score, whatever the data.

    Each column's levels add up to the intercept's column, and so to each other's.
    """
    counts, width = (*size.level_counts, 1), size.n_columns + 1
    sums = np.pad(
        np.repeat(np.eye(len(counts)), counts, axis=1), [(0, 0), (width - sum(counts), 0)]
    )
    last = math.inf if penalty.intercept is None else penalty.intercept_ridge
    is_held = np.append(np.broadcast_to(penalty.column_ridges, size.n_columns), last) > 0
    free = sums[sums @ is_held == 0]
    return free[:-1] - free[-1:]


def least_support(step: np.ndarray, directions: Any) -> np.ndarray:
    """The step, less such a multiple of each of the sparse directions as leaves most of it 0."""
    step, directions = step.copy(), directions.tocsc()
    for first, last in itertools.pairwise(directions.indptr):
        at, values = directions.indices[first:last], directions.data[first:last]
        shares = np.sort(step[:, at] / values, axis=1)
        middles = shares[:, [(len(at) - 1) // 2, len(at) // 2]]
        step[:, at] -= np.median(np.c_[middles, np.zeros(len(step))], axis=1)[:, None] * values
    return step


def null_directions(datafit: DataFit, size: Size, has_intercept: bool) -> Any:
    """As the columns of a sparse matrix. They need not be independent."""
    counts, width = (*size.level_counts, 1), size.n_columns + 1
    places = np.split(np.arange(width - sum(counts), width), np.cumsum(counts)[:-1])
    found, directions = datafit.reduce(_components, Query(None)), [sp.csc_array((width, 0))]
    for (a, b), roots in zip(itertools.combinations(places, 2), found.roots, strict=True):
        if has_intercept or b is not places[-1]:
            _, labels, sizes = np.unique(roots, return_inverse=True, return_counts=True)
            values = np.repeat([1.0, -1.0], [len(a), len(b)]) / np.sqrt(sizes[labels])
            directions.append(sp.csc_array((values, (np.r_[a, b], labels)), (width, len(sizes))))
    return sp.hstack(directions, "csr")
