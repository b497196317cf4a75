"""One fit: plan it, find a good start, run TRON, and check its end."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from .._host.vectors import HostVectors
from .._model.datafit import Query
from .._runtime.host_memory import require
from .._runtime.threads import ThreadPool
from .._tron.loop import Stopping
from .._tron.vectors import Vectors
from .convergence import confirm
from .outer.continuation import minimize_by_continuation
from .outer.least_norm import with_least_norm
from .outer.multipliers import first_width, minimize_in_stages
from .outer.outliers import despite_outliers
from .outer.separation import minimize_until_separated
from .plan import OuterMethod, Plan
from .problem import Problem, Smoothed
from .run import Observer, Run, without_sums
from .solution import Solution, Start
from .start import begin
from .status import FitStatus, StopReason
from .tolerances import FLOAT32_EPSILON, FLOAT32_LOSS

EDGE = 1e-4  # of the mean of y: a row's mean that is as good as 0
MAX_COEFFICIENTS, LEAST_VECTORS = 2_000_000_000, 9
# Each returns None if the fit's end is yet to be checked.
OUTER_METHODS: dict[OuterMethod, Callable[[Run, Stopping], FitStatus | None]] = {
    OuterMethod.NONE: Run.minimize,
    OuterMethod.MULTIPLIERS: minimize_in_stages,
    OuterMethod.CONTINUATION: minimize_by_continuation,
    OuterMethod.SEPARATION: minimize_until_separated,
}


def check_model_size(n_columns: int, n_outputs: int) -> str:
    """Returns the model's description."""
    model = f"A model of {n_columns:,} columns" + f" and {n_outputs:,} classes" * (n_outputs > 1)
    if n_outputs * (n_columns + 1) > MAX_COEFFICIENTS:
        raise ValueError(f"{model} is over the limit of {MAX_COEFFICIENTS:,} coefficients.")
    return model


def solver_vectors(problem: Problem, threads: ThreadPool) -> Vectors:
    n_outputs, width = shape = problem.loss.n_outputs, problem.size.n_columns + 1
    model = check_model_size(width - 1, n_outputs)
    if own := problem.local and problem.local.own_vectors():
        return own
    require(8 * LEAST_VECTORS * n_outputs * width, model)
    return HostVectors(shape, threads)


def solve(
    problem: Problem,
    stopping: Stopping,
    threads: ThreadPool,
    start: Start | None = None,
    observe: Observer | None = None,
) -> Solution:
    """A rule of `stopping` is to be met first, and its `tol` then.

    Raises NotFiniteError if the data's values make the sums overflow.
    """
    ops, planned = solver_vectors(problem, threads), problem.plan(has_start=bool(start))
    problem, fit = problem.counted(), partial(_solve, planned, stopping, ops, observe)
    with np.errstate(all="ignore"):
        solution = fit(problem, start)
        if planned.outer is OuterMethod.MULTIPLIERS and problem.total_weight and problem.has_y:
            solution = despite_outliers(problem, solution, fit)
    return solution._replace(n_passes=problem.counter.n_passes)


def _solve(
    planned: Plan,
    stopping: Stopping,
    ops: Vectors,
    observe: Observer | None,
    problem: Problem,
    start: Start | None,
) -> Solution:
    if planned.outer is OuterMethod.MULTIPLIERS:
        width = first_width(problem, start.coefficients if start else problem.origin())
        problem = replace(problem, datafit=Smoothed(problem.datafit, width))
    fit = partial(_fit, problem, planned, stopping, ops, observe)
    solution, run = fit(start)
    if planned.is_least_norm:
        solution = with_least_norm(run, solution, lambda start: fit(start)[0])
    # The curvature does not tell what rounding costs at a kink or an edge, or in separated rows.
    is_unknown = solution.status.reason is StopReason.PARTLY_SEPARABLE or not problem.loss.is_smooth
    is_unknown |= problem.loss.needs_positive_scores
    if problem.is_float32 and is_unknown and not solution.needs_float64:
        return solution._replace(needs_float64=_is_spoilt_by_float32(problem, solution, ops))
    return solution


def _is_spoilt_by_float32(problem: Problem, solution: Solution, ops: Vectors) -> bool:
    w = solution.coefficients.astype(np.float32).astype(float)
    if isinstance(problem.datafit, Smoothed):
        loss = problem.datafit.update(ops.from_host(w), w)
    else:
        loss = float(problem.datafit.evaluate(Query(ops.from_host(w))).loss)
    least = solution.result.point
    return not problem.value(w, loss) - least.value <= FLOAT32_LOSS * least.magnitude


def _is_at_edge(run: Run) -> bool:
    objective, ops = run.objective, run.objective.ops
    lower = ops.add(run.point.w, ops.scaled(-EDGE, objective.origin()))
    return not np.isfinite(float(objective.datafit.evaluate(Query(lower)).loss))


def _fit(
    problem: Problem,
    planned: Plan,
    stopping: Stopping,
    ops: Vectors,
    observe: Observer | None,
    start: Start | None,
) -> tuple[Solution, Run]:
    run = begin(problem, planned, start, stopping, ops, observe)
    run.observe, stopping = observe, stopping._replace(least_goal=run.least_goal)
    by_rule = stopping._replace(tol=0.0) if stopping.rule else stopping
    status = OUTER_METHODS[planned.outer](run, by_rule)
    if stopping.rule and run.result.converged and not status:
        run.minimize(stopping := stopping._replace(rule=None))
    status = status or confirm(run, stopping)
    if problem.loss.needs_positive_scores and not status.converged and _is_at_edge(run):
        status = status._replace(reason=StopReason.EDGE)
    point = run.point
    rounding = FLOAT32_EPSILON**2 * point.details.sensitivity / 2
    needs_float64 = rounding > FLOAT32_LOSS * point.magnitude
    step = run.result.step
    is_trusted = problem.loss.is_quadratic or (problem.loss.link and not status.reason)
    if is_trusted and status.converged and step and not step.is_worth_a_pass:
        # The model is f itself, or has just been seen to hold: its last step needs no trial.
        value = max(point.value - step.predicted, 0.0)
        point = point._replace(w=ops.add(point.w, step.s), value=value)
    # A solution outlives the backend's own vectors.
    point = without_sums(point)._replace(w=ops.to_host(point.w))
    penalty = problem.penalty
    if problem.loss.is_coupled and not (penalty.is_smooth or penalty.intercept_ridge):
        point.w[:, -1] -= point.w[:, -1].mean()  # which changes no probability
    result = run.result._replace(point=point, converged=status.converged, step=None)
    return Solution(point.w, run.solver.grams, result, status, needs_float64, planned), run
