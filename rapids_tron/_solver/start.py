"""Where a fit begins: at the caller's start, at one that is cheap to work out, or at zero."""

import math
from typing import NamedTuple

import numpy as np

from .._model.datafit import NotFiniteError
from .._tron.loop import Point, Stopping, minimize
from .._tron.vectors import Vector, Vectors
from .costs import (
    CHEAP_FACTORS,
    factor_stride,
    gram_passes,
    is_direct,
    kronecker_passes,
    sample_strides,
)
from .newton.grams import Grams, WithGrams
from .newton.matrix_free import MatrixFree
from .objective import LinearObjective, Problem
from .run import Observer
from .shortcuts import Event

TINY = 1e-25  # a gradient whose terms may lie below float32's least normal number, 1e-38
SAMPLE_STOPPING = Stopping(tol=0.03, max_iter=15)
# What a Newton step by conjugate gradient takes on the benchmark's `mnist`, whose columns are
# strongly correlated; and how many explicit Hessians a fit of it sums.
PASSES_PER_SOLVE, GRAMS_PER_FIT = 16, 4
# For many outputs one sample is fitted, with few rows for each coefficient, and so only roughly.
ROUGH_STOPPING, LEAST_STRIDE, MAX_SAMPLE_PASSES = Stopping(tol=0.3, max_iter=15), 4, 8
NO_WORSE = 0.1  # a start that cannot be worse than zero by this share of f is not checked


class Start(NamedTuple):
    coefficients: Vector
    grams: Grams | None = None
    ceiling: float = math.inf  # an estimate of f(0), if one came for free


Outset = tuple[Start | None, float]  # a start that was worked out, and the passes that took


def begin(
    problem: Problem,
    kind: type,
    start: Start | None,
    stopping: Stopping,
    ops: Vectors,
    observe: Observer | None,
) -> tuple[LinearObjective, Point]:
    if start and problem.loss.is_softmax and problem.penalty.is_plain:
        start = start._replace(coefficients=start.coefficients - start.coefficients.mean(axis=0))
    start, n_passes = (
        (start, 0.0) if start else _initial_point(problem, kind, stopping, ops, observe)
    )
    objective: LinearObjective = kind(problem, ops)
    point = _first_point(objective, start)
    if start and (point.value > start.ceiling or _is_worse_than_zero(objective, point)):
        n_passes, objective = n_passes + objective.n_passes, kind(problem, ops)
        point = _first_point(objective, None)
    if not _is_finite(point):
        raise NotFiniteError
    objective.n_passes += n_passes
    return objective, point


def _is_worse_than_zero(objective: LinearObjective, point: Point) -> bool:
    """By convexity f(0) ≥ f(w) - gᵀw, which for a good start saves the pass."""
    if not _is_finite(point):
        return True
    may_be = float(objective.ops.dot(point.gradient, point.w)) > NO_WORSE * abs(point.value)
    return may_be and point.value > objective.value_at_zero()


def _first_point(objective: LinearObjective, start: Start | None) -> Point:
    if start and start.grams and isinstance(objective, WithGrams):
        objective.adopt(start.grams)
    ops = objective.ops
    w = start.coefficients if start else ops.zeros()
    point = objective.evaluate(ops.from_host(w) if isinstance(w, np.ndarray) else w)
    has_vanished = point.gradient_norm < TINY * objective.C
    # float32 may have underflowed or overflowed.
    if objective.shortcuts.float32 and (has_vanished or not _is_finite(point)):
        objective.note(Event.ROUNDING)
        point = objective.evaluate(point.w)
    return point


def _initial_point(
    problem: Problem, kind: type, stopping: Stopping, ops: Vectors, observe: Observer | None
) -> Outset:
    size, loss = problem.size, problem.loss
    if not problem.penalty.is_plain:
        return _from_samples(problem, kind, ops) if is_direct(size, loss) else (None, 0.0)
    if kind is MatrixFree and kronecker_passes(size, loss, problem.datafit.costs) <= CHEAP_FACTORS:
        stride = factor_stride(size, loss)
        is_useful = stride >= LEAST_STRIDE and problem.penalty.ridge  # or a sample may be separable
        return _from_one_sample(problem, ops, stride) if is_useful else (None, 0.0)
    if kind is MatrixFree:
        initial_point = problem.datafit.initial_point(
            problem.penalty, 0.0 if stopping.rule else stopping.tol
        )
        return (
            (Start(initial_point.coefficients), initial_point.n_passes)
            if initial_point
            else (None, 0.0)
        )
    if (cost := gram_passes(problem.size, problem.datafit.costs)) > PASSES_PER_SOLVE:
        return _by_conjugate_gradient(problem, stopping, GRAMS_PER_FIT * cost, ops, observe)
    return _from_samples(problem, kind, ops)


def _by_conjugate_gradient(
    problem: Problem, stopping: Stopping, max_passes: float, ops: Vectors, observe: Observer | None
) -> Outset:
    """Where an explicit Hessian is dear, go without, and leave it only to confirm the optimum.

    If that comes to cost what the Hessians would have, the columns are hard, and they take over.
    """
    objective = MatrixFree(problem, ops)
    point = _first_point(objective, None)
    if not _is_finite(point):
        raise NotFiniteError
    stopping = stopping.or_when(lambda held: objective.n_passes > max_passes)
    return Start(minimize(objective, point, stopping, ops, observe).point.w), objective.n_passes


def _from_samples(problem: Problem, kind: type, ops: Vectors) -> Outset:
    """Fit ever larger row samples."""
    start, n_passes, at_zero = None, 0.0, math.inf
    for stride in sample_strides(problem.size, problem.loss):
        objective = kind(problem, ops, stride)
        point = _first_point(objective, start and Start(start.coefficients))
        at_zero = at_zero if start else point.value
        is_usable = _is_finite(point) and point.value != 0  # small partitions yield no sample
        result = minimize(objective, point, SAMPLE_STOPPING, ops) if is_usable else None
        start, n_passes = None, n_passes + objective.n_passes
        if result and result.converged:  # a sample that lacks a class has no optimum
            untried = result.step.s if result.step and not result.step.is_worth_a_pass else 0
            start = Start(result.point.w + untried, objective.grams, at_zero)
    return start, n_passes


def _from_one_sample(problem: Problem, ops: Vectors, stride: int) -> Outset:
    objective = MatrixFree(problem, ops, stride)
    point = _first_point(objective, None)
    if not (_is_finite(point) and point.value):
        return None, objective.n_passes
    stopping = ROUGH_STOPPING.or_when(lambda held: objective.n_passes > MAX_SAMPLE_PASSES)
    w = minimize(objective, point, stopping, ops).point.w
    return Start(w, ceiling=point.value), objective.n_passes


def _is_finite(point: Point) -> bool:
    return math.isfinite(point.value) and math.isfinite(point.gradient_norm)
