"""The solver's vector work on host threads: with millions of columns it rivals the passes."""

import functools
from typing import Any

import numpy as np

from .._data.matrix import address_of
from .._runtime.jit import kernel
from .._runtime.threads import Team
from .._tron.vectors import Formula, Scalar, Vectors, as_column
from .intrinsics import doubles_at, entries_at

MIN_COMPILED_SIZE = 2048  # on fewer entries NumPy is as quick, and waits for no compiler


@functools.cache
def formula_kernel(function: Formula) -> Any:
    def apply(
        vectors: tuple, constants: tuple, width: int, first: int, last: int, sums: np.ndarray
    ) -> None:
        """Entries `first` to `last` of each line. Vectors and constants are addresses."""
        out = doubles_at(vectors[0])
        for line in range(len(sums)):
            fixed, start, total = entries_at(constants, line), line * width, 0.0
            for at in range(start + first, start + min(last, width - 1)):
                out[at], term = function(False, *(entries_at(vectors, at) + fixed))
                total += term
            if last == width:
                at = start + width - 1
                out[at], term = function(True, *(entries_at(vectors, at) + fixed))
                total += term
            sums[line] = total

    return kernel(apply)


class HostVectors(Vectors):
    def __init__(self, shape: tuple[int, int], team: Team) -> None:
        super().__init__(shape)
        self.team = team

    def apply(
        self, function: Formula, vectors: tuple, constants: tuple = (), by_line: bool = False
    ) -> Scalar:
        n_lines, width = self.shape
        if n_lines * width < MIN_COMPILED_SIZE:
            return super().apply(function, vectors, constants, by_line)
        arrays = list(map(np.asarray, vectors))
        assert all(x.shape == self.shape and x.flags.c_contiguous for x in arrays)
        table = np.empty((len(constants), n_lines, 1))
        for column, constant in zip(table, constants, strict=True):
            column[...] = as_column(constant)
        origin = address_of(table)
        addresses = (
            tuple(map(address_of, arrays)),
            tuple(range(origin, origin + table.nbytes, 8 * n_lines)),
        )

        def apply(part: slice) -> np.ndarray:
            sums = np.empty(n_lines)
            formula_kernel(function)(*addresses, width, part.start, part.stop, sums)
            return sums

        sums = functools.reduce(np.add, self.team.over(width, apply, n_lines / 2))
        return sums if by_line else float(sums.sum())
