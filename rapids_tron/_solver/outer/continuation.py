"""The squared hinge near a hard margin: nearly separable data, and a large C ‖x‖².

There each Newton step runs into rows that the model did not see, and the active set changes a
row at a time. Raising C in stages keeps it nearly right throughout.
"""

import math

import numpy as np

from ..._tron.loop import Point, Stopping
from ..run import Run
from ..shortcuts import Event
from ..tuning import REJECTIONS, STAGE_RATIO, STAGE_TOL

MAX_STAGES = 20


def minimize_by_continuation(run: Run, stopping: Stopping) -> None:
    def is_stuck(held: Point) -> bool:
        return sum(not step.accepted for step in run.result.history) >= REJECTIONS

    run.minimize(stopping.or_when(is_stuck))
    if not is_stuck(run.point):
        return
    objective, C = run.objective, run.objective.C
    objective.note(Event.HARD_MARGIN)
    # The loss's curvature for a mean row over the penalty's. The first stage brings it to 1.
    ridges = np.where(objective.ridges() > 0, objective.ridges(), 1.0)
    stiffness = (
        C * (objective.moments_at_zero() / ridges).sum(axis=1).mean() / objective.size.n_rows
    )
    if STAGE_RATIO**2 < stiffness < math.inf:
        n_stages = min(int(math.log(stiffness, STAGE_RATIO)), MAX_STAGES)
        for stage, smaller in enumerate(np.geomspace(C / stiffness, C, n_stages + 1)[:-1]):
            run.restart(float(smaller), run.point.w if stage else objective.origin())
            run.minimize(Stopping(STAGE_TOL, stopping.max_iter))
    run.restart(C, run.point.w)
    run.minimize(stopping)
