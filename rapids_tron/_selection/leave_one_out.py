"""Ridge regression's error on each row when that row is left out (Rifkin and Lippert 2007).

One decomposition serves every alpha: of XᵀX, or with fewer rows than columns of XXᵀ.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._data.blocks.dense import CHUNK_VALUES, Dense
from .._data.matrix import Matrix
from .._runtime.host_memory import require
from .._runtime.threads import interruptibly
from .._solver.hessian.factor import Factor

ALONE = 1e-9  # 1 - hᵢᵢ with no penalty, at which only rounding is left of it
Errors = Iterator[tuple[slice, np.ndarray]]  # some rows, and their (rows, targets, alphas) y - z


class LeaveOneOut:
    """`coefficients` is (alphas, columns, targets), of the fits to all rows."""

    def __init__(
        self, matrix: Matrix, y: np.ndarray, weights: np.ndarray, alphas: np.ndarray, centres: bool
    ) -> None:
        (n_rows, n_columns, *_), (block, *others) = matrix.size, matrix.blocks
        require(40 * min(n_rows, n_columns) ** 2, "Leaving one row out (cv=None; try cv=5)")
        self.is_tall = n_rows > n_columns
        is_in_place = self.is_tall and isinstance(block, Dense) and not others
        self.X: Any = block if is_in_place else matrix.in_float64()
        self.weights, self.shares = weights, centres * weights / weights.sum()
        self.y, self.alphas, self.means = y - self.shares @ y, alphas, np.zeros(n_columns)
        self.coefficients = self._by_columns() if self.is_tall else self._by_rows()

    def errors(self) -> Errors:
        if not self.is_tall:
            yield slice(None), self.wide_errors
            return
        for rows, values in self._chunks():
            turned = values @ self.axes
            spreads = turned**2 @ self.gains
            leverages = self.weights[rows, None] * spreads + self.shares[rows, None]
            residuals = self.y[rows, :, None] - (values @ self.coefficients).transpose(1, 2, 0)
            errors = residuals / np.maximum(1 - leverages[:, None], ALONE * ALONE)
            is_alone = (
                self.weights[rows] * (turned**2 @ self.inverse) + self.shares[rows] > 1 - ALONE
            )
            errors[is_alone] = self._errors_alone(turned[is_alone], self.weights[rows][is_alone])
            yield rows, errors

    def _errors_alone(self, turned: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Of rows that a fit with no penalty passes through, such as a level's only one.

        Their residual and 1 - hᵢᵢ are both the penalty's doing alone, so neither need cancel.
        """
        lost = self.gains * self.inverse[:, None]  # 1/σ² - 1/(σ² + alpha), over alpha
        residuals = np.einsum("ik,ka,kt->ita", turned, lost, self.sums, optimize=True)
        return residuals / (weights[:, None] * (turned**2 @ lost))[:, None]

    def _chunks(self) -> Iterator[tuple[slice, np.ndarray]]:
        if isinstance(self.X, Dense):
            yield from ((rows, values - self.means) for rows, values in self.X.chunks())
            return
        for first in range(0, len(self.y), step := max(CHUNK_VALUES // len(self.means), 1)):
            values = self.X[(rows := slice(first, first + step))]
            yield rows, (values.toarray() if sp.issparse(values) else values) - self.means

    def _by_columns(self) -> np.ndarray:
        self.means = np.sum([self.shares[rows] @ values for rows, values in self._chunks()], axis=0)
        gram, sums = np.zeros((len(self.means),) * 2), np.zeros((len(self.means), self.y.shape[1]))
        for rows, values in self._chunks():
            values *= (roots := np.sqrt(self.weights[rows, None]))
            gram += values.T @ values
            sums += values.T @ (roots * self.y[rows])
        # By way of a square root, as columns of unlike scales would lose the small eigenvalues.
        root = gram.diagonal()[:, None] * (found := Factor.of(gram)).inverse_root.T
        root *= found.eigenvalues[len(found.null_space) :]
        self.axes, singular, _ = interruptibly(np.linalg.svd, root, full_matrices=False)
        self.inverse, self.sums = singular**-2, self.axes.T @ sums
        self.gains = 1 / (singular[:, None] ** 2 + self.alphas)
        return self.axes @ (self.gains.T[:, :, None] * self.sums)

    def _by_rows(self) -> np.ndarray:
        X, shares, roots = self.X, self.shares, np.sqrt(self.weights)[:, None]
        X = X if sp.issparse(X) else X - shares @ X
        kernel = interruptibly(_kernel, X)
        kernel -= shares @ kernel
        kernel = roots * (kernel - (kernel @ shares)[:, None]) * roots.T
        # The intercept's direction is made the last eigenvector, and dropped.
        level = np.sqrt(shares * (2 * kernel.trace() or 1.0))
        values, vectors = interruptibly(np.linalg.eigh, kernel + np.outer(level, level))
        values, vectors = (kept[..., : len(values) - shares.any()] for kept in (values, vectors))
        gains = 1 / (values.clip(0)[:, None] + self.alphas)
        duals = vectors @ (gains.T[:, :, None] * (vectors.T @ (roots * self.y)))
        divisors = (roots * (vectors**2 @ gains))[:, None]
        errors = duals.transpose(1, 2, 0)
        self.wide_errors = np.divide(errors, divisors, out=0 * errors, where=divisors > 0)
        return np.array([X.T @ (roots * dual) for dual in duals])


def _kernel(X: Any) -> np.ndarray:
    return (X @ X.T).toarray() if sp.issparse(X) else X @ X.T
