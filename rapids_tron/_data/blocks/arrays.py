"""What blocks are made of, and what each gives. Their kernels are in the backends' `blocks/ops`."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..._model.datafit import Size
from ..._runtime.addresses import TYPES
from ..._runtime.threads import ThreadPool

ANY_STREAM = -1  # before its version 3, the array interface could not name the producer's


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
        if hasattr(source, "block_until_ready"):  # JAX may not even have queued its work yet
            source.block_until_ready()
        face = source.__cuda_array_interface__
        array = cls.packed(face["data"][0], tuple(face["shape"]), face["typestr"], source)
        strides = face.get("strides") or array.strides
        stream = face.get("stream") if face.get("version", 0) >= 3 else ANY_STREAM
        return replace(array, strides=strides, stream=stream)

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
    def span(self) -> tuple[int, int]:
        """The lowest address of any entry, and the bytes from there to the end of the highest."""
        reaches = [(n - 1) * stride for n, stride in zip(self.shape, self.strides, strict=True)]
        low = sum(reach for reach in reaches if reach < 0)
        return self.address + low, sum(map(abs, reaches)) + self.dtype.itemsize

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


def readable(array: np.ndarray) -> np.ndarray:
    """The array itself, unless its type is a rare one that no kernel reads."""
    if array.dtype in TYPES or array.dtype.kind == "b":
        return array
    return array.astype(np.float32 if array.dtype.kind == "f" and array.itemsize <= 4 else float)


class Mask(NamedTuple):
    """Arrow's: bit `offset + row` is set unless the row is null."""

    bits: Array
    offset: int

    @property
    def address(self) -> int:
        """That of the first row's bit, counted in bits."""
        return 8 * address_of(self.bits) + self.offset

    def unpacked(self, last: int, first: int = 0) -> np.ndarray:
        start, bits = self.offset + first, np.asarray(self.bits)
        flags = np.unpackbits(bits[start // 8 : (self.offset + last + 7) // 8], bitorder="little")
        return flags[start % 8 :][: last - first].view(bool)

    def map(self, move: Callable[[Any], Array]) -> "Mask":
        return Mask(move(self.bits), self.offset)


class Block(Protocol):
    """Those that return values work in NumPy, on a block that lies on the host."""

    @property
    def size(self) -> Size: ...
    @property
    def dtype(self) -> np.dtype: ...
    @property
    def arrays(self) -> list[Array]: ...

    def map(self, move: Callable[[Any], Array]) -> "Block":
        """The same block, with each of its arrays moved."""

    def in_float64(self) -> Any:
        """A copy, as an array or a CSR array."""

    def scores(self, coef: np.ndarray) -> np.ndarray:
        """(outputs, rows), of a few rows. Only the coefficients that they use are read."""

    def squared_norms(self) -> np.ndarray: ...

    def check(self, threads: ThreadPool) -> None:
        """Raise if it would send a kernel outside its arrays."""
        return

    def first_not_finite(self) -> tuple[int, int, float] | None:
        """Its row, its column and its value."""
        return None
