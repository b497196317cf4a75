"""What lets one function serve NumPy's whole arrays and a kernel's single values alike."""

import math
from typing import Any

import numpy as np
import scipy
from numba.extending import overload, register_jitable

INLINE = {"forceinline": True}


def choose(condition: Any, if_true: Any, if_false: Any) -> Any:
    return np.where(condition, if_true, if_false)


@overload(choose, jit_options=INLINE)
def _choose(condition: Any, if_true: Any, if_false: Any) -> Any:
    def either(condition: Any, if_true: Any, if_false: Any) -> Any:
        return if_true if condition else if_false

    return either


def anywhere(condition: Any) -> Any:
    return np.any(condition)


overload(anywhere, jit_options=INLINE)(lambda condition: lambda condition: condition)


def like(value: Any, number: float) -> Any:
    """A constant of the value's type. A literal would make a float32 expression float64."""
    return float(number)


@overload(like, jit_options=INLINE)
def _like(value: Any, number: Any) -> Any:
    def converted(value: Any, number: Any) -> Any:
        return type(value)(number)

    return converted


def _for_both(of_arrays: Any, of_one_value: Any) -> Any:
    """A device kernel cannot call NumPy's functions."""

    def function(x: Any) -> Any:
        return of_arrays(x)

    overload(function, jit_options=INLINE)(lambda x: lambda x: of_one_value(x))
    return function


log1p, sqrt = _for_both(np.log1p, math.log1p), _for_both(np.sqrt, math.sqrt)
erfc = _for_both(lambda x: scipy.special.erfc(x), math.erfc)


# The host and the device each compile their fastest form of these three.
def log(x: Any) -> Any:
    """Of a positive number, with an absolute error of rounding's size."""
    return np.log(x)


def exp_of_negative(x: Any) -> Any:
    return np.exp(x)


def log1p_of_fraction(x: Any) -> Any:
    return np.log1p(x)


@register_jitable(forceinline=True)
def exp(x: Any) -> Any:
    return choose(x > like(x, 700), like(x, math.inf), exp_of_negative(x))


# log 2 in two parts, the first short enough for its multiples to be exact.
LOG_2_HIGH = math.floor(math.log(2) * 2**32) / 2**32
LOG_2_LOW = 1.9082149292705877e-10
A = tuple(2 / (2 * n + 1) for n in range(10))


def log1p_series(x: float) -> float:
    """log(1 + x) for 0 ≤ x ≤ 1 in float64, with no branch."""
    # log y = 2 atanh((y - 1) / (y + 1)), of y = 1 + x or of its half, whichever is nearer 1.
    halved = x > 0.4142
    s = (x - 1.0 if halved else x) / (x + 3.0 if halved else x + 2.0)
    t = s * s
    t2 = t * t
    t4 = t2 * t2
    low = A[0] + A[1] * t + t2 * (A[2] + A[3] * t)
    high = A[4] + A[5] * t + t2 * (A[6] + A[7] * t) + t4 * (A[8] + A[9] * t)
    return s * (low + t4 * high) + (LOG_2_HIGH + LOG_2_LOW if halved else 0.0)
