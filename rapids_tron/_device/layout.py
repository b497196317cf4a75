"""How the threads of a block share a tile of dense rows.

The threads form a table of row lanes by column groups. Each holds a patch in registers: every
`n_lanes`-th row of every `n_groups`-th column. Whichever of the two is contiguous in memory varies
fastest among the threads, so reads are coalesced in either order. Only the patch's shape is known
at compile time, so a few kernels serve every width.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

WARP = 32
THREADS, MAX_DENSE_THREADS = 256, 384  # with more, a thread could not have the registers it needs
# A thread holds a whole row of so few columns, and the levels of so few categorical ones.
MAX_NARROW_COLUMNS, MAX_NARROW_FIELDS = 32, 32
MAX_SHARED_BYTES = 47 << 10  # within what every card gives a block unasked
MAX_FUSED_GRAM_WIDTH = 64  # its 136 squares of 4 × 4 sums each need a thread
PANEL_COLUMNS = 511  # of the pieces of a block that is too wide for one read
N_VECTORS = 14  # the most that the solver holds at once
SLOTS, LANE_SLOTS = 1024, 512  # for the sums of frequent sparse columns, and their lanes' copies
SLOT_TABLE_BYTES = 4 * (SLOTS + LANE_SLOTS)
TABLE_SLOTS, N_COPIES = 128, 8  # with many outputs: such columns, and the copies of their sums


class Layout(NamedTuple):
    by_rows: int
    n_groups: int
    n_lanes: int
    n_threads: int  # whole warps, so a few may be spare
    pitch: int  # between the groups' partial scores in shared memory
    gram_pitch: int  # between the rows of the tile that XᵀDX is summed from
    gradients_offset: (
        int  # the bytes of shared memory that those two, and the last sums, use in turn
    )


def rounded(n: int, unit: int) -> int:
    return -(-n // unit) * unit


def panel_edges(n_columns: int, by_rows: bool, converts: bool) -> list[int]:
    """Where to cut a block so that a row of each panel, and the intercept's 1, fit in registers."""
    # A thread that converts or imputes its values has the registers for no more than 4 columns.
    of_rows = 4 * THREADS if converts else 8 * MAX_DENSE_THREADS
    if n_columns < (of_rows if by_rows else 4 * MAX_DENSE_THREADS):
        return [0, n_columns]
    n_panels = math.ceil(n_columns / PANEL_COLUMNS)
    return [n_columns * panel // n_panels for panel in range(n_panels + 1)]


def patch_shape(width: int, by_rows: bool, itemsize: int) -> tuple[int, int]:
    """A thread's rows and columns: up to 128 bytes, which are all in flight at once."""
    if by_rows and width > 4 * THREADS:  # float64 sums of so many columns leave room for one row
        return 4 if itemsize == 4 else 1, 8
    return 32 // itemsize, 4


@functools.cache
def dense_layout(
    width: int, by_rows: bool, itemsize: int, gram_itemsize: int
) -> tuple[Layout, int]:
    """The layout, and its bytes of shared memory. With no Gram matrix, its itemsize is 0."""
    n_rows, n_columns = patch_shape(width, by_rows, itemsize)
    n_groups = math.ceil(width / n_columns)
    n_lanes = max(THREADS // n_groups, 1)
    if not by_rows:  # so that a lane's first row starts a sector
        n_lanes = 1 << n_lanes.bit_length() - 1
    # An odd number of 16-byte words, so that the rows of a warp lie in different banks.
    gram_pitch = 4 * (math.ceil(width / 4) | 1)
    while True:
        height, n_threads = n_rows * n_lanes, rounded(n_groups * n_lanes, WARP)
        pitch = _least_conflicting_pitch(height, by_rows, n_groups, n_lanes)
        offset = max(
            itemsize * max(n_groups * pitch, n_threads * n_columns),
            gram_itemsize * max(height * gram_pitch, 16 * n_threads),
        )
        layout = Layout(
            int(by_rows), n_groups, n_lanes, n_threads, pitch, gram_pitch, rounded(offset, 16)
        )
        if (n_bytes := layout.gradients_offset + 2 * itemsize * height) <= MAX_SHARED_BYTES:
            return layout, n_bytes
        n_lanes //= 2


def _least_conflicting_pitch(height: int, by_rows: bool, n_groups: int, n_lanes: int) -> int:
    """Shared memory serves one word of each of its 32 banks at a time."""
    major, minor = np.divmod(np.arange(WARP), n_groups if by_rows else n_lanes)
    lanes, groups = (major, minor) if by_rows else (minor, major)
    pitches = range(height, height + WARP)
    return min(pitches, key=lambda pitch: np.bincount((groups * pitch + lanes) % WARP).max())
