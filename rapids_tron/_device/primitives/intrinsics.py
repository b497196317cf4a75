"""Building blocks of the device kernels: raw memory, and sums across a warp.

Kernels take addresses and index bare pointers. These launch and compile faster than arrays, and
need no test for negative indices.
"""

import functools
import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import cuda, int64, types
from numba.core import cgutils
from numba.cuda.extending import intrinsic, overload, register_jitable

from ..._runtime.addresses import DOUBLE, emit_read
from ..._runtime.elementwise import exp_of_negative, log, log1p_of_fraction, log1p_series
from ..layout import WARP

EVERY_LANE = 0xFFFFFFFF
GLOBAL_SPACE, SHARED_SPACE = 1, 3
BUTTERFLY = 3  # NVVM's number for that kind of shuffle
SUM_BATCH = 8
POLL_NANOSECONDS = 20
I8, I32, I64 = ir.IntType(8), ir.IntType(32), ir.IntType(64)
# A part of a kernel. It stays a plain function, which Numba's cache can name in a closure.
part = register_jitable(forceinline=True)


def _exp_of_cuda(x: float) -> Any:
    return math.exp(x)


def _log1p_of_cuda(x: float) -> Any:
    return math.log1p(x)


def _log_of_cuda(x: float) -> Any:
    return math.log(x)


@overload(log, jit_options={"forceinline": True})
def _log(x: float) -> Any:
    return _log_of_cuda


@overload(exp_of_negative, jit_options={"forceinline": True})
def _exp(x: float) -> Any:
    return _exp_of_cuda


@overload(log1p_of_fraction, jit_options={"forceinline": True})
def _log1p(x: float) -> Any:
    """In float64 a warp would run both branches of CUDA's, and many cards are slow at that type."""
    return log1p_series if x == types.float64 else _log1p_of_cuda


def call_llvm(builder: Any, name: str, result: Any, arguments: list[Any]) -> Any:
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)


def global_pointer(builder: Any, address: Any, element: Any) -> Any:
    pointer = builder.inttoptr(address, element.as_pointer(GLOBAL_SPACE))
    return builder.addrspacecast(pointer, element.as_pointer())


@intrinsic
def pointer_at(typing: Any, address: Any, kind: Any) -> Any:
    """A pointer into global memory."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return global_pointer(builder, arguments[0], context.get_value_type(kind.instance_type))

    return types.CPointer(kind.instance_type)(types.int64, kind), emit


@intrinsic
def shared_at(typing: Any, offset: Any, kind: Any) -> Any:
    """A pointer `offset` bytes into the block's shared memory, whose size the launch gives."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        memory = builder.module.globals.get("block_memory")
        if memory is None:
            unsized = ir.ArrayType(I8, 0)
            memory = ir.GlobalVariable(builder.module, unsized, "block_memory", SHARED_SPACE)
            memory.linkage, memory.align = "external", 16
        first = builder.addrspacecast(memory, I8.as_pointer())
        element = context.get_value_type(kind.instance_type)
        return builder.bitcast(builder.gep(first, [arguments[0]]), element.as_pointer())

    return types.CPointer(kind.instance_type)(types.int64, kind), emit


@intrinsic
def advanced(typing: Any, pointer: Any, count: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.gep(arguments[0], [arguments[1]])

    return pointer(pointer, types.int64), emit


@intrinsic
def array_at(typing: Any, address: Any, shape: Any) -> Any:
    """A C-ordered float64 table in global memory, for code that the host shares."""
    array_type = types.Array(types.float64, 2, "C")

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        extents = cgutils.unpack_tuple(builder, arguments[1])
        array = context.make_array(array_type)(context, builder)
        data = global_pointer(builder, arguments[0], ir.DoubleType())
        layout = {"shape": extents, "strides": [builder.mul(extents[1], I64(8)), I64(8)]}
        context.populate_array(array, data=data, itemsize=I64(8), meminfo=None, **layout)
        return array._getvalue()

    return array_type(types.int64, types.UniTuple(types.int64, 2)), emit


@intrinsic
def read(typing: Any, address: Any, code: Any) -> Any:
    return types.float64(types.int64, types.int64), emit_read


@intrinsic
def read_integer(typing: Any, address: Any, size: Any) -> Any:
    """An unsigned integer of `size` bytes, or the bits of any other value."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address, size = arguments
        done = builder.append_basic_block()
        cases = {n: builder.append_basic_block() for n in (1, 2, 4, 8)}
        switch, values = builder.switch(size, cases[8]), []
        for n_bytes, case in cases.items():
            switch.add_case(I64(n_bytes), case)
            builder.position_at_end(case)
            value = builder.load(global_pointer(builder, address, ir.IntType(8 * n_bytes)))
            values.append((builder.zext(value, I64), case))
            builder.branch(done)
        builder.position_at_end(done)
        result = builder.phi(I64)
        for value, case in values:
            result.add_incoming(value, case)
        return result

    return types.int64(types.int64, types.int64), emit


@intrinsic
def read_code(typing: Any, address: Any, size: Any) -> Any:
    """An unsigned integer of 1, 2 or 4 bytes. A branch among the loads would take far longer."""
    loads = "".join(f"setp.eq.u32 p, $2, {n}; @p ld.global.u{8 * n} $0, [$1];" for n in (1, 2, 4))

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(I32, [I64, I32])
        return builder.asm(kind, f"{{ .reg .pred p; {loads} }}", "=r,l,r", arguments, True)

    return types.uint32(types.int64, types.uint32), emit


@intrinsic
def unhoisted(typing: Any, value: Any) -> Any:
    """The same float64. The compiler would convert it before the branch that it is in, and many
    cards are slow at that."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(DOUBLE, [DOUBLE])
        return builder.asm(kind, "mov.f64 $0, $1;", "=d,d", arguments, True)

    return types.float64(types.float64), emit


@intrinsic
def _poll(typing: Any, address: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        text = "ld.volatile.global.u64 $0, [$1];"
        return builder.asm(ir.FunctionType(I64, [I64]), text, "=l,l,~{memory}", arguments, True)

    return types.int64(types.int64), emit


@part
def sync_grid(counter: int) -> None:
    """A barrier for all blocks of a cooperative launch, as in CUDA's cooperative groups.

    The int64 at `counter` starts at 0, and serves grids of one size. Each arrival adds 1.
    """
    cuda.syncthreads()
    n_blocks = int64(cuda.gridDim.x * cuda.gridDim.y)
    if cuda.threadIdx.x == 0 and n_blocks > 1:
        cuda.threadfence()
        before = atomic_add(pointer_at(counter, np.int64), 0, 1)
        complete = (before // n_blocks + 1) * n_blocks
        while _poll(counter) < complete:
            cuda.nanosleep(POLL_NANOSECONDS)
        cuda.threadfence()
    cuda.syncthreads()


@part
def is_present(mask: int, row: int) -> bool:
    """`mask` is a `Mask.address`, or 0 for none."""
    return not mask or bool(pointer_at(mask + row >> 3, np.uint8)[0] >> (mask + row & 7) & 1)


def emit_add(builder: Any, pointer: Any, value: Any) -> Any:
    if isinstance(value.type, ir.IntType):
        return builder.atomic_rmw("add", pointer, value, "monotonic")
    bits = 64 if isinstance(value.type, ir.DoubleType) else 32
    name = f"llvm.nvvm.atomic.load.add.f{bits}.p0f{bits}"
    return call_llvm(builder, name, value.type, [pointer, value])


@intrinsic
def atomic_add(typing: Any, pointer: Any, index: Any, value: Any) -> Any:
    """Add to a number in global or shared memory, and return what it was."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return emit_add(builder, builder.gep(arguments[0], [arguments[1]]), arguments[2])

    return pointer.dtype(pointer, types.int64, pointer.dtype), emit


@intrinsic
def atomic_max(typing: Any, address: Any, value: Any) -> Any:
    """Raise the int64 at `address` to `value`, if it is less."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        target = global_pointer(builder, arguments[0], I64)
        builder.atomic_rmw("max", target, arguments[1], "monotonic")

    return types.void(types.int64, types.int64), emit


@intrinsic
def claim_word(typing: Any, address: Any, value: Any) -> Any:
    """Set the int64 at `address` to `value` if it is 0, and return what it then is."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        target, value = global_pointer(builder, arguments[0], I64), arguments[1]
        found = cgutils.alloca_once_value(builder, builder.load(target))
        with builder.if_then(builder.icmp_unsigned("==", builder.load(found), I64(0))):
            swap = builder.cmpxchg(target, I64(0), value, "monotonic", "monotonic")
            is_ours = builder.extract_value(swap, 1)
            builder.store(builder.select(is_ours, value, builder.extract_value(swap, 0)), found)
        return builder.load(found)

    return types.int64(types.int64, types.int64), emit


@intrinsic
def strided_sum(typing: Any, pointer: Any, first: Any, end: Any, step: Any) -> Any:
    """The sum of `pointer[first:end:step]`. Several loads are in flight at a time."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        base, first, end, step = arguments
        zero = base.type.pointee(0)
        total, leap = cgutils.alloca_once_value(builder, zero), builder.mul(step, I32(SUM_BATCH))
        with cgutils.for_range_slice(builder, first, end, leap, I32) as (start, _):
            values = []
            for at in range(SUM_BATCH):
                index = builder.add(start, builder.mul(step, I32(at)))
                is_inside = builder.icmp_signed("<", index, end)
                value = builder.load(builder.gep(base, [builder.select(is_inside, index, start)]))
                values.append(builder.select(is_inside, value, zero))
            builder.store(functools.reduce(builder.fadd, values, builder.load(total)), total)
        return builder.load(total)

    return pointer.dtype(pointer, *[types.int32] * 3), emit


def emit_lane(builder: Any) -> Any:
    return call_llvm(builder, "llvm.nvvm.read.ptx.sreg.laneid", I32, [])


def emit_opposite(builder: Any, value: Any, distance: int) -> Any:
    """The float of the lane whose number differs from this one's by that bit."""
    n_bits = 64 if isinstance(value.type, ir.DoubleType) else 32
    whole, pair = ir.IntType(n_bits), ir.LiteralStructType([I32, ir.IntType(1)])
    bits, other = builder.bitcast(value, whole), whole(0)
    for shift in map(whole, range(0, n_bits, 32)):
        word = builder.trunc(builder.lshr(bits, shift), I32)
        operands = [I32(EVERY_LANE), I32(BUTTERFLY), word, I32(distance), I32(WARP - 1)]
        shuffled = call_llvm(builder, "llvm.nvvm.shfl.sync.i32", pair, operands)
        word = builder.zext(builder.extract_value(shuffled, 0), whole)
        other = builder.or_(other, builder.shl(word, shift))
    return builder.bitcast(other, value.type)


@intrinsic
def warp_sum(typing: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (total,) = arguments
        for distance in (16, 8, 4, 2, 1):
            total = builder.fadd(total, emit_opposite(builder, total, distance))
        return total

    return types.float64(types.float64), emit


@part
def add_warp_sum(address: int, value: float) -> None:
    """Add the whole warp's sum of `value` to the float64 at `address`, with one atomic."""
    total = warp_sum(value)
    if cuda.threadIdx.x & WARP - 1 == 0 and total != 0.0:
        atomic_add(pointer_at(address, np.float64), 0, total)
