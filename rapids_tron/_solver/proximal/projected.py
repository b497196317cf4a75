"""The same minimum as in `quadratic`, from products with H alone (Lin and Moré 1999).

Conjugate gradient runs on a face, where the penalty is smooth. A search along the projection of
its step then leads to the next face.
"""

from collections.abc import Callable
from typing import Any

from ..._model.penalty import CoefPenalty, clipped, face, is_free, subgradient
from ..._runtime.elementwise import choose
from ..._tron.subproblem import FINAL_FORCING, FIRST_QUEUED, FORCING, Product, steps_ahead
from ..._tron.vectors import Constant, Scalar, Vector, Vectors, formula, inlined, is_known, rule
from ..tolerances import FLAT
from ..tuning import OVERSHOOT
from .quadratic import Minimum

BACKTRACK, MAX_BACKTRACKS = 0.4, 30


@formula
def _subgradient(
    is_last: Any, _: Any, r: Any, v: Any, lasso: Any, lower: Any, upper: Any, diagonal: Any
) -> Any:
    g = subgradient(v, r, lasso, lower, upper)
    return g, g * g / diagonal


@formula
def _face(is_last: Any, _: Any, g: Any, v: Any, lasso: Any, lower: Any, upper: Any, __: Any) -> Any:
    low, high = face(v, g, lasso, lower, upper)
    return low, high, 0.0


@formula
def _first_direction(
    is_last: Any, _: Any, g: Any, v: Any, lasso: Any, lower: Any, upper: Any, diagonal: Any, __: Any
) -> Any:
    inverse = choose(is_free(v, lasso, lower, upper) | (g != 0), 1 / diagonal, 0.0)
    return inverse, inverse * g, inverse * g * g


@rule
def _step_length(end: float, rz: float, dHd: float, dd: float) -> tuple[float, ...]:
    """Along a flat direction the step is long, but a face ends it."""
    curvature = dHd if dHd > FLAT * dd else FLAT * dd
    return (rz / curvature if curvature and not end else 0.0,)


@formula
def _advance(
    is_last: Any, p: Any, d: Any, v: Any, low: Any, high: Any, diagonal: Any, alpha: Constant
) -> Any:
    """It measures the part of p that lies outside the face."""
    p = choose(alpha == 0, p, p - alpha * d)
    outside = p - clipped(p, low - v, high - v)
    return p, outside * outside * diagonal


@formula
def _advance_product(is_last: Any, Hp: Any, Hd: Any, g: Any, inverse: Any, alpha: Constant) -> Any:
    Hp = choose(alpha == 0, Hp, Hp - alpha * Hd)
    return Hp, inverse * (g + Hp) * (g + Hp)


@inlined
def _enough(gain: float, first: float, goal: float, least_residual: float) -> float:
    """The residual to stop at."""
    forcing = FORCING if gain > goal else FINAL_FORCING
    return max(first * forcing * forcing, least_residual)


@rule
def _next_state(
    end: float,
    n: float,
    rz: float,
    gain: float,
    alpha: float,
    outside: float,
    next_rz: float,
    first: float,
    goal: float,
    least_residual: float,
) -> tuple[float, ...]:
    """The next direction's β; and then `end`, the count of steps, rᵀM⁻¹r and the gain."""
    if end:
        return 0.0, end, n, rz, gain
    gain += alpha * rz / 2
    goes_on = next_rz > _enough(gain, first, goal, least_residual)
    end = 1.0 if not goes_on or outside > OVERSHOOT * gain else 0.0
    return next_rz / rz, end, n + 1, next_rz, gain


@formula
def _next_direction(
    is_last: Any, d: Any, g: Any, Hp: Any, inverse: Any, diagonal: Any, beta: Constant
) -> Any:
    d = inverse * (g + Hp) + beta * d
    return d, d * d * diagonal


@formula
def _projection(
    is_last: Any, _: Any, p: Any, v: Any, low: Any, high: Any, g: Any, share: Constant
) -> Any:
    s = clipped(share * p, low - v, high - v)
    return s, g * s


@formula
def _differs(is_last: Any, s: Any, p: Any, share: Constant) -> Any:
    return s, choose(s == share * p, 0.0, 1.0)


@rule
def _is_uphill(linear: float) -> tuple[float, ...]:
    return (0.0 if linear < 0 else 1.0,)


@rule
def _accepted_gain(linear: float, curvature: float) -> tuple[float, ...]:
    gain = -linear - curvature / 2
    return (gain if gain > -0.1 * linear > 0 else 0.0,)


@formula
def _move(
    is_last: Any, v: Any, s: Any, Hs: Any, low: Any, high: Any, r: Any, gain: Constant
) -> Any:
    """Unless it gains nothing. The face's edges are met exactly."""
    end = choose(s == low - v, low, choose(s == high - v, high, v + s))
    return choose(gain > 0, end, v), choose(gain > 0, r + Hs, r), 0.0


class _Search:
    """At the point v, where the model's gradient is r and its least subgradient g."""

    def __init__(
        self, product: Product, diagonal: Vector, penalty: CoefPenalty, ops: Vectors
    ) -> None:
        self.product, self.diagonal, self.terms, self.ops = product, diagonal, penalty[1:], ops
        self.n_products = 0
        self.g, self.low, self.high = ops.empty(), ops.empty(), ops.empty()

    def residual(self, v: Vector, r: Vector) -> Scalar:
        return self.ops.apply(_subgradient, (self.g, r, v, *self.terms, self.diagonal))

    def direction(
        self, v: Vector, residual: float, max_steps: int, limits: tuple[float, float, float]
    ) -> tuple[Vector, Vector, bool]:
        """A step p on the face, Hp, and whether p leaves the face. `limits` are `_enough`'s."""
        ops, g, diagonal = self.ops, self.g, self.diagonal
        p, Hp, inverse, d = ops.zeros(), ops.zeros(), ops.empty(), ops.empty()
        ops.apply(_face, (self.low, g, v, *self.terms, self.high))
        dd = ops.apply(_first_direction, (inverse, g, v, *self.terms, diagonal, d))
        end, n_steps, rz, gain, n_due = 0.0, 0.0, residual, 0.0, FIRST_QUEUED
        for n_queued in range(1, max_steps + 1):
            Hd, dHd = self.product(d, end)
            (alpha,) = ops.compute(_step_length, end, rz, dHd, dd)
            outside = ops.apply(_advance, (p, d, v, self.low, self.high, diagonal), (alpha,))
            next_rz = ops.apply(_advance_product, (Hp, Hd, g, inverse), (alpha,))
            sums = alpha, outside, next_rz
            beta, end, n_steps, rz, gain = ops.compute(
                _next_state, end, n_steps, rz, gain, *sums, *limits
            )
            if n_queued >= n_due or is_known(end):
                if float(end):
                    break
                wanted = _enough(float(gain), *limits) / residual
                n_due = n_queued + steps_ahead(n_queued, float(rz) / residual, wanted)
            dd = ops.apply(_next_direction, (d, g, Hp, inverse, diagonal), (beta,))
        self.n_products += int(float(n_steps))
        return p, Hp, bool(float(outside))

    def advance(
        self, v: Vector, r: Vector, p: Vector, Hp: Vector, leaves: bool
    ) -> tuple[float, float]:
        """Move by the projection of a share of p that lowers the model.

        It returns the gain and the new residual, for which a device is waited for once.
        """
        ops, s = self.ops, self.ops.empty()
        for share in (BACKTRACK**n for n in range(MAX_BACKTRACKS)):
            linear = ops.apply(_projection, (s, p, v, self.low, self.high, self.g), (share,))
            if leaves and share < 1:
                leaves = bool(float(ops.apply(_differs, (s, p), (share,))))
            (is_uphill,) = ops.compute(_is_uphill, linear)
            if is_known(is_uphill) and float(is_uphill):
                continue
            Hs, sHs = (
                self.product(s, is_uphill)
                if leaves
                else (Hs := ops.scaled(share, Hp), ops.dot(s, Hs))
            )
            (gain,) = ops.compute(_accepted_gain, linear, sHs)
            ops.apply(_move, (v, s, Hs, self.low, self.high, r), (gain,))
            residual = self.residual(v, r)
            self.n_products += leaves and not float(is_uphill)
            if float(gain):
                return float(gain), float(residual)
        return 0.0, 0.0


def minimum(
    product: Product,
    diagonal: Vector,
    gradient: Vector,
    w: Vector,
    penalty: CoefPenalty,
    ops: Vectors,
    goal: float,
    least_residual: float,
    max_products: Callable[[], int],
) -> Minimum:
    """Roughly, unless it gains less than `goal`, and so would end the fit.

    `max_products` is asked once the device has been waited for.
    """
    search, gain = _Search(product, diagonal, penalty, ops), 0.0
    v, r = ops.scaled(1.0, w), ops.scaled(1.0, gradient)
    first = rz = float(search.residual(v, r))

    while rz > _enough(gain, first, goal, least_residual):
        if (n_left := max_products() - search.n_products) <= 0:
            return Minimum(v, r, gain, False, search.n_products)
        step = search.direction(v, rz, n_left, (first, goal - gain, least_residual))
        more, rz = search.advance(v, r, *step)
        if not more:
            break
        gain += more
    return Minimum(v, r, gain, True, search.n_products)
