"""The vector work of a diagonal preconditioner that can know the columns' means.

Columns that are not centred, such as counts, give XᵀDX one huge eigenvalue, which no diagonal can
remove. So M is a diagonal of variances plus m μμᵀ, with μ the means under D and m the intercept's
entry. The means end in 0, in the intercept's place.
"""

import math
from typing import Any

from ..._runtime.elementwise import choose
from ..._tron.subproblem import Operator, Precondition
from ..._tron.vectors import Constant, LastEntries, Scalar, Vector, Vectors, formula
from ..formulas import apply_by_column

LEAST_VARIANCE = 0.1  # as a share of the second moment, since the means may be from an older D
LARGE_MEAN = 2e-3  # a column with a smaller share is too badly served by that


@formula
def _mean(is_last: Any, column_sum: Any, d_sum: Constant) -> Any:
    mean = column_sum / d_sum
    return choose(is_last, 0.0, choose(abs(mean) < math.inf, mean, 0.0)), 0.0  # if no row is active


def weighted_means(column_sums: Vector, ops: Vectors) -> Vector:
    """Turn Σ Dᵢxᵢ, which ends in Σ Dᵢ, into the means, in place."""
    ops.apply(_mean, (column_sums,), (d_sums(column_sums, ops),))
    return column_sums


def d_sums(sums: Vector, ops: Vectors) -> Scalar:
    return ops.apply(_last, (sums,), by_row=True)


@formula
def _last(is_last: Any, x: Any) -> Any:
    return x, choose(is_last, x, 0.0)


@formula
def _has_large_mean(is_last: Any, moment: Any, mean: Any, d_sum: Constant, least: Constant) -> Any:
    is_large = (d_sum * mean * mean > (1 - LARGE_MEAN) * moment) & (moment > least)
    return moment, choose(is_large, 1.0, 0.0)


def n_large_means(moments: Vector, means: Vector, least_moment: float, ops: Vectors) -> Scalar:
    """How many columns have far less variance than M gives them, summed over the outputs."""
    constants = LastEntries(moments), least_moment
    return ops.apply(_has_large_mean, (moments, means), constants)


@formula
def _diagonal(
    is_last: Any,
    _: Any,
    moment: Any,
    mean: Any,
    ridge: Constant,
    last_ridge: Constant,
    d_sum: Constant,
    scale: Constant,
) -> Any:
    variance = moment - d_sum * mean * mean
    variance = choose(variance > LEAST_VARIANCE * moment, variance, LEAST_VARIANCE * moment)
    ridge = choose(is_last, last_ridge, ridge)
    entry = ridge + scale * choose(variance > 0.0, variance, 0.0)  # a user's loss may be concave
    return choose(entry == 0.0, 1.0, entry), 0.0


def diagonal(
    moments: Vector, means: Vector | None, scale: float, ridges: tuple[Any, float], ops: Vectors
) -> Vector:
    """The columns' ridge, or the intercept's, + scale × the variances under D.

    With no means, the moments Σ Dᵢxᵢ² stand in for those.
    """
    means, d_sum = (ops.zeros(), 0.0) if means is None else (means, LastEntries(moments))
    apply_by_column(ops, _diagonal, (out := ops.empty(), moments, means), *ridges, d_sum, scale)
    return out


@formula
def _divide(is_last: Any, _: Any, r: Any, diagonal: Any) -> Any:
    z = r / diagonal
    return z, r * z


def uncentred(diagonal: Vector, ops: Vectors) -> Precondition:
    def solve(r: Vector) -> tuple[Vector, Scalar]:
        z = ops.empty()
        return z, ops.apply(_divide, (z, r, diagonal))

    return solve


@formula
def _divide_centred(is_last: Any, _: Any, r: Any, diagonal: Any, mean: Any, shift: Constant) -> Any:
    z = (r - shift * mean) / diagonal
    return z, mean * z


@formula
def _move_intercept(is_last: Any, z: Any, r: Any, mean_score: Constant) -> Any:
    z = choose(is_last, z - mean_score, z)
    return z, r * z


def with_intercept(diagonal: Vector, means: Vector, ops: Vectors) -> Precondition:
    """M⁻¹r: into the centred coordinates, through the diagonal, and back."""

    def solve(r: Vector) -> tuple[Vector, Scalar]:
        z = ops.empty()
        along = ops.apply(_divide_centred, (z, r, diagonal, means), (LastEntries(r),), by_row=True)
        return z, ops.apply(_move_intercept, (z, r), (along,))

    return solve


@formula
def _centre(is_last: Any, _: Any, r: Any, mean: Any, shift: Constant) -> Any:
    return r - shift * mean, 0.0


@formula
def _add_quotient(is_last: Any, z: Any, r: Any, diagonal: Any, mean: Any) -> Any:
    z = z + r / diagonal
    return z, mean * z


def beside_diagonal(
    inverse: Operator, diagonal: Vector, means: Vector, ops: Vectors
) -> Precondition:
    """M⁻¹r: into the centred coordinates, through the sum of two inverses, and back."""

    def solve(r: Vector) -> tuple[Vector, Scalar]:
        ops.apply(_centre, (centred := ops.empty(), r, means), (LastEntries(r),))
        z = inverse(centred)
        along = ops.apply(_add_quotient, (z, centred, diagonal, means), by_row=True)
        return z, ops.apply(_move_intercept, (z, r), (along,))

    return solve


@formula
def _quotient(is_last: Any, x: Any, divisor: Any) -> Any:
    return x / divisor, 0.0


def divide(x: Vector, divisor: Vector, ops: Vectors) -> Vector:
    ops.apply(_quotient, (x, divisor))
    return x


@formula
def _inverse_gain(is_last: Any, diagonal: Any, mean: Any) -> Any:
    return diagonal, choose(is_last, 1.0, mean * mean) / diagonal


@formula
def _correct(
    is_last: Any, z: Any, r: Any, diagonal: Any, mean: Any, along: Constant, inverse_gain: Constant
) -> Any:
    z = z - along / inverse_gain * mean / diagonal
    return z, r * z


def without_intercept(diagonal: Vector, means: Vector, ops: Vectors) -> Precondition:
    """M⁻¹r = z - V⁻¹μ μᵀz / (1/m + μᵀV⁻¹μ), where z = V⁻¹r (Sherman and Morrison)."""
    inverse_gain = ops.apply(_inverse_gain, (diagonal, means), by_row=True)

    def solve(r: Vector) -> tuple[Vector, Scalar]:
        z = ops.empty()
        along = ops.apply(_divide_centred, (z, r, diagonal, means), (0.0,), by_row=True)
        return z, ops.apply(_correct, (z, r, diagonal, means), (along, inverse_gain))

    return solve


def among_optima(solve: Precondition, ops: Vectors) -> Precondition:
    """Keep the softmax where each column's coefficients sum to zero, as its optimum does.

    The loss is flat across that space, which no preconditioner for single outputs can know.
    """

    def projected(r: Vector) -> tuple[Vector, Scalar]:
        z, rz = solve(ops.centred(r))
        return ops.centred(z), rz

    return projected
