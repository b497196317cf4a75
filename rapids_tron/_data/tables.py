"""Reading the columns of pandas, Arrow and Polars frames, in place wherever their memory allows."""

from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa
import scipy.sparse as sp

from .blocks.arrays import Mask, readable
from .blocks.dense import Dense
from .blocks.sparse import Csr
from .frames import Coded, Frame, Reading, not_readable, refuse_nulls, uneven_lists
from .objects import array_of, as_objects
from .vectors import FIELDS, is_vector, vector_block

LISTS = pa.ListType, pa.LargeListType, pa.FixedSizeListType, pa.ListViewType, pa.LargeListViewType
LEAST_SPARSE_WIDTH = 1024  # beside other columns. With fewer, a fit sums XᵀDX of a dense block
NUMERIC_CATEGORIES = "integer", "floating", "boolean", "decimal", "mixed-integer-float"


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


def _coded(column: Any, what: str, is_inferred: bool) -> Coded:
    kind = pa.large_string() if is_text(value_type(column)) else value_type(column)
    is_ordered = pa.types.is_dictionary(column.type) and column.type.ordered
    if isinstance(kind, pa.BaseExtensionType) or pa.types.is_nested(kind):  # Arrow hashes none
        return _coded_by_python(column)._replace(is_ordered=is_ordered)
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
    values = array.dictionary
    is_ordered = is_ordered and len(values.unique()) == len(values)
    return Coded(_values(array.indices), _mask(array.indices), values, is_ordered, is_inferred)


def _coded_by_python(column: Any) -> Coded:
    places: dict[Any, int] = {}

    def codes_of(values: Any) -> np.ndarray:
        found = [
            -1 if one is None else places.setdefault(one, len(places)) for one in as_objects(values)
        ]
        return np.array([*found, -1], np.int32)

    codes = [
        codes_of(chunk.dictionary)[chunk.indices.cast(pa.int64()).fill_null(-1)]
        if pa.types.is_dictionary(column.type)
        else codes_of(chunk)[:-1]
        for chunk in column.chunks
    ]
    return Coded(np.concatenate(codes), None, array_of(list(places)))


def _lists(column: Any, what: str) -> Dense:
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


def from_pandas(series: Any, what: str, is_named: bool, infers_levels: bool) -> Any:
    """A NumPy array of numbers, an Arrow array, or codes. `is_named` as categorical."""
    dtype = series.dtype
    if dtype == "category":
        is_numeric = dtype.categories.inferred_type in NUMERIC_CATEGORIES
        if is_named or infers_levels or not is_numeric:
            return _from_categories(series, is_numeric, is_trimmed=not infers_levels)
    elif getattr(dtype, "fill_value", None) == 0 and not is_named:
        return series.array
    elif hasattr(series.array, "__arrow_array__"):
        return pa.array(series)
    elif is_named and dtype.kind not in "biuf" and not any(isinstance(one, str) for one in series):
        with suppress(TypeError):  # lists, which cannot be hashed
            return from_pandas(series.astype("category"), what, True, infers_levels)
    values = np.asarray(series)
    if values.dtype.kind == "O" or dtype == "category":
        is_null = series.isna().to_numpy()
        if values.dtype.kind != "O":
            return pa.array(values, mask=is_null)
        values = _from_objects(np.where(is_null, np.array(None), values), what, is_named)
        return pa.array(values, mask=is_null) if isinstance(values, np.ndarray) else values
    return values


def _from_categories(series: Any, is_numeric: bool, is_trimmed: bool) -> Coded:
    categories, codes = series.dtype.categories, series.array.codes
    is_plain = is_numeric or categories.inferred_type in ("string", "empty")
    if is_trimmed and len(codes) < len(categories):  # a few rows of a large table
        used, places = np.unique(codes.clip(0), return_inverse=True)
        categories, codes = categories[used], np.where(codes < 0, -1, places)
    dictionary = pa.array(categories) if is_plain else array_of(list(categories))
    if isinstance(dictionary, pa.ChunkedArray):
        dictionary = dictionary.combine_chunks()
    return Coded(codes, None, dictionary, bool(series.dtype.ordered))


def fill(frame: Frame, columns: Iterable[Any], reading: Reading, named: set[int]) -> Frame:
    """From columns that are NumPy or Arrow arrays, pandas' sparse ones, or `Coded`."""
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
        elif hasattr(column, "sp_index"):
            numbers.append(column)
        elif at in named and (isinstance(column.type, LISTS) or is_vector(column.type)):
            raise ValueError(f"{what} holds lists, so it cannot be in categorical_features.")
        elif at in named or _is_category(column, reading):
            frame.coded[at] = _coded(column, what, is_inferred=False)
        elif is_text(column.type):
            frame.coded[at] = _coded(column, what, is_inferred=True)
        elif isinstance(column.type, LISTS):
            frame.lists[at] = _lists(column, what)
            if n_nulls := sum(chunk.flatten().null_count for chunk in column.chunks):
                frame.null_counts[at] = n_nulls
        elif is_vector(column.type):
            frame.lists[at] = vector_block(column, what, frame.n_columns == 1)
        elif is_number(value_type(column)):
            numbers.append(_numbers(column))
            if n_nulls := numbers[-1].null_count:
                frame.null_counts[at] = n_nulls
        else:
            raise not_readable(what, column.type)
    if len(numbers) == frame.n_columns or len(numbers) >= LEAST_SPARSE_WIDTH:
        frame.numbers = _sparse_block(numbers, reading.imputes)
    if numbers and frame.numbers is None:
        frame.numbers = _block(numbers)
    return frame


def _is_category(column: Any, reading: Reading) -> bool:
    if not pa.types.is_dictionary(column.type):
        return False
    return reading.infers_levels or not is_number(column.type.value_type)


def _arrow_array(values: np.ndarray, what: str, is_categorical: bool) -> Any:
    if values.dtype.kind == "O":
        values = _from_objects(values, what, is_categorical)
        return pa.array(values, from_pandas=True) if isinstance(values, np.ndarray) else values
    if values.dtype.kind not in "biufU" + "mMS" * is_categorical:
        raise not_readable(what, values.dtype)
    return pa.array(readable(values) if values.dtype.kind in "biuf" else values)


def _sparse_block(columns: list[Any], imputes: bool) -> Csr | None:
    """If most are pandas' sparse columns, and no value is to be imputed."""
    is_sparse = [hasattr(column, "sp_index") for column in columns]
    if 2 * sum(is_sparse) <= len(columns):
        return None
    values, rows = [], []
    for column, has_index in zip(columns, is_sparse, strict=True):
        values.append(column.sp_values if has_index else np.asarray(column))
        rows.append(column.sp_index.indices if has_index else np.arange(len(column), dtype="i4"))
    data, starts = np.concatenate(values), np.cumsum([0, *map(len, rows)])
    if data.dtype == object or (imputes and np.isnan(data).any()):
        return None
    data = data.astype(np.result_type(np.float32, data.dtype), copy=False)
    X = sp.csc_array((data, np.concatenate(rows), starts), (len(columns[0]), len(columns))).tocsr()
    return Csr(X.data, X.indices, X.indptr, len(columns))


def _block(columns: list[Any]) -> Dense:
    """In pieces, so that no chunks need be joined."""
    columns = [np.asarray(own) if hasattr(own, "sp_index") else own for own in columns]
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
