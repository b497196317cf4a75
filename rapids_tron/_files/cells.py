"""What the cells of a table file stand for: numbers, missing values, levels, lists and labels."""

import re
import unicodedata
import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .._data.encoding import Encoding
from .._data.reviews import FEW_LEVELS, NUMBERS_SHARE
from .._data.tables import LISTS, as_text, is_number, is_text, value_type
from .._data.vectors import is_vector
from .delimited import Table
from .numerals import decimal_mark, to_floats
from .streams import FileError

# What a column is known to hold: numbers; or levels that are text, numbers, or either.
NUMBERS, TEXT, NUMBERED, LEVELS = "numbers", "text", "numbered", "levels"
NULLS = ["", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "null", "NULL"]
MISSING = [*NULLS, "na", "NAN", "Null", "None", "<NA>", "\\N", "?", "-", "."]  # among numbers
AMOUNT = r"^[-+(]?([$€£¥] ?[-\d.,]+|[\d.,]+ ?[%$€£¥])\)?$"
LOOKALIKES = "{!a} and {!a} differ only in case, Unicode form or a final period"
SHOWN_PROBLEMS = 20


class CellError(Exception):
    """Its arguments are the row, or None, and the cause."""


class Cells(NamedTuple):
    X: pa.Table
    y: np.ndarray | None
    offset: np.ndarray | None


def convert(
    table: Table,
    features: Mapping[str, str | None],
    label: str | None,
    read_label: Callable[[Table, str, str], np.ndarray | None],
    decimal: str | None,
    imputes: bool = True,
    offset: str | None = None,
) -> Cells:
    """`features` says what each holds, or None to find out. One error names every problem."""
    problems: list[tuple] = []

    def attempt(read: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return read(table, *arguments)
        except CellError as problem:
            problems.append(problem.args)

    if table.separator and not decimal:
        used = [name for name, kind in features.items() if kind != TEXT]
        used += filter(None, (label, offset))
        decimal = attempt(_decimal_mark, used)
    if table.separator:
        attempt(_refuse_totals)
    mark = decimal or "."
    columns = [attempt(_feature, *pair, mark, imputes) for pair in features.items()]
    y = None if label is None else attempt(read_label, label, mark)
    offsets = None if offset is None else attempt(_offsets, offset, mark)
    if problems:
        found = [f"{table.place(row)}{cause}" for row, cause in problems[:SHOWN_PROBLEMS]]
        found += [f"and {len(problems) - len(found)} more"] * (len(problems) > len(found))
        raise FileError(table.name, "; ".join(found))
    return Cells(pa.table(columns, list(features)), y, offsets)


def kinds_of(encoding: Encoding, names: list[str]) -> dict[str, str | None]:
    """What the columns of a fitted model hold."""
    kinds = {term.column: NUMBERED if term.is_numeric else TEXT for term in encoding.levels}
    return {name: kinds.get(at, NUMBERS) for at, name in enumerate(names)}


def _decimal_mark(table: Table, names: list[str]) -> str:
    mark, doubt = decimal_mark([table.columns[name] for name in names], table.separator or "")
    if doubt:
        cell = table.columns[names[doubt[0]]][doubt[1]].as_py()
        raise CellError(
            doubt[1], f"{cell!r} could have a decimal mark or a thousands mark, so give --decimal"
        )
    return mark


def _refuse_totals(table: Table) -> None:
    last = table.columns.num_rows - 1
    for column in table.columns.columns:
        word = column[last].as_py()
        is_total = re.fullmatch(r"(grand )?(total|sum)s?:?", word.lower())
        if is_total and pc.index(column, word).as_py() == last:
            raise CellError(last, f"this looks like a row of totals ({word!r}), so remove it")


def _is_among(column: Any, words: list[str]) -> np.ndarray:
    return pc.is_in(column, pa.array(words, column.type)).to_numpy()


def _shown(column: Any, row: Any) -> str:
    return repr(str(column[int(row)].as_py())[:40])


def _feature(table: Table, name: str, kind: str | None, decimal: str, imputes: bool) -> Any:
    column = table.columns[name]
    if table.separator:
        return _from_text(column, name, kind, decimal, imputes)
    stored = value_type(column)
    if (isinstance(stored, LISTS) and is_number(stored.value_type)) or is_vector(stored):
        return column
    if is_text(stored) and kind in (NUMBERS, NUMBERED):
        raise CellError(None, f"column {name!r} holds text, but the model has numbers there")
    if kind == TEXT and is_number(stored):
        return column.cast(pa.large_string())
    is_category = kind is None and pa.types.is_dictionary(column.type)
    if (
        is_text(stored)
        or is_category
        or (kind not in (None, NUMBERS) and not pa.types.is_nested(stored))
    ):
        return column
    if not is_number(stored):
        raise CellError(
            None, f"column {name!r} holds {stored}, so give it to --ignore or --categorical"
        )
    _check_numbers(column, name, column.cast(pa.float64(), False).to_numpy(), imputes)
    return column


def _from_text(column: Any, name: str, kind: str | None, decimal: str, imputes: bool) -> Any:
    if kind != TEXT:
        numbers = to_floats(column, decimal)
        is_word = np.isnan(numbers)
        if is_word.any():
            is_word &= ~_is_among(column, MISSING)
        if kind == NUMBERED:  # a word is then an unseen level, as infinity is
            return np.where(is_word, np.inf, numbers)
        if kind == LEVELS and (is_word.any() or _is_spelled(column, numbers)):
            return _levels(column)
        if not is_word.any():
            return _check_numbers(column, name, numbers, imputes or kind == LEVELS)
        if kind == NUMBERS or _looks_like_numbers(column, numbers, is_word):
            cause = f"{_shown(column, row := is_word.argmax())} in column {name!r} is not a number"
            raise CellError(
                row,
                cause
                + ", so mend it, or give the column to --categorical or --ignore" * (not kind),
            )
    return _levels(column)


def _levels(column: Any) -> Any:
    return pc.if_else(_is_among(column, NULLS), None, column)


def _looks_like_numbers(column: Any, numbers: np.ndarray, is_word: np.ndarray) -> bool:
    """Whether the words are strays, and no levels such as the "5+" of a column of 1, 2, 3 and 4."""
    is_value, words = ~np.isnan(numbers), pc.value_counts(column.filter(is_word))
    n_numbers, counts = len(np.unique(numbers[is_value])), words.field("counts").to_numpy()
    if n_numbers + len(words) <= FEW_LEVELS:
        return bool(is_value.sum() > is_word.sum() and counts.min() < max(2, len(column) / 100))
    n_amounts = pc.sum(pc.match_substring_regex(words.field("values"), AMOUNT)).as_py()
    is_mostly_numbers = n_numbers + n_amounts > NUMBERS_SHARE * (n_numbers + len(words))
    return bool(is_value.sum() > is_word.sum() or is_mostly_numbers)


def _is_spelled(column: Any, numbers: np.ndarray) -> bool:
    """Whether a float would lose something of these numbers: leading zeros, or the last digits."""
    if (abs(numbers[np.isfinite(numbers)]) >= 2**53).any():
        return True
    return bool(pc.any(pc.match_substring_regex(pc.unique(column), r"^0\d+$")).as_py())


def _check_numbers(column: Any, name: str, numbers: np.ndarray, imputes: bool) -> np.ndarray:
    if (is_bad := np.isinf(numbers) if imputes else ~np.isfinite(numbers)).any():
        row = int(is_bad.argmax())
        if column[row].as_py() in (None, ""):
            raise CellError(row, f"column {name!r} is empty")
        raise CellError(row, f"{_shown(column, row)} in column {name!r} is not a finite number")
    return numbers


def targets(table: Table, name: str, decimal: str) -> np.ndarray:
    column = table.columns[name]
    if is_text(value_type(column)):
        numbers = to_floats(column := as_text(column), decimal)
    elif is_number(value_type(column)):
        numbers = column.cast(pa.float64(), False).to_numpy()
    else:
        raise CellError(None, f"column {name!r} holds {column.type}, and no numbers")
    return _check_numbers(column, name, numbers, imputes=False)


def _offsets(table: Table, name: str, decimal: str) -> np.ndarray:
    """-∞, the logarithm of no exposure, is left for the model to judge."""
    column = table.columns[name]
    if is_text(value_type(column)):
        is_unexposed = _is_among(pc.utf8_lower(column := as_text(column)), ["-inf", "-infinity"])
    elif pa.types.is_floating(column.type):
        is_unexposed = column.to_numpy() == -np.inf
    else:
        return targets(table, name, decimal)
    column = pc.if_else(is_unexposed, pa.scalar(0).cast(column.type), column)
    offsets = targets(table._replace(columns=pa.table({name: column})), name, decimal)
    return np.where(is_unexposed, -np.inf, offsets)


def spelled_labels(table: Table, name: str, decimal: str) -> np.ndarray:
    """Numbers if they all are, and lose nothing by it; or else the text as the file has it."""
    column = table.columns[name]
    if not is_text(stored := value_type(column)):
        numbers = targets(table, name, decimal)
        if not (pa.types.is_integer(stored) and (abs(numbers) >= 2**53).any()):
            return numbers
    column = pc.fill_null(as_text(column), "")
    if table.separator:
        is_word = np.isnan(numbers := to_floats(column, decimal))
        if not (
            is_word.any() and (is_word & ~_is_among(column, MISSING)).any()
        ) and not _is_spelled(column, numbers):
            return _check_numbers(column, name, numbers, imputes=False)
    if (row := pc.index(column, "").as_py()) >= 0:
        raise CellError(row, f"column {name!r} is empty")
    return column.to_numpy()


def plain_spelling(label: str) -> str:
    return unicodedata.normalize("NFKC", label).casefold().rstrip(".")


def lookalikes(words: Any) -> tuple[str, str] | None:
    spellings: dict[str, str] = {}
    for word in words.drop_null().to_pylist():
        if (first := spellings.setdefault(plain_spelling(word), word)) != word:
            return first, word
    return None


def lookalike_among(words: Any, levels: Any) -> tuple[str, str] | None:
    """One of the words, and a level that it differs from only in case, form or spaces."""

    def squeezed(texts: Any) -> Any:
        texts = pc.utf8_lower(pc.utf8_normalize(texts, "NFKC"))
        return pc.replace_substring_regex(texts, r"\s+|\.$", "")

    places = pc.index_in(squeezed(words), squeezed(levels), skip_nulls=True)
    if (at := pc.index(places.is_valid(), True).as_py()) < 0:
        return None
    return words[at].as_py(), levels[places[at].as_py()].as_py()


def unlabelled(table: Table, name: str) -> np.ndarray:
    """Whether each row's label is empty; or among numbers, a word for a missing one."""
    column = table.columns[name]
    if not is_text(value_type(column)):
        return pc.is_null(column, nan_is_null=True).to_numpy()
    column = pc.fill_null(as_text(column), "")
    if table.separator and (is_missing := _is_among(column, MISSING)).any():
        others = pc.unique(column.filter(~is_missing))
        if any(not np.isnan(to_floats(others, mark)).any() for mark in ".,"):
            return is_missing
    return _is_among(column, [""])


def labels_where_given(
    read_label: Callable[[Table, str, str], np.ndarray], table: Table, name: str, decimal: str
) -> np.ma.MaskedArray | None:
    """Masked in the rows that have none. None if no row has one."""
    is_missing = unlabelled(table, name)
    if is_missing.all():
        return None
    kept = np.flatnonzero(~is_missing)
    try:
        labels = read_label(
            table._replace(columns=table.columns.select([name]).take(kept)), name, decimal
        )
    except CellError as problem:
        row, cause = problem.args
        raise CellError(row if row is None else int(kept[row]), cause) from None
    return np.ma.array(labels[(~is_missing).cumsum() - 1], mask=is_missing)


def outcomes(table: Table, name: str, decimal: str) -> np.ndarray:
    """A binomial's y: shares, or two words."""
    labels = spelled_labels(table, name, decimal)
    return class_labels(table, name, decimal) if labels.dtype.kind == "O" else labels


def without_unlabelled(table: Table, name: str) -> Table:
    if not len(kept := np.flatnonzero(~unlabelled(table, name))):
        raise FileError(table.name, f"column {name!r} is empty in every row")
    if n_left_out := table.columns.num_rows - len(kept):
        warnings.warn(
            f"{table.name}: rows with no label are left out: {n_left_out:,}", stacklevel=1
        )
    return table._replace(columns=table.columns.take(kept), rows=kept)


def class_labels(table: Table, name: str, decimal: str) -> np.ndarray:
    labels = spelled_labels(table, name, decimal)
    if labels.dtype.kind != "O":
        if (is_fraction := labels != labels.round()).any():
            row = int(is_fraction.argmax())
            raise CellError(
                row, f"the class label {labels[row]} is not an integer (regression is -s 11)"
            )
        return labels
    counted = pc.value_counts(pa.array(labels))
    words, counts = counted.field("values"), counted.field("counts").to_numpy()
    if pair := lookalikes(words):
        raise CellError(int(np.argmax(labels == pair[1])), "the labels " + LOOKALIKES.format(*pair))
    is_word = np.isnan(to_floats(words, decimal))
    if (
        table.separator
        and (is_stray := is_word & (counts == 1)).any()
        and 2 * counts[is_word].sum() < len(labels)
    ):
        word = words[int(is_stray.argmax())].as_py()
        cause = f"the label {word!r} stands alone among numbers, and is taken for a class"
        place = table.place(int(np.argmax(labels == word)))
        warnings.warn(f"{table.name}: {place}{cause}", stacklevel=1)
    return labels
