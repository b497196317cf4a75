"""A cuDF frame, opened from its columns: a series for each would outlast a small fit."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._data import cudf_calls, cudf_columns, frames
from .._data.blocks.arrays import DeviceArray
from .._data.blocks.dense import Dense
from .._data.inputs import check_frame, read_frame
from .._device.runtime.placement import DeviceMemoryError, total
from .fallback import Resources
from .moves import codes_and_categories, host_array, is_categorical, on_its_gpu
from .targets import try_on_device


def open_cudf_frame(X: Any, reading: frames.Reading, resources: Resources) -> frames.Frame:
    """In place; unless columns have spilled to the host, and cannot or need not come back."""
    check_frame(X)
    buffers = [one for column in X._columns for one in cudf_columns.buffers_of(column.plc_column)]
    if not any(map(cudf_columns.is_spilled, buffers)):
        return _in_place(X, reading, resources)
    if resources.backend != "cpu" and _can_come_back(buffers):
        return _in_place(X, reading, resources)
    import pyarrow as pa

    # One at a time, so that the others can stay spilled.
    columns, names = list(map(cudf_calls.column_to_arrow, X._columns)), list(X._column_names)
    reading = reading._replace(categorical=sorted(reading.positions(names, len(names))))
    frame = read_frame(pa.table(columns, list(map(str, names))), reading)
    return replace(frame, kind="cudf", columns=names, row_index=X.index)


def _can_come_back(buffers: list[Any]) -> bool:
    """It is tried first, since cuDF loses the data of a buffer that fails to come back."""
    from .._device.runtime.context import current_device
    from .._device.runtime.memory import result_array

    held = [cudf_columns.Held(None, one) for one in buffers if not cudf_columns.is_spilled(one)]
    spilled = {
        str(id(one.owner)): one.owner.size for one in buffers if cudf_columns.is_spilled(one)
    }
    try:
        result_array((total(spilled),), np.uint8, None, current_device(), False)
    except DeviceMemoryError:
        return False
    finally:
        del held
    return True


def _in_place(X: Any, reading: frames.Reading, resources: Resources) -> frames.Frame:
    (n_rows, n_columns), names = X.shape, list(X._column_names)
    frame = frames.Frame("cudf", n_rows, n_columns, columns=names, row_index=X.index)
    named, masks, numbers = reading.positions(names, n_columns), {}, list[Any]()
    for at, column in enumerate(X._columns):
        own = values = column.plc_column
        if is_categorical(column):
            if at in named or column.categories.dtype.kind not in "biuf":
                frame.coded[at] = _coded(column)
                continue
            with on_its_gpu(column):
                values = cudf_calls.gathered(column.categories, column)
            frame.categories.add(at)
        elif column.dtype.kind not in "biuf":
            if (kind := own.type().id().name) == "STRING":
                frame.coded[at] = _coded(column)
            elif kind == "LIST" and at not in named:
                frame.lists[at] = _lists(own, frame.title(at), resources)
            else:
                raise frames.not_readable(frame.title(at), column.dtype)
            continue
        mask = cudf_columns.mask_of(own)
        if at in named:
            frame.coded[at] = frames.Coded(cudf_columns.values_of(values), mask, None)
            continue
        if mask:
            count = 0 if reading.imputes else own.null_count()
            frames.refuse_nulls(count, frame.title(at), frames.MEAN_ADVICE)
            masks[len(numbers)] = mask
        numbers.append(cudf_columns.values_of(values))
    frame.numbers = Dense([numbers], masks) if numbers else None
    return frame


def _coded(column: Any) -> frames.Coded:
    import pyarrow as pa

    codes, categories = codes_and_categories(column)
    own = categories.plc_column
    if not own.size():
        dictionary = pa.nulls(0)
    elif categories.dtype.kind in "biuf":
        dictionary = pa.array(host_array(cudf_columns.values_of(own)))
    elif own.type().id().name == "STRING":
        offsets = host_array(cudf_columns.offsets_of(own)).astype(np.int64)
        characters = host_array(cudf_columns.characters_of(own, int(offsets[-1])))
        buffers = map(pa.py_buffer, (offsets, characters))
        dictionary = pa.LargeStringArray.from_buffers(own.size(), *buffers)
    else:  # such as intervals
        with on_its_gpu(column):
            dictionary = pa.array(list(map(str, cudf_calls.to_pandas(categories))))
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
    if not (length and try_on_device("is_evenly_spaced", resources, [offsets], offsets, length)):
        lengths = np.diff(host_array(offsets))
        if np.ptp(lengths) or not length:
            raise frames.uneven_lists(what, lengths)
    values = cudf_columns.values_of(child)[first:]
    table = DeviceArray.packed(values.address, (column.size(), length), values.dtype, values)
    return Dense([[table]])
