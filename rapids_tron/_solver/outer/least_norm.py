"""Where there are many optima, the one of least norm.

Users of least squares expect it. With levels, it also gives an unseen level the mean effect.
"""

import math
from collections.abc import Callable

import numpy as np

from ..._model.datafit import DIAGONAL, GRAM, Evaluation, Query
from ..._tron.subproblem import Model, Operator
from ..._tron.vectors import Vectors
from ..costs import MAX_BLOCK_VALUES, has_gram
from ..hessian.basis import Curvature
from ..hessian.centring import Centring, diagonals, means_of
from ..hessian.factor import Factor
from ..hessian.levels import level_sums
from ..newton.direct import Direct
from ..plan import StartMethod
from ..problem import Problem
from ..run import Run
from ..solution import Solution, Start
from ..status import StopReason
from ..tolerances import FLAT, NEGLIGIBLE, score_rounding
from .ties import Ties

EXACT_FIT = 1e-22  # of the squares of the scores' terms: an f that is as good as 0
SPARE_VECTORS = 8


def least_norm_start(problem: Problem) -> tuple[Start, float]:
    """And what the columns gain. Plain conjugate gradient never leaves the span of the rows."""
    query, sums, centring = _at_zero(problem)
    is_column = np.arange(problem.size.n_columns + 1) < problem.size.n_columns

    def product(w: np.ndarray, unless: float) -> tuple[np.ndarray, float]:
        Hw = centring.of_gradient(problem.datafit.product(query, centring.of_step(w, -1.0)))
        return Hw * is_column, np.vdot(w, Hw)

    rounding = score_rounding(problem.size.n_rows) * sums.curvature.sum() * float(sums.loss)
    model = Model(lambda r: (r.copy(), np.vdot(r, r)), product, forcing=1e-10)
    gradient, ops = centring.of_gradient(sums.gradient) * is_column, Vectors(sums.gradient.shape)
    step = model._replace(least_residual=rounding).step(gradient, math.inf, 0.0, ops)
    if problem.penalty.intercept is not None:
        step.s[0, -1] = -sums.gradient[0, -1] / sums.curvature[0, -1]
    return Start(centring.of_step(step.s, -1.0)), step.predicted


def _at_zero(problem: Problem) -> tuple[Query, Evaluation, Centring]:
    width = problem.size.n_columns + 1
    query = Query(np.zeros((1, width)), DIAGONAL, products_follow=True)
    sums = problem.datafit.evaluate(query)
    means = means_of(problem.datafit.product(query, np.eye(1, width, width - 1)))
    return query, sums, Centring(means * (problem.penalty.intercept is not None))


def with_least_norm(run: Run, solution: Solution, solve: Callable[[Start], Solution]) -> Solution:
    """Needlessly large coefficients round the scores, so the fit may then have more to gain."""
    problem, point = run.objective.problem, solution.result.point
    shorten, is_exact = _shortening(run, solution)
    if not shorten:
        return solution
    shorter = shorten(solution.coefficients)
    is_rounded = problem.loss.is_quadratic and point.noise > NEGLIGIBLE * point.value
    if is_rounded and not (is_exact and run.solver.grams):
        if not _is_optimal(problem, solution, shorter):
            return solution
        solution = solve(Start(shorter))
        shorter = shorten(solution.coefficients)
    is_optimal = is_exact or _is_optimal(problem, solution, shorter)
    return solution._replace(coefficients=shorter) if is_optimal else solution


def _is_optimal(problem: Problem, solution: Solution, w: np.ndarray) -> bool:
    """Nearly collinear columns only look flat, which f then shows."""
    point = solution.result.point
    value = problem.value(w, float(problem.datafit.evaluate(Query(w)).loss))
    slack = NEGLIGIBLE * abs(point.value) + 10 * point.noise + EXACT_FIT * point.details.sensitivity
    return value <= point.value + slack


def _shortening(run: Run, solution: Solution) -> tuple[Operator | None, bool]:
    """What takes from coefficients their part along the directions that move no score.

    Also whether those directions are exact, as the ties of levels are.
    """
    problem = run.objective.problem
    size, loss, is_wide = problem.size, problem.loss, problem.size.n_rows <= problem.size.n_columns
    # Neither the intercept nor a coefficient with no finite optimum counts in the norm.
    counts = np.arange(size.n_columns + 1) < size.n_columns
    if solution.status.reason is StopReason.PARTLY_SEPARABLE:
        counts[list(solution.status.separating)] = False
    if has_gram(size, loss) and loss.curves_every_row:
        flat, is_exact = _flat_directions(run, solution)
        if not len(flat):
            return None, True
        inverse = np.linalg.pinv(flat * counts, 1e-9)
        return lambda w: w - w @ inverse @ flat, is_exact
    if solution.plan.start is StartMethod.ROW_SPAN and _gained_nothing(solution):
        return None, True
    if loss.is_quadratic and is_wide and size.n_rows * size.n_columns <= MAX_BLOCK_VALUES:
        return _onto_rows(problem), False
    ties = Ties(problem, counts)
    if loss.curves_every_row:
        ties.search(run, solution)
    return ties.shortened if ties.of_levels.size or len(ties.found) else None, not len(ties.found)


def _flat_directions(run: Run, solution: Solution) -> tuple[np.ndarray, bool]:
    """As rows; and whether they are exact."""
    problem, solver = run.objective.problem, run.solver
    flat = None
    if isinstance(solver, Direct) and not solution.status.reason:
        # A regular matrix of numbers may be so only by a faint ridge, unless float32 could tell.
        is_plain = problem.size.level_counts or not (problem.penalty.ridge and solver.grams.precise)
        if solver.is_regular and is_plain:
            return level_sums(problem.size, problem.penalty), True
        if problem.loss.is_quadratic and not problem.penalty.ridge:
            flat = solver.flat
    flat = (_flat_at_zero(problem) if flat is None else flat)[0]
    norms = np.linalg.norm(flat[:, :-1], axis=1)
    return flat[norms > 0] / norms[norms > 0, None], False


def _flat_at_zero(problem: Problem) -> np.ndarray:
    """Every row has curvature there."""
    datafit, query = problem.datafit, Query(problem.origin(), GRAM)
    sums = datafit.evaluate(query).curvature
    used = slice(-1 if problem.penalty.intercept is None else None)
    axes, gram = np.eye(sums.shape[1])[used], sums[:1, used, used]

    def product(vectors: np.ndarray) -> np.ndarray:
        return datafit.block_product(query, np.tile(vectors @ axes, (len(sums), 1, 1)))[:1, :, used]

    zeros = np.zeros(len(axes))
    curvature = Curvature(product, diagonals(gram), zeros, zeros[None], 1.0, problem.size.n_rows)
    return Factor.of(gram, curvature=curvature).flat @ axes


def _onto_rows(problem: Problem) -> Operator:
    """For more columns than rows, if Newton steps have had to leave the rows' span.

    Products with random vectors find that span (Halko, Martinsson and Tropp 2011).
    """
    datafit, (n_rows, n_columns, *_) = problem.datafit, problem.size
    query, sums, centring = _at_zero(problem)
    moments = sums.curvature
    scales = np.sqrt(np.maximum(centring.of_diagonal(moments), 1e-14 * moments))[0, :-1]
    scales[scales == 0] = 1.0
    noise = np.zeros((1, n_rows + SPARE_VECTORS, n_columns + 1))
    noise[..., :-1] = np.random.default_rng(0).normal(size=noise[..., :-1].shape) / scales
    images = centring.of_gradient(datafit.block_product(query, centring.of_step(noise, -1.0)))
    _, values, axes = np.linalg.svd(images[0, :, :-1] / scales, full_matrices=False)
    span = np.linalg.qr((axes[values > FLAT * values[0]] * scales).T)[0]

    def shortened(w: np.ndarray) -> np.ndarray:
        outside = w[0, :-1] - span @ (w[0, :-1] @ span)
        return w - centring.of_step(np.append(outside, 0.0)[None], -1.0)

    return shortened


def _gained_nothing(solution: Solution) -> bool:
    """Beside the squares of the scores."""
    history, point = solution.result.history, solution.result.point
    return (
        sum(step.actual for step in history if step.accepted) <= 1e-14 * point.details.sensitivity
    )
