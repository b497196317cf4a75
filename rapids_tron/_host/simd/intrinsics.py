"""Vectors of float64 lanes and raw memory, for loops that LLVM does not vectorise well itself.

A row of 28 values is too short for an automatic vector loop and its scalar tail, but it is
just four masked loads.
"""

import math
from typing import Any

import llvmlite.binding
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils, config
from numba.core.typeconv import Conversion
from numba.extending import intrinsic, models, register_model

from ..._model.passes import Job
from ..._runtime.addresses import DOUBLE, emit_read

_features = config.CPU_FEATURES
if _features is None:
    _features = llvmlite.binding.get_host_cpu_features().flatten()
LANES = 8 if "+avx512f" in _features else 4
I32, I64 = ir.IntType(32), ir.IntType(64)
LLVM_VECTOR = ir.VectorType(DOUBLE, LANES)


class Vector(types.Type):
    def can_convert_from(self, context: Any, other: Any) -> Any:
        return Conversion.safe if isinstance(other, types.Number) else None


vector = Vector("rapids_tron.Vector")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, LLVM_VECTOR)


def call_llvm(builder: Any, name: str, result: Any, arguments: list[Any]) -> Any:
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)


def _pick(builder: Any, a: Any, b: Any, lanes: Any) -> Any:
    return builder.shuffle_vector(a, b, ir.VectorType(I32, len(lanes))(list(lanes)))


def spread(builder: Any, value: Any, lanes: int = LANES) -> Any:
    single = builder.insert_element(ir.VectorType(value.type, lanes)(None), value, I32(0))
    return _pick(builder, single, single, [0] * lanes)


def emit_fma(builder: Any, a: Any, b: Any, c: Any) -> Any:
    """a × b + c, on vectors of any length and precision."""
    bits = 64 if a.type.element == DOUBLE else 32
    return call_llvm(builder, f"llvm.fmuladd.v{a.type.count}f{bits}", a.type, [a, b, c])


def _pointer(context: Any, builder: Any, address: Any, index: Any, like: Any) -> Any:
    element = context.get_value_type(like.dtype)
    first = builder.gep(builder.inttoptr(address, element.as_pointer()), [index])
    return builder.bitcast(first, ir.VectorType(element, LANES).as_pointer())


@intrinsic
def splat(typing: Any, value: Any) -> Any:
    return vector(types.float64), lambda context, builder, _, args: spread(builder, args[0])


@intrinsic
def fma(typing: Any, a: Any, b: Any, c: Any) -> Any:
    return vector(vector, vector, vector), lambda context, builder, _, args: emit_fma(
        builder, *args
    )


@intrinsic
def times(typing: Any, a: Any, b: Any) -> Any:
    return vector(vector, vector), lambda context, builder, _, args: builder.fmul(*args)


@intrinsic
def load(typing: Any, address: Any, index: Any, like: Any) -> Any:
    """Lanes from `index` on, of the vector at `address` whose type is that of the array `like`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values = builder.load(_pointer(context, builder, arguments[0], arguments[1], like), align=1)
        return builder.fpext(values, LLVM_VECTOR)

    return vector(types.int64, types.int64, like), emit


@intrinsic
def load_within(typing: Any, address: Any, index: Any, like: Any, length: Any) -> Any:
    """As `load`, but lanes from `length` on are zero and their memory is not touched."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address, index, _, length = arguments
        pointer = _pointer(context, builder, address, index, like)
        stored, left = pointer.type.pointee, builder.sub(length, index)
        is_whole = builder.icmp_signed(">=", left, I64(LANES))
        values = cgutils.alloca_once(builder, stored)
        with builder.if_else(is_whole, likely=True) as (whole, tail):
            with whole:
                builder.store(builder.load(pointer, align=1), values)
            with tail:
                lanes = ir.VectorType(I64, LANES)(list(range(LANES)))
                mask = builder.icmp_signed("<", lanes, spread(builder, left))
                name = f"llvm.masked.load.v{LANES}f{like.dtype.bitwidth}.p0"
                masked = call_llvm(builder, name, stored, [pointer, I32(1), mask, stored(None)])
                builder.store(masked, values)
        return builder.fpext(builder.load(values), LLVM_VECTOR)

    return vector(types.int64, types.int64, like, types.int64), emit


@intrinsic
def element_at(typing: Any, address: Any, index: Any, like: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first = builder.inttoptr(arguments[0], context.get_value_type(like.dtype).as_pointer())
        return builder.load(builder.gep(first, [arguments[1]]), align=1)

    return like.dtype(types.int64, types.int64, like), emit


@intrinsic
def store(typing: Any, address: Any, index: Any, like: Any, values: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = _pointer(context, builder, arguments[0], arguments[1], like)
        builder.store(builder.fptrunc(arguments[3], pointer.type.pointee), pointer, align=1)

    return types.void(types.int64, types.int64, like, vector), emit


@intrinsic
def add_totals(typing: Any, address: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """Add the sum of each vector's lanes to one of the four float64 at `address`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def pair_sums(x: Any, y: Any, length: int) -> Any:
            even, odd = (_pick(builder, x, y, range(start, length, 2)) for start in (0, 1))
            return builder.fadd(even, odd)

        address, a, b, c, d = arguments
        sums = pair_sums(pair_sums(a, b, 2 * LANES), pair_sums(c, d, 2 * LANES), 2 * LANES)
        if LANES == 8:
            sums = pair_sums(sums, sums, LANES)
        pointer = builder.inttoptr(address, sums.type.as_pointer())
        builder.store(builder.fadd(builder.load(pointer, align=1), sums), pointer, align=1)

    return types.void(types.int64, vector, vector, vector, vector), emit


def emit_prefetch(builder: Any, pointer: Any) -> None:
    operands = [builder.bitcast(pointer, cgutils.voidptr_t), I32(0), I32(2), I32(1)]
    call_llvm(builder, "llvm.prefetch.p0", ir.VoidType(), operands)


@intrinsic
def prefetch(typing: Any, address: Any) -> Any:
    """Ask for a cache line to be brought to the second level. Any address is harmless."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        emit_prefetch(builder, builder.inttoptr(arguments[0], cgutils.voidptr_t))

    return types.void(types.int64), emit


@intrinsic
def read(typing: Any, address: Any, code: Any) -> Any:
    return types.float64(types.int64, types.int64), emit_read


@intrinsic
def row_address(typing: Any, array: Any, index: Any) -> Any:
    """The address of `array[index]`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        fields = context.make_array(array)(context, builder, arguments[0])
        offset = builder.mul(builder.extract_value(fields.strides, 0), arguments[1])
        return builder.add(builder.ptrtoint(fields.data, I64), offset)

    return types.int64(array, types.int64), emit


@intrinsic
def call(typing: Any, function: Any, addresses: Any) -> Any:
    """Call the C function at an address, whose arguments are all 64-bit integers or pointers."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        words = cgutils.unpack_tuple(builder, arguments[1])
        prototype = ir.FunctionType(ir.VoidType(), [I64] * len(words))
        builder.call(builder.inttoptr(arguments[0], prototype.as_pointer()), words)

    return types.void(types.int64, types.UniTuple(types.int64, len(addresses))), emit


@intrinsic
def doubles_at(typing: Any, address: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], DOUBLE.as_pointer())

    return types.CPointer(types.float64)(types.int64), emit


@intrinsic
def pointer_at(typing: Any, address: Any, kind: Any) -> Any:
    result = types.CPointer(kind.instance_type)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(result))

    return result(types.int64, kind), emit


@intrinsic
def job_at(typing: Any, address: Any) -> Any:
    """The Job whose fields lie at an address. A C function can take no tuple."""
    result = types.NamedUniTuple(types.int64, len(Job._fields), Job)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        fields = builder.inttoptr(arguments[0], context.get_value_type(result).as_pointer())
        return builder.load(fields)

    return result(types.int64), emit


@intrinsic
def entries_at(typing: Any, addresses: Any, index: Any) -> Any:
    """Entry `index` of the float64 array at each of the addresses."""
    result = types.Tuple([types.float64] * len(addresses))

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        firsts = cgutils.unpack_tuple(builder, arguments[0], len(addresses))
        pointers = (builder.inttoptr(first, DOUBLE.as_pointer()) for first in firsts)
        entries = [builder.load(builder.gep(pointer, [arguments[1]])) for pointer in pointers]
        return context.make_tuple(builder, result, entries)

    return result(addresses, types.int64), emit


@intrinsic
def nearest_integer(typing: Any, x: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        name = f"llvm.rint.v{LANES}f64" if x == vector else "llvm.rint.f64"
        return call_llvm(builder, name, arguments[0].type, list(arguments))

    return x(x), emit


@intrinsic
def power_of_two(typing: Any, shifted: Any) -> Any:
    """2ⁿ from n + 1023 + 2⁵², which holds the wanted exponent field in its lowest bits."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        shift = spread(builder, I64(52)) if shifted == vector else I64(52)
        bits = builder.shl(builder.bitcast(arguments[0], shift.type), shift)
        return builder.bitcast(bits, arguments[0].type)

    return shifted(shifted), emit


@intrinsic
def split_float(typing: Any, x: Any) -> Any:
    """A positive float64 as its exponent of 2, and its mantissa, from 1 to 2."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bits, double = builder.bitcast(arguments[0], I64), arguments[0].type
        exponent = builder.sub(builder.trunc(builder.lshr(bits, I64(52)), I32), I32(1023))
        mantissa = builder.or_(builder.and_(bits, I64((1 << 52) - 1)), I64(1023 << 52))
        parts = builder.sitofp(exponent, double), builder.bitcast(mantissa, double)
        return context.make_tuple(builder, signature.return_type, parts)

    return types.UniTuple(types.float64, 2)(types.float64), emit


def aligned(shape: tuple[int, ...], dtype: np.dtype | type = np.float64) -> np.ndarray:
    """Zeros that start on a cache line, so that no vector straddles two."""
    n_bytes = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(n_bytes + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + n_bytes].view(dtype).reshape(shape)


def padded(length: int) -> int:
    return (length // 16 + 1) * 16
