"""Percolator's tab-separated input, as Arrow tables with its columns."""

import itertools
import re
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .._runtime.threads import ThreadPool
from .numerals import to_floats
from .streams import FileError, Reader

T = TypeVar("T")
TAB, NEWLINE, SPACE = b"\t\n "
BLANKS = bytes(range(SPACE + 1))
NOT_FINITE = r"(?i)^[-+]?(nan|inf|infinity)$"
UNKNOWN = rf"{NOT_FINITE}|^(|na|none|null)$"
SPECTRUM_ID = r"[A-Za-z].*\d|\d.*[A-Za-z]"  # which Sage writes where it has no scan number
# Metadata, by the names that it may have. It is metadata only in an unbroken run after the label.
METADATA = {
    "scannr": "scan",
    "expmass": "mass",
    "calcmass": "calculated_mass",
    "rt": "rt",
    "retentiontime": "rt",
    "filename": "filename",
    "spectrafile": "filename",
}


class Columns(NamedTuple):
    """Positions in a .pin file or a table like it."""

    metadata: dict[str, int]
    features: range
    peptide: int  # the proteins follow

    @classmethod
    def find(cls, names: list[str], n_numeric: Callable[[int], int]) -> "Columns":
        """`n_numeric(j)` counts the numbers in a row from column j on, for unusual headers."""
        folded, metadata, first = [name.lower() for name in names], {}, 2
        if len(names) < 3 or "label" not in folded[1]:
            raise ValueError(f"the columns must start with an id and Label, not {names[:2]}")
        while first < len(names) and folded[first] in METADATA:
            metadata[METADATA[folded[first]]], first = first, first + 1
        if "peptide" in folded:
            peptide = folded.index("peptide")
        elif folded[-1].startswith("protein"):
            peptide = len(names) - 2
        else:
            peptide = first + n_numeric(first)
        if peptide <= first:
            raise ValueError("there is no feature between the metadata and the peptide")
        if "scannr" in folded[first:peptide]:
            raise ValueError("ScanNr must come before the features")
        return cls(metadata, range(first, peptide), peptide)


def _is_float(text: str) -> bool:
    return not np.isnan(to_floats(pa.array([text.strip()]))[0])


def _direction(
    name: str, line: int, cells: list[str], names: list[str], features: range
) -> dict[str, float] | None:
    weights = to_floats(pa.array(cells[features.start :], pa.string()))
    if len(weights) > len(features) or not np.isfinite(weights).all():
        raise FileError(
            name, "DefaultDirection must have at most one number for each feature", line
        )
    return (
        dict(zip(names[features.start :], weights.tolist(), strict=False))
        if weights.any()
        else None
    )


class PinFile:
    """`forgiving` reads NaN and infinity as 0, and a file with no matches as one."""

    def __init__(self, reader: Reader, forgiving: bool = False) -> None:
        self.name, self.forgiving, blocks = reader.name, forgiving, reader.utf8_blocks()
        head, line = next(blocks, (b"", 1))
        while (
            head.count(b"\n", 0, 1 << 20) < 50
            and len(head) < 1 << 20
            and (more := next(blocks, None))
        ):
            head += more[0]
        filled = (m for m in re.finditer(rb"[^\n]*\n", head) if m[0].strip())
        top = list(itertools.islice(filled, 3))
        rows = [[cell.strip() for cell in match[0].decode().rstrip().split("\t")] for match in top]
        has_direction = len(rows) > 1 and rows[1][0].lower() == "defaultdirection"
        if len(rows) < 2 + has_direction and not forgiving:
            raise FileError(self.name, "the file has no matches")

        def line_at(offset: int) -> int:
            return line + head.count(b"\n", 0, offset)

        names, first = (rows[0], rows[min(1 + has_direction, len(rows) - 1)]) if rows else ([], [])
        try:
            self.columns = (
                Columns.find(names, lambda j: [*map(_is_float, first[j:]), False].index(False))
                if rows
                else None
            )
        except ValueError as error:
            cause = f"{error}; cells are separated by tabs"
            raise FileError(self.name, cause, line_at(top[0].start())) from None
        self.direction, start = None, top[has_direction].end() if rows else len(head)
        if self.columns:
            self.names = [*names[: self.columns.peptide], "Peptide", "Proteins"]
            if has_direction:
                where = self.name, line_at(top[1].start())
                self.direction = _direction(*where, rows[1], self.names, self.columns.features)
        self.blocks = itertools.chain([(head[start:], line_at(start))], blocks)

    def tables(self, threads: ThreadPool, then: Callable[[pa.Table], T]) -> Iterator[T]:
        """`then` of each block. A table ends in the peptide, and the proteins joined by tabs."""

        def parse(block: tuple[bytes, int]) -> tuple[T, int]:
            table = pa.table(self._parse(*block), self.names)
            is_known = abs(table[1].to_numpy()) == 1
            return then(table if is_known.all() else table.filter(is_known)), int((~is_known).sum())

        n_others = 0
        for result, n_other in threads.stream(parse, self.blocks if self.columns else ()):
            n_others += n_other
            yield result
        if n_others:
            warnings.warn(
                f"{self.name}: left out {n_others} rows whose label is not 1 or -1", stacklevel=2
            )

    def _parse(self, text: bytes, first_line: int) -> list[Any]:
        names, columns = self.names, self.columns
        assert columns is not None
        lines, counts, starts = _split(np.frombuffer(text, np.uint8), len(names))
        for row in np.flatnonzero(counts < len(names))[:1]:
            cause = (
                f"{counts[row]} cells, but {len(names)} are needed to reach a peptide and a protein"
            )
            raise FileError(self.name, cause, first_line + lines[row])
        buffer = pa.py_buffer(text)
        evens = pa.array(np.arange(0, 2 * len(lines), 2, dtype=np.int32))

        def cells(j: int) -> pa.Array:
            """Every other string is a cell of column j, and the rest lie between them."""
            edges = np.full(2 * len(lines) + 1, len(text), np.int32)
            edges[:-1:2], edges[1::2] = starts[j], starts[j + 1] - 1
            return pa.StringArray.from_buffers(len(edges) - 1, pa.py_buffer(edges), buffer).take(
                evens
            )

        def numbers(j: int) -> Any:
            words, is_whole = cells(j), j in (1, columns.metadata.get("scan"))
            try:
                found = words.cast(pa.float64()).to_numpy()
            except pa.ArrowInvalid:  # a comma is taken for neither a decimal nor a thousands mark
                words = pc.utf8_trim_whitespace(words)
                found = to_floats(pc.replace_substring(words, ",", "?"))
            is_bad = ~np.isfinite(found) | (is_whole and found != found.round())
            if is_bad.any() and j == columns.metadata.get("scan"):
                is_bad &= ~np.asarray(pc.match_substring_regex(words, SPECTRUM_ID))
                if not is_bad.any():
                    return words
            is_metadata = j not in columns.features  # a mass or a time, which no model sees
            if is_bad.any() and not is_whole and (is_metadata or self.forgiving):
                pattern = UNKNOWN if is_metadata else NOT_FINITE
                is_bad &= ~np.asarray(pc.match_substring_regex(words, pattern))
                found = np.where(np.isfinite(found), found, np.nan if is_metadata else 0.0)
            for row in np.flatnonzero(is_bad)[:1]:
                wanted = "an integer" if is_whole else "a finite number"
                cause = f"{names[j]} is {words[row].as_py()[:40]!r}, not {wanted}"
                raise FileError(self.name, cause, first_line + lines[row])
            return found

        textual = {0, columns.metadata.get("filename"), columns.peptide, columns.peptide + 1}
        return [(cells if j in textual else numbers)(j) for j in range(len(names))]


def _split(text: np.ndarray, n_cells: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each line that is not blank: its place among the lines, and its count of cells.

    Then where its cells start, a column a line. The last cell takes the rest of the line, and a
    further start marks its end.
    """
    marks = np.flatnonzero(text <= NEWLINE).astype(np.int32)
    marks = marks[(kinds := text[marks]) >= TAB]
    lasts = np.flatnonzero(kinds[kinds >= TAB] == NEWLINE)
    firsts = np.append(0, lasts + 1)[:-1]
    begins, ends = np.append(0, marks[lasts] + 1)[:-1], marks[lasts]
    for line in np.flatnonzero((text[ends - 1] <= SPACE) & (ends > begins)).tolist():
        ends[line] = begins[line] + len(text[begins[line] : ends[line]].tobytes().rstrip(BLANKS))
    lines = np.flatnonzero(ends > begins)
    firsts, ends = firsts[lines], ends[lines]
    counts = marks.searchsorted(ends) - firsts + 1
    starts = np.empty((n_cells + 1, len(lines) * (counts >= n_cells).all()), np.int32)
    if starts.size:
        starts[0], starts[-1] = begins[lines], ends + 1
        starts[1:-1] = marks[firsts + np.arange(n_cells - 1)[:, None]] + 1
    return lines, counts, starts
