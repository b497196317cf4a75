"""The only module that talks to RMM. It never changes the user's current resource."""

import functools
import math
import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any, Self

import numpy as np
import rmm
from cuda.bindings import driver
from rmm.pylibrmm.stream import DEFAULT_STREAM, Stream

from ..._data.blocks.arrays import DeviceArray
from ..layout import rounded
from .channel import Channel, borrowed
from .context import call, device_at, entered, is_managed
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


def _free_at_most(resource: Any, needed: int, error: MemoryError) -> int:
    """RMM does not tell what a pool has free, and to try it would grow the pool for good."""
    bounds = [needed - ALIGNMENT]
    if found := re.search(r"current/max/try size = [^,]*, ([\d.]+) (\w)", str(error)):
        bounds.append(int(float(found[1]) * 1024 ** "BKMGT".index(found[2])))
    if not _is_pool(resource):
        bounds.append(driver.cuMemGetInfo()[1])
    for layer in layers(resource):
        if isinstance(layer, rmm.mr.LimitingResourceAdaptor):
            bounds.append(layer.get_allocation_limit() - layer.get_allocated_bytes())
    return max(min(bounds), 0)


@contextmanager
def allocating(n_bytes: int, resource: Any, device: int) -> Iterator[None]:
    """For a call that takes about so much from RMM. A shortage becomes a `DeviceMemoryError`."""
    with entered(device), _quiet_log():
        try:
            yield
        except DeviceMemoryError:
            raise
        except MemoryError as error:
            _raise_unless_shortage(error)
            free = _free_at_most(resolve(resource), n_bytes, error)
            raise DeviceMemoryError(n_bytes, free) from None


@functools.cache
def card_bytes(device: int) -> int:
    with entered(device):
        return call(driver.cuMemGetInfo)


class Workspace:
    """Owns a fit's buffers. Others hold only addresses, so no traceback can keep memory alive."""

    def __init__(self, resource: Any, limit: int | None, device: int) -> None:
        with entered(device):  # each has its own current resource
            self.resource, self.limit, self.device = resolve(resource), limit, device
        self.buffers: dict[str, tuple[int, int]] = {}  # the address and size of each
        self.allocations: dict[tuple[str, ...], Any] = {}  # by the names of their buffers
        self.optional: Buffers | None = {}  # None once they have been given up
        self.n_bytes, self.room = 0, card_bytes(device)
        self.channel = Channel.take(device)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def __getitem__(self, name: str) -> int:
        """A buffer's address, or 0 if this placement has none of that name."""
        return self.buffers.get(name, (0, 0))[0]

    def size_of(self, name: str) -> int:
        return self.buffers.get(name, (0, 0))[1]

    def beside(self, arrays: list[Any]) -> None:
        """Leave room on the card for an input that may be managed memory, and fetch it there.

        Such memory never runs out: it crosses the bus at each pass, which host threads outrun.
        """
        arrays = [one for one in arrays if isinstance(one, DeviceArray) and one.nbytes]
        if arrays and is_managed(arrays[0].address):
            if (n_bytes := sum(one.nbytes for one in arrays)) > self.room:
                raise DeviceMemoryError(n_bytes, self.room)
            self.room -= n_bytes
            for array in arrays:
                self.channel.prefetch(array)

    def reserve(self, wanted: Buffers) -> None:
        """Allocate those of the buffers that are not there yet."""
        missing = {name: size for name, size in wanted.items() if name not in self.buffers}
        if not missing:
            return None
        needed, most = (
            total(missing),
            min(self.room, math.inf if self.limit is None else self.limit),
        )
        if self.n_bytes + needed > most:
            raise DeviceMemoryError(self.n_bytes + needed, int(most))
        with entered(self.device), _quiet_log():
            try:
                self._allocate(missing)
            except MemoryError as error:
                _raise_unless_shortage(error)
                free = _free_at_most(self.resource, needed, error)
            else:
                self.n_bytes += needed
                return _check_device(max(self[name] for name in missing), self.device)
        raise DeviceMemoryError(self.n_bytes + needed, self.n_bytes + free)

    def afford(self, wanted: Buffers) -> bool:
        """Reserve buffers that only save time, if there is room. Any call may be their last."""
        if self.optional is None:
            return False
        try:
            self.reserve(wanted)
        except DeviceMemoryError:
            return False
        self.optional |= wanted
        return True

    def give_up_optional(self) -> bool:
        """For good. It says whether there were any."""
        optional, self.optional = self.optional, None
        if not optional:
            return False
        self.channel.wait()
        with entered(self.device):
            for names in [names for names in self.allocations if names[0] in optional]:
                del self.allocations[names]
        for name in optional:
            del self.buffers[name]
        self.n_bytes -= total(optional)
        return True

    def _allocate(self, missing: Buffers) -> None:
        """The largest is first, so that a pool does not grow for a fit that it cannot hold."""
        stream, buffers, allocations = Stream(self.channel), {}, {}
        try:
            for n_bytes, group in _allocations(missing, self.resource):
                names = tuple(group)
                allocations[names] = rmm.DeviceBuffer(size=n_bytes, stream=stream, mr=self.resource)
                address = allocations[names].ptr
                for name, size in group.items():
                    buffers[name] = address, size
                    address += rounded(size, ALIGNMENT)
        except MemoryError:
            allocations.clear()  # which a traceback would keep
            raise
        self.buffers |= buffers
        self.allocations |= allocations

    def close(self) -> None:
        try:
            self.channel.give_back()
        finally:
            self.buffers.clear()
            with entered(self.device):
                self.allocations.clear()


def _allocations(buffers: Buffers, resource: Any) -> list[tuple[int, Buffers]]:
    """A pool may have its room in pieces; from anything else, each allocation is slow."""
    groups = [{name: size} for name, size in buffers.items()] if _is_pool(resource) else [buffers]
    return sorted(((total(group), group) for group in groups), key=lambda pair: -pair[0])


def result_array(
    shape: tuple[int, ...], dtype: Any, resource: Any, device: int, for_cupy: bool
) -> DeviceArray:
    """An array for the caller to keep, so from their own resource and on their own stream.

    RMM frees in the order of that stream. On any other, their work could outlive the memory.
    """
    n_bytes = int(np.prod(shape)) * np.dtype(dtype).itemsize
    with allocating(n_bytes, resource, device):
        stream = _cupy_stream() if for_cupy else None
        own = Stream(stream) if stream else DEFAULT_STREAM
        buffer = rmm.DeviceBuffer(size=n_bytes, stream=own, mr=resolve(resource))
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
