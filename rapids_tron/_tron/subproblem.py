"""Minimise the quadratic model gᵀs + ½ sᵀHs within a radius, measured in the norm of M."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from .vectors import Scalar, Vector, Vectors, formula

Operator = Callable[[Vector], Vector]
Product = Callable[[Vector], tuple[Vector, Scalar]]  # Hv, and vᵀHv
Precondition = Callable[[Vector], tuple[Vector, Scalar]]  # M⁻¹r, and rᵀM⁻¹r

# Forcing terms: the share of the residual at which conjugate gradient stops. The first is
# LIBLINEAR's. A step so small that it would end the fit must pass the second, or flat directions
# could go unseen. The third is about the least that float64 products reach.
FORCING, FINAL_FORCING, FULL_FORCING = 0.1, 1e-3, 1e-7
MAX_STEPS = 2000


class Model(NamedTuple):
    """The preconditioner and the product return new vectors."""

    precondition: Precondition
    product: Product | None = None  # None when M is H itself
    max_steps: int = MAX_STEPS
    is_truncated: bool = True  # if not, ignore the radius, and be sure of 90% of the decrease
    known_curvature: Callable[[Vector], Scalar] | None = None  # vᵀKv, K being in both M and H
    # From a gradient and its squared norm, twice the most that is left to gain.
    dual_norm: Callable[[Vector, Scalar], Scalar] = lambda gradient, squares: math.inf
    forcing: float = FORCING
    most_gain: float = math.inf  # that f can make. Where H is singular, the model has no minimum
    least_residual: float = 0.0  # an rᵀM⁻¹r that is only the gradient's rounding

    def step(self, gradient: Vector, radius: float, goal: float, ops: Vectors) -> "Step":
        return solve(self, gradient, radius, goal, ops)


class Step(NamedTuple):
    s: Vector
    length: float
    predicted: float  # the model's decrease
    n_products: int
    cut_short: bool  # by the radius or the limit on steps: the model may fall much further
    # vᵀ(M - K)v and vᵀ(H - K)v along v = M⁻¹g, which tell how well M models H.
    first_curvatures: tuple[float, float] = (0.0, 0.0)
    # With an L1 penalty: that of the rest, plus the penalty's change. Otherwise it is gᵀs.
    slope: float | None = None
    changes_zeros: bool = False

    @property
    def is_worth_a_pass(self) -> bool:
        """Even if it gains so little that it ends the fit."""
        return bool(self.n_products) or self.changes_zeros


class Subproblem(Protocol):
    def step(self, gradient: Vector, radius: float, goal: float, ops: Vectors) -> Step: ...


def solve(model: Model, gradient: Vector, radius: float, goal: float, ops: Vectors) -> Step:
    """Steihaug's truncated conjugate gradient. A decrease below `goal` is of no interest.

    The residual is kept as g + Hs. It is the model's gradient, so it bounds what is left to gain.
    """
    direction, rz = model.precondition(gradient)
    if model.product is None:
        return _newton_step(direction, float(rz), radius, ops)

    s, residual = ops.zeros(), ops.scaled(1.0, gradient)
    known = model.known_curvature(direction) if model.known_curvature else 0.0
    predicted, radius = 0.0, radius if model.is_truncated else math.inf
    for n_products in range(1, model.max_steps + 1):
        # All of a step's sums are asked for before any is read, so that a device is waited for
        # once. If the step turns out to cross the boundary, the new residual goes unused.
        Hd, curvature = model.product(direction)
        rr = model.dual_norm(residual, ops.subtract_quotient(rz, curvature, Hd, residual))
        del Hd  # vectors can be as large as the data
        z, next_rz = model.precondition(residual)
        rz, curvature, rr, next_rz = map(float, (rz, curvature, rr, next_rz))
        if n_products == 1:
            if not rz > model.least_residual:
                return Step(s, 0.0, 0.0, 0, False)
            first_rz, first = rz, (rz - float(known), curvature - float(known))
            # The M-inner products of the step s and the direction d = -uphill follow by recurrence.
            ss, sd, dd = 0.0, 0.0, rz

        alpha = rz / curvature if curvature > 0 else math.inf
        if predicted + alpha * rz / 2 > model.most_gain:
            reach = (model.most_gain - predicted) / rz
            alpha, radius = math.inf, min(radius, math.sqrt(ss + reach * (2 * sd + reach * dd)))
        if alpha == math.inf and radius == math.inf:
            radius = 2 * math.sqrt(max(ss, first_rz))
        if alpha == math.inf or ss + alpha * (2 * sd + alpha * dd) > radius * radius:
            room = max(radius * radius - ss, 0.0)
            alpha = room / (sd + math.sqrt(sd * sd + dd * room)) if room else 0.0
            ops.combine(-alpha, direction, 1.0, s)
            predicted += alpha * (rz - alpha * curvature / 2)
            return Step(s, radius, predicted, n_products, True, first)
        ss += alpha * (2 * sd + alpha * dd)
        predicted += alpha * rz / 2

        forcing = model.forcing if predicted > goal else FINAL_FORCING
        if not model.is_truncated and rr > 0.2 * predicted:
            forcing = FULL_FORCING
        if next_rz <= max(forcing**2 * first_rz, model.least_residual) or rr <= goal:
            ops.combine(-alpha, direction, 1.0, s)
            return Step(s, math.sqrt(ss), predicted, n_products, False, first)
        beta, rz = next_rz / rz, next_rz
        sd, dd = beta * (sd + alpha * dd), rz + beta * beta * dd
        ops.apply(_advance, (s, z, direction), (alpha, beta))
        del z
    return Step(s, math.sqrt(ss), predicted, model.max_steps, True, first)


@formula
def _advance(is_last: Any, s: Any, z: Any, direction: Any, alpha: Any, beta: Any) -> Any:
    return s - alpha * direction, z + beta * direction, 0.0


def _newton_step(direction: Vector, decrement: float, radius: float, ops: Vectors) -> Step:
    """With M = H, the model's minimum within any radius lies along -H⁻¹g."""
    if not decrement > 0:
        return Step(ops.zeros(), 0.0, 0.0, 0, False)
    length = math.sqrt(decrement)
    share = min(1.0, radius / length)
    predicted = decrement * share * (1 - share / 2)
    return Step(ops.scaled(-share, direction), share * length, predicted, 0, share < 1)
