"""A matrix of labels. Each has a two-class model of its own, and all share their passes."""

import math
import warnings
from collections.abc import Callable

import numpy as np

from .._model.datafit import DIAGONAL, Query
from .._model.penalty import Penalty
from .._placement.training import Training
from .._solver.problem import Problem
from .._solver.solution import CERTAIN, Solution, Start

LEAST_SHARE = 1e-6  # of the sum of the objectives: a label's that is less counts as this
MAX_NAMED = 10


def solve_labels(
    training: Training,
    penalty: Penalty,
    start: Start | None,
    tol: float,
    minimise: Callable[[Problem, Start, float], Solution],
) -> Solution:
    """The sum of their objectives is minimised until each is within `tol` of its own optimum."""
    totals, problem = training.stats.labels, training.problem(penalty)
    assert totals is not None
    is_constant = _warn_of_constants(totals, training.stats.label_names)
    with np.errstate(divide="ignore"):
        odds = np.log(totals[:, 1] / totals[:, 0]).clip(-CERTAIN, CERTAIN)
    w, is_certain = problem.origin(), is_constant & (penalty.intercept == 0)
    if penalty.intercept == 0:
        w[:, -1] = np.where(problem.loss.is_likelihood | is_certain, odds, 0.0)
    if start:
        w[~is_certain] = start.coefficients[~is_certain]
    solution = minimise(problem, Start(w), tol / math.sqrt(len(w)))
    if solution.status.reason is None and (value := solution.result.point.value):
        share = max(
            _floors(problem, solution.coefficients)[~is_certain].min(initial=value) / value,
            LEAST_SHARE,
        )
        if solution.status.gap > share * tol**2:
            n_passes = solution.n_passes + 1
            solution = minimise(problem, solution.as_start(), tol * math.sqrt(share))
            solution = solution._replace(n_passes=solution.n_passes + n_passes)
    lower, upper = penalty.bounds or (-np.inf, np.inf)
    solution.coefficients[is_certain] = w[is_certain]
    solution.coefficients[is_certain, :-1] = np.clip(0.0, lower, upper)
    return solution


def _floors(problem: Problem, w: np.ndarray) -> np.ndarray:
    """Each label's objective is at least its penalty; and a logistic loss at least its D."""
    terms = problem.penalty.per_coefficient(1, w.shape[1] - 1)
    floors = np.array([terms.value(own) for own in w])
    if problem.loss.is_likelihood:
        C = problem.penalty.C if problem.penalty.ridge else 1.0
        floors += C * problem.datafit.evaluate(Query(w, DIAGONAL)).curvature[:, -1]
    return floors


def _warn_of_constants(totals: np.ndarray, names: list[str] | None) -> np.ndarray:
    for side, word in enumerate(("always", "never")):
        if len(at := np.flatnonzero(totals[:, side] == 0)):
            shown = [repr(names[k]) if names else str(k) for k in at[:MAX_NAMED]]
            shown += [f"and {len(at) - MAX_NAMED:,} more"] * (len(at) > MAX_NAMED)
            warnings.warn(f"These labels of y are {word} set: {', '.join(shown)}.", stacklevel=7)
    return totals.min(axis=1) == 0
