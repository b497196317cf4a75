"""Any input as a frame, and what its columns hold, found where they lie."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._data import frames
from .._data.blocks.dense import Dense
from .._data.blocks.sparse import Csr
from .._data.encoding import Encoding, Input
from .._data.inputs import as_table, library_of, read_frame
from .._runtime.threads import ThreadPool
from .fallback import Resources
from .moves import host_array
from .targets import try_on_device


def as_input(X: Any) -> Input:
    """By itself, with no model and no other part to agree with."""
    frame = open_frame(X, frames.Reading(), Resources())
    return own_encoding(frame, False, ThreadPool(1), Resources()).apply(frame)


def open_frame(X: Any, reading: frames.Reading, resources: Resources) -> frames.Frame:
    if library_of(X := as_table(X)) == "cudf":
        from .cudf_frames import open_cudf_frame  # which imports Arrow

        return open_cudf_frame(X, reading, resources)
    return read_frame(X, reading)


def own_encoding(
    frame: frames.Frame, imputes: bool, threads: ThreadPool, resources: Resources
) -> Encoding:
    lengths = {at: block.size.n_columns for at, block in frame.lists.items()}
    levels = {at: _levels(column, resources) for at, column in frame.coded.items()}
    encoding = Encoding(frame.n_columns, lengths, levels, decoded=frame.categories - set(levels))
    if not imputes or isinstance(frame.numbers, Csr):  # in which a NaN is refused
        return encoding
    totals = (_totals(block, threads, resources) for block in frame.blocks)
    sums, counts = np.hstack([np.empty((2, 0)), *totals])
    # An infinity is left for the first pass to find.
    means = np.nan_to_num(sums / np.maximum(counts, 1), nan=0, posinf=0, neginf=0)
    return replace(encoding, means=means, counts=counts)


def _levels(column: frames.Coded, resources: Resources) -> Any:
    import pyarrow as pa

    from .._data.levels import levels_of, used_codes

    codes, mask, dictionary = column
    arguments = (codes, mask) if dictionary is None else (codes, mask, len(dictionary))
    name = "distinct_values" if dictionary is None else "used_codes"
    if (found := try_on_device(name, resources, [codes], *arguments)) is None:
        values = host_array(codes)
        is_valid = mask.map(host_array).unpacked(len(codes)) if mask else ...
        found = (
            np.unique(values[is_valid])
            if dictionary is None
            else used_codes(values, is_valid, len(dictionary))
        )
    if dictionary is None:
        return levels_of(pa.array(found), mask is not None)
    return levels_of(dictionary.filter(found[:-1]), found[-1])


def _totals(block: Dense | Csr, threads: ThreadPool, resources: Resources) -> np.ndarray:
    """Each column's sum and count of the values that are there."""
    n_rows, n_columns, *_ = block.size
    if isinstance(block, Csr):  # which has no missing values
        return np.outer([0, n_rows], np.ones(n_columns))
    if (found := try_on_device("column_totals", resources, block.arrays, block)) is not None:
        return found
    on_host = block.map(host_array)

    def add_up(rows: slice) -> np.ndarray:
        totals = np.zeros((2, n_columns))
        for _, values in on_host.chunks(rows):
            is_there = values == values
            with np.errstate(all="ignore"):
                totals += values.sum(axis=0, dtype=float, where=is_there), is_there.sum(axis=0)
        return totals

    return np.sum(threads.over(n_rows, add_up, n_columns), axis=0)
