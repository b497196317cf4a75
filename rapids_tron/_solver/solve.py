"""One fit: choose how to model the curvature, find a good start, and run TRON."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._host.vectors import HostVectors
from .._model.losses import Loss
from .._model.terms import Guess, NotFiniteError, Size, Term
from .._runtime.threads import Team
from .._tron.loop import Iteration, Point, Result, Stopping, minimize
from .._tron.vectors import Vectors
from .continuation import minimize_with_kinks
from .costs import factoring_passes, is_narrow, summing_passes
from .explicit import Explicit, Grams
from .matrix_free import MatrixFree
from .objective import LinearObjective, Problem
from .shortcuts import Event

TINY = 1e-25  # a gradient whose terms may lie below float32's least normal number, 1e-38
SAMPLE_RATIO = 16  # between the sizes of successive samples
SAMPLE_STOPPING = Stopping(tol=0.03, max_iter=15)
# What a Newton step by conjugate gradient takes on the benchmark's `mnist`, whose columns are
# strongly correlated; and how many explicit Hessians a fit of it sums.
PASSES_PER_SOLVE, GRAMS_PER_FIT = 16, 4


class Start(NamedTuple):
    coefficients: np.ndarray
    grams: Grams | None = None


class Solution(NamedTuple):
    coefficients: np.ndarray
    grams: Grams | None
    result: Result
    n_passes: float

    def as_start(self) -> Start:
        return Start(self.coefficients, self.grams)


class Outset(NamedTuple):
    """A start that was worked out, if any, and the passes that went into it."""

    start: Start | None
    n_passes: float = 0.0
    ceiling: float = math.inf  # about f(0), which the start must beat


def solver_vectors(term: Term, size: Size, loss: Loss, team: Team) -> Vectors:
    return term.own_vectors() or HostVectors((loss.n_outputs, size.n_columns + 1), team)


def sample_strides(size: Size, loss: Loss) -> list[int]:
    """From the smallest sample that can still pin down the coefficients to the largest."""
    enough = max(4096, 100 * (size.n_columns + 1) * loss.n_outputs)
    strides = (SAMPLE_RATIO**level for level in range(8, 0, -1))
    return [stride for stride in strides if size.n_rows >= stride * enough]


def solve(
    problem: Problem,
    stopping: Stopping,
    team: Team,
    start: Start | None = None,
    observe: Callable[[Iteration, Point], None] | None = None,
) -> Solution:
    """Raises NotFiniteError if the data's values make the sums overflow."""
    ops = solver_vectors(problem.term, problem.size, problem.loss, team)
    kind = Explicit if is_narrow(problem.size, problem.loss) else MatrixFree
    with np.errstate(all="ignore"):
        start, n_passes, ceiling = Outset(start) if start else _outset(problem, kind, stopping, ops)
        objective: LinearObjective = kind(problem, ops)
        point = _begin(objective, start)
        if start and not point.value <= ceiling:  # the warm start is worse than none
            n_passes, objective = n_passes + objective.n_passes, kind(problem, ops)
            point = _begin(objective, None)
        if not _is_finite(point):
            raise NotFiniteError
        if problem.loss.has_active_set and objective.ridge:
            result = minimize_with_kinks(objective, point, stopping, observe)
        else:
            result = minimize(objective, point, stopping, ops, observe)
    hessian = objective.hessian if isinstance(objective, Explicit) else None
    # A solution outlives the term's own vectors.
    point = result.point._replace(w=ops.to_host(result.point.w), gradient=None, details=None)
    result = result._replace(point=point, untried=None)
    return Solution(
        point.w, hessian.grams if hessian else None, result, n_passes + objective.n_passes
    )


def _begin(objective: LinearObjective, start: Start | None) -> Point:
    if start and start.grams and isinstance(objective, Explicit):
        objective.adopt(start.grams)
    ops = objective.ops
    point = objective.evaluate(ops.from_host(start.coefficients) if start else ops.zeros())
    has_vanished = objective.shortcuts.float32 and point.gradient_norm < TINY * objective.C
    if has_vanished or not _is_finite(point):  # float32 may have underflowed or overflowed
        objective.note(Event.ROUNDING)
        point = objective.evaluate(point.w)
    return point


def _outset(problem: Problem, kind: type, stopping: Stopping, ops: Vectors) -> Outset:
    if kind is MatrixFree:
        guess: Guess | None = problem.term.guess(problem.penalty, stopping.tol)
        return Outset(Start(guess.coefficients), *guess[1:]) if guess else Outset(None)
    size, costs = problem.size, problem.term.costs
    gram_passes = summing_passes(size, costs) + factoring_passes(size, costs)
    if gram_passes > PASSES_PER_SOLVE:
        return _by_conjugate_gradient(problem, stopping, GRAMS_PER_FIT * gram_passes, ops)
    return _from_samples(problem, ops)


def _by_conjugate_gradient(
    problem: Problem, stopping: Stopping, max_passes: float, ops: Vectors
) -> Outset:
    """Where an explicit Hessian is dear, go without, and leave it only to confirm the optimum.

    If that comes to cost what the Hessians would have, the columns are hard, and they take over.
    """
    objective = MatrixFree(problem, ops)
    point = _begin(objective, None)
    if not _is_finite(point):
        raise NotFiniteError

    def is_over(held: Point) -> bool:
        return objective.n_passes > max_passes or bool(stopping.rule and stopping.rule(held))

    result = minimize(objective, point, stopping._replace(rule=is_over), ops)
    return Outset(Start(result.point.w), objective.n_passes)


def _from_samples(problem: Problem, ops: Vectors) -> Outset:
    """Fit ever larger row samples."""
    start, n_passes, value_at_zero = None, 0.0, math.inf
    for stride in sample_strides(problem.size, problem.loss):
        objective = Explicit(problem, ops, stride)
        point = _begin(objective, start and Start(start.coefficients))
        value_at_zero = value_at_zero if start else point.value or math.inf
        is_usable = _is_finite(point) and point.value != 0  # small partitions yield no sample
        result = minimize(objective, point, SAMPLE_STOPPING, ops) if is_usable else None
        start, n_passes = None, n_passes + objective.n_passes
        if result and result.converged:  # a sample that lacks a class has no optimum
            w = result.point.w + (0 if result.untried is None else result.untried)
            start = Start(w, objective.hessian.grams if objective.hessian else None)
    return Outset(start, n_passes, value_at_zero)


def _is_finite(point: Point) -> bool:
    return math.isfinite(point.value) and math.isfinite(point.gradient_norm)
