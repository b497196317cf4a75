"""The active set I, found on the device from the kept D."""

import numpy as np
from numba import cuda

from .footprint import ACTIVE_ROWS, HEADER, THREADS
from .intrinsics import N_OFFSETS, array_at, block_offsets, kernel
from .rows import Job


@kernel
def find_active(job: Job) -> None:
    """List the rows whose D is not zero. Each tile claims its room in the list with one atomic."""
    offsets, room = cuda.shared.array(N_OFFSETS, np.int64), cuda.shared.array(1, np.int64)
    kept = array_at(job.kept, np.float64, (job.n_outputs, job.n_rows))
    thread, cursors = cuda.threadIdx.x, array_at(job.sums, np.int64, (HEADER,))
    for start in range(cuda.blockIdx.x * THREADS, job.n_rows, cuda.gridsize(1)):
        row, is_active = start + thread, False
        for k in range(job.n_outputs if row < job.n_rows else 0):
            is_active |= kept[k, row] != 0.0
        block_offsets(is_active, offsets)
        if thread == 0:
            room[0] = cuda.atomic.add(cursors, ACTIVE_ROWS, offsets[THREADS])
        cuda.syncthreads()
        if is_active:
            array_at(job.active, np.int64, (job.n_rows,))[room[0] + offsets[thread]] = row
