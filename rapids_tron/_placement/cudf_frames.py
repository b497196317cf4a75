"""A cuDF frame, opened from its columns: a series for each would outlast a small fit."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from .._data import cudf_calls, cudf_columns, frames
from .._data.blocks.arrays import DeviceArray
from .._data.blocks.dense import Dense
from .._data.cudf_columns import buffers_in, is_spilled
from .._data.inputs import check_frame, read_frame
from .._device.runtime.placement import DeviceMemoryError
from . import cudf_copies
from .fallback import Resources
from .moves import bring_back, cudf_kernels, host_array
from .targets import try_on_device


def open_cudf_frame(X: Any, reading: frames.Reading, resources: Resources) -> frames.Frame:
    """In place; unless the pool has no room for what that takes, or it has spilled to the host
    and is to be read there."""
    check_frame(X)
    if resources.backend != "cpu" or not any(map(is_spilled, buffers_in(X._columns))):
        with suppress(DeviceMemoryError):  # the placement of the host's copy will tell of it
            bring_back(X._columns)
            return _in_place(X, reading, resources)
    columns, names = list(map(cudf_copies.to_arrow, X._columns)), list(X._column_names)
    reading = reading._replace(categorical=sorted(reading.positions(names, len(names))))
    frame = read_frame(pa.table(columns, list(map(str, names))), reading)
    return replace(frame, kind="cudf", columns=names, row_index=X.index)


def _in_place(X: Any, reading: frames.Reading, resources: Resources) -> frames.Frame:
    (n_rows, n_columns), names = X.shape, list(X._column_names)
    frame = frames.Frame("cudf", n_rows, n_columns, columns=names, row_index=X.index)
    named, masks, numbers = reading.positions(names, n_columns), {}, list[Any]()
    n_made = 0  # bytes, of the columns that cuDF makes for us
    for at, column in enumerate(X._columns):
        own = values = column.plc_column
        if cudf_columns.is_categorical(column):
            if at in named or reading.infers_levels or column.categories.dtype.kind not in "biuf":
                coded = _coded(own, cudf_copies.categories_of(column))
                frame.coded[at] = coded._replace(is_ordered=bool(column.ordered))
                continue
            n_made += n_rows * column.categories.dtype.itemsize
            with cudf_kernels(column, n_made, resources):
                values = cudf_calls.gathered(column.categories, column, resources.resource)
        elif column.dtype.kind not in "biuf":
            kind = own.type().id().name
            if kind == "STRING" or (at in named and kind != "LIST"):
                n_made += 4 * n_rows
                with cudf_kernels(column, n_made, resources):
                    codes, categories = cudf_calls.factorised(column, resources.resource)
                coded = _coded(codes, cudf_copies.to_arrow(categories))
                frame.coded[at] = coded._replace(is_inferred=at not in named)
                continue
            if kind == "LIST" and at not in named:
                frame.lists[at] = _lists(own, frame.title(at), resources)
                continue
            if kind not in cudf_copies.DECIMALS:
                raise frames.not_readable(frame.title(at), column.dtype)
            n_made += 8 * n_rows
            with cudf_kernels(column, n_made, resources):
                values = cudf_calls.in_float64(column, resources.resource)
        mask = cudf_columns.mask_of(own)
        if at in named:
            frame.coded[at] = frames.Coded(cudf_columns.values_of(values), mask, None)
            continue
        if mask:
            frame.null_counts[at] = own.null_count()
            masks[len(numbers)] = mask
        numbers.append(cudf_columns.values_of(values))
    frame.numbers = Dense([numbers], masks) if numbers else None
    return frame


def _coded(codes: Any, dictionary: Any) -> frames.Coded:
    values, mask = cudf_columns.values_of(codes), cudf_columns.mask_of(codes)
    return frames.Coded(values, mask, dictionary)


def _lists(column: Any, what: str, resources: Resources) -> Dense:
    child, offsets = column.child(1), cudf_columns.offsets_of(column)
    if not child.type().id().name.startswith(("FLOAT", "INT", "UINT", "BOOL")):
        raise frames.not_readable(what, f"lists of {child.type().id().name.lower()}")
    advice = "A list on the GPU can have none."
    frames.refuse_nulls(column.null_count(), what, advice)
    first, second = host_array(offsets[:2]).tolist()
    length = second - first
    if not (length and try_on_device("is_evenly_spaced", resources, [offsets], offsets, length)):
        lengths = np.diff(host_array(offsets))
        if np.ptp(lengths) or not length:
            raise frames.uneven_lists(what, lengths)
    # A slice keeps the values of all rows.
    frames.refuse_nulls(cudf_copies.null_count(child, first, column.size() * length), what, advice)
    values = cudf_columns.values_of(child)[first:]
    table = DeviceArray.packed(values.address, (column.size(), length), values.dtype, values)
    return Dense([[table]])
