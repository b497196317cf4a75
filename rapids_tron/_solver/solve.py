"""One fit: choose how to model the curvature, find a good start, run TRON, and check its end."""

from typing import NamedTuple

import numpy as np

from .._host.vectors import HostVectors
from .._model.losses import Loss, squared_epsilon_insensitive
from .._model.terms import Size, Term
from .._runtime.host_memory import require
from .._runtime.threads import Team
from .._tron.loop import Result, Stopping
from .._tron.vectors import Vectors
from .continuation import minimize_with_kinks
from .costs import is_narrow
from .evidence import confirm, judge
from .explicit import Explicit, Grams
from .matrix_free import MatrixFree
from .objective import FLOAT32_EPSILON, Problem
from .run import Observer, Run, without_sums
from .separation import minimize_until_separated
from .start import Start, begin
from .verdict import Trouble, Verdict

FLOAT32_LOSS = 1e-7  # of f: the most that rounding the coefficients may cost
MAX_COEFFICIENTS, LEAST_VECTORS = 2_000_000_000, 9


class Solution(NamedTuple):
    coefficients: np.ndarray
    grams: Grams | None
    result: Result
    verdict: Verdict
    n_passes: float
    needs_float64: bool  # coefficients in float32 would be another model

    def as_start(self) -> Start:
        return Start(self.coefficients, self.grams)


def solver_vectors(term: Term, size: Size, loss: Loss, team: Team) -> Vectors:
    n_outputs, width = shape = loss.n_outputs, size.n_columns + 1
    model = f"A model of {size.n_columns:,} columns" + f" and {n_outputs:,} classes" * (
        n_outputs > 1
    )
    if n_outputs * width > MAX_COEFFICIENTS:
        raise ValueError(f"{model} is over the limit of {MAX_COEFFICIENTS:,} coefficients.")
    if own := term.own_vectors():
        return own
    require(8 * LEAST_VECTORS * n_outputs * width, model)
    return HostVectors(shape, team)


def solve(
    problem: Problem,
    stopping: Stopping,
    team: Team,
    start: Start | None = None,
    observe: Observer | None = None,
    needs_evidence: bool = True,
) -> Solution:
    """A rule of `stopping` is to be met first, and its `tol` then.

    Raises NotFiniteError if the data's values make the sums overflow.
    """
    ops = solver_vectors(problem.term, problem.size, problem.loss, team)
    kind = Explicit if is_narrow(problem.size, problem.loss) else MatrixFree
    with np.errstate(all="ignore"):
        run = Run(*begin(problem, kind, start, stopping, ops, observe), observe)
        verdict = _descend(run, stopping._replace(tol=0.0) if stopping.rule else stopping)
        if stopping.rule and run.result.converged and not verdict:
            run.minimize(stopping := stopping._replace(rule=None))
        verdict = verdict or (confirm if needs_evidence else judge)(run, stopping)
    objective, point = run.objective, run.point
    hessian = objective.hessian if isinstance(objective, Explicit) else None
    rounding = FLOAT32_EPSILON**2 * point.details.sensitivity / 2
    needs_float64 = rounding > FLOAT32_LOSS * abs(point.value)
    # A solution outlives the term's own vectors.
    point = without_sums(point)._replace(w=ops.to_host(point.w))
    result = run.result._replace(point=point, converged=verdict.converged, step=None)
    grams = hessian.grams if hessian else None
    return Solution(point.w, grams, result, verdict, objective.n_passes, needs_float64)


def _descend(run: Run, stopping: Stopping) -> Verdict | None:
    has_penalty, loss = run.objective.ridge, run.objective.loss
    if has_penalty and loss.has_active_set:
        minimize_with_kinks(run, stopping)
    elif has_penalty or loss.function is squared_epsilon_insensitive:
        run.minimize(stopping)
    elif minimize_until_separated(run, stopping):
        return Verdict(0.0, Trouble.SEPARABLE)
    return None
