"""What a fit tells: progress lines, the convergence warning and `fit_report_`."""

import warnings
from typing import Any

from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Bunch

from .._solver.evidence import Trouble, Verdict
from .._solver.solve import Solution
from .._tron.loop import Iteration, Point


def print_progress(step: Iteration, point: Point) -> None:
    print(
        f"iter {step.iteration:3d}  objective {point.value:.10e}  |g| {point.gradient_norm:.3e}"
        f"  CG {step.n_cg_iter:3d}{'' if step.accepted else '  rejected'}",
        flush=True,
    )


def warn_of_trouble(verdict: Verdict, max_iter: int, names: list[str] | None) -> None:
    if verdict.trouble:
        warnings.warn(describe(verdict, max_iter, names), ConvergenceWarning, stacklevel=4)


def describe(verdict: Verdict, max_iter: int, names: list[str] | None) -> str:
    gap, trouble, at = verdict
    if trouble is Trouble.SEPARABLE:
        return (
            "The rows are separable, so with no penalty there is no optimum. The model separates "
            "them, but the size of its coefficients is arbitrary. Set a finite C."
        )
    column = "y" if at is None else f"column {names[at]!r}" if names else f"column {at}"
    causes = {
        Trouble.MAX_ITER: f"it reached max_iter={max_iter}. Raise max_iter",
        Trouble.NO_DESCENT: (
            f"no step lowers the objective. Look in {column} for huge values or a large offset, or "
            "check the loss's derivatives"
        ),
        Trouble.COLLAPSE: f"a few rows rule {column}. Look there for codes that mean 'missing'",
        Trouble.ROUNDING: f"the values of {column} are too large for float64 to resolve. Centre it",
    }
    return f"TRON did not converge (estimated gap {gap:.1e}): {causes[trouble]}."  # type: ignore[index]


def fit_report(solution: Solution, placement: dict[str, Any], n_threads: int) -> Bunch:
    """Plain values only, so that any file format can hold it."""
    result = solution.result
    return Bunch(
        **placement,
        n_threads=n_threads,
        converged=result.converged,
        gap=solution.verdict.gap,
        objective=result.point.value,
        gradient_norm=result.point.gradient_norm,
        n_iter=result.n_iter,
        n_cg_iter=result.n_cg_iter,
        n_passes=solution.n_passes,
        history=[Bunch(**step._asdict()) for step in result.history],
    )
