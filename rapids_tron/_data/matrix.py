"""A matrix as a list of column blocks."""

import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._model.datafit import Size
from .blocks.arrays import Array, Block, DeviceArray


@dataclass(frozen=True)
class Matrix:
    """Blocks side by side, all on the host or all on the device.

    XᵀDX needs them as frames give them: dense ones, and then any categorical one.
    """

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

    def joined_gram(self, of_numbers: np.ndarray, of_levels: np.ndarray) -> np.ndarray:
        """Each output's XᵀDX, from that of the numbers and the intercept, and the levels' rows.

        Such a row has the level's sums with those, and then half of its sums with the levels.
        A stand-in for the numbers of a frame that has none is dropped.
        """
        width, n_levels = of_numbers.shape[1], of_levels.shape[1]
        across, half = np.split(of_levels, [width], axis=2)
        among = half + half.transpose(0, 2, 1)
        gram = np.block([[of_numbers, across.transpose(0, 2, 1)], [across, among]])
        order = np.r_[: self.size.n_columns - n_levels, width : width + n_levels, width - 1]
        return gram.take(order, axis=1).take(order, axis=2)

    def map(self, move: Callable[[Any], Array]) -> "Matrix":
        return Matrix([block.map(move) for block in self.blocks])

    def in_float64(self) -> Any:
        first, *others = blocks = [block.in_float64() for block in self.blocks]
        if others and self.size.is_sparse:
            return sp.hstack(list(map(sp.csr_array, blocks)), "csr")
        return np.hstack(blocks) if others else first
