"""Arrays and null masks, on the host or on the device."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from ..._runtime.addresses import TYPES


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
