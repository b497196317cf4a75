"""Whether there is a GPU to use, and if not, why."""

import functools
import importlib.util
from typing import NamedTuple


class Status(NamedTuple):
    usable: bool
    reason: str
    broken: bool = False  # a driver is installed and should have worked


@functools.cache
def status() -> Status:
    for module, package in (("numba_cuda", "numba-cuda"), ("rmm", "RMM")):
        if importlib.util.find_spec(module) is None:
            return Status(False, f"{package} is not installed (see the extras cu12 and cu13)")
    try:
        from cuda.bindings import driver

        (outcome,) = driver.cuInit(0)
    except ImportError as error:
        return Status(False, f"the CUDA bindings do not import: {error}", broken=True)
    except Exception:  # the bindings' releases differ in what they raise for a missing library
        return Status(False, "no NVIDIA driver was found")
    if outcome == driver.CUresult.CUDA_ERROR_NO_DEVICE:
        return Status(False, "the NVIDIA driver sees no GPU")
    try:
        return _device_status()
    except Exception as error:
        return Status(False, f"CUDA is installed but fails: {error!r}", broken=True)


def _device_status() -> Status:
    import rmm  # noqa: F401  (to learn now if it is broken)
    from numba import cuda
    from numba.cuda.cudadrv import nvrtc

    from .context import current_device

    device = cuda.gpus[current_device()]
    device.get_primary_context()
    if not cuda.is_available():
        raise RuntimeError("Numba cannot load the NVVM compiler")
    name = device.name.decode() if isinstance(device.name, bytes) else device.name
    card = "{}, compute capability {}.{}".format(name, *device.compute_capability)
    if tuple(device.compute_capability) < (oldest := min(nvrtc.get_supported_ccs())):
        reason = "this CUDA compiles for compute capability {}.{} and up".format(*oldest)
        return Status(False, f"{reason}, and the GPU is {card}; the extra cu12 goes lower", True)
    return Status(True, card)


def require_gpu(purpose: str) -> None:
    if not status().usable:
        raise RuntimeError(f"{purpose} needs a GPU, but {status().reason}.")
