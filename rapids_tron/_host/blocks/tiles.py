"""A tile of dense data as a set of vectors in memory: its rows or its columns."""

from typing import NamedTuple

import numpy as np

from ..._data.blocks.dense import ADDRESS, STRIDE, TYPE, Dense
from ..._runtime.addresses import type_code
from ..._runtime.jit import helper, inlined
from ..simd.intrinsics import element_at, pointer_at, read, row_address

SPARE_VECTORS = 5  # kernels take several vectors at a time, so the last is repeated
FLOAT32, FLOAT64 = (type_code(np.dtype(name)) for name in ("f4", "f8"))


class DenseView(NamedTuple):
    table: np.ndarray
    bounds: np.ndarray
    by_rows: bool
    vector_type: int
    fills: np.ndarray  # see `Dense`; empty if there are none
    masks: np.ndarray


def source_of(X: Dense, real: np.dtype) -> DenseView:
    fills = np.empty(0) if X.fills is None else X.fills
    masks = X.mask_addresses if len(fills) else np.empty(0, np.int64)
    return DenseView(X.table, X.bounds, X.by_rows, type_code(real), fills, masks)


@inlined
def is_present(mask: int, row: int) -> bool:
    return bool(pointer_at(mask + row >> 3, np.uint8)[0] >> (mask + row & 7) & 1)


@helper
def _impute(X: DenseView, start: int, count: int, vectors: np.ndarray, room: np.ndarray) -> None:
    """Stand imputed copies in for the vectors that may have missing values."""
    for i in range(count if X.by_rows else 0):
        vector, source = room[i], vectors[i]
        for j in range(len(X.fills)):
            value = element_at(source, j, room)
            vector[j] = X.fills[j] if np.isnan(value) else value
        vectors[i] = row_address(vector, 0)
    for j in range(0 if X.by_rows else len(X.fills)):
        vector, source, fill = room[j], vectors[j], X.fills[j]
        if np.isnan(fill):
            continue
        for i in range(count):
            value = element_at(source, i, room)
            vector[i] = fill if np.isnan(value) else value
        for i in range(count if X.masks[j] else 0):
            vector[i] = vector[i] if is_present(X.masks[j], start + i) else fill
        vectors[j] = row_address(vector, 0)


@helper
def _converted(address: int, step: int, code: int, length: int, vector: np.ndarray) -> int:
    """The address of a packed copy, which stands in for a vector of another type or stride."""
    if code == FLOAT32 and step == 4:
        for at in range(length):
            vector[at] = pointer_at(address, np.float32)[at]
    elif code == FLOAT64 and step == 8:
        for at in range(length):
            vector[at] = pointer_at(address, np.float64)[at]
    else:
        for at in range(length):
            vector[at] = read(address + at * step, code)
    return row_address(vector, 0)


@helper
def open_tile(
    X: DenseView, piece: int, start: int, count: int, vectors: np.ndarray, room: np.ndarray
) -> None:
    """Find the addresses of the vectors, which are to be of the type of `room`."""
    table = X.table[piece]
    n_vectors, first = count if X.by_rows else len(table), start - X.bounds[piece]
    if X.by_rows:
        origin, stride, code = table[0, ADDRESS], table[0, STRIDE], table[0, TYPE]
        for i in range(count):
            vectors[i] = origin + (first + i) * stride
        step = table[1, ADDRESS] - origin
        if step != room.itemsize or code != X.vector_type:
            for i in range(count):
                vectors[i] = _converted(vectors[i], step, code, len(table), room[i])
    else:
        for j in range(len(table)):
            step, code = table[j, STRIDE], table[j, TYPE]
            vectors[j] = table[j, ADDRESS] + first * step
            if step != room.itemsize or code != X.vector_type:
                vectors[j] = _converted(vectors[j], step, code, count, room[j])
    if len(X.fills):
        _impute(X, start, count, vectors, room)
    for i in range(n_vectors, n_vectors + SPARE_VECTORS):
        vectors[i] = vectors[n_vectors - 1]
