"""What a Gram matrix costs beside conjugate gradient, in passes over X."""

import math

from .._model.datafit import HOST_COSTS, Costs, Size
from .._model.loss import Loss
from .tuning import CHEAP_FACTORS, FACTOR_LIFE, MAX_FACTORING_PASSES, MAX_SUMMING_PASSES

ALWAYS_DIRECT_WIDTH, MAX_DIRECT_WIDTH = 64, 1024
MAX_COMPACT_WIDTH = 3000  # of a working set that is solved exactly
SAMPLE_RATIO = 16  # between the sizes of successive samples
MAX_BLOCK_VALUES = 1 << 24  # of the directions that wide data has solved exactly
MAX_KRONECKER_WIDTH = 4097
INVERSE_OVER_CHOLESKY, EIGEN_OVER_CHOLESKY = 2, 38  # in time, with LAPACK
MANY_LAUNCHES = 2  # a step for many outputs has so many times the launches of a step for one


def sample_strides(size: Size, loss: Loss) -> list[int]:
    """From the smallest sample that can still pin down the coefficients to the largest."""
    enough = max(4096, 100 * (size.n_columns + 1) * loss.n_outputs)
    strides = (SAMPLE_RATIO**level for level in range(8, 0, -1))
    return [stride for stride in strides if size.n_rows >= stride * enough]


def block_passes(size: Size, loss: Loss, n_directions: int) -> float:
    """A block product and its factoring, at the host's rates; infinite if they are too large."""
    width = size.n_columns + 1
    if loss.n_outputs * n_directions * width > MAX_BLOCK_VALUES:
        return math.inf
    work = size.n_values * n_directions / 3 + 0.4 * width * n_directions**2
    return work / max(size.n_values, HOST_COSTS.shortest_pass)


def summing_reads(size: Size, costs: Costs) -> float:
    """The work of summing XᵀDX, in reads of X."""
    if n_fields := len(size.level_counts):
        n_numbers = size.n_columns - sum(size.level_counts)
        of_levels = n_fields * (n_fields + n_numbers / 2) / costs.sparse_gram_length
        return (n_numbers**2 / costs.dense_gram_length + of_levels) / (n_numbers + n_fields)
    length = costs.sparse_gram_length if size.is_sparse else costs.dense_gram_length
    return size.n_values / size.n_rows / length


def summing_passes(size: Size, costs: Costs) -> float:
    """A pass over little data takes longer than its read."""
    return summing_reads(size, costs) * min(size.n_values / costs.shortest_pass, 1.0)


def factoring_passes(size: Size, costs: Costs) -> float:
    return costs.factoring * (size.n_columns + 1) ** 3 / max(size.n_values, costs.shortest_pass)


def gram_passes(size: Size, costs: Costs) -> float:
    return summing_passes(size, costs) + factoring_passes(size, costs)


def matrix_passes(size: Size, loss: Loss, n_entries: int) -> float:
    """The Hessian of some coefficients, from products; infinite if they are too many."""
    if n_entries > MAX_COMPACT_WIDTH:
        return math.inf
    summing = n_entries / (1 if loss.is_coupled else 3)
    return summing + factoring_passes(size._replace(n_columns=n_entries), HOST_COSTS)


def has_gram(size: Size, loss: Loss, is_compact: bool = False) -> bool:
    """Whether XᵀDX can be had."""
    width, most = size.n_columns + 1, MAX_COMPACT_WIDTH if is_compact else MAX_DIRECT_WIDTH
    return width <= ALWAYS_DIRECT_WIDTH or width * math.sqrt(loss.n_outputs) <= most


def is_direct(size: Size, loss: Loss) -> bool:
    """Whether the fit ends on a Gram matrix. No place differs, so all are as exact."""
    if not has_gram(size, loss) or size.n_columns < ALWAYS_DIRECT_WIDTH:
        return has_gram(size, loss)
    return (
        loss.n_outputs == 1  # a pass for many is too cheap beside a matrix for each
        and summing_reads(size, HOST_COSTS) <= MAX_SUMMING_PASSES
        and factoring_passes(size, HOST_COSTS) <= MAX_FACTORING_PASSES
    )


def factor_stride(size: Size, loss: Loss) -> int:
    """Of the sample that Kronecker factors are summed over."""
    enough = max(4096, 12 * size.n_columns, 50 * loss.n_outputs)
    return 1 << max(size.n_rows // enough, 1).bit_length() - 1


def kronecker_passes(size: Size, loss: Loss, costs: Costs) -> float:
    """Finding and using the columns' factor; infinite if applying it outweighs a pass."""
    width = size.n_columns + 1
    is_small = width <= MAX_KRONECKER_WIDTH and width**2 <= size.n_values
    n_dense_values = size.n_rows * (
        size.n_columns - sum(size.level_counts) + len(size.level_counts)
    )
    can_be_summed = not size.is_mixed or size.n_values == n_dense_values  # see `Matrix`
    if loss.n_outputs == 1 or not (is_small and can_be_summed):
        return math.inf
    summing = summing_reads(size, costs) * size.n_values / factor_stride(size, loss)
    inverse = summing + INVERSE_OVER_CHOLESKY * costs.factoring * width**3
    rotation = rotation_passes(size, loss, costs)
    finding = inverse / _pass_of_many(size, loss, costs) + rotation * (rotation <= CHEAP_FACTORS)
    # On a GPU, applying it takes as many launches as a whole step for one output.
    launches = bool(costs.turning) * costs.shortest_pass / _pass_of_many(size, loss, costs)
    return finding + FACTOR_LIFE * (costs.turning * width**2 / size.n_values + launches)


def rotation_passes(size: Size, loss: Loss, costs: Costs) -> float:
    """The eigenvectors that make the penalty diagonal too, and so save up to a fifth."""
    work = EIGEN_OVER_CHOLESKY * costs.factoring * (size.n_columns + 1) ** 3
    return work / _pass_of_many(size, loss, costs)


def _pass_of_many(size: Size, loss: Loss, costs: Costs) -> float:
    length = 1.5 + loss.n_outputs / 8  # beside a pass for a single output
    return max(length * size.n_values, MANY_LAUNCHES * costs.shortest_pass)
