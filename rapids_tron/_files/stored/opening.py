"""A path, or any of Arrow's tables, as a `StoredTable`."""

import copy
import os
import tempfile
import warnings
from collections.abc import Collection, Mapping
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.dataset as ds
from pyarrow.fs import LocalFileSystem

from .. import cells
from ..delimited import Table, read_delimited
from ..streams import FileError, Reader
from . import folders
from .parts import File, Scanned, TablePart
from .table import StoredTable


def open_path(
    path: str, known: Collection[str] = (), header: bool | None = None, encoding: str | None = None
) -> StoredTable | Table:
    """Text is read at once, and its cells are yet to be converted. See `open_file`."""
    if not os.path.isdir(path):
        with Reader(path, encoding) as reader:
            return open_file(reader, known, header)
    if folders.logged_format(folders.table_root(path)) == "Delta":
        rows = folders.delta_rows(path)
        return _of_dataset(rows, path) if isinstance(rows, ds.Dataset) else _spooled(rows)
    if any(map(folders.form_of, files := folders.files_of(path))):
        return StoredTable(path, folders.parts_of(path, files))
    return folders.read_text_parts(path, files, _folded(known), header, encoding)


def open_file(reader: Reader, known: Collection[str], header: bool | None) -> StoredTable | Table:
    """`known` holds names that mark a row of text as the header."""
    if reader.format == "text":
        return read_delimited(reader, _folded(known), header)
    if "Excel" in reader.format:
        cause = f"this is a {reader.format} file; save the sheet as CSV, or zip one file alone"
        raise FileError(reader.name, cause)
    if reader.is_plain_file:
        return StoredTable(reader.name, [File.at(LocalFileSystem(), reader.path, reader.format)])
    content = reader.everything()
    return StoredTable(
        reader.name, [File(reader.name, reader.format, lambda: pa.BufferReader(content))]
    )


def _folded(names: Collection[str]) -> set[str]:
    return {name.casefold() for name in names}


def open_table(X: Any, kinds: Mapping[str, str | None]) -> StoredTable:
    """For the estimators. `kinds` is what is known of a text file's columns: see `cells`."""
    if isinstance(X, str | os.PathLike):
        X = open_path(os.fspath(X), kinds)
    if isinstance(X, StoredTable):
        return X
    if isinstance(X, ds.Dataset):
        return _of_dataset(X, "the Dataset")
    if isinstance(X, ds.Scanner | pa.RecordBatchReader):
        return _spooled(X.to_reader() if isinstance(X, ds.Scanner) else X)
    table = StoredTable(
        "the table", [Scanned(ds.dataset(_typed(X, kinds) if isinstance(X, Table) else X))]
    )
    table.is_in_memory = True
    return table


def _typed(text: Table, kinds: Mapping[str, str | None]) -> pa.Table:
    names = [name for name in text.columns.schema.names if name not in text.hidden]
    table = cells.convert(
        text, {name: kinds.get(name) for name in names}, None, cells.targets, None
    ).X

    def whole(column: Any) -> Any:
        try:
            return column.cast(pa.int64()) if column.type == pa.float64() else column
        except pa.ArrowInvalid:
            return column

    return pa.table(list(map(whole, table.columns)), names)


def _spooled(reader: Any) -> StoredTable:
    """A scanner may be dear to run again, or give other rows, so a temporary file keeps them."""
    spool = tempfile.NamedTemporaryFile(prefix="rapids_tron-rows-")  # noqa: SIM115
    with pa.ipc.new_stream(spool.name, reader.schema) as writer:
        for batch in reader:
            writer.write_batch(batch)
    # The file lasts as long as the part that can open it.
    return StoredTable(
        "the scanner", [File("the scanner", "Arrow stream", lambda: pa.OSFile(spool.name))]
    )


def _of_dataset(dataset: Any, name: str) -> StoredTable:
    """Arrow's scanner reads far ahead of a slow consumer, so Parquet files are read directly."""
    parts, given = _plain_parts(dataset), dataset.schema
    table = StoredTable(name, parts or [Scanned(dataset)], may_lack=True)
    files = getattr(dataset, "files", [])
    _check_log(dataset, files)
    held = {*table.names, *_folder_keys(files)}
    first = parts[0].describe()[0] if parts else given
    # Arrow takes the schema from the first file. One that has less than that has been chosen.
    if unseen := sorted(held - {*given.names, *first.names, *table.hidden}):
        warnings.warn(
            f"The files hold the columns {unseen}, which the Dataset's schema lacks, and so they "
            "are left out. To read all, pass the folder's path in place of the Dataset.",
            stacklevel=2,
        )
    inferred = dict(zip(first.names, first.types, strict=True))
    # Where the files' types have no common one, each is cast to the Dataset's, as Arrow would.
    widened = {name: kind for name, kind in table.types.items() if name not in table.faults}
    table.faults.clear()
    table.types = {
        name: widened.get(name, kind) if inferred.get(name) == kind else kind
        for name, kind in zip(given.names, given.types, strict=True)
    }
    return table


def _folder_keys(files: list[str]) -> set[str]:
    """Those below the folder that holds all the files."""
    depth = len(os.path.commonpath([files[0], files[-1]])) if files else 0
    return {key for file in files for key in folders.keys_in(file[depth:])}


def _check_log(dataset: Any, files: list[str]) -> None:
    """Arrow alone lists the files that such a table's log has replaced, beside the live ones."""
    if not (files and isinstance(dataset.filesystem, LocalFileSystem)):
        return
    root = folders.table_root(Path(files[0]).parent)
    if not (form := folders.logged_format(root)):
        return
    given = set(map(os.path.abspath, files))
    folder = os.path.commonpath([os.path.dirname(file) for file in given])
    if given != set(ds.dataset(folder, pa.schema([])).files):  # so the user has chosen them
        return
    if form != "Delta":
        raise FileError(str(root), f"{form} tables are not read; export the live rows to Parquet")
    live = folders.delta_rows(str(root))
    if not (isinstance(live, ds.Dataset) and given <= {str(root / file) for file in live.files}):
        cause = (
            "this is a Delta table, and the Dataset has its dead rows too; pass the folder's path"
        )
        raise FileError(str(root), cause)


def _plain_parts(dataset: Any) -> list[TablePart]:
    """None, unless it is just whole Parquet files, which need no key."""
    is_parquet = isinstance(getattr(dataset, "format", None), ds.ParquetFileFormat)
    if not is_parquet or dataset._scan_options or not dataset.filesystem:
        return []
    parts: list[TablePart] = []
    types = dict(zip(dataset.schema.names, dataset.schema.types, strict=True))
    for fragment in dataset.get_fragments():
        part = File.at(dataset.filesystem, fragment.path, "Parquet")
        if part.first_stamp[0] == 0:
            continue
        try:
            own = copy.copy(fragment)  # the Dataset's would keep the file's footer for good
            if own.num_row_groups != own.metadata.num_row_groups:
                return []
        except (pa.ArrowException, OSError) as error:
            raise FileError(fragment.path, f"the Parquet file is damaged ({error})") from None
        keys = ds.get_partition_keys(fragment.partition_expression).items()
        part.keys = {key: pa.scalar(value, types[key]) for key, value in keys if key in types}
        parts.append(part)
    return [] if parts and _needs_options(parts[0], dataset) else parts


def _needs_options(part: TablePart, dataset: Any) -> bool:
    """Such as the keys to encrypted files, which a Dataset keeps to itself."""
    try:
        with closing(part.batches(dataset.schema.names, 1)) as batches:  # type: ignore[type-var]
            next(batches, None)
    except FileError:
        with suppress(pa.ArrowException, OSError):
            return bool(dataset.head(1))
    return False
