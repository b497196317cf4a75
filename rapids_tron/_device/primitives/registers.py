"""Short vectors in a thread's registers, as tuples, with every loop over them written out.

Numba would leave the unrolling to NVVM, which may put an array in local memory, and would spend
far longer on the loops than LLVM does on the result. A patch is a tuple of rows.
"""

import functools
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.cuda.extending import intrinsic

from ..._runtime.addresses import DOUBLE, TYPES, stored_type, widened
from .intrinsics import I8, I32, I64, call_llvm, emit_add, global_pointer

PACKED_BYTES = 16  # the widest load
WITH_MISSING = 0


def _listed(builder: Any, value: Any) -> Any:
    if not isinstance(value.type, ir.ArrayType):
        return value
    return [_listed(builder, item) for item in cgutils.unpack_tuple(builder, value)]


def _packed(builder: Any, value: Any) -> Any:
    if not isinstance(value, list):
        return value
    return cgutils.pack_array(builder, [_packed(builder, item) for item in value])


def _on_lists(body: Callable[..., Any]) -> Callable[..., Any]:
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
    return result(types.int64, types.int64, count), _on_lists(body)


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

    return indices(indices, types.int64), _on_lists(body)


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

    return types.UniTuple(kind.instance_type, len(indices))(pointer, indices, kind), _on_lists(body)


@intrinsic
def scatter(typing: Any, pointer: Any, indices: Any, values: Any) -> Any:
    def body(context: Any, builder: Any, base: Any, indices: Any, values: Any) -> None:
        for index, value in zip(indices, values, strict=True):
            builder.store(value, builder.gep(base, [index]))

    return types.void(pointer, indices, values), _on_lists(body)


@intrinsic
def load_patch(typing: Any, stored: Any, real: Any, columns: Any, rows: Any) -> Any:
    """Some rows of some columns, as `real`. All loads are issued before any value is used.

    `columns` holds their addresses, strides, type codes, and where their masks and fills lie. If
    all are of one type, `stored` names it, and there is no branch. If not, it is None; and if there
    are missing values, WITH_MISSING.
    """

    is_uniform = isinstance(stored, types.NumberClass)

    def body(context: Any, builder: Any, _: Any, __: Any, columns: Any, rows: Any) -> Any:
        wanted, loaded = context.get_value_type(real.instance_type), []
        for address, stride, code, _ in zip(*columns, strict=True):
            places = [builder.add(address, builder.mul(row, stride)) for row in rows]
            if not is_uniform:
                loaded.append(_load_any(builder, places, code))
            else:
                element = context.get_value_type(stored.instance_type)
                loaded.append([builder.load(global_pointer(builder, p, element)) for p in places])
        if not is_uniform:
            pairs = zip(loaded, columns[2], strict=True)
            loaded = [_convert_any(builder, bits, code, wanted) for bits, code in pairs]
        if isinstance(stored, types.Integer):
            loaded = [
                _filled(builder, *pair, rows) for pair in zip(loaded, columns[3], strict=True)
            ]
        rows = zip(*loaded, strict=True)
        return [[x if x.type == wanted else builder.fpext(x, wanted) for x in row] for row in rows]

    result = types.UniTuple(types.UniTuple(real.instance_type, len(columns[0])), len(rows))
    return result(stored, real, columns, rows), _on_lists(body)


def _filled(builder: Any, values: list[Any], address: Any, rows: list[Any]) -> list[Any]:
    """A column with no mask reads a byte that it then ignores, so that no load needs a branch."""
    mask = builder.load(global_pointer(builder, address, I64))
    fill = builder.load(global_pointer(builder, builder.add(address, I64(8)), DOUBLE))
    fill = builder.fptrunc(fill, values[0].type)
    has_mask = builder.icmp_unsigned("!=", mask, I64(0))
    filled = []
    for value, row in zip(values, rows, strict=True):
        bit = builder.add(mask, row)
        place = builder.select(has_mask, builder.lshr(bit, I64(3)), address)
        byte = builder.load(global_pointer(builder, place, I8))
        shift = builder.trunc(builder.and_(bit, I64(7)), I8)
        is_set = builder.trunc(builder.lshr(byte, shift), has_mask.type)
        is_missing = builder.or_(
            builder.and_(has_mask, builder.not_(is_set)),
            builder.fcmp_unordered("uno", value, value),
        )
        filled.append(builder.select(is_missing, fill, value))
    return filled


def _by_type(builder: Any, code: Any, cases: dict[Any, list[int]], make: Any) -> list[Any]:
    """The values `make(key)` of the case that lists the type code."""
    done, blocks = builder.append_basic_block(), [builder.append_basic_block() for _ in cases]
    switch, outcomes = builder.switch(builder.trunc(code, I32), blocks[0]), []
    for (key, codes), block in zip(cases.items(), blocks, strict=True):
        for number in codes:
            switch.add_case(I32(number), block)
        builder.position_at_end(block)
        outcomes.append(make(key))
        builder.branch(done)
    builder.position_at_end(done)
    merged = [builder.phi(value.type) for value in outcomes[0]]
    for values, block in zip(outcomes, blocks, strict=True):
        for phi, value in zip(merged, values, strict=True):
            phi.add_incoming(value, block)
    return merged


def _load_any(builder: Any, places: list[Any], code: Any) -> list[Any]:
    def load(size: int) -> list[Any]:
        pointers = (global_pointer(builder, place, ir.IntType(8 * size)) for place in places)
        return [builder.zext(builder.load(pointer), I64) for pointer in pointers]

    sizes = {n: [at for at, kind in enumerate(TYPES) if kind.itemsize == n] for n in (8, 4, 2, 1)}
    return _by_type(builder, code, sizes, load)


def _convert_any(builder: Any, words: list[Any], code: Any, wanted: Any) -> list[Any]:
    def convert(dtype: Any) -> list[Any]:
        bits = (builder.trunc(word, ir.IntType(8 * dtype.itemsize)) for word in words)
        return [
            widened(builder, builder.bitcast(b, stored_type(dtype)), dtype, wanted) for b in bits
        ]

    return _by_type(builder, code, {dtype: [at] for at, dtype in enumerate(TYPES)}, convert)


@intrinsic
def store_patch(typing: Any, columns: Any, rows: Any, patch: Any) -> Any:
    """The reverse of `load_patch`, to columns of the patch's own type."""

    def body(context: Any, builder: Any, columns: Any, rows: Any, patch: Any) -> None:
        for row, values in zip(rows, patch, strict=True):
            for address, stride, value in zip(*columns[:2], values, strict=True):
                place = builder.add(address, builder.mul(row, stride))
                builder.store(value, global_pointer(builder, place, value.type))

    return types.void(columns, rows, patch), _on_lists(body)


@intrinsic
def row_products(typing: Any, patch: Any, vector: Any) -> Any:
    """patch @ vector."""

    def body(context: Any, builder: Any, patch: Any, vector: Any) -> Any:
        return [_dot(builder, row, vector) for row in patch]

    return types.UniTuple(vector.dtype, len(patch))(patch, vector), _on_lists(body)


@intrinsic
def add_rows(typing: Any, sums: Any, factors: Any, patch: Any) -> Any:
    """sums + factors @ patch. The patch is summed apart, which keeps chains of rounding short."""

    def body(context: Any, builder: Any, sums: Any, factors: Any, patch: Any) -> Any:
        pairs = zip(sums, zip(*patch, strict=True), strict=True)
        return [builder.fadd(total, _dot(builder, factors, column)) for total, column in pairs]

    return sums(sums, factors, patch), _on_lists(body)


@intrinsic
def squared(typing: Any, patch: Any) -> Any:
    def body(context: Any, builder: Any, patch: Any) -> Any:
        return [[builder.fmul(x, x) for x in row] for row in patch]

    return patch(patch), _on_lists(body)


def _packs(builder: Any, base: Any, index: Any, count: int) -> list[tuple[Any, int]]:
    """Pointers and alignments of the fewest aligned accesses that cover `count` values."""
    element = base.type.pointee
    size = 8 if isinstance(element, ir.DoubleType) else 4
    packs = []
    for at in range(0, count, most := PACKED_BYTES // size):
        first, lanes = builder.gep(base, [builder.add(index, I64(at))]), min(count - at, most)
        pack = ir.VectorType(element, lanes).as_pointer()
        packs.append((builder.bitcast(first, pack), lanes * size))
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

    return types.void(pointer, indices, factors, patch), _on_lists(body)


def _aligned(builder: Any, base: Any, index: Any, count: int = 4) -> list[Any]:
    packs = [builder.load(pointer, align=n) for pointer, n in _packs(builder, base, index, count)]
    return [builder.extract_element(p, I32(i)) for p in packs for i in range(p.type.count)]


def _outer_added(builder: Any, sums: Any, xs: Any, ys: Any) -> list[Any]:
    return [_fma(builder, xs[at // 4], ys[at % 4], total) for at, total in enumerate(sums)]


@intrinsic
def load_four(typing: Any, pointer: Any, index: Any) -> Any:
    """Four values from an aligned index on."""
    result = types.UniTuple(pointer.dtype, 4)
    return result(pointer, types.int64), _on_lists(lambda _, *arguments: _aligned(*arguments))


@intrinsic
def add_outer(typing: Any, sums: Any, left: Any, right: Any, index: Any) -> Any:
    """The 4 × 4 `sums`, flat, plus the outer product of four aligned values from each pointer."""

    def body(context: Any, builder: Any, sums: Any, left: Any, right: Any, index: Any) -> Any:
        xs_and_ys = (_aligned(builder, base, index) for base in (left, right))
        return _outer_added(builder, sums, *(xs_and_ys))

    return sums(sums, left, right, types.int64), _on_lists(body)


@intrinsic
def add_outers(typing: Any, sums: Any, left: Any, lefts: Any, right: Any, rights: Any) -> Any:
    """`add_outer` for each pair of indices. The sums may also be 6 × 4 or 8 × 4."""

    def body(context: Any, builder: Any, sums: Any, *operands: Any) -> Any:
        left, lefts, right, rights = operands
        for a, b in zip(lefts, rights, strict=True):
            xs, ys = _aligned(builder, left, a, len(sums) // 4), _aligned(builder, right, b)
            sums = _outer_added(builder, sums, xs, ys)
        return sums

    return sums(sums, left, lefts, right, rights), _on_lists(body)


@intrinsic
def transposed(typing: Any, square: Any) -> Any:
    def body(context: Any, builder: Any, rows: Any) -> Any:
        return [list(column) for column in zip(*rows, strict=True)]

    return square(square), _on_lists(body)


@intrinsic
def each_cell(typing: Any, function: Any, values: Any, other: Any) -> Any:
    """The sum of `function(index, value, other)` over the values."""
    call = typing.resolve_function_type(function, (types.int64, values.dtype, other), {})

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        implementation = context.get_function(function, call)
        items = enumerate(cgutils.unpack_tuple(builder, arguments[1]))
        results = [implementation(builder, (I64(at), x, arguments[2])) for at, x in items]
        return functools.reduce(builder.fadd, results)

    return call.return_type(function, values, other), emit


@intrinsic
def add(typing: Any, xs: Any, ys: Any) -> Any:
    def body(context: Any, builder: Any, xs: Any, ys: Any) -> Any:
        return [builder.fadd(x, y) for x, y in zip(xs, ys, strict=True)]

    return xs(xs, ys), _on_lists(body)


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

    return types.void(matrix, types.int64, rows, columns, values.dtype, values), _on_lists(body)
