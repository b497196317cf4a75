"""With no penalty, separable classes have no optimum: f falls to zero as w grows without end."""

from ..._tron.loop import Point, Stopping
from ..run import Run
from ..status import FitStatus, StopReason

# Of a mean row's loss at w = 0: with f below that, no such row is on the wrong side.
ALL_RIGHT = 0.1
SEPARATED = 1e-12  # of f(0)
MAX_DOUBLINGS = 6


def minimize_until_separated(run: Run, stopping: Stopping) -> FitStatus | None:
    """None, unless the rows are separable. A Newton step divides f by e; doubling w squares it."""
    objective, ops = run.objective, run.objective.ops
    is_zero = not float(ops.dot(run.point.w, run.point.w))
    at_zero = run.point.value if is_zero else objective.value_at_zero()

    def is_all_right(held: Point) -> bool:
        return 0 <= held.value < ALL_RIGHT * at_zero / objective.size.n_rows

    run.minimize(stopping.or_when(is_all_right))
    if not is_all_right(run.point):
        return None
    w = run.point.w
    for _ in range(MAX_DOUBLINGS):
        value = run.point.value
        run.move_to(ops.scaled(2.0, run.point.w))
        if not 0 <= run.point.value <= value:
            break
        if run.point.value <= SEPARATED * at_zero:
            return FitStatus(0.0, StopReason.SEPARABLE)
    run.move_to(w)
    run.minimize(stopping)
    return None
