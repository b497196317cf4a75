"""Percolator's tab-separated tables."""

import warnings
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .._files.outputs import FORMULA, FORMULA_WARNING
from .._runtime.threads import ThreadPool
from .hashing import as_strings, bytes_of
from .matches import Matches
from .ranking import Ranking

NUMBERS = "score", "q-value", "posterior_error_prob"
ORDER = "PSMId", "filename", *NUMBERS, "peptide", "proteinIds", "rt"


def _with_numbers(text: pa.Table, ranking: Ranking, at: np.ndarray) -> pa.Table:
    numbers = ranking.scores[at].astype(float), ranking.q[at], ranking.error_probabilities[at]
    columns = dict(zip((*text.schema.names, *NUMBERS), (*text.columns, *numbers), strict=True))
    return pa.table({name: columns[name] for name in ORDER if name in columns})


def result_table(matches: Matches, ranking: Ranking, targets: bool) -> pa.Table:
    at = np.flatnonzero(ranking.is_target == targets)
    return _with_numbers(matches.text.take(ranking.rows[at], list(ORDER)), ranking, at)


def six_digits(values: np.ndarray) -> pa.Array:
    """float32 prints so many as they are."""
    with np.errstate(divide="ignore", invalid="ignore"):
        unit = 10 ** (np.floor(np.log10(abs(values), dtype=float)).clip(min=-30) - 5)
        return pa.array((np.round(values / unit) * unit).astype(np.float32)).cast(pa.string())


def _as_text(column: Any, separator: str, may_have_tabs: bool) -> Any:
    if pa.types.is_floating(column.type):
        return six_digits(column.to_numpy())
    column = inert(as_strings(column), may_have_tabs)
    return column if separator == "\t" else pc.replace_substring(column, "\t", separator)


def inert(column: pa.Array, may_have_tabs: bool) -> pa.Array:
    """Text that keeps to its field and its line, and that a spreadsheet will not run."""
    # Looking at the bytes spares most columns the patterns, which are far slower.
    text, edges = bytes_of(column)
    breaks = "[\n\r]" if may_have_tabs else "[\t\n\r]"
    if (text <= ord("\r")).any() and (example := _first_match(column, breaks)):
        warnings.warn(
            f"tabs and line breaks, as in {example!r}, are written as spaces", stacklevel=1
        )
        column = pc.replace_substring_regex(column, breaks, " ")
    firsts = np.append(text, np.uint8(0))[np.append(edges, np.flatnonzero(text == ord("\t")) + 1)]
    formula = f"(^|\t)({FORMULA})"
    if np.isin(firsts, list(b"=+-@")).any() and (example := _first_match(column, formula)):
        warnings.warn(FORMULA_WARNING.format(example), stacklevel=1)
        column = pc.replace_substring_regex(column, formula, r"\1'\2")
    return column


def _first_match(column: Any, pattern: str) -> str | None:
    found = column.filter(pc.match_substring_regex(column, pattern))
    return found[0].as_py()[:40] if len(found) else None


def as_bytes(strings: pa.Array) -> Any:
    """One after the other."""
    return bytes_of(strings)[0].data


def _lines(columns: list[Any]) -> Any:
    lines = pc.binary_join_element_wise(*columns, "\t")
    return as_bytes(pc.binary_join_element_wise(lines, "", "\n"))


def _header(names: list[str]) -> bytes:
    return "\t".join(inert(pa.array(names), False).to_pylist()).encode() + b"\n"


def write_results(
    file: IO[bytes],
    matches: Matches,
    ranking: Ranking,
    targets: bool,
    with_rt: bool,
    separator: str,
    threads: ThreadPool,
) -> None:
    names = [name for name in ORDER if name in (*NUMBERS, *matches.text.types) and name != "rt"]
    kept, names = np.flatnonzero(ranking.is_target == targets), names + ["rt"] * with_rt

    def lines(batch: tuple[slice, pa.Table]) -> Any:
        table = _with_numbers(batch[1], ranking, kept[batch[0]])
        return _lines(
            [
                _as_text(table[name], separator, name == "proteinIds")
                if name in table.schema.names
                else "nan"
                for name in names
            ]
        )

    ranking.error_probabilities  # noqa: B018  (once, before the threads ask)
    file.write(_header(names))
    file.writelines(threads.stream(lines, matches.text.batches(ranking.rows[kept], names)))


def write_proteins(file: IO[bytes], table: pa.Table) -> None:
    *columns, peptides = (_as_text(column, "\t", False) for column in table.columns)
    file.write(_header(table.schema.names))
    file.write(_lines([*columns, pc.binary_join_element_wise(peptides, "", " ")]))


class PinWriter:
    """The input as one .pin file, with its numbers in full."""

    def __init__(self, file: IO[bytes]) -> None:
        self.file, self.names = file, list[str]()

    def write(self, table: pa.Table) -> None:
        if not self.names:
            self.names = table.schema.names
            self.file.write(_header(self.names))
        if table.schema.names != self.names:
            raise ValueError("-J needs the same columns in every input")
        ids, labels, *others = table.columns
        labels = pc.if_else(labels, 1, -1) if labels.type == pa.bool_() else labels
        columns = [c.cast(pa.int8()) if c.type == pa.bool_() else c for c in (ids, labels, *others)]
        cells = [inert(as_strings(c), at == len(columns) - 1) for at, c in enumerate(columns)]
        self.file.write(_lines(cells))
