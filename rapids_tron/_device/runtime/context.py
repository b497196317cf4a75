"""Which GPU a call is for. A pointer belongs to one, and a thread starts with no context at all."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from cuda.bindings import driver
from numba import cuda
from numba.cuda.cudadrv.driver import CudaAPIError

from ..._data.blocks.arrays import DeviceArray
from .placement import DeviceMemoryError


def call(function: Any, *arguments: Any) -> Any:
    """A driver call, and what it returns beside its outcome."""
    outcome, *results = function(*arguments)
    if outcome != driver.CUresult.CUDA_SUCCESS:
        raise CudaAPIError(outcome, f"{function.__name__} failed with {outcome.name}")
    return results[0] if results else None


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
    return int(call(driver.cuCtxGetDevice)) if int(call(driver.cuCtxGetCurrent)) else 0


def device_at(address: int) -> int | None:
    """None for memory of no one device, such as the system's on a coherent machine."""
    ordinal = driver.CUpointer_attribute.CU_POINTER_ATTRIBUTE_DEVICE_ORDINAL
    outcome, device = driver.cuPointerGetAttribute(ordinal, address)
    return int(device) if outcome == driver.CUresult.CUDA_SUCCESS else None


def device_of(default: int | None = None, **inputs: Iterable[Any]) -> int:
    """The one GPU of the inputs' device arrays. With none: the default, or this thread's."""
    names: dict[int | None, str] = {}
    with entered(default := current_device() if default is None else default):
        for name, arrays in inputs.items():
            for array in arrays:
                if isinstance(array, DeviceArray) and array.nbytes:
                    names.setdefault(device_at(array.address), name)
    devices = [device for device in names if device is not None]
    if len(devices) > 1:
        places = " and ".join(f"{names[device]} is on GPU {device}" for device in devices)
        raise ValueError(f"{places}. Move them to one GPU, or use rapids_tron.dask.")
    return devices[0] if devices else default


@contextmanager
def entered(device: int) -> Iterator[None]:
    """Make the device's primary context this thread's, and then put back the one that it had."""
    context = cuda.gpus[device].get_primary_context()
    if int(call(driver.cuCtxGetCurrent)) == int(context.handle):
        yield
        return
    context.push()
    try:
        yield
    finally:
        context.pop()
