"""Each column's part of each row's score. A thread takes a row."""

import functools
from typing import Any, NamedTuple

import numpy as np
from numba import cuda, int64

from .._data.blocks.arrays import DeviceArray
from .._model.datafit import NotFiniteError
from .blocks.categorical import CategoricalBlock, CodesView, column_of
from .blocks.dense.patches import DenseView, columns_at
from .layout import THREADS
from .matrix import DeviceMatrix
from .primitives.columns import load_patch
from .primitives.intrinsics import add_warp_sum, pointer_at
from .runtime.kernels import Grid, kernel


class Parts(NamedTuple):
    """The addresses of a block's coefficients, and of the result's column for each."""

    coefficients: int
    owners: int
    out: int
    n_rows: int
    poison: int  # it becomes NaN unless all are finite


@functools.cache
def numbers_kernel(stored: Any, real: type) -> Any:
    def parts_of_numbers(X: DenseView, parts: Parts, n_columns: int) -> None:
        w, owners = pointer_at(parts.coefficients, np.float64), pointer_at(parts.owners, np.int64)
        row, poison = cuda.blockIdx.y * THREADS + cuda.threadIdx.x, 0.0
        while row < parts.n_rows:
            total = 0.0  # of a list's entries so far
            for j in range(n_columns):
                ((x,),) = load_patch(stored, np.float64, columns_at(X, (int64(j),)), (row,))
                total += w[j] * x
                if j + 1 == n_columns or owners[j + 1] != owners[j]:
                    pointer_at(parts.out, real)[owners[j] * parts.n_rows + row] += total
                    poison, total = poison + (total - total), 0.0
            row += cuda.gridDim.y * THREADS
        add_warp_sum(parts.poison, poison)

    return kernel(parts_of_numbers)


@functools.cache
def levels_kernel(real: type) -> Any:
    def parts_of_levels(X: CodesView, parts: Parts, has_intercept: bool) -> None:
        w, owners = pointer_at(parts.coefficients, np.float64), pointer_at(parts.owners, np.int64)
        row, out = cuda.blockIdx.y * THREADS + cuda.threadIdx.x, pointer_at(parts.out, real)
        while row < parts.n_rows:
            for field in range(X.n_fields + has_intercept):
                j = column_of(X, field, row) if field < X.n_fields else X.n_levels
                if j >= 0:
                    out[owners[j] * parts.n_rows + row] = w[j]
            row += cuda.gridDim.y * THREADS

    return kernel(parts_of_levels)


def put_contributions(X: DeviceMatrix, owners: np.ndarray, out: DeviceArray) -> None:
    """`owners` has the intercept's last. The coefficients are in their buffer."""
    space, channel, first = X.space, X.channel, 0
    real: Any = out.dtype.type
    channel.send(owners, space["owners"], np.dtype(np.int64))
    channel.clear(out.address, out.nbytes)
    poison, grid = X.scalars.claim(), Grid(1, X.size.n_rows, THREADS)
    for block in X.blocks:
        own = space["coefficients"] + 8 * first, space["owners"] + 8 * first
        parts = Parts(*own, out.address, X.size.n_rows, poison.address)
        has_intercept = block is X.blocks[-1]
        if isinstance(block, CategoricalBlock):
            channel.launch(levels_kernel(real), grid, block.X, parts, has_intercept)
        else:
            n_columns = block.n_columns + has_intercept
            channel.launch(numbers_kernel(block.stored, real), grid, block.X, parts, n_columns)
        first += block.n_columns
    if float(poison) != 0:
        raise NotFiniteError
