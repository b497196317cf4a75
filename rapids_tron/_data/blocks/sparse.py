"""Compressed sparse rows."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..._model.datafit import Size
from ..._runtime.threads import ThreadPool
from .arrays import Array, Block


@dataclass(frozen=True)
class Csr(Block):
    """Contiguous arrays. Indices may be unsorted or repeated; their range is checked before use."""

    data: Array
    indices: Array
    indptr: Array
    n_columns: int

    @property
    def arrays(self) -> list[Array]:
        return [self.data, self.indices, self.indptr]

    @property
    def dtype(self) -> np.dtype:
        return np.result_type(np.float32, self.data.dtype)

    @property
    def size(self) -> Size:
        return Size(len(self.indptr) - 1, self.n_columns, len(self.data), is_sparse=True)

    def map(self, move: Callable[[Any], Array]) -> "Csr":
        return Csr(move(self.data), move(self.indices), move(self.indptr), self.n_columns)

    def in_float64(self) -> Any:
        data, indices, indptr = map(np.array, self.arrays)  # SciPy may sort them in place
        used = slice(indptr[0], indptr[-1])
        return sp.csr_array((data[used], indices[used], indptr - indptr[0]), self.size[:2], float)

    def scores(self, coef: np.ndarray) -> np.ndarray:
        data, indices, indptr = map(np.asarray, self.arrays)
        used, n_rows = slice(indptr[0], indptr[-1]), len(indptr) - 1
        values, columns = data[used].astype(float), indices[used]
        if n_rows == 1:
            return coef[:, columns] @ values[:, None]
        rows = np.repeat(np.arange(n_rows), np.diff(indptr))
        return np.array([np.bincount(rows, w[columns] * values, n_rows) for w in coef])

    def squared_norms(self) -> np.ndarray:
        squares = np.asarray(self.data) ** 2, self.indices, self.indptr
        return sp.csr_array(squares, self.size[:2]).sum(axis=1)

    def check(self, threads: ThreadPool) -> None:
        indices, indptr = np.asarray(self.indices), np.asarray(self.indptr)
        unsigned = indices.view(f"u{indices.itemsize}")  # negative ones become huge
        largest = max(threads.over(len(indices), lambda part: unsigned[part].max(initial=0), 0.25))
        starts, stops = indptr[:-1], indptr[1:]
        if starts[0] < 0 or stops[-1] > len(indices) or (stops < starts).any():
            row = np.argmax((starts < 0) | (stops < starts) | (stops > len(indices)))
            raise ValueError(f"X.indptr is out of order or out of range at row {row}.")
        if largest >= self.n_columns:
            at = np.argmax(unsigned >= self.n_columns)
            raise ValueError(
                f"Row {self._row_of(at)} of X has the column index {indices[at]}, "
                f"which is out of range for {self.n_columns} columns."
            )

    def first_not_finite(self) -> tuple[int, int, float] | None:
        data, indices = np.asarray(self.data), np.asarray(self.indices)
        bad = np.flatnonzero(~np.isfinite(data))
        return (self._row_of(bad[0]), indices[bad[0]], data[bad[0]]) if bad.size else None

    def _row_of(self, at: int | np.integer) -> int:
        return int(np.searchsorted(np.asarray(self.indptr), at, side="right")) - 1
