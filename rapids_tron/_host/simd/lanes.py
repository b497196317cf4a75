"""Arithmetic on vectors of lanes, so that the softmax's own code takes several rows at once.

Its loops run over the classes, where LLVM finds nothing to vectorise. A number that meets a vector
stands for a vector of copies.
"""

import math
import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.imputils import lower_builtin, lower_cast
from numba.core.typing import templates
from numba.extending import intrinsic, models, overload, register_model

from ..._runtime.addresses import DOUBLE
from ..._runtime.elementwise import INLINE, choose, like
from .intrinsics import I32, I64, LANES, LLVM_VECTOR, Vector, call_llvm, splat, spread, vector


class Mask(types.Type):
    pass


mask = Mask("rapids_tron.Mask")


@register_model(Mask)
class _MaskModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, ir.VectorType(ir.IntType(1), LANES))


@lower_cast(types.Number, Vector)
def _copies(context: Any, builder: Any, kind: Any, _: Any, value: Any) -> Any:
    return spread(builder, context.cast(builder, value, kind, types.float64))


def _define(function: Any, result: Any, emit: Any, n_operands: int = 2) -> None:
    class Typing(templates.AbstractTemplate):
        def generic(self, operands: Any, keywords: Any) -> Any:
            return result(*[vector] * n_operands) if vector in operands else None

    templates.infer_global(function)(Typing)
    lower_builtin(function, *[Vector] * n_operands)(
        lambda context, builder, signature, operands: emit(builder, *operands)
    )


def _log1p(builder: Any, values: Any) -> Any:
    for lane in map(I32, range(LANES)):
        value = call_llvm(builder, "log1p", DOUBLE, [builder.extract_element(values, lane)])
        values = builder.insert_element(values, value, lane)
    return values


for _name, _method in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    for _function in getattr(operator, _name), getattr(operator, "i" + _name):
        _define(_function, vector, getattr(ir.IRBuilder, _method))
for _function, _sign in (operator.lt, "<"), (operator.gt, ">"), (operator.eq, "=="):
    _define(_function, mask, lambda builder, a, b, sign=_sign: builder.fcmp_ordered(sign, a, b))
_define(operator.neg, vector, ir.IRBuilder.fneg, 1)
_define(math.log1p, vector, _log1p, 1)


@intrinsic
def _select(typing: Any, condition: Any, if_true: Any, if_false: Any) -> Any:
    return vector(mask, vector, vector), lambda context, builder, _, args: builder.select(*args)


@overload(choose, target="cpu", jit_options=INLINE)
def _choose(condition: Any, if_true: Any, if_false: Any) -> Any:
    def by_lane(condition: Any, if_true: Any, if_false: Any) -> Any:
        return _select(condition, if_true, if_false)

    return by_lane if condition == mask else None


@overload(like, target="cpu", jit_options=INLINE)
def _like(value: Any, number: Any) -> Any:
    def copies(value: Any, number: Any) -> Any:
        return splat(number)

    return copies if value == vector else None


@intrinsic
def in_lanes(typing: Any, table: Any) -> Any:
    """A float64 table as one of vectors. Its vectors must be contiguous, and whole vectors long."""
    result = types.Array(vector, 2, "A", aligned=False)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        source = context.make_array(table)(context, builder, arguments[0])
        n_lines, length = cgutils.unpack_tuple(builder, source.shape)
        view, size = context.make_array(result)(context, builder), I64(8 * LANES)
        context.populate_array(
            view,
            data=builder.bitcast(source.data, LLVM_VECTOR.as_pointer()),
            shape=[n_lines, builder.udiv(length, I64(LANES))],
            strides=[builder.extract_value(source.strides, 0), size],
            itemsize=size,
            meminfo=None,
        )
        return view._getvalue()

    return result(table), emit
