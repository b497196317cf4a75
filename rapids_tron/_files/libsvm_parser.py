"""The kernel that parses LIBSVM lines. A block ends in a newline, which stops every scan."""

from fractions import Fraction

import numba
import numpy as np

from .._jit import cached

MAX_INDEX = 100_000_000
OK, BAD_LABEL, BAD_ENTRY, BAD_VALUE, HUGE_INDEX = range(5)
NEWLINE, SPACE, TAB, HASH, COLON, PLUS, MINUS, POINT, ZERO, SMALL_E = b"\n \t#:+-.0e"
QID = np.frombuffer(b"qid:", np.uint8)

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
def _digit(text: np.ndarray, at: int) -> int:
    """0 to 9, or else 10 or more."""
    return (text[np.uint64(at)] - ZERO) & 255


@exact
def _number(text: np.ndarray, at: int) -> tuple[float, int]:
    """The number and where it ends, or -1 for that if there is none."""
    sign = -1.0 if text[at] == MINUS else 1.0
    at += text[at] == MINUS or text[at] == PLUS
    digits, exponent, first, is_cut, n_points = 0, 0, at, False, 0
    while True:
        digit = _digit(text, at)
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
        while _digit(text, at) < 10:
            power, at = min(10 * power + _digit(text, at), 10**12), at + 1
        if at == first:
            return 0.0, -1
        exponent += direction * power
    byte = text[at]
    if not (byte == SPACE or byte == NEWLINE or byte == TAB or byte == HASH):  # noqa: SIM109
        return 0.0, -1
    return sign * _scaled(digits, exponent, is_cut), at


@exact
def _skip_blanks(text: np.ndarray, at: int) -> int:
    while text[at] == SPACE or text[at] == TAB:
        at += 1
    return at


@exact
def _is_qid(text: np.ndarray, at: int) -> bool:
    n = 0
    while n < 4 and text[at + n] == QID[n]:
        n += 1
    return n == 4


def _parse(text: np.ndarray) -> tuple:
    """Returns an error code and its place, then the rows. A NaN stands for a number that Python
    is to convert: a label at the start of its row, a value at the next place in `hard`."""
    n_lines = n_colons = 0
    for at in range(np.uint64(len(text))):
        n_lines += text[at] == NEWLINE
        n_colons += text[at] == COLON
    labels, starts = np.empty(n_lines), np.empty(n_lines, np.int64)
    ends = np.empty(n_lines, np.int64)
    indices, values = np.empty(n_colons, np.int32), np.empty(n_colons)
    hard = np.empty(n_colons, np.int64)
    error, at, token, n_rows, n_values, n_hard, is_sorted = OK, 0, 0, 0, 0, 0, True
    while at < len(text) and not error:
        token = at = _skip_blanks(text, at)
        if text[at] != NEWLINE and text[at] != HASH:
            starts[n_rows], previous = at, -1
            labels[n_rows], at = _number(text, at)
            error = BAD_LABEL if at < 0 else OK
            while not error:
                token = at = _skip_blanks(text, at)
                if text[at] == NEWLINE or text[at] == HASH:
                    break
                index = 0
                while _digit(text, at) < 10:
                    index, at = min(10 * index + _digit(text, at), MAX_INDEX + 1), at + 1
                if at == token and _is_qid(text, at):
                    at = _number(text, at + 4)[1]
                    error = BAD_VALUE if at < 0 else OK
                elif at == token or text[at] != COLON:
                    error = BAD_ENTRY
                elif index > MAX_INDEX:
                    error = HUGE_INDEX
                else:
                    hard[n_hard] = at + 1
                    value, at = _number(text, at + 1)
                    error = BAD_VALUE if at < 0 else OK
                    indices[n_values], values[n_values] = index, value
                    is_sorted &= index > previous
                    n_values, n_hard, previous = n_values + 1, n_hard + np.isnan(value), index
            ends[n_rows], n_rows = n_values, n_rows + 1
        while not error and text[at] != NEWLINE:
            at += 1
        at += 1
    rows = labels[:n_rows], starts[:n_rows], ends[:n_rows]
    return error, token, rows, indices[:n_values], values[:n_values], hard[:n_hard], is_sorted


parse = cached(numba.njit, _parse, nogil=True, error_model="numpy")
