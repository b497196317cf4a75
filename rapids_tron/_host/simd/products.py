"""Products with a set of lines of memory, given by their addresses: a tile's rows or columns.

Lines go four at a time, so the addresses, factors and results are padded to a multiple of four.
`like` is an array of the lines' type. Each routine prefetches two lines of the four, `ahead` bytes
on, so that a pass, which calls both, keeps memory busy throughout.
"""

from collections.abc import Callable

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

STRETCH = 256  # of a line, which stays in the first-level cache while many outputs use it


@inlined
def _four(values: np.ndarray, i: int) -> tuple:
    at = np.uint64  # unsigned indices need no check for wraparound
    return values[at(i)], values[at(i + 1)], values[at(i + 2)], values[at(i + 3)]


@inlined
def _load_four(four: tuple, j: int, like: np.ndarray, length: int, squared: bool) -> tuple:
    w, x = load_within(four[0], j, like, length), load_within(four[1], j, like, length)
    y, z = load_within(four[2], j, like, length), load_within(four[3], j, like, length)
    return (times(w, w), times(x, x), times(y, y), times(z, z)) if squared else (w, x, y, z)


@inlined
def _dot(
    vectors: np.ndarray,
    n_vectors: int,
    length: int,
    like: np.ndarray,
    coefs: np.ndarray,
    out: np.ndarray,
    squared: bool,
    ahead: int,
    n_outputs: int,
) -> None:
    """out[k, i] += line i · vectors[k], for two outputs at a time."""
    stretch = STRETCH if n_outputs > 1 else length
    first = 0
    while first < length:
        for i in range(0, n_vectors, 4):
            four = _four(vectors, i)
            for k in range(0, n_outputs, 2):
                is_pair, reach = k + 1 < n_outputs, 0 if k else ahead
                a = b = c = d = e = f = g = h = splat(0.0)
                for j in range(first, min(first + stretch, length), LANES):
                    w, x, y, z = _load_four(four, j, like, length, squared)
                    v = load(row_address(coefs, k), j, coefs)
                    a, b, c, d = fma(w, v, a), fma(x, v, b), fma(y, v, c), fma(z, v, d)
                    if is_pair:
                        v = load(row_address(coefs, k + 1), j, coefs)
                        e, f, g, h = fma(w, v, e), fma(x, v, f), fma(y, v, g), fma(z, v, h)
                    prefetch(four[0] + j * like.itemsize + reach)
                    prefetch(four[1] + j * like.itemsize + reach)
                add_totals(row_address(out, k) + 8 * i, a, b, c, d)
                if is_pair:
                    add_totals(row_address(out, k + 1) + 8 * i, e, f, g, h)
        first += stretch


@inlined
def _add_four(values: tuple, factors: tuple, target: int, j: int, like: np.ndarray) -> None:
    (w, x, y, z), (a, b, c, d) = values, factors
    total = fma(z, splat(d), load(target, j, like))
    store(target, j, like, fma(w, splat(a), fma(x, splat(b), fma(y, splat(c), total))))


@inlined
def _add(
    vectors: np.ndarray,
    n_vectors: int,
    length: int,
    like: np.ndarray,
    factors: np.ndarray,
    out: np.ndarray,
    squared: bool,
    ahead: int,
    n_outputs: int,
) -> None:
    """out[k] += Σ factors[k, i] × line i, for two outputs at a time."""
    stretch = STRETCH if n_outputs > 1 else length
    first = 0
    while first < length:
        for i in range(0, n_vectors, 4):
            four = _four(vectors, i)
            for k in range(0, n_outputs, 2):
                is_pair, reach = k + 1 < n_outputs, 0 if k else ahead
                own, other = _four(factors[k], i), _four(factors[k + is_pair], i)
                for j in range(first, min(first + stretch, length), LANES):
                    values = _load_four(four, j, like, length, squared)
                    _add_four(values, own, row_address(out, k), j, out)
                    if is_pair:
                        _add_four(values, other, row_address(out, k + 1), j, out)
                    prefetch(four[2] + j * like.itemsize + reach)
                    prefetch(four[3] + j * like.itemsize + reach)
        first += stretch


def _specialised(routine: Callable[..., None]) -> Callable[..., None]:
    """Inline a routine twice: on short lines, the usual case cannot afford the others' branches."""

    @helper
    def either(
        vectors: np.ndarray,
        n_vectors: int,
        length: int,
        like: np.ndarray,
        operands: np.ndarray,
        out: np.ndarray,
        squared: bool,
        ahead: int,
    ) -> None:
        if len(out) == 1 and not squared:  # constants to LLVM, but no new types to Numba
            routine(
                vectors, n_vectors, length, like, operands, out, np.bool_(0), ahead, np.int64(1)
            )
        else:
            routine(vectors, n_vectors, length, like, operands, out, squared, ahead, len(out))

    return either


dot_vectors, add_vectors = _specialised(_dot), _specialised(_add)
