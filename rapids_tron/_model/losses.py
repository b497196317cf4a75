"""Each loss, once. These functions are compiled into the host and the device kernels alike.

A scalar loss maps a target y, a score z and a parameter to the paper's (α, ẑ, D): the loss and
its first two derivatives in z. Classifiers get y = ±1. It computes in the type of z, so it has no
float literal, which would make a float32 expression float64.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numba.extending import register_jitable

Derivatives = tuple[float, float, float]
ScalarLoss = Callable[[float, float, float], Derivatives]


# Each side compiles its own fastest form of these two.
def exp_of_negative(x: float) -> float:
    return math.exp(x)


def log1p_of_fraction(x: float) -> float:
    return math.log1p(x)


@register_jitable(forceinline=True)
def logistic(y: float, z: float, parameter: float) -> Derivatives:
    zero, one, margin = type(z)(0), type(z)(1), y * z
    small = exp_of_negative(-abs(margin))
    likelier = one / (one + small)
    wrong = likelier if margin < zero else small * likelier
    value = log1p_of_fraction(small) + (-margin if margin < zero else zero)
    return value, -y * wrong, small * likelier * likelier


@register_jitable(forceinline=True)
def squared_hinge(y: float, z: float, parameter: float) -> Derivatives:
    zero, one, two = type(z)(0), type(z)(1), type(z)(2)
    shortfall = one - y * z
    active = one if shortfall > zero else zero
    return active * shortfall * shortfall, -two * active * y * shortfall, two * active


@register_jitable(forceinline=True)
def squared_epsilon_insensitive(y: float, z: float, epsilon: float) -> Derivatives:
    zero, one, two = type(z)(0), type(z)(1), type(z)(2)
    excess = abs(z - y) - epsilon
    active = one if excess >= zero else zero
    return active * excess * excess, two * active * math.copysign(excess, z - y), two * active


@register_jitable
def softmax(scores: Any, masses: Any, i: int, label: float, weight: float) -> float:
    """Return row i's weighted loss. Its scores become slopes; masses get weight × probability."""
    top = scores[0, i]
    for k in range(1, scores.shape[0]):
        top = max(top, scores[k, i])
    own, others = int(label), 0.0
    for k in range(scores.shape[0]):
        masses[k, i] = exp_of_negative(scores[k, i] - top)
        others += masses[k, i] if k != own else 0.0
    total = others + masses[own, i]
    # A confident right answer has a tiny loss, which log(total) would round away.
    value = math.log1p(others) if scores[own, i] == top else math.log(total) + top - scores[own, i]
    for k in range(scores.shape[0]):
        masses[k, i] *= weight / total
        scores[k, i] = masses[k, i]
    scores[own, i] = -weight * others / total
    return weight * value


@register_jitable
def softmax_product(scores: Any, masses: Any, i: int) -> None:
    """Multiply row i's scores by its softmax Hessian, diag(m) - m mᵀ / Σm."""
    total, mean = 0.0, 0.0
    for k in range(scores.shape[0]):
        total += masses[k, i]
        mean += masses[k, i] * scores[k, i]
    mean = mean / total if total > 0.0 else 0.0
    for k in range(scores.shape[0]):
        scores[k, i] = masses[k, i] * (scores[k, i] - mean)


@register_jitable
def softmax_block_product(scores: Any, masses: Any, i: int, n_vectors: int) -> None:
    """Multiply each class's `n_vectors` scores of row i by its entry of that Hessian's diagonal."""
    total = 0.0
    for k in range(masses.shape[0]):
        total += masses[k, i]
    for k in range(masses.shape[0]):
        curvature = masses[k, i] * (1.0 - masses[k, i] / total) if total > 0.0 else 0.0
        for line in range(k * n_vectors, (k + 1) * n_vectors):
            scores[line, i] *= curvature


@register_jitable
def softmax_diagonal(masses: Any, i: int) -> None:
    """Replace row i's masses by the diagonal of its softmax Hessian."""
    total = 0.0
    for k in range(masses.shape[0]):
        total += masses[k, i]
    for k in range(masses.shape[0]):
        masses[k, i] *= 1.0 - masses[k, i] / total if total > 0.0 else 0.0


@register_jitable(forceinline=True)
def binary_problem(label: float, weight: float, positive: float, boost: float) -> Any:
    """The target and weight that a row has for one output. A `positive` of -1 is regression."""
    one = type(label)(1)
    if positive == -one:
        return label, weight
    return (one, weight * boost) if label == positive else (-one, weight)


@functools.cache
def from_user(function: Callable[[float, float], Derivatives]) -> ScalarLoss:
    """Give a user's `loss(y, z)` the signature of the built-in losses."""
    register_jitable(function)

    def loss(y: float, z: float, parameter: float) -> Derivatives:
        value, slope, curvature = function(np.float64(y), np.float64(z))
        return np.float64(value), np.float64(slope), np.float64(curvature)

    return register_jitable(loss)


@dataclass(frozen=True)
class Loss:
    """A loss, and how the labels 0, 1, ... of `n_classes` classes are spread over its outputs."""

    function: ScalarLoss | None  # None is the softmax
    n_classes: int = 0  # 0 is regression
    parameter: float = 0.0
    boosts: tuple[float, ...] | None = None  # one-vs-rest: weight of each output's own class

    @property
    def n_outputs(self) -> int:
        return self.n_classes if self.n_classes > 2 else 1

    @property
    def is_softmax(self) -> bool:
        return self.function is None

    @property
    def is_builtin(self) -> bool:
        return self.function in (None, logistic, squared_hinge, squared_epsilon_insensitive)

    @property
    def is_quadratic(self) -> bool:
        return self.function is squared_epsilon_insensitive and not self.parameter

    @property
    def has_active_set(self) -> bool:
        return self.function in (squared_hinge, squared_epsilon_insensitive)

    def settings(self) -> np.ndarray:
        """One row for each output: its positive label, that label's boost and the parameter."""
        table = np.empty((self.n_outputs, 3))
        table[:, 0] = {0: -1, 2: 1}.get(self.n_classes, np.arange(self.n_outputs))
        table[:, 1] = self.boosts or 1
        table[:, 2] = self.parameter
        return table
