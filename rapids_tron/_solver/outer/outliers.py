"""Outliers of a non-smooth regression, whose loss is a constant that hides the rest of f.

The optimum does not depend on how far beyond its score a row's y lies. So if a few rows hold nearly
all of f, their y is brought near, and the fit is made again.
"""

import os
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np

from ..._model.datafit import DataFit, Forwarding, InMemory, Query
from ..._model.rows import Rows
from ..problem import Problem, Smoothed
from ..solution import Solution
from ..status import StopReason

T = TypeVar("T")
FAR = 30  # an outlier's error over a typical one, and f over what is left without such errors
MOST_FAR = 0.6  # of the rows. More than half, since a median's outliers can be as many
MAX_FITS, SAMPLE_ROWS = 8, 1024


class Clipped(Forwarding):
    """The data fit with each y no further than `reach` from its score at w."""

    def __init__(self, datafit: DataFit, w: np.ndarray, reach: float) -> None:
        self.datafit, self.token = datafit, os.urandom(16)
        self.rows = partial(_clipped_rows, w, reach)

    def forward(self, call: Callable[[DataFit, Query], T], query: Query) -> T:
        return self.datafit.reduce(partial(_on_rows, self.token, self.rows, call), query)


def despite_outliers(
    problem: Problem, solution: Solution, fit: Callable[[Problem, None], Solution]
) -> Solution:
    if solution.status.reason is StopReason.MAX_ITER or not _is_concentrated(problem, solution):
        return solution
    w, solved_value, least_reach = solution.coefficients, solution.result.point.value, 0.0
    for _ in range(MAX_FITS):
        reach = max(_reach(problem.datafit, w), least_reach) + problem.loss.tube
        clipped = replace(problem, datafit=Clipped(problem.datafit, w, reach))
        if not FAR * _value(clipped, w) < solved_value:
            break
        found = fit(clipped, None)  # w may have drifted far along directions that move no score
        crossed = partial(_n_crossed, w, found.coefficients, reach, problem.loss.tube)
        w = found.coefficients
        if problem.datafit.reduce(crossed, Query(None)):
            least_reach = FAR * reach
        elif found.status.converged:
            solved_value, least_reach = found.result.point.value, 0.0
            point = found.result.point._replace(value=_value(problem, w))
            result = solution.result.followed_by(found.result._replace(point=point))
            solution = found._replace(result=result)
    return solution


def _is_concentrated(problem: Problem, solution: Solution) -> bool:
    """Smoothing lowers a row's loss by ½ width × slope² only if its error lies beyond the width."""
    w, weight = solution.coefficients, problem.total_weight or 1.0
    penalty = problem.value(w, 0.0)
    loss = (solution.result.point.value - penalty) / problem.C
    if not loss > FAR * problem.loss.tube * weight:
        return False
    width = loss / weight / problem.loss.mean_square_slope / FAR
    smoothed = float(Smoothed(problem.datafit, width).evaluate(Query(w)).loss)
    return loss - smoothed < MOST_FAR * loss / FAR / 2


def _value(problem: Problem, w: np.ndarray) -> float:
    return problem.value(w, Smoothed(problem.datafit, 1.0).update(w, w))


def _reach(datafit: DataFit, w: np.ndarray) -> float:
    """Where most rows are fitted exactly, the spread of y stands in for that of the errors."""
    targets, errors = np.hstack(datafit.reduce(partial(_sample, w), Query(None)))
    gaps = np.diff(np.unique(targets))
    spread = len(gaps) * np.quantile(gaps, 0.25, method="lower") if len(gaps) else 0.0
    return float(max(FAR * np.quantile(abs(errors), 0.25, method="lower"), spread))


def _sample(w: np.ndarray, part: InMemory, _: Query) -> list[np.ndarray]:
    rows, errors = _errors(w, part)
    counted = np.flatnonzero(rows.counts)
    some = counted[:: len(counted) // SAMPLE_ROWS + 1]
    return [np.array([rows.y[some], errors[some]])]


def _scores(w: np.ndarray, part: InMemory) -> tuple[Rows, np.ndarray]:
    """The rows on the host, and their scores with any offset."""
    rows = part.host_rows()
    return rows, part.scores(w)[0] + (0.0 if rows.offset is None else rows.offset)


def _errors(w: np.ndarray, part: InMemory) -> tuple[Rows, np.ndarray]:
    rows, scores = _scores(w, part)
    return rows, rows.y - scores


def _clipped_rows(w: np.ndarray, reach: float, part: InMemory) -> Rows:
    rows, scores = _scores(w, part)
    return replace(rows, y=rows.y.clip(scores - reach, scores + reach))


def _on_rows(
    token: bytes,
    rows: Callable[[InMemory], Rows],
    call: Callable[[DataFit, Query], T],
    part: InMemory,
    query: Query,
) -> T:
    return call(part.remembered(token, partial(rows, part)), query)


def _n_crossed(
    w: np.ndarray, new: np.ndarray, reach: float, tube: float, part: InMemory, _: Query
) -> int:
    """Of the rows whose y was moved, those whose new score has come near it."""
    (rows, errors), moves = _errors(w, part), part.scores(new - w)[0]
    has_crossed = (abs(errors) > reach) & (np.sign(errors) * moves > (reach - tube) / 2)
    return int(np.count_nonzero(has_crossed & rows.counts))
