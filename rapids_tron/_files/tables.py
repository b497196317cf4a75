"""A table in memory, as the commands take it, and its columns by name."""

import re
from collections.abc import Callable, Collection

import pyarrow as pa

from .delimited import MAX_COLUMNS, Table
from .stored.opening import open_file
from .stored.table import UNNAMED_INDEX, StoredTable, refuse_repeats
from .streams import FileError, Reader

SHOWN_COLUMNS = 12


def read_table(reader: Reader, known: Collection[str] = (), header: bool | None = None) -> Table:
    return in_memory(open_file(reader, known, header), lambda table: table.columns.schema.names)


def in_memory(source: StoredTable | Table, used: Callable[[Table], Collection[str]]) -> Table:
    """`used` names the columns to read, from a table that has no values. The others are null."""
    if isinstance(source, Table):
        return checked(source)
    names = [name for name in source.names if not UNNAMED_INDEX.fullmatch(name)]
    hidden, nulls = tuple(source.hidden & set(names)), pa.nulls(source.n_rows)
    table = checked(Table(source.name, pa.table([nulls] * len(names), names), hidden=hidden))
    wanted = set(used(table))
    found = source.read([name for name in names if name in wanted])
    columns = [found[name] if name in wanted else nulls for name in names]
    return table._replace(columns=pa.table(columns, names))


def checked(table: Table) -> Table:
    if (n_columns := table.columns.num_columns) > MAX_COLUMNS:
        raise FileError(table.name, f"{n_columns:,} columns, and the limit is {MAX_COLUMNS:,}")
    refuse_repeats(table.name, table.columns.schema.names)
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
