"""Pinned host memory. It is slow to get, so some is kept; and never paged out, so only some."""

import ctypes
import threading

import numpy as np
from cuda.bindings import driver

from ..._data.blocks.arrays import address_of
from ..layout import rounded
from .context import call, driver_allocation, entered

MAX_KEPT_BYTES = 64 << 20
GRAIN = 1 << 20

_kept: list[np.ndarray] = []  # the longest unused first
_lock = threading.Lock()


def take(n_bytes: int, device: int) -> np.ndarray:
    """A block of at least that size, for any GPU. It must be given back, and then not touched."""
    size = rounded(max(n_bytes, 1), GRAIN)
    with _lock:
        for at, block in enumerate(_kept):
            if block.size == size:
                return _kept.pop(at)
    with entered(device), driver_allocation(n_bytes):
        address = call(driver.cuMemHostAlloc, size, driver.CU_MEMHOSTALLOC_PORTABLE)
    return np.ctypeslib.as_array((ctypes.c_uint8 * size).from_address(int(address)))


def give_back(block: np.ndarray) -> None:
    with _lock:
        _kept.insert(0 if block.size > MAX_KEPT_BYTES else len(_kept), block)
        while sum(kept.size for kept in _kept) > MAX_KEPT_BYTES:
            call(driver.cuMemFreeHost, address_of(_kept.pop(0)))
