"""A matrix on the device, uploaded if need be, and the launches of the kernels that read it."""

from typing import Any

import numpy as np

from .._data.matrix import TYPE, Block, Csr, Dense, DeviceArray, Matrix, address_of
from .._model.losses import Loss
from .._model.terms import GRAM, NO_CURVATURE, BadIndicesError
from .._runtime.addresses import TYPES, type_code
from . import dense, sparse
from .dense_tiles import Source
from .footprint import BAD_INDICES, CHUNK, HEADER, THREADS, Footprint, rounded
from .memory import Workspace
from .rows import PREDICT, Job


class Resident:
    def __init__(self, footprint: Footprint, space: Workspace) -> None:
        self.footprint, self.space, self.channel = footprint, space, space.channel
        self.size, self.dtype = footprint.matrix.size, footprint.matrix.dtype
        self.real: Any = self.dtype.type
        arrays = footprint.matrix.arrays
        for producer in {array.stream for array in arrays if isinstance(array, DeviceArray)}:
            self.channel.follow(producer)

    def job(self, mode: int, first: int, last: int) -> Job:
        names = ("coefficients", "sums", "scratch", "partials")
        addresses: dict[str, Any] = {name: self.space[name] for name in names}
        shape = self.size.n_rows, self.size.n_columns, self.footprint.n_outputs
        return Job(mode, first, last, *shape, **addresses)

    def blocks(self, job: Job) -> int:
        return max(1, min(self.footprint.blocks, -((job.first - job.last) // THREADS)))

    def header(self) -> np.ndarray:
        return self.channel.fetch(
            DeviceArray.packed(self.space["sums"], (HEADER,), np.float64, None)
        )

    def run(self, job: Job, loss: Loss, precise: bool) -> None:
        raise NotImplementedError

    def compact(self, job: Job) -> None:
        raise NotImplementedError

    def symmetrised(self, grams: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def is_single(self, precise: bool) -> bool:
        return False


class DenseResident(Resident):
    def __init__(self, matrix: Dense, footprint: Footprint, space: Workspace) -> None:
        super().__init__(footprint, space)
        if not Matrix([matrix]).on_device:
            matrix = self._upload(matrix)
        self.channel.send(matrix.table[0], space["table"])
        self.X = Source(space["table"], matrix.by_rows)
        is_uniform = (matrix.table[..., TYPE] == type_code(self.dtype)).all()
        self.stored: Any = self.real if is_uniform else None
        if space["compact_data"]:
            compact = self._columns(space["compact_data"], footprint.compact_rows)
            self.channel.send(compact.table[0], space["compact_table"])

    def _columns(self, address: int, n_rows: int) -> Dense:
        """A column-major matrix whose columns each start on a sector."""
        strides = self.dtype.itemsize, self.dtype.itemsize * rounded(n_rows, CHUNK)
        return Dense(
            [[DeviceArray(address, (n_rows, self.size.n_columns), strides, self.dtype, None)]]
        )

    def _upload(self, matrix: Dense) -> Dense:
        n_rows, n_columns, *_ = self.size
        if matrix.by_rows:
            block = DeviceArray.packed(self.space["data"], (n_rows, n_columns), self.dtype, None)
            self.channel.send(matrix.as_rows(), block.address, self.dtype)
            return Dense([[block]])
        placed = self._columns(self.space["data"], n_rows)
        for start, piece in zip(matrix.bounds.tolist(), matrix.pieces, strict=False):
            columns: Any = piece if piece[0].ndim == 1 else piece[0].T
            for column, address in zip(columns, placed.table[0, :, 0].tolist(), strict=True):
                self.channel.send(column, address + start * self.dtype.itemsize, self.dtype)
        return placed

    def is_single(self, precise: bool) -> bool:
        return self.dtype == np.float32 and not precise

    def run(self, job: Job, loss: Loss, precise: bool) -> None:
        real: Any = np.float32 if self.is_single(precise) else np.float64
        X = Source(self.space["compact_table"], False) if job.is_compact else self.X
        separate = job.curvature == GRAM and not self.footprint.fuses_gram()
        fused = dense.fused_pass(loss.function, loss.is_builtin, self.stored, real)
        first = job._replace(curvature=NO_CURVATURE) if separate else job
        self.channel.launch(fused, self.blocks(job), X, first)
        if separate:
            n_chunks = self.size.n_columns // CHUNK + 1
            n_pairs = job.n_outputs * n_chunks * (n_chunks + 1) // 2
            grid = -(-self.blocks(job) // n_pairs), n_pairs
            self.channel.launch(dense.gram_pass(loss.is_softmax, self.stored, real), grid, X, job)

    def compact(self, job: Job) -> None:
        kernel = dense.compaction(self.stored, self.real)
        target = self.space["compact_data"], self.footprint.compact_rows
        self.channel.launch(kernel, self.blocks(job), self.X, job, *target)

    def symmetrised(self, grams: np.ndarray) -> np.ndarray:
        return grams + np.tril(grams, -1).transpose(0, 2, 1)


class SparseResident(Resident):
    def __init__(self, matrix: Csr, footprint: Footprint, space: Workspace) -> None:
        super().__init__(footprint, space)
        data, indices, indptr = (
            self._place(matrix, name) for name in ("data", "indices", "indptr")
        )
        self.stored: Any = self.real if matrix.data.dtype == self.dtype else None
        self.index_type: Any = matrix.indices.dtype.type
        data_size, index_size, extent_size = (array.dtype.itemsize for array in matrix.arrays)
        self.X = sparse.Source(
            *(data, data_size, type_code(matrix.data.dtype)),
            *(indices, index_size, indptr, indptr + extent_size, extent_size),
        )
        extents = space["compact_extents"]
        self.compact_X = sparse.Source(
            *(space["compact_data"], self.dtype.itemsize, TYPES.index(self.dtype)),
            *(
                space["compact_indices"],
                index_size,
                extents,
                extents + 8 * footprint.compact_rows,
                8,
            ),
        )
        if Matrix([matrix]).on_device:  # a host matrix was checked there
            job = self.job(PREDICT, 0, self.size.n_rows)
            self.channel.clear(job.sums, 8 * HEADER)
            self.channel.launch(
                sparse.check_indices, self.blocks(job), self.X, job, len(matrix.data)
            )
            if self.header()[BAD_INDICES]:
                raise BadIndicesError

    def _place(self, matrix: Csr, name: str) -> int:
        array = getattr(matrix, name)
        if Matrix([matrix]).on_device:
            return address_of(array)
        self.channel.send(array, self.space[name])
        return self.space[name]

    def run(self, job: Job, loss: Loss, precise: bool) -> None:
        fused = sparse.fused_pass(loss.function, loss.is_builtin, self.stored)
        self.channel.launch(
            fused, self.blocks(job), self.compact_X if job.is_compact else self.X, job
        )

    def compact(self, job: Job) -> None:
        kernel = sparse.compaction(self.stored, self.real, self.index_type)
        self.channel.launch(kernel, self.blocks(job), self.X, job, self.compact_X)

    def symmetrised(self, grams: np.ndarray) -> np.ndarray:
        return grams + grams.transpose(0, 2, 1)


def make_resident(footprint: Footprint, space: Workspace) -> Resident:
    matrix: Block = footprint.matrix
    if isinstance(matrix, Dense):
        return DenseResident(matrix, footprint, space)
    return SparseResident(matrix, footprint, space)
