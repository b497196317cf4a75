"""A copy of some columns, as the paper copies the active rows."""

import numpy as np

from ..._data.blocks.dense import Dense
from ..._data.blocks.sparse import Csr
from ..._runtime.jit import kernel
from ..._runtime.threads import ThreadPool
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


def compact_csr(block: Csr, columns: np.ndarray, threads: ThreadPool) -> Csr | None:
    sample = np.asarray(block.indices)[:: max(block.size.n_values // SAMPLE, 1)]
    if np.isin(sample, columns).sum() > MAX_SHARE * len(sample):
        return None
    X, (n_rows, n_columns, n_values, *_) = source_of(block), block.size
    places = np.full(n_columns, -1, np.int32)
    places[columns] = np.arange(len(columns))
    indptr, is_kept, length = np.zeros(n_rows + 1, X.indptr.dtype), places >= 0, n_values / n_rows
    threads.over(n_rows, lambda at: _count(X, is_kept, at.start, at.stop, indptr[1:]), length)
    n_kept = np.cumsum(indptr, out=indptr)[-1]
    out = CsrView(np.empty(n_kept, X.data.dtype), np.empty(n_kept, block.indices.dtype), indptr)
    threads.over(n_rows, lambda at: _copy(X, places, at.start, at.stop, out), length)
    return Csr(*out, len(columns))


def compact_dense(block: Dense, columns: np.ndarray, threads: ThreadPool) -> Dense | None:
    if len(columns) > MAX_SHARE * block.size.n_columns:
        return None
    out = np.empty((block.size.n_rows, len(columns)), block.dtype)

    def copy(part: slice) -> None:
        for rows, values in block.chunks(part):
            out[rows] = values[:, columns]

    threads.over(len(out), copy, block.size.n_columns)
    return Dense([[out]])
