"""What a fit tells: progress lines, the convergence warning and `fit_report_`."""

import math
import warnings
from typing import Any

from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Bunch

from .._solver.solution import Solution
from .._solver.status import FitStatus
from .._tron.loop import Iteration, Point


def print_progress(step: Iteration, point: Point) -> None:
    """The gap is what the step was predicted to gain, or the bound if that says more."""
    gap = min(math.inf if step.on_boundary else step.predicted, point.bound, abs(point.value))
    print(
        f"iter {step.iteration:3d}  objective {point.value:.10e}  |g| {point.gradient_norm:.3e}"
        f"  gap {gap / (abs(point.value) or 1):.1e}"
        f"  CG {step.n_cg_iter:3d}{'' if step.accepted else '  rejected'}",
        flush=True,
    )


def warn_unless_optimal(status: FitStatus, model: Any, names: list[str] | None) -> None:
    if status.reason:
        out_of_steps = f"it reached max_iter={model.max_iter}. Raise max_iter"
        has_alpha = hasattr(model, "alpha") or hasattr(model, "alphas")
        message = status.describe(
            names, out_of_steps, "an alpha above 0" if has_alpha else "a finite C"
        )
        warnings.warn(message, ConvergenceWarning, stacklevel=4)


def fit_report(solution: Solution, placement: dict[str, Any], n_threads: int) -> Bunch:
    """Plain values only, so that any file format can hold it."""
    result = solution.result
    return Bunch(
        **placement,
        method=str(solution.plan),
        n_threads=n_threads,
        converged=result.converged,
        gap=solution.status.gap,
        objective=result.point.value,
        gradient_norm=result.point.gradient_norm,
        n_iter=result.n_iter,
        n_cg_iter=result.n_cg_iter,
        n_passes=round(solution.n_passes, 9),
        history=[Bunch(**step._asdict()) for step in result.history],
    )
