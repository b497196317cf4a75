"""A CUDA stream, with the pinned memory through which it copies to and from the host."""

import collections
import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, ClassVar, TypeVar, cast

import numpy as np
from cuda.bindings import driver

from ..._data.blocks.arrays import ANY_STREAM, DeviceArray, address_of
from ..._runtime.threads import ThreadPool
from . import pinned
from .context import call, device_of, driver_allocation, entered, push_context
from .kernels import Grid, Kernel, prepared

Method = TypeVar("Method", bound=Callable[..., Any])

STAGE_BYTES = 4 << 20
LEGACY_STREAM = 1  # waiting for it is waiting for every blocking stream
MAX_WORDS = 256  # of a kernel's arguments


def _pack(source: np.ndarray, stage: np.ndarray, threads: ThreadPool | None) -> None:
    def copy(rows: slice) -> None:
        stage[rows] = source[rows]

    if threads:
        threads.over(len(source), copy, source[0].size)
    else:
        copy(slice(None))


def in_context(method: Method) -> Method:
    """For a method of a channel, or of its user. Any thread may call, whatever its own context."""

    @functools.wraps(method)
    def wrapped(owner: Any, *arguments: Any, **options: Any) -> Any:
        channel = getattr(owner, "channel", owner)
        if channel.is_entered:
            return method(owner, *arguments, **options)
        is_pushed = push_context(channel.device)
        channel.is_entered = True
        try:
            return method(owner, *arguments, **options)
        finally:
            channel.is_entered = False
            if is_pushed:
                driver.cuCtxPopCurrent()

    return cast(Method, wrapped)


class Channel:
    # Streams are slow to make, and an RMM pool remembers each one that it meets.
    _idle: ClassVar[dict[int, list["Channel"]]] = collections.defaultdict(list)

    def __init__(self, device: int) -> None:
        self.device, self.stream = device, call(driver.cuStreamCreate, 0)
        self.produced, *events = (
            call(driver.cuEventCreate, driver.CUevent_flags.CU_EVENT_DISABLE_TIMING)
            for _ in range(5)
        )
        self.stage_used, self.marks = events[:2], events[2:]
        self.stage, self.filled, self.is_entered = 0, 0, False
        # It launches work that has been held back, and which must come before any other.
        self.backlog: Callable[[], None] | None = None
        # The driver copies a launch's arguments from these words, through a pointer to each.
        self.words = np.zeros(MAX_WORDS, np.int64)
        self.pointers = address_of(self.words) + 8 * np.arange(MAX_WORDS)
        self.parameters = address_of(self.pointers)
        self.blocks: list[np.ndarray] = []
        self.stages, self.origin = np.empty(0, np.uint8), 0  # two, and their address

    def __cuda_stream__(self) -> tuple[int, int]:
        return 0, int(self.stream)

    def _stream(self) -> Any:
        """For the next call."""
        if self.backlog:
            self.backlog()
        return self.stream

    @classmethod
    def take(cls, device: int) -> "Channel":
        try:
            channel = cls._idle[device].pop()
        except IndexError:
            with entered(device), driver_allocation(0):
                channel = cls(device)
        channel.stages = channel.pinned(2 * STAGE_BYTES)
        channel.origin = address_of(channel.stages)
        return channel

    @in_context
    def give_back(self) -> None:
        self.backlog = None
        try:
            self.wait()
        finally:
            while self.blocks:
                pinned.give_back(self.blocks.pop())
        self._idle[self.device].append(self)

    def pinned(self, n_bytes: int) -> np.ndarray:
        """Pinned bytes, which last until the channel is given back."""
        self.blocks.append(pinned.take(n_bytes, self.device))
        return self.blocks[-1][:n_bytes]

    @in_context
    def wait(self) -> None:
        call(driver.cuStreamSynchronize, self._stream())
        self.filled = 0

    @in_context
    def follow(self, producer: int | None) -> None:
        """Order this stream after the work now queued on another. If that is known, the host
        does not stop."""
        if producer == ANY_STREAM:
            call(driver.cuCtxSynchronize)
            return
        call(driver.cuEventRecord, self.produced, producer or LEGACY_STREAM)
        call(driver.cuStreamWaitEvent, self._stream(), self.produced, 0)

    @in_context
    def mark(self) -> Any:
        """The work queued so far, to be waited for. Only the last two marks hold."""
        self.marks.reverse()
        call(driver.cuEventRecord, self.marks[0], self._stream())
        return self.marks[0]

    @in_context
    def wait_for(self, mark: Any) -> None:
        call(driver.cuEventSynchronize, mark)

    @in_context
    def launch(self, kernel: Kernel, grid: Grid, *arguments: Any) -> None:
        if not grid.n_items:
            return
        stream, (configuration, pack_into) = self._stream(), prepared(kernel, self.device, grid)
        fields: list[Any] = []
        for argument in arguments:
            fields += argument if isinstance(argument, tuple) else (argument,)
        pack_into(self.words, 0, *fields)
        if kernel.is_cooperative:
            call(driver.cuLaunchCooperativeKernel, *configuration, stream, self.parameters)
        else:
            call(driver.cuLaunchKernel, *configuration, stream, self.parameters, 0)

    @in_context
    def clear(self, address: int, n_bytes: int) -> None:
        call(driver.cuMemsetD8Async, address, 0, n_bytes, self._stream())

    @in_context
    def copy(self, source: int, target: int, n_bytes: int) -> None:
        call(driver.cuMemcpyDtoDAsync, target, source, n_bytes, self._stream())

    @in_context
    def prefetch(self, array: DeviceArray) -> None:
        """Only advice, so memory that is not managed may refuse it."""
        place = driver.CUmemLocation()
        place.type, place.id = driver.CUmemLocationType.CU_MEM_LOCATION_TYPE_DEVICE, self.device
        prefetch = getattr(driver, "cuMemPrefetchAsync_v2", driver.cuMemPrefetchAsync)  # CUDA 12
        prefetch(*array.span, place, 0, self._stream())

    @in_context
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
            at = self._claim(n_bytes := len(part) * item_bytes)
            _pack(part, np.ndarray(part.shape, dtype, self.stages, at), threads)
            target = address + start * item_bytes
            call(driver.cuMemcpyHtoDAsync, target, self.origin + at, n_bytes, self._stream())

    def _claim(self, n_bytes: int) -> int:
        """A place in the stages."""
        if self.filled + n_bytes > STAGE_BYTES:
            call(driver.cuEventRecord, self.stage_used[self.stage], self._stream())
            self.stage, self.filled = 1 - self.stage, 0
            call(driver.cuEventSynchronize, self.stage_used[self.stage])
        start = self.filled
        self.filled += -(-n_bytes // 64) * 64
        return self.stage * STAGE_BYTES + start

    @in_context
    def request(self, address: int, target: np.ndarray) -> None:
        """Queue a copy into pinned memory."""
        call(driver.cuMemcpyDtoHAsync, address_of(target), address, target.nbytes, self._stream())

    @in_context
    def fetch(self, address: int, n_bytes: int) -> np.ndarray:
        """Those bytes, once all that is queued is done. It takes no device memory."""
        values, step = np.empty(n_bytes, np.uint8), len(self.stages)
        for start in range(0, n_bytes, step):
            size = min(step, n_bytes - start)
            call(driver.cuMemcpyDtoHAsync, self.origin, address + start, size, self._stream())
            call(driver.cuStreamSynchronize, self._stream())
            values[start : start + size], self.filled = self.stages[:size], 0
        return values

    def read(self, array: DeviceArray) -> np.ndarray:
        """A host copy with the same strides."""
        if not all(array.shape):
            return np.empty(array.shape, array.dtype)
        low, n_bytes = array.span
        values = self.fetch(low, n_bytes)
        return np.ndarray(array.shape, array.dtype, values, array.address - low, array.strides)

    @in_context
    def read_all(self, arrays: list[Any]) -> list[np.ndarray]:
        """Those on the device are copied, and small ones share a wait."""
        found, queued, filled = list(arrays), list[tuple[int, int]](), 0

        def collect() -> None:
            self.wait()
            for at, start in queued:
                array, (low, n_bytes) = arrays[at], arrays[at].span
                values, first = self.stages[start : start + n_bytes].copy(), array.address - low
                found[at] = np.ndarray(array.shape, array.dtype, values, first, array.strides)
            queued.clear()

        for at, array in enumerate(arrays):
            if not isinstance(array, DeviceArray):
                continue
            low, n_bytes = array.span
            if queued and filled + n_bytes > len(self.stages):
                collect()
                filled = 0
            if not all(array.shape) or n_bytes > len(self.stages):
                found[at] = self.read(array)
                continue
            call(driver.cuMemcpyDtoHAsync, self.origin + filled, low, n_bytes, self._stream())
            queued.append((at, filled))
            filled += n_bytes
        if queued:
            collect()
        return found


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
