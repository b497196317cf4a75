"""The kernel that splits a block of .pin lines into cells, and reads the plain numbers."""

import numba
import numpy as np

from .._runtime.jit import cached
from .scanning import NEWLINE, SPACE, TAB, scan_number


def _split(text: np.ndarray, n_cells: int) -> tuple:
    """For each line that is not blank: its place among the lines, and its count of cells.

    Then, a column a line: where each cell starts, and its value or NaN. The last cell takes the
    rest of the line, and a further start marks its end.
    """
    n_lines = 0
    for at in range(np.uint64(len(text))):
        n_lines += text[at] == NEWLINE
    lines, counts = np.empty(n_lines, np.int32), np.empty(n_lines, np.int32)
    starts, numbers = np.empty((n_cells + 1, n_lines), np.int32), np.empty((n_cells, n_lines))
    row, end = 0, -1
    for line in range(n_lines):
        at = end = end + 1
        while text[np.uint64(end)] != NEWLINE:
            end += 1
        stop, j = end, 0
        while stop > at and text[stop - 1] <= SPACE:
            stop -= 1
        while j < n_cells and at < stop:
            starts[j, row] = at
            value, after = scan_number(text, at)
            if after < 0 or text[after] != TAB:
                value, after = np.nan, at
                while after < stop and text[after] != TAB:
                    after += 1
            numbers[j, row], at, j = value, after + 1, j + 1
        lines[row], counts[row], starts[n_cells, row] = line, j, stop + 1
        row += j > 0
        if 0 < j < n_cells:  # an error, which needs no more than this row
            break
    return lines[:row], counts[:row], starts[:, :row], numbers[:, :row]


split = cached(numba.njit, _split, nogil=True, error_model="numpy")
