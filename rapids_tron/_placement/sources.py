"""Training data. A data set in memory is one `Part`; a streamed or distributed one is many."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from .._data.inputs import as_input
from .._device.footprint import Rung
from .._model.losses import Loss
from .._model.terms import Rows, Size, Term
from .._runtime.threads import Team
from .ladder import SMALL_INPUT_VALUES, Ladder, Resources
from .placed import PlacedTerm
from .targets import class_totals, read_rows, recoded, weighted_by_class

HOST_ONLY = Resources("cpu")


@dataclass(frozen=True)
class Survey:
    """What must be known of the data before a fit. Surveys of parts add up."""

    size: Size
    dtype: np.dtype
    kind: str
    names: list[str] | None
    classes: np.ndarray | None
    totals: np.ndarray | None  # the weight of each class (regression: of all rows), if asked for

    def __add__(self, other: "Survey") -> "Survey":
        if (self.size.n_columns, self.names) != (other.size.n_columns, other.names):
            raise ValueError("The parts of X do not all have the same columns.")
        size = self.size._replace(
            n_rows=self.size.n_rows + other.size.n_rows,
            n_values=self.size.n_values + other.size.n_values,
        )
        classes, at = None, np.zeros(2, int)
        if self.classes is not None and other.classes is not None:
            classes, at = np.unique(np.append(self.classes, other.classes), return_inverse=True)
        totals = None
        if self.totals is not None and other.totals is not None:
            totals = np.bincount(at, np.append(self.totals, other.totals))
        dtype = np.result_type(self.dtype, other.dtype)
        return replace(self, size=size, dtype=dtype, classes=classes, totals=totals)


class Recipe(NamedTuple):
    """What the estimator decides from the survey."""

    loss: Loss
    narrow: bool
    resources: Resources
    classes: np.ndarray | None = None
    class_weights: np.ndarray | None = None
    is_whole: bool = True  # one part has all the rows, so the solver's vectors can lie beside it

    def ladder(self, host_reason: str | None) -> Ladder:
        is_wide, is_many = not self.narrow, self.loss.n_outputs > 1
        compacts = is_wide and self.loss.has_active_set and not is_many
        keeps_many = is_many and (is_wide or self.loss.is_softmax)
        top = Rung("gpu", compacts, is_wide and self.is_whole, keeps_many)
        return Ladder(self.resources, host_reason, top)


class Source(Protocol):
    def survey(self, wants_totals: bool) -> Survey: ...

    def place(self, recipe: Recipe) -> Term: ...

    def report(self) -> dict[str, Any]: ...

    def close(self) -> None: ...


class Part:
    def __init__(
        self,
        X: Any,
        y: Any,
        weights: Any,
        classifies: bool,
        team: Team,
        resources: Resources = HOST_ONLY,
        first_row: int = 0,
    ) -> None:
        """`resources` are for reading the labels and weights; by default they come to the host."""
        self.X, self.team = as_input(X)._replace(first_row=first_row), team
        n_rows, self.resources = self.X.matrix.size.n_rows, resources
        self.classes, rows = read_rows(y, weights, n_rows, classifies, team, resources)
        self.targets, self.weights = rows
        self.term: PlacedTerm | None = None

    def survey(self, wants_totals: bool) -> Survey:
        matrix, totals = self.X.matrix, None
        if self.classes is None or wants_totals or self.weights is not None:
            n_classes = 0 if self.classes is None else len(self.classes)
            totals = class_totals(Rows(self.targets, self.weights), n_classes, self.resources)
        return Survey(matrix.size, matrix.dtype, self.X.kind, self.X.names, self.classes, totals)

    def rows(self, recipe: Recipe) -> Rows:
        rows, classes = Rows(self.targets, self.weights), recipe.classes
        if (
            classes is not None
            and self.classes is not None
            and not np.array_equal(classes, self.classes)
        ):
            rows = recoded(rows, self.classes, classes)
        return (
            rows if recipe.class_weights is None else weighted_by_class(rows, recipe.class_weights)
        )

    def place(self, recipe: Recipe, ladder: Ladder | None = None) -> PlacedTerm:
        matrix = self.X.matrix
        is_small = not matrix.on_device and matrix.size.n_values < SMALL_INPUT_VALUES
        ladder = ladder or recipe.ladder("the input is small and on the host" if is_small else None)
        self.term = PlacedTerm(
            self.X, recipe.loss, self.rows(recipe), recipe.narrow, ladder, self.team
        )
        return self.term

    def report(self) -> dict[str, Any]:
        assert self.term is not None
        return self.term.ladder.report()

    def close(self) -> None:
        if self.term is not None:
            self.term.close()
