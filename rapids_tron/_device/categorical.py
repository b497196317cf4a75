"""A pass over a categorical column, a thread a row: a gather, and then a scatter."""

import functools
from typing import Any

import numpy as np
from numba import cuda, int64

from .._model.losses import ScalarLoss
from .._model.passes import EVALUATE, Job, Pass
from .._model.terms import DIAGONAL
from .channel import Channel, Grid
from .entries import row_at
from .frequent import (
    Slots,
    add_entry,
    choose_slots,
    close_slots,
    open_slots,
    sample_of,
    shared_bytes,
)
from .intrinsics import add_warp_sum, kernel, pointer_at
from .layout import THREADS
from .rows import STEPS, Operands, settings_of
from .sparse import add_intercept

LEAST_ROWS = 16 * THREADS  # of a block, to repay its slots


@functools.cache
def categorical_pass(
    kind: Pass,
    function: ScalarLoss | None,
    cache: bool,
    index: type,
    real: type,
    has_diagonal: bool,
) -> Any:
    step, finds_scores, finds_sums = STEPS[kind], kind.finds_scores, kind.finds_sums
    has_settings = kind == EVALUATE

    def categorical(codes: int, n_levels: int, slots: Slots, job: Job, out: Operands) -> None:
        k = int64(cuda.blockIdx.x)
        coefficients = pointer_at(out.coefficients + 8 * k * out.pitch, np.float64)
        intercept = real(coefficients[n_levels] if finds_scores and out.width > n_levels else 0.0)
        settings = settings_of(job, k, real) if has_settings else None
        if finds_sums:
            open_slots(slots, has_diagonal)
        loss = slopes = curvatures = 0.0
        position = job.first + cuda.blockIdx.y * THREADS + cuda.threadIdx.x
        while position < job.last:
            code = int64(pointer_at(codes, index)[row_at(job, position, 0)])
            is_level = 0 <= code < n_levels
            z = intercept + real(coefficients[code]) if finds_scores and is_level else intercept
            slope, curvature, value = step(function, job, settings, k, position, z)
            loss, slopes, curvatures = loss + value, slopes + slope, curvatures + curvature
            if finds_sums and is_level:
                add_entry(slots, out, k, code, has_diagonal, slope, curvature)
            position += cuda.gridDim.y * THREADS
        add_warp_sum(out.loss, loss)
        if finds_sums:
            close_slots(out, k, has_diagonal)
            add_intercept(out, k, n_levels, has_diagonal, slopes, curvatures)

    return kernel(categorical, cache, launch_bounds=(THREADS, 4))


class CategoricalBlock:
    def __init__(self, address: int, codes: Any, n_levels: int, table: int, channel: Channel):
        """`codes` may be the host's copy of those at `address`."""
        self.address, self.codes, self.n_columns = address, codes, n_levels
        self.table, self.channel = table, channel

    @functools.cached_property
    def slots(self) -> Slots:
        sample = sample_of(self.codes, self.channel)
        return choose_slots(sample, self.n_columns, self.table, self.channel)

    def run(
        self, kind: Pass, loss: tuple[Any, bool], job: Job, out: Operands, real: type, precise: bool
    ) -> None:
        has_diagonal, slots = job.curvature == DIAGONAL, self.slots if kind.finds_sums else Slots()
        fused = categorical_pass(kind, *loss, self.codes.dtype.type, real, has_diagonal)
        n_bytes = shared_bytes(1 + has_diagonal) * kind.finds_sums
        grid = Grid(job.n_outputs, job.last - job.first, LEAST_ROWS, shared_bytes=n_bytes)
        self.channel.launch(fused, grid, self.address, self.n_columns, slots, job, out)
