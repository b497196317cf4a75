"""LLVM code that reads from raw addresses, for host and device alike."""

from typing import Any

import numpy as np
from llvmlite import ir

# A kernel learns a column's type from its place in this list.
TYPES = [np.dtype(name) for name in ["f8", "f4", "i8", "i4", "i2", "i1", "u8", "u4", "u2", "u1"]]
DOUBLE = ir.DoubleType()


def type_code(dtype: np.dtype) -> int:
    return TYPES.index(np.dtype("u1") if dtype.kind == "b" else dtype)


def stored_type(dtype: np.dtype) -> Any:
    if dtype.kind == "f":
        return DOUBLE if dtype.itemsize == 8 else ir.FloatType()
    return ir.IntType(8 * dtype.itemsize)


def widened(builder: Any, value: Any, dtype: np.dtype, real: Any) -> Any:
    """A value of a `stored_type` as the floating-point type `real`."""
    resize = builder.fpext if real == DOUBLE else builder.fptrunc
    return {"f": resize, "i": builder.sitofp, "u": builder.uitofp}[dtype.kind](value, real)


def emit_read(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """The body of `read(address, type_code) -> float64`.

    With it one compiled kernel serves columns of any type.
    """
    address, code = arguments
    done = builder.append_basic_block()
    cases = [builder.append_basic_block() for _ in TYPES]
    switch = builder.switch(code, cases[0])
    values = []
    for number, (dtype, case) in enumerate(zip(TYPES, cases, strict=True)):
        switch.add_case(code.type(number), case)
        builder.position_at_end(case)
        value = builder.load(builder.inttoptr(address, stored_type(dtype).as_pointer()))
        values.append(widened(builder, value, dtype, DOUBLE))
        builder.branch(done)
    builder.position_at_end(done)
    result = builder.phi(DOUBLE)
    for value, case in zip(values, cases, strict=True):
        result.add_incoming(value, case)
    return result
