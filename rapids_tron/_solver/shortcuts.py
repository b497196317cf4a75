"""The shortcuts in force, and the events that change them.

A shortcut shapes only the steps. The value and the gradient, which decide where the fit ends, are
always those of all rows.
"""

from enum import Enum, auto
from typing import NamedTuple


class Shortcuts(NamedTuple):
    float32: bool = True  # products within a tile may be float32
    sampled_gram: bool = True  # far from the optimum, XᵀDX may come from a part of the rows
    old_gram: bool = False  # the next step corrects the last XᵀDX by BFGS, and sums none
    old_means: bool = False  # the preconditioner keeps the means that it has
    plain_columns: bool = True  # it need not look for columns that a diagonal cannot serve
    truncated_solve: bool = True  # conjugate gradient stops early, and at the trust region's edge


class Event(Enum):
    ROUNDING = auto()  # a stall, an overflow, a small pivot or too large a mean in float32
    POOR_STEP = auto()  # rejected or stalled
    FAST_PROGRESS = auto()  # the Newton decrement fell so fast that no new matrix would repay
    SLOW_PROGRESS = auto()
    SHORT_SOLVE = auto()  # of conjugate gradient
    LONG_SOLVE = auto()
    DOUBT = auto()  # a solve ran out of steps, or the fit would end on too weak a check
    COLUMNS_SEEN = auto()
    HARD_MARGIN = auto()  # see `continuation`


CHANGES = {
    Event.ROUNDING: {"float32": False},
    Event.POOR_STEP: {"old_gram": False, "sampled_gram": False},
    Event.FAST_PROGRESS: {"old_gram": True},
    Event.SLOW_PROGRESS: {"old_gram": False},
    Event.SHORT_SOLVE: {"old_means": True},
    Event.LONG_SOLVE: {"old_means": False},
    Event.DOUBT: {"float32": False, "old_gram": False, "old_means": False, "plain_columns": False},
    Event.COLUMNS_SEEN: {"plain_columns": True},
    Event.HARD_MARGIN: {"truncated_solve": False},
}


def after(event: Event, shortcuts: Shortcuts) -> Shortcuts:
    return shortcuts._replace(**CHANGES[event])
