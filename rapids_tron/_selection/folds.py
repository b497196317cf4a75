"""Cross-validation's folds. A fold is a weight for each row, so X is never copied.

Each part of the rows works out its own weights, where it lies. For folds of adjacent rows, of all
or of each class, it needs only their ends.
"""

import itertools
import numbers
import os
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
from sklearn.model_selection import KFold, StratifiedKFold

from .._model.datafit import DataFit, Forwarding, InMemory, Query
from .._model.rows import Rows
from .._placement.targets import host_weights, in_window, some_classes

T = TypeVar("T")
NO_ROWS = 1 << 40  # as the stride of a sample


class Split(NamedTuple):
    """A splitter's. Its sides may overlap, or repeat rows."""

    train: np.ndarray
    test: np.ndarray


# A range is the rows to test on; an array has the (2, classes) ends of such a range for each class.
Fold = Split | range | np.ndarray


def counts_of(rows: np.ndarray, n_rows: int) -> np.ndarray:
    """How often a side of a fold has each row."""
    counts = np.bincount(np.arange(n_rows)[rows], minlength=n_rows)
    return counts.astype(np.min_scalar_type(counts.max()))


@dataclass
class Side:
    """The rows of a fold to train on, or to test on."""

    rows: np.ndarray  # each row's count, or the ends of the ranges to test on
    is_test: bool
    token: bytes = field(default_factory=lambda: os.urandom(16))

    @classmethod
    def of(cls, fold: Fold, is_test: bool, n_rows: int) -> "Side":
        if isinstance(fold, Split):
            return cls(counts_of(fold[is_test], n_rows), is_test)
        return cls(
            np.array([[fold.start], [fold.stop]]) if isinstance(fold, range) else fold, is_test
        )

    def of_part(self, part: InMemory) -> InMemory:
        return part.remembered(self.token, partial(self._weighted, part))

    def _weighted(self, part: InMemory) -> Rows:
        """Class weights are for training alone."""
        rows, (first, plain, _) = part.rows, part.info
        assert first is not None
        rows = replace(rows, sample_weight=plain) if self.is_test else rows
        if self.rows.ndim == 2:
            return in_window(rows, self.rows - first, self.is_test)
        rows = replace(rows, sample_weight=host_weights(rows))
        return rows.weighted(self.rows[first : first + len(rows.y)].astype(float))


class InFold(Forwarding):
    """A side of a fold of a stream or a cluster."""

    def __init__(self, datafit: DataFit, side: Side) -> None:
        self.datafit, self.side = datafit, side

    def forward(self, call: Callable[[DataFit, Query], T], query: Query) -> T:
        return self.datafit.reduce(partial(_in_fold, self.side, call), query)


def _in_fold(side: Side, call: Callable[[DataFit, Query], T], part: InMemory, query: Query) -> T:
    if part.info.position is None:  # a stream's sample does not know its rows' folds
        return call(part, replace(query, stride=NO_ROWS))
    return call(side.of_part(part), query)


def by_part(datafit: DataFit, statistic: Callable[[InMemory], T]) -> list[T]:
    """In the order of the rows."""

    def placed(part: InMemory, query: Query) -> list[tuple[Any, T]]:
        return [(part.info.position, statistic(part))]

    return [own for _, own in sorted(datafit.reduce(placed, Query(None)), key=lambda pair: pair[0])]


def adjacent_folds(cv: Any, datafit: DataFit, n_rows: int, n_classes: int) -> list[Any] | None:
    """Those of a count, or of an unshuffled `KFold` or `StratifiedKFold`, as scikit-learn's."""
    if cv is None or isinstance(cv, numbers.Integral):
        cv = (StratifiedKFold if n_classes else KFold)(5 if cv is None else cv)
    if type(cv) not in (KFold, StratifiedKFold) or cv.shuffle or cv.n_splits > n_rows:
        return None
    if type(cv) is StratifiedKFold:
        return _stratified(datafit, cv.n_splits, n_rows, n_classes) if n_classes else None
    length, n_longer = divmod(n_rows, cv.n_splits)
    edges = [at * length + min(at, n_longer) for at in range(cv.n_splits + 1)]
    return list(itertools.starmap(range, itertools.pairwise(edges)))


def _stratified(datafit: DataFit, n_folds: int, n_rows: int, n_classes: int) -> list[Any] | None:
    """With the classes in the order in which they appear, the folds are dealt rows in turn."""
    counts, firsts = zip(*by_part(datafit, partial(_rows_at, n_classes, None)), strict=True)
    if (totals := np.sum(counts, axis=0)).min() < n_folds:
        return None  # of which the splitter has more to say
    order, before = np.min(firsts, axis=0)[0].argsort(), np.empty(n_classes, int)
    before[order] = totals[order].cumsum() - totals[order]
    turns = np.arange(n_folds)[:, None]
    ranks = (totals // n_folds + ((turns - before) % n_folds < totals % n_folds)).cumsum(axis=0)
    earlier = np.cumsum(counts, axis=0) - counts
    positions = itertools.accumulate(np.sum(counts, axis=1).tolist(), initial=0)
    own_ranks = {at: ranks[:-1] - own for at, own in zip(positions, earlier, strict=False)}
    found = np.min(
        [rows for _, rows in by_part(datafit, partial(_rows_at, n_classes, own_ranks))], 0
    )
    edges = np.vstack([np.zeros(n_classes), found, np.full(n_classes, n_rows)]).astype(int)
    return [edges[fold : fold + 2] for fold in range(n_folds)]


def _rows_at(n_classes: int, by_position: Any, part: InMemory) -> tuple[np.ndarray, np.ndarray]:
    """The part's count of each class, and where its rows of some ranks in their classes are.

    By default that is each class's first row. One that the part does not have is at infinity.
    """
    y, position = part.rows.y, part.info.position or 0
    ranks = by_position[position] if by_position else np.zeros((1, n_classes), int)
    length, counts = part.runs_of_classes(n_classes)
    ends, rows = counts.cumsum(axis=1), np.full(ranks.shape, np.inf)
    for at, k in zip(*np.nonzero((ranks >= 0) & (ranks < ends[:, -1])), strict=True):
        run = int(ends[k].searchsorted(ranks[at, k], "right"))
        own = np.flatnonzero(some_classes(y, slice(run * length, (run + 1) * length)) == k)
        rows[at, k] = position + run * length + own[ranks[at, k] - ends[k, run]]
    return ends[:, -1], rows
