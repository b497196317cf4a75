"""Reading the columns of pandas, Arrow and Polars frames, in place wherever their memory allows."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pyarrow as pa

from .blocks.arrays import Mask, readable
from .blocks.dense import Dense
from .frames import MEAN_ADVICE, Coded, Frame, Reading, not_readable, refuse_nulls, uneven_lists
from .vectors import FIELDS, is_vector, vector_block

LISTS = pa.ListType, pa.LargeListType, pa.FixedSizeListType, pa.ListViewType, pa.LargeListViewType


def is_number(kind: Any) -> bool:
    tests = pa.types.is_floating, pa.types.is_integer, pa.types.is_boolean, pa.types.is_decimal
    return any(test(kind) for test in (*tests, pa.types.is_null))


def is_text(kind: Any) -> bool:
    return kind in (pa.string(), pa.large_string(), pa.string_view())


def value_type(column: Any) -> Any:
    return column.type.value_type if pa.types.is_dictionary(column.type) else column.type


def with_dictionaries(column: Any, kind: Any) -> Any:
    """Arrow can neither join nor decode dictionaries of string views, which Polars writes."""
    chunks = [
        pa.DictionaryArray.from_arrays(chunk.indices, chunk.dictionary.cast(kind))
        for chunk in column.chunks
    ]
    return pa.chunked_array(chunks, pa.dictionary(column.type.index_type, kind))


def as_text(column: Any) -> Any:
    if pa.types.is_dictionary(column.type) and is_text(value_type(column)):
        column = with_dictionaries(column, pa.large_string())
    return column.cast(pa.large_string())


def _whole(column: Any) -> Any:
    return column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()


def _values(array: Any) -> np.ndarray:
    """What lies under a null is left as it is."""
    if pa.types.is_boolean(array.type):
        return array.fill_null(False).to_numpy(zero_copy_only=False)
    dtype = np.dtype(array.type.to_pandas_dtype())
    start = array.offset * dtype.itemsize
    return readable(np.frombuffer(array.buffers()[1], dtype, len(array), start))


def _mask(column: Any) -> Mask | None:
    if not column.null_count:
        return None
    is_valid = column.is_valid() if isinstance(column, pa.Array) else _whole(column.is_valid())
    return Mask(np.frombuffer(is_valid.buffers()[1], np.uint8), is_valid.offset)


def _numbers(column: Any) -> Any:
    kind = value_type(column)
    wanted = pa.float64() if pa.types.is_decimal(kind) or pa.types.is_null(kind) else kind
    return column if wanted == column.type else column.cast(wanted)


def _coded(column: Any, what: str) -> Coded:
    kind = pa.large_string() if is_text(value_type(column)) else value_type(column)
    try:
        if pa.types.is_dictionary(column.type):
            column = with_dictionaries(column, kind)
        else:
            is_plain = column.type not in (pa.string_view(), pa.null())
            column = column if is_plain else column.cast(pa.large_string())
            column = column.dictionary_encode()
        array = _whole(column)
    except pa.ArrowNotImplementedError:
        raise not_readable(what, kind) from None
    return Coded(_values(array.indices), _mask(array.indices), array.dictionary)


def _lists(column: Any, what: str, imputes: bool) -> Dense:
    refuse_nulls(column.null_count, what, "A list cannot be missing.")
    if not is_number(column.type.value_type):
        raise not_readable(what, column.type)
    chunks = [chunk for chunk in column.chunks if len(chunk)]
    lengths = np.concatenate([chunk.value_lengths() for chunk in chunks])
    if np.ptp(lengths) or not lengths[0]:
        raise uneven_lists(what, lengths)
    pieces = []
    for chunk in chunks:
        values = _numbers(chunk.flatten())
        refuse_nulls(0 if imputes else values.null_count, what, MEAN_ADVICE)
        pieces.append([readable(values.to_numpy(zero_copy_only=False)).reshape(len(chunk), -1)])
    dtype = np.result_type(*(piece.dtype for (piece,) in pieces))  # nulls make integers floats
    return Dense([[piece.astype(dtype, copy=False)] for (piece,) in pieces])


def _is_compound(value: Any) -> bool:
    is_sparks = isinstance(value, dict) and value.keys() == FIELDS
    return is_sparks or isinstance(value, str | bytes | list | tuple | np.ndarray)


def _from_objects(values: np.ndarray, what: str, is_categorical: bool) -> Any:
    """Arrow's view of text, lists and levels; or else floats."""
    is_compound = map(_is_compound, values)
    try:
        if is_categorical or any(is_compound):
            return pa.array(values, from_pandas=True)
        return values.astype(float)
    except (TypeError, ValueError, OverflowError) as error:
        kinds = sorted({type(value).__name__ for value in values if value is not None})
        raise not_readable(what, " and ".join(kinds)) from error


def from_pandas(series: Any, what: str, is_categorical: bool) -> Any:
    """A NumPy array of numbers, an Arrow array, or codes."""
    if series.dtype == "category":
        categories, codes = series.dtype.categories, series.array.codes
        is_numeric = categories.inferred_type in (
            "integer",
            "floating",
            "boolean",
            "decimal",
            "mixed-integer-float",
        )
        if is_categorical or not is_numeric:
            is_plain = is_numeric or categories.inferred_type == "string"
            if len(codes) < len(categories):  # a few rows of a large table
                used, places = np.unique(codes.clip(0), return_inverse=True)
                categories, codes = categories[used], np.where(codes < 0, -1, places)
            levels = pa.array(categories if is_plain else list(map(str, categories)))
            return Coded(codes, None, levels)
    elif hasattr(series.array, "__arrow_array__"):
        return pa.array(series)
    values = np.asarray(series)
    if values.dtype.kind == "O" or series.dtype == "category":
        is_null = series.isna().to_numpy()
        if values.dtype.kind != "O":
            return pa.array(values, mask=is_null)
        values = _from_objects(np.where(is_null, np.array(None), values), what, is_categorical)
        return pa.array(values, mask=is_null) if isinstance(values, np.ndarray) else values
    return values


def fill(frame: Frame, columns: Iterable[Any], reading: Reading, named: set[int]) -> Frame:
    """From columns that are NumPy or Arrow arrays, or `Coded`."""
    numbers: list[Any] = []
    for at, column in enumerate(columns):
        what = frame.title(at)
        if isinstance(column, np.ndarray):
            if column.dtype.kind in "biuf" and at not in named:
                numbers.append(readable(column))
                continue
            column = _arrow_array(column, what, at in named)
        column = pa.chunked_array([column]) if isinstance(column, pa.Array) else column
        if isinstance(column, Coded):
            frame.coded[at] = column
        elif at in named or is_text(value_type(column)):
            frame.coded[at] = _coded(column, what)
        elif isinstance(column.type, LISTS):
            frame.lists[at] = _lists(column, what, reading.imputes)
        elif is_vector(column.type):
            frame.lists[at] = vector_block(column, what, frame.n_columns == 1)
        elif is_number(value_type(column)):
            numbers.append(_numbers(column))
            if pa.types.is_dictionary(column.type):
                frame.categories.add(at)
            refuse_nulls(0 if reading.imputes else numbers[-1].null_count, what, MEAN_ADVICE)
        else:
            raise not_readable(what, column.type)
    frame.numbers = _block(numbers) if numbers else None
    return frame


def _arrow_array(values: np.ndarray, what: str, is_categorical: bool) -> Any:
    if values.dtype.kind == "O":
        values = _from_objects(values, what, is_categorical)
        return pa.array(values, from_pandas=True) if isinstance(values, np.ndarray) else values
    if values.dtype.kind not in "biufU" + "M" * is_categorical:
        raise not_readable(what, values.dtype)
    return pa.array(readable(values) if values.dtype.kind in "biuf" else values)


def _block(columns: list[Any]) -> Dense:
    """In pieces, so that no chunks need be joined."""
    chunked = {j: column for j, column in enumerate(columns) if not isinstance(column, np.ndarray)}
    masks = {j: mask for j, column in chunked.items() if (mask := _mask(column))}
    if not chunked:
        return Dense([columns])
    pieces, first = [], 0
    for batch in pa.table(list(chunked.values()), list(map(str, chunked))).to_batches():
        if batch.num_rows:
            own = dict(zip(chunked, batch.columns, strict=True))
            rows = slice(first, first + batch.num_rows)
            pieces.append([_values(own[j]) if j in own else x[rows] for j, x in enumerate(columns)])
            first = rows.stop
    return Dense(pieces, masks)
