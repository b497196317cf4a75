"""64-bit hashes, which stand for peptides and spectra in a fraction of the memory.

Among 23 million different ones, the chance that any two share a hash is 1 in 70,000.
"""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

BASE = 0x9E3779B97F4A7C15


def mixed(x: np.ndarray) -> np.ndarray:
    """SplitMix64's finaliser, which maps different values to different values."""
    x = (x ^ x >> 30) * 0xBF58476D1CE4E5B9
    x = (x ^ x >> 27) * 0x94D049BB133111EB
    return x ^ x >> 31


def of_numbers(values: np.ndarray) -> np.ndarray:
    return mixed(np.where(np.isnan(values), np.nan, values + 0.0).view(np.uint64))


def of_substrings(text: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Polynomial hashes, each from two entries of one running sum."""
    powers, inverses = (
        np.full(len(text) + 1, base, np.uint64).cumprod() for base in (BASE, pow(BASE, -1, 2**64))
    )
    sums = np.zeros(len(text) + 1, np.uint64)
    np.cumsum(powers[:-1] * text, out=sums[1:])
    return mixed((sums[ends] - sums[starts]) * inverses[starts])


def as_strings(column: Any) -> pa.Array:
    """Text in one piece, with no nulls. A list's items are joined by tabs."""
    if pa.types.is_list(column.type) or pa.types.is_large_list(column.type):
        column = pc.binary_join(column.cast(pa.list_(pa.string())), "\t")
    column = column.cast(pa.string())
    column = pc.fill_null(column, "") if column.null_count else column
    return column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column


def bytes_of(column: Any) -> tuple[np.ndarray, np.ndarray]:
    """A column's text, and the edges of its cells."""
    strings = as_strings(column)
    edges = np.frombuffer(strings.buffers()[1], np.int32, len(strings) + 1, 4 * strings.offset)
    characters = np.frombuffer(strings.buffers()[2] or b"", np.uint8)
    return characters[edges[0] : edges[-1]], edges - edges[0]


def of_text(column: Any) -> np.ndarray:
    text, edges = bytes_of(column)
    return of_substrings(text, edges[:-1], edges[1:])


def of_peptides(column: Any) -> np.ndarray:
    """Without their flanks, where they have any."""
    text, edges = bytes_of(column)
    starts, ends, is_dot = edges[:-1], edges[1:], np.append(text == ord("."), [False, False])
    flanks = 2 * ((ends - starts >= 4) & is_dot[starts + 1] & is_dot[ends - 2])
    return of_substrings(text, starts + flanks, ends - flanks)


def numbered(keys: np.ndarray) -> np.ndarray:
    """From 0, with equal numbers for equal keys."""
    order, numbers = keys.argsort(), np.zeros(len(keys), np.int32)
    keys = keys[order]
    numbers[order[1:]] = np.cumsum(keys[1:] != keys[:-1], dtype=np.int32)
    return numbers
