"""Scratch memory as the kernels like it."""

import math

import numpy as np


def aligned(shape: tuple[int, ...], dtype: np.dtype | type = np.float64) -> np.ndarray:
    """Zeros that start on a cache line, so that no vector straddles two."""
    n_bytes = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(n_bytes + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + n_bytes].view(dtype).reshape(shape)


def padded(length: int) -> int:
    return (length // 16 + 1) * 16
