"""Rows of weight 0, or with no exposure, count for nothing, and so may hold anything.

The kernels still multiply their values by 0, so those that are not finite are replaced in a copy.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from .._data.blocks.dense import Dense
from .._data.blocks.sparse import Csr
from .._data.frames import Frame
from .._runtime.threads import ThreadPool
from .fallback import Resources
from .frames import column_totals
from .moves import host_array


def without_bad_values(
    frame: Frame, weights: Any, imputes: bool, threads: ThreadPool, resources: Resources
) -> Frame:
    """The frame itself, unless it has such values. Some of the weights are 0."""
    blocks = [frame.numbers] * (frame.numbers is not None) + list(frame.lists.values())
    if all(_is_sound(block, imputes, threads, resources) for block in blocks):
        return frame
    is_ignored = host_array(weights) == 0
    coded = {
        at: own._replace(codes=host_array(own.codes), mask=own.mask and own.mask.map(host_array))
        for at, own in frame.coded.items()
    }
    return replace(
        frame,
        numbers=frame.numbers and _cleared(frame.numbers, is_ignored),
        lists={at: _cleared(block, is_ignored) for at, block in frame.lists.items()},
        coded=coded,
        null_counts={},  # any that are left are NaN, which the first pass names
    )


def _is_sound(block: Any, imputes: bool, threads: ThreadPool, resources: Resources) -> bool:
    if isinstance(block, Csr):
        block, imputes = Dense([[block.data]]), False
    if block.masks and not imputes:
        return False
    if all(isinstance(array, np.ndarray) for array in block.arrays) and not imputes:
        floats = [array for array in block.arrays if array.dtype.kind == "f"]
        return all(_has_finite_squares(array, threads) for array in floats)
    sums, counts = column_totals(block, None, threads, resources)
    is_whole = imputes or (counts == block.size.n_rows).all()
    return bool(is_whole and (abs(sums) < np.finfo(block.dtype).max ** 0.5).all())


def _has_finite_squares(array: np.ndarray, threads: ThreadPool) -> bool:
    axes = "ij"[: array.ndim]

    def squares(rows: slice) -> float:
        return np.einsum(f"{axes},{axes}", array[rows], array[rows])

    return bool(np.isfinite(threads.over(len(array), squares, array[:1].size)).all())


def _cleared(block: Any, is_ignored: np.ndarray) -> Dense | Csr:
    block = block.map(host_array)
    if isinstance(block, Csr):
        block.check(ThreadPool(1))
        data, starts = np.array(block.data), np.asarray(block.indptr)
        data[starts[0] : starts[-1]][is_ignored.repeat(np.diff(starts))] = 0
        return replace(block, data=data)
    values = block.rows(0, len(is_ignored))
    values[is_ignored] = 0
    return Dense([[values]])
