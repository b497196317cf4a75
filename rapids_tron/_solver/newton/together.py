"""Least squares for many targets at once: one XᵀX, one factor, and one pass for all of XᵀY.

That squares the condition number. Where the factor shows that this has cost digits, a second pass
for all targets refines the solution. What is too near singular is left to the trust region.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.linalg import lapack

from ..._model.datafit import GRAM, DataFit, Query
from ..._model.loss import Loss
from ..._model.penalty import CoefPenalty, Penalty
from ..._tron.loop import Iteration, Point, Result
from ..hessian.centring import Centring, means_of
from ..hessian.cholesky import cholesky
from ..hessian.factor import Factor
from ..problem import Problem
from ..proximal import quadratic
from ..solution import Solution
from ..status import FitStatus
from ..tolerances import FLOAT32_EPSILON, FLOAT32_LOSS

# Of the least eigenvalue, with the columns scaled to unit length before they are centred: from
# which one pass is exact, or two.
EXACT, REFINED = 1e-5, 1e-9
NULL = 1e-22  # likewise, the curvature of a direction that truly moves none
LEFT = 1e-6  # of the squares: a smaller residual has lost too much to their rounding
LEAST_GAIN = 1e-14  # of what the first steps promise, for which a proximal solve goes on
# From some targets' centred gradients and their coefficients to their steps; NaN if it fails.
Solve = Callable[[np.ndarray, np.ndarray], np.ndarray]


@np.errstate(all="ignore")
def solve_together(
    first: Problem, penalties: list[Penalty], place: Callable[[Loss], DataFit]
) -> Solution | None:
    """`first` is that of one target. The penalties differ only in C; all are finite, or none."""
    width, planned, first = first.size.n_columns + 1, first.plan(), first.counted()
    sums = first.datafit.evaluate(Query(np.zeros((1, width)), GRAM))
    if not np.isfinite(gram := sums.curvature).all():
        return None
    centring = Centring(means_of(gram[:, -1]) * (first.penalty.intercept is not None))
    matrix, terms = centring.of_matrices(gram)[0], first.penalty.per_coefficient(1, width - 1)
    matrix[-1, :-1] = matrix[:-1, -1] = 0.0
    Cs = np.array([own.C if own.ridge else 1.0 for own in penalties])
    solvers = {
        C: _solver(first, centring, C * matrix, C * gram[0].diagonal(), terms) for C in set(Cs)
    }
    if not (least := min(least for least, _ in solvers.values())) >= REFINED:
        return None
    datafit, shares = first.datafit, Cs / Cs[0]
    if len(Cs) > 1:
        loss = replace(first.loss, n_targets=len(Cs), class_weights=tuple(shares))
        datafit = replace(first, datafit=place(loss)).counted(first.counter).datafit
    w, history = np.zeros((len(Cs), width)), []
    for number in (1, 2):
        if number > 1 or len(Cs) > 1:
            sums = datafit.evaluate(Query(w))
        of_data, step = Cs[0] * centring.of_gradient(sums.gradient), np.empty_like(w)
        gradient, before = of_data + terms.ridge * w, _penalty(terms, w) + Cs[0] * sums.loss
        for C, (_, solve) in solvers.items():
            step[Cs == C] = solve(gradient[Cs == C], w[Cs == C])
        change = Cs[:, None] * step @ matrix
        squares = Cs[0] * sums.loss + np.vdot(of_data + change / 2, step)
        if not math.isfinite(squares):
            return None
        norm = _norm(first.penalty, terms, w, gradient)
        w += centring.of_step(step, -1.0)
        w[:, :-1] = w[:, :-1].clip(terms.lower[:-1], terms.upper[:-1])
        value = _penalty(terms, w) + max(float(squares), 0.0)
        gain = before - value
        history.append(Iteration(number, before, norm, gain, gain, math.inf, 0, False, True))
        if least >= EXACT and squares > LEFT * Cs[0] * sums.loss:
            break
    norm = _norm(first.penalty, terms, w, of_data + change + terms.ridge * w)
    result = Result(Point(w, value, None, norm, 0.0), True, len(history), 0, history, None)
    # As `solve` judges it, by the size of the scores' terms.
    rounding = FLOAT32_EPSILON**2 * Cs @ w**2 @ gram[0].diagonal() / 2
    needs_float64 = bool(rounding > FLOAT32_LOSS * value)
    return Solution(w, None, result, FitStatus(0.0), needs_float64, planned, first.counter.n_passes)


def _norm(penalty: Penalty, terms: CoefPenalty, w: np.ndarray, gradient: np.ndarray) -> float:
    gradient = gradient if penalty.is_smooth else terms.subgradient(w, gradient)
    return math.sqrt(np.vdot(gradient, gradient))


def _penalty(terms: CoefPenalty, w: np.ndarray) -> float:
    return float((w * w @ terms.ridge / 2 + abs(w) @ terms.lasso).sum())


def _solver(
    problem: Problem, centring: Centring, H: np.ndarray, moments: np.ndarray, terms: CoefPenalty
) -> tuple[float, Solve]:
    """Also the least eigenvalue that it has to cope with."""
    is_held = (moments + terms.ridge == 0) | (terms.lower == terms.upper)
    scales = np.sqrt(np.where(moments + terms.ridge > 0, moments + terms.ridge, 1.0))
    H.flat[:: len(H) + 1] += terms.ridge + is_held * scales**2 * (H.diagonal() == 0)
    factor, pivots = cholesky(H / scales / scales[:, None])
    least = lapack.dpocon(factor, 1.0, "L")[0] if pivots.all() else 0.0
    if not problem.penalty.is_smooth:  # which copes with dependent columns, if each one varies
        solve = partial(_proximal_steps, H, terms, quadratic.sweeps_for(problem))
        return max(least, REFINED * (H.diagonal() > EXACT * scales**2).all()), solve
    if least >= REFINED:
        units = ~is_held / scales
        return least, lambda g, _: -lapack.dpotrs(factor, (g * units).T, lower=True)[0].T * units
    found = Factor.of(H, scales**2)
    flat, root = found.null_space * ~is_held, found.inverse_root * ~is_held
    least = found.eigenvalues[len(flat)]
    if len(flat):
        directions = centring.of_step(flat, -1.0)[None]
        curvatures = problem.datafit.block_product(Query(0 * flat[:1]), directions) * directions
        if problem.penalty.ridge or curvatures.sum(axis=2).max() > NULL:
            least = 0.0
        flat = np.linalg.qr(flat[:, :-1].T)[0]
        root[:, :-1] -= root[:, :-1] @ flat @ flat.T  # for the optimum of least norm
    return least, lambda g, _: -g @ root.T @ root


def _proximal_steps(
    H: np.ndarray,
    terms: CoefPenalty,
    sweeps: quadratic.Sweeps,
    gradients: np.ndarray,
    w: np.ndarray,
) -> np.ndarray:
    w = w * (np.arange(len(H)) < len(H) - 1)  # only the intercept's change matters
    steps = w.clip(terms.lower, terms.upper) - w
    for step, gradient, own in zip(steps, gradients + steps @ H, w, strict=True):
        least = LEAST_GAIN * gradient[:-1] ** 2 @ (1 / H.diagonal()[:-1])
        found = quadratic.minimum(H, gradient, own + step, terms, sweeps, least)
        step[:] = found.w - own if found.is_reached else np.nan
    return steps
