"""Cross-validation's folds. A fold is a weight for each row, so X is never copied."""

import itertools
import numbers
from typing import Any, NamedTuple

import numpy as np
from sklearn.model_selection import KFold, check_cv


class Fold(NamedTuple):
    train: np.ndarray
    test: np.ndarray


def counts_of(rows: np.ndarray, n_rows: int) -> np.ndarray:
    """How often a side of a fold has each row."""
    return np.bincount(np.arange(n_rows)[rows], minlength=n_rows).astype(float)


def as_fold(test: Fold | range, n_rows: int) -> Fold:
    """A range of rows is tested on, and the others are trained on."""
    if isinstance(test, Fold):
        return test
    return Fold(np.r_[: test.start, test.stop : n_rows], np.arange(test.start, test.stop))


def contiguous_tests(cv: Any, n_rows: int) -> list[range] | None:
    """The folds of an unshuffled `KFold`, for which no vector as long as the rows is needed."""
    splitter = check_cv(cv) if cv is None or isinstance(cv, numbers.Integral) else cv
    if type(splitter) is not KFold or splitter.shuffle or splitter.n_splits > n_rows:
        return None
    length, n_longer = divmod(n_rows, splitter.n_splits)
    edges = [at * length + min(at, n_longer) for at in range(splitter.n_splits + 1)]
    return list(itertools.starmap(range, itertools.pairwise(edges)))
