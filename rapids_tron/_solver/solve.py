"""One fit: choose how to model the curvature, find a good start, run TRON, and check its end."""

import math
from typing import NamedTuple

import numpy as np

from .._host.vectors import HostVectors
from .._model.datafit import DataFit, Size
from .._model.families import Loss, squared_epsilon_insensitive
from .._runtime.host_memory import require
from .._runtime.threads import ThreadPool
from .._tron.loop import Result, Stopping
from .._tron.vectors import Vectors
from .convergence import confirm, judge
from .costs import is_direct
from .newton.direct import Direct
from .newton.grams import Grams, WithGrams
from .newton.matrix_free import MatrixFree
from .objective import FLOAT32_EPSILON, Problem
from .outer.continuation import minimize_by_continuation
from .outer.multipliers import minimize_in_stages, smoothed_datafit
from .outer.separation import minimize_until_separated
from .proximal.working_set import WorkingSet
from .run import Observer, Run, without_sums
from .start import Start, begin
from .status import FitStatus, StopReason

FLOAT32_LOSS = 1e-7  # of f: the most that rounding the coefficients may cost
MAX_COEFFICIENTS, LEAST_VECTORS = 2_000_000_000, 9


class Solution(NamedTuple):
    coefficients: np.ndarray
    grams: Grams | None
    result: Result
    status: FitStatus
    n_passes: float
    needs_float64: bool  # coefficients in float32 would be another model

    def as_start(self) -> Start:
        return Start(self.coefficients, self.grams)


def stacked(solutions: list[Solution]) -> Solution:
    """Those of several targets, as that of the sum of their objectives."""
    results = [one.result for one in solutions]
    worst = max(
        (one.status for one in solutions),
        key=lambda status: (not status.converged, status.gap),
    )
    point = results[0].point._replace(
        value=sum(one.point.value for one in results),
        gradient_norm=math.hypot(*(one.point.gradient_norm for one in results)),
    )
    n_iter, n_cg_iter = max(r.n_iter for r in results), sum(r.n_cg_iter for r in results)
    history = [step for one in results for step in one.history]
    return Solution(
        np.concatenate([one.coefficients for one in solutions]),
        solutions[-1].grams,
        Result(point, worst.converged, n_iter, n_cg_iter, history, None),
        worst,
        sum(one.n_passes for one in solutions),
        any(one.needs_float64 for one in solutions),
    )


def solver_vectors(datafit: DataFit, size: Size, loss: Loss, threads: ThreadPool) -> Vectors:
    n_outputs, width = shape = loss.n_outputs, size.n_columns + 1
    model = f"A model of {size.n_columns:,} columns" + f" and {n_outputs:,} classes" * (
        n_outputs > 1
    )
    if n_outputs * width > MAX_COEFFICIENTS:
        raise ValueError(f"{model} is over the limit of {MAX_COEFFICIENTS:,} coefficients.")
    if own := datafit.own_vectors():
        return own
    require(8 * LEAST_VECTORS * n_outputs * width, model)
    return HostVectors(shape, threads)


def solve(
    problem: Problem,
    stopping: Stopping,
    threads: ThreadPool,
    start: Start | None = None,
    observe: Observer | None = None,
    checks_optimum: bool = True,
) -> Solution:
    """A rule of `stopping` is to be met first, and its `tol` then.

    Raises NotFiniteError if the data's values make the sums overflow.
    """
    ops = solver_vectors(problem.datafit, problem.size, problem.loss, threads)
    kind: type = Direct if is_direct(problem.size, problem.loss) else MatrixFree
    kind = kind if problem.penalty.is_plain else WorkingSet
    with np.errstate(all="ignore"):
        if problem.loss.is_nonsmooth:
            w = ops.from_host(start.coefficients) if start else ops.zeros()
            problem = problem._replace(
                datafit=smoothed_datafit(problem.datafit, w, problem.total_weight)
            )
        run = Run(*begin(problem, kind, start, stopping, ops, observe), observe)
        status = _descend(run, stopping._replace(tol=0.0) if stopping.rule else stopping)
        if stopping.rule and run.result.converged and not status:
            run.minimize(stopping := stopping._replace(rule=None))
        status = status or (confirm if checks_optimum else judge)(run, stopping)
    objective, point = run.objective, run.point
    rounding = FLOAT32_EPSILON**2 * point.details.sensitivity / 2
    needs_float64 = rounding > FLOAT32_LOSS * abs(point.value)
    step = run.result.step
    if problem.loss.is_quadratic and status.converged and step and not step.is_worth_a_pass:
        # Here the model is f itself, so its last step needs no trial.
        point = point._replace(
            w=ops.add(point.w, step.s), value=max(point.value - step.predicted, 0.0)
        )
    # A solution outlives the term's own vectors.
    point = without_sums(point)._replace(w=ops.to_host(point.w))
    if problem.loss.is_softmax and not (
        problem.penalty.is_plain or problem.penalty.intercept_ridge
    ):
        point.w[:, -1] -= point.w[:, -1].mean()  # which changes no probability
    result = run.result._replace(point=point, converged=status.converged, step=None)
    grams = objective.grams if isinstance(objective, WithGrams) else None
    return Solution(point.w, grams, result, status, objective.n_passes, needs_float64)


def _descend(run: Run, stopping: Stopping) -> FitStatus | None:
    has_penalty, loss = run.objective.problem.penalty.is_present, run.objective.loss
    if loss.is_nonsmooth:
        return minimize_in_stages(run, stopping, run.objective.problem.total_weight)
    if has_penalty and loss.has_active_set:
        minimize_by_continuation(run, stopping)
    elif has_penalty or loss.function is squared_epsilon_insensitive:
        run.minimize(stopping)
    elif minimize_until_separated(run, stopping):
        return FitStatus(0.0, StopReason.SEPARABLE)
    return None
