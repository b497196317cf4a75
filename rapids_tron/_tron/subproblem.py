"""Minimise the quadratic model gᵀs + ½ sᵀHs within a radius, measured in the norm of M."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .vectors import Vectors

Operator = Callable[[np.ndarray], np.ndarray]

# The share of the residual at which conjugate gradient stops. A step so small that it would end
# the fit must pass the stricter test, or flat directions could go unseen.
FORCING, FINAL_FORCING = 0.1, 1e-3
THOROUGH_FORCING = 1e-7


class Model(NamedTuple):
    """Both operators return a new array."""

    precondition: Operator  # M⁻¹r
    product: Operator | None = None  # Hv; None when M is H itself
    max_steps: int = 2000
    thorough: bool = False  # ignore the radius, and be sure of 90% of the model's decrease


class Step(NamedTuple):
    s: np.ndarray
    length: float
    predicted: float  # the model's decrease
    n_products: int
    cut_short: bool  # by the radius or the limit on steps: the model may fall much further


def solve(
    model: Model, gradient: np.ndarray, radius: float, goal: float, convexity: float, ops: Vectors
) -> Step:
    """Steihaug's truncated conjugate gradient. A decrease below `goal` is of no interest.

    `convexity` is a lower bound on the eigenvalues of H, or 0. The residual is kept as g + Hs.
    """
    z = model.precondition(gradient)
    rz = ops.dot(gradient, z)
    if not rz > 0:
        return Step(np.zeros_like(z), 0.0, 0.0, 0, False)
    if model.product is None:
        share = min(1.0, radius / math.sqrt(rz))
        return Step(-share * z, share * math.sqrt(rz), rz * share * (1 - share / 2), 0, share < 1)

    s, residual, uphill = np.zeros(z.size), gradient.copy(), z
    first_rz, predicted, radius = rz, 0.0, math.inf if model.thorough else radius
    # The M-inner products of the step s and the direction d = -uphill follow by recurrence.
    ss, sd, dd = 0.0, 0.0, rz
    for n_products in range(1, model.max_steps + 1):
        bent = model.product(uphill)
        curvature = ops.dot(uphill, bent)
        alpha = rz / curvature if curvature > 0 else math.inf
        if alpha == math.inf and radius == math.inf:
            radius = 2 * math.sqrt(max(ss, first_rz))
        if alpha == math.inf or ss + alpha * (2 * sd + alpha * dd) > radius * radius:
            room = max(radius * radius - ss, 0.0)
            alpha = room / (sd + math.sqrt(sd * sd + dd * room)) if room else 0.0
            ops.combine(-alpha, uphill, 1.0, s)
            predicted += alpha * (rz - alpha * curvature / 2)
            return Step(s, radius, predicted, n_products, True)
        ops.combine(-alpha, uphill, 1.0, s)
        rr = ops.combine(-alpha, bent, 1.0, residual)
        ss += alpha * (2 * sd + alpha * dd)
        predicted += alpha * rz / 2
        z = model.precondition(residual)
        previous_rz, rz = rz, ops.dot(residual, z)
        forcing = FORCING if predicted > goal else FINAL_FORCING
        if model.thorough and rr > 0.2 * convexity * predicted:
            forcing = THOROUGH_FORCING
        if rz <= forcing**2 * first_rz or rr <= convexity * goal:
            return Step(s, math.sqrt(ss), predicted, n_products, False)
        beta = rz / previous_rz
        sd, dd = beta * (sd + alpha * dd), rz + beta * beta * dd
        ops.combine(1.0, z, beta, uphill)
    return Step(s, math.sqrt(ss), predicted, model.max_steps, True)
