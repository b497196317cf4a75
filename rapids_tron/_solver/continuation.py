"""The squared hinge near a hard margin: nearly separable data, and a large C ‖x‖².

There each Newton step runs into rows that the model did not see, and the active set changes a
row at a time. Raising C in stages keeps it nearly right throughout.
"""

import math
from collections.abc import Callable

import numpy as np

from .._tron.loop import Iteration, Point, Result, Stopping, minimize
from .._tron.vectors import Vector
from .objective import LinearObjective
from .shortcuts import Event

REJECTIONS = 3  # so many rejected steps are the sign of that regime
# A stage multiplies C by the ratio, and is solved to a gap of about 1e-3.
STAGE_RATIO, MAX_STAGES, STAGE_TOL = 10, 20, 0.03


def minimize_with_kinks(
    objective: LinearObjective,
    point: Point,
    stopping: Stopping,
    observe: Callable[[Iteration, Point], None] | None,
) -> Result:
    history: list[Iteration] = []
    ops, n_iter, n_cg_iter = objective.ops, 0, 0

    def record(step: Iteration, held: Point) -> None:
        history.append(step._replace(iteration=n_iter + step.iteration))
        if observe:
            observe(history[-1], held)

    def run(w: Vector, until: Stopping) -> Result:
        return add_up(minimize(objective, objective.evaluate(w), remaining(until), ops, record))

    def remaining(until: Stopping) -> Stopping:
        return until._replace(max_iter=stopping.max_iter - n_iter)

    def add_up(result: Result) -> Result:
        nonlocal n_iter, n_cg_iter
        n_iter, n_cg_iter = n_iter + result.n_iter, n_cg_iter + result.n_cg_iter
        return result._replace(n_iter=n_iter, n_cg_iter=n_cg_iter, history=history)

    def is_stuck() -> bool:
        return sum(not step.accepted for step in history) >= REJECTIONS

    def is_done_or_stuck(held: Point) -> bool:
        return is_stuck() or bool(stopping.rule and stopping.rule(held))

    result = add_up(
        minimize(objective, point, stopping._replace(rule=is_done_or_stuck), ops, record)
    )
    if not is_stuck():
        return result
    objective.note(Event.HARD_MARGIN)
    C, w = objective.C, result.point.w
    del result
    # The loss's curvature for a mean row over the penalty's. The first stage brings it to 1.
    stiffness = C * objective.mean_curvature()
    if STAGE_RATIO**2 < stiffness < math.inf:
        n_stages, w = min(int(math.log(stiffness, STAGE_RATIO)), MAX_STAGES), ops.zeros()
        for smaller in np.geomspace(C / stiffness, C, n_stages + 1)[:-1]:
            objective.set_C(float(smaller))
            w = run(w, Stopping(STAGE_TOL, 0)).point.w
    objective.set_C(C)
    return run(w, stopping)
