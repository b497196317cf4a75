"""Where least squares has many optima, the one of least norm, which is what its users expect."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from .._model.datafit import GRAM, Query
from .._tron.subproblem import MAX_STEPS
from .costs import has_gram
from .linalg.centring import Centring, cancelled_columns, is_constant, means_of
from .objective import NEGLIGIBLE
from .problem import Problem
from .solution import Solution, Start

FLAT = 1e-12  # an eigenvalue of XᵀX with a unit diagonal, over the largest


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
    shorter, point = _shortened(problem, solution), solution.result.point
    if shorter.coefficients is solution.coefficients or point.noise <= NEGLIGIBLE * point.value:
        return shorter
    return _shortened(problem, solve(Start(shorter.coefficients)))


def _shortened(problem: Problem, solution: Solution) -> Solution:
    """Take from the coefficients their part along the directions that change no score."""
    datafit, size, penalty = problem.datafit, problem.size, problem.penalty
    w, grams = solution.coefficients, solution.grams
    if not has_gram(size, problem.loss) or (grams and not grams.precise):  # so it is not singular
        return solution
    query = Query(w, GRAM)
    gram = grams.matrices if grams else datafit.evaluate(query).curvature
    centring = Centring(means_of(gram[:, -1]) * (penalty.intercept is not None))
    matrices, moments = centring.of_matrices(gram), gram[0].diagonal()
    cancelled = cancelled_columns(matrices[0].diagonal()[None], moments[None], precise=True)
    centring.refine_means(product := partial(datafit.block_product, query), cancelled, moments[-1:])
    centring.refine_matrices(matrices, product, cancelled)
    variances = matrices[0].diagonal()[:-1]
    varies = (variances > 0) & ~is_constant(variances, moments[:-1], size.n_rows)
    scales = np.sqrt(np.where(varies, variances, 1.0))
    values, vectors = np.linalg.eigh(matrices[0, :-1, :-1] * np.outer(*[varies / scales] * 2))
    if not (is_flat := values <= FLAT * max(values[-1], 1.0)).any():
        return solution
    flat = np.linalg.qr(vectors[:, is_flat] / scales[:, None])[0]
    shorter = w - centring.of_step(np.append(flat @ (w[0, :-1] @ flat), 0.0)[None], -1.0)
    # Nearly collinear columns only look flat, which f then shows.
    point, value = solution.result.point, datafit.evaluate(Query(shorter)).loss
    value = penalty.C * value + np.square(shorter[:, :-1]).sum() / 2 if penalty.ridge else value
    is_optimal = value <= (1 + NEGLIGIBLE) * point.value + 10 * point.noise
    return solution._replace(coefficients=shorter) if is_optimal else solution
