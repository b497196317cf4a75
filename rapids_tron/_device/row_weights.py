"""The row values of `_model.information`, put where a product looks for its D."""

import numpy as np
from numba import cuda, int64, uint64

from .._model.information import row_weight
from .._model.passes import Job
from .layout import THREADS
from .primitives.intrinsics import kernel, pointer_at
from .row_step import planes_of


@kernel
def cache_row_weights(job: Job, weightings: int) -> None:
    """From the ẑ and D in the exchange. `weightings` is the address of one for each output."""
    (gradients, cached), k = planes_of(job), int64(cuda.blockIdx.x)
    weighting = pointer_at(weightings + 24 * k, np.int64)
    row = job.first + cuda.blockIdx.y * THREADS + cuda.threadIdx.x
    while row < job.last:
        weight = pointer_at(job.weights, np.float64)[row] if job.weights else 1.0
        value = row_weight(
            weighting[0],
            weighting[1],
            weighting[2],
            gradients,
            cached,
            uint64(row - job.first),
            weight,
        )
        pointer_at(job.cached, np.float64)[k * job.cached_pitch + row] = value
        row += cuda.gridDim.y * THREADS
