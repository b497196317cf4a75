"""The files of a folder, and the columns that its `key=value` folders stand for."""

import os
import re
import sys
from collections.abc import Collection
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.dataset as ds
from pyarrow.fs import LocalFileSystem, SubTreeFileSystem

from ..delimited import NoRowsError, Table, read_delimited
from ..streams import FileError, Reader, binary_format
from .parts import File, TablePart

HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"
# Such a table's folder also holds files that its log has replaced.
LOGS = {"Delta": "_delta_log", "Hudi": ".hoodie", "Iceberg": "metadata/*.metadata.json"}


def logged_format(folder: Any) -> str | None:
    return next((name for name, log in LOGS.items() if any(Path(folder).glob(log))), None)


def table_root(folder: Any) -> Path:
    """The folder that holds a partition's; or else this one."""
    folder = Path(os.path.abspath(folder))
    return next(
        own for own in (folder, *folder.parents) if "=" not in own.name or logged_format(own)
    )


def delta_table(root: Path) -> Any:
    try:
        import deltalake
    except ImportError:
        cause = "this is a Delta table, which needs `pip install deltalake`"
        raise FileError(str(root), cause) from None
    try:
        return deltalake.DeltaTable(root)
    except deltalake.exceptions.DeltaError as error:
        raise FileError(str(root), f"the Delta table cannot be read ({error})") from None


def delta_rows(path: str) -> Any:
    """The live rows of a Delta table, or of a partition's folder: a Dataset, or else a reader."""
    root = table_root(path)
    table, partition = delta_table(root), Path(os.path.abspath(path)).relative_to(root)
    files = SubTreeFileSystem(str(root), LocalFileSystem())
    try:
        dataset = table.to_pyarrow_dataset(filesystem=files)
    except sys.modules["deltalake"].exceptions.DeltaError as error:
        if partition.parts or not hasattr(table, "scan"):
            cause = "a table with deletion vectors or mapped columns is read only as a whole, and"
            raise FileError(path, f"{cause} by deltalake 1.8 or later") from error
        return pa.RecordBatchReader.from_stream(table.scan())
    if not partition.parts:
        return dataset
    below = [own for own in dataset.get_fragments() if Path(own.path).is_relative_to(partition)]
    if not below:
        raise FileError(path, "the Delta table has no live rows in this folder")
    keys = keys_in(f"{partition.as_posix()}/")
    schema = pa.schema(field for field in dataset.schema if field.name not in keys)
    return ds.FileSystemDataset(below, schema, dataset.format, dataset.filesystem)


def files_of(path: str) -> list[str]:
    """Without those of no bytes, which Hive leaves for an empty bucket."""
    if form := logged_format(table_root(path)):
        raise FileError(path, f"{form} tables are not read; export the live rows to Parquet")
    # With a schema given, Arrow only lists the files, and leaves out such as _SUCCESS.
    if not (files := sorted(filter(os.path.getsize, ds.dataset(path, pa.schema([])).files))):
        raise FileError(path, "the folder has no files, or only empty ones")
    return files


def form_of(file: str) -> str | None:
    """None for text."""
    with open(file, "rb") as source:
        return binary_format(source.read(64))


def keys_in(file: str) -> dict[str, str | None]:
    pairs = re.findall(r"([^/=]+)=([^/]*)/", file)
    return {unquote(key): None if text == HIVE_NULL else unquote(text) for key, text in pairs}


def _key_columns(path: str, files: list[str]) -> dict[str, Any]:
    """The text of each key, for each file."""
    keys = [keys_in(os.path.relpath(file, path)) for file in files]
    names = dict.fromkeys(key for own in keys for key in own)
    return {key: pa.array([own.get(key) for own in keys], pa.large_string()) for key in names}


def _typed(texts: Any) -> Any:
    """Integers, unless that would lose a spelling such as 02."""
    try:
        numbers = texts.cast(pa.int64())
    except pa.ArrowInvalid:
        return texts
    return numbers if numbers.cast(texts.type).equals(texts) else texts


def parts_of(path: str, files: list[str]) -> list[TablePart]:
    keys = {key: _typed(texts) for key, texts in _key_columns(path, files).items()}
    parts: list[TablePart] = []
    filesystem = LocalFileSystem()
    for at, file in enumerate(files):
        if not (form := form_of(file)) or "Excel" in form:
            raise FileError(
                file, "a folder must hold only Parquet, ORC or Arrow files, or only text"
            )
        parts.append(part := File.at(filesystem, file, form))
        part.keys = {key: values[at] for key, values in keys.items()}
    return parts


def read_text_parts(
    path: str, files: list[str], known: Collection[str], header: bool | None, encoding: str | None
) -> Table:
    """As Spark writes CSV: each part has the header, if there is one."""
    keys, parts = _key_columns(path, files), list[Table]()
    for at, file in enumerate(files):
        with Reader(file, encoding) as reader:
            if reader.format != "text":
                raise FileError(file, "a folder must hold only text, or only Parquet, ORC or Arrow")
            try:
                part = read_delimited(reader, known, header)
            except NoRowsError:
                continue
        columns, header = part.columns, part.has_header
        for key in (key for key in keys if key not in part.columns.schema.names):
            columns = columns.append_column(
                key, pa.repeat(keys[key][at].as_py() or "", len(columns))
            )
        if parts and columns.schema.names != parts[0].columns.schema.names:
            raise FileError(file, f"this part's columns are not those of {parts[0].name}")
        parts.append(part._replace(columns=columns))
    if not parts:
        raise FileError(path, "the folder's files have no rows")
    return parts[0]._replace(
        name=path, columns=pa.concat_tables(part.columns for part in parts), line_of=None
    )
