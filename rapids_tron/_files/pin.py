"""Percolator's tab-separated input, as an Arrow table with its columns."""

import re
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .._runtime.threads import Team
from .numerals import to_floats
from .pin_parser import split
from .streams import FileError, Reader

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


class Pin(NamedTuple):
    table: pa.Table  # its last two columns are the peptide, and the proteins joined by tabs
    direction: dict[str, float] | None  # the DefaultDirection row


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


def read_pin(reader: Reader, team: Team, zero_if_not_finite: bool = False) -> Pin:
    blocks = reader.utf8_blocks()
    head, line = next(blocks, (b"", 1))
    while head.count(b"\n") < 50 and (more := next(blocks, None)):
        head += more[0]
    filled = (m for m in re.finditer(rb"[^\n]*\n", head) if m[0].strip())
    top = [match for match, _ in zip(filled, range(3), strict=False)]
    rows = [[cell.strip() for cell in match[0].decode().rstrip().split("\t")] for match in top]
    has_direction = len(rows) > 1 and rows[1][0].lower() == "defaultdirection"
    if len(rows) < 2 + has_direction:
        raise FileError(reader.name, "the file has no matches")
    names, first = rows[0], rows[1 + has_direction]

    def line_at(offset: int) -> int:
        return line + head.count(b"\n", 0, offset)

    try:
        columns = Columns.find(names, lambda j: [*map(_is_float, first[j:]), False].index(False))
    except ValueError as error:
        raise FileError(
            reader.name, f"{error}; cells are separated by tabs", line_at(top[0].start())
        ) from None
    names = [*names[: columns.peptide], "Peptide", "Proteins"]
    direction = None
    if has_direction:
        direction = _direction(
            reader.name, line_at(top[1].start()), rows[1], names, columns.features
        )
    start = top[has_direction].end()

    def all_blocks() -> Any:
        yield head[start:], line_at(start)
        yield from blocks

    def parse(block: tuple[bytes, int]) -> list[Any]:
        return _parse_block(reader.name, *block, names, columns, zero_if_not_finite)

    table = pa.table(_stacked(team.stream(parse, all_blocks())), names)
    is_known = pc.is_in(table[1], pa.array([-1.0, 1.0]))
    if n_other := len(table) - (pc.sum(is_known).as_py() or 0):
        warnings.warn(
            f"{reader.name}: left out {n_other} rows whose label is not 1 or -1", stacklevel=2
        )
        table = table.filter(is_known)
    return Pin(table, direction)


def _stacked(blocks: Iterator[list[Any]]) -> list[Any]:
    """Each column of numbers grows in one buffer: the system would not get small ones back."""
    stores: list[Any] = []
    for block in blocks:
        stores = stores or [[] if isinstance(part, pa.Array) else bytearray() for part in block]
        for store, part in zip(stores, block, strict=True):
            store += [part] if isinstance(part, pa.Array) else part.data
    return [pa.chunked_array(s) if isinstance(s, list) else np.frombuffer(s) for s in stores]


def _parse_block(
    name: str, text: bytes, first_line: int, names: list[str], columns: Columns, forgiving: bool
) -> list[Any]:
    lines, counts, starts, values = split(np.frombuffer(text, np.uint8), len(names))
    for row in np.flatnonzero(counts < len(names))[:1]:
        cause = f"{counts[row]} cells, but {len(names)} are needed to reach a peptide and a protein"
        raise FileError(name, cause, first_line + lines[row])

    def cells(j: int) -> pa.Array:
        """Every other string is a cell of column j, and the rest lie between them."""
        edges = np.append(np.column_stack([starts[j], starts[j + 1] - 1]), np.int32(len(text)))
        buffers = pa.py_buffer(edges), pa.py_buffer(text)
        strings = pa.StringArray.from_buffers(len(edges) - 1, *buffers)
        return strings.take(np.arange(0, len(strings), 2))

    def numbers(j: int) -> np.ndarray:
        found, is_whole = values[j], j in (1, columns.metadata.get("scan"))
        if np.isnan(found).any():  # a comma is taken for neither a decimal nor a thousands mark
            words = pc.utf8_trim_whitespace(cells(j))
            found = to_floats(pc.replace_substring(words, ",", "?"))
            if forgiving and not is_whole:
                is_special = pc.match_substring_regex(words, r"(?i)^[-+]?(nan|inf|infinity)$")
                found = np.where(is_special, 0, found)
        for row in np.flatnonzero(~np.isfinite(found) | (is_whole and found != found.round()))[:1]:
            wanted = "an integer" if is_whole else "a finite number"
            cause = f"{names[j]} is {cells(j)[row].as_py()[:40]!r}, not {wanted}"
            raise FileError(name, cause, first_line + lines[row])
        return found

    textual = {0, columns.metadata.get("filename"), columns.peptide, columns.peptide + 1}
    return [(cells if j in textual else numbers)(j) for j in range(len(names))]
