"""Prediction on the host, in chunks of rows, so that only the answer is held whole."""

import numpy as np

from .._data.matrix import Matrix
from .._model.links import Link, is_precise
from .._runtime.threads import Team
from .matrix import HostMatrix
from .small import is_small, small_scores

CHUNK_VALUES = 1 << 21  # scores; or as many as there are coefficients, which each chunk rearranges


def host_predict(
    matrix: Matrix, coefficients: np.ndarray, link: Link, team: Team
) -> np.ndarray | None:
    """A (columns of the answer, rows) array; None, unless the scores are finite."""
    n, rows = len(coefficients), range(matrix.size.n_rows)
    if is_small(matrix, n):
        scores, is_finite = small_scores(matrix, coefficients)
        return link.apply(scores) if is_finite else None
    X, out = HostMatrix(matrix, team), np.empty((link.width(n), len(rows)), link.dtype)
    precise, step = is_precise(coefficients), max(CHUNK_VALUES, coefficients.size) // n
    for first in rows[::step]:
        scores, is_finite = X.scores(coefficients, rows[first : first + step], precise)
        if not (is_finite or precise):
            scores, is_finite = X.scores(coefficients, rows[first : first + step], True)
        if not is_finite:
            return None
        _finish(link, scores, out[:, first : first + step], team)
    return out


def _finish(link: Link, scores: np.ndarray, out: np.ndarray, team: Team) -> None:
    def finish(rows: slice) -> None:
        out[:, rows] = link.apply(scores[:, rows])

    team.over(scores.shape[1], finish, len(scores))
