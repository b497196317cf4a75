"""A stored table larger than memory, read again batch by batch for every pass."""

import functools
import math
import operator
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa

from .._data.frames import Reading
from .._data.tables import as_text, is_text, value_type
from .._data.vectors import MAX_DENSE_WIDTH
from .._files.stored.table import StoredTable
from .._model.datafit import DataFit, Evaluation, Forwarding, Query
from .._model.rows import Rows
from .._placement.fallback import FallbackOrder
from .._placement.placed import PlacedDataFit
from .._placement.sources import DataStats, FitSpec, Part, Source
from .._runtime.threads import ThreadPool

T = TypeVar("T")

BATCH_VALUES = 1 << 22
SAMPLE_VALUES = 1 << 23  # at most this many stay in memory, to warm the fit up on
SAMPLE_STRIDE = 16
LEAST_SPARSE_VALUES = 64  # that a row of wide sparse vectors is taken to have
HOST_REASON = "streamed data would cross the bus on every pass"


def row_length(table: StoredTable, columns: list[str]) -> int:
    """The values of the first row, in which a list or a vector counts as many as it holds."""
    lists = [name for name in columns if pa.types.is_nested(table.types[name])]
    first: Any = next(table.tables(lists, 1), None) if lists else None
    cells = [column[0].as_py() or () for column in first.columns] if first else []
    return len(columns) + sum(map(_length, cells))


def _length(cell: Any) -> int:
    if not isinstance(cell, dict):
        return len(cell)
    size, n_values = cell.get("size") or 0, len(cell.get("values") or ())
    return max(size if size <= MAX_DENSE_WIDTH else LEAST_SPARSE_VALUES, n_values)


def read_tables(table: StoredTable, columns: list[str]) -> Iterator[pa.Table]:
    """Of about one batch each, in order."""
    return table.tables(columns, max(1024, BATCH_VALUES // row_length(table, columns)))


def _ahead(items: Iterator[T], discard: Callable[[T], None]) -> Iterator[T]:
    """Make the next item on another thread while the caller works on this one."""
    with ThreadPoolExecutor(1) as reader:
        coming = reader.submit(next, items, None)
        try:
            while (item := coming.result()) is not None:
                coming = reader.submit(next, items, None)
                try:
                    yield item
                finally:
                    discard(item)
        finally:
            if not coming.exception() and (unused := coming.result()) is not None:
                discard(unused)


def column_names(
    table: StoredTable, rows: Rows, known: list[str] | None
) -> tuple[list[str], list[str]]:
    """Those of the features, which a fitted model knows; and the others that `rows` names."""
    named = []
    for role, given in rows.given().items():
        if role == "offset" and isinstance(given, int | float):  # one for all rows
            continue
        for name in (
            given if role in ("y", "clusters") and isinstance(given, list) and given else [given]
        ):
            if not isinstance(name, str) or name not in table.types:
                raise ValueError(
                    f"With a Dataset or a path, {role} must name one of its columns: {table.names}."
                )
            named.append(name)
    left_out = {*named, *table.hidden}
    features = [name for name in table.names if name not in left_out]
    features = known if known and set(known) <= set(table.names) else features
    return features, sorted(set(named) - set(features))


def rows_in(table: pa.Table, names: Rows) -> Rows:
    def column(name: Any) -> Any:
        if isinstance(name, list):
            return table.select(name)
        return table[name] if isinstance(name, str) else name

    return names.map(column)


def _sampled(table: pa.Table, is_taken: np.ndarray) -> pa.Table:
    """With text decoded, or each batch's sample would keep that batch's whole dictionary."""
    columns = [as_text(c) if is_text(value_type(c)) else c for c in table.filter(is_taken).columns]
    return pa.table(columns, table.schema.names).combine_chunks()


class Stream(Forwarding, Source):
    def __init__(
        self, table: StoredTable, rows: Rows, threads: ThreadPool, reading: Reading
    ) -> None:
        self.table, self.rows, self.reading = table, rows, reading
        self.features, self.named = column_names(table, rows, reading.features)
        self.threads = threads
        self.sample: Part | None = None

    def stats(self, wants_totals: bool) -> DataStats:
        """The first pass. It also keeps a row sample, of about one in 16 rows or 16² or more."""
        n_values = self.table.n_rows * row_length(self.table, self.features)
        if not n_values:
            raise ValueError("The Dataset has no rows, or no column besides the labels.")
        level = math.ceil(math.log(max(n_values / SAMPLE_VALUES, 2), SAMPLE_STRIDE))
        self.stride, random = SAMPLE_STRIDE**level, np.random.default_rng(0)
        totals: list[DataStats] = []
        samples = []
        with closing(_ahead(self._parts(), lambda pair: None)) as parts:  # type: ignore[type-var]
            for table, part in parts:
                totals = [functools.reduce(operator.add, totals, part.stats(wants_totals))]
                samples.append(_sampled(table, random.integers(self.stride, size=len(table)) == 0))
        sample = pa.concat_tables(samples)
        self.sample = self._part(sample, 0) if len(sample) else None
        if self.sample:
            self.sample.position = None
        self.whole = totals[0]
        return self.whole

    def place(self, spec: FitSpec) -> "Stream":
        is_new = not hasattr(self, "spec") or self.spec.loss != spec.loss
        self.spec: FitSpec = spec._replace(stats=spec.stats or self.whole)
        if is_new:
            self.fallback: FallbackOrder = self.spec.fallback(HOST_REASON)
        return self

    def evaluate(self, query: Query) -> Evaluation:
        # No batch stays in memory, so each product works out its own D.
        return super().evaluate(replace(query, products_follow=False))

    def report(self) -> dict[str, Any]:
        return self.fallback.report()

    def close(self) -> None:
        if self.sample:
            self.sample.close()

    def forward(self, call: Callable[[DataFit, Query], Any], query: Query) -> Any:
        if query.stride > 1 and self.sample:
            datafit = self.sample.place(self.spec, self.fallback)
            datafit.matrix.is_finite = (
                True  # its row numbers would mislead; a full pass names the row
            )
            return call(datafit, replace(query, stride=max(1, query.stride // self.stride)))
        self.close()
        with closing(_ahead(self._datafits(), PlacedDataFit.close)) as datafits:  # type: ignore[type-var]
            sums = (call(datafit, datafit.within(query)) for datafit in datafits)
            if (first := next(sums, None)) is None:
                raise ValueError("The Dataset has no rows.")
            return functools.reduce(operator.add, sums, first)

    def _part(self, table: pa.Table, first_row: int) -> Part:
        rows = rows_in(table, self.rows)
        options: Any = {"first_row": first_row, "reading": self.reading}
        try:
            return Part(table.select(self.features), rows, self.threads, **options)
        except ValueError as error:
            raise ValueError(f"In the batch that starts at row {first_row}: {error}") from None

    def _parts(self) -> Iterator[tuple[pa.Table, Part]]:
        first_row = 0
        for table in read_tables(self.table, self.features + self.named):
            yield table, self._part(table, first_row)
            first_row += len(table)

    def _datafits(self) -> Iterator[PlacedDataFit]:
        for _, part in self._parts():
            datafit = part.place(self.spec, self.fallback)
            try:
                datafit.open()  # so that the upload overlaps the work on the batch before
            except BaseException:
                datafit.close()
                raise
            yield datafit
