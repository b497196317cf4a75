"""The only module that talks to RMM. It never changes the user's current resource."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Self

import numpy as np
import rmm
from rmm.pylibrmm.stream import Stream

from .._data.matrix import DeviceArray
from .channel import Channel, borrowed
from .footprint import ALIGNMENT, Buffers, DeviceMemoryError, total
from .layout import rounded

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

    def __init__(self, resource: Any, limit: int | None) -> None:
        self.resource, self.limit = resolve(resource), limit
        self.buffers: dict[str, Any] = {}
        self.n_bytes = 0
        self.channel = Channel.take()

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
        with _quiet_log():
            if allowed == needed and self._allocate(missing):
                self.n_bytes += needed
                return
            free = allowed if allowed < needed else _largest_block(self.resource, needed)
        raise DeviceMemoryError(self.n_bytes + needed, self.n_bytes + free)

    def _allocate(self, missing: Buffers) -> bool:
        resource, stream = self.resource, Stream(self.channel.stream)
        try:
            if not _is_pool(resource):  # one call upstream, undone when the last buffer goes
                resource = rmm.mr.PoolMemoryResource(resource, total(missing), total(missing))
            for name, size in missing.items():
                self.buffers[name] = rmm.DeviceBuffer(
                    size=rounded(size, ALIGNMENT), stream=stream, mr=resource
                )
        except MemoryError:
            for name in missing:
                self.buffers.pop(name, None)
            return False
        finally:
            del resource
        return True

    def close(self) -> None:
        try:
            self.channel.give_back()
        finally:
            self.buffers.clear()


def result_array(shape: tuple[int, ...], dtype: Any, resource: Any) -> DeviceArray:
    """An array for the caller to keep, so on the default stream and from their own resource."""
    n_bytes, resource = int(np.prod(shape)) * np.dtype(dtype).itemsize, resolve(resource)
    with _quiet_log():
        try:
            buffer = rmm.DeviceBuffer(size=n_bytes, mr=resource)
        except MemoryError:
            raise DeviceMemoryError(n_bytes, _largest_block(resource, n_bytes)) from None
    return DeviceArray.packed(buffer.ptr, shape, dtype, buffer)


def to_device(values: np.ndarray, resource: Any) -> DeviceArray:
    array = result_array(values.shape, values.dtype, resource)
    with borrowed() as channel:
        channel.follow(None)
        channel.send(values, array.address)
    return array
