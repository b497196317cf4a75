"""A tile of dense data as a set of lines of memory: its rows or its columns."""

from typing import NamedTuple

import numpy as np

from .._data.matrix import ADDRESS, STRIDE, TYPE
from .._runtime.addresses import type_code
from .._runtime.jit import helper
from .intrinsics import pointer_at, read, row_address

SPARE_LINES = 5  # kernels take several lines at a time, so the last is repeated
FLOAT32, FLOAT64 = (type_code(np.dtype(name)) for name in ("f4", "f8"))


class Source(NamedTuple):
    table: np.ndarray
    bounds: np.ndarray
    by_rows: bool
    line_type: int


@helper
def _converted(address: int, step: int, code: int, length: int, line: np.ndarray) -> int:
    """The address of a packed copy, which stands in for a line of another type or stride."""
    if code == FLOAT32 and step == 4:
        for at in range(length):
            line[at] = pointer_at(address, np.float32)[at]
    elif code == FLOAT64 and step == 8:
        for at in range(length):
            line[at] = pointer_at(address, np.float64)[at]
    else:
        for at in range(length):
            line[at] = read(address + at * step, code)
    return row_address(line, 0)


@helper
def open_tile(
    X: Source, piece: int, start: int, count: int, lines: np.ndarray, room: np.ndarray
) -> None:
    """Find the addresses of the lines, which are to be of the type of `room`."""
    table = X.table[piece]
    n_lines, first = count if X.by_rows else len(table), start - X.bounds[piece]
    if X.by_rows:
        origin, stride, code = table[0, ADDRESS], table[0, STRIDE], table[0, TYPE]
        for i in range(count):
            lines[i] = origin + (first + i) * stride
        step = table[1, ADDRESS] - origin
        if step != room.itemsize or code != X.line_type:
            for i in range(count):
                lines[i] = _converted(lines[i], step, code, len(table), room[i])
    else:
        for j in range(len(table)):
            step, code = table[j, STRIDE], table[j, TYPE]
            lines[j] = table[j, ADDRESS] + first * step
            if step != room.itemsize or code != X.line_type:
                lines[j] = _converted(lines[j], step, code, count, room[j])
    for i in range(n_lines, n_lines + SPARE_LINES):
        lines[i] = lines[n_lines - 1]
