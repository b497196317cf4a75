"""The choice of method, as a pure function of the data's facts, the loss and the penalty."""

import math
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from .._host import reference
from .._model.datafit import Facts, Size
from .._model.families import Hinge, Logistic, SquaredHinge
from .._model.loss import Loss
from .._model.penalty import Penalty
from .costs import factor_stride, gram_passes, has_gram, is_direct, kronecker_passes, sample_strides
from .tuning import CHEAP_FACTORS, LEAST_STRIDE, PASSES_PER_FIT, SWEEP_THREADS

FAINT_PENALTY = 1e10  # a C from which the gradient's rounding may hide the penalty
MAX_ELIMINATED_FIELDS, MAX_ELIMINATED_NUMBERS = (
    8,
    256,
)  # each pair has a table, and each number a row


class StepMethod(Enum):
    DIRECT = "Newton steps on the Gram matrix"
    MATRIX_FREE = "Newton-CG"
    PROXIMAL_DIRECT = "proximal Newton steps on the Gram matrix"
    PROXIMAL_MATRIX_FREE = "proximal Newton-CG"
    WORKING_SET = "proximal Newton-CG, or steps on a working set of columns"


class OuterMethod(Enum):
    NONE = ""
    MULTIPLIERS = "within the method of multipliers"
    CONTINUATION = "with continuation in C if the margin is hard"
    SEPARATION = "with a test for separable rows"


class StartMethod(Enum):
    GIVEN = "from a warm start"
    ZERO = "from zero"
    SAMPLES = "from fits of row samples"
    ROUGH_SAMPLE = "from a rough fit of a row sample"
    CONJUGATE_GRADIENT = "from a Newton-CG fit"
    DUAL = "from dual coordinate ascent"
    LEVELS = "from a step for each level alone"
    ROW_SPAN = "from conjugate gradient in the span of the rows"


class Preconditioning(Enum):
    """Conjugate gradient starts on the diagonal, and may go on to those that the plan lists."""

    KRONECKER = auto()
    GRAM = auto()
    SCHUR = auto()  # from the first step on


class Plan(NamedTuple):
    step: StepMethod
    outer: OuterMethod
    start: StartMethod
    preconditioners: frozenset[Preconditioning]
    is_least_norm: bool  # there may be many optima, and that of least norm is wanted
    has_many_ridges: bool  # the columns' differ
    is_damped: bool  # see `damping`

    @property
    def is_direct(self) -> bool:
        return self.step in (StepMethod.DIRECT, StepMethod.PROXIMAL_DIRECT)

    @property
    def needs_host_vectors(self) -> bool:
        is_proximal = self.step not in (StepMethod.DIRECT, StepMethod.MATRIX_FREE)
        may_go_direct = is_proximal and Preconditioning.GRAM in self.preconditioners
        return may_go_direct or self.is_least_norm or self.has_many_ridges or self.is_damped

    def __str__(self) -> str:
        end = "to the optimum of least norm" * self.is_least_norm
        step = self.step.value + " with the levels eliminated" * (
            Preconditioning.SCHUR in self.preconditioners
        )
        return ", ".join(filter(None, (step, self.outer.value, self.start.value, end)))


def plan(facts: Facts, loss: Loss, penalty: Penalty, has_start: bool = False) -> Plan:
    step, preconditioners = _step(facts, loss, penalty), set()
    # Proximal steps would need the softmax's whole Hessian, not only each class's block of it.
    if has_gram(facts.size, loss, facts.is_compact) and (penalty.is_smooth or not loss.is_coupled):
        preconditioners.add(Preconditioning.GRAM)
    if penalty.is_smooth and math.isfinite(kronecker_passes(facts.size, loss, facts.costs)):
        preconditioners.add(Preconditioning.KRONECKER)
    start = _start(facts, loss, penalty, step)
    if step is StepMethod.MATRIX_FREE and _can_eliminate(facts.size, loss, penalty):
        preconditioners = {Preconditioning.SCHUR}
        start = StartMethod.LEVELS if loss.can_separate and loss.is_likelihood else StartMethod.ZERO
    start = StartMethod.GIVEN if has_start else start
    is_least_norm = _is_least_norm(facts.size, loss, penalty)
    has_many_ridges = penalty.is_smooth and not penalty.is_plain
    is_damped = not (loss.is_smooth or penalty.is_strongly_convex)
    return Plan(
        step,
        _outer(loss, penalty),
        start,
        frozenset(preconditioners),
        is_least_norm,
        has_many_ridges,
        is_damped,
    )


def has_moments(size: Size, loss: Loss) -> bool:
    """Whether one pass gives the whole objective, as XᵀX, Xᵀy and yᵀy."""
    return loss.is_quadratic and has_gram(size, loss)


def solves_together(size: Size, loss: Loss, penalties: list[Penalty], has_start: bool) -> bool:
    """See `together`. One large target is fitted sooner with sums in float32, and then refined."""
    is_worth = len(penalties) > 1 or (size.n_values <= reference.MAX_VALUES and not has_start)
    is_alike = len({one.ridge for one in penalties}) == 1 and penalties[0].matrix is None
    return is_worth and is_alike and has_moments(size, loss)


def _is_least_norm(size: Size, loss: Loss, penalty: Penalty) -> bool:
    if not penalty.is_plain or penalty.intercept_ridge:
        return False
    return (
        bool(penalty.C >= FAINT_PENALTY) if loss.is_quadratic else _has_free_levels(size, penalty)
    )


def _has_free_levels(size: Size, penalty: Penalty) -> bool:
    return bool(size.level_counts) and penalty.has_free_columns


def _can_eliminate(size: Size, loss: Loss, penalty: Penalty) -> bool:
    n_numbers = size.n_columns - sum(size.level_counts)
    return (
        0 < len(size.level_counts) <= MAX_ELIMINATED_FIELDS
        and n_numbers <= MAX_ELIMINATED_NUMBERS
        and not (
            penalty.intercept_ridge
            or np.broadcast_to(penalty.column_ridges, size.n_columns)[n_numbers:].any()
        )
        and loss.n_outputs == 1
        and loss.curves_every_row
    )


def _step(facts: Facts, loss: Loss, penalty: Penalty) -> StepMethod:
    size = facts.size
    # A factor finds the directions that move no score, where conjugate gradient would crawl.
    is_wide = size.n_rows <= size.n_columns and _is_least_norm(size, loss, penalty)
    is_singular = is_wide or _has_free_levels(size, penalty)
    sums_gram = is_direct(size, loss) or (is_singular and has_gram(size, loss))
    if penalty.is_smooth:
        return StepMethod.DIRECT if sums_gram else StepMethod.MATRIX_FREE
    if sums_gram and not loss.is_coupled:
        return StepMethod.PROXIMAL_DIRECT
    # A copy could not work out the multipliers of a non-smooth loss.
    copies = facts.can_compact and loss.is_smooth and not facts.is_compact
    return StepMethod.WORKING_SET if copies else StepMethod.PROXIMAL_MATRIX_FREE


def _outer(loss: Loss, penalty: Penalty) -> OuterMethod:
    if not loss.is_smooth:
        return OuterMethod.MULTIPLIERS
    if penalty.is_present and loss.has_active_set and not loss.is_quadratic:
        return OuterMethod.CONTINUATION
    may_separate = loss.can_separate and penalty.has_free_columns
    return OuterMethod.SEPARATION if may_separate else OuterMethod.NONE


def _start(facts: Facts, loss: Loss, penalty: Penalty, step: StepMethod) -> StartMethod:
    size, is_wide = facts.size, facts.size.n_rows <= facts.size.n_columns
    if is_direct(size, loss) or step in (StepMethod.DIRECT, StepMethod.PROXIMAL_DIRECT):
        if loss.is_quadratic:  # one step does it all
            return StartMethod.ZERO
        is_dear = gram_passes(size, facts.costs) > PASSES_PER_FIT
        if is_dear and penalty.is_smooth and not _has_free_levels(size, penalty):
            return StartMethod.CONJUGATE_GRADIENT
        return StartMethod.SAMPLES if sample_strides(size, loss) else StartMethod.ZERO
    if is_wide and loss.is_quadratic and _is_least_norm(size, loss, penalty):
        return StartMethod.ROW_SPAN
    if not penalty.is_smooth or penalty.has_free_columns:  # then a sample may be separable
        return StartMethod.ZERO
    if loss.is_coupled and not loss.is_smooth:
        return StartMethod.DUAL if facts.sweep_threads and penalty.is_plain else StartMethod.ZERO
    if kronecker_passes(size, loss, facts.costs) <= CHEAP_FACTORS:
        is_tall = factor_stride(size, loss) >= LEAST_STRIDE
        return StartMethod.ROUGH_SAMPLE if is_tall else StartMethod.ZERO
    if type(loss) not in (Logistic, SquaredHinge, Hinge) or loss.n_outputs > 1:
        return StartMethod.ZERO
    most = SWEEP_THREADS if loss.is_smooth and not is_wide else 2 * SWEEP_THREADS
    sweeps = penalty.is_plain and 0 < facts.sweep_threads <= most
    return StartMethod.DUAL if sweeps else StartMethod.ZERO
