"""The same minimum as in `quadratic`, from products with H alone (Lin and Moré 1999).

Conjugate gradient runs on a face, where the penalty is smooth. A search along the projection of
its step then leads to the next face.
"""

from collections.abc import Callable
from typing import Any

from ..._model.penalty import CoefPenalty, clipped, face, is_free, subgradient
from ..._runtime.elementwise import choose
from ..._tron.subproblem import FINAL_FORCING, FORCING, Product
from ..._tron.vectors import Vector, Vectors, formula
from ..tuning import OVERSHOOT
from .quadratic import Minimum

BACKTRACK, MAX_BACKTRACKS = 0.4, 30
FLAT = 1e-12  # of the diagonal. Along a flat direction the step is then long, but a face ends it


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


@formula
def _step_length(rz: Any, curvature: Any, squares: Any) -> Any:
    return rz / choose(curvature > FLAT * squares, curvature, FLAT * squares)


@formula
def _advance(
    is_last: Any,
    p: Any,
    d: Any,
    v: Any,
    low: Any,
    high: Any,
    diagonal: Any,
    rz: Any,
    dHd: Any,
    dd: Any,
) -> Any:
    """It measures the part of p that lies outside the face."""
    p = p - _step_length(rz, dHd, dd) * d
    outside = p - clipped(p, low - v, high - v)
    return p, outside * outside * diagonal


@formula
def _advance_product(
    is_last: Any, Hp: Any, Hd: Any, g: Any, inverse: Any, rz: Any, dHd: Any, dd: Any
) -> Any:
    Hp = Hp - _step_length(rz, dHd, dd) * Hd
    return Hp, inverse * (g + Hp) * (g + Hp)


@formula
def _next_direction(
    is_last: Any, d: Any, g: Any, Hp: Any, inverse: Any, diagonal: Any, beta: Any
) -> Any:
    d = inverse * (g + Hp) + beta * d
    return d, d * d * diagonal


@formula
def _projection(
    is_last: Any, _: Any, p: Any, v: Any, low: Any, high: Any, g: Any, share: Any
) -> Any:
    s = clipped(share * p, low - v, high - v)
    return s, g * s


@formula
def _differs(is_last: Any, s: Any, p: Any, share: Any) -> Any:
    return s, choose(s == share * p, 0.0, 1.0)


@formula
def _move(is_last: Any, v: Any, s: Any, Hs: Any, low: Any, high: Any, r: Any) -> Any:
    """The face's edges are met exactly."""
    return choose(s == low - v, low, choose(s == high - v, high, v + s)), r + Hs, 0.0


class _Search:
    """At the point v, where the model's gradient is r and its least subgradient g."""

    def __init__(
        self, product: Product, diagonal: Vector, penalty: CoefPenalty, limit: int, ops: Vectors
    ) -> None:
        self.product, self.diagonal, self.terms, self.ops = product, diagonal, penalty[1:], ops
        self.n_products, self.limit = 0, limit
        self.g, self.low, self.high = ops.empty(), ops.empty(), ops.empty()

    def times(self, p: Vector) -> tuple[Vector, Any]:
        self.n_products += 1
        return self.product(p)

    def residual(self, v: Vector, r: Vector) -> float:
        return float(self.ops.apply(_subgradient, (self.g, r, v, *self.terms, self.diagonal)))

    def direction(
        self, v: Vector, rz: float, enough: Callable[[float], float]
    ) -> tuple[Vector, Vector, bool]:
        """A step p on the face, Hp, and whether p leaves the face.

        `enough` gives a residual to stop at, from the gain.
        """
        ops, g, diagonal, gain, outside = self.ops, self.g, self.diagonal, 0.0, 0.0
        p, Hp, inverse, d = ops.zeros(), ops.zeros(), ops.empty(), ops.empty()
        ops.apply(_face, (self.low, g, v, *self.terms, self.high))
        dd = ops.apply(_first_direction, (inverse, g, v, *self.terms, diagonal, d))
        while self.n_products < self.limit:
            Hd, dHd = self.times(d)
            sums = (
                ops.apply(_advance, (p, d, v, self.low, self.high, diagonal), (rz, dHd, dd)),
                ops.apply(_advance_product, (Hp, Hd, g, inverse), (rz, dHd, dd)),
            )
            gain += rz * float(_step_length(rz, float(dHd), float(dd))) / 2
            before, (outside, rz) = rz, map(float, sums)
            if not rz > enough(gain) or outside > OVERSHOOT * gain:
                break
            dd = ops.apply(_next_direction, (d, g, Hp, inverse, diagonal), (rz / before,))
        return p, Hp, bool(outside)

    def advance(self, v: Vector, r: Vector, p: Vector, Hp: Vector, leaves: bool) -> float:
        """Move by the projection of a share of p that lowers the model, and return the gain."""
        ops, s = self.ops, self.ops.empty()
        for share in (BACKTRACK**n for n in range(MAX_BACKTRACKS)):
            linear = ops.apply(_projection, (s, p, v, self.low, self.high, self.g), (share,))
            if leaves and share < 1:
                leaves = bool(float(ops.apply(_differs, (s, p), (share,))))
            if leaves and not float(linear) < 0:
                continue
            Hs, sHs = self.times(s) if leaves else (Hs := ops.scaled(share, Hp), ops.dot(s, Hs))
            if (gain := -float(linear) - float(sHs) / 2) > -0.1 * float(linear) > 0:
                ops.apply(_move, (v, s, Hs, self.low, self.high, r))
                return gain
        return 0.0


def minimum(
    product: Product,
    diagonal: Vector,
    gradient: Vector,
    w: Vector,
    penalty: CoefPenalty,
    ops: Vectors,
    goal: float,
    least_residual: float,
    max_products: int,
) -> Minimum:
    """Roughly, unless it gains less than `goal`, and so would end the fit."""
    search, gain = _Search(product, diagonal, penalty, max_products, ops), 0.0
    v, r = ops.scaled(1.0, w), ops.scaled(1.0, gradient)
    first = rz = search.residual(v, r)

    def enough(more: float) -> float:
        return max(first * (FORCING if gain + more > goal else FINAL_FORCING) ** 2, least_residual)

    while rz > enough(0.0):
        if search.n_products >= max_products:
            return Minimum(v, r, gain, False, search.n_products)
        if not (more := search.advance(v, r, *search.direction(v, rz, enough))):
            break
        gain, rz = gain + more, search.residual(v, r)
    return Minimum(v, r, gain, True, search.n_products)
