"""Whether there is a GPU to use, and if not, why."""

import functools
import importlib.util
import os
from typing import NamedTuple

import numpy as np

NUMPY_LIMIT = "2.5.0"  # from which Numba-CUDA fails as it compiles


class Status(NamedTuple):
    usable: bool
    reason: str
    broken: bool = False  # a driver is installed and should have worked


_asked_by: list[int] = []  # the processes that have started CUDA here: this one, or its parents


@functools.cache
def status() -> Status:
    if _asked_by and _asked_by[0] != os.getpid():
        advice = "multiprocessing's 'spawn' and 'forkserver' avoid that"
        return Status(False, f"CUDA cannot be used after a fork; {advice}", broken=True)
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
    _asked_by.append(os.getpid())
    try:
        return _device_status()
    except Exception as error:
        return Status(False, f"CUDA is installed but fails: {error!r}", broken=True)


os.register_at_fork(after_in_child=status.cache_clear)


def _device_status() -> Status:
    """It makes no context, as the data may lie on another GPU than this thread's."""
    import rmm
    from cuda.bindings import driver
    from numba import cuda
    from numba.cuda.cudadrv import nvrtc

    from .context import attribute, call, current_device

    if np.lib.NumpyVersion(np.__version__) >= NUMPY_LIMIT:
        return Status(False, f"Numba-CUDA needs NumPy below 2.5, not {np.__version__}", True)
    try:
        rmm.mr.get_current_device_resource()  # the first call that needs CUDA's runtime
    except Exception as error:
        advice = "with a driver before r580, install the extra cu12"
        return Status(False, f"CUDA's runtime does not start ({error}); {advice}", True)
    if not cuda.is_available():
        raise RuntimeError("Numba cannot load the NVVM compiler")
    device = current_device()
    name = call(driver.cuDeviceGetName, 256, device).partition(b"\0")[0].decode()
    capability = tuple(attribute(device, f"COMPUTE_CAPABILITY_{n}") for n in ("MAJOR", "MINOR"))
    card = "{}, compute capability {}.{}".format(name, *capability)
    if capability < (oldest := min(nvrtc.get_supported_ccs())):
        reason = "this CUDA compiles for compute capability {}.{} and up".format(*oldest)
        return Status(False, f"{reason}, and the GPU is {card}; the extra cu12 goes lower", True)
    return Status(True, card)


def require_gpu(purpose: str) -> None:
    if not status().usable:
        raise RuntimeError(f"{purpose} needs a GPU, but {status().reason}.")
