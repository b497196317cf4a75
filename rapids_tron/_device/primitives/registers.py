"""Short vectors in a thread's registers, as tuples, with every loop over them written out.

Numba would leave the unrolling to NVVM, which may put an array in local memory, and would spend
far longer on the loops than LLVM does on the result. A patch is a tuple of rows.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.cuda.extending import intrinsic

from ..._runtime.addresses import DOUBLE
from ..layout import WARP
from .intrinsics import I32, I64, call_llvm, emit_add, emit_lane, emit_opposite

PACKED_BYTES = 16  # the widest load


def _listed(builder: Any, value: Any) -> Any:
    if not isinstance(value.type, ir.ArrayType):
        return value
    return [_listed(builder, item) for item in cgutils.unpack_tuple(builder, value)]


def _packed(builder: Any, value: Any) -> Any:
    if not isinstance(value, list):
        return value
    return cgutils.pack_array(builder, [_packed(builder, item) for item in value])


def on_lists(body: Callable[..., Any]) -> Callable[..., Any]:
    """Code for an intrinsic from `body(context, builder, *arguments)`, with tuples as lists."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        lists = (_listed(builder, argument) for argument in arguments)
        return _packed(builder, body(context, builder, *lists))

    return emit


def _fma(builder: Any, a: Any, b: Any, c: Any) -> Any:
    bits = 64 if isinstance(a.type, ir.DoubleType) else 32
    return call_llvm(builder, f"llvm.fma.f{bits}", a.type, [a, b, c])


def _dot(builder: Any, xs: Any, ys: Any) -> Any:
    pairs = zip(xs, ys, strict=True)
    first = builder.fmul(*next(pairs))
    return functools.reduce(lambda total, xy: _fma(builder, xy[0], xy[1], total), pairs, first)


@intrinsic
def series(typing: Any, first: Any, step: Any, count: Any) -> Any:
    """first, first + step, ...: `count` integers, which must be a constant."""
    if not isinstance(count, types.IntegerLiteral):
        return None  # Numba then asks again, with the value

    def body(context: Any, builder: Any, first: Any, step: Any, _: Any) -> Any:
        return [builder.add(first, builder.mul(step, I64(i))) for i in range(count.literal_value)]

    result = types.UniTuple(types.int64, count.literal_value)
    return result(types.int64, types.int64, count), on_lists(body)


@intrinsic
def zeros(typing: Any, count: Any, kind: Any) -> Any:
    if not isinstance(count, types.IntegerLiteral):
        return None
    result = types.UniTuple(kind.instance_type, count.literal_value)
    return result(count, kind), lambda context, *_: context.get_constant_null(result)


@intrinsic
def at_most(typing: Any, indices: Any, limit: Any) -> Any:
    def body(context: Any, builder: Any, indices: Any, limit: Any) -> Any:
        return [builder.select(builder.icmp_signed("<", i, limit), i, limit) for i in indices]

    return indices(indices, types.int64), on_lists(body)


@intrinsic
def each(typing: Any, function: Any, values: Any, other: Any) -> Any:
    """`function(value, other)` of each value."""
    call = typing.resolve_function_type(function, (values.dtype, other), {})

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        implementation = context.get_function(function, call)
        items = cgutils.unpack_tuple(builder, arguments[1])
        return _packed(builder, [implementation(builder, (x, arguments[2])) for x in items])

    return types.UniTuple(call.return_type, len(values))(function, values, other), emit


@intrinsic
def gather(typing: Any, pointer: Any, indices: Any, kind: Any) -> Any:
    """`pointer[indices]`, converted to `kind`."""

    def body(context: Any, builder: Any, base: Any, indices: Any, _: Any) -> Any:
        values = [builder.load(builder.gep(base, [index])) for index in indices]
        return [context.cast(builder, x, pointer.dtype, kind.instance_type) for x in values]

    return types.UniTuple(kind.instance_type, len(indices))(pointer, indices, kind), on_lists(body)


@intrinsic
def scatter(typing: Any, pointer: Any, indices: Any, values: Any) -> Any:
    def body(context: Any, builder: Any, base: Any, indices: Any, values: Any) -> None:
        for index, value in zip(indices, values, strict=True):
            builder.store(value, builder.gep(base, [index]))

    return types.void(pointer, indices, values), on_lists(body)


@intrinsic
def row_products(typing: Any, patch: Any, vector: Any) -> Any:
    """patch @ vector."""

    def body(context: Any, builder: Any, patch: Any, vector: Any) -> Any:
        return [_dot(builder, row, vector) for row in patch]

    return types.UniTuple(vector.dtype, len(patch))(patch, vector), on_lists(body)


@intrinsic
def add_rows(typing: Any, sums: Any, factors: Any, patch: Any) -> Any:
    """sums + factors @ patch. The patch is summed apart, which keeps chains of rounding short."""

    def body(context: Any, builder: Any, sums: Any, factors: Any, patch: Any) -> Any:
        pairs = zip(sums, zip(*patch, strict=True), strict=True)
        return [builder.fadd(total, _dot(builder, factors, column)) for total, column in pairs]

    return sums(sums, factors, patch), on_lists(body)


@intrinsic
def squared(typing: Any, patch: Any) -> Any:
    def body(context: Any, builder: Any, patch: Any) -> Any:
        return [[builder.fmul(x, x) for x in row] for row in patch]

    return patch(patch), on_lists(body)


def _packs(builder: Any, base: Any, index: Any, count: int) -> list[tuple[Any, int]]:
    """Pointers and alignments of the fewest aligned accesses that cover `count` values."""
    element = base.type.pointee
    size = 8 if element in (DOUBLE, I64) else 4
    packs, at = [], 0
    while at < count:
        lanes = 1 << min(count - at, PACKED_BYTES // size).bit_length() - 1
        first = builder.gep(base, [builder.add(index, I64(at))])
        packs.append(
            (builder.bitcast(first, ir.VectorType(element, lanes).as_pointer()), lanes * size)
        )
        at += lanes
    return packs


@intrinsic
def store_scaled(typing: Any, pointer: Any, indices: Any, factors: Any, patch: Any) -> Any:
    """Store each row of a patch, times its factor, from its index on, which must be aligned."""

    def body(context: Any, builder: Any, base: Any, indices: Any, factors: Any, rows: Any) -> None:
        for index, factor, row in zip(indices, factors, rows, strict=True):
            cast = (context.cast(builder, x, patch.dtype.dtype, pointer.dtype) for x in row)
            values = iter([builder.fmul(factor, x) for x in cast])
            for target, alignment in _packs(builder, base, index, len(row)):
                pack = target.type.pointee(ir.Undefined)
                for lane in range(pack.type.count):
                    pack = builder.insert_element(pack, next(values), I32(lane))
                builder.store(pack, target, align=alignment)

    return types.void(pointer, indices, factors, patch), on_lists(body)


def _aligned(builder: Any, base: Any, index: Any, count: int) -> list[Any]:
    """An odd count is read with the value after it, which saves a load."""
    pointers = _packs(builder, base, index, count + count % 2 * (count > 1))
    packs = [builder.load(pointer, align=n) for pointer, n in pointers]
    return [builder.extract_element(p, I32(i)) for p in packs for i in range(p.type.count)][:count]


@intrinsic
def load_aligned(typing: Any, pointer: Any, index: Any, count: Any) -> Any:
    """`count` values, which must be a constant, from an aligned index on."""
    if not isinstance(count, types.IntegerLiteral):
        return None

    def body(context: Any, builder: Any, base: Any, index: Any, _: Any) -> Any:
        return _aligned(builder, base, index, count.literal_value)

    result = types.UniTuple(pointer.dtype, count.literal_value)
    return result(pointer, types.int64, count), on_lists(body)


@intrinsic
def add_outers(
    typing: Any, sums: Any, left: Any, lefts: Any, right: Any, rights: Any, fours: Any
) -> Any:
    """The flat matrix `sums`, plus an outer product for each pair of indices: that of aligned
    values from `left`, and from `right` of four at each of the offsets `fours`."""

    def body(context: Any, builder: Any, sums: Any, *operands: Any) -> Any:
        left, lefts, right, rights, fours = operands
        for a, b in zip(lefts, rights, strict=True):
            ys = [y for at in fours for y in _aligned(builder, right, builder.add(b, at), 4)]
            cells = itertools.product(_aligned(builder, left, a, len(sums) // len(ys)), ys)
            sums = [_fma(builder, *cell, total) for cell, total in zip(cells, sums, strict=True)]
        return sums

    offsets = types.UniTuple(types.int64, len(fours))
    return sums(sums, left, lefts, right, rights, offsets), on_lists(body)


@intrinsic
def sum_for_lane(typing: Any, values: Any) -> Any:
    """Lane j gets the warp's sum of `values[j]`. In each round a lane hands half of its sums on."""

    def body(context: Any, builder: Any, sums: Any) -> Any:
        lane, zero = emit_lane(builder), sums[0].type(0)
        count = 1 << (len(sums) - 1).bit_length()
        sums = sums + [zero] * (count - len(sums))
        while half := len(sums) // 2:
            is_upper = builder.icmp_unsigned("!=", builder.and_(lane, I32(half)), I32(0))
            pairs, sums = zip(sums[:half], sums[half:], strict=True), []
            for low, high in pairs:
                kept, given = (
                    builder.select(is_upper, high, low),
                    builder.select(is_upper, low, high),
                )
                sums.append(builder.fadd(kept, emit_opposite(builder, given, half)))
        (total,) = sums
        while count < WARP:
            total = builder.fadd(total, emit_opposite(builder, total, count))
            count *= 2
        return total

    return values.dtype(values), on_lists(body)


@intrinsic
def transposed(typing: Any, square: Any) -> Any:
    def body(context: Any, builder: Any, rows: Any) -> Any:
        return [list(column) for column in zip(*rows, strict=True)]

    return square(square), on_lists(body)


@intrinsic
def each_cell(typing: Any, function: Any, values: Any, other: Any) -> Any:
    """The sum of `function(index, value, other)` over the values."""
    call = typing.resolve_function_type(function, (types.int64, values.dtype, other), {})

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        implementation = context.get_function(function, call)
        items = enumerate(cgutils.unpack_tuple(builder, arguments[1]))
        results = [implementation(builder, (I64(at), x, arguments[2])) for at, x in items]
        is_integer = isinstance(call.return_type, types.Integer)
        return functools.reduce(builder.add if is_integer else builder.fadd, results)

    return call.return_type(function, values, other), emit


@intrinsic
def add(typing: Any, xs: Any, ys: Any) -> Any:
    def body(context: Any, builder: Any, xs: Any, ys: Any) -> Any:
        return [builder.fadd(x, y) for x, y in zip(xs, ys, strict=True)]

    return xs(xs, ys), on_lists(body)


@intrinsic
def add_to_matrix(
    typing: Any, matrix: Any, width: Any, rows: Any, columns: Any, factor: Any, values: Any
) -> Any:
    """Atomically add `factor` times the flat `values` to those cells that a square matrix has."""

    def body(context: Any, builder: Any, base: Any, width: Any, *others: Any) -> None:
        rows, columns, factor, flat = others
        cells = ((row, column) for row in rows for column in columns)
        for (row, column), value in zip(cells, flat, strict=True):
            is_inside = [builder.icmp_signed("<", index, width) for index in (row, column)]
            with builder.if_then(builder.and_(*is_inside)):
                cell = builder.gep(base, [builder.add(builder.mul(row, width), column)])
                scaled = builder.fmul(factor, value)
                emit_add(builder, cell, context.cast(builder, scaled, values.dtype, types.float64))

    return types.void(matrix, types.int64, rows, columns, values.dtype, values), on_lists(body)
