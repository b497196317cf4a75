"""A pass over a block of columns, described once for the host and the device.

It has up to three parts: the scores z = Xv, a step for each row, and sums over the rows such as
Xᵀẑ. One block does all three on a single read. Several blocks work in stages, through a staging
buffer: each adds its scores to it, the step runs, and each takes the result from it.
"""

from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable

from .datafit import NO_CURVATURE, Query

# A row sample is made of whole runs of this many rows, so that it is read at full bandwidth.
RUN = 256


class Pass(NamedTuple):
    name: str
    finds_scores: bool
    finds_sums: bool

    def __str__(self) -> str:
        return self.name


EVALUATE = Pass("evaluate", True, True)  # the step turns z into the paper's α, ẑ and D
PRODUCT = Pass("product", True, True)  # it multiplies by the cached D
CACHE = Pass("cache", True, False)  # an evaluation for the sake of D alone
SCORE = Pass("score", True, False)
TRANSPOSE = Pass("transpose", False, True)


class Job(NamedTuple):
    """The rows of a pass: positions `first` to `last` of the sample, or of the active set.

    The fields from `settings` on are addresses, 0 for none, and what it takes to read them.
    """

    first: int
    last: int
    n_outputs: int
    stride: int = 1  # of the sample
    curvature: int = NO_CURVATURE
    settings: int = 0  # `Loss.settings`
    targets: int = 0  # see `Rows`
    target_size: int = 0
    weights: int = 0
    offsets: int = 0
    # If each output has a target of its own: the bytes from one output, and one row, to the next.
    target_pitch: int = 0
    target_step: int = 0
    active: int = 0  # the active set's rows
    cached: int = 0  # (outputs, kept_pitch): D by position in the sample, for later products
    cached_pitch: int = 0
    staging: int = 0  # (outputs, staging buffer_pitch): z or ẑ by position from `first`; then D
    staging_pitch: int = 0
    adds_scores: int = 0  # to those of an earlier block
    # In `DataFit.block_product`, each output has so many vectors, which `n_outputs` then counts.
    n_vectors: int = 0
    cached_size: int = 8  # the bytes of each D. The host may cache those of many outputs as float32
    # Of a non-smooth loss: the smoothing's width and its inverse, then (outputs, n_rows) of them.
    multipliers: int = 0
    n_rows: int = 0
    updates_multipliers: int = 0
    unless: int = 0  # see `Query`


@register_jitable(forceinline=True)
def multiplier_address(job: Job, output: int, row: int) -> Any:
    return job.multipliers + 8 * (2 + output * job.n_rows + row)


@register_jitable(forceinline=True)
def output_of(job: Job, vector: int) -> Any:
    return vector // job.n_vectors if job.n_vectors > 1 else vector


@register_jitable(forceinline=True)
def sampled_row(position: int, stride: int) -> Any:
    """A sample is one run out of every `stride`, which is a power of two.

    Knuth's multiplicative hash picks the run, so that periodic data cannot alias.
    """
    run = np.int64(position) >> 8
    offset = ((run & 0xFFFF) * 2654435761 >> 16) & (stride - 1)
    return (run * stride + offset) * RUN + (position & (RUN - 1))


def positions(n_rows: int, query: Query) -> tuple[int, int]:
    """A job's `first` and `last`."""
    if query.rows is None:
        return 0, sample_size(n_rows, query.stride)
    return query.rows.start, query.rows.stop


def sample_size(n_rows: int, stride: int) -> int:
    return n_rows if stride == 1 else n_rows // (RUN * stride) * RUN
