"""Minimise the quadratic model gᵀs + ½ sᵀHs within a radius, measured in the norm of M."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from .._runtime.elementwise import choose
from .vectors import Constant, Scalar, Vector, Vectors, formula, is_known, rule

Operator = Callable[[Vector], Vector]
# Hv and vᵀHv, from v and a flag. If the flag turns out to be set, the results go unused.
Product = Callable[[Vector, Scalar], tuple[Vector, Scalar]]
Precondition = Callable[[Vector], tuple[Vector, Scalar]]  # M⁻¹r, and rᵀM⁻¹r

# Forcing terms: the share of the residual at which conjugate gradient stops. The first is
# LIBLINEAR's. A step so small that it would end the fit must pass the second, or flat directions
# could go unseen. The third is about the least that float64 products reach.
FORCING, FINAL_FORCING, FULL_FORCING = 0.1, 1e-3, 1e-7
MAX_STEPS = 2000
GOES_ON, SOLVED, AT_BOUNDARY, NO_GRADIENT = 0.0, 1.0, 2.0, 3.0
FIRST_QUEUED, MOST_QUEUED = 3, 16  # steps, before the device is waited for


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
    slope: Scalar | None = None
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
    radius = radius if model.is_truncated else math.inf
    limits = goal, model.forcing, float(model.is_truncated), model.most_gain, model.least_residual
    state, n_due = _State(GOES_ON, 0.0, rz, rz, 0.0, 0.0, rz, 0.0, radius), FIRST_QUEUED
    for n_queued in range(1, model.max_steps + 1):
        # If the step turns out to cross the boundary, the new residual goes unused.
        Hd, curvature = model.product(direction, state.end)
        rr = model.dual_norm(residual, ops.subtract_quotient(state.rz, curvature, Hd, residual))
        del Hd  # vectors can be as large as the data
        z, next_rz = model.precondition(residual)
        alpha, beta, *found = ops.compute(_next_state, *state, curvature, rr, next_rz, *limits)
        ops.apply(_advance, (s, z, direction), (alpha, beta))
        del z
        state = _State(*found)
        if n_queued == 1:
            first_curvature = curvature
        if n_queued >= n_due or is_known(next_rz):
            if float(state.end):
                break
            forcing = model.forcing if float(state.predicted) > goal else FINAL_FORCING
            n_due = n_queued + steps_ahead(n_queued, float(state.rz) / float(rz), forcing**2)
    end, n_products, _, _, ss, _, _, predicted, radius = map(float, state)
    if end == NO_GRADIENT:
        return Step(s, 0.0, 0.0, 0, False)
    first = float(rz) - float(known), float(first_curvature) - float(known)
    length = radius if end == AT_BOUNDARY else math.sqrt(ss)
    return Step(s, length, predicted, int(n_products), end != SOLVED, first)


def steps_ahead(n_done: int, share: float, wanted: float) -> int:
    """How many more to queue, once so many have left that share of the first rᵀM⁻¹r.

    A step that turns out to be surplus costs about as much as a wait. So it is half of those that
    the rate so far would take.
    """
    if not 0 < wanted < share < 1:
        return 1
    n_left = n_done * (math.log(wanted) / math.log(share) - 1)
    return min(math.ceil(n_left / 2), n_done, MOST_QUEUED)


class _State(NamedTuple):
    """The M-inner products of the step s and the direction d = -uphill follow by recurrence."""

    end: Scalar
    n_products: Scalar
    first_rz: Scalar
    rz: Scalar
    ss: Scalar
    sd: Scalar
    dd: Scalar
    predicted: Scalar
    radius: Scalar


@rule
def _next_state(
    end: float,
    n: float,
    first_rz: float,
    rz: float,
    ss: float,
    sd: float,
    dd: float,
    predicted: float,
    radius: float,
    curvature: float,
    rr: float,
    next_rz: float,
    goal: float,
    forcing: float,
    is_truncated: float,
    most_gain: float,
    least_residual: float,
) -> tuple[float, ...]:
    """The factors α and β of one step, and the `_State` after it. Once it has ended, it stays."""
    if not n and not rz > least_residual:
        end = NO_GRADIENT
    if end:
        return 0.0, 0.0, end, n, first_rz, rz, ss, sd, dd, predicted, radius
    alpha = rz / curvature if curvature > 0 else math.inf
    if predicted + alpha * rz / 2 > most_gain:
        reach = (most_gain - predicted) / rz
        alpha, radius = math.inf, min(radius, math.sqrt(ss + reach * (2 * sd + reach * dd)))
    if alpha == math.inf and radius == math.inf:
        radius = 2 * math.sqrt(max(ss, first_rz))
    if alpha == math.inf or ss + alpha * (2 * sd + alpha * dd) > radius * radius:
        room = max(radius * radius - ss, 0.0)
        alpha = room / (sd + math.sqrt(sd * sd + dd * room)) if room else 0.0
        predicted += alpha * (rz - alpha * curvature / 2)
        return alpha, 0.0, AT_BOUNDARY, n + 1, first_rz, rz, ss, sd, dd, predicted, radius
    ss += alpha * (2 * sd + alpha * dd)
    predicted += alpha * rz / 2
    forcing = forcing if predicted > goal else FINAL_FORCING
    if not is_truncated and rr > 0.2 * predicted:
        forcing = FULL_FORCING
    if next_rz <= max(forcing * forcing * first_rz, least_residual) or rr <= goal:
        return alpha, 0.0, SOLVED, n + 1, first_rz, rz, ss, sd, dd, predicted, radius
    beta = next_rz / rz
    sd, dd = beta * (sd + alpha * dd), next_rz + beta * beta * dd
    return alpha, beta, GOES_ON, n + 1, first_rz, next_rz, ss, sd, dd, predicted, radius


@formula
def _advance(is_last: Any, s: Any, z: Any, direction: Any, alpha: Constant, beta: Constant) -> Any:
    """After the end, the direction may be anything."""
    return choose(alpha == 0, s, s - alpha * direction), z + beta * direction, 0.0


def _newton_step(direction: Vector, decrement: float, radius: float, ops: Vectors) -> Step:
    """With M = H, the model's minimum within any radius lies along -H⁻¹g."""
    if not decrement > 0:
        return Step(ops.zeros(), 0.0, 0.0, 0, False)
    length = math.sqrt(decrement)
    share = min(1.0, radius / length)
    predicted = decrement * share * (1 - share / 2)
    return Step(ops.scaled(-share, direction), share * length, predicted, 0, share < 1)
