"""Building blocks of the device kernels: raw memory, and sums across a block."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba import cuda, int32, int64, types
from numba.cuda.extending import intrinsic, register_jitable

from .._model.losses import exp_of_negative, log1p_of_fraction
from .._runtime.addresses import emit_read
from .._runtime.jit import cached
from .footprint import THREADS

WARP = 32
WARPS = THREADS // WARP
N_OFFSETS = THREADS + 1
EVERY_LANE = 0xFFFFFFFF
GLOBAL_SPACE = 1

register_jitable(exp_of_negative)
register_jitable(log1p_of_fraction)
device = cuda.jit(device=True, forceinline=True)


def kernel(function: Callable[..., Any], cache: bool = True) -> Any:
    return cached(cuda.jit, function) if cache else cuda.jit(function)


@intrinsic
def array_at(typing: Any, address: Any, dtype: Any, shape: Any) -> Any:
    """A C-ordered array in global memory. Kernels take addresses, which launch quickly."""
    array_type = types.Array(dtype.dtype, len(shape), "C")

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        element = context.get_data_type(dtype.dtype)
        pointer = builder.inttoptr(arguments[0], element.as_pointer(GLOBAL_SPACE))
        extents = [builder.extract_value(arguments[2], axis) for axis in range(len(shape))]
        strides = [context.get_constant(types.int64, dtype.dtype.bitwidth // 8)]
        for extent in extents[:0:-1]:
            strides.insert(0, builder.mul(strides[0], extent))
        array = context.make_array(array_type)(context, builder)
        data = builder.addrspacecast(pointer, element.as_pointer())
        layout = {"shape": extents, "strides": strides, "itemsize": strides[-1]}
        context.populate_array(array, data=data, meminfo=None, **layout)
        return array._getvalue()

    return array_type(types.int64, dtype, types.UniTuple(types.int64, len(shape))), emit


@intrinsic
def read(typing: Any, address: Any, code: Any) -> Any:
    return types.float64(types.int64, types.int64), emit_read


@device
def load(stored: Any, address: int, code: int) -> Any:
    """Where the type is known at compile time there is no branch, so loads can overlap."""
    if stored is None:
        return read(address, code)
    return array_at(address, stored, (1,))[0]


@device
def read_index(address: int, at: int, size: int) -> Any:
    if size == 4:
        return int64(array_at(address + 4 * at, np.int32, (1,))[0])
    return array_at(address + 8 * at, np.int64, (1,))[0]


@device
def add_to(target: int, at: int, value: float) -> None:
    cuda.atomic.add(array_at(target + 8 * at, np.float64, (1,)), 0, value)


@device
def add_block_sum(value: float, target: int, at: int) -> None:
    """Add the block's sum of `value` to `target[at]`, with one atomic."""
    warp_sums, thread = cuda.shared.array(WARPS, np.float64), cuda.threadIdx.x
    for step in range(5):
        value += cuda.shfl_down_sync(EVERY_LANE, value, int32(16 >> step))
    if thread % WARP == 0:
        warp_sums[thread // WARP] = value
    cuda.syncthreads()
    if thread == 0:
        for warp in range(1, WARPS):
            value += warp_sums[warp]
        add_to(target, at, value)
    cuda.syncthreads()


@device
def block_offsets(length: int, offsets: Any) -> None:
    """Fill `offsets[t]` with the sum of the lengths of the threads before t, and then the total."""
    warp_totals, thread = cuda.shared.array(WARPS, np.int64), cuda.threadIdx.x
    running = int64(length)
    for step in range(5):
        below = cuda.shfl_up_sync(EVERY_LANE, running, int32(1 << step))
        if thread % WARP >= 1 << step:
            running += below
    if thread % WARP == WARP - 1:
        warp_totals[thread // WARP] = running
    cuda.syncthreads()
    for warp in range(thread // WARP):
        running += warp_totals[warp]
    offsets[thread + 1] = running
    if thread == 0:
        offsets[0] = 0
    cuda.syncthreads()
