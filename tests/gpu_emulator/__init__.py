"""An emulated GPU for tests: see README.md."""

import atexit
import os

from .driver import Driver


def install(memory=2 << 30):
    """Put the emulated device in this process. Call it before anything imports a CUDA library."""
    driver = Driver(memory)
    driver.load()
    atexit.register(driver.unload)
    os.environ["NUMBA_CUDA_DRIVER"] = driver.path
    os.environ["CUPY_CUDA_ARRAY_INTERFACE_EXPORT_VERSION"] = (
        "2"  # version 3 asks the runtime for a stream
    )
    _record_ptx(driver)
    _serve_rmm(driver)
    return driver


def _record_ptx(driver):
    """The driver is handed machine code, so take the PTX from Numba just before."""
    from numba.cuda.codegen import CUDACodeLibrary

    load = CUDACodeLibrary.get_cufunc

    def get_cufunc(library):
        if library._entry_name not in driver.ptx:
            driver.ptx[library._entry_name] = library.get_asm_str()
        return load(library)

    CUDACodeLibrary.get_cufunc = get_cufunc


def _serve_rmm(driver):
    """RMM's pools, adaptors and buffers are real; the calls that need the CUDA runtime are replaced."""
    import rmm

    def device_resource():
        return rmm.mr.CallbackMemoryResource(
            lambda size, stream: driver.allocate(size),
            lambda pointer, size, stream: driver.cuMemFree(pointer),
        )

    current = [device_resource()]
    rmm.mr.CudaMemoryResource = device_resource
    rmm.mr.get_current_device_resource = lambda: current[0]
    rmm.mr.set_current_device_resource = lambda resource: current.__setitem__(0, resource)
    rmm.mr.available_device_memory = lambda: (driver.memory - driver.used(), driver.memory)
