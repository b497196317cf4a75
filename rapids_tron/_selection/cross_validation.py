"""The one loop of cross-validation: over folds, and in each over paths of penalties."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._model.penalty import Penalty


class Path(NamedTuple):
    """The fits of one fold, one for each penalty."""

    coefficients: np.ndarray  # (penalties, outputs, columns + 1)
    n_iter: np.ndarray


class SearchResult(NamedTuple):
    """The lists are indexed by fold, then by grid, then by penalty."""

    scores: list[list[Any]]
    n_iter: list[list[np.ndarray]]
    mean: np.ndarray  # of the coefficients, over the folds
    coefficients: list[np.ndarray]  # empty, unless they were asked for


def cross_validate(
    n_folds: int,
    grids: Callable[[int], list[list[Penalty]]],
    fit: Callable[[int, list[Penalty]], Path],
    score: Callable[[int, np.ndarray], Any],
    keeps_paths: bool = False,
) -> SearchResult:
    """Each function takes the fold first. The penalties of a grid differ only in C.

    `fit` gets them from the strongest on, so that each fit can start the next.
    """
    scores, n_iter, mean = [], [], np.zeros(())
    paths: list[np.ndarray] = []
    for fold in range(n_folds):
        found = []
        for grid in grids(fold):
            order = np.argsort([penalty.C for penalty in grid], kind="stable")
            path = fit(fold, [grid[at] for at in order])
            found.append(Path(*(values[order.argsort()] for values in path)))
        scores.append([score(fold, path.coefficients) for path in found])
        n_iter.append([path.n_iter for path in found])
        coefficients = np.array([path.coefficients for path in found])
        mean, paths = mean + coefficients / n_folds, paths + [coefficients] * keeps_paths
    return SearchResult(scores, n_iter, mean, paths)
