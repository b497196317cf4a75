"""The objective's vector work. See `_tron.vectors` for what a formula is."""

from typing import Any

import numpy as np

from .._runtime.elementwise import choose
from .._tron.vectors import Constant, Formula, Scalar, Vectors, formula


def apply_by_column(
    ops: Vectors, function: Formula, vectors: tuple, by_column: Any, *constants: Any
) -> Scalar:
    """The formula's operand after the vectors is a number or, for vectors on the host, another."""
    if np.isscalar(by_column):
        return ops.apply(function, vectors, (by_column, *constants))
    return ops.apply(function, (*vectors, by_column), constants)


@formula
def weighted_squares(is_last: Any, x: Any, weight: Constant, last_weight: Constant) -> Any:
    return x, choose(is_last, last_weight, weight) * x * x


@formula
def penalised(
    is_last: Any,
    out: Any,
    v: Any,
    ridge: Constant,
    last_ridge: Constant,
    scale: Constant,
    last_scale: Constant,
) -> Any:
    out = choose(is_last, last_scale, scale) * out + choose(is_last, last_ridge, ridge) * v
    return out, out * out


@formula
def penalised_product(
    is_last: Any,
    out: Any,
    v: Any,
    ridge: Constant,
    last_ridge: Constant,
    scale: Constant,
    last_scale: Constant,
) -> Any:
    out = penalised(is_last, out, v, ridge, last_ridge, scale, last_scale)[0]
    return out, v * out


@formula
def sensitivity(is_last: Any, moment: Any, w: Any, offset_square: Constant) -> Any:
    return moment, abs(moment) * (w * w + choose(is_last, offset_square, 0.0))


@formula
def centred_squares(
    is_last: Any,
    r: Any,
    mean: Any,
    weight: Constant,
    shift: Constant,
    d_sum: Constant,
    scale: Constant,
) -> Any:
    """The means may be from an older D, so centring may make an entry larger, never smaller."""
    centred = r - shift * mean
    larger = choose(abs(centred) > abs(r), centred, r)
    return r, larger * larger * choose(is_last, 1 / (scale * d_sum + 1e-300), weight)


@formula
def intercepts_only(is_last: Any, _: Any) -> Any:
    return choose(is_last, 1.0, 0.0), 0.0


@formula
def unsettled(
    is_last: Any,
    g: Any,
    moment: Any,
    w: Any,
    d_sum: Constant,
    ridge: Constant,
    tol: Constant,
    move: Constant,
    spread: Constant,
    scale: Constant,
) -> Any:
    """For an entry whose own Newton step moves a score too far: 1 / the gain of the step allowed.

    That move is `move` + `spread` / √ΣD. A rare column's values are taken to be at least 1.
    """
    curvature = scale * moment + choose(is_last, 0.0, ridge)
    square = choose(moment > d_sum, moment / d_sum, 1.0)
    allowed = (move * move + spread * spread / d_sum) / square
    excess = abs(g) / curvature - tol * abs(w)
    is_far = (moment > 0) & (excess > 0) & (excess * excess > allowed)
    return g, choose(is_far, 2 / (curvature * allowed), 0.0)


@formula
def long_moves(
    is_last: Any,
    s: Any,
    moment: Any,
    mean: Any,
    w: Any,
    d_sum: Constant,
    tol: Constant,
    move: Constant,
) -> Any:
    """For a column whose part of the step moves a score by over `move`: that ratio, squared."""
    variance = moment / d_sum - mean * mean
    excess = choose(is_last, 0.0, abs(s) - tol * abs(w)) / move
    square = excess * excess * choose(variance > 1, variance, 1.0)
    return s, choose((excess > 0) & (square > 1), square, 0.0)
