"""Categorical columns, held as codes and read as if they were one-hot."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ..._model.datafit import Size
from .arrays import Array, Block, Mask


class Field(NamedTuple):
    """A categorical column. A code that is masked or out of range is null."""

    codes: Array  # integers; or with `keys`, any numbers
    mask: Mask | None
    places: np.ndarray  # int32: the block's column for each code or key, and then for null; or -1
    keys: np.ndarray | None = None  # the bits of the known numbers, as sorted int64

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
        is_valid = mask.unpacked(len(codes)) if mask else True
        is_level = (codes >= 0) & (codes < len(places) - 1) & is_valid
        return places[np.where(is_level, codes.astype(np.int64), -1)]


@dataclass(frozen=True)
class Categorical(Block):
    """One column for each level of each field. A row has a 1 in the column of each of its codes."""

    fields: list[Field]
    level_counts: tuple[int, ...]

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(np.float32)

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

    def in_float64(self) -> Any:
        columns = np.column_stack([field.columns() for field in self.fields])
        places = np.nonzero(columns >= 0)[0], columns[columns >= 0]
        return sp.csr_array((np.ones(len(places[0])), places), self.size[:2])

    def scores(self, coef: np.ndarray) -> np.ndarray:
        columns = np.array([field.columns() for field in self.fields])
        return np.array([w[columns].sum(axis=0, dtype=float, where=columns >= 0) for w in coef])

    def squared_norms(self) -> np.ndarray:
        return np.full(self.size.n_rows, float(len(self.fields)))
