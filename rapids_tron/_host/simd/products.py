"""Products with a set of vectors in memory, given by their addresses: a tile's rows or columns.

Vectors go four at a time, so the addresses, factors and results are padded to a multiple of four.
`like` is an array of their type. Each routine prefetches two of the four, `ahead` bytes on, so
that a pass, which calls both, keeps memory busy throughout.
"""

import numpy as np

from ..._runtime.jit import helper, inlined
from .intrinsics import (
    LANES,
    add_totals,
    fma,
    load,
    load_within,
    prefetch,
    row_address,
    splat,
    store,
    times,
)

Vectors = tuple  # their addresses, count and length; `like`; and `ahead`


@inlined
def _four(values: np.ndarray, i: int) -> tuple:
    at = np.uint64  # unsigned indices need no check for wraparound
    return values[at(i)], values[at(i + 1)], values[at(i + 2)], values[at(i + 3)]


@inlined
def _load_four(four: tuple, j: int, like: np.ndarray, length: int, squared: bool) -> tuple:
    w, x = load_within(four[0], j, like, length), load_within(four[1], j, like, length)
    y, z = load_within(four[2], j, like, length), load_within(four[3], j, like, length)
    return (times(w, w), times(x, x), times(y, y), times(z, z)) if squared else (w, x, y, z)


@helper
def dot_vectors(vectors: Vectors, coefs: np.ndarray, out: np.ndarray, squared: bool) -> None:
    """out[k, i] += vector i · coefs[k]."""
    addresses, count, length, like, ahead = vectors
    for i in range(0, count, 4):
        four = _four(addresses, i)
        for k in range(len(out)):
            a = b = c = d = splat(0.0)
            for j in range(0, length, LANES):
                w, x, y, z = _load_four(four, j, like, length, squared)
                v = load(row_address(coefs, k), j, coefs)
                a, b, c, d = fma(w, v, a), fma(x, v, b), fma(y, v, c), fma(z, v, d)
                prefetch(four[0] + j * like.itemsize + ahead)
                prefetch(four[1] + j * like.itemsize + ahead)
            add_totals(row_address(out, k) + 8 * i, a, b, c, d)


@helper
def add_vectors(vectors: Vectors, factors: np.ndarray, out: np.ndarray, squared: bool) -> None:
    """out[k] += Σ factors[k, i] × vector i."""
    addresses, count, length, like, ahead = vectors
    for i in range(0, count, 4):
        four = _four(addresses, i)
        for k in range(len(out)):
            a, b, c, d = _four(factors[k], i)
            for j in range(0, length, LANES):
                w, x, y, z = _load_four(four, j, like, length, squared)
                total = fma(y, splat(c), fma(z, splat(d), load(row_address(out, k), j, out)))
                store(row_address(out, k), j, out, fma(w, splat(a), fma(x, splat(b), total)))
                prefetch(four[2] + j * like.itemsize + ahead)
                prefetch(four[3] + j * like.itemsize + ahead)
