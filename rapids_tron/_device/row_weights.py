"""The row values of `_model.information`, put where a product looks for its D."""

import numpy as np
from numba import cuda, int64, uint64

from .._model.information import row_value
from .._model.passes import Job
from .layout import THREADS
from .primitives.intrinsics import kernel, pointer_at
from .row_step import planes_of


@kernel
def keep_forms(job: Job, forms: int) -> None:
    """From the ẑ and D in the exchange. `forms` is the address of one for each output."""
    (slopes, kept), k = planes_of(job), int64(cuda.blockIdx.x)
    form = pointer_at(forms + 24 * k, np.int64)
    row = job.first + cuda.blockIdx.y * THREADS + cuda.threadIdx.x
    while row < job.last:
        weight = pointer_at(job.weights, np.float64)[row] if job.weights else 1.0
        value = row_value(form[0], form[1], form[2], slopes, kept, uint64(row - job.first), weight)
        pointer_at(job.kept, np.float64)[k * job.kept_pitch + row] = value
        row += cuda.gridDim.y * THREADS
