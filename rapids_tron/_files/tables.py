"""Parquet, Arrow, CSV and TSV files as features and labels."""

import os
import re
import unicodedata
from collections.abc import Collection
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .._data.inputs import is_arrow_number
from .delimited import Table, read_delimited
from .numerals import decimal_mark, to_floats
from .streams import FileError, Reader

SHOWN_COLUMNS = 12


def read_folder(path: str) -> Table:
    import pyarrow.dataset as ds

    is_arrow = any(name.endswith((".arrow", ".feather", ".ipc")) for name in os.listdir(path))
    try:
        dataset = ds.dataset(path, format="arrow" if is_arrow else "parquet", partitioning="hive")
        return _checked(Table(path, dataset.to_table()))
    except pa.ArrowException as error:
        raise FileError(path, f"this is not a folder of Parquet or Arrow files ({error})") from None


def read_table(reader: Reader, known: Collection[str] = (), header: bool | None = None) -> Table:
    if reader.format == "text":
        return _checked(read_delimited(reader, {name.casefold() for name in known}, header))
    if "Excel" in reader.format:
        raise FileError(reader.name, f"this is a {reader.format} file; save the sheet as CSV")
    source = reader.path if reader.is_plain_file else pa.BufferReader(reader.everything())
    try:
        if reader.format == "Parquet":
            import pyarrow.parquet as pq

            table = pq.ParquetFile(source).read()
        else:
            opener = pa.ipc.open_file if reader.format == "Arrow" else pa.ipc.open_stream
            table = opener(source).read_all()
        table.validate(full=True)
    except (pa.ArrowException, OSError) as error:
        raise FileError(reader.name, f"the {reader.format} file is damaged ({error})") from None
    # pandas stores a frame's index as a column, which is no feature.
    index = [name for name in table.schema.names if re.fullmatch(r"__index_level_\d+__", name)]
    return _checked(Table(reader.name, table.drop_columns(index)))


def _checked(table: Table) -> Table:
    names = table.columns.schema.names
    if len(set(names)) < len(names):
        repeated = next(name for name in names if names.count(name) > 1)
        raise FileError(table.name, f"two columns are named {repeated!r}")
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
    names = table.columns.schema.names
    if found := match_names(table, [wanted])[0]:
        return found
    if re.fullmatch(r"-?[0-9]+", wanted) and -len(names) <= int(wanted) < len(names):
        return names[int(wanted)]
    raise FileError(table.name, f"there is no column {wanted!r}; there are {listing(table)}")


def convert(
    table: Table, features: list[str], label: str | None, decimal: str | None
) -> tuple[pa.Table, np.ndarray | None]:
    """Finite numbers for the features, and labels that are all numbers or all text."""
    if table.separator and not decimal:
        used = [*features, label] if label else features
        decimal, doubt = decimal_mark([table.columns[name] for name in used], table.separator)
        if doubt:
            cell = table.columns[used[doubt[0]]][doubt[1]].as_py()
            cause = f"{cell!r} could have a decimal mark or a thousands mark; give --decimal"
            raise table.error(doubt[1], cause)
    if table.separator:
        _refuse_totals(table)
    X = pa.table([_numbers(table, name, decimal or ".") for name in features], features)
    return X, None if label is None else _labels(table, label, decimal or ".")


def _refuse_totals(table: Table) -> None:
    last = table.columns.num_rows - 1
    for column in table.columns.columns:
        word = column[last].as_py()
        if (
            re.fullmatch(r"(grand )?(total|sum)s?:?", word.lower())
            and pc.index(column, word).as_py() == last
        ):
            raise table.error(last, f"this looks like a row of totals ({word!r}); remove it")


def _is_text(column: Any) -> bool:
    kind = column.type.value_type if pa.types.is_dictionary(column.type) else column.type
    return kind in (pa.string(), pa.large_string(), pa.string_view())


def _numbers(table: Table, name: str, decimal: str) -> Any:
    column, kind = table.columns[name], table.columns[name].type
    if table.separator:
        numbers = to_floats(column, decimal)
    elif is_arrow_number(kind):
        numbers = (
            column.to_numpy()
            if not column.null_count
            else column.cast(pa.float64(), False).to_numpy()
        )
    elif pa.types.is_decimal(kind):
        numbers = column.cast(pa.float64()).to_numpy()
    else:
        raise FileError(table.name, f"column {name!r} holds {kind}, not numbers; --ignore it")
    if table.separator and np.isnan(numbers).all() and column[0].as_py():
        raise table.error(
            0,
            f"column {name!r} holds text such as {column[0].as_py()[:40]!r}; fix it or --ignore it",
        )
    if not np.isfinite(numbers).all():
        raise _bad_cell(table, name, int(np.argmin(np.isfinite(numbers))))
    return numbers


def _bad_cell(table: Table, name: str, row: int) -> FileError:
    cell = table.columns[name][row].as_py()
    if cell in (None, ""):
        return table.error(row, f"column {name!r} is empty")
    return table.error(row, f"{str(cell)[:40]!r} in column {name!r} is not a finite number")


def _labels(table: Table, name: str, decimal: str) -> np.ndarray:
    column = table.columns[name]
    if not _is_text(column):
        return _numbers(table, name, decimal).astype(float)
    column = column.cast(pa.large_string())
    if table.separator and np.isfinite(to_floats(column, decimal)).mean() >= 0.5:
        return _numbers(table, name, decimal)
    if (row := pc.index(pc.fill_null(column, ""), "").as_py()) >= 0:
        raise _bad_cell(table, name, row)
    spellings: dict[str, str] = {}
    for word in pc.unique(column).to_pylist():
        plain = unicodedata.normalize("NFKC", word).casefold().rstrip(".")
        if (first := spellings.setdefault(plain, word)) != word:
            cause = f"the labels {first!a} and {word!a} differ only in case, "
            cause += "Unicode form or a final period"
            raise table.error(pc.index(column, word).as_py(), cause)
    return column.to_numpy()
