"""Training data. A data set in memory is one `Part`; a streamed or distributed one is many."""

import collections
import functools
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from .._data.encoding import Encoding, Input, Names
from .._data.frames import Reading
from .._data.inputs import column_names, unwrapped
from .._data.outputs import DEVICE_KINDS
from .._data.targets import Stacked
from .._device.runtime.placement import Placement
from .._model.datafit import DataFit, PartInfo, Size
from .._model.loss import Loss
from .._model.rows import Domain, Rows, RowSums
from .._runtime.threads import ThreadPool
from .clusters import split_clusters
from .fallback import FallbackOrder, Resources, reason_to_stay
from .frames import means_of, open_frame, own_encoding
from .ignored import without_bad_values
from .placed import PlacedDataFit, PlacedMatrix
from .targets import (
    class_totals,
    host_rows,
    is_table,
    label_totals,
    read_rows,
    read_table,
    recoded,
    row_sums,
    target_columns,
    target_of,
    weighted_by_class,
)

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
    sums: RowSums | None = None  # if there is a family or an offset
    labels: np.ndarray | None = None  # if there are many: the weight of each one's 0 and of its 1
    label_names: list[Any] | None = None
    words: dict[str, float] | None = None  # if y's 0 and 1 are words: the weight of each, in order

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
        whole = replace(self, size=size, dtype=dtype, classes=classes, totals=totals)
        labels = None if self.labels is None else self.labels + other.labels
        sums, words = self.sums and self.sums + other.sums, None
        if sums and (self.words or other.words):
            both = collections.Counter(self.words)
            both.update(other.words or {})
            words = check_words(dict(sorted(both.items())))
            sums = sums._replace(y=sum(list(words.values())[1:]))
        return replace(whole, encoding=encoding, sums=sums, labels=labels, words=words)


def check_words(words: dict[str, float]) -> dict[str, float]:
    if len(words) > 2:
        raise ValueError(f"y has over two words, such as {list(words)[:3]}, but two outcomes.")
    return words


class FitSpec(NamedTuple):
    """What the estimator decides from the data set's statistics."""

    loss: Loss
    resources: Resources
    classes: np.ndarray | None = None
    class_weights: np.ndarray | None = None
    stats: DataStats | None = None  # of all the parts, if there are several
    is_direct: bool = False  # the fit sums XᵀDX
    has_host_vectors: bool = True  # the solver cannot keep its vectors on the device
    target: int = 0  # which of several

    def fallback(self, host_reason: str | None) -> FallbackOrder:
        is_matrix_free, is_many = not self.is_direct, self.loss.n_outputs > 1
        compacts = is_matrix_free and self.loss.has_active_set and not is_many
        caches_many = is_many and (is_matrix_free or self.loss.is_coupled)
        # If one part has all the rows, the solver's vectors can lie beside it.
        holds_vectors = is_matrix_free and self.stats is None and not self.has_host_vectors
        top = Placement("gpu", compacts, holds_vectors, caches_many)
        return FallbackOrder(self.resources, host_reason, top)


def _first_column(y: Any) -> Any:
    return y.tocsc()[:, [0]].toarray()[:, 0] if hasattr(y, "tocsc") else target_columns(y)[0]


class Source(Protocol):
    def stats(self, wants_totals: bool) -> DataStats: ...
    def place(self, spec: FitSpec) -> DataFit: ...
    def report(self) -> dict[str, Any]: ...
    def close(self) -> None: ...


class Part(Source):
    def __init__(
        self,
        X: Any,
        rows: Rows,
        threads: ThreadPool,
        resources: Resources = HOST_ONLY,
        first_row: int = 0,
        reading: Reading = AS_IT_IS,
    ) -> None:
        """`resources` are for looking at the columns, labels and weights; by default, the host."""
        X, self.clusters = split_clusters(X, rows.clusters, reading.features)
        rows = replace(rows, clusters=None)
        self.position: int | None = first_row
        self.frame = replace(open_frame(X, reading, resources), first_row=first_row)
        self.threads, self.resources, self.reading = threads, resources, reading
        n_rows, y = self.frame.n_rows, rows.y
        how = n_rows, reading, threads, resources
        self.table, self.n_targets = None, 1  # of y, if it has several columns
        self.label_names = (
            column_names(unwrapped(y)) if reading.classifies and is_table(y) else None
        )
        if y is None:  # a one-class model has none
            y = np.zeros(n_rows)
        elif reading.has_many_targets and is_table(y):
            self.table, y = read_table(rows, *how), _first_column(y)
            self.n_targets = (
                len(self.table.targets) if isinstance(self.table, Stacked) else self.table.shape[1]
            )
        elif reading.has_many_targets and not reading.classifies:
            (y,) = target_columns(y)
        self.classes, self.rows, ignores_some = read_rows(replace(rows, y=y), *how)
        self.words: np.ndarray | None = None
        if self.classes is not None and not reading.classifies:
            self.words, self.classes = self.classes, None
            self.rows = replace(self.rows, y=self.rows.y.astype(float))
        # Only weights of 0 bear on the means of the columns.
        self.zeroing_weights = None
        if ignores_some:
            weights = self.zeroing_weights = getattr(
                self.rows.sample_weight, "factors", self.rows.sample_weight
            )
            self.frame = without_bad_values(
                self.frame, weights, reading.imputes, threads, resources
            )
        if self.table is not None:
            self.rows = replace(self.rows, y=target_of(self.table, 0))
            self.classes = np.arange(2) if reading.classifies else None
        self.target = 0  # that `datafit` has
        self.datafit: PlacedDataFit | None = None

    @functools.cached_property
    def encoding(self) -> Encoding:
        def means(block: Any) -> dict[str, np.ndarray]:
            return means_of(block, self.zeroing_weights, self.threads, self.resources)

        return own_encoding(self.frame, self.resources, means if self.reading.imputes else None)

    @functools.cached_property
    def X(self) -> Input:
        """If this is the only part."""
        return self.encoding.apply(self.frame, self.frame.n_rows)

    def stats(self, wants_totals: bool) -> DataStats:
        matrix, totals, sums, words = self.X.matrix, None, None, None
        if self.words is not None:
            weights = np.bincount(self.rows.y.astype(int), self.rows.sample_weight)
            words = check_words(dict(zip(self.words.tolist(), weights.tolist(), strict=False)))
        if (domain := self.reading.domain) or self.rows.offset is not None:
            sums = row_sums(self.rows, domain or Domain(), self.frame.first_row, self.resources)
        if self.classes is None or wants_totals or self.rows.sample_weight is not None:
            n_classes = 0 if self.classes is None else len(self.classes)
            totals = class_totals(self.rows, n_classes, self.resources)
            totals = totals if self.classes is None else totals[:n_classes]
        return DataStats(
            matrix.size,
            matrix.dtype,
            self.X.kind,
            self.frame.names,
            self.classes,
            totals,
            self.encoding,
            self.n_targets,
            sums,
            label_totals(self.table, self.rows, self.resources)
            if self.table is not None and self.reading.classifies
            else None,
            self.label_names,
            words,
        )

    @functools.cached_property
    def on_host(self) -> Rows:
        """With a column of y for each target."""
        rows = host_rows(self.rows if self.table is None else replace(self.rows, y=self.table))
        return replace(rows, y=rows.y.reshape(len(rows.y), -1))

    def _rows_for(self, spec: FitSpec) -> Rows:
        rows = self.rows
        if spec.loss.n_targets > 1:
            rows = replace(rows, y=self.table)
        elif spec.target:
            rows = replace(rows, y=target_of(self.table, spec.target))
        if self.words is not None and len(self.words) and spec.stats:
            codes = np.array(
                [list(spec.stats.words or ()).index(word) for word in self.words], float
            )
            rows = replace(rows, y=codes[rows.y.astype(int)])
        own, classes = self.classes, spec.classes
        if classes is not None and own is not None and not np.array_equal(classes, own):
            rows = recoded(rows, own, classes)
        return rows if spec.class_weights is None else weighted_by_class(rows, spec.class_weights)

    def place(self, spec: FitSpec, fallback: FallbackOrder | None = None) -> PlacedDataFit:
        """X is placed once for a loss. A later call changes only the target."""
        before, self.target, whole = self.target, spec.target, spec.stats
        if self.datafit and self.datafit.matrix.loss == spec.loss:
            if before != spec.target:
                self.datafit = self.datafit.with_rows(self._rows_for(spec))
            return self.datafit
        self.close()
        if whole:
            self._check_against(whole)
        X = whole.encoding.apply(self.frame, whole.size.n_rows) if whole else self.X
        reason = None if X.kind in DEVICE_KINDS else reason_to_stay(X.matrix.size.n_values)
        fallback = fallback or spec.fallback(reason)
        matrix = PlacedMatrix(X, spec.loss, spec.is_direct, fallback, self.threads)
        matrix.info = PartInfo(self.position, self.rows.sample_weight, self.clusters)
        self.datafit = PlacedDataFit(matrix, self._rows_for(spec))
        return self.datafit

    def _check_against(self, whole: DataStats) -> None:
        """Those statistics may be of the rows that a model was fitted to, and not of these."""
        frame, n_columns = self.frame, whole.encoding.n_columns
        if frame.n_columns != n_columns:
            raise ValueError(f"X has {frame.n_columns} columns, but the model has {n_columns}.")
        if frame.names and whole.names and frame.names != whole.names:
            raise ValueError(f"X has the columns {frame.names}, but the model has {whole.names}.")
        if self.n_targets != whole.n_targets:
            raise ValueError(
                f"y has {self.n_targets} targets, but the model has {whole.n_targets}."
            )
        own = self.classes if self.words is None else self.words
        known = whole.words or () if whole.classes is None else whole.classes.tolist()
        if own is not None and (unknown := set(own.tolist()) - set(known)):
            raise ValueError(f"y has labels that the model does not know: {sorted(unknown)}.")

    def report(self) -> dict[str, Any]:
        assert self.datafit is not None
        return self.datafit.matrix.fallback.report()

    def close(self) -> None:
        if self.datafit is not None:
            self.datafit.close()
