"""Each loss, once: for the host's kernels, the device's, and NumPy's arrays.

A scalar loss maps a target y, a score z and a parameter to the paper's (α, ẑ, D): the loss and
its first two derivatives in z. Classifiers get y = ±1. It computes in the type of z.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numba.extending import register_jitable

from .._runtime.elementwise import choose, like, log1p

Derivatives = tuple[float, float, float]
ScalarLoss = Callable[[float, float, float], Derivatives]


# Each side compiles its own fastest form of these two.
def exp_of_negative(x: Any) -> Any:
    return np.exp(x)


def log1p_of_fraction(x: Any) -> Any:
    return np.log1p(x)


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


# A kinked loss is the largest of b (z - y) - ε|b| over a range of slopes b, which it returns.


@register_jitable(forceinline=True)
def hinge(y: float) -> tuple[float, float]:
    zero = like(y, 0)
    return choose(y > zero, -y, zero), choose(y > zero, zero, -y)


@register_jitable(forceinline=True)
def epsilon_insensitive(y: float) -> tuple[float, float]:
    return like(y, -1), like(y, 1)


@register_jitable(forceinline=True)
def smoothed(
    gradients: Any, error: Any, epsilon: Any, multiplier: Any, width: Any, gain: Any
) -> Any:
    """The loss less ½ width (b - multiplier)², at its best b; b; D; and the loss itself.

    This is a row's part of the augmented Lagrangian (Yan and Li 2020). `gain` is 1 / width.
    """
    (low, high), zero, shifted = gradients, like(error, 0), error + width * multiplier
    excess = abs(shifted) - epsilon
    free = choose(excess < zero, zero, choose(shifted < zero, -excess, excess) * gain)
    b = choose(free < low, low, choose(free > high, high, free))
    value = b * error - epsilon * abs(b) - width * (b - multiplier) * (b - multiplier) / like(b, 2)
    loss = choose(error < zero, -low, high) * (abs(error) - epsilon)
    is_curved = (b == free) & (excess >= zero)
    return value, b, choose(is_curved, gain, zero), choose(loss > zero, loss, zero)


NONSMOOTH = hinge, epsilon_insensitive

# In the softmax's functions, `i` is one row of (classes, rows) tables, a vector of rows, or all.


@register_jitable
def softmax(scores: Any, proba: Any, i: Any, label: Any, weight: Any) -> Any:
    """Return row i's weighted loss. Its scores become slopes; masses get weight × probability."""
    top = own = scores[0, i]
    for k in range(1, scores.shape[0]):
        top = choose(scores[k, i] > top, scores[k, i], top)
        own = choose(label == k, scores[k, i], own)
    total = others = like(top, 0)
    for k in range(scores.shape[0]):
        proba[k, i] = exp_of_negative(scores[k, i] - top)
        total, others = total + proba[k, i], others + choose(label == k, 0.0, proba[k, i])
    # A confident right answer has a tiny loss, which log(total) would round away.
    value, share = log1p(choose(own == top, others, total - 1.0)) + (top - own), weight / total
    for k in range(scores.shape[0]):
        proba[k, i] *= share
        scores[k, i] = choose(label == k, -others * share, proba[k, i])
    return weight * value


@register_jitable(forceinline=True)
def _split_proba(proba: Any, i: Any) -> Any:
    """The largest mass, the sum of the rest, and a total that can be divided by.

    Beside a huge cell, what rounding leaves of total - largest would outweigh all other rows.
    """
    largest = rest = like(proba[0, i], 0)
    for k in range(proba.shape[0]):
        is_larger = proba[k, i] > largest
        rest = rest + choose(is_larger, largest, proba[k, i])
        largest = choose(is_larger, proba[k, i], largest)
    return largest, rest, choose(largest > 0.0, largest + rest, 1.0)


@register_jitable(forceinline=True)
def _diagonal_entry(p: Any, split: Any) -> Any:
    largest, rest, total = split
    return p * (choose(p == largest, rest, total - p) / total)


@register_jitable
def softmax_product(scores: Any, proba: Any, i: Any) -> None:
    """Multiply row i's scores by its softmax Hessian, diag(m) - m mᵀ / Σm.

    That ignores a shift, so they are taken from the likeliest class's, and nothing cancels.
    """
    largest = origin = total = mean = like(scores[0, i], 0)
    for k in range(scores.shape[0]):
        is_larger, total = proba[k, i] > largest, total + proba[k, i]
        origin = choose(is_larger, scores[k, i], origin)
        largest = choose(is_larger, proba[k, i], largest)
    for k in range(scores.shape[0]):
        scores[k, i] -= origin
        mean = mean + proba[k, i] * scores[k, i]
    mean = mean / choose(total > 0.0, total, 1.0)
    for k in range(scores.shape[0]):
        scores[k, i] = proba[k, i] * (scores[k, i] - mean)


@register_jitable
def softmax_block_product(scores: Any, proba: Any, i: Any, n_vectors: int) -> None:
    """Multiply each class's `n_vectors` scores of row i by its entry of that Hessian's diagonal."""
    split = _split_proba(proba, i)
    for k in range(proba.shape[0]):
        curvature = _diagonal_entry(proba[k, i], split)
        for line in range(k * n_vectors, (k + 1) * n_vectors):
            scores[line, i] *= curvature


@register_jitable
def softmax_diagonal(proba: Any, i: Any) -> None:
    """Replace row i's masses by the diagonal of its softmax Hessian."""
    split = _split_proba(proba, i)
    for k in range(proba.shape[0]):
        proba[k, i] = _diagonal_entry(proba[k, i], split)


@register_jitable(forceinline=True)
def binary_problem(label: float, weight: float, positive: float, class_weight: float) -> Any:
    """The target and weight that a row has for one output. A `positive` of -1 is regression."""
    one, is_positive = like(label, 1), label == positive
    if positive == -one:
        return label, weight
    return choose(is_positive, one, -one), choose(is_positive, weight * class_weight, weight)


@functools.cache
def from_user(function: Callable[[float, float], Derivatives]) -> ScalarLoss:
    """Give a user's `loss(y, z)` the signature of the built-in losses."""
    register_jitable(function)

    def loss(y: float, z: float, parameter: float) -> Derivatives:
        value, gradient, curvature = function(np.float64(y), np.float64(z))
        return np.float64(value), np.float64(gradient), np.float64(curvature)

    return register_jitable(loss)


@dataclass(frozen=True)
class Loss:
    """A loss, and how the labels 0, 1, ... of `n_classes` classes are spread over its outputs."""

    function: Any  # a scalar loss or a kinked one; None is the softmax
    n_classes: int = 0  # 0 is regression
    parameter: float = 0.0
    class_weights: tuple[float, ...] | None = None  # one-vs-rest: weight of each output's own class

    @property
    def n_outputs(self) -> int:
        return self.n_classes if self.n_classes > 2 else 1

    @property
    def is_softmax(self) -> bool:
        return self.function is None

    @property
    def is_builtin(self) -> bool:
        return self.function in (None, logistic) or self.has_active_set

    @property
    def is_nonsmooth(self) -> bool:
        return self.function in NONSMOOTH

    @property
    def is_quadratic(self) -> bool:
        return self.function is squared_epsilon_insensitive and not self.parameter

    @property
    def has_active_set(self) -> bool:
        return self.function in (squared_hinge, squared_epsilon_insensitive, *NONSMOOTH)

    def settings(self) -> np.ndarray:
        """One row for each output: its positive label, that label's boost and the parameter."""
        table = np.empty((self.n_outputs, 3))
        table[:, 0] = {0: -1, 2: 1}.get(self.n_classes, np.arange(self.n_outputs))
        table[:, 1] = self.class_weights or 1
        table[:, 2] = self.parameter
        return table


SQUARES = Loss(squared_epsilon_insensitive)
