"""The data fit's Hessian in centred coordinates, where the intercept is b + μᵀw.

A free intercept has no penalty to see that change, and the columns' means drop out. XᵀDX loses
the variance of a column that is small beside its mean; a product with eⱼ - μⱼ e_b does not.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._model.datafit import DIAGONAL, DataFit, NotFiniteError, Query, Size
from ..tolerances import CLEAR, least_variance, score_rounding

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
        return self.of_gradient(self.of_gradient(grams).mT.copy())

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

    def refined(self, moments: np.ndarray, product: BlockProduct) -> "Centring":
        """A long sum's rounding leaves a mean a little out, which would pass for variance."""
        means = self.means.copy()
        for some, rows in self.rows(product, self.cancelled_columns(moments)):
            means[:, some] += np.nan_to_num(rows[..., -1] / moments[:, -1:], posinf=0, neginf=0)
        return Centring(means)

    def cancelled_columns(self, moments: np.ndarray, precise: bool = True) -> np.ndarray:
        """Those whose variance a subtraction cannot find."""
        is_lost = self.of_diagonal(moments) < least_variance(precise) * moments
        return np.flatnonzero((is_lost & (moments > 0)).any(axis=0))


class Variances(NamedTuple):
    """The diagonal of the centred matrices."""

    centring: Centring
    values: np.ndarray
    is_constant: np.ndarray  # as far as float64 can tell. Such a column's value is 0

    @classmethod
    def of(
        cls, moments: np.ndarray, centring: Centring, n_rows: int, product: BlockProduct
    ) -> "Variances":
        values, cancelled = centring.of_diagonal(moments), centring.cancelled_columns(moments)
        centring = centring.refined(moments, product)
        for some, rows in centring.rows(product, cancelled):
            values[:, some] = rows[:, np.arange(len(some)), some]
        constant = is_constant(values, moments, n_rows)
        return cls(centring, values.clip(0) * ~constant, constant)


class Gram(NamedTuple):
    """Each output's XᵀDX, centred. A constant column has only zeros."""

    centring: Centring
    matrices: np.ndarray
    is_constant: np.ndarray

    @classmethod
    def of(
        cls, sums: np.ndarray, is_centred: bool, n_rows: int, product: BlockProduct | None
    ) -> "Gram":
        """About its own means. Products find what has cancelled; without them it stays lost."""
        centring = Centring(means_of(sums[:, -1]) * is_centred)
        if product:
            centring = centring.refined(diagonals(sums), product)
        return cls.about(centring, sums, n_rows, product)

    @classmethod
    def about(
        cls, centring: Centring, sums: np.ndarray, n_rows: int, product: BlockProduct | None
    ) -> "Gram":
        matrices, moments = centring.of_matrices(sums), diagonals(sums)
        if product:
            cancelled = np.flatnonzero((diagonals(matrices) < CLEAR * moments).any(axis=0))
            for some, rows in centring.rows(product, cancelled):
                matrices[:, :, some], matrices[:, some] = rows.mT, rows
        constant = is_constant(diagonals(matrices), moments, n_rows)
        matrices[constant] = matrices.mT[constant] = 0.0
        return cls(centring, matrices, constant)

    @property
    def variances(self) -> Variances:
        return Variances(self.centring, diagonals(self.matrices).clip(0), self.is_constant)


def diagonals(matrices: np.ndarray) -> np.ndarray:
    return matrices.diagonal(axis1=1, axis2=2)


def is_constant(variances: np.ndarray, moments: np.ndarray, n_rows: int) -> np.ndarray:
    return (variances < score_rounding(n_rows) * moments) & (moments > 0)


def means_of(sums: np.ndarray) -> np.ndarray:
    """From Σ Dᵢxᵢ, which ends in Σ Dᵢ. They end in 0, and are all 0 if no row is active."""
    means = sums / sums[:, -1:]
    means[~np.isfinite(means)] = means[:, -1] = 0.0
    return means


def deviations(squares: DataFit, size: Size) -> np.ndarray:
    """The columns' standard deviations, from least squares, whose D is 2s. A constant has 1."""
    query = Query(np.zeros((1, size.n_columns + 1)), DIAGONAL, products_follow=True)
    moments = squares.evaluate(query).curvature
    if not np.isfinite(moments).all():
        raise NotFiniteError
    intercept = np.eye(1, size.n_columns + 1, size.n_columns)
    centring = Centring(means_of(squares.product(query, intercept)))
    variances = Variances.of(moments, centring, size.n_rows, partial(squares.block_product, query))
    values = variances.values[0, :-1] / moments[0, -1] * size.n_rows / max(size.n_rows - 1, 1)
    return np.sqrt(np.where(values > 0, values, 1.0))
