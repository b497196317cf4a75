"""exp and logarithms as branch-free polynomials, which vectorise where libm calls do not."""

import math
from collections.abc import Callable
from typing import Any

from numba.extending import overload

from ..._runtime import elementwise
from .intrinsics import nearest_integer, power_of_two, split_float

LOG2_E = 1 / math.log(2)
ROUNDER = 2.0**52 + 1023
E = tuple(1 / math.factorial(n) for n in range(14))
# The rounding tricks below do not survive reordering.
OPTIONS = {"fastmath": {"contract"}, "error_model": "numpy", "forceinline": True}


@overload(elementwise.exp_of_negative, target="cpu", jit_options=OPTIONS)
def _exp(x: Any) -> Callable[[Any], Any]:
    def exp(x: Any) -> Any:
        x = elementwise.choose(x < -700.0, -700.0, x)
        n = nearest_integer(x * LOG2_E)
        r = x - n * elementwise.LOG_2_HIGH - n * elementwise.LOG_2_LOW
        r2 = r * r
        r4 = r2 * r2
        low = E[0] + E[1] * r + r2 * (E[2] + E[3] * r)
        middle = E[4] + E[5] * r + r2 * (E[6] + E[7] * r)
        high = E[8] + E[9] * r + r2 * (E[10] + E[11] * r) + r4 * (E[12] + E[13] * r)
        value = (low + r4 * (middle + r4 * high)) * power_of_two(n + ROUNDER)
        return elementwise.choose(
            x < -200.0, 0.0, value
        )  # smaller ones would breed slow subnormals

    return exp


@overload(elementwise.log1p_of_fraction, target="cpu", jit_options=OPTIONS)
def _log1p(x: float) -> Callable[[Any], Any]:
    return elementwise.log1p_series


@overload(elementwise.log, target="cpu", jit_options=OPTIONS)
def _log(x: Any) -> Callable[[Any], Any]:
    def log(x: Any) -> Any:
        exponent, mantissa = split_float(x)
        return exponent * math.log(2) + elementwise.log1p_of_fraction(mantissa - 1.0)

    return log
