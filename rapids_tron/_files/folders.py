"""A folder of Parquet or Arrow files as one table."""

import os
import re
from typing import Any
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.dataset as ds

from .._data.tables import as_text, is_text, value_type
from .delimited import Table
from .streams import FileError, Reader
from .tables import checked, read_stored

HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"


def read_folder(path: str) -> Table:
    # With a schema given, Arrow only lists the files, and leaves out such as _SUCCESS.
    files = sorted(ds.dataset(path, pa.schema([])).files)
    if not files:
        raise FileError(path, "the folder has no files")
    parts = [_part(file) for file in files]
    keys = [dict(re.findall(r"([^/=]+)=([^/]*)/", os.path.relpath(file, path))) for file in files]
    tables = [part.columns for part in parts]
    for key in dict.fromkeys(key for own in keys for key in own):
        values = _typed([own.get(key, HIVE_NULL) for own in keys])
        for at, (table, value) in enumerate(zip(tables, values, strict=True)):
            if unquote(key) not in table.schema.names:  # Polars also writes it into the file
                tables[at] = table.append_column(unquote(key), pa.repeat(value, len(table)))
    hidden = {name for part in parts for name in part.hidden}
    pairs = zip(files, tables, strict=True)
    owners = {name: file for file, table in pairs for name in table.schema.names}
    for file, table in zip(files, tables, strict=True):
        if lacking := [
            name for name in owners if name not in table.schema.names and name not in hidden
        ]:
            raise FileError(
                file, f"this part lacks the column {lacking[0]!r}, which {owners[lacking[0]]} has"
            )
    try:
        whole = pa.concat_tables(tables, promote_options="permissive")
    except pa.ArrowException as error:
        raise FileError(path, f"the parts' columns are of different types ({error})") from None
    return checked(Table(path, whole, hidden=tuple(hidden)))


def _part(file: str) -> Table:
    with Reader(file) as reader:
        if not reader.format.startswith(("Parquet", "Arrow")):
            raise FileError(file, "a folder must hold only Parquet or Arrow files")
        part = read_stored(reader)
    # Writers differ in how they store text.
    columns = [as_text(c) if is_text(value_type(c)) else c for c in part.columns.columns]
    return part._replace(columns=pa.table(columns, part.columns.schema.names))


def _typed(texts: list[str]) -> Any:
    unquoted = [None if text == HIVE_NULL else unquote(text) for text in texts]
    values = pa.array(unquoted, pa.large_string())
    try:
        return values.cast(pa.int64())
    except pa.ArrowInvalid:
        return values
