"""Columns of numbers, in any layout and of any types."""

import functools
import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..._model.datafit import Size
from ..._runtime.addresses import type_code
from .arrays import Array, Block, Mask, address_of

ADDRESS, STRIDE, TYPE = range(3)
CHUNK_VALUES = 1 << 18
WIDE = 1 << 14  # coefficients, from which to convert them would outlast scoring a row


@dataclass(frozen=True)
class Dense(Block):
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
        """Whether a row is evenly spaced in memory, closer knit than a column."""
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

    def in_float64(self) -> np.ndarray:
        return self.rows(0, self.size.n_rows).astype(float)

    def scores(self, coef: np.ndarray) -> np.ndarray:
        rows = self.rows(0, self.size.n_rows)
        if coef.size >= WIDE and np.isfinite(scores := coef @ rows.T).all():
            return scores
        return coef @ rows.T.astype(float)

    def squared_norms(self) -> np.ndarray:
        return np.concatenate([np.square(x, dtype=float).sum(axis=1) for _, x in self.chunks()])

    def first_not_finite(self) -> tuple[int, int, float] | None:
        for rows, values in self.chunks():
            if not np.isfinite(values).all():
                row, column = np.argwhere(~np.isfinite(values))[0]
                return rows.start + row, column, values[row, column]
        return None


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


def side_by_side(blocks: list[Dense]) -> Dense:
    """One view of the columns of all, cut wherever any of them is."""
    if len(blocks) == 1:
        return blocks[0]
    bounds = np.unique(np.concatenate([block.bounds for block in blocks])).tolist()
    pieces: list[list[Array]] = [[] for _ in bounds[1:]]
    masks: dict[int, Mask] = {}
    fills = np.empty(0)
    for block in blocks:
        for piece, (first, last) in zip(pieces, itertools.pairwise(bounds), strict=True):
            at = int(block.bounds.searchsorted(first, "right")) - 1
            arrays, start = block.pieces[at], int(block.bounds[at])
            columns: Any = arrays if arrays[0].ndim == 1 else arrays[0].T
            piece += [columns[j][first - start : last - start] for j in range(len(columns))]
        masks |= {len(fills) + j: mask for j, mask in block.masks.items()}
        none = np.full(block.size.n_columns, np.nan)
        fills = np.append(fills, none if block.fills is None else block.fills)
    return Dense(pieces, masks, None if np.isnan(fills).all() else fills)
