"""What is to be minimised, and the count of the passes over X that it takes."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np

from .._model.datafit import DataFit, Facts, Forwarding, InMemory, Query, Size, Smoothing
from .._model.loss import Loss
from .._model.penalty import Penalty
from .._model.rows import Rows
from .plan import Plan, plan

T = TypeVar("T")


class PassCounter:
    def __init__(self) -> None:
        self.passes: list[tuple[float, Any]] = []  # each one's share of X, and `Query.unless`

    def add(self, share: float, unless: Any = None) -> None:
        self.passes.append((share, unless))

    @property
    def n_passes(self) -> float:
        total = sum((share for share, unless in self.passes if not float(unless or 0)), 0.0)
        self.passes = [(total, None)]
        return total


class Smoothed(Forwarding):
    """Adds the current smoothing of the augmented Lagrangian to every query."""

    def __init__(self, datafit: DataFit, width: float) -> None:
        self.datafit, self.smoothing = datafit, Smoothing(width)

    def forward(self, call: Callable[[DataFit, Query], T], query: Query) -> T:
        return call(self.datafit, replace(query, smoothing=self.smoothing))

    def update(self, w: Any, on_host: np.ndarray) -> float:
        """Set each multiplier to its row's ẑ at w, and return the data fit there."""
        width, updates, _ = self.smoothing
        query = Query(w, smoothing=Smoothing(width, updates, True))
        loss = float(self.datafit.evaluate(query).loss)
        record = replace(query, coefficients=on_host, smoothing=Smoothing(width, (), True))
        self.smoothing = Smoothing(width, (*updates, record))
        return loss


@dataclass(frozen=True)
class Problem:
    datafit: DataFit
    size: Size
    loss: Loss
    penalty: Penalty
    total_weight: float | None = None  # of the rows. A regression with a non-smooth loss needs it
    local: InMemory | None = None  # what lies under the wrappers of `datafit`, if it is in memory
    is_compact: bool = False  # that is a copy of some columns, on the host
    has_y: bool = True  # a one-class fit has none, and so no outliers in it
    is_float32: bool = False  # X is, and so are the coefficients if that costs little
    intercept: float = 0.0  # of the `origin`
    offset_square: float = 0.0  # the mean of the offsets', which round the scores as w does
    counter: PassCounter = field(default_factory=PassCounter)

    @classmethod
    def of(
        cls, datafit: DataFit, size: Size, loss: Loss, penalty: Penalty, weight: float | None = None
    ) -> "Problem":
        local = datafit if isinstance(datafit, InMemory) else None
        return cls(datafit, size, loss, penalty, weight, local)

    @property
    def C(self) -> float:
        """The data fit's weight in f, which is 1 if there is no penalty."""
        return self.penalty.C if self.penalty.ridge else 1.0

    @property
    def smoothed(self) -> Smoothed:
        """The data fit of a loss that is not smooth."""
        assert isinstance(self.datafit, Smoothed)
        return self.datafit

    def facts(self) -> Facts:
        """As of now, since they change when a fit steps down."""
        facts = self.local.facts() if self.local else Facts(self.size)
        return facts._replace(is_compact=self.is_compact)

    def origin(self) -> np.ndarray:
        """Where a fit with no start begins: an intercept alone, at which f is finite."""
        w = np.zeros((self.loss.n_outputs, self.size.n_columns + 1))
        w[:, -1] = self.intercept
        return w

    def plan(self, has_start: bool = False) -> Plan:
        return plan(self.facts(), self.loss, self.penalty, has_start)

    def value(self, w: np.ndarray, loss: float) -> float:
        """f at w, given the data fit there."""
        penalty = self.penalty.per_coefficient(len(w), self.size.n_columns).value(w.ravel())
        return penalty + loss * self.C

    def with_rows(self, rows: Rows) -> "Problem":
        assert self.local is not None
        return replace(self, datafit=(local := self.local.with_rows(rows)), local=local)

    def counted(self, counter: PassCounter | None = None) -> "Problem":
        """With each evaluation and product added to a counter: by default, a new one."""
        counter = counter or PassCounter()
        return replace(self, datafit=_Counted(self, counter), counter=counter)


class _Counted(Forwarding):
    def __init__(self, problem: Problem, counter: PassCounter) -> None:
        self.problem, self.counter = problem, counter
        self.cached_for: Any = None

    def block_product(self, query: Query, vectors: np.ndarray) -> np.ndarray:
        if not query.products_follow and query.token != self.cached_for:
            self.counter.add(1 / query.stride)  # in which the backend finds D
        self.cached_for = query.token
        return super().block_product(query, vectors)

    def forward(self, call: Callable[[DataFit, Query], T], query: Query) -> T:
        share = 1 / query.stride
        if query.rows is not None and self.problem.local:  # a stream is read whole
            share = len(query.rows) / self.problem.size.n_rows
        self.counter.add(share, query.unless)
        return call(self.problem.datafit, query)
