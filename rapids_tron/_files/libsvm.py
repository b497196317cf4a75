"""LIBSVM text: `label index:value ...`, one row a line."""

import os
import re
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .._runtime.threads import ThreadPool, open_threads
from . import libsvm_parser as parser
from .streams import FileError, Reader

CAUSES = {
    parser.BAD_LABEL: "the label {} is not a finite number",
    parser.BAD_ENTRY: "{} is not index:value with a whole index of 0 or more",
    parser.BAD_VALUE: "the value in {} is not a finite number",
    parser.HUGE_INDEX: f"the index in {{}} is above the limit of {parser.MAX_INDEX:,}",
}
TOKEN = re.compile(rb"[^ \t\n#]*")
FIRST_ENTRY = re.compile(r"^[ \t]*[-+.\w]+[ \t]+(qid|\d+):[-+.\w]+([ \t#]|$)", re.MULTILINE)


class Parsed(NamedTuple):
    """With the indices as the file has them."""

    labels: np.ndarray
    lengths: np.ndarray
    indices: np.ndarray
    values: np.ndarray

    @property
    def has_index_zero(self) -> bool:
        return bool(self.indices.min(initial=1) == 0)

    def n_features(self, zero_based: bool) -> int:
        return int(self.indices.max(initial=-1 if zero_based else 0)) + zero_based

    def take_matrix(self, zero_based: bool, n_features: int) -> sp.csr_matrix:
        """Uses up the arrays. Entries outside the `n_features` columns are left out."""
        indices, values = self.indices, self.values
        indptr = np.append(0, self.lengths.cumsum())
        indices -= not zero_based
        if indices.view(np.uint32).max(initial=0) >= n_features:
            kept = indices.view(np.uint32) < n_features
            indices, values = indices[kept], values[kept]
            indptr = np.append(0, kept.cumsum())[indptr]
        return sp.csr_matrix((values, indices, indptr), (len(self.labels), n_features))


def looks_like_libsvm(head: str) -> bool:
    return bool(FIRST_ENTRY.search(head))


def _parse_block(name: str, text: bytes, first_line: int, whole_labels: bool) -> Parsed:
    def token(at: int) -> bytes:
        return TOKEN.match(text, at)[0]  # type: ignore[index]

    def failure(at: int, cause: str) -> FileError:
        shown = repr(token(at)[:40].decode(errors="replace"))
        return FileError(name, cause.format(shown), first_line + text.count(b"\n", 0, at))

    error, at, rows, indices, values, hard, is_sorted = parser.parse(np.frombuffer(text, np.uint8))
    if error:
        raise failure(at, CAUSES[error])
    labels, starts, ends = rows
    for numbers, places in ((labels, starts[np.isnan(labels)]), (values, hard)):
        if len(places):
            converted = np.array([float(token(at)) for at in places])
            if np.isinf(converted).any():
                raise failure(places[np.isinf(converted)][0], "{} is too large for a float")
            numbers[np.isnan(numbers)] = converted
    if whole_labels and (bad := (labels != labels.round()) | (abs(labels) >= 2**31)).any():
        raise failure(
            starts[bad][0], "the class label {} is not a 32-bit integer (regression is -s 11)"
        )
    lengths = np.diff(ends, prepend=0)
    if not is_sorted:
        row = np.repeat(np.arange(len(labels)), lengths)
        order = np.argsort(row << 32 | indices, kind="stable")
        indices, values = indices[order], values[order]
        for at in np.flatnonzero((np.diff(indices) == 0) & (np.diff(row) == 0))[:1]:
            raise failure(starts[row[at]], f"index {indices[at]} occurs twice")
    return Parsed(labels, lengths, indices, values)


def read_rows(reader: Reader, threads: ThreadPool, whole_labels: bool = False) -> Parsed:
    parts = list(
        threads.stream(
            lambda b: _parse_block(reader.name, b[0], b[1], whole_labels), reader.blocks()
        )
    )
    if not sum(len(part.labels) for part in parts):
        raise FileError(reader.name, "the file has no rows")
    fields = [list(field) for field in zip(*parts, strict=True)]
    del parts
    return Parsed(*(_joined(arrays, threads) for arrays in fields))


def _joined(arrays: list[Any], threads: ThreadPool) -> np.ndarray:
    """Concatenate, freeing each array once it is copied, so that the data is never held twice."""
    bounds = np.cumsum([0, *map(len, arrays)])
    out = np.empty(bounds[-1], arrays[0].dtype)

    def copy(part: slice) -> None:
        for at in range(part.start, part.stop):
            out[bounds[at] : bounds[at + 1]], arrays[at] = arrays[at], None

    threads.over(len(arrays), copy, len(out) / len(arrays))
    return out


def load_svmlight(
    *paths: str | os.PathLike,
    n_features: int | None = None,
    zero_based: bool | str = "auto",
    n_jobs: int | None = None,
) -> tuple[Any, ...]:
    """Read LIBSVM files.

    Parameters
    ----------
    *paths
        Each may be compressed, or "-" for standard input. Pass a training and a test file
        together, so that they get the same columns.
    n_features : int or None
        Fixes the width. Entries beyond it are left out, as LIBLINEAR's `predict` does.
    zero_based : bool or "auto"
        With "auto", indices start at 0 if any file has an index 0, and else at 1.

    Returns
    -------
    X1, y1, X2, y2, ... : each X is a float64 CSR matrix

    Examples
    --------
    >>> with open("rows.svm", "w") as file:
    ...     print("+1 1:0.5 3:2", file=file)
    >>> X, y = load_svmlight("rows.svm")
    >>> X.toarray()
    array([[0.5, 0. , 2. ]])
    """
    if not paths or zero_based not in (True, False, "auto") or (n_features or 0) < 0:
        raise ValueError(
            "Give a path, zero_based True, False or 'auto', and n_features of 0 or more."
        )
    if n_jobs == 0:
        raise ValueError("load_svmlight does not support n_jobs=0: it must be None, or not 0.")
    files = []
    with open_threads(n_jobs) as threads:
        for path in paths:
            with Reader(path) as reader:
                files.append(read_rows(reader, threads))
            if not zero_based and files[-1].has_index_zero:
                raise FileError(reader.name, "there is an index 0, but zero_based is False")
    has_zero = any(rows.has_index_zero for rows in files)
    from_zero = has_zero if zero_based == "auto" else bool(zero_based)
    if n_features is None:
        n_features = max(rows.n_features(from_zero) for rows in files)
    return tuple(
        part for rows in files for part in (rows.take_matrix(from_zero, n_features), rows.labels)
    )
