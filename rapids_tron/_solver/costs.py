"""What an explicit Hessian costs beside conjugate gradient, in passes over X."""

import math

from .._model.losses import Loss
from .._model.terms import HOST_COSTS, Costs, Size

ALWAYS_NARROW_WIDTH, MAX_NARROW_WIDTH = 64, 1024
# Up to these, the explicit Hessian won on the host, over the benchmark's workloads and shapes.
MAX_SUMMING_PASSES, MAX_FACTORING_PASSES = 6.4, 5


def summing_passes(size: Size, costs: Costs) -> float:
    length = costs.sparse_gram_length if size.is_sparse else costs.dense_gram_length
    return size.n_values / size.n_rows / length


def factoring_passes(size: Size, costs: Costs) -> float:
    return costs.factoring * (size.n_columns + 1) ** 3 / max(size.n_values, costs.shortest_pass)


def is_narrow(size: Size, loss: Loss) -> bool:
    """Whether the fit ends on an explicit Hessian. No place differs, so all are as exact."""
    width = size.n_columns + 1
    if size.n_blocks > 1:  # no kernel sums XᵀDX across blocks
        return False
    return width <= ALWAYS_NARROW_WIDTH or (
        width * math.sqrt(loss.n_outputs) <= MAX_NARROW_WIDTH
        and summing_passes(size, HOST_COSTS) <= MAX_SUMMING_PASSES
        and factoring_passes(size, HOST_COSTS) <= MAX_FACTORING_PASSES
    )
