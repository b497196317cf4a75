"""The documented CUDA driver calls that Numba-CUDA makes, served from host memory.

Work is queued and runs only when the host waits for it, so a missing synchronisation shows as
stale data. Fresh memory holds NaN. A call that is not here fails and is named on stderr.
"""

import collections
import ctypes as ct
import hashlib
import os
import subprocess
import sys
import tempfile
import traceback
from pathlib import Path

from .ptx import Kernel

HERE = Path(__file__).parent
DEVICE_TAG = 1 << 56
INVALID_VALUE, OUT_OF_MEMORY, ILLEGAL_ADDRESS, NOT_SUPPORTED, UNKNOWN = 1, 2, 700, 801, 999
SLOTS = 2048
# CUdevice_attribute values of a four-multiprocessor, compute capability 8.0 device.
ATTRIBUTES = {1: 1024, 2: 1024, 3: 1024, 4: 64, 5: 2**31 - 1, 6: 65535, 7: 65535, 8: 49152, 10: 32}
ATTRIBUTES |= {
    12: 65536,
    16: 4,
    19: 1,
    39: 2048,
    41: 1,
    75: 8,
    76: 0,
    81: 167936,
    87: 2,
    97: 166912,
}


class DriverError(Exception):
    pass


class Launch(ct.Structure):
    _fields_ = [
        ("grid", ct.c_uint32 * 3), ("block", ct.c_uint32 * 3),
        ("dynamic_shared", ct.c_uint32), ("n_allocations", ct.c_uint32),
        ("params", ct.c_void_p), ("allocations", ct.c_void_p),
        ("bytes_requested", ct.c_double), ("bytes_in_sectors", ct.c_double),
        ("global_atomics", ct.c_double), ("fault", ct.c_char * 256),
    ]  # fmt: skip


def compile_c(source, *flags):
    key = hashlib.sha256((source + (HERE / "machine.h").read_text()).encode()).hexdigest()[:24]
    folder = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache")) / "gpu_emulator"
    library = folder / f"{key}.so"
    if not library.exists():
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder) as scratch:
            command = [
                "cc",
                "-xc",
                "-",
                "-O1",
                "-w",
                "-shared",
                "-fPIC",
                "-fwrapv",
                "-frounding-math",
            ]
            command += [
                "-ffp-contract=off",
                "-fno-strict-aliasing",
                f"-I{HERE}",
                "-o",
                f"{scratch}/a.so",
                "-lm",
            ]
            subprocess.run([*command, *flags], input=source, text=True, check=True)
            os.replace(f"{scratch}/a.so", library)
    return str(library)


def put(address, value, kind=ct.c_int):
    kind.from_address(address).value = value


def i32(word):
    return word & 0xFFFFFFFF


class Driver:
    """Methods named cu* take the call's integer and pointer arguments, in order."""

    def __init__(self, memory):
        self.memory, self.peak, self.context = memory, 0, 0
        self.allocations, self.pinned, self.ptx, self.kernels, self.queue = {}, {}, {}, [], []
        self.counts = collections.Counter()
        self.by_kernel = collections.defaultdict(collections.Counter)
        self.names, self.handles = [], iter(range(0x1000, 2**40, 16))
        self.message = ct.create_string_buffer(b"emulated driver error")
        self.libc = ct.CDLL(None)
        self.libc.aligned_alloc.restype = ct.c_void_p

    def load(self):
        """Enter the process as libcuda.so.1, with a C stub for each call that forwards to `dispatch`."""
        words = ", ".join(f"long a{i}" for i in range(11))
        forward = (
            f"long a[] = {{{words.replace('long ', '')}}}; return dispatch ? dispatch(%d, a) : 0;"
        )
        self.names = sorted(n for n in dir(self) if n.startswith("cu"))
        source = "int (*dispatch)(int, long *);\n"
        source += "".join(f"int slot{i}({words}) {{ {forward % i} }}\n" for i in range(SLOTS))
        source += "".join(
            f'int {n}() __attribute__((alias("slot{i}")));\n' for i, n in enumerate(self.names)
        )
        self.path = compile_c(source, "-O0", "-Wl,-soname,libcuda.so.1")
        self.library = ct.CDLL(self.path, ct.RTLD_GLOBAL)
        self.callback = ct.CFUNCTYPE(ct.c_int, ct.c_int, ct.POINTER(ct.c_uint64))(self.dispatch)
        ct.c_void_p.in_dll(self.library, "dispatch").value = ct.cast(
            self.callback, ct.c_void_p
        ).value

    def unload(self):
        ct.c_void_p.in_dll(self.library, "dispatch").value = None

    def dispatch(self, slot, words):
        name = self.names[slot]
        method = getattr(self, name, None)
        if method is None:
            print(f"gpu_emulator: {name} is not emulated", file=sys.stderr)
            return NOT_SUPPORTED
        try:
            return method(*words[: method.__code__.co_argcount - 1]) or 0
        except DriverError as error:
            print(f"gpu_emulator: {error.args[1]}", file=sys.stderr)
            return error.args[0]
        except Exception:
            traceback.print_exc()
            return UNKNOWN

    def cuGetProcAddress_v2(self, symbol, out, version, flags, status):
        name = ct.string_at(symbol).decode()
        name = "cuGetProcAddress_v2" if name == "cuGetProcAddress" else name
        if name not in self.names:
            self.names.append(name)
        put(
            out,
            ct.cast(self.library[f"slot{self.names.index(name)}"], ct.c_void_p).value,
            ct.c_uint64,
        )
        if status:
            put(status, 0)

    def cuGetExportTable(self):
        return NOT_SUPPORTED  # the CUDA runtime's private interface: the runtime stays unavailable

    def accept(self):
        pass

    def new_handle(self, out):
        put(out, next(self.handles), ct.c_uint64)

    cuInit = cuStreamWaitEvent = cuStreamDestroy = cuEventRecord = cuEventDestroy = accept
    cuLibraryUnload = cuModuleUnload = cuDevicePrimaryCtxRelease = cuFuncSetAttribute = (
        cuKernelSetAttribute
    ) = accept
    cuStreamCreate = cuStreamCreateWithPriority = cuEventCreate = cuLibraryLoadData = new_handle

    def cuGetErrorName(self, error, out):
        put(out, ct.addressof(self.message), ct.c_uint64)

    cuGetErrorString = cuGetErrorName

    # Device and context

    def cuDriverGetVersion(self, out):
        put(out, 13000)

    def cuDeviceGetCount(self, out):
        put(out, 1)

    def cuDeviceGet(self, out):
        put(out, 0)

    cuCtxGetDevice = cuDeviceGet

    def cuDeviceGetName(self, out):
        ct.memmove(out, b"Emulated GPU\0", 13)

    def cuDeviceGetUuid(self, out):
        ct.memset(out, 1, 16)

    def cuDeviceGetAttribute(self, out, attribute):
        put(out, ATTRIBUTES.get(i32(attribute), 0))

    def cuDevicePrimaryCtxRetain(self, out):
        put(out, 0x100, ct.c_uint64)

    def cuStreamGetCtx(self, stream, out):
        put(out, 0x100, ct.c_uint64)

    def cuCtxGetCurrent(self, out):
        put(out, self.context, ct.c_uint64)

    def cuCtxSetCurrent(self, context):
        self.context = context

    cuCtxPushCurrent = cuCtxSetCurrent
    cuCtxPopCurrent = cuCtxGetCurrent

    # Memory

    def fresh(self, size):
        address = self.libc.aligned_alloc(ct.c_size_t(256), ct.c_size_t(size + 256))
        ct.memset(address, 0xFF, size)
        return address

    def used(self):
        return sum(self.allocations.values())

    def allocate(self, size):
        if self.used() + size > self.memory:
            raise MemoryError(f"emulated device is out of memory: {size} more bytes wanted")
        pointer = self.fresh(size) + DEVICE_TAG
        self.allocations[pointer] = size
        self.peak = max(self.peak, self.used())
        return pointer

    def host_address(self, pointer, size):
        if size and not any(
            a <= pointer and pointer + size <= a + n for a, n in self.allocations.items()
        ):
            raise DriverError(INVALID_VALUE, f"{size} bytes at {pointer:#x} are not device memory")
        return pointer - DEVICE_TAG

    def is_pinned(self, address):
        return any(a <= address < a + n for a, n in self.pinned.items())

    def cuMemGetInfo(self, free, total):
        put(free, self.memory - self.used(), ct.c_uint64)
        put(total, self.memory, ct.c_uint64)

    def cuMemAlloc(self, out, size):
        self.counts["allocations_outside_rmm"] += 1
        try:
            put(out, self.allocate(size), ct.c_uint64)
        except MemoryError:
            return OUT_OF_MEMORY

    def cuMemFree(self, pointer):
        self.drain()
        del self.allocations[pointer]
        self.libc.free(ct.c_void_p(pointer - DEVICE_TAG))

    def cuMemHostAlloc(self, out, size):
        address = self.fresh(size)
        self.pinned[address] = size
        put(out, address, ct.c_uint64)

    def cuMemFreeHost(self, address):
        self.cuMemHostUnregister(address)
        self.libc.free(ct.c_void_p(address))

    def cuMemHostRegister(self, address, size):
        self.pinned[address] = size

    def cuMemHostUnregister(self, address):
        self.drain()
        del self.pinned[address]

    def cuMemGetAddressRange(self, base, size, pointer):
        start = next((a for a, n in self.allocations.items() if a <= pointer < a + n), None)
        if start is None:
            return INVALID_VALUE
        put(base, start, ct.c_uint64)
        put(size, self.allocations[start], ct.c_uint64)

    def cuPointerGetAttribute(self, out, attribute, pointer):
        self.host_address(pointer, 1)
        value, kind = {
            1: (0x100, ct.c_uint64),
            2: (2, ct.c_int),
            3: (pointer, ct.c_uint64),
            9: (0, ct.c_int),
        }[i32(attribute)]
        put(out, value, kind)

    def cuMemcpyHtoDAsync(self, target, source, size):
        self.counts["bytes_to_device"] += size
        target = self.host_address(target, size)
        source = source if self.is_pinned(source) else ct.string_at(source, size)
        self.queue.append(lambda: ct.memmove(target, source, size))

    def cuMemcpyDtoHAsync(self, target, source, size):
        self.counts["bytes_to_host"] += size
        source = self.host_address(source, size)
        self.queue.append(lambda: ct.memmove(target, source, size))
        if not self.is_pinned(target):
            self.cuCtxSynchronize()

    def cuMemcpyDtoD(self, target, source, size):
        self.counts["bytes_on_device"] += size
        target, source = self.host_address(target, size), self.host_address(source, size)
        self.queue.append(lambda: ct.memmove(target, source, size))

    def cuMemsetD8(self, target, value, size):
        target = self.host_address(target, size)
        self.queue.append(lambda: ct.memset(target, value & 0xFF, size))

    cuMemcpyDtoDAsync, cuMemsetD8Async = cuMemcpyDtoD, cuMemsetD8

    def cuMemcpyHtoD(self, target, source, size):
        self.cuMemcpyHtoDAsync(target, source, size)
        self.cuCtxSynchronize()

    def cuMemcpyDtoH(self, target, source, size):
        self.cuMemcpyDtoHAsync(target, source, size)
        self.cuCtxSynchronize()

    # Execution

    def drain(self):
        queue, self.queue = self.queue, []
        for work in queue:
            work()

    def cuCtxSynchronize(self):
        self.counts["host_waits"] += bool(self.queue)
        self.drain()

    cuStreamSynchronize = cuEventSynchronize = cuStreamQuery = cuEventQuery = cuCtxSynchronize

    def cuLibraryGetKernel(self, out, library, symbol):
        name = ct.string_at(symbol).decode()
        kernel = Kernel(self.ptx[name], name)
        kernel.name, kernel.run = name, ct.CDLL(compile_c(kernel.source)).run_kernel
        self.kernels.append(kernel)
        put(out, len(self.kernels), ct.c_uint64)

    def cuKernelGetFunction(self, out, kernel):
        put(out, kernel, ct.c_uint64)

    def cuKernelGetAttribute(self, out, attribute, kernel):
        put(out, {0: 1024, 1: self.kernels[kernel - 1].static_shared}.get(i32(attribute), 0))

    cuFuncGetAttribute = cuKernelGetAttribute

    def cuLaunchKernelEx(self, config, handle, params):
        self.cuLaunchKernel(handle, *(ct.c_uint32 * 7).from_address(config), 0, params)

    def cuLaunchKernel(self, handle, gx, gy, gz, bx, by, bz, dynamic_shared, stream, params):
        kernel = self.kernels[handle - 1]
        launch = Launch(
            tuple(map(i32, (gx, gy, gz))), tuple(map(i32, (bx, by, bz))), i32(dynamic_shared)
        )
        threads = launch.block[0] * launch.block[1] * launch.block[2]
        too_large = (
            max(launch.grid[1:]) > 65535 or kernel.static_shared + launch.dynamic_shared > 49152
        )
        if not 0 < threads <= 1024 or 0 in launch.grid or too_large:
            raise DriverError(INVALID_VALUE, f"invalid launch of {kernel.name}")
        sources = (ct.c_uint64 * len(kernel.param_sizes)).from_address(params)
        values = [ct.string_at(source, size) for source, size in zip(sources, kernel.param_sizes)]
        self.queue.append(lambda: self.execute(kernel, launch, values))

    def execute(self, kernel, launch, values):
        bounds = [edge for a, n in sorted(self.allocations.items()) for edge in (a, a + n)]
        params, allocations = (
            (ct.c_char_p * len(values))(*values),
            (ct.c_uint64 * len(bounds))(*bounds),
        )
        launch.params, launch.allocations = ct.addressof(params), ct.addressof(allocations)
        launch.n_allocations = len(self.allocations)
        kernel.run(ct.byref(launch))
        figures = {
            name: getattr(launch, name)
            for name in ("bytes_requested", "bytes_in_sectors", "global_atomics")
        }
        for counter in (self.counts, self.by_kernel[kernel.name]):
            counter.update(figures, launches=1)
        if launch.fault:
            raise DriverError(ILLEGAL_ADDRESS, f"{launch.fault.decode()} in {kernel.name}")
