"""A matrix as a list of column blocks: views that kernels read, on the host or on the device."""

import functools
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._model.terms import Size
from .._runtime.addresses import type_code

ADDRESS, STRIDE, TYPE = range(3)


@dataclass(frozen=True)
class DeviceArray:
    """A strided array in device memory, which `owner` keeps alive."""

    address: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]
    dtype: np.dtype
    owner: Any = field(repr=False)
    stream: int | None = None  # the producer's, where it names one

    @classmethod
    def packed(cls, address: int, shape: tuple[int, ...], dtype: Any, owner: Any) -> "DeviceArray":
        dtype = np.dtype(dtype)
        strides = tuple(dtype.itemsize * math.prod(shape[axis + 1 :]) for axis in range(len(shape)))
        return cls(address, shape, strides, dtype, owner)

    @classmethod
    def of(cls, source: Any) -> "DeviceArray":
        face = source.__cuda_array_interface__
        array = cls.packed(face["data"][0], tuple(face["shape"]), face["typestr"], source)
        return replace(
            array, strides=face.get("strides") or array.strides, stream=face.get("stream")
        )

    @property
    def __cuda_array_interface__(self) -> dict[str, Any]:
        layout = {"shape": self.shape, "strides": self.strides, "typestr": self.dtype.str}
        return {**layout, "data": (self.address, False), "version": 3}

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    @property
    def T(self) -> "DeviceArray":
        return replace(self, shape=self.shape[::-1], strides=self.strides[::-1])

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: int | slice) -> "DeviceArray":
        if isinstance(index, slice):
            rows, stride = range(len(self))[index], self.strides[0]
            layout = (len(rows), *self.shape[1:]), (rows.step * stride, *self.strides[1:])
            address = self.address + rows.start * stride
            return replace(self, address=address, shape=layout[0], strides=layout[1])
        address = self.address + index * self.strides[0]
        return replace(self, address=address, shape=self.shape[1:], strides=self.strides[1:])


Array = np.ndarray | DeviceArray


def address_of(array: Array) -> int:
    return array.address if isinstance(array, DeviceArray) else array.__array_interface__["data"][0]


@dataclass(frozen=True)
class Dense:
    """Pieces one above another, each either one 2-D array or a list of columns of any types."""

    pieces: list[list[Array]]

    @property
    def arrays(self) -> list[Array]:
        return [array for piece in self.pieces for array in piece]

    @functools.cached_property
    def dtype(self) -> np.dtype:
        """float32 if that holds every value exactly."""
        return np.result_type(np.float32, *{array.dtype for array in self.pieces[0]})

    @functools.cached_property
    def bounds(self) -> np.ndarray:
        return np.cumsum([0, *(len(piece[0]) for piece in self.pieces)])

    @functools.cached_property
    def table(self) -> np.ndarray:
        """(pieces, columns, 3): each column's ADDRESS, STRIDE in bytes and TYPE."""
        return np.stack([_describe(piece) for piece in self.pieces])

    @functools.cached_property
    def by_rows(self) -> bool:
        """Whether a row is an evenly spaced line of memory, closer knit than a column."""
        steps = np.diff(self.table, axis=1)
        if (
            len(self.pieces) > 1
            or not steps.size
            or steps[..., STRIDE:].any()
            or np.ptp(steps[..., ADDRESS])
        ):
            return False
        return bool(abs(steps[0, 0, ADDRESS]) < abs(self.table[0, 0, STRIDE]))

    @property
    def size(self) -> Size:
        n_rows, n_columns = int(self.bounds[-1]), self.table.shape[1]
        return Size(n_rows, n_columns, n_rows * n_columns, is_sparse=False)

    def as_rows(self) -> np.ndarray:
        """A host matrix that lies `by_rows` as one 2-D array, even if it came as columns."""
        first = np.asarray(self.pieces[0][0])
        strides = first.strides[0], int(self.table[0, 1, ADDRESS] - self.table[0, 0, ADDRESS])
        return np.lib.stride_tricks.as_strided(first, self.size[:2], strides, writeable=False)

    def map(self, move: Callable[[Any], Array]) -> "Dense":
        return Dense([[move(array) for array in piece] for piece in self.pieces])


def _describe(piece: list[Array]) -> np.ndarray:
    first = piece[0]
    if first.ndim == 1:
        return np.array(
            [(address_of(c), c.strides[0], type_code(c.dtype)) for c in piece], np.int64
        )
    table = np.empty((first.shape[1], 3), np.int64)
    table[:, ADDRESS] = address_of(first) + first.strides[1] * np.arange(len(table))
    table[:, STRIDE:] = first.strides[0], type_code(first.dtype)
    return table


@dataclass(frozen=True)
class Csr:
    """Contiguous arrays. Indices may be unsorted or repeated; their range is checked before use."""

    data: Array
    indices: Array
    indptr: Array
    n_columns: int

    @property
    def arrays(self) -> list[Array]:
        return [self.data, self.indices, self.indptr]

    @property
    def dtype(self) -> np.dtype:
        return np.result_type(np.float32, self.data.dtype)

    @property
    def size(self) -> Size:
        return Size(len(self.indptr) - 1, self.n_columns, len(self.data), is_sparse=True)

    def map(self, move: Callable[[Any], Array]) -> "Csr":
        return Csr(move(self.data), move(self.indices), move(self.indptr), self.n_columns)


@dataclass(frozen=True)
class Categorical:
    """One column for each level, of which a row has a 1 in that of its code, if it is in range."""

    codes: Array  # contiguous integers
    n_levels: int
    dtype = np.dtype(np.float32)

    @property
    def arrays(self) -> list[Array]:
        return [self.codes]

    @property
    def size(self) -> Size:
        return Size(len(self.codes), self.n_levels, len(self.codes), is_sparse=True)

    def map(self, move: Callable[[Any], Array]) -> "Categorical":
        return Categorical(move(self.codes), self.n_levels)


Block = Dense | Csr | Categorical


@dataclass(frozen=True)
class Matrix:
    """Blocks side by side, all on the host or all on the device."""

    blocks: list[Block]

    @property
    def arrays(self) -> list[Array]:
        return [array for block in self.blocks for array in block.arrays]

    @functools.cached_property
    def on_device(self) -> bool:
        return isinstance(self.blocks[0].arrays[0], DeviceArray)

    @functools.cached_property
    def dtype(self) -> np.dtype:
        return np.result_type(*(block.dtype for block in self.blocks))

    @property
    def starts(self) -> list[int]:
        """Each block's first column."""
        widths = (block.size.n_columns for block in self.blocks[:-1])
        return list(itertools.accumulate(widths, initial=0))

    @functools.cached_property
    def size(self) -> Size:
        n_rows, widths, counts, are_sparse, _ = zip(*(b.size for b in self.blocks), strict=True)
        return Size(n_rows[0], sum(widths), sum(counts), any(are_sparse), len(self.blocks))

    def map(self, move: Callable[[Any], Array]) -> "Matrix":
        return Matrix([block.map(move) for block in self.blocks])
