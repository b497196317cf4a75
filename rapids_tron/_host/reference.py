"""A small input in plain NumPy, which has fitted it long before a compiler would be ready."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp

from .._data.matrix import Matrix
from .._model.crammer_singer import crammer_singer
from .._model.datafit import DIAGONAL, GRAM, Backend, Evaluation, Factors, Query
from .._model.information import row_weight
from .._model.loss import Loss
from .._model.passes import positions, sampled_row
from .._model.row_step import row_step, safe_score
from .._model.rows import Rows
from .._model.softmax import softmax, softmax_diagonal, softmax_product

T = TypeVar("T")

# Up to these, a fit by NumPy takes a small part of the time that its kernels take to compile.
MAX_VALUES, MAX_COEFFICIENTS = 1 << 17, 1 << 21
MIN_DENSITY = 0.05  # from which BLAS sums XᵀDX of a dense copy faster than SciPy does of X
EVERY_ROW = slice(None)


def _quietly(method: Callable[..., T]) -> Callable[..., T]:
    """As in a kernel, an overflow shows in the result."""

    @functools.wraps(method)
    def quiet(*arguments: Any) -> T:
        with np.errstate(all="ignore"):
            return method(*arguments)

    return quiet


def is_small(matrix: Matrix, n_outputs: int) -> bool:
    size = matrix.size
    n_values = max(size.n_values, size.n_rows * n_outputs)
    return n_values <= MAX_VALUES and n_outputs * size.n_columns <= MAX_COEFFICIENTS


class NumpyDataFit(Backend):
    def __init__(self, matrix: Matrix, loss: Loss, rows: Rows) -> None:
        X, ones = matrix.in_float64(), np.ones((matrix.size.n_rows, 1))
        self.X = sp.hstack([X, ones], "csr") if sp.issparse(X) else np.hstack([X, ones])
        self.loss, self.shape = loss, (loss.n_outputs, self.X.shape[1])
        self.clear_multipliers()
        self.set_rows(rows)

    def clear_multipliers(self) -> None:
        self.multipliers = np.zeros((self.loss.n_outputs, self.X.shape[0]))

    def set_rows(self, rows: Rows) -> None:
        self.rows, self.targets = rows, rows.y.astype(float)
        self.weights = (
            np.ones(len(self.targets)) if rows.sample_weight is None else rows.sample_weight
        )
        self.cached: tuple[Any, Any, np.ndarray] | None = None

    @_quietly
    def evaluate(self, query: Query) -> Evaluation:
        X, value, gradients, D = self._derivatives(query)
        self.cached, curvature = (query.token, X, D), None
        if query.curvature == DIAGONAL:
            curvature = _sums(self.squares if X is self.X else X * X, self._diagonal(D))
        elif query.curvature == GRAM:
            curvature = _grams(X, np.maximum(self._diagonal(D), 0))
        return Evaluation(X.shape[0], value, _sums(X, gradients), curvature)

    @_quietly
    def product(self, query: Query, vectors: Any) -> np.ndarray:
        X, D = self._cached(query)
        scores = _scores(X, np.asarray(vectors))
        if not (self.loss.is_coupled and query.couples):
            return _sums(X, scores * self._diagonal(D))
        softmax_product(scores, D, EVERY_ROW)
        return _sums(X, scores)

    @_quietly
    def block_product(self, query: Query, vectors: np.ndarray) -> np.ndarray:
        X, D = self._cached(query)
        pairs = zip(vectors, self._diagonal(D), strict=True)
        return np.stack([_sums(X, _scores(X, block) * own) for block, own in pairs])

    @_quietly
    def weighted_products(
        self, query: Query, weightings: np.ndarray, vectors: np.ndarray
    ) -> np.ndarray:
        X, _, gradients, D = self._derivatives(query)
        scores = _scores(X, vectors)
        values = (
            row_weight(*weighting, gradients, D, EVERY_ROW, self.weights)
            for weighting in weightings
        )
        return np.stack([_sums(X, scores * own) for own in values])

    @_quietly
    def factors(self, query: Query) -> Factors:
        X, _, _, D = self._derivatives(query)
        factors = Factors.zeros(len(D), X.shape[1] - 1, query)
        pooled = factors.add_rows(D, self.loss.is_coupled)
        if query.curvature == GRAM:
            factors.gram += _grams(X, pooled[None])[0]
        return factors

    @functools.cached_property
    def squares(self) -> Any:
        return self.X * self.X

    @_quietly
    def scores(self, coefficients: np.ndarray) -> np.ndarray:
        return _scores(self.X, coefficients)

    @_quietly
    def row_derivatives(self, query: Query) -> np.ndarray:
        return np.array(self._derivatives(query)[2:])

    def _diagonal(self, D: np.ndarray) -> np.ndarray:
        if self.loss.is_coupled:
            softmax_diagonal(D := D.copy(), EVERY_ROW)
        return D

    def _cached(self, query: Query) -> tuple[Any, np.ndarray]:
        if self.cached is None or self.cached[0] != query.token:
            X, _, _, D = self._derivatives(query)
            self.cached = query.token, X, D
        return self.cached[1:]

    def _derivatives(self, query: Query) -> tuple[Any, float, np.ndarray, np.ndarray]:
        """The sample's rows, their loss, ẑ and D; for the softmax, its `proba` in D's place."""
        X, labels, weights = self.X, self.targets, self.weights
        rows: Any = EVERY_ROW
        if query.stride > 1 or query.rows is not None:
            rows = sampled_row(np.arange(*positions(len(labels), query)), query.stride)
            X, labels, weights = X[rows], labels[rows], weights[rows]
        z = _scores(X, np.asarray(query.coefficients))
        value, D = 0.0, np.empty_like(z)
        if self.loss.is_coupled:
            value = 0.0 * z.sum()  # NaN, if X holds NaN or infinity
            if own := query.smoothing:
                stage = self.multipliers, rows, own.width, own.is_update
                losses = crammer_singer(z, D, EVERY_ROW, labels, weights, stage)
            else:
                losses = softmax(z, D, EVERY_ROW, labels, weights)
            return X, float(value + losses.sum()), z, D
        if self.rows.offset is not None:
            z += self.rows.offset[rows]
        for k, settings in enumerate(self.loss.settings()):
            parameter: Any = settings[2]
            if own := query.smoothing:
                multipliers = self.multipliers[k, rows]
                parameter = parameter, multipliers, own.width, 1 / own.width, own.is_update
            y = labels[:, k] if labels.ndim == 2 else labels
            scores = safe_score(z[k], weights)
            found = row_step(self.loss.derivatives, y, weights, scores, settings, parameter)
            value, z[k], D[k] = value + found[0].sum(), found[1], found[2]
            if own and own.is_update:
                self.multipliers[k, rows] = found[3]
        return X, float(value), z, D


def _scores(X: Any, vectors: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray((X @ vectors.T).T)


def _sums(X: Any, factors: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray((X.T @ factors.T).T)


def _grams(X: Any, D: np.ndarray) -> np.ndarray:
    if sp.issparse(X) and X.nnz < MIN_DENSITY * X.shape[0] * X.shape[1]:
        return np.stack([(X.T @ (X * own[:, None])).toarray() for own in D])
    X = X.toarray() if sp.issparse(X) else X
    return np.stack([(scaled := X * np.sqrt(own)[:, None]).T @ scaled for own in D])
