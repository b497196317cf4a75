"""Where a fit begins: at the caller's start, at one that is cheap to work out, or at zero."""

import math

import numpy as np

from .._model.datafit import DIAGONAL, NotFiniteError, Query, is_rough
from .._tron.loop import Point, Stopping
from .._tron.vectors import Vectors
from .costs import factor_stride, gram_passes, sample_strides
from .newton.base import StepSolver
from .newton.direct import Direct
from .newton.matrix_free import MatrixFree
from .objective import Objective
from .outer.least_norm import least_norm_start
from .plan import Plan, StartMethod
from .problem import Problem
from .proximal.working_set import proximal_solver
from .run import Observer, Run
from .shortcuts import Event
from .solution import Start
from .tolerances import EPSILON
from .tuning import MAX_SAMPLE_PASSES

TINY = 1e-25  # a gradient whose terms may lie below float32's least normal number, 1e-38
SAMPLE_STOPPING = Stopping(tol=0.03, max_iter=15)
# For many outputs one sample is fitted, with few rows for each coefficient, and so only roughly.
ROUGH_STOPPING = Stopping(tol=0.3, max_iter=15)
NO_WORSE = 0.1  # a start that cannot be worse than zero by this share of f is not checked


def begin(
    problem: Problem,
    planned: Plan,
    start: Start | None,
    stopping: Stopping,
    ops: Vectors,
    observe: Observer | None,
) -> Run:
    if start and problem.loss.is_coupled and problem.penalty.is_smooth:
        start = start._replace(coefficients=start.coefficients - start.coefficients.mean(axis=0))
    least_goal = 0.0
    match StartMethod.GIVEN if start else planned.start:
        case StartMethod.SAMPLES:
            start = _from_samples(problem, ops)
        case StartMethod.ROUGH_SAMPLE:
            start = _from_one_sample(problem, ops)
        case StartMethod.CONJUGATE_GRADIENT:
            start = _by_conjugate_gradient(problem, stopping, ops, observe)
        case StartMethod.ROW_SPAN:
            start, gain = least_norm_start(problem)
            least_goal = EPSILON * gain
        case StartMethod.LEVELS:
            start, sides = _from_levels(problem)
            run = _run_from(start, _planned_solver(problem, ops))
            if run.point.value <= start.ceiling and _is_finite(run.point):
                run.separated_levels = sides if sides.any() else None
                return run
            start = None
        case StartMethod.DUAL if problem.local:
            run = _by_dual_ascent(problem, stopping, ops)
            has_dual = run.objective.dual_value > 0
            if _is_finite(run.point) and (has_dual or not _is_worse_than_zero(run)):
                return run
    run = _run_from(start, _planned_solver(problem, ops))
    if start and (run.point.value > start.ceiling or _is_worse_than_zero(run)):
        run = _run_from(None, _planned_solver(problem, ops))
    if not _is_finite(run.point):
        raise NotFiniteError
    run.least_goal = least_goal
    return run


def _planned_solver(problem: Problem, ops: Vectors, stride: int = 1) -> StepSolver:
    objective = Objective(problem, ops, stride)
    if objective.separable:
        return proximal_solver(objective)
    return Direct(objective) if objective.plan.is_direct else MatrixFree(objective)


def _is_worse_than_zero(run: Run) -> bool:
    """By convexity f(0) ≥ f(w) - gᵀw, which for a good start saves the pass."""
    if not _is_finite(point := run.point):
        return True
    objective, ops, w = run.objective, run.objective.ops, point.w
    if objective.problem.intercept:
        w = ops.add(w, ops.scaled(-1.0, objective.origin()))
    may_be = float(ops.dot(point.gradient, w)) > NO_WORSE * abs(point.value)
    may_be |= not objective.loss.is_convex
    return may_be and point.value > objective.value_at_zero()


def _run_from(start: Start | None, solver: StepSolver) -> Run:
    if start and start.grams:
        solver.adopt(start.grams)
    objective = solver.objective
    w = start.coefficients if start else objective.origin()
    point = solver.evaluate(solver.ops.from_host(w) if isinstance(w, np.ndarray) else w)
    has_vanished = point.gradient_norm < TINY * objective.C
    # float32 may have underflowed or overflowed.
    if objective.shortcuts.float32 and (has_vanished or not _is_finite(point)):
        objective.note(Event.ROUNDING)
        point = solver.evaluate(point.w)
    return Run(solver, point)


def _by_conjugate_gradient(
    problem: Problem, stopping: Stopping, ops: Vectors, observe: Observer | None
) -> Start:
    """Where a Gram matrix is dear, go without, and leave it only to confirm the optimum.

    If that comes to cost as much as a matrix, the columns are hard, and direct steps take over.
    """
    run = _run_from(None, MatrixFree(Objective(problem, ops)))
    if not _is_finite(run.point):
        raise NotFiniteError
    max_passes, run.observe = gram_passes(problem.size, run.objective.costs), observe
    run.minimize(stopping.or_when(lambda held: problem.counter.n_passes > max_passes))
    return Start(run.point.w)


def _by_dual_ascent(problem: Problem, stopping: Stopping, ops: Vectors) -> Run:
    """The sweeps go on until a pass confirms the duality gap, or they hand over."""
    assert problem.local is not None
    solver, n_swept = MatrixFree(objective := Objective(problem, ops)), 0.0
    for found in problem.local.dual_starts(problem.penalty, stopping.tol):
        problem.counter.add(found.n_passes - n_swept)
        n_swept, objective.dual_value = found.n_passes, found.floor
        if found.floor > 0 and not is_rough(stopping.tol):
            objective.note(Event.ROUNDING)
        point = _run_from(Start(found.coefficients), solver).point
        if not problem.loss.is_smooth:  # the smoothed loss is not f: see `minimize_in_stages`
            break
        point = point._replace(bound=min(point.bound, point.value + point.noise - found.floor))
        if point.bound <= stopping.goal(point):
            break
    return Run(solver, point)


def _from_levels(problem: Problem) -> tuple[Start, np.ndarray]:
    """A damped step for each level of the largest column alone, and the sides of separated ones.

    A level whose gradient still points outwards far out has no optimum, and so starts there.
    Newton's method would take a step for each unit of the way.
    """
    w, counts = problem.origin(), problem.size.level_counts
    sums, levels = problem.datafit.evaluate(Query(w.copy(), DIAGONAL)), slice(-1 - sum(counts), -1)
    steps = -np.nan_to_num(sums.gradient / sums.curvature, posinf=0, neginf=0)[0, levels]
    is_largest = np.repeat(np.arange(len(counts)) == np.argmax(counts), counts)
    w[0, levels], sides = is_largest * np.sign(steps) * np.log1p(abs(steps)), np.zeros_like(w)
    for reach in problem.loss.far_scores:
        (far := problem.origin())[0, -1] += reach
        is_far = reach * problem.datafit.evaluate(Query(far)).gradient[0, levels] < 0
        w[0, levels][is_far], sides[0, levels][is_far] = reach, np.sign(reach)
    return Start(w, ceiling=problem.value(problem.origin(), float(sums.loss))), sides


def _from_samples(problem: Problem, ops: Vectors) -> Start | None:
    """Fit ever larger row samples."""
    start, at_zero = None, math.inf
    for stride in sample_strides(problem.size, problem.loss):
        run = _run_from(start and Start(start.coefficients), _planned_solver(problem, ops, stride))
        at_zero, start = at_zero if start else run.point.value, None
        if _is_finite(run.point) and run.point.value:  # small partitions yield no sample
            run.minimize(SAMPLE_STOPPING)
        if run.result.converged:  # a sample that lacks a class has no optimum
            step = run.result.step
            untried = step.s if step and not step.is_worth_a_pass else 0
            start = Start(run.point.w + untried, run.solver.grams, at_zero)
    return start


def _from_one_sample(problem: Problem, ops: Vectors) -> Start | None:
    stride = factor_stride(problem.size, problem.loss)
    run = _run_from(None, MatrixFree(Objective(problem, ops, stride)))
    if not (_is_finite(run.point) and (at_zero := run.point.value)):
        return None
    run.minimize(ROUGH_STOPPING.or_when(lambda held: problem.counter.n_passes > MAX_SAMPLE_PASSES))
    return Start(run.point.w, ceiling=at_zero)


def _is_finite(point: Point) -> bool:
    return math.isfinite(point.value) and math.isfinite(point.gradient_norm)
