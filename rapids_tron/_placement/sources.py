"""Training data. A data set in memory is one `Part`; a streamed or distributed one is many."""

import functools
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from .._data.encoding import Encoding, Input, Names
from .._data.frames import Reading
from .._device.runtime.placement import Placement
from .._model.datafit import DataFit, Rows, Size
from .._model.families import Loss
from .._runtime.threads import ThreadPool
from .fallback import FallbackOrder, Resources, reason_to_stay
from .frames import open_frame, own_encoding
from .placed import PlacedDataFit
from .targets import class_totals, read_rows, recoded, target_columns, weighted_by_class

HOST_ONLY, AS_IT_IS = Resources("cpu"), Reading()


@dataclass(frozen=True)
class DataStats:
    """What must be known of the data before a fit. Surveys of parts add up."""

    size: Size
    dtype: np.dtype
    kind: str
    names: list[str] | None
    classes: np.ndarray | None
    totals: np.ndarray | None  # the weight of each class (regression: of all rows), if asked for
    encoding: Encoding
    n_targets: int = 1

    @property
    def weight(self) -> float:
        """Of all rows, in a regression."""
        assert self.totals is not None
        return float(self.totals.sum())

    @property
    def coefficient_names(self) -> Any:
        return self.names if self.encoding.is_plain else Names(self.encoding, self.names)

    def __add__(self, other: "DataStats") -> "DataStats":
        if (self.encoding.n_columns, self.names) != (other.encoding.n_columns, other.names):
            raise ValueError("The parts of X do not all have the same columns.")
        encoding = self.encoding.merged(other.encoding, self.names)
        size = self.size._replace(
            n_columns=encoding.width,
            level_counts=encoding.level_counts,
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
        return replace(
            self, size=size, dtype=dtype, classes=classes, totals=totals, encoding=encoding
        )


class FitSpec(NamedTuple):
    """What the estimator decides from the survey."""

    loss: Loss
    direct: bool
    resources: Resources
    classes: np.ndarray | None = None
    class_weights: np.ndarray | None = None
    stats: DataStats | None = None  # of all the parts, if there are several
    has_host_vectors: bool = False  # as the solver needs for a penalty with kinks or bounds
    target: int = 0  # which of several

    def fallback(self, host_reason: str | None) -> FallbackOrder:
        is_wide, is_many = not self.direct, self.loss.n_outputs > 1
        compacts = is_wide and self.loss.has_active_set and not is_many
        keeps_many = is_many and (is_wide or self.loss.is_softmax)
        # If one part has all the rows, the solver's vectors can lie beside it.
        holds_vectors = is_wide and self.stats is None and not self.has_host_vectors
        top = Placement("gpu", compacts, holds_vectors, keeps_many)
        return FallbackOrder(self.resources, host_reason, top)


class Source(Protocol):
    def stats(self, wants_totals: bool) -> DataStats: ...

    def place(self, spec: FitSpec) -> DataFit: ...

    def report(self) -> dict[str, Any]: ...

    def close(self) -> None: ...


class Part:
    def __init__(
        self,
        X: Any,
        y: Any,
        weights: Any,
        classifies: bool,
        threads: ThreadPool,
        resources: Resources = HOST_ONLY,
        first_row: int = 0,
        reading: Reading = AS_IT_IS,
    ) -> None:
        """`resources` are for looking at the columns, labels and weights; by default, the host."""
        self.frame = replace(open_frame(X, reading, resources), first_row=first_row)
        n_rows = self.frame.n_rows
        self.threads = threads
        self.resources = resources
        self.reading = reading
        first, *others = target_columns(y) if reading.has_many_targets else [y]
        self.classes, rows = read_rows(first, weights, n_rows, classifies, threads, resources)
        self.targets, self.weights = rows
        self.others = [read_rows(own, None, n_rows, False, threads, resources)[1] for own in others]
        self.target = 0  # that the term has
        self.datafit: PlacedDataFit | None = None

    @functools.cached_property
    def encoding(self) -> Encoding:
        return own_encoding(self.frame, self.reading.imputes, self.threads, self.resources)

    @functools.cached_property
    def X(self) -> Input:
        """If this is the only part."""
        return self.encoding.apply(self.frame, self.frame.n_rows)

    def stats(self, wants_totals: bool) -> DataStats:
        matrix, totals = self.X.matrix, None
        if self.classes is None or wants_totals or self.weights is not None:
            n_classes = 0 if self.classes is None else len(self.classes)
            totals = class_totals(Rows(self.targets, self.weights), n_classes, self.resources)
        return DataStats(
            matrix.size,
            matrix.dtype,
            self.X.kind,
            self.frame.names,
            self.classes,
            totals,
            self.encoding,
            1 + len(self.others),
        )

    def rows_of(self, target: int) -> Rows:
        return Rows(self.others[target - 1].targets if target else self.targets, self.weights)

    @property
    def all_rows(self) -> list[Rows]:
        return list(map(self.rows_of, range(1 + len(self.others))))

    def rows(self, spec: FitSpec) -> Rows:
        rows, classes = self.rows_of(spec.target), spec.classes
        if (
            classes is not None
            and self.classes is not None
            and not np.array_equal(classes, self.classes)
        ):
            rows = recoded(rows, self.classes, classes)
        return rows if spec.class_weights is None else weighted_by_class(rows, spec.class_weights)

    def place(self, spec: FitSpec, fallback: FallbackOrder | None = None) -> PlacedDataFit:
        """X is placed once for a loss. A later call changes only the target."""
        before, self.target, whole = self.target, spec.target, spec.stats
        if self.datafit and self.datafit.loss == spec.loss:
            if before != spec.target:
                self.datafit.set_rows(self.rows(spec))
            return self.datafit
        self.close()
        if whole:
            self._check_against(whole)
        X = whole.encoding.apply(self.frame, whole.size.n_rows) if whole else self.X
        reason = None if X.matrix.on_device else reason_to_stay(X.matrix.size.n_values)
        fallback = fallback or spec.fallback(reason)
        self.datafit = PlacedDataFit(
            X, spec.loss, self.rows(spec), spec.direct, fallback, self.threads
        )
        return self.datafit

    def _check_against(self, whole: DataStats) -> None:
        """That survey may be of the rows that a model was fitted to, and not of these."""
        frame, n_columns = self.frame, whole.encoding.n_columns
        if frame.n_columns != n_columns:
            raise ValueError(f"X has {frame.n_columns} columns, but the model has {n_columns}.")
        if frame.names and whole.names and frame.names != whole.names:
            raise ValueError(f"X has the columns {frame.names}, but the model has {whole.names}.")
        if (n_targets := 1 + len(self.others)) != whole.n_targets:
            raise ValueError(f"y has {n_targets} targets, but the model has {whole.n_targets}.")
        if whole.classes is not None and self.classes is not None:
            unknown = set(self.classes.tolist()) - set(whole.classes.tolist())
            if unknown:
                raise ValueError(f"y has labels that the model does not know: {sorted(unknown)}.")

    def report(self) -> dict[str, Any]:
        assert self.datafit is not None
        return self.datafit.fallback.report()

    def close(self) -> None:
        if self.datafit is not None:
            self.datafit.close()
