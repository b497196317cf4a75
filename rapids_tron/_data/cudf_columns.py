"""Views of the buffers of cuDF's columns. `to_pylibcudf` would end their spilling for good."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from .blocks.arrays import DeviceArray, Mask


class Held:
    """A column's buffer. If it is spillable, it is on the device for as long as this lives."""

    def __init__(self, column: Any, buffer: Any) -> None:
        self.column = column
        if hasattr(getattr(buffer, "owner", None), "spill_lock"):
            buffer.owner.spill_lock(self)
        self.address = 0 if buffer is None else buffer.ptr


def column_of(source: Any) -> Any:
    """That of a series or an index. A categorical one's is its codes."""
    return source._column.plc_column


def is_categorical(column: Any) -> bool:
    return hasattr(column.dtype, "ordered")


def buffers_in(columns: Iterable[Any]) -> list[Any]:
    """Of cuDF's own columns."""
    found = [column.plc_column for column in columns]
    for column in found:  # which grows meanwhile
        found += column.children()
    buffers = (buffer for column in found for buffer in (column.data(), column.null_mask()))
    return [buffer for buffer in buffers if buffer is not None]


def is_spilled(buffer: Any) -> bool:
    return getattr(getattr(buffer, "owner", None), "is_spilled", False)


def values_of(column: Any) -> DeviceArray:
    dtype, held = np.dtype(column.type().typestr), Held(column, column.data())
    address = held.address + column.offset() * dtype.itemsize
    return DeviceArray(address, (column.size(),), (dtype.itemsize,), dtype, held)


def bytes_of(column: Any, buffer: Any, n_bytes: int) -> DeviceArray:
    return DeviceArray.packed((held := Held(column, buffer)).address, (n_bytes,), np.uint8, held)


def mask_of(column: Any) -> Mask | None:
    if not column.null_count():
        return None
    n_bytes = (column.offset() + column.size() + 7) // 8
    return Mask(bytes_of(column, column.null_mask(), n_bytes), column.offset())


def offsets_of(column: Any) -> DeviceArray:
    """Where each of a column's lists starts, and where the last ends."""
    return values_of(column.child(0))[column.offset() : column.offset() + column.size() + 1]


def first_byte(column: Any) -> DeviceArray:
    """Of its data, which tells its GPU. It is empty if there is none."""
    data = (column.child(0) if column.num_children() else column).data()
    return bytes_of(column, data, int(bool(data and data.size)))
