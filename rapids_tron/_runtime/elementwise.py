"""What lets one function serve NumPy's whole arrays and a kernel's single values alike."""

import math
from typing import Any

import numpy as np
from numba.extending import overload

INLINE = {"forceinline": True}


def choose(condition: Any, if_true: Any, if_false: Any) -> Any:
    return np.where(condition, if_true, if_false)


@overload(choose, jit_options=INLINE)
def _choose(condition: Any, if_true: Any, if_false: Any) -> Any:
    def either(condition: Any, if_true: Any, if_false: Any) -> Any:
        return if_true if condition else if_false

    return either


def like(value: Any, number: int) -> Any:
    """A constant of the value's type. A literal would make a float32 expression float64."""
    return float(number)


@overload(like, jit_options=INLINE)
def _like(value: Any, number: Any) -> Any:
    def converted(value: Any, number: Any) -> Any:
        return type(value)(number)

    return converted


def log1p(x: Any) -> Any:
    return np.log1p(x)


@overload(log1p, jit_options=INLINE)
def _log1p(x: Any) -> Any:
    def of_one_value(x: Any) -> Any:
        return math.log1p(x)

    return of_one_value


# The host and the device each compile their fastest form of these two.
def exp_of_negative(x: Any) -> Any:
    return np.exp(x)


def log1p_of_fraction(x: Any) -> Any:
    return np.log1p(x)
