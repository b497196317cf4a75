"""A term gives some columns of a frame their coefficients. `levels` has the third kind."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from .blocks.dense import Dense
from .frames import Frame


class Term(ABC):
    column: Any  # its position in the frame
    holds: Any  # what such a column holds, in words

    @property
    @abstractmethod
    def width(self) -> int:
        """The count of its coefficients."""

    @property
    def owners(self) -> np.ndarray:
        """For each coefficient, the frame's column that it belongs to."""
        return np.full(self.width, self.column)

    @abstractmethod
    def names(self, titles: Any) -> list[str]:
        """Of its coefficients, given those of the frame's columns."""

    @abstractmethod
    def merged(self, other: Any, what: str) -> Self:
        """With that of another part of the rows. `what` names the column in messages."""

    @abstractmethod
    def state(self) -> dict[str, Any]:
        """The arguments of `of_state`, in plain values and arrays."""

    @classmethod
    def of_state(cls, *arguments: Any, **state: Any) -> Self:
        return cls(*arguments, **state)


@dataclass(frozen=True, eq=False, kw_only=True)
class Numeric(Term):
    """A coefficient for each column of one block of numbers."""

    means: np.ndarray | None = None  # which stand for missing values, if any may be
    counts: np.ndarray | None = None  # of the values in each mean. Only a fit knows them

    @abstractmethod
    def block_of(self, frame: Frame) -> Any: ...

    def block(self, frame: Frame, n_rows: int | None) -> Any:
        """In a fit, the data set's `n_rows` tells which columns have no missing value."""
        block = self.block_of(frame)
        if self.means is None or not isinstance(block, Dense):
            return block
        fills = np.where(self.counts == n_rows, np.nan, self.means) if n_rows else self.means
        if np.isnan(fills).all():
            return block
        return replace(block, fills=fills.astype(block.dtype).astype(float))

    def merged(self, other: Any, what: str) -> Self:
        if self.counts is None:
            return self
        counts = self.counts + other.counts
        means = self.means + (other.means - self.means) * (other.counts / np.maximum(counts, 1))
        return replace(self, means=means, counts=counts)


@dataclass(frozen=True, eq=False)
class Numbers(Numeric):
    """All the columns that hold one number a row."""

    columns: Any  # their positions: a range or an array

    column, holds = None, "numbers"

    @property
    def width(self) -> int:
        return len(self.columns)

    @property
    def owners(self) -> np.ndarray:
        return np.arange(self.width) if isinstance(self.columns, range) else self.columns

    def names(self, titles: Any) -> list[str]:
        return [str(titles[at]) for at in self.columns]

    def block_of(self, frame: Frame) -> Any:
        return frame.numbers

    def state(self) -> dict[str, Any]:
        return {"columns": self.owners, "means": self.means}


@dataclass(frozen=True, eq=False)
class Lists(Numeric):
    """A column of lists or vectors, all of one length."""

    column: int
    length: int

    @property
    def holds(self) -> str:
        return f"lists of {self.length}"

    @property
    def width(self) -> int:
        return self.length

    def names(self, titles: Any) -> list[str]:
        return [f"{titles[self.column]}[{j}]" for j in range(self.length)]

    def block_of(self, frame: Frame) -> Any:
        return frame.lists[self.column]

    def state(self) -> dict[str, Any]:
        return {"column": self.column, "length": self.length, "means": self.means}
