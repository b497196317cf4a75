"""Where there are many optima, the one of least norm.

Users of least squares expect it. With levels, it also gives an unseen level the mean effect.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg, lsqr

from .._model.datafit import DIAGONAL, GRAM, Query
from .._tron.subproblem import MAX_STEPS, Operator
from .costs import MAX_BLOCK_VALUES, has_gram
from .hessian.centring import Centring, Gram, means_of
from .hessian.factor import Factor
from .hessian.levels import level_sums, null_directions
from .plan import StartMethod
from .problem import Problem
from .solution import Solution, Start
from .status import StopReason
from .tolerances import FLAT, NEGLIGIBLE

EXACT_FIT = 1e-22  # of the squares of the scores' terms: an f that is as good as 0
SPARE_VECTORS = 8


def least_norm_start(problem: Problem) -> Start:
    """For more columns than rows. Plain conjugate gradient never leaves the span of the rows."""
    datafit, size, penalty = problem.datafit, problem.size, problem.penalty
    query = Query(np.zeros((1, size.n_columns + 1)))
    intercept = np.eye(1, size.n_columns + 1, size.n_columns)
    gradient, sums = datafit.evaluate(query).gradient, datafit.product(query, intercept)
    has_intercept = penalty.intercept is not None
    centring = Centring(means_of(sums) * has_intercept)

    def step_of(w: np.ndarray) -> np.ndarray:
        return centring.of_step(np.append(w, 0.0)[None], -1.0)

    def product(w: np.ndarray) -> np.ndarray:
        return centring.of_gradient(datafit.product(query, step_of(w)))[0, :-1]

    H = LinearOperator((size.n_columns,) * 2, product, dtype=float)
    w = cg(H, -centring.of_gradient(gradient)[0, :-1], rtol=1e-11, maxiter=MAX_STEPS)[0]
    return Start(step_of(w) - has_intercept * gradient[0, -1] / sums[0, -1] * intercept)


def with_least_norm(
    problem: Problem, solution: Solution, solve: Callable[[Start], Solution]
) -> Solution:
    """Needlessly large coefficients round the scores, so the fit may then have more to gain."""
    if not (shorten := _shortening(problem, solution)):
        return solution
    shorter, point = shorten(solution.coefficients), solution.result.point
    if (
        solution.is_regular and problem.size.level_counts
    ) or not problem.loss.is_smooth:  # whose directions are exact
        return solution._replace(coefficients=shorter)
    if problem.loss.is_quadratic and point.noise > NEGLIGIBLE * point.value:
        if not _is_optimal(problem, solution, shorter):
            return solution
        solution = solve(Start(shorter))
        shorter = shorten(solution.coefficients)
    is_optimal = _is_optimal(problem, solution, shorter)
    return solution._replace(coefficients=shorter) if is_optimal else solution


def _is_optimal(problem: Problem, solution: Solution, w: np.ndarray) -> bool:
    """Nearly collinear columns only look flat, which f then shows."""
    point = solution.result.point
    value = problem.value(w, float(problem.datafit.evaluate(Query(w)).loss))
    slack = NEGLIGIBLE * abs(point.value) + 10 * point.noise + EXACT_FIT * point.details.sensitivity
    return value <= point.value + slack


def _shortening(problem: Problem, solution: Solution) -> Operator | None:
    """What takes from coefficients their part along the directions that move no score."""
    size, loss = problem.size, problem.loss
    # Neither the intercept nor a coefficient with no finite optimum counts in the norm.
    counts = np.arange(size.n_columns + 1) < size.n_columns
    if solution.status.reason is StopReason.PARTLY_SEPARABLE:
        counts[list(solution.status.separating)] = False
    if has_gram(size, loss) and loss.curves_every_row:
        if (flat := _flat_directions(problem, solution)) is None:
            return None
        inverse = np.linalg.pinv(flat * counts[:, None], 1e-9)
        return lambda w: w - w @ inverse.T @ np.transpose(flat)
    if loss.is_quadratic and size.n_rows <= size.n_columns:
        return _onto_rows(problem, solution)
    if not size.level_counts:
        return None
    sparse = null_directions(problem.datafit, size, problem.penalty.intercept is not None)

    def shortened(w: np.ndarray) -> np.ndarray:
        return w - [sparse @ lsqr(sparse[counts], own[counts], 0, 1e-14, 1e-14)[0] for own in w]

    return shortened if sparse.size else None


def _flat_directions(problem: Problem, solution: Solution) -> np.ndarray | None:
    """From XᵀDX at zero, where every row has curvature. They are the columns of the result."""
    datafit, size, penalty = problem.datafit, problem.size, problem.penalty
    grams = solution.grams if problem.loss.is_quadratic else None
    if solution.is_regular and (size.level_counts or (grams and not grams.precise)):
        return flat.T if len(flat := level_sums(size, penalty)) else None
    query = Query(problem.origin(), GRAM)
    sums = grams.matrices if grams else datafit.evaluate(query).curvature
    product = partial(datafit.block_product, query)
    gram = Gram.of(sums, penalty.intercept is not None, size.n_rows, product)
    if not len(flat := Factor.of(gram.matrices[0, :-1, :-1]).null_space):
        return None
    flat = np.linalg.qr(flat.T)[0]
    return np.vstack([flat, -gram.centring.means[0, :-1] @ flat])


def _onto_rows(problem: Problem, solution: Solution) -> Operator | None:
    """For more columns than rows, if Newton steps have had to leave the rows' span.

    Products with random vectors find that span (Halko, Martinsson and Tropp 2011).
    """
    datafit, (n_rows, n_columns, *_) = problem.datafit, problem.size
    is_start = solution.plan.start is StartMethod.ROW_SPAN and _gained_nothing(solution)
    if is_start or n_rows * n_columns > MAX_BLOCK_VALUES:
        return None
    query = Query(np.zeros((1, n_columns + 1)), DIAGONAL, products_follow=True)
    moments, intercept = datafit.evaluate(query).curvature, np.eye(1, n_columns + 1, n_columns)
    has_intercept = problem.penalty.intercept is not None
    centring = Centring(means_of(datafit.product(query, intercept)) * has_intercept)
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
