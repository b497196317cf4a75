"""CSV and TSV as people save them: finding the separator, the header and the first row."""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from .numerals import NUMBER_LIKE
from .streams import MAX_LINE_BYTES, FileError, Reader

SEPARATORS = "\t;|, "  # in order of preference
SNIFFED_ROWS = 200
MAX_COLUMNS = 1_000_000
ROW_NAMES = "(row names)"  # stands for the name that a first column lacks
Record = tuple[int, int, list[str]]  # first line, last line, cells


class NoRowsError(FileError):
    pass


class Table(NamedTuple):
    name: str
    columns: pa.Table
    has_header: bool = True
    separator: str | None = None  # of a text file, whose cells are all still text
    line_of: Callable[[int], int] | None = None
    hidden: tuple[str, ...] = ()  # the columns that are an index
    rows: Any = None  # the file's, if only some are kept

    def place(self, row: int | None) -> str:
        if row is None:
            return ""
        row = row if self.rows is None else int(self.rows[row])
        return f"row {row + 1}: " if self.line_of is None else f"line {self.line_of(row)}: "


def _records(text: bytes, separator: str) -> Iterator[Record]:
    """The rows that hold anything, comments aside."""
    csv.field_size_limit(max(csv.field_size_limit(), MAX_LINE_BYTES))
    lines = io.TextIOWrapper(io.BytesIO(text), "utf-8", newline="\n")
    reader, first = csv.reader(lines, delimiter=separator, skipinitialspace=True), 1
    for cells in reader:
        cells = [cell.strip() for cell in cells]
        if any(cells):
            yield first, reader.line_num, cells
        first = reader.line_num + 1


def _head(text: bytes, separator: str) -> list[Record]:
    return list(itertools.islice(_records(text, separator), SNIFFED_ROWS))


def _is_number(cell: str) -> bool:
    return bool(NUMBER_LIKE.fullmatch(cell))


def _separator(text: bytes) -> str:
    """The one that cuts the rows alike; of several, that which gives the most numbers."""
    if stated := re.match(rb'"?sep=([\t;|, ])"?\n', text):  # Excel's own mark
        return stated[1].decode()

    def merit(separator: str) -> tuple[bool, float]:
        records = _head(text, separator)
        rows = [cells for _, _, cells in records[len(records) // 2 :]]
        widths = Counter(map(len, rows))
        width, count = max(widths.items(), key=lambda pair: pair[1], default=(0, 0))
        rows = [[cell for cell in cells if cell] for cells in rows]
        numbers = sum(sum(map(_is_number, cells)) for cells in rows if len(cells) > 1)
        share = numbers / max(1, sum(map(len, rows)))
        # Spaces are common within text.
        is_even = width > 1 and count > 0.8 * len(rows) and (separator != " " or share >= 0.5)
        return is_even or share >= 0.5, share

    return max(SEPARATORS, key=merit)


def _find_header(
    name: str, records: list[Record], width: int, known: Collection[str], stated: bool | None
) -> tuple[list[str] | None, int]:
    """The header's cells, if there is one, and the number of lines before the data."""
    later = [cells for _, _, cells in records[len(records) // 2 :] if len(cells) == width]
    numeric = [j for j in range(width) if 2 * sum(_is_number(row[j]) for row in later) > len(later)]
    n_filled = max((sum(map(bool, row)) for row in later), default=width)
    for first, last, cells in records:
        filled = [cell for cell in cells if cell]
        is_known = any(cell.casefold() in known for cell in filled)
        is_title = len(filled) < min(3, n_filled) and not _is_number(filled[0]) and not is_known
        if is_title or (not is_known and re.match(r"#( |$)", filled[0]) and len(cells) != width):
            continue
        judged = [cells[j] for j in numeric if j < len(cells) and cells[j]]
        n_words = sum(not _is_number(cell) for cell in judged)
        # As the names that pandas gives do.
        counts_up = len(filled) > 2 and filled == [str(j) for j in range(len(filled))]
        if stated is None and not is_known and 0 < n_words <= len(judged) / 2:
            cause = "this line has both numbers and words; say --header or --no-header"
            raise FileError(name, cause, first)
        # Where all is text, names are what does not come again.
        others = (row for at, _, row in records if at > first)
        is_unique = not numeric and not any(
            a == b for row in others for a, b in zip(cells, row, strict=False)
        )
        is_header = (is_known or n_words or counts_up or is_unique) if stated is None else stated
        return (cells, last) if is_header else (None, first - 1)
    raise FileError(name, "there is no table here")


def _after_lines(text: bytes, n_lines: int) -> int:
    at = 0
    for _ in range(n_lines):
        at = text.index(b"\n", at) + 1
    return at


def read_delimited(reader: Reader, known: Collection[str], header: bool | None) -> Table:
    """`known` holds names, case-folded, that mark a row as the header."""
    reader.is_held = True
    text, name = b"".join(block for block, _ in reader.utf8_blocks()), reader.name
    if b"\0" in text:
        raise FileError(name, "this is not text", 1 + text.count(b"\n", 0, text.index(b"\0")))
    separator = _separator(text)
    if separator == " ":
        text = re.sub(rb"(?m)^ +| +$| (?= )", b"", text)
    elif f'{separator} "'.encode() in text:  # PyArrow sees a quote only at the start of a cell
        text = text.replace(f'{separator} "'.encode(), f'{separator}"'.encode())
    records = _head(text, separator)
    if not records:
        raise NoRowsError(name, "the file has no rows")
    width = Counter(len(cells) for _, _, cells in records[len(records) // 2 :]).most_common(1)[0][0]
    if width > MAX_COLUMNS:
        raise FileError(name, f"{width:,} columns, and the limit is {MAX_COLUMNS:,}")
    names, skipped = _find_header(name, records, width, known, header)

    def data_records() -> Iterator[Record]:
        return (record for record in _records(text, separator) if record[0] > skipped)

    def is_comment(cells: list[str]) -> bool:
        return len(cells) != width and cells[0].startswith("#")

    def line_of(row: int) -> int:
        lines = (first for first, _, cells in data_records() if not is_comment(cells))
        return next(itertools.islice(lines, row, None), skipped + 1)

    if next(data_records(), None) is None:
        raise NoRowsError(name, "the file has a header but no rows")
    try:
        columns = _cells(memoryview(text)[_after_lines(text, skipped) :], separator, width)
    except pa.ArrowInvalid as error:
        for first, _, cells in data_records():
            if len(cells) != width and not is_comment(cells):
                raise FileError(
                    name, f"{len(cells)} cells, where others have {width}", first
                ) from None
        raise FileError(name, f"the table cannot be read ({error})") from None
    table = _named(name, columns, names, skipped)
    hidden = (ROW_NAMES,) * (table.schema.names[:1] == [ROW_NAMES])
    return Table(name, table, names is not None, separator, line_of, hidden)


def _cells(text: memoryview, separator: str, width: int) -> list[Any]:
    """Each column as trimmed text, without the empty rows."""

    def on_uneven_row(row: Any) -> str:
        is_empty = not row.text.replace(separator, "").strip(' \t"')
        return "skip" if is_empty or row.text.lstrip().startswith("#") else "error"

    names = [str(j) for j in range(width)]
    table = pyarrow.csv.read_csv(
        pa.BufferReader(pa.py_buffer(text)),
        pyarrow.csv.ReadOptions(column_names=names, block_size=MAX_LINE_BYTES),
        pyarrow.csv.ParseOptions(
            delimiter=separator, newlines_in_values=True, invalid_row_handler=on_uneven_row
        ),
        pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
    )
    columns = [pc.utf8_trim_whitespace(column) for column in table.columns]
    is_filled = pc.not_equal(columns[0], "")
    for column in columns[1:]:
        if pc.all(is_filled).as_py():
            return columns
        is_filled = pc.or_(is_filled, pc.not_equal(column, ""))
    return [column.filter(is_filled) for column in columns]


def _named(name: str, columns: list[Any], names: list[str] | None, line: int) -> pa.Table:
    """Leave out the empty columns that pad a sheet."""
    is_empty = [not pc.any(pc.not_equal(column, "")).as_py() for column in columns]
    if names is None:
        filled = [j for j, empty in enumerate(is_empty) if not empty] or [0]
        kept = columns[filled[0] : filled[-1] + 1]
        return pa.table(kept, [str(j) for j in range(len(kept))])
    if len(names) == len(columns) - 1 and not is_empty[-1]:  # R's row names
        names = ["", *names]
    if any(names[len(columns) :]):
        raise FileError(name, f"{len(names)} names, but the rows have {len(columns)} cells", line)
    pairs = list(zip(itertools.chain(names, itertools.repeat("")), columns, is_empty, strict=False))
    if not pairs[0][0] and not is_empty[0]:
        pairs[0] = ROW_NAMES, *pairs[0][1:]
    if any(not title and not empty for title, _, empty in pairs):
        raise FileError(name, "a column with values has no name", line)
    return pa.table(
        [column for title, column, _ in pairs if title], [title for title, _, _ in pairs if title]
    )
