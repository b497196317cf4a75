"""A table of many parts, whose columns have the types that hold the values of all."""

import re
from collections import Counter
from collections.abc import Iterator
from typing import Any

import pyarrow as pa

from ..._data.tables import as_text, is_text
from ..._runtime.host_memory import require
from ..streams import FileError
from .parts import TablePart

UNNAMED_INDEX = re.compile(r"__(index_level_\d+|null_dask_index)__")
MAX_HELD = 64  # batches. Tiny ones are then joined, as each takes far more than its values
READ_ROWS = 1 << 20
# Polars and deltalake write these, of which Arrow cannot take some rows.
VIEWS = {pa.string_view(): pa.large_string(), pa.binary_view(): pa.large_binary()}


def index_columns(schema: pa.Schema) -> set[str]:
    """pandas and Dask store a frame's index as a column, which is no feature."""
    named = (schema.pandas_metadata or {}).get("index_columns", ())
    return {name for name in schema.names if name in named or UNNAMED_INDEX.fullmatch(name)}


def category_columns(schema: pa.Schema) -> set[str]:
    """Parquet keeps the type only of a category of text, but pandas notes the others."""
    columns = (schema.pandas_metadata or {}).get("columns", ())
    return {column["field_name"] for column in columns if column["pandas_type"] == "categorical"}


def refuse_repeats(file: str, names: list[str]) -> None:
    for name, count in Counter(names).most_common(1):
        if count > 1:
            raise FileError(file, f"two columns are named {name!r}")


class StoredTable:
    """A column's fault is raised only once that column is asked for."""

    is_stored = True
    is_in_memory = False

    def __init__(self, name: str, parts: list[TablePart], may_lack: bool = False) -> None:
        """With `may_lack`, a column that a part lacks is null there."""
        self.name, self.n_rows = name, 0
        self.parts: list[TablePart] = []
        self.types: dict[str, Any] = {}
        self.hidden: set[str] = set()
        self.categories: set[str] = set()
        self.faults: dict[str, FileError] = {}
        owners: dict[str, str] = {}
        for part in parts:
            schema, n_rows = part.describe()
            if not n_rows:
                continue
            refuse_repeats(part.name, schema.names)
            own = {field.name: VIEWS.get(field.type, field.type) for field in schema}
            own |= {key: value.type for key, value in part.keys.items() if key not in own}
            self.hidden |= index_columns(schema)
            self.categories |= category_columns(schema)
            self.parts.append(part)
            self.n_rows += n_rows
            if owners and not may_lack:
                self._note_lacking(part.name, own, owners)
            for column, kind in own.items():
                self._widen(column, kind, part.name, owners.setdefault(column, part.name))

    def _note_lacking(self, part: str, own: dict[str, Any], owners: dict[str, str]) -> None:
        """`owners` names the first part that has each of the columns so far."""
        for column in (own.keys() ^ owners.keys()) - self.hidden:
            lacks, has = (self.parts[0].name, part) if column in own else (part, owners[column])
            cause = f"this part lacks the column {column!r}, which {has} has"
            self.faults.setdefault(column, FileError(lacks, cause))

    def _widen(self, column: str, kind: Any, part: str, owner: str) -> None:
        if (known := self.types.setdefault(column, kind)) != kind:
            schemas = [pa.schema({column: _plain(one)}) for one in (known, kind)]
            try:
                self.types[column] = pa.unify_schemas(schemas, promote_options="permissive").types[
                    0
                ]
            except pa.ArrowException:
                cause = f"the parts are of different types: {column!r} holds {kind}"
                cause += f", but {known} in {owner}"
                self.faults.setdefault(column, FileError(part, cause))

    @property
    def names(self) -> list[str]:
        return list(self.types)

    def tables(self, columns: list[str], n_rows: int) -> Iterator[pa.Table]:
        """In order, and of about so many rows each."""
        for column in filter(self.faults.__contains__, columns):
            raise self.faults[column]
        held: list[pa.Table] = []
        n_held = n_joined = 0
        for part in self.parts:
            for batch in part.batches(columns, n_rows):
                held.append(self._conformed(batch, part, columns))
                if 2 * (n_held := n_held + len(batch)) > n_rows:
                    table, held, n_held, n_joined = pa.concat_tables(held), [], 0, 0
                    yield table
                elif len(held) - n_joined == MAX_HELD:
                    held[n_joined:] = [pa.concat_tables(held[n_joined:]).combine_chunks()]
                    n_joined += 1
        if n_held:
            yield pa.concat_tables(held)

    def read(self, columns: list[str]) -> pa.Table:
        if not self.n_rows:
            raise FileError(self.name, "the file has no rows")
        if not columns:
            return pa.table({})
        require(sum(part.least_bytes(columns) for part in self.parts), "the table")
        table = pa.concat_tables(self.tables(columns, READ_ROWS))
        try:
            table.validate(full=True)
        except pa.ArrowInvalid as error:
            raise FileError(self.name, f"the file is damaged ({error})") from None
        return table

    def _conformed(self, batch: pa.RecordBatch, part: TablePart, columns: list[str]) -> pa.Table:
        found, arrays = dict(zip(batch.schema.names, batch.columns, strict=True)), []
        for name in columns:
            kind, values = self.types[name], found.get(name)
            if values is None:
                values = pa.repeat(part.keys.get(name, pa.scalar(None, kind)), len(batch))
            if values.type != kind:
                values = pa.chunked_array([values])
                try:
                    values = as_text(values) if kind == pa.large_string() else _cast(values, kind)
                except pa.ArrowException as error:
                    raise FileError(part.name, f"column {name!r} is no {kind} ({error})") from None
            arrays.append(values)
        return pa.table(arrays, columns)


def _cast(values: Any, kind: Any) -> Any:
    """An integer may be rounded to a float, but nothing may overflow or be cut short."""
    return values.cast(kind, safe=not pa.types.is_floating(kind))


def _plain(kind: Any) -> Any:
    """Writers differ in how they store text, and in the size of a dictionary's codes."""
    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    return pa.large_string() if is_text(kind) else kind
