"""The only module that talks to RMM. It never changes the user's current resource."""

import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any, Self

import numpy as np
import rmm
from rmm.pylibrmm.stream import DEFAULT_STREAM, Stream

from ..._data.blocks.arrays import DeviceArray
from ..layout import rounded
from .channel import Channel, borrowed
from .context import device_at, entered
from .placement import ALIGNMENT, BrokenDeviceError, Buffers, DeviceMemoryError, total

POOLS = ("Pool", "Arena", "Binning", "FixedSize", "CudaAsync")
_log_level_lock = threading.RLock()


def resolve(resource: Any) -> Any:
    if resource is None:
        return rmm.mr.get_current_device_resource()
    if not isinstance(resource, rmm.mr.DeviceMemoryResource):
        raise TypeError(f"memory_resource must be an RMM memory resource, not {resource!r}")
    return resource


def layers(resource: Any) -> Iterator[Any]:
    yield resource
    if hasattr(resource, "get_upstream"):
        yield from layers(resource.get_upstream())


def _is_pool(resource: Any) -> bool:
    pools = tuple(getattr(rmm.mr, f"{name}MemoryResource") for name in POOLS)
    return any(isinstance(layer, pools) for layer in layers(resource))


@contextmanager
def _quiet_log() -> Iterator[None]:
    """RMM logs each failed allocation as an error. Ours are expected, and reported once."""
    with _log_level_lock:
        level = rmm.get_logging_level()
        rmm.set_logging_level(rmm.level_enum.critical)
        try:
            yield
        finally:
            rmm.set_logging_level(level)


def _raise_unless_shortage(error: MemoryError) -> None:
    """RMM raises MemoryError whatever the cause, and a pool calls every cause its own limit."""
    if cause := re.search(r"cudaError(?!MemoryAllocation)\w+.*", str(error)):
        raise BrokenDeviceError(f"RMM could not allocate device memory: {cause[0]}") from None


def _check_device(address: int, device: int) -> None:
    if (own := device_at(address)) not in (device, None):
        raise ValueError(f"memory_resource is of GPU {own}, but the work is on GPU {device}.")


def _largest_block(resource: Any, at_most: int) -> int:
    """RMM does not tell a pool's limit, so find what it will give by bisection, to 1%."""
    low, high = 0, at_most
    while high - low > max(ALIGNMENT, at_most // 100):
        middle = rounded((low + high) // 2 - ALIGNMENT // 2, ALIGNMENT)
        try:
            rmm.DeviceBuffer(size=middle, mr=resource)
            low = middle
        except MemoryError:
            high = middle
    return low


class Workspace:
    """Owns a fit's buffers. Others hold only addresses, so no traceback can keep memory alive."""

    def __init__(self, resource: Any, limit: int | None, device: int) -> None:
        with entered(device):  # each has its own current resource
            self.resource, self.limit, self.device = resolve(resource), limit, device
        self.buffers: dict[str, Any] = {}
        self.n_bytes = 0
        self.channel = Channel.take(device)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def __getitem__(self, name: str) -> int:
        """A buffer's address, or 0 if this placement has none of that name."""
        return int(self.buffers[name].ptr) if name in self.buffers else 0

    def size_of(self, name: str) -> int:
        return int(self.buffers[name].size) if name in self.buffers else 0

    def reserve(self, wanted: Buffers) -> None:
        """Allocate those of the buffers that are not there yet."""
        missing = {name: size for name, size in wanted.items() if name not in self.buffers}
        if not missing:
            return
        needed = total(missing)
        allowed = needed if self.limit is None else min(needed, self.limit - self.n_bytes)
        with entered(self.device), _quiet_log():
            if allowed == needed and self._allocate(missing):
                self.n_bytes += needed
                _check_device(max(self[name] for name in missing), self.device)
                return
            free = allowed if allowed < needed else _largest_block(self.resource, needed)
        raise DeviceMemoryError(self.n_bytes + needed, self.n_bytes + free)

    def _allocate(self, missing: Buffers) -> bool:
        resource, stream = self.resource, Stream(self.channel.stream)
        try:
            if not _is_pool(resource):  # one call upstream, undone when the last buffer goes
                resource = rmm.mr.PoolMemoryResource(resource, total(missing), total(missing))
            for name, size in missing.items():
                aligned = rounded(size, ALIGNMENT)
                self.buffers[name] = rmm.DeviceBuffer(size=aligned, stream=stream, mr=resource)
        except MemoryError as error:
            for name in missing:
                self.buffers.pop(name, None)
            _raise_unless_shortage(error)
            return False
        finally:
            del resource
        return True

    def close(self) -> None:
        try:
            self.channel.give_back()
        finally:
            with entered(self.device):
                self.buffers.clear()


def result_array(
    shape: tuple[int, ...], dtype: Any, resource: Any, device: int, for_cupy: bool
) -> DeviceArray:
    """An array for the caller to keep, so from their own resource and on their own stream.

    RMM frees in the order of that stream. On any other, their work could outlive the memory.
    """
    n_bytes = int(np.prod(shape)) * np.dtype(dtype).itemsize
    with entered(device), _quiet_log():
        resource, stream = resolve(resource), _cupy_stream() if for_cupy else None
        own = Stream(stream) if stream else DEFAULT_STREAM
        try:
            buffer = rmm.DeviceBuffer(size=n_bytes, stream=own, mr=resource)
        except MemoryError as error:
            _raise_unless_shortage(error)
            raise DeviceMemoryError(n_bytes, _largest_block(resource, n_bytes)) from None
        _check_device(buffer.ptr, device)
    array = DeviceArray.packed(buffer.ptr, shape, dtype, buffer)
    return replace(array, stream=stream.ptr if stream else None)


def _cupy_stream() -> Any:
    """CuPy's current stream, unless that is the default one, or CuPy has no runtime to ask."""
    import cupy

    with suppress(cupy.cuda.runtime.CUDARuntimeError):
        stream = cupy.cuda.get_current_stream()
        return stream if stream.ptr else None
    return None


def to_device(values: np.ndarray, resource: Any, for_cupy: bool, device: int) -> DeviceArray:
    array = result_array(values.shape, values.dtype, resource, device, for_cupy)
    with borrowed(device) as channel:
        channel.follow(array.stream)
        channel.send(values, array.address)
    return array
