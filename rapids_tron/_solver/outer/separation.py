"""Separation: a direction with no penalty along which some rows' losses fall, and none rises.

There is then no optimum (Albert and Anderson 1984). Newton's method converges in all other
directions, so its last step is that direction, and moves the nearest of those rows by about 1.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._model.datafit import DIAGONAL, InMemory, Query
from ..._model.links import IDENTITY, LOG
from ..._tron.loop import Point, Stopping
from ..._tron.subproblem import Model
from ..._tron.vectors import Vector, Vectors
from ..convergence import WORST_RESOLUTION, confirm
from ..hessian.levels import least_support, null_directions
from ..objective import Objective
from ..run import Run
from ..shortcuts import Event
from ..status import FitStatus, StopReason

# Of a mean row's loss at w = 0: with f below that, no such row is on the wrong side.
ALL_RIGHT = 0.1
SEPARATED = 1e-12  # of f(0)
MAX_DOUBLINGS = 6
# At this `tol` the other directions have converged, and the step still stands clear of rounding.
CLEAR_TOL = 1e-5
DEEP_TOL, ROUGH_FORCING = 3e-7, 1e-9  # for a second try, if the steps have stayed long
LINEAR = 0.2  # a ratio between the gains of successive steps; that of separation is 1/e
REACH = 40  # steps, after which the separated rows have less curvature than float64 can hold
COLLAPSED = 1e-3  # the share of its curvature there, under which a column has only such rows
GONE = 1e-13  # of a mean row's curvature at zero: what they are left with when the fit ends
FLAT = 1e-8  # of f: the most that it may change on the way there, or have left to gain
LEAST_MOVE = 0.01  # of the scores, in norm, by a column that has a part in the separation


def minimize_until_separated(run: Run, stopping: Stopping) -> FitStatus | None:
    """None if the fit's end is yet to be checked."""
    first = stopping._replace(tol=max(stopping.tol, CLEAR_TOL))
    # With the log link, a row with y > 0 has a finite optimum.
    until = (
        _until_zeros_are_separated if run.objective.loss.link == LOG else _until_all_are_separated
    )
    if status := until(run, first):
        return status
    if not run.objective.loss.has_active_set:  # such a loss reaches 0, and so has an optimum
        explain = partial(_partly_separated, run, stopping.max_iter)
        status = (_is_likely(run) and explain()) or confirm(run, first, explain)
    if first == stopping or (status and (status.reason or status.gap <= stopping.tol**2)):
        return status
    run.move_to(run.point.w)
    run.minimize(stopping)
    return None


def _is_likely(run: Run) -> bool:
    """Newton's method converges only linearly if rows separate."""
    if run.separated_levels is not None:
        return True
    gains = np.array([step.predicted for step in run.result.history if step.accepted][-4:])
    return run.result.converged and len(gains) == 4 and gains[-1] > LINEAR**3 * gains[0]


def _until_zeros_are_separated(run: Run, stopping: Stopping) -> FitStatus | None:
    """If the other rows are fitted exactly, f falls to 0, and no gap is ever small beside it."""
    is_low = partial(_is_within, SEPARATED * (at_start := run.objective.light_magnitude(run.point)))
    run.minimize(stopping.or_when(is_low))
    if not is_low(run.point):
        return None
    if status := _along_separation(run, _newton_step(run, stopping), FLAT * at_start):
        return status
    if run.objective.datafit.reduce(_n_zeros, Query(None)) and _is_separated(run, at_start):
        # Their means have fallen to 0, though no one direction has taken them all there.
        return _separated_by_w(run, StopReason.PARTLY_SEPARABLE)
    run.move_to(run.point.w)
    run.minimize(stopping)
    return None


def _n_zeros(part: InMemory, _: Query) -> int:
    rows = part.host_rows()
    return int(np.count_nonzero((rows.y == 0) & rows.counts))


def _until_all_are_separated(run: Run, stopping: Stopping) -> FitStatus | None:
    """A Newton step divides f by e; doubling w squares it."""
    objective, ops = run.objective, run.objective.ops
    is_zero = not float(ops.dot(run.point.w, run.point.w))
    at_zero = run.point.value if is_zero else objective.value_at_zero()
    for share in (ALL_RIGHT / objective.size.n_rows, SEPARATED):
        is_low = partial(_is_within, share * at_zero)
        run.minimize(stopping.or_when(is_low))
        if not is_low(run.point):
            return None
        w = run.point.w
        for n_doublings in range(MAX_DOUBLINGS):
            # An exact fit of proportions is as low, but a doubling shows it for what it is.
            if _is_separated(run, at_zero) and (n_doublings or objective.loss.link == IDENTITY):
                break
            value, doubled = run.point.value, 2 * ops.to_host(run.point.w) * _is_free(objective)
            run.move_to(objective.feasible(ops.from_host(doubled)))
            if not _is_within(value, run.point):
                break
        if _is_separated(run, at_zero):
            return _separated_by_w(run, StopReason.SEPARABLE)
        run.move_to(w)
    run.minimize(stopping)
    return None


def _separated_by_w(run: Run, reason: StopReason) -> FitStatus:
    """Where f has fallen to 0, the free coefficients themselves are the direction."""
    objective = run.objective
    direction = objective.ops.to_host(run.point.w) * _is_free(objective)
    columns = _moving_columns(objective, _moments(objective), direction)
    return FitStatus(0.0, reason, separating=columns)


def _is_separated(run: Run, at_zero: float) -> bool:
    """Where it takes penalised columns to separate the rows, f is mostly their penalty."""
    is_low = at_zero > 0 and _is_within(SEPARATED * at_zero, run.point)
    return is_low and run.objective.penalty_at(run.point.w) <= run.point.value / 2


def _is_within(most: float, point: Point) -> bool:
    return 0 <= point.value <= most


def _is_free(objective: Objective) -> np.ndarray:
    own = objective.problem.penalty.per_coefficient(1, objective.size.n_columns)
    return own.ridge + own.lasso == 0


def _partly_separated(run: Run, max_iter: int) -> FitStatus | None:
    """If so, the fit ends far along the direction. If not, it has only gone on for a while."""
    objective = run.objective
    objective.note(Event.DOUBT)
    for tol in (CLEAR_TOL, DEEP_TOL):
        converged, step = run.result.converged, run.result.step
        run.move_to(run.point.w)
        share = objective.light_magnitude(run.point) / (run.point.magnitude or 1)
        run.minimize(stopping := Stopping(tol * math.sqrt(share), max_iter))
        slack = FLAT * objective.light_magnitude(run.point) + run.point.noise
        if run.point.noise > WORST_RESOLUTION * run.point.magnitude:
            return None
        if not run.result.converged:
            if not converged or run.result.n_iter >= max_iter:
                return None
            run.result = run.result._replace(converged=True, step=step)  # as far as was asked
            break
        status = _along_separation(run, _newton_step(run, stopping), slack)
        if status or not _is_likely(run):
            return status
    status = _along_separation(run, _undetermined_part(run) / 4, slack)
    if status or run.separated_levels is None:
        return status
    return _along_separation(run, run.separated_levels, slack)


def _newton_step(run: Run, stopping: Stopping) -> np.ndarray:
    return run.solver.free_step(run.point.w, stopping.goal(run.point))


def _undetermined_part(run: Run) -> np.ndarray:
    """What is left of w after a solve that is too rough to see the rows which have run off.

    The Newton step may bring the furthest of them back, since it hardly sees those. This does not.
    """
    objective, w = run.objective, run.objective.ops.to_host(run.point.w)
    _, _, lower, upper = objective.problem.penalty.per_coefficient(1, objective.size.n_columns)
    moments, query = objective.moments_at_zero(), Query(w, products_follow=True)
    moves = _is_free(objective) & np.isinf(np.where(w > 0, upper, lower)) & (moments > 0)
    inverse = np.where(moves, 1 / moments, 0.0)

    def product(v: np.ndarray, unless: float = 0.0) -> tuple[np.ndarray, float]:
        return (Hv := objective.datafit.product(query, v)), np.vdot(v, Hv)

    model = Model(lambda r: (inverse * r, np.vdot(r, inverse * r)), product, forcing=ROUGH_FORCING)
    return w * moves + model.step(product(w * moves)[0], math.inf, 0.0, Vectors(w.shape)).s


def _along_separation(run: Run, step: np.ndarray, slack: float) -> FitStatus | None:
    """Follow the step, if its curvature fades and f rises by no more than the slack."""
    objective, ops, w = run.objective, run.objective.ops, run.point.w
    size, n_levels = objective.size, sum(objective.size.level_counts)
    has_free_levels = n_levels and _is_free(objective)[-1 - n_levels : -1].all()
    if has_free_levels and not objective.problem.penalty.bounds:
        # A step drifts along the ties of the levels, and would lay the blame on them all.
        step = least_support(
            step, null_directions(objective.datafit, size, bool(step[:, -1].any()))
        )
    far, here = _Along.of(objective, w, step, REACH), _Along.of(objective, w, step, 0)
    # Often each separating column has no other rows. The rest of the step may then be only error.
    own = step * (far.diagonal <= COLLAPSED * here.diagonal).any(axis=0)
    if own.any() and not far.curvature(step - own) < here.curvature(step - own) / 2:
        cleaner = _Along.of(objective, w, own, REACH)
        if cleaner.value <= np.fmin(far.value, math.inf) + slack:
            step, far = own, cleaner
    columns = _moving_columns(objective, moments := _moments(objective), step)
    # Beyond a huge cell, its column's other rows come to light, and have something to gain.
    if not (far.value <= run.point.value + slack and far.gains[:, columns].sum() <= slack):
        return None
    curvature = here.curvature(step)  # which is 0 if the rows have run off very far
    if not (far.curvature(step) < curvature / 2 or (columns and curvature == 0)):
        return None
    n_steps = np.clip(np.log(curvature / (GONE * moments[:, -1].mean())), 0, REACH)
    run.move_to(ops.add(w, ops.from_host(n_steps * step)))
    return FitStatus(CLEAR_TOL**2, StopReason.PARTLY_SEPARABLE, separating=columns)


class _Along(NamedTuple):
    """A point some steps along a direction. Arrays are on the host."""

    value: float
    diagonal: np.ndarray
    gains: np.ndarray  # of a Newton step in each coefficient alone
    curvature: Callable[[np.ndarray], float]

    @classmethod
    def of(cls, objective: Objective, w: Vector, step: np.ndarray, n_steps: int) -> "_Along":
        ops, datafit = objective.ops, objective.datafit
        query = Query(ops.add(w, ops.from_host(n_steps * step)), DIAGONAL, products_follow=True)
        sums = datafit.evaluate(query)
        gradient, diagonal = ops.to_host(sums.gradient), ops.to_host(sums.curvature)
        gains = np.divide(gradient**2, diagonal, out=0 * diagonal, where=diagonal > 0)

        def curvature(direction: np.ndarray) -> float:
            return float(ops.dot(v := ops.from_host(direction), datafit.product(query, v)))

        value = objective.C * float(sums.loss) + objective.penalty_at(query.coefficients)
        return cls(value, diagonal, objective.C * gains, curvature)


def _moments(objective: Objective) -> np.ndarray:
    """Of a mean row, at zero."""
    return objective.moments_at_zero() / objective.size.n_rows


def _moving_columns(
    objective: Objective, moments: np.ndarray, direction: np.ndarray
) -> tuple[int, ...]:
    """Those that move the scores most come first. A level has a row, however light that is."""
    size = objective.size
    counts = (size.n_rows * moments / moments[:, -1:])[:, :-1]
    levels = counts[:, size.n_columns - sum(size.level_counts) :]
    levels[levels > 0] = levels[levels > 0].clip(1)
    moves = np.sqrt((counts * direction[:, :-1] ** 2).max(axis=0))
    return tuple(np.argsort(-moves, kind="stable")[: np.sum(moves > LEAST_MOVE)].tolist())
