"""One fit: choose how to model the curvature, find a good start, and run TRON."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._model.losses import Loss
from .._model.terms import NotFiniteError, Size
from .._runtime.threads import Team
from .._tron.loop import Iteration, Point, Result, Stopping, minimize
from .._tron.vectors import Vectors
from .continuation import minimize_with_kinks
from .explicit import Explicit, Grams
from .matrix_free import MatrixFree
from .objective import LinearObjective, Problem

MAX_EXPLICIT_COLUMNS = 1024
SAMPLE_RATIO = 16  # between the sizes of successive samples
SAMPLE_STOPPING = Stopping(tol=0.03, max_iter=15)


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


def is_narrow(size: Size, loss: Loss) -> bool:
    """Whether summing and factoring XᵀDX costs less than the conjugate gradient that it saves."""
    width, per_row = size.n_columns + 1, size.n_values / size.n_rows
    if width <= 64:
        return True
    if width * math.sqrt(loss.n_outputs) > MAX_EXPLICIT_COLUMNS:
        return False
    factoring = width**3 / 40  # in the time that a pass takes for one value
    return factoring <= max(5 * size.n_values, 1e6) and (per_row <= 64 or not size.is_sparse)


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
    ops = Vectors(team)
    kind = Explicit if is_narrow(problem.size, problem.loss) else MatrixFree
    zero = Start(np.zeros((problem.loss.n_outputs, problem.size.n_columns + 1)))
    with np.errstate(all="ignore"):
        guess = None
        if start is None and kind is Explicit:
            start, n_passes, ceiling = _from_samples(problem, ops, zero)
        else:
            guess = None if start else problem.term.guess(problem.penalty, stopping.tol)
            n_passes, ceiling = guess[1:] if guess else (0.0, math.inf)
        start = Start(guess.coefficients) if guess else start
        objective: LinearObjective = kind(problem, ops)
        point = _begin(objective, start or zero)
        if start and not point.value <= ceiling:  # the warm start is worse than none
            n_passes, objective = n_passes + objective.n_passes, kind(problem, ops)
            point = _begin(objective, zero)
        if not _is_finite(point):
            raise NotFiniteError
        if problem.loss.has_active_set and objective.ridge:
            result = minimize_with_kinks(objective, point, stopping, observe)
        else:
            result = minimize(objective, point, stopping, ops, observe)
    grams = objective.grams if isinstance(objective, Explicit) else None
    coefficients = result.point.w.reshape(objective.shape)
    return Solution(coefficients, grams, result, n_passes + objective.n_passes)


def _begin(objective: LinearObjective, start: Start) -> Point:
    if isinstance(objective, Explicit):
        objective.adopt(start.grams)
    point = objective.evaluate(start.coefficients.ravel())
    if not _is_finite(point):  # float32 may be what overflowed
        objective.precise = True
        point = objective.evaluate(point.w)
    return point


def _from_samples(problem: Problem, ops: Vectors, zero: Start) -> tuple[Start | None, float, float]:
    """Fit ever larger row samples. Returns a start, the passes spent and an estimate of f(0)."""
    start, n_passes, value_at_zero = None, 0.0, math.inf
    for stride in sample_strides(problem.size, problem.loss):
        objective = Explicit(problem, ops, stride)
        point = _begin(objective, Start((start or zero).coefficients))
        value_at_zero = value_at_zero if start else point.value or math.inf
        is_usable = _is_finite(point) and point.value != 0  # small partitions yield no sample
        result = minimize(objective, point, SAMPLE_STOPPING, ops) if is_usable else None
        start, n_passes = None, n_passes + objective.n_passes
        if result and result.converged:  # a sample that lacks a class has no optimum
            w = result.point.w + (0 if result.untried is None else result.untried)
            start = Start(w.reshape(objective.shape), objective.grams)
    return start, n_passes, value_at_zero


def _is_finite(point: Point) -> bool:
    return math.isfinite(point.value) and math.isfinite(point.gradient_norm)
