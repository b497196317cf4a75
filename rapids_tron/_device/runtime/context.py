"""Which GPU a call is for. A pointer belongs to one, and a thread starts with no context at all."""

import functools
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from cuda.bindings import driver

from ..._data.blocks.arrays import DeviceArray
from .placement import BrokenDeviceError, DeviceMemoryError


class DriverError(RuntimeError):
    pass


def call(function: Any, *arguments: Any) -> Any:
    """A driver call, and what it returns beside its outcome."""
    results = function(*arguments)
    if results[0]:
        raise DriverError(f"{function.__name__} failed with {results[0].name}")
    return results[-1]


@functools.cache
def attribute(device: int, name: str) -> int:
    which = getattr(driver.CUdevice_attribute, f"CU_DEVICE_ATTRIBUTE_{name}")
    return call(driver.cuDeviceGetAttribute, which, device)


@contextmanager
def driver_allocation(needed: int) -> Iterator[None]:
    """The driver needs device memory of its own, for kernel code, which a pool may not leave."""
    try:
        yield
    except Exception as error:
        if "OUT_OF_MEMORY" not in str(error):
            raise
        raise DeviceMemoryError(needed, 0) from None


def current_device() -> int:
    """As in CUDA's runtime, a thread that has chosen none has GPU 0."""
    call(driver.cuInit, 0)
    return int(call(driver.cuCtxGetDevice)) if int(call(driver.cuCtxGetCurrent)) else 0


def device_at(address: int) -> int | None:
    """None for memory of no one device, such as the system's on a coherent machine."""
    ordinal = driver.CUpointer_attribute.CU_POINTER_ATTRIBUTE_DEVICE_ORDINAL
    outcome, device = driver.cuPointerGetAttribute(ordinal, address)
    return int(device) if outcome == driver.CUresult.CUDA_SUCCESS else None


def is_managed(address: int) -> bool:
    managed = driver.CUpointer_attribute.CU_POINTER_ATTRIBUTE_IS_MANAGED
    return bool(driver.cuPointerGetAttribute(managed, address)[1])


def device_of(default: int | None = None, **inputs: Iterable[Any]) -> int:
    """The one GPU of the inputs' device arrays. With none: the default, or this thread's.

    It makes no context, which would take hundreds of MB of a card that may never be used.
    """
    names: dict[int | None, str] = {}
    for name, arrays in inputs.items():
        for array in arrays:
            if isinstance(array, DeviceArray) and all(array.shape):
                names.setdefault(device_at(array.address), name)
    devices = [device for device in names if device is not None]
    if len(devices) > 1:
        places = " and ".join(f"{names[device]} is on GPU {device}" for device in devices)
        raise ValueError(f"{places}. Move them to one GPU, or use rapids_tron.dask.")
    return devices[0] if devices else current_device() if default is None else default


@functools.cache
def primary_context(device: int) -> int:
    try:
        call(driver.cuInit, 0)
        with driver_allocation(0):
            return int(call(driver.cuDevicePrimaryCtxRetain, device))
    except DriverError as error:  # another process may have the card to itself
        raise BrokenDeviceError(f"GPU {device} cannot be used: {error}") from None


def is_current(device: int) -> bool:
    return int(driver.cuCtxGetCurrent()[1] or 0) == primary_context(device)


def push_context(device: int) -> bool:
    """Make the device's primary context this thread's, and say whether another must be put back."""
    if is_current(device):
        return False
    call(driver.cuCtxPushCurrent, primary_context(device))
    return True


@contextmanager
def entered(device: int) -> Iterator[None]:
    is_pushed = push_context(device)
    try:
        yield
    finally:
        if is_pushed:
            driver.cuCtxPopCurrent()
