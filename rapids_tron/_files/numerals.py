"""Numbers as spreadsheets write them: decimal commas, thousands marks and TRUE or FALSE."""

import re
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

SPACES = " \u00a0\u202f'\u2019"  # and apostrophes: thousands marks that cannot be mistaken
# Loose, and only for telling a header from data. Missing values count, being no names.
NUMBER_LIKE = re.compile(
    rf"[-+\u2212]?[.,]?\d[\d.,{SPACES}]*(e[-+]?\d+)?%?|[-+]?inf|true|false|nan?|n/a|null|\?",
    re.IGNORECASE,
)


def _pattern(decimal: str) -> str:
    thousands = "," if decimal == "." else "."
    whole = rf"(\d+|[1-9]\d{{0,2}}([{thousands}{SPACES}]\d{{3}})+)"
    return rf"^[-+\x{{2212}}]?({whole}([{decimal}]\d*)?|[{decimal}]\d+)([eE][-+]?\d+)?$"


def _fits(column: Any, decimal: str) -> Any:
    return pc.match_substring_regex(column, _pattern(decimal))


def decimal_mark(columns: list[Any], separator: str) -> tuple[str, tuple[int, int] | None]:
    """The file's decimal mark; and if no cell settles it, the column and row of one in doubt."""
    marks = "[,.]" if separator == ";" else ","
    if not any(pc.any(pc.match_substring_regex(column, marks)).as_py() for column in columns):
        return ".", None
    votes, doubt = {".": 0, ",": 0}, None
    for j, column in enumerate(columns):
        point, comma = _fits(column, "."), _fits(column, ",")
        votes["."] += pc.sum(pc.and_not(point, comma)).as_py()
        votes[","] += pc.sum(pc.and_not(comma, point)).as_py()
        either = pc.and_(pc.and_(point, comma), pc.match_substring_regex(column, "[,.]"))
        if doubt is None and (row := pc.index(either, True).as_py()) >= 0:
            doubt = j, row
    return max(votes, key=votes.__getitem__), None if any(votes.values()) else doubt


def to_floats(column: Any, decimal: str = ".") -> np.ndarray:
    """NaN for each cell that is not a number."""
    if decimal == ".":
        try:
            return column.cast(pa.float64()).to_numpy(zero_copy_only=False)
        except pa.ArrowInvalid:
            pass
    column = column.dictionary_encode()  # a column of words then costs little
    column = column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column
    return (
        _spelled_floats(column.dictionary, decimal)
        .take(column.indices)
        .to_numpy(zero_copy_only=False)
    )


def _spelled_floats(column: Any, decimal: str) -> Any:
    for word, digit in (("true", "1"), ("false", "0")):
        column = pc.if_else(pc.equal(pc.utf8_lower(column), word), digit, column)
    column = pc.if_else(_fits(column, decimal), column, "nan")
    column = pc.replace_substring_regex(
        column, f"^\\+|[{',' if decimal == '.' else '.'}{SPACES}]", ""
    )
    column = pc.replace_substring(pc.replace_substring(column, decimal, "."), "\u2212", "-")
    return column.cast(pa.float64())
