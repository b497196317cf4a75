"""Any input as a frame, and what its columns hold, found where they lie."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._data import cudf_calls, cudf_columns, frames
from .._data.blocks.arrays import DeviceArray
from .._data.blocks.dense import Dense
from .._data.blocks.sparse import Csr
from .._data.encoding import Encoding, Input
from .._data.inputs import as_table, check_frame, library_of, read_frame
from .._device.runtime.probe import require_gpu
from .._runtime.threads import ThreadPool
from .fallback import Resources
from .moves import host_array
from .targets import on_device


def as_input(X: Any) -> Input:
    """By itself, with no model and no other part to agree with."""
    frame = open_frame(X, frames.Reading(), Resources())
    return own_encoding(frame, False, ThreadPool(1), Resources()).apply(frame)


def open_frame(X: Any, reading: frames.Reading, resources: Resources) -> frames.Frame:
    if library_of(X := as_table(X)) != "cudf":
        return read_frame(X, reading)
    check_frame(X)
    frame = frames.Frame("cudf", X.shape[0], X.shape[1], columns=list(X.columns), row_index=X.index)
    named, numbers = reading.positions(frame.columns, frame.n_columns), []
    for at, series in enumerate(X[name] for name in X.columns):
        what, dtype = frame.title(at), series.dtype
        is_coded = dtype == "category"
        if is_coded and at not in named and dtype.categories.dtype.kind in "biuf":
            series, is_coded = cudf_calls.decoded_numbers(series), False
            frame.categories.add(at)
        column, kind = cudf_columns.column_of(series), series.dtype.kind
        if is_coded or column.type().id().name == "STRING":
            frame.coded[at] = _coded(series if is_coded else cudf_calls.factorised(series))
        elif column.type().id().name == "LIST" and at not in named:
            frame.lists[at] = _lists(column, what, resources)
        elif kind not in "biuf":
            raise frames.not_readable(what, dtype)
        elif at in named:
            values = cudf_columns.values_of(column)
            frame.coded[at] = frames.Coded(values, cudf_columns.mask_of(column), None)
        else:
            frames.refuse_nulls(
                0 if reading.imputes else column.null_count(), what, frames.MEAN_ADVICE
            )
            numbers.append(column)
    masks = {j: mask for j, column in enumerate(numbers) if (mask := cudf_columns.mask_of(column))}
    frame.numbers = Dense([list(map(cudf_columns.values_of, numbers))], masks) if numbers else None
    return frame


def _coded(series: Any) -> frames.Coded:
    import pyarrow as pa

    categories, codes = series.dtype.categories, cudf_columns.column_of(series)
    column = cudf_columns.column_of(categories)
    if not column.size():
        dictionary = pa.nulls(0)
    elif categories.dtype.kind in "biuf":
        dictionary = pa.array(host_array(cudf_columns.values_of(column)))
    elif column.type().id().name == "STRING":
        offsets = host_array(cudf_columns.offsets_of(column)).astype(np.int64)
        characters = host_array(cudf_columns.characters_of(column, int(offsets[-1])))
        buffers = map(pa.py_buffer, (offsets, characters))
        dictionary = pa.LargeStringArray.from_buffers(column.size(), *buffers)
    else:
        dictionary = pa.array(list(map(str, cudf_calls.category_list(categories))))
    return frames.Coded(cudf_columns.values_of(codes), cudf_columns.mask_of(codes), dictionary)


def _lists(column: Any, what: str, resources: Resources) -> Dense:
    child, offsets = column.child(1), cudf_columns.offsets_of(column)
    if not child.type().id().name.startswith(("FLOAT", "INT", "UINT", "BOOL")):
        raise frames.not_readable(what, f"lists of {child.type().id().name.lower()}")
    frames.refuse_nulls(
        column.null_count() + child.null_count(), what, "A list on the GPU can have none."
    )
    first, second = host_array(offsets[:2]).tolist()
    length = second - first
    if not (length and _try_on_device("is_evenly_spaced", resources, [offsets], offsets, length)):
        lengths = np.diff(host_array(offsets))
        if np.ptp(lengths) or not length:
            raise frames.uneven_lists(what, lengths)
    values = cudf_columns.values_of(child)[first:]
    table = DeviceArray.packed(values.address, (column.size(), length), values.dtype, values)
    return Dense([[table]])


def _try_on_device(name: str, resources: Resources, arrays: list[Any], *arguments: Any) -> Any:
    """Call one of `column_stats`. None if the arrays are on the host, or the pool is full."""
    if resources.backend == "cpu" or not isinstance(arrays[0], DeviceArray):
        return None
    require_gpu("Reading device data")
    from .._device import column_stats

    return on_device(partial(getattr(column_stats, name), *arguments), resources, X=arrays)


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
    if (found := _try_on_device(name, resources, [codes], *arguments)) is None:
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
    if (found := _try_on_device("column_totals", resources, block.arrays, block)) is not None:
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
