"""The solver's vector work on host threads: with millions of columns it rivals the passes."""

import functools
from typing import Any

import numpy as np

from .._data.blocks.arrays import address_of
from .._runtime.jit import kernel
from .._runtime.threads import ThreadPool
from .._tron.vectors import Formula, Scalar, Vector, Vectors, as_column, store
from .simd.intrinsics import doubles_at, entries_at

MIN_COMPILED_SIZE = 2048  # on fewer entries NumPy is as quick, and waits for no compiler
STRETCH = 512  # of the rows, which stays in the cache


@functools.cache
def formula_kernel(function: Formula) -> Any:
    def apply(
        vectors: tuple, constants: tuple, width: int, first: int, last: int, sums: np.ndarray
    ) -> None:
        """Entries `first` to `last` of each row. Vectors and constants are addresses."""
        out, other = doubles_at(vectors[0]), doubles_at(vectors[-1])
        for row in range(len(sums)):
            fixed, start, total = entries_at(constants, row), row * width, 0.0
            for at in range(start + first, start + min(last, width - 1)):
                found = function(False, *(entries_at(vectors, at) + fixed))
                total += store(found, out, other, at)
            if last == width:
                at = start + width - 1
                found = function(True, *(entries_at(vectors, at) + fixed))
                total += store(found, out, other, at)
            sums[row] = total

    return kernel(apply)


@kernel
def _centre_rows(x: np.ndarray, first: int, last: int, out: np.ndarray) -> None:
    for start in range(first, last, STRETCH):
        columns, means = range(np.uint64(start), np.uint64(min(start + STRETCH, last))), out[0]
        for row in range(len(x)):
            for j in columns:
                means[j] = x[row, j] / len(x) + (means[j] if row else 0.0)
        for row in range(len(x) - 1, -1, -1):
            for j in columns:
                out[row, j] = x[row, j] - means[j]


class HostVectors(Vectors):
    def __init__(self, shape: tuple[int, int], threads: ThreadPool) -> None:
        super().__init__(shape)
        self.threads = threads

    def centred(self, x: Vector) -> Vector:
        if (x := np.asarray(x)).size < MIN_COMPILED_SIZE:
            return super().centred(x)
        out = self.empty()
        self.threads.over(x.shape[1], lambda at: _centre_rows(x, at.start, at.stop, out), len(x))
        return out

    def turned(self, x: Vector, Q: np.ndarray, U: np.ndarray, back: bool = False) -> Vector:
        x, out, (left, right) = np.asarray(x), self.empty(), (Q, U.T) if back else (Q.T, U)
        work = x.size / 16  # for each column, in values read
        self.threads.over(
            x.shape[1], lambda at: np.matmul(left, x @ right[:, at], out[:, at]), work
        )
        return out

    def apply(
        self, function: Formula, vectors: tuple, constants: tuple = (), by_row: bool = False
    ) -> Scalar:
        n_rows, width = self.shape
        if n_rows * width < MIN_COMPILED_SIZE:
            return super().apply(function, vectors, constants, by_row)
        arrays = list(map(np.asarray, vectors))
        assert all(x.shape == self.shape and x.flags.c_contiguous for x in arrays)
        table = np.empty((len(constants), n_rows, 1))
        for column, constant in zip(table, constants, strict=True):
            column[...] = as_column(constant)
        origin = address_of(table)
        addresses = (
            tuple(map(address_of, arrays)),
            tuple(range(origin, origin + table.nbytes, 8 * n_rows)),
        )

        def apply(part: slice) -> np.ndarray:
            sums = np.empty(n_rows)
            formula_kernel(function)(*addresses, width, part.start, part.stop, sums)
            return sums

        sums = functools.reduce(np.add, self.threads.over(width, apply, n_rows / 2))
        return sums if by_row else float(sums.sum())
