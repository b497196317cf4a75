"""What a frame's columns mean: a list of terms, which every reader of the coefficients asks."""

import functools
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .blocks.categorical import Categorical
from .frames import MEAN_ADVICE, Frame, Reading, refuse_nulls, title_of
from .matrix import Matrix
from .terms import Lists, Numbers, Numeric, Term

if TYPE_CHECKING:  # it imports Arrow, which a model of plain numbers does without
    from .levels import Levels


class Input(NamedTuple):
    matrix: Matrix
    kind: str
    columns: Sequence[Any] | None = None  # a name for each of the matrix's
    row_index: Any = None
    first_row: int = 0  # within a larger data set, for messages
    offset: Any = None  # of a prediction: an array on the host or on the device


@dataclass(frozen=True, eq=False)
class Encoding:
    """The terms are in the order of their coefficients: numbers, then lists, then levels.

    Those of the parts of a data set add up.
    """

    n_columns: int
    terms: Sequence[Term]

    @classmethod
    def plain(cls, n_columns: int) -> "Encoding":
        return cls(n_columns, [Numbers(range(n_columns))])

    @functools.cached_property
    def numeric(self) -> list[Numeric]:
        return [term for term in self.terms if isinstance(term, Numeric)]

    @functools.cached_property
    def levels(self) -> "list[Levels]":
        return [term for term in self.terms if not isinstance(term, Numeric)]  # type: ignore[misc]

    @property
    def is_plain(self) -> bool:
        """Whether each column has one coefficient."""
        return all(isinstance(term, Numbers) for term in self.terms)

    @property
    def imputes(self) -> bool:
        return any(term.means is not None for term in self.numeric)

    @property
    def level_counts(self) -> tuple[int, ...]:
        return tuple(term.width for term in self.levels)

    @property
    def width(self) -> int:
        return sum(term.width for term in self.terms)

    @property
    def owners(self) -> np.ndarray:
        """For each coefficient, the frame's column that it belongs to."""
        return np.concatenate([term.owners for term in self.terms])

    def spans(self, terms: Sequence[Any]) -> Iterator[tuple[Any, np.ndarray]]:
        """Each of those terms, with the places of its coefficients."""
        firsts = itertools.accumulate((term.width for term in self.terms), initial=0)
        first_of = dict(zip(self.terms, firsts, strict=False))
        return ((term, first_of[term] + np.arange(term.width)) for term in terms)

    @functools.cached_property
    def reading(self) -> Reading:
        return Reading([term.column for term in self.levels], self.imputes, infers_levels=False)

    @functools.cached_property
    def holdings(self) -> dict[int, str]:
        """What each column holds, but for those of plain numbers."""
        return {term.column: term.holds for term in self.terms if not isinstance(term, Numbers)}

    def _check(self, holdings: dict[int, str], columns: Any, then: str) -> None:
        """Raise unless each column holds what it did `then`."""
        for at in sorted({*holdings, *self.holdings}):
            found, known = holdings.get(at, Numbers.holds), self.holdings.get(at, Numbers.holds)
            if found != known:
                raise ValueError(f"{title_of(columns, at)} holds {found}, but held {known} {then}.")

    def merged(self, other: "Encoding", columns: Any) -> "Encoding":
        self._check(other.holdings, columns, "in another part of X")
        pairs = zip(self.terms, other.terms, strict=True)
        terms = [a.merged(b, title_of(columns, a.column or 0)) for a, b in pairs]
        return Encoding(self.n_columns, terms)

    def apply(self, frame: Frame, n_rows: int | None = None) -> Input:
        """`n_rows` is the data set's, in a fit."""
        self._check(frame.holdings, frame.columns, "when the model was fitted")
        for at, count in () if self.imputes else frame.null_counts.items():
            refuse_nulls(count, frame.title(at), MEAN_ADVICE)
        blocks = [term.block(frame, n_rows) for term in self.numeric]
        if self.levels:
            firsts = itertools.accumulate(self.level_counts, initial=0)
            fields = [
                term.field(frame.coded[term.column], first, frame.title(term.column))
                for term, first in zip(self.levels, firsts, strict=False)
            ]
            blocks.append(Categorical(fields, self.level_counts))
        names = frame.columns if self.is_plain else Names(self, frame.columns)
        return Input(Matrix(blocks), frame.kind, names, frame.row_index, frame.first_row)

    def carried_over(self, before: "Encoding", coefficients: np.ndarray) -> np.ndarray:
        """Those of an earlier fit, with its levels matched by value. A new level's are 0."""
        if not self.levels or before.holdings != self.holdings:
            return coefficients
        carried = np.zeros((len(coefficients), self.width + 1))
        carried[:, -1] = coefficients[:, -1]
        pairs = zip(self.spans(self.terms), before.spans(before.terms), strict=True)
        for (term, places), (known, old_places) in pairs:
            if term in self.levels:
                found = known.places_of(term.values, title_of(None, term.column))
                found = np.append(found, known.null_place)[: term.width]
                places, old_places = places[found >= 0], old_places[found[found >= 0]]
            carried[:, places] = coefficients[:, old_places]
        return carried

    def state(self) -> dict[str, Any] | None:
        """As a model stores it, in plain values; None if there is nothing to store."""
        if self.is_plain and not self.imputes:
            return None
        terms = [(type(term).__name__, term.state()) for term in self.terms]
        return {"n_columns": self.n_columns, "terms": terms}

    @classmethod
    def of_state(cls, state: dict[str, Any]) -> "Encoding":
        from .levels import Levels

        kinds: dict[str, Any] = {kind.__name__: kind for kind in (Numbers, Lists, Levels)}
        return cls(
            state["n_columns"], [kinds[kind].of_state(**own) for kind, own in state["terms"]]
        )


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
        titles = self.columns or [f"x{at}" for at in range(self.encoding.n_columns)]
        return [name for term in self.encoding.terms for name in term.names(titles)]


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
