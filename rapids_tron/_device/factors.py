"""The device's part in the Kronecker preconditioner: summing its factors, and applying them.

Their float64 matrix products are those of a pass, with some other matrix in the place of X.
"""

import math
from typing import Any

import numpy as np
from numba import cuda, uint64

from .._data.blocks.arrays import DeviceArray
from .._data.blocks.dense import Dense
from .._model.datafit import GRAM, Factors, Query
from .._model.loss import Loss
from .._model.passes import Job
from .blocks.dense.block import dense_blocks, dense_table_bytes
from .blocks.dense.many import add_sums
from .layout import THREADS
from .matrix import DeviceMatrix, as_if_cached
from .row_step import Operands, planes_of
from .runtime.kernels import Grid, kernel
from .runtime.memory import Workspace


class RightFactor:
    """A float64 matrix on the device, by which others are multiplied."""

    def __init__(self, name: str, matrix: DeviceArray, space: Workspace) -> None:
        self.shape = _, width = matrix.shape
        space.reserve({f"{name} table": dense_table_bytes([0, width])})
        table = space[f"{name} table"]
        dense = Dense([[matrix]])
        (self.block,) = dense_blocks(dense, [0, width], False, table, space.channel, False)

    def add_product(self, left: int, n_vectors: int, out: int, depth: int | None = None) -> None:
        """Of the C-ordered matrix at `left`; with a `depth`, of only so many of its columns."""
        pitch, width = self.shape
        job = Job(0, depth or pitch, n_vectors, staging=left, staging_pitch=pitch)
        add_sums(self.block, job, Operands(width, width, gradient=out), np.float64)


def _matrix(address: int, *shape: int) -> DeviceArray:
    return DeviceArray.packed(address, shape, np.float64, None)


class Turner:
    """x ↦ QᵀxU and back."""

    def __init__(self, shape: tuple[int, int], space: Workspace) -> None:
        (n, width), self.space = shape, space
        space.reserve({"Q": 16 * n * n, "U": 8 * width * width, "half turned": 8 * n * width})
        U, half = _matrix(space["U"], width, width), _matrix(space["half turned"], n, width)
        self.rights = RightFactor("U", U, space), RightFactor("Uᵀ", U.T, space)
        self.half = RightFactor("half turned", half, space)
        self.Q = self.U = np.empty(0)

    def add_turned(self, x: int, Q: np.ndarray, U: np.ndarray, back: bool, out: int) -> None:
        space, half = self.space, self.space["half turned"]
        if Q is not self.Q:
            space.channel.send(np.stack([Q.T, Q]), space["Q"])
        if U is not self.U:
            space.channel.send(U, space["U"])
        self.Q, self.U = Q, U
        space.channel.clear(half, space.size_of("half turned"))
        self.rights[back].add_product(x, len(Q), half)
        self.half.add_product(space["Q"] + back * Q.nbytes, len(Q), out)


@kernel
def pool_curvatures(job: Job, is_coupled: bool) -> None:
    """`Factors.add_rows`: the scores become m / √Σm, and the first row of D their sum's D."""
    shares, cached = planes_of(job)
    i = cuda.blockIdx.y * THREADS + cuda.threadIdx.x
    while i < job.last - job.first:
        total = squares = 0.0
        for k in range(job.n_outputs):
            total += cached[k, uint64(i)]
        scale = 1 / math.sqrt(total) if is_coupled and total > 0 else 0.0
        for k in range(job.n_outputs):
            shares[k, uint64(i)] = share = scale * cached[k, uint64(i)]
            squares += share * share
        cached[0, uint64(i)] = max(total - squares, 0.0)
        i += cuda.gridDim.y * THREADS


def sum_factors(X: DeviceMatrix, loss: Loss, job: Job, query: Query, coefficients: int) -> Factors:
    factors, space = Factors.zeros(job.n_outputs, X.size.n_columns, query), X.space
    space.reserve(
        {"coupling": factors.coupling.nbytes}
        | ({"gram": factors.gram.nbytes} if factors.gram.size else {})
    )
    sums: dict[str, Any] = {name: values for name, values in vars(factors).items() if values.size}
    for name, values in sums.items():
        X.channel.clear(space[name], values.nbytes)
    out = X.operands(coefficients=coefficients, curvature=space["gram"])
    address, n_staged = X.stages
    shares = RightFactor("shares", _matrix(address, job.n_outputs, n_staged).T, space)
    for chunk in X.chunks(job):
        X.derive(loss, chunk, out, query.precise)
        n_rows = chunk.last - chunk.first
        X.channel.launch(pool_curvatures, Grid(1, n_rows, THREADS), chunk, loss.is_coupled)
        if loss.is_coupled:
            shares.add_product(chunk.staging, job.n_outputs, space["coupling"], n_rows)
        if query.curvature == GRAM:
            X.add_gram(as_if_cached(chunk)._replace(n_outputs=1), out, query.precise)
    factors.coupling = X.channel.read(_matrix(space["coupling"], *factors.coupling.shape))
    if factors.gram.size:
        factors.gram = X.whole_gram(X.channel.read(_matrix(space["gram"], factors.gram.size)), 1)[0]
    return factors
