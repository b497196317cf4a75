"""Any input as a frame, and what its columns hold, found where they lie."""

from functools import partial
from typing import Any

import numpy as np

from .._data import frames
from .._data.blocks.dense import Dense
from .._data.blocks.sparse import Csr
from .._data.encoding import Encoding, Input
from .._data.inputs import as_table, library_of, read_frame
from .._data.terms import Lists, Numbers, Term
from .._runtime.threads import ThreadPool
from .fallback import Resources
from .moves import host_array
from .targets import try_on_device


def as_input(X: Any) -> Input:
    """By itself, with no model and no other part to agree with."""
    frame = open_frame(X, frames.Reading(), Resources())
    return own_encoding(frame, Resources()).apply(frame)


def open_frame(X: Any, reading: frames.Reading, resources: Resources) -> frames.Frame:
    if library_of(X := as_table(X)) == "cudf":
        from .cudf_frames import open_cudf_frame  # which imports Arrow

        frame = open_cudf_frame(X, reading, resources)
    else:
        frame = read_frame(X, reading)
    for at, column in frame.coded.items():
        if column.dictionary is None:
            frame.coded[at] = column._replace(distinct=partial(_distinct, column, resources))
    return frame


def _distinct(column: frames.Coded, resources: Resources) -> np.ndarray:
    values = try_on_device("distinct_values", resources, [column.codes], column.codes, column.mask)
    if values is not None:
        return values
    values, is_valid = _on_host(column)
    return np.unique(values[is_valid])


def own_encoding(frame: frames.Frame, resources: Resources, means_of: Any = None) -> Encoding:
    """`means_of` gives a block's, and the counts of their values, if missing ones are imputed."""
    terms: list[Term] = []
    if frame.numbers is not None:
        columns: Any = range(frame.n_columns)
        if frame.holdings:
            columns = np.delete(np.arange(frame.n_columns), list(frame.holdings))
        # NaN is refused in a sparse matrix, but a sparse frame's like may be dense and have one.
        is_imputed = means_of and not (isinstance(frame.numbers, Csr) and frame.columns is None)
        terms.append(Numbers(columns, **means_of(frame.numbers) if is_imputed else {}))
    for at, block in frame.lists.items():
        terms.append(Lists(at, block.size.n_columns, **means_of(block) if means_of else {}))
    return Encoding(
        frame.n_columns, terms + _levels(frame.coded, resources) if frame.coded else terms
    )


def _levels(columns: dict[int, frames.Coded], resources: Resources) -> list[Term]:
    import pyarrow as pa

    from .._data.levels import Levels, used_codes

    coded = {at: own for at, own in columns.items() if own.dictionary is not None}
    arrays = [own.codes for own in coded.values()]
    flags: Any = arrays and try_on_device("used_codes", resources, arrays, list(coded.values()))
    flags = flags or [used_codes(*_on_host(own), len(own.dictionary)) for own in coded.values()]
    is_used, terms = dict(zip(coded, flags, strict=True)), list[Term]()
    for at, column in columns.items():
        if at not in coded:  # numbers, which stand for themselves
            values = _distinct(column, resources)
            is_used[at] = np.append(np.ones(len(values), bool), column.mask is not None)
            column = column._replace(dictionary=pa.array(values))
        terms.append(Levels.found_in(at, column, is_used[at]))
    return terms


def _on_host(column: frames.Coded) -> tuple[np.ndarray, Any]:
    """The codes, and which of them are valid."""
    mask = column.mask and column.mask.map(host_array)
    return host_array(column.codes), mask.unpacked(len(column.codes)) if mask else ...


def means_of(
    block: Dense | Csr, weights: Any, threads: ThreadPool, resources: Resources
) -> dict[str, np.ndarray]:
    """Of the values that are there, in the rows that have a weight; and their counts."""
    sums, counts = column_totals(block, weights, threads, resources)
    # An infinity is left for the first pass to find.
    means = np.nan_to_num(sums / np.maximum(counts, 1), nan=0, posinf=0, neginf=0)
    return {"means": means, "counts": counts}


def column_totals(
    block: Dense | Csr, weights: Any, threads: ThreadPool, resources: Resources
) -> np.ndarray:
    """Each column's sum and count. `weights` is None, or an array on the host or the device."""
    n_rows, n_columns, *_ = block.size
    if isinstance(block, Csr):  # of a frame, and so on the host
        counted = np.ones(n_rows) if weights is None else 1.0 * (host_array(weights) > 0)
        return np.array([counted @ block.in_float64(), np.full(n_columns, counted.sum())])
    if not isinstance(weights, np.ndarray):
        found = try_on_device("column_totals", resources, block.arrays, block, weights)
        if found is not None:
            return found
    on_host = block.map(host_array)
    is_counted = None if weights is None else host_array(weights) > 0

    def add_up(part: slice) -> np.ndarray:
        totals = np.zeros((2, n_columns))
        for rows, values in on_host.chunks(part):
            is_there = values == values
            if is_counted is not None:
                is_there &= is_counted[rows, None]
            with np.errstate(all="ignore"):
                totals += values.sum(axis=0, dtype=float, where=is_there), is_there.sum(axis=0)
        return totals

    return np.sum(threads.over(n_rows, add_up, n_columns), axis=0)
