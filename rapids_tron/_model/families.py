"""The built-in losses that take one score at a time, and the user's own."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numba.extending import register_jitable

from .._runtime.elementwise import choose, exp_of_negative, like, log1p_of_fraction
from .loss import Derivatives, Loss, ScalarLoss


@register_jitable(forceinline=True)
def logistic(y: float, z: float, parameter: float) -> Derivatives:
    zero, one, margin = like(z, 0), like(z, 1), y * z
    small = exp_of_negative(-abs(margin))
    likelier = one / (one + small)
    wrong = choose(margin < zero, likelier, small * likelier)
    value = log1p_of_fraction(small) + choose(margin < zero, -margin, zero)
    return value, -y * wrong, small * likelier * likelier


@register_jitable(forceinline=True)
def squared_hinge(y: float, z: float, parameter: float) -> Derivatives:
    zero, one, two = like(z, 0), like(z, 1), like(z, 2)
    shortfall = one - y * z
    active = choose(shortfall > zero, one, zero)
    return active * shortfall * shortfall, -two * active * y * shortfall, two * active


@register_jitable(forceinline=True)
def squared_epsilon_insensitive(y: float, z: float, epsilon: float) -> Derivatives:
    zero, one, two = like(z, 0), like(z, 1), like(z, 2)
    excess = abs(z - y) - epsilon
    active = choose(excess >= zero, one, zero)
    return active * excess * excess, two * active * choose(z < y, -excess, excess), two * active


@register_jitable(forceinline=True)
def smoothed(low: Any, high: Any, error: Any, stage: Any) -> Derivatives:
    """A row's part of the augmented Lagrangian (Yan and Li 2020) of a non-smooth loss.

    That loss is the largest of b (z - y) - ε|b| for `low` ≤ b ≤ `high`. This is the largest of the
    same less ½ width (b - multiplier)². When multipliers are updated, the value is the loss's own.
    """
    epsilon, multiplier, width, inverse_width, is_update = stage
    zero, shifted = like(error, 0), error + width * multiplier
    excess = abs(shifted) - epsilon
    free = choose(excess < zero, zero, choose(shifted < zero, -excess, excess) * inverse_width)
    b = choose(free < low, low, choose(free > high, high, free))
    value = b * error - epsilon * abs(b) - width * (b - multiplier) * (b - multiplier) / like(b, 2)
    loss = choose(error < zero, -low, high) * (abs(error) - epsilon)
    value = choose(is_update, choose(loss > zero, loss, zero), value)
    return value, b, choose((b == free) & (excess >= zero), inverse_width, zero)


@register_jitable(forceinline=True)
def hinge(y: float, z: float, stage: Any) -> Derivatives:
    zero = like(y, 0)
    return smoothed(choose(y > zero, -y, zero), choose(y > zero, zero, -y), z - y, stage)


@register_jitable(forceinline=True)
def epsilon_insensitive(y: float, z: float, stage: Any) -> Derivatives:
    return smoothed(like(y, -1), like(y, 1), z - y, stage)


@register_jitable(forceinline=True)
def pinball(y: float, z: float, stage: Any) -> Derivatives:
    quantile, multiplier, width, inverse_width, is_update = stage
    own = like(y, 0), multiplier, width, inverse_width, is_update
    return smoothed(-quantile, like(y, 1) - quantile, z - y, own)


@functools.cache
def _from_user(function: Callable[[float, float], Derivatives]) -> ScalarLoss:
    """Give a user's `loss(y, z)` the signature of the built-in losses."""
    register_jitable(function)

    def loss(y: float, z: float, parameter: float) -> Derivatives:
        value, gradient, curvature = function(np.float64(y), np.float64(z))
        return np.float64(value), np.float64(gradient), np.float64(curvature)

    return register_jitable(loss)


class Logistic(Loss):
    derivatives = staticmethod(logistic)
    classifies = is_likelihood = can_separate = True


class SquaredHinge(Loss):
    derivatives = staticmethod(squared_hinge)
    classifies = has_active_set = can_separate = True


class Hinge(Loss):
    derivatives = staticmethod(hinge)
    classifies, has_active_set, is_smooth = True, True, False


class EpsilonInsensitive(Loss):
    derivatives = staticmethod(epsilon_insensitive)
    has_active_set, is_smooth = True, False
    tube = property(lambda self: self.parameter)


class Pinball(Loss):
    """The parameter is the quantile."""

    derivatives = staticmethod(pinball)
    has_active_set, is_smooth = True, False
    mean_square_slope = property(lambda self: self.parameter * (1 - self.parameter))


class SquaredEpsilonInsensitive(Loss):
    derivatives = staticmethod(squared_epsilon_insensitive)
    has_active_set = True
    is_quadratic = is_likelihood = property(lambda self: not self.parameter)


@dataclass(frozen=True)
class CustomLoss(Loss):
    """A user's function, of which nothing is known."""

    function: Any = None
    derivatives = property(lambda self: _from_user(self.function))
    can_separate = True
    is_nonnegative = is_vectorised = is_cacheable = False


SQUARES = SquaredEpsilonInsensitive()
