"""The data fit's Hessian in centred coordinates, where the intercept is b + μᵀw.

A free intercept has no penalty to see that change, and the columns' means drop out. XᵀDX loses
the variance of a column that is small beside its mean; a product with eⱼ - μⱼ e_b does not.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._model.datafit import DIAGONAL, DataFit, NotFiniteError, Query, Size
from .basis import LEAST_ROWS

# The share of a second moment that its variance must have to be found by subtraction.
FLOAT32_SHARE, FLOAT64_SHARE = 1e-3, 1e-7
BLOCK_VALUES = 1 << 22  # of the vectors in one block product

BlockProduct = Callable[[np.ndarray], np.ndarray]  # of (outputs, vectors, columns + 1)


class Centring(NamedTuple):
    means: np.ndarray  # (outputs, columns + 1), ending in 0

    def of_gradient(self, gradient: np.ndarray) -> np.ndarray:
        means = self.means if gradient.ndim == 2 else self.means[:, None]
        return gradient - gradient[..., -1:] * means

    def of_step(self, step: np.ndarray, sign: float = 1.0) -> np.ndarray:
        """Into these coordinates; with a sign of -1, back."""
        means, step = self.means if step.ndim == 2 else self.means[:, None], step.copy()
        step[..., -1] += sign * np.einsum("...j,...j->...", step, means)
        return step

    def of_diagonal(self, moments: np.ndarray) -> np.ndarray:
        return moments - moments[:, -1:] * self.means**2

    def of_matrices(self, grams: np.ndarray) -> np.ndarray:
        return self.of_gradient(self.of_gradient(grams).transpose(0, 2, 1).copy())

    def rows(
        self, product: BlockProduct, columns: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Some of the columns at a time, with their rows of each output's matrix."""
        step = max(BLOCK_VALUES // self.means.size, 1)
        for first in range(0, len(columns), step):
            some = columns[first : first + step]
            units = np.zeros((len(self.means), len(some), self.means.shape[1]))
            units[:, np.arange(len(some)), some] = 1.0
            yield some, self.of_gradient(product(self.of_step(units, -1.0)))

    def refine_means(self, product: BlockProduct, columns: np.ndarray, d_sums: np.ndarray) -> None:
        """A long sum's rounding leaves a mean a little out, which would pass for variance."""
        for some, rows in self.rows(product, columns):
            errors = rows[..., -1] / d_sums[:, None]
            self.means[:, some] += np.nan_to_num(errors, posinf=0, neginf=0)

    def refine_matrices(
        self, matrices: np.ndarray, product: BlockProduct, columns: np.ndarray
    ) -> None:
        for some, rows in self.rows(product, columns):
            matrices[:, :, some], matrices[:, some] = rows.transpose(0, 2, 1), rows

    def refine_diagonal(
        self, diagonal: np.ndarray, product: BlockProduct, columns: np.ndarray
    ) -> None:
        for some, rows in self.rows(product, columns):
            diagonal[:, some] = rows[:, np.arange(len(some)), some]


def cancelled_columns(variances: np.ndarray, moments: np.ndarray, precise: bool) -> np.ndarray:
    share = FLOAT64_SHARE if precise else FLOAT32_SHARE
    return np.flatnonzero((variances < share * moments).any(axis=0))


def is_constant(variances: np.ndarray, moments: np.ndarray, n_rows: int) -> np.ndarray:
    """As far as float64 can tell."""
    return variances < np.finfo(float).eps ** 2 * max(n_rows, LEAST_ROWS) * moments


def means_of(sums: np.ndarray) -> np.ndarray:
    """From Σ Dᵢxᵢ, which ends in Σ Dᵢ. They end in 0, and are all 0 if no row is active."""
    means = sums / sums[:, -1:]
    means[~np.isfinite(means)] = means[:, -1] = 0.0
    return means


def deviations(squares: DataFit, size: Size) -> np.ndarray:
    """The columns' standard deviations, from least squares, whose D is 2s. A constant has 1."""
    query = Query(np.zeros((1, size.n_columns + 1)), DIAGONAL, products_follow=True)
    moments, product = squares.evaluate(query).curvature, partial(squares.block_product, query)
    if not np.isfinite(moments).all():
        raise NotFiniteError
    intercept = np.eye(1, size.n_columns + 1, size.n_columns)
    centring = Centring(means_of(squares.product(query, intercept)))
    variances = centring.of_diagonal(moments)
    cancelled = cancelled_columns(variances, moments, precise=True)
    centring.refine_means(product, cancelled, moments[:, -1])
    centring.refine_diagonal(variances, product, cancelled)
    varies = (variances > 0) & ~is_constant(variances, moments, size.n_rows)
    variances *= size.n_rows / max(size.n_rows - 1, 1) / moments[0, -1]
    return np.sqrt(np.where(varies, variances, 1.0))[0, :-1]
