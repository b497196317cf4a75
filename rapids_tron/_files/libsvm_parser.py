"""The kernel that parses LIBSVM lines. A block ends in a newline, which stops every scan."""

import numba
import numpy as np

from .._runtime.jit import disk_cached
from .scanning import COLON, HASH, NEWLINE, SPACE, TAB, digit_at, exact, scan_number

MAX_INDEX = 100_000_000
OK, BAD_LABEL, BAD_ENTRY, BAD_VALUE, HUGE_INDEX = range(5)
QID = np.frombuffer(b"qid:", np.uint8)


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
            labels[n_rows], at = scan_number(text, at)
            error = BAD_LABEL if at < 0 else OK
            while not error:
                token = at = _skip_blanks(text, at)
                if text[at] == NEWLINE or text[at] == HASH:
                    break
                index = 0
                while digit_at(text, at) < 10:
                    index, at = min(10 * index + digit_at(text, at), MAX_INDEX + 1), at + 1
                if at == token and _is_qid(text, at):
                    at = scan_number(text, at + 4)[1]
                    error = BAD_VALUE if at < 0 else OK
                elif at == token or text[at] != COLON:
                    error = BAD_ENTRY
                elif index > MAX_INDEX:
                    error = HUGE_INDEX
                else:
                    hard[n_hard] = at + 1
                    value, at = scan_number(text, at + 1)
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


parse = disk_cached(numba.njit, _parse, nogil=True, error_model="numpy")
