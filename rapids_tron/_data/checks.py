"""Finding the row and column of bad input, in a matrix on the host."""

import numpy as np

from .._runtime.threads import ThreadPool
from .encoding import Input
from .matrix import Categorical, Csr, Dense


def check_indices(X: Csr, threads: ThreadPool) -> None:
    indices, indptr = np.asarray(X.indices), np.asarray(X.indptr)
    unsigned = indices.view(f"u{indices.itemsize}")  # negative ones become huge
    largest = max(threads.over(len(indices), lambda part: unsigned[part].max(initial=0), 0.25))
    starts, stops = indptr[:-1], indptr[1:]
    if starts[0] < 0 or stops[-1] > len(indices) or (stops < starts).any():
        row = np.argmax((starts < 0) | (stops < starts) | (stops > len(indices)))
        raise ValueError(f"X.indptr is out of order or out of range at row {row}.")
    if largest >= X.n_columns:
        at = np.argmax(unsigned >= X.n_columns)
        raise ValueError(
            f"Row {_row_of(X, at)} of X has the column index {indices[at]}, "
            f"which is out of range for {X.n_columns} columns."
        )


def check_finite(X: Input) -> None:
    """Raise if there is a NaN or an infinity. Passes notice them; this says where they are."""
    for block, start in zip(X.matrix.blocks, X.matrix.starts, strict=True):
        if isinstance(block, Categorical):
            continue
        if found := _first_in_csr(block) if isinstance(block, Csr) else _first_in_dense(block):
            row, column, value = found
            name = repr(X.columns[start + column]) if X.columns else start + column
            what = "NaN" if np.isnan(value) else "infinity"
            advice = ' For dense data, missing="mean" fills such gaps.' * bool(np.isnan(value))
            raise ValueError(
                f"X contains {what} in row {X.first_row + row}, column {name}.{advice}"
            )


def _row_of(X: Csr, at: int | np.integer) -> int:
    return int(np.searchsorted(np.asarray(X.indptr), at, side="right")) - 1


def _first_in_csr(X: Csr) -> tuple[int, int, float] | None:
    data = np.asarray(X.data)
    bad = np.flatnonzero(~np.isfinite(data))
    return (_row_of(X, bad[0]), np.asarray(X.indices)[bad[0]], data[bad[0]]) if bad.size else None


def _first_in_dense(X: Dense) -> tuple[int, int, float] | None:
    for rows, block in X.chunks():
        if not np.isfinite(block).all():
            row, column = np.argwhere(~np.isfinite(block))[0]
            return rows.start + row, column, block[row, column]
    return None
