"""Reading a patch of dense columns, which may each have another type, and missing values."""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.cuda.extending import intrinsic

from ..._runtime.addresses import DOUBLE, TYPES
from .intrinsics import I8, I32, I64, global_pointer
from .registers import on_lists

WITH_MISSING = 0
FLOAT = ir.FloatType()
# A column's form has a bit for each choice: its size, which is a power of two, and these. Above
# them is the shift that extends an integer's sign.
IS_FLOAT, IS_DOUBLE, IS_UINT64, SHIFT_AT = 16, 32, 64, 8


def _form_of(dtype: np.dtype) -> int:
    flags = {"f4": IS_FLOAT, "f8": IS_DOUBLE, "u8": IS_UINT64}.get(dtype.str[1:], 0)
    shift = 64 - 8 * dtype.itemsize if dtype.kind == "i" else 0
    return dtype.itemsize | flags | shift << SHIFT_AT


FORMS = np.array(list(map(_form_of, TYPES)))  # by type code


@intrinsic
def load_patch(typing: Any, stored: Any, real: Any, columns: Any, rows: Any) -> Any:
    """Some rows of some columns, as `real`. All loads are issued before any value is used.

    `columns` holds their addresses, strides, forms, and where their masks and fills lie. If all
    are of one type, `stored` names it, and there is no branch. If not, it is None; and if there
    are missing values, WITH_MISSING. `real` holds each value exactly.
    """

    def body(context: Any, builder: Any, _: Any, __: Any, columns: Any, rows: Any) -> Any:
        wanted, (addresses, strides, forms, missing) = (
            context.get_value_type(real.instance_type),
            columns,
        )
        places = [
            [builder.add(address, builder.mul(row, stride)) for row in rows]
            for address, stride in zip(addresses, strides, strict=True)
        ]
        if isinstance(stored, types.NumberClass):
            element = context.get_value_type(stored.instance_type)
            loaded = [
                [builder.load(global_pointer(builder, p, element)) for p in own] for own in places
            ]
            values = [[builder.fpext(x, wanted) for x in own] for own in loaded]
        else:
            forms = [builder.trunc(form, I32) for form in forms]
            loaded = [_loaded(builder, *own, wanted) for own in zip(places, forms, strict=True)]
            values = [_converted(builder, *own, wanted) for own in zip(loaded, forms, strict=True)]
        if isinstance(stored, types.Integer):
            values = [_filled(builder, *own, rows) for own in zip(values, missing, strict=True)]
        return [list(row) for row in zip(*values, strict=True)]

    result = types.UniTuple(types.UniTuple(real.instance_type, len(columns[0])), len(rows))
    return result(stored, real, columns, rows), on_lists(body)


def _first_case(builder: Any, form: Any, cases: list[tuple[int, Callable[[], Any]]]) -> list[Any]:
    """The values of the first case whose bit the form has, or else those of the last."""
    done, outcomes = builder.append_basic_block(), []
    for at, (bit, make) in enumerate(cases, 1):
        if at < len(cases):
            own, others = builder.append_basic_block(), builder.append_basic_block()
            builder.cbranch(
                builder.icmp_unsigned("!=", builder.and_(form, I32(bit)), I32(0)), own, others
            )
            builder.position_at_end(own)
        outcomes.append((make(), builder.block))
        builder.branch(done)
        builder.position_at_end(others if at < len(cases) else done)
    merged = [builder.phi(value.type) for value in outcomes[0][0]]
    for values, block in outcomes:
        for phi, value in zip(merged, values, strict=True):
            phi.add_incoming(value, block)
    return merged


def _loaded(builder: Any, places: list[Any], form: Any, wanted: Any) -> list[Any]:
    """Their bits, in integers as long as `wanted`."""
    word, sizes = (I64, (8, 4, 2, 1)) if wanted == DOUBLE else (I32, (4, 2, 1))

    def load(size: int) -> Callable[[], Any]:
        kind = ir.IntType(8 * size)
        return lambda: [
            builder.zext(builder.load(global_pointer(builder, p, kind)), word) for p in places
        ]

    return _first_case(builder, form, [(size, load(size)) for size in sizes])


def _converted(builder: Any, words: list[Any], form: Any, wanted: Any) -> list[Any]:
    word = words[0].type
    shift = builder.and_(
        builder.zext(builder.lshr(form, I32(SHIFT_AT)), word), word(word.width - 1)
    )

    def each(convert: Callable[[Any], Any]) -> Callable[[], Any]:
        return lambda: list(map(convert, words))

    def from_float(bits: Any) -> Any:
        return builder.fpext(builder.bitcast(builder.trunc(bits, I32), FLOAT), wanted)

    def from_integer(bits: Any) -> Any:
        return builder.sitofp(builder.ashr(builder.shl(bits, shift), shift), wanted)

    cases = [(IS_FLOAT, each(from_float)), (0, each(from_integer))]
    if wanted == DOUBLE:
        cases.insert(0, (IS_DOUBLE, each(lambda bits: builder.bitcast(bits, DOUBLE))))
        cases.insert(2, (IS_UINT64, each(lambda bits: builder.uitofp(bits, DOUBLE))))
    return _first_case(builder, form, cases)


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


@intrinsic
def store_patch(typing: Any, columns: Any, rows: Any, patch: Any) -> Any:
    """The reverse of `load_patch`, to columns of the patch's own type."""

    def body(context: Any, builder: Any, columns: Any, rows: Any, patch: Any) -> None:
        for row, values in zip(rows, patch, strict=True):
            for address, stride, value in zip(*columns[:2], values, strict=True):
                place = builder.add(address, builder.mul(row, stride))
                builder.store(value, global_pointer(builder, place, value.type))

    return types.void(columns, rows, patch), on_lists(body)
