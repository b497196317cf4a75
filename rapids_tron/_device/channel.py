"""A CUDA stream, with the pinned memory through which it copies to and from the host."""

import collections
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, ClassVar

import numpy as np
from cuda.bindings import driver
from numba import cuda
from numba.cuda.cudadrv.driver import CudaAPIError

from .._data.matrix import DeviceArray, address_of
from .footprint import THREADS, DeviceMemoryError

STAGE_BYTES = 4 << 20
LEGACY_STREAM = 1  # waiting for it is waiting for every blocking stream
BLOCKS_PER_MULTIPROCESSOR = 4


def _call(function: Any, *arguments: Any) -> None:
    (outcome,) = function(*arguments)
    if outcome != driver.CUresult.CUDA_SUCCESS:
        raise CudaAPIError(outcome, f"{function.__name__} failed with {outcome.name}")


def max_blocks() -> int:
    return BLOCKS_PER_MULTIPROCESSOR * cuda.current_context().device.MULTIPROCESSOR_COUNT


@contextmanager
def _driver_allocation(needed: int) -> Iterator[None]:
    """The driver needs device memory of its own, for kernel code, which a pool may not leave."""
    try:
        yield
    except Exception as error:
        if "OUT_OF_MEMORY" not in str(error):
            raise
        raise DeviceMemoryError(needed, 0) from None


def pinned(n_bytes: int) -> np.ndarray:
    with _driver_allocation(n_bytes):
        return cuda.pinned_array(n_bytes, np.uint8)


class Channel:
    # Streams and pinned memory are slow to make, and an RMM pool remembers each stream it meets.
    _idle: ClassVar[dict[int, list["Channel"]]] = collections.defaultdict(list)

    def __init__(self, device: int) -> None:
        self.device, self.stream = device, cuda.stream()
        self.stages = pinned(2 * STAGE_BYTES).reshape(2, -1)
        self.stage_used = [cuda.event(timing=False) for _ in self.stages]
        self.stage, self.filled = 0, 0

    @classmethod
    def take(cls) -> "Channel":
        device = int(cuda.current_context().device.id)
        try:
            return cls._idle[device].pop()
        except IndexError:
            return cls(device)

    def give_back(self) -> None:
        self.wait()
        self._idle[self.device].append(self)

    def wait(self) -> None:
        self.stream.synchronize()
        self.filled = 0

    def follow(self, producer: int | None) -> None:
        """Order this stream after the work now queued on another, without stopping the host."""
        event = cuda.event(timing=False)
        event.record(cuda.external_stream(producer or LEGACY_STREAM))
        event.wait(self.stream)

    def mark(self) -> Any:
        event = cuda.event(timing=False)
        event.record(self.stream)
        return event

    def launch(self, kernel: Any, blocks: int | tuple[int, int], *arguments: Any) -> None:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*Grid size")  # small data needs few blocks
            configured = kernel[blocks, THREADS, self.stream]
        with _driver_allocation(0):
            configured(*arguments)

    def clear(self, address: int, n_bytes: int) -> None:
        _call(driver.cuMemsetD8Async, address, 0, n_bytes, self.stream.handle)

    def send(self, values: np.ndarray, address: int, dtype: np.dtype | None = None) -> None:
        """Queue a copy in C order. The host packs one stage while the other is in flight."""
        dtype = dtype or values.dtype
        item_bytes = dtype.itemsize * (values.size // max(len(values), 1))
        if item_bytes > STAGE_BYTES:
            for index, line in enumerate(values):
                self.send(line, address + index * item_bytes, dtype)
            return
        step = STAGE_BYTES // max(item_bytes, 1)
        for start in range(0, len(values), step):
            part = values[start : start + step]
            stage = self._claim(len(part) * item_bytes)
            stage.view(dtype).reshape(part.shape)[...] = part
            target = address + start * item_bytes
            _call(
                driver.cuMemcpyHtoDAsync, target, address_of(stage), stage.size, self.stream.handle
            )

    def _claim(self, n_bytes: int) -> np.ndarray:
        if self.filled + n_bytes > STAGE_BYTES:
            self.stage_used[self.stage].record(self.stream)
            self.stage, self.filled = 1 - self.stage, 0
            self.stage_used[self.stage].synchronize()
        start = self.filled
        self.filled += -(-n_bytes // 64) * 64
        return self.stages[self.stage, start : start + n_bytes]

    def request(self, address: int, target: np.ndarray) -> None:
        """Queue a copy into pinned memory."""
        _call(
            driver.cuMemcpyDtoHAsync, address_of(target), address, target.nbytes, self.stream.handle
        )

    def fetch(self, array: DeviceArray) -> np.ndarray:
        """A host copy with the same strides. It takes no device memory, so a full pool is fine."""
        if not array.nbytes:
            return np.empty(array.shape, array.dtype)
        reaches = [(n - 1) * stride for n, stride in zip(array.shape, array.strides, strict=True)]
        low = sum(reach for reach in reaches if reach < 0)
        span = np.empty(sum(map(abs, reaches)) + array.dtype.itemsize, np.uint8)
        self.follow(array.stream)
        for start in range(0, span.size, self.stages.size):
            stage = self.stages.reshape(-1)[: span.size - start]
            self.request(array.address + low + start, stage)
            self.wait()
            span[start : start + stage.size] = stage
        return np.ndarray(array.shape, array.dtype, span, -low, array.strides)


@contextmanager
def borrowed() -> Iterator[Channel]:
    channel = Channel.take()
    try:
        yield channel
    finally:
        channel.give_back()


def to_host(array: DeviceArray) -> np.ndarray:
    with borrowed() as channel:
        return channel.fetch(array)
