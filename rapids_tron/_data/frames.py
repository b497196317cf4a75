"""The columns of an input, sorted by what they hold, before any model gives them coefficients.

Numbers form one block, and each column of lists another. Categorical columns are codes.
"""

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
    has_many_targets: bool = False  # y may have several columns
    classifies: bool = False
    domain: Domain | None = None  # of y, in a generalised linear model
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
    dictionary: Any  # an Arrow array; None for numbers on the device, which stand for themselves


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
    categories: set[int] = field(default_factory=set)  # by their type; even if read as numbers

    @property
    def names(self) -> list[str] | None:
        named = self.columns is not None and all(isinstance(name, str) for name in self.columns)
        return self.columns if named else None

    @property
    def blocks(self) -> list[Any]:
        """Those of numbers."""
        return [self.numbers] * (self.numbers is not None) + list(self.lists.values())

    def title(self, at: int) -> str:
        return f"Column {self.columns[at] if self.columns else at!r}"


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
