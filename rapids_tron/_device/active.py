"""The active set I, found on the device from the cached D."""

import numpy as np
from numba import cuda, int64, uint32

from .._model.passes import Job
from .blocks.sparse.entries import from_lane, lane_id
from .layout import THREADS
from .primitives.intrinsics import EVERY_LANE, add_warp_sum, atomic_add, pointer_at, read_integer
from .runtime.kernels import kernel


@kernel
def find_active(job: Job, indptr: int, extent_size: int, counts: int) -> None:
    """List the rows whose D is not zero. Count them, and, given an `indptr`, their entries.

    Each warp claims its room in the list with one atomic.
    """
    cached, lane, n_entries = pointer_at(job.cached, np.float64), lane_id(), 0
    row = cuda.blockIdx.y * THREADS + cuda.threadIdx.x
    while row - lane < job.last:
        is_active, room = False, 0
        for k in range(job.n_outputs if row < job.last else 0):
            is_active |= cached[k * job.cached_pitch + row] != 0.0
        votes = cuda.ballot_sync(EVERY_LANE, is_active)
        if lane == 0 and votes:
            room = int64(atomic_add(pointer_at(counts, np.float64), 0, cuda.popc(votes)))
        room = from_lane(room, 0) + cuda.popc(uint32(votes & (1 << lane) - 1))
        if is_active:
            pointer_at(job.active, np.int64)[room] = row
        if is_active and indptr:
            at = indptr + row * extent_size
            n_entries += read_integer(at + extent_size, extent_size) - read_integer(at, extent_size)
        row += cuda.gridDim.y * THREADS
    add_warp_sum(counts + 8, n_entries)
