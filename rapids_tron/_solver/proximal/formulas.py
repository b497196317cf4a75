"""The vector work of proximal steps. See `_tron.vectors` for what a formula is."""

from typing import Any

from ..._model.penalty import is_free, l1_change, subgradient
from ..._runtime.elementwise import choose
from ..._tron.vectors import Constant, formula
from ..tolerances import EPSILON


@formula
def penalty(is_last: Any, w: Any, ridge: Any, lasso: Any) -> Any:
    return w, ridge * w * w / 2 + lasso * abs(w)


@formula
def penalty_slope(is_last: Any, w: Any, s: Any, ridge: Any, lasso: Any) -> Any:
    """Along the step s that has led to w."""
    return w, ridge * w * s - lasso * l1_change(w, -s)


@formula
def within_bounds(is_last: Any, _: Any, w: Any, s: Any, lower: Any, upper: Any) -> Any:
    """w + (bound - w) can miss the bound in the last bit."""
    near = choose(s == 0, 0.0, 2 * EPSILON * choose(abs(s) > abs(w), abs(s), abs(w)))
    return choose(w <= lower + near, lower, choose(w >= upper - near, upper, w)), 0.0


@formula
def gradient(
    is_last: Any,
    _: Any,
    g: Any,
    mean: Any,
    noise: Any,
    w: Any,
    ridge: Any,
    shift: Constant,
    root: Constant,
) -> Any:
    """Of all but the L1 part, centred. Within `noise` × √f, a constant column's is only rounding.

    A non-smooth loss has a gradient in rows with no curvature too, where the column may vary.
    """
    centred = g - shift * mean
    return choose(abs(centred) <= noise * root, 0.0, centred) + ridge * w, 0.0


@formula
def to_subgradient(is_last: Any, g: Any, w: Any, lasso: Any, lower: Any, upper: Any) -> Any:
    g = subgradient(w, g, lasso, lower, upper)
    return g, g * g


@formula
def squares_over(is_last: Any, x: Any, divisor: Any) -> Any:
    return x, choose(divisor > 0, x * x / divisor, 0.0)


@formula
def variances(
    is_last: Any, _: Any, moment: Any, mean: Any, d_sum: Constant, scale: Constant, share: Constant
) -> Any:
    """It counts those that are below a share of their moment."""
    variance = moment - d_sum * mean * mean
    is_below = (variance < share * moment) & (moment > 0)
    return scale * choose(variance > 0, variance, 0.0), choose(is_below, 1.0, 0.0)


@formula
def positive_diagonal(
    is_last: Any, _: Any, variance: Any, ridge: Any, g: Any, last_square: Constant, value: Constant
) -> Any:
    """An entry with no curvature at all gets as much as keeps its decrease within f."""
    own, stand_in = variance + ridge, (g * g + choose(is_last, last_square, 0.0)) / (2 * value)
    return choose(own > 0, own, choose(stand_in > 0, stand_in, 1.0)), 0.0


@formula
def scale_last(is_last: Any, _: Any, x: Any, factor: Constant) -> Any:
    return choose(is_last, factor * x, x), 0.0


@formula
def may_move(is_last: Any, _: Any, g: Any, w: Any, lasso: Any, lower: Any, upper: Any) -> Any:
    flag = choose(is_free(w, lasso, lower, upper) | (g != 0), 1.0, 0.0)
    return flag, flag


@formula
def varying_part(is_last: Any, _: Any, p: Any, noise: Any, mean: Any) -> Any:
    p = choose(noise > 0, 0.0, p)
    return p, mean * p


@formula
def uncentre(is_last: Any, step: Any, mean_score: Constant) -> Any:
    return choose(is_last, step - mean_score, step), 0.0


@formula
def centred_product(
    is_last: Any,
    _: Any,
    Hp: Any,
    mean: Any,
    noise: Any,
    moves: Any,
    p: Any,
    ridge: Any,
    shift: Constant,
) -> Any:
    Hp = choose((noise > 0) | (moves == 0), 0.0, Hp - shift * mean) + ridge * p
    return Hp, p * Hp


@formula
def step_to(is_last: Any, end: Any, w: Any, g: Any, lasso: Any) -> Any:
    """The step from w, and its slope."""
    s = end - w
    return s, g * s + lasso * l1_change(w, s)
