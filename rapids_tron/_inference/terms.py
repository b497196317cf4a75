"""The table's rows, as combinations of the coefficients that data can identify."""

import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .._data.encoding import Encoding
from .._placement.moves import host_array, host_input
from .request import MAX_COEFFICIENTS, Request

MAX_VALUES = 1 << 26  # of the rows whose means are wanted


class Terms(NamedTuple):
    names: np.ndarray
    places: np.ndarray  # of each one's own coefficient; -1 for the intercept
    columns: np.ndarray  # of X, that each belongs to
    combinations: np.ndarray  # (terms, outputs, columns + 1); all zero for a reference level

    @classmethod
    def of(cls, model: Any, n_outputs: int, merits: np.ndarray, request: Request) -> "Terms":
        """By default, a column's reference is the first of its levels with the highest merit."""
        encoding, titles = model._encoding(), _titles(model)
        width, references = encoding.width + 1, _references(request.reference, encoding, titles)
        rows = sp.eye_array(width, format="csr")
        # What takes up the reference levels: the intercept, or else all levels of one column.
        absorbing = np.array([width - 1] if model.fit_intercept else [], int)
        for term, own in encoding.spans(encoding.levels):
            at = term.column
            if len(absorbing):
                reference = own[references.get(at, merits[own].argmax())]
                signs = np.repeat([-1.0, 1.0], [len(own), len(absorbing)])
                cells = np.append(own, absorbing), np.full(len(signs), reference)
                rows = rows + sp.csr_array((signs, cells), rows.shape)
            elif at in references:
                raise ValueError(
                    f"With no intercept, column {titles[at]!r} has no reference level."
                )
            absorbing = absorbing if len(absorbing) else own
        places, owners = np.arange(-model.fit_intercept, width - 1), np.append(encoding.owners, -1)
        if request.columns is not None:
            given = [request.columns] if np.isscalar(request.columns) else list(request.columns)
            known = [*titles, *["intercept"] * model.fit_intercept]
            wanted = [_position(one, known, "columns") for one in given]
            places = places[
                np.isin(owners[places], [-1 if at == len(titles) else at for at in wanted])
            ]
            if not 0 < len(places) * max(n_outputs - 1, 1) <= MAX_COEFFICIENTS:
                raise ValueError(
                    f"columns must have 1 to {MAX_COEFFICIENTS:,} terms, not {len(places):,}."
                )
        classes = np.eye(n_outputs)[1:] - np.eye(1, n_outputs) if n_outputs > 1 else np.ones((1, 1))
        combinations = np.kron(classes, rows[places].toarray()).reshape(-1, n_outputs, width)
        columns = np.array([*titles, "intercept"], object)[owners[places]]
        names = columns.astype(str).astype(object)
        if not encoding.holdings.keys().isdisjoint(owners[places].tolist()):
            names = np.append(model.coef_names_, "intercept")[places]
        return cls(names, places, columns, combinations)


def rows_at(model: Any, request: Request) -> tuple[np.ndarray, Any]:
    """The combinations that are the scores of the rows `at`, and their offsets."""
    if request.at is None:
        return np.empty((0, *model._coefficients().shape[-2:])), 0.0
    if request.at_offset is None and model._model().needs_offset:
        raise ValueError("The model has an offset, so `at` needs an at_offset: 0 for the rates.")
    model._predict(request.at, offset=request.at_offset)  # which names any bad value
    X = host_input(model._model().input(request.at, request.at_offset))
    n_rows, n_columns, *_ = X.matrix.size
    if n_rows * n_columns > MAX_VALUES:
        raise ValueError(f"`at` may have {MAX_VALUES // n_columns:,} rows, not {n_rows:,}.")
    rows = np.c_[
        sp.csr_array(X.matrix.in_float64()).toarray(), np.full(n_rows, model.fit_intercept)
    ]
    return rows[:, None], 0.0 if X.offset is None else host_array(X.offset)


def _titles(model: Any) -> list[str]:
    return list(getattr(model, "feature_names_in_", (f"x{j}" for j in range(model.n_features_in_))))


def _position(column: Any, titles: list[str], what: str) -> int:
    if isinstance(column, numbers.Integral) and 0 <= int(column) < len(titles) - (
        titles[-1] == "intercept"
    ):
        return int(column)
    if not isinstance(column, str) or column not in titles:
        raise ValueError(f"{what} names {column!r}, which is no column of X.")
    return titles.index(column)


def _references(given: Any, encoding: Encoding, titles: list[str]) -> dict[int, int]:
    if not isinstance(given, Mapping | None):
        raise ValueError(f"reference must be a dict from columns to levels, not {given!r}.")
    found, terms = {}, {term.column: term for term in encoding.levels}
    for column, level in (given or {}).items():
        if (at := _position(column, titles, "reference")) not in terms:
            raise ValueError(f"reference names {column!r}, which has no levels.")
        found[at] = terms[at].place_of(level)
        if found[at] < 0:
            first = terms[at].listed()[:5]
            raise ValueError(f"Column {column!r} has no level {level!r}. Its first are {first}.")
    return found
