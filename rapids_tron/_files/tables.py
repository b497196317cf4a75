"""Parquet, Arrow, CSV and TSV files as tables, and their columns by name."""

import re
from collections import Counter
from collections.abc import Collection
from typing import Any

import pyarrow as pa

from .._runtime.host_memory import require
from .delimited import MAX_COLUMNS, Table, read_delimited
from .streams import FileError, Reader

SHOWN_COLUMNS = 12
VALUE_BYTES = {"DOUBLE": 8, "INT64": 8, "FLOAT": 4}


def read_table(reader: Reader, known: Collection[str] = (), header: bool | None = None) -> Table:
    if reader.format == "text":
        return checked(read_delimited(reader, {name.casefold() for name in known}, header))
    if "Excel" in reader.format:
        cause = f"this is a {reader.format} file; save the sheet as CSV, or zip one file alone"
        raise FileError(reader.name, cause)
    return checked(read_stored(reader))


def read_stored(reader: Reader) -> Table:
    """A Parquet or Arrow file."""
    source = reader.path if reader.is_plain_file else pa.BufferReader(reader.everything())
    try:
        if reader.format == "Parquet":
            import pyarrow.parquet as pq

            file = pq.ParquetFile(source)
            require(_least_bytes(file.metadata), "the table")
            table = file.read()
        else:
            opener = pa.ipc.open_file if reader.format == "Arrow" else pa.ipc.open_stream
            table = opener(source).read_all()
        table.validate(full=True)
    except MemoryError:
        raise
    except (pa.ArrowException, OSError) as error:
        raise FileError(reader.name, f"the {reader.format} file is damaged ({error})") from None
    # pandas and Dask store a frame's index as a column, which is no feature.
    unnamed = [
        name
        for name in table.schema.names
        if re.fullmatch(r"__(index_level_\d+|null_dask_index)__", name)
    ]
    index = (table.schema.pandas_metadata or {}).get("index_columns", ())
    hidden = tuple(name for name in index if isinstance(name, str) and name not in unnamed)
    return Table(reader.name, table.drop_columns(unnamed), hidden=hidden)


def _least_bytes(parquet: Any) -> int:
    """What the values take once read, by a Parquet file's own counts."""
    groups = map(parquet.row_group, range(parquet.num_row_groups))
    chunks = (group.column(j) for group in groups for j in range(group.num_columns))
    return sum(chunk.num_values * VALUE_BYTES.get(chunk.physical_type, 1) for chunk in chunks)


def checked(table: Table) -> Table:
    if (n_columns := table.columns.num_columns) > MAX_COLUMNS:
        raise FileError(table.name, f"{n_columns:,} columns, and the limit is {MAX_COLUMNS:,}")
    for name, count in Counter(table.columns.schema.names).most_common(1):
        if count > 1:
            raise FileError(table.name, f"two columns are named {name!r}")
    if not table.columns.num_rows:
        raise FileError(table.name, "the file has no rows")
    return table


def listing(table: Table) -> str:
    names = table.columns.schema.names
    return ", ".join(names[:SHOWN_COLUMNS]) + ", ..." * (len(names) > SHOWN_COLUMNS)


def match_names(table: Table, wanted: list[str]) -> list[str | None]:
    """The table's own name for each: the same, or else the only one that differs just in case."""
    names = table.columns.schema.names
    exact, folded = set(names), dict[str, str | None]()
    for name in names:
        folded[name.casefold()] = None if name.casefold() in folded else name
    return [name if name in exact else folded.get(name.casefold()) for name in wanted]


def find_column(table: Table, wanted: str) -> str:
    """By name, or by position from 0; negative positions count from the end."""
    every_name = table.columns.schema.names
    names = [name for name in every_name if table.separator or name not in table.hidden]
    if found := match_names(table, [wanted])[0]:
        return found
    if re.fullmatch(r"-?[0-9]+", wanted) and -len(names) <= int(wanted) < len(names):
        return names[int(wanted)]
    raise FileError(table.name, f"there is no column {wanted!r}; there are {listing(table)}")
