"""Host copies of cuDF's columns, as Arrow arrays.

cuDF's own `to_arrow` may allocate on the device, and brings spilled buffers back. These take no
device memory, so they work when the pool is full.
"""

from typing import Any

import numpy as np
import pyarrow as pa

from .._data import cudf_columns
from .moves import host_array

# Arrow's type for each of cuDF's decimals, and its most digits.
DECIMALS = {
    "DECIMAL32": (pa.decimal32, 9),
    "DECIMAL64": (pa.decimal64, 18),
    "DECIMAL128": (pa.decimal128, 38),
}


def to_arrow(column: Any) -> Any:
    """Of one of cuDF's own columns."""
    from cudf.utils.dtypes import cudf_dtype_to_pa_type

    own = column.plc_column
    values = _rows(own, 0, own.size())
    if cudf_columns.is_categorical(column):
        return pa.DictionaryArray.from_arrays(values, categories_of(column), ordered=column.ordered)
    if hasattr(column.dtype, "closed"):  # intervals
        kind = column.dtype.to_arrow()
        ends = pa.StructArray.from_arrays(values.flatten(), fields=list(kind.storage_type))
        return pa.ExtensionArray.from_storage(kind, ends)
    if column.dtype.kind in "bM":  # the buffers tell of neither truth values nor a time zone
        return values.cast(cudf_dtype_to_pa_type(column.dtype))
    return values


def categories_of(column: Any) -> Any:
    return to_arrow(column.categories) if len(column.categories) else pa.nulls(0)


def null_count(column: Any, first: int, count: int) -> int:
    """Among some rows of one of pylibcudf's columns."""
    is_null = _nulls(column, column.offset() + first, count)
    return 0 if is_null is None else int(is_null.sum())


def _rows(column: Any, first: int, count: int) -> Any:
    first += column.offset()
    name, is_null = column.type().id().name, _nulls(column, first, count)
    bits = None if is_null is None else pa.py_buffer(np.packbits(~is_null, bitorder="little"))
    if name == "STRUCT":
        children = [_rows(child, first, count) for child in column.children()]
        kind = pa.struct({str(at): child.type for at, child in enumerate(children)})
        return pa.Array.from_buffers(kind, count, [bits], children=children)
    if name not in ("STRING", "LIST"):
        kind = _fixed_type(column.type())
        data = _bytes(column.data(), first * kind.byte_width, count * kind.byte_width)
        return pa.Array.from_buffers(kind, count, [bits, pa.py_buffer(data)])
    ends = _rows(column.child(0), first, count + 1).to_numpy() if count else np.zeros(1, int)
    start, length = int(ends[0]), int(ends[-1] - ends[0])
    offsets = pa.py_buffer((ends - start).astype(np.int64))
    if name == "STRING":
        characters = pa.py_buffer(_bytes(column.data(), start, length))
        return pa.Array.from_buffers(pa.large_string(), count, [bits, offsets, characters])
    items = _rows(column.child(1), start, length)
    return pa.Array.from_buffers(
        pa.large_list(items.type), count, [bits, offsets], children=[items]
    )


def _fixed_type(kind: Any) -> Any:
    name = kind.id().name
    if name in DECIMALS:
        decimal, digits = DECIMALS[name]
        return decimal(digits, -kind.scale())
    return pa.uint8() if name == "BOOL8" else kind.to_arrow()


def _nulls(column: Any, first: int, count: int) -> np.ndarray | None:
    if not column.null_count():
        return None
    bits = _bytes(column.null_mask(), first // 8, (first % 8 + count + 7) // 8)
    return np.unpackbits(bits, bitorder="little")[first % 8 :][:count] == 0


def _bytes(buffer: Any, first: int, count: int) -> np.ndarray:
    if cudf_columns.is_spilled(buffer):
        return np.frombuffer(buffer.memoryview(), np.uint8, count, first)
    return host_array(cudf_columns.bytes_of(None, buffer, first + count)[first:])
