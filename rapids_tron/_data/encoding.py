"""The coefficients of a frame's columns: first its numbers, then its lists, then levels."""

import functools
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from .blocks.categorical import Categorical
from .blocks.dense import Dense
from .frames import Frame, Reading
from .matrix import Matrix

MAX_LEVELS = 100_000_000  # of all columns together
ID_SHARE, LEAST_ID_ROWS = 0.8, 30


class Input(NamedTuple):
    matrix: Matrix
    kind: str
    columns: Sequence[Any] | None = None  # a name for each of the matrix's
    row_index: Any = None
    first_row: int = 0  # within a larger data set, for messages
    offset: Any = None  # of a prediction: an array on the host or on the device


@dataclass(frozen=True)
class Encoding:
    """Those of the parts of a data set add up. Keys are the positions of the frame's columns."""

    n_columns: int
    lengths: dict[int, int] = field(default_factory=dict)
    levels: dict[int, Any] = field(default_factory=dict)  # see `levels`
    means: np.ndarray | None = None  # of the numbers, if missing ones are imputed
    counts: np.ndarray | None = None  # of the values in each mean; None once the model is fitted
    decoded: set[int] = field(default_factory=set)  # categories that are read as their numbers

    @property
    def is_plain(self) -> bool:
        """Whether each column has one coefficient."""
        return not (self.lengths or self.levels)

    @property
    def level_counts(self) -> tuple[int, ...]:
        return tuple(map(len, self.levels.values()))

    @property
    def width(self) -> int:
        sizes = [*self.lengths.values(), *self.level_counts]
        return self.n_columns + sum(sizes) - len(sizes)

    @property
    def owners(self) -> np.ndarray:
        """For each coefficient, the frame's column that it belongs to."""
        counts = self.lengths | dict(zip(self.levels, self.level_counts, strict=True))
        plain = np.setdiff1d(np.arange(self.n_columns), list(counts))
        return np.append(plain, np.repeat(np.array(list(counts), int), list(counts.values())))

    @property
    def reading(self) -> Reading:
        return Reading(list(self.levels), self.means is not None)

    def check(self, lengths: dict[int, int], coded: Any, columns: Any, then: str) -> None:
        """Raise unless each column holds what it did `then`."""

        def holding(at: int, lengths: dict[int, int], coded: Any) -> str:
            return (
                "text" if at in coded else f"lists of {lengths[at]}" if at in lengths else "numbers"
            )

        for at in sorted({*lengths, *coded, *self.lengths, *self.levels}):
            found, known = holding(at, lengths, coded), holding(at, self.lengths, self.levels)
            if found != known:
                name = columns[at] if columns else at
                raise ValueError(f"Column {name!r} holds {found}, but held {known} {then}.")

    def merged(self, other: "Encoding", columns: Any) -> "Encoding":
        self.check(other.lengths, other.levels, columns, "in another part of X")
        levels, means, counts = {}, self.means, self.counts
        for at, own in self.levels.items():
            from .levels import joined

            levels[at] = joined(own, other.levels[at], f"Column {columns[at] if columns else at!r}")
        if counts is not None and other.counts is not None:
            counts = counts + other.counts
            means = means + (other.means - means) * (other.counts / np.maximum(counts, 1))  # type: ignore[operator]
        return replace(self, levels=levels, means=means, counts=counts)

    def apply(self, frame: Frame, n_rows: int | None = None) -> Input:
        """In a fit, the data set's `n_rows` tells which columns have no missing value."""
        lengths = {at: block.size.n_columns for at, block in frame.lists.items()}
        self.check(lengths, frame.coded, frame.columns, "when the model was fitted")
        blocks, first = frame.blocks, 0
        if self.means is not None:
            fills = np.where(self.counts == n_rows, np.nan, self.means) if n_rows else self.means
            for at, block in enumerate(frame.blocks):
                own = fills[first : first + block.size.n_columns]
                first += block.size.n_columns
                if isinstance(block, Dense) and not np.isnan(own).all():
                    blocks[at] = replace(block, fills=own.astype(block.dtype).astype(float))
        if self.levels:
            blocks.append(self._categorical(frame))
        names = frame.columns if self.is_plain else Names(self, frame.columns)
        return Input(Matrix(blocks), frame.kind, names, frame.row_index, frame.first_row)

    def _categorical(self, frame: Frame) -> Categorical:
        from .levels import field_of

        fields, first = [], 0
        for at, levels in self.levels.items():
            fields.append(field_of(frame.coded[at], levels, first, frame.title(at)))
            first += len(levels)
        return Categorical(fields, self.level_counts)

    def carried_over(self, before: "Encoding", coefficients: np.ndarray) -> np.ndarray:
        """Those of an earlier fit, with its levels matched by name. A new level's are 0."""
        if not self.levels or list(before.levels) != list(self.levels):
            return coefficients
        from .levels import places_of

        first = before.width - sum(before.level_counts)
        places = [np.arange(first)]
        for at, known in before.levels.items():
            places.append(places_of(self.levels[at], known, first, f"Column {at}")[:-1])
            first += len(known)
        old = np.concatenate([*places, [first]])
        return np.where(old < 0, 0.0, coefficients[:, old])

    def review(self, n_rows: int, columns: Any) -> None:
        """Refuse too many levels, and warn of columns that may not be read as they were meant."""
        if (n_levels := sum(self.level_counts)) > MAX_LEVELS:
            raise ValueError(f"X has {n_levels:,} levels, and the limit is {MAX_LEVELS:,}.")
        if names := [columns[at] if columns else at for at in sorted(self.decoded)]:
            warnings.warn(
                f"The categories of {names} are numbers, so each such column has one coefficient. "
                "For one a level, list it in categorical_features; or else make it plain numbers.",
                stacklevel=4,
            )
        for at, levels in self.levels.items():
            if n_rows >= LEAST_ID_ROWS and len(levels) > ID_SHARE * n_rows:
                warnings.warn(
                    f"Column {columns[at] if columns else at!r} has {len(levels):,} levels in "
                    f"{n_rows:,} rows, so it looks like an id, from which nothing can be learnt. "
                    "Leave it out; or if it holds numbers as text, convert it.",
                    stacklevel=4,
                )

    def state(self) -> dict[str, Any] | None:
        """As a model stores it, in plain values; None if there is nothing to store."""
        if self.is_plain and self.means is None:
            return None
        from .levels import stored

        levels = {at: stored(values) for at, values in self.levels.items()}
        return {
            "n_columns": self.n_columns,
            "lengths": self.lengths,
            "levels": levels,
            "means": self.means,
        }

    @classmethod
    def of_state(cls, state: dict[str, Any]) -> "Encoding":
        from .levels import restored

        levels = {at: restored(values) for at, values in state["levels"].items()}
        return cls(state["n_columns"], state["lengths"], levels, state["means"])


class Names(Sequence):
    """Of the coefficients. They are spelled out only if one is read."""

    def __init__(self, encoding: Encoding, columns: Any) -> None:
        self.encoding, self.columns = encoding, columns

    def __len__(self) -> int:
        return self.encoding.width

    def __getitem__(self, at: Any) -> Any:
        return self.spelled[at]

    @functools.cached_property
    def spelled(self) -> list[str]:
        lengths, levels = self.encoding.lengths, self.encoding.levels
        own = self.columns or [f"x{at}" for at in range(self.encoding.n_columns)]
        names = [str(name) for at, name in enumerate(own) if at not in lengths and at not in levels]
        names += [f"{own[at]}[{j}]" for at, length in lengths.items() for j in range(length)]
        for at, values in levels.items():
            names += [f"{own[at]}={'<null>' if v is None else v}" for v in values.to_pylist()]
        return names


def check_finite(X: Input) -> None:
    """Raise if there is a NaN or an infinity. Passes notice them; this says where they are."""
    for block, start in zip(X.matrix.blocks, X.matrix.starts, strict=True):
        if found := block.first_not_finite():
            row, column, value = found
            name = repr(X.columns[start + column]) if X.columns else start + column
            what = "NaN" if np.isnan(value) else "infinity"
            advice = ' For dense data, missing="mean" imputes missing values.' * bool(
                np.isnan(value)
            )
            raise ValueError(
                f"X contains {what} in row {X.first_row + row}, column {name}.{advice}"
            )
