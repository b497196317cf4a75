"""Compiled, correctly rounded reading of decimal numbers, from text that ends in a newline."""

from fractions import Fraction

import numba
import numpy as np

NEWLINE, SPACE, TAB, HASH, COLON, PLUS, MINUS, POINT, ZERO, SMALL_E = b"\n \t#:+-.0e"

# Powers of ten, each as the sum of two floats.
MAX_EXPONENT = 250
_POWERS = [Fraction(10) ** exponent for exponent in range(-MAX_EXPONENT, MAX_EXPONENT + 1)]
HIGH = np.array([float(power) for power in _POWERS])
LOW = np.array([float(power - Fraction(float(power))) for power in _POWERS])

exact = numba.njit(error_model="numpy", forceinline=True)  # no fast math: the rounding matters


@exact
def _halves(x: float) -> tuple[float, float]:
    spread = x * 134217729.0
    high = spread - (spread - x)
    return high, x - high


@exact
def _scaled(digits: int, exponent: int, is_cut: bool) -> float:
    """digits × 10^exponent, correctly rounded; or NaN if that is too close to call."""
    if abs(exponent) > MAX_EXPONENT:
        return np.nan
    if digits < 2**53 and abs(exponent) <= 22:
        power = HIGH[MAX_EXPONENT + abs(exponent)]
        return digits * power if exponent > 0 else digits / power
    x, power = float(digits), HIGH[MAX_EXPONENT + exponent]
    (a, b), (c, d), product = _halves(x), _halves(power), x * power
    error = a * c - product + a * d + b * c + b * d  # Dekker's exact product
    error += x * LOW[MAX_EXPONENT + exponent] + (digits - np.int64(x)) * power
    doubt = product * (2e-17 if is_cut else 1e-29)
    above, below = product + (error + doubt), product + (error - doubt)
    return above if above == below else np.nan


@exact
def digit_at(text: np.ndarray, at: int) -> int:
    """0 to 9, or else 10 or more."""
    return (text[np.uint64(at)] - ZERO) & 255


@exact
def scan_number(text: np.ndarray, at: int) -> tuple[float, int]:
    """The number and where it ends, or -1 for that if there is none."""
    sign = -1.0 if text[at] == MINUS else 1.0
    at += text[at] == MINUS or text[at] == PLUS
    digits, exponent, first, is_cut, n_points = 0, 0, at, False, 0
    while True:
        digit = digit_at(text, at)
        if digit < 10 and digits < 10**17:
            digits, exponent = 10 * digits + digit, exponent - n_points
        elif digit < 10:
            is_cut, exponent = is_cut or digit > 0, exponent + 1 - n_points
        elif text[at] == POINT and not n_points:
            n_points = 1
        else:
            break
        at += 1
    if at - first == n_points:
        return 0.0, -1
    if text[at] | 32 == SMALL_E:
        direction = -1 if text[at + 1] == MINUS else 1
        at += 1 + (text[at + 1] == MINUS or text[at + 1] == PLUS)
        power, first = 0, at
        while digit_at(text, at) < 10:
            power, at = min(10 * power + digit_at(text, at), 10**12), at + 1
        if at == first:
            return 0.0, -1
        exponent += direction * power
    byte = text[at]
    if not (byte == SPACE or byte == NEWLINE or byte == TAB or byte == HASH):  # noqa: SIM109
        return 0.0, -1
    return sign * _scaled(digits, exponent, is_cut), at
