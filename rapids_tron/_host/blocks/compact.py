"""A copy of some columns, as the paper copies the active rows."""

import numpy as np

from ..._data.matrix import Categorical, Csr, Dense, Matrix
from ..._runtime.jit import kernel
from ..._runtime.threads import ThreadPool
from ..reference import is_small
from .sparse import ONE, CsrView, source_of

MAX_SHARE = 0.8  # of X's values: a larger copy saves too little for its memory
SAMPLE = 50_000  # entries, from which that share is estimated


@kernel
def _count(X: CsrView, is_kept: np.ndarray, first: int, last: int, counts: np.ndarray) -> None:
    for row in range(first, last):
        count = 0
        for at in range(np.uint64(X.indptr[row]), np.uint64(X.indptr[row + 1])):
            count += is_kept[X.indices[at]]
        counts[row] = count


@kernel
def _copy(X: CsrView, places: np.ndarray, first: int, last: int, out: CsrView) -> None:
    for row in range(first, last):
        at, to = np.uint64(X.indptr[row]), np.uint64(out.indptr[row])
        while to < np.uint64(out.indptr[row + 1]):  # an entry that is not kept is overwritten
            place = places[X.indices[at]]
            out.data[to], out.indices[to] = X.data[at], place
            at, to = at + ONE, to + np.uint64(place >= 0)


def _of_csr(block: Csr, columns: np.ndarray, threads: ThreadPool) -> Csr:
    X, (n_rows, n_columns, n_values, *_) = source_of(block), block.size
    places = np.full(n_columns, -1, np.int32)
    places[columns] = np.arange(len(columns))
    indptr, is_kept, length = np.zeros(n_rows + 1, X.indptr.dtype), places >= 0, n_values / n_rows
    threads.over(n_rows, lambda at: _count(X, is_kept, at.start, at.stop, indptr[1:]), length)
    n_kept = np.cumsum(indptr, out=indptr)[-1]
    out = CsrView(np.empty(n_kept, X.data.dtype), np.empty(n_kept, block.indices.dtype), indptr)
    threads.over(n_rows, lambda at: _copy(X, places, at.start, at.stop, out), length)
    return Csr(*out, len(columns))


def _of_dense(block: Dense, columns: np.ndarray, threads: ThreadPool) -> np.ndarray:
    out = np.empty((block.size.n_rows, len(columns)), block.dtype)

    def copy(part: slice) -> None:
        for rows, values in block.chunks(part):
            out[rows] = values[:, columns]

    threads.over(len(out), copy, block.size.n_columns)
    return out


def compact(matrix: Matrix, columns: np.ndarray, threads: ThreadPool) -> Matrix | None:
    """None if the copy would not repay its time and its memory. Codes are compact already."""
    block, *others = matrix.blocks
    if others or isinstance(block, Categorical) or is_small(matrix, 1) or not len(columns):
        return None
    if isinstance(block, Dense):
        is_few = len(columns) <= MAX_SHARE * block.size.n_columns
        return Matrix([Dense([[_of_dense(block, columns, threads)]])]) if is_few else None
    sample = np.asarray(block.indices)[:: max(block.size.n_values // SAMPLE, 1)]
    is_few = np.isin(sample, columns).sum() <= MAX_SHARE * len(sample)
    return Matrix([_of_csr(block, columns, threads)]) if is_few else None
