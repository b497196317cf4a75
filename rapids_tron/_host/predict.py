"""Prediction on the host, in chunks of rows, so that only the answer is held whole."""

import numpy as np
import scipy.sparse as sp

from .._data.blocks.categorical import Categorical
from .._data.encoding import Input
from .._data.matrix import Matrix
from .._model.prediction import Linear, Prediction, is_precise
from .._runtime.threads import ThreadPool
from . import reference
from .matrix import HostMatrix

CHUNK_VALUES = 1 << 21  # scores; or as many as there are coefficients, which each chunk rearranges


def is_few(matrix: Matrix, model: Linear) -> bool:
    """Whether NumPy has scored the rows before the kernels would have their coefficients."""
    size = matrix.size
    n_values = max(size.n_values, size.n_rows * len(model.coef))
    return size.n_rows == 1 or n_values <= reference.MAX_VALUES


def predict_few(X: Input, model: Linear, prediction: Prediction) -> np.ndarray | None:
    """As `host_predict`. Only the coefficients that the rows use are read."""
    with np.errstate(all="ignore"):
        scores, matrix = np.asarray(model.intercept, float).reshape(-1, 1), X.matrix
        for block, first in zip(matrix.blocks, matrix.starts, strict=True):
            scores = scores + block.scores(model.coef[:, first : first + block.size.n_columns])
    if not np.isfinite(scores).all():
        return None
    return prediction.apply(scores if X.offset is None else scores + X.offset)


def host_predict(
    given: Input, coefficients: np.ndarray, prediction: Prediction, threads: ThreadPool
) -> np.ndarray | None:
    """A (columns of the answer, rows) array; None, unless the scores are finite."""
    n, rows = len(coefficients), range(given.matrix.size.n_rows)
    X = HostMatrix(given.matrix, threads)
    out = np.empty((prediction.width(n), len(rows)), prediction.dtype)
    precise, step = is_precise(coefficients), max(CHUNK_VALUES, coefficients.size) // n
    for first in rows[::step]:
        scores, is_finite = X.scores(coefficients, rows[first : first + step], precise)
        if not (is_finite or precise):
            scores, is_finite = X.scores(coefficients, rows[first : first + step], True)
        if not is_finite:
            return None
        if given.offset is not None:
            scores += given.offset[first : first + step]
        _finish(prediction, scores, out[:, first : first + step], threads)
    return out


def _finish(
    prediction: Prediction, scores: np.ndarray, out: np.ndarray, threads: ThreadPool
) -> None:
    def finish(rows: slice) -> None:
        out[:, rows] = prediction.apply(scores[:, rows])

    threads.over(scores.shape[1], finish, len(scores))


@np.errstate(all="ignore")
def contributions(X: Input, model: Linear, prediction: Prediction) -> np.ndarray | None:
    """Of a model with one output: (columns of X and the intercept, rows). None, unless finite."""
    matrix, owners = X.matrix, prediction.owners
    assert owners is not None
    out = np.zeros((prediction.width(1), matrix.size.n_rows), prediction.dtype)
    out[-1] = model.intercept
    for block, first in zip(matrix.blocks, matrix.starts, strict=True):
        own = slice(first, first + block.size.n_columns)
        w, columns = model.coef[0, own], owners[own]
        if isinstance(block, Categorical):
            for field, at in zip(block.fields, np.cumsum([0, *block.level_counts]), strict=False):
                out[columns[at]] = np.where((levels := field.columns()) < 0, 0, w[levels])
        elif columns[0] == columns[-1]:  # a list
            out[columns[0]] = block.scores(w[None])[0]
        else:
            values = block.in_float64()
            out[columns] = (values.toarray() if sp.issparse(values) else values).T * w[:, None]
    return out if np.isfinite(out).all() else None
