"""A matrix as a list of column blocks: views that kernels read, on the host or on the device."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from .._model.datafit import Size
from .._runtime.addresses import TYPES, type_code

ADDRESS, STRIDE, TYPE = range(3)
CHUNK_VALUES = 1 << 18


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


@dataclass(frozen=True)
class Dense:
    """Pieces one above another, each either one 2-D array or a list of columns of any types."""

    pieces: list[list[Array]]
    masks: dict[int, Mask] = field(default_factory=dict)  # by column, over all pieces
    fills: np.ndarray | None = None  # for each column, what a null or NaN is read as; NaN for none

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

    @property
    def mask_addresses(self) -> np.ndarray:
        addresses = np.zeros(self.size.n_columns, np.int64)
        addresses[list(self.masks)] = [mask.address for mask in self.masks.values()]
        return addresses

    @functools.cached_property
    def by_rows(self) -> bool:
        """Whether a row is an evenly spaced line of memory, closer knit than a column."""
        steps = np.diff(self.table, axis=1)
        is_joined = len(self.pieces) > 1 and self.pieces[0][0].ndim == 1
        if is_joined or self.masks or not steps.size:
            return False
        if steps[..., STRIDE:].any() or np.ptp(steps[..., ADDRESS]):
            return False
        return bool(abs(steps[0, 0, ADDRESS]) < abs(self.table[0, 0, STRIDE]))

    @functools.cached_property
    def size(self) -> Size:
        first, *_ = piece = self.pieces[0]
        n_rows = sum(len(own[0]) for own in self.pieces)
        n_columns = len(piece) if first.ndim == 1 else first.shape[1]
        return Size(n_rows, n_columns, n_rows * n_columns, is_sparse=False)

    def as_rows(self, piece: int) -> np.ndarray:
        """A piece on the host that lies `by_rows` as one 2-D array, even if it came as columns."""
        first, table = np.asarray(self.pieces[piece][0]), self.table[piece]
        strides = first.strides[0], int(table[1, ADDRESS] - table[0, ADDRESS])
        shape = len(first), len(table)
        return np.lib.stride_tricks.as_strided(first, shape, strides, writeable=False)

    def rows(self, first: int, last: int) -> np.ndarray:
        """A copy of some rows on the host, as the kernels read them. A null with no fill is NaN."""
        if len(self.arrays) == 1 and self.arrays[0].ndim == 2 and self.fills is None:
            return np.array(np.asarray(self.arrays[0])[first:last], self.dtype, order="C")
        values = np.empty((last - first, self.size.n_columns), self.dtype)
        for at in range(
            self.bounds.searchsorted(first, "right") - 1, self.bounds.searchsorted(last)
        ):
            start, piece = max(first, self.bounds[at]), self.pieces[at]
            own = slice(start - self.bounds[at], last - self.bounds[at])
            part = np.column_stack([np.asarray(array)[own] for array in piece])
            values[start - first :][: len(part)] = part
        for j, mask in self.masks.items():
            values[~mask.unpacked(last, first), j] = np.nan
        if self.fills is not None:
            np.copyto(values, self.fills, where=np.isnan(values))
        return values

    def chunks(self, part: slice = slice(None)) -> Iterator[tuple[slice, np.ndarray]]:
        """Some of the `rows` at a time, with their place."""
        rows, step = range(self.size.n_rows)[part], max(CHUNK_VALUES // self.size.n_columns, 1)
        for first in rows[::step]:
            yield slice(first, last := min(first + step, rows.stop)), self.rows(first, last)

    def map(self, move: Callable[[Any], Array]) -> "Dense":
        pieces = [[move(array) for array in piece] for piece in self.pieces]
        return Dense(pieces, {j: mask.map(move) for j, mask in self.masks.items()}, self.fills)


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


class Field(NamedTuple):
    """A categorical column. A code that is masked or out of range is null."""

    codes: Array  # integers; or with `keys`, any numbers
    mask: Mask | None
    places: np.ndarray  # int32: the block's column for each code or key, and then for null; or -1
    keys: np.ndarray | None = None  # the bits of the known numbers, as sorted int64

    @property
    def key_bytes(self) -> int:
        return 0 if self.keys is None else self.keys.nbytes

    @property
    def map_bytes(self) -> int:
        return self.key_bytes + -(-self.places.nbytes // 8) * 8

    def as_codes(self) -> "Field":
        """On the host: with contiguous codes, and no keys."""
        values = np.ascontiguousarray(self.codes)
        if self.keys is None:
            return self._replace(codes=values)
        bits, n_keys = values.view(f"u{values.itemsize}").astype(np.int64), len(self.keys)
        codes = self.keys.searchsorted(bits).clip(max=n_keys - 1)
        codes = np.where(values != values, -1, np.where(self.keys[codes] == bits, codes, n_keys))
        return Field(codes.astype(np.int32), self.mask, np.insert(self.places, n_keys, -1))

    def columns(self) -> np.ndarray:
        """On the host: each row's."""
        codes, mask, places, _ = self.as_codes()
        codes = np.asarray(codes)
        is_level = (
            (codes >= 0) & (codes < len(places) - 1) & (mask.unpacked(len(codes)) if mask else True)
        )
        return places[np.where(is_level, codes.astype(np.int64), -1)]


@dataclass(frozen=True)
class Categorical:
    """One column for each level of each field. A row has a 1 in the column of each of its codes."""

    fields: list[Field]
    level_counts: tuple[int, ...]
    dtype = np.dtype(np.float32)

    @property
    def n_levels(self) -> int:
        return sum(self.level_counts)

    @property
    def arrays(self) -> list[Array]:
        return [field.codes for field in self.fields]

    @property
    def size(self) -> Size:
        n_rows = len(self.fields[0].codes)
        return Size(n_rows, self.n_levels, n_rows * len(self.fields), True, True, self.level_counts)

    def map(self, move: Callable[[Any], Array]) -> "Categorical":
        moved = (
            f._replace(codes=move(f.codes), mask=f.mask and f.mask.map(move)) for f in self.fields
        )
        return Categorical(list(moved), self.level_counts)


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
        *others, last = sizes = [block.size for block in self.blocks]
        return last._replace(
            n_columns=sum(size.n_columns for size in sizes),
            n_values=sum(size.n_values for size in sizes),
            is_sparse=any(size.is_sparse for size in sizes),
            is_mixed=bool(others) or last.is_mixed,
        )

    def map(self, move: Callable[[Any], Array]) -> "Matrix":
        return Matrix([block.map(move) for block in self.blocks])
