"""What a fit tells: progress lines, the convergence warning and `fit_report_`."""

import warnings
from typing import Any

from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Bunch

from .._solver.solve import Solution
from .._tron.loop import Iteration, Point


def print_progress(step: Iteration, point: Point) -> None:
    print(
        f"iter {step.iteration:3d}  objective {point.value:.10e}  |g| {point.gradient_norm:.3e}"
        f"  CG {step.n_cg_iter:3d}{'' if step.accepted else '  rejected'}",
        flush=True,
    )


def warn_unless_converged(solution: Solution, max_iter: int) -> None:
    result = solution.result
    if result.converged:
        return
    if result.n_iter >= max_iter:
        cause = f"it reached max_iter={max_iter}. Raise max_iter"
    else:
        cause = "no step lowers the objective. Scale the columns, or check the loss's derivatives"
    message = f"TRON did not converge (gradient norm {result.point.gradient_norm:.3g}): {cause}."
    warnings.warn(message, ConvergenceWarning, stacklevel=4)


def fit_report(solution: Solution, placement: dict[str, Any], n_threads: int) -> Bunch:
    """Plain values only, so that any file format can hold it."""
    result = solution.result
    return Bunch(
        **placement,
        n_threads=n_threads,
        converged=result.converged,
        objective=result.point.value,
        gradient_norm=result.point.gradient_norm,
        n_iter=result.n_iter,
        n_cg_iter=result.n_cg_iter,
        n_passes=solution.n_passes,
        history=[Bunch(**step._asdict()) for step in result.history],
    )
