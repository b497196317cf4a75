"""The columns of an input, sorted by what they hold, before any model gives them coefficients.

Numbers form one block, and each column of lists another. Categorical columns are codes.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from .._model.rows import Domain
from .blocks.arrays import Array, Mask
from .blocks.dense import Dense
from .blocks.sparse import Csr

MEAN_ADVICE = 'Fill or drop them, or pass missing="mean".'


class Reading(NamedTuple):
    """How the columns are to be read."""

    categorical: Any = None  # names, positions or a mask of those that are, beside any text
    imputes: bool = False  # numbers may be missing
    infers_levels: bool = True  # a category of numbers is levels, even if it is not among those
    has_many_targets: bool = False  # y may have several columns
    classifies: bool = False
    domain: Domain | None = None  # of y, in a generalised linear model
    takes_words: bool = False  # y may be two words, for 0 and 1
    has_exposure: bool = False  # the offset is its logarithm, and so may be -∞
    features: list[str] | None = None  # those of a fitted model, among a table's columns

    def positions(self, columns: list[Any] | None, n_columns: int) -> set[int]:
        named = [] if self.categorical is None else list(self.categorical)
        if named and all(isinstance(item, bool | np.bool_) for item in named):
            if len(named) != n_columns:
                raise ValueError(
                    f"categorical_features has {len(named)} flags for {n_columns} columns."
                )
            return set(np.flatnonzero(named).tolist())
        places = {name: at for at, name in enumerate(columns or ()) if named}
        found = [places.get(item, -1) if isinstance(item, str) else item for item in named]
        for item, at in zip(named, found, strict=True):
            if not 0 <= at < n_columns:
                raise ValueError(f"categorical_features names {item!r}, which is no column of X.")
        return set(map(int, found))


class Coded(NamedTuple):
    """A code that is masked, or lies outside the dictionary, is null."""

    codes: Array
    mask: Mask | None
    # An Arrow array, or one of objects. None for numbers on the device, which stand for themselves.
    dictionary: Any
    is_ordered: bool = False  # the dictionary's order is the levels', and it has no value twice
    is_inferred: bool = False  # the column is plain text, which nobody has called a category
    distinct: Callable[[], np.ndarray] | None = (
        None  # finds the values, where there is no dictionary
    )


@dataclass
class Frame:
    kind: str  # numpy, pandas, polars, arrow, cupy or cudf
    n_rows: int
    n_columns: int
    numbers: Dense | Csr | None = None
    lists: dict[int, Dense | Csr] = field(default_factory=dict)  # by position
    coded: dict[int, Coded] = field(default_factory=dict)
    columns: list[Any] | None = None
    row_index: Any = None
    first_row: int = 0  # within a larger data set, for messages
    null_counts: dict[int, int] = field(default_factory=dict)  # of the numbers that have any

    @property
    def names(self) -> list[str] | None:
        named = self.columns is not None and all(isinstance(name, str) for name in self.columns)
        return self.columns if named else None

    @property
    def holdings(self) -> dict[int, str]:
        """What each column holds, but for those of plain numbers."""
        lists = {at: f"lists of {block.size.n_columns}" for at, block in self.lists.items()}
        return lists | dict.fromkeys(self.coded, "text")

    def title(self, at: int) -> str:
        return title_of(self.columns, at)


def title_of(columns: Any, at: int) -> str:
    return f"Column {columns[at] if columns else at!r}"


def not_readable(what: str, dtype: Any) -> ValueError:
    return ValueError(
        f"{what} holds {dtype} values, which are not numbers, text or lists of numbers. "
        "Convert it or leave it out."
    )


def refuse_nulls(count: int, what: str, advice: str = "Fill or drop them.") -> None:
    if count:
        raise ValueError(f"{what} has {count} null (missing or NaN) values. {advice}")


def uneven_lists(what: str, lengths: np.ndarray) -> ValueError:
    row = int(np.argmax(lengths != lengths[0]))
    found = f"{lengths[0]} values in row 0, and {lengths[row]} in row {row}" if row else "no values"
    return ValueError(f"{what} must hold lists of one length, but has {found}.")
