"""A CUDA stream, with the pinned memory through which it copies to and from the host."""

import collections
import functools
import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, ClassVar, NamedTuple, TypeVar, cast

import numpy as np
from cuda.bindings import driver
from numba import cuda

from ..._data.blocks.arrays import DeviceArray, address_of
from ..._runtime.threads import ThreadPool
from ..layout import THREADS, WARP, rounded
from . import pinned
from .context import call, device_of, driver_allocation, entered

Method = TypeVar("Method", bound=Callable[..., Any])

STAGE_BYTES = 4 << 20
LEGACY_STREAM = 1  # waiting for it is waiting for every blocking stream
MAX_BLOCKS = 65535  # along a grid's second axis
LEAST_REGISTERS, RESERVED_SHARED_BYTES = 32, 1024  # what the occupancy calculator counts at least


class Grid(NamedTuple):
    """A launch. `blockIdx.x` is a row, such as an output; along y, blocks take turns at the items.

    Blocks that read the same rows so run side by side, and share them through the L2 cache.
    """

    n_lines: int
    n_items: int
    least_items: int  # of a block
    most_items: float = math.inf
    n_threads: int = THREADS
    shared_bytes: int = 0

    def blocks(self, n_resident: int) -> int:
        """For each row: whole waves of those that the device runs at once, if so many help."""
        wave = max(n_resident // self.n_lines, 1)
        needed = rounded(max(math.ceil(self.n_items / self.most_items), 1), wave)
        return min(needed, math.ceil(self.n_items / self.least_items), MAX_BLOCKS)


def _resident_blocks(kernel: Any, grid: Grid, arguments: tuple) -> int:
    """How many blocks the device holds at once, by their threads, registers and shared memory."""
    compiled = kernel.compile(tuple(map(kernel.typeof_pyval, arguments)))
    device, n_threads = cuda.current_context().device, rounded(grid.n_threads, WARP)
    registers = rounded(max(compiled.regs_per_thread, LEAST_REGISTERS), 8) * n_threads
    each = min(
        device.MAX_THREADS_PER_MULTIPROCESSOR // n_threads,
        device.MAX_REGISTERS_PER_BLOCK // registers,  # which are all of a multiprocessor's
        device.MAX_SHARED_MEMORY_PER_MULTIPROCESSOR // (grid.shared_bytes + RESERVED_SHARED_BYTES),
    )
    return max(each, 1) * device.MULTIPROCESSOR_COUNT


def _pack(source: np.ndarray, stage: np.ndarray, threads: ThreadPool | None) -> None:
    def copy(rows: slice) -> None:
        stage[rows] = source[rows]

    if threads:
        threads.over(len(source), copy, source[0].size)
    else:
        copy(slice(None))


def _in_context(method: Method) -> Method:
    """Any thread may use a channel, whatever its own context."""

    @functools.wraps(method)
    def wrapped(channel: "Channel", *arguments: Any, **options: Any) -> Any:
        with entered(channel.device):
            return method(channel, *arguments, **options)

    return cast(Method, wrapped)


class Channel:
    # Streams are slow to make, and an RMM pool remembers each one that it meets.
    _idle: ClassVar[dict[int, list["Channel"]]] = collections.defaultdict(list)

    def __init__(self, device: int) -> None:
        self.device, self.stream = device, cuda.stream()
        self.stage_used = [cuda.event(timing=False) for _ in range(2)]
        self.stage, self.filled = 0, 0
        self.resident: dict[tuple, int] = {}
        self.blocks: list[np.ndarray] = []
        self.stages = np.empty((2, 0), np.uint8)

    @classmethod
    def take(cls, device: int) -> "Channel":
        with entered(device), driver_allocation(0):
            try:
                channel = cls._idle[device].pop()
            except IndexError:
                channel = cls(device)
        channel.stages = channel.pinned(2 * STAGE_BYTES).reshape(2, -1)
        return channel

    @_in_context
    def give_back(self) -> None:
        try:
            self.wait()
        finally:
            while self.blocks:
                pinned.give_back(self.blocks.pop())
        self._idle[self.device].append(self)

    @_in_context
    def pinned(self, n_bytes: int) -> np.ndarray:
        """Pinned bytes, which last until the channel is given back."""
        self.blocks.append(pinned.take(n_bytes))
        return self.blocks[-1][:n_bytes]

    @_in_context
    def wait(self) -> None:
        self.stream.synchronize()
        self.filled = 0

    @_in_context
    def follow(self, producer: int | None) -> None:
        """Order this stream after the work now queued on another, without stopping the host."""
        event = cuda.event(timing=False)
        event.record(cuda.external_stream(producer or LEGACY_STREAM))
        event.wait(self.stream)

    @_in_context
    def mark(self) -> Any:
        event = cuda.event(timing=False)
        event.record(self.stream)
        return event

    @_in_context
    def wait_for(self, mark: Any) -> None:
        mark.synchronize()

    @_in_context
    def launch(self, kernel: Any, grid: Grid, *arguments: Any) -> None:
        if not grid.n_items:
            return
        with driver_allocation(0):
            if (key := (kernel, grid.n_threads, grid.shared_bytes)) not in self.resident:
                self.resident[key] = _resident_blocks(kernel, grid, arguments)
            blocks = grid.n_lines, grid.blocks(self.resident[key])
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", ".*Grid size")  # small data needs few blocks
                configured = kernel[blocks, grid.n_threads, self.stream, grid.shared_bytes]
            configured(*arguments)

    @_in_context
    def clear(self, address: int, n_bytes: int) -> None:
        call(driver.cuMemsetD8Async, address, 0, n_bytes, self.stream.handle)

    @_in_context
    def copy(self, source: int, target: int, n_bytes: int) -> None:
        call(driver.cuMemcpyDtoDAsync, target, source, n_bytes, self.stream.handle)

    @_in_context
    def send(
        self,
        values: Any,
        address: int,
        dtype: np.dtype | None = None,
        threads: ThreadPool | None = None,
    ) -> None:
        """Queue a copy in C order. Host threads pack one stage while the other is in flight."""
        dtype = dtype or values.dtype
        item_bytes = dtype.itemsize * (values.size // max(len(values), 1))
        if item_bytes > STAGE_BYTES:
            for index, line in enumerate(values):
                self.send(line, address + index * item_bytes, dtype, threads)
            return
        step = STAGE_BYTES // max(item_bytes, 1)
        for start in range(0, len(values), step):
            part = values[start : start + step]
            stage = self._claim(len(part) * item_bytes)
            _pack(part, stage.view(dtype).reshape(part.shape), threads)
            target = address + start * item_bytes
            call(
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

    @_in_context
    def request(self, address: int, target: np.ndarray) -> None:
        """Queue a copy into pinned memory."""
        call(
            driver.cuMemcpyDtoHAsync, address_of(target), address, target.nbytes, self.stream.handle
        )

    def read(self, array: DeviceArray) -> np.ndarray:
        """A host copy with the same strides. It takes no device memory, so a full pool is fine."""
        if not array.nbytes:
            return np.empty(array.shape, array.dtype)
        reaches = [(n - 1) * stride for n, stride in zip(array.shape, array.strides, strict=True)]
        low = sum(reach for reach in reaches if reach < 0)
        span = np.empty(sum(map(abs, reaches)) + array.dtype.itemsize, np.uint8)
        for start in range(0, span.size, self.stages.size):
            stage = self.stages.reshape(-1)[: span.size - start]
            self.request(array.address + low + start, stage)
            self.wait()
            span[start : start + stage.size] = stage
        return np.ndarray(array.shape, array.dtype, span, -low, array.strides)


@contextmanager
def borrowed(device: int) -> Iterator[Channel]:
    channel = Channel.take(device)
    try:
        yield channel
    finally:
        channel.give_back()


def to_host(array: DeviceArray) -> np.ndarray:
    with borrowed(device_of(values=[array])) as channel:
        channel.follow(array.stream)
        return channel.read(array)
