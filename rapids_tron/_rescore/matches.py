"""Peptide-spectrum matches, checked and with their features normalised, a block at a time."""

import collections
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from .._files.numerals import to_floats
from .._files.pin import Columns
from . import hashing
from .store import ROWS_AT_ONCE, Store, is_number

# The roles of the columns that are copied to the results.
TEXT = "PSMId", "filename", "peptide", "proteinIds", "rt", "mass", "calculated_mass"
Key = tuple[str, int]  # a feature's name, and how many before it have the same


@dataclass
class Matches:
    features: np.ndarray  # float32 (features, matches): (raw - centre) / scale. Training uses it up
    names: list[str]
    centre: np.ndarray
    scale: np.ndarray
    is_target: np.ndarray
    scans: np.ndarray  # uint32: equal within a file's scan
    keys: Store  # the hashes of "spectrum" (file, scan and mass) and "peptide" (with the label)
    text: Store  # those of TEXT that any input has
    runs: list[tuple[slice, int]] = field(default_factory=list)  # see `tell_runs_apart`

    def spectra(self) -> np.ndarray:
        """Numbers from 0, which are equal for the matches of one spectrum."""
        keys = self.keys.column("spectrum")
        for rows, run in self.runs:
            keys[rows] += np.uint64(run)
        return hashing.numbered(keys)


def keyed(names: Iterable[str]) -> list[Key]:
    seen: collections.Counter[str] = collections.Counter()
    keys = []
    for name in names:
        keys.append((name, seen[name]))
        seen[name] += 1
    return keys


class Batch(NamedTuple):
    """What can be worked out with no other block, and so on any thread."""

    features: dict[Key, np.ndarray]
    is_target: np.ndarray
    scans: np.ndarray | None
    keys: dict[str, np.ndarray]
    text: pa.Table

    @property
    def tells_runs_apart(self) -> bool:
        """Whether its spectra have a file's name, or masses, beside their scan numbers."""
        names = self.text.schema.names
        return "filename" in names or ("mass" in names and len(self.text["mass"].unique()) > 1)

    @classmethod
    def of(cls, table: pa.Table, first_row: int, *, forgiving: bool) -> "Batch":
        names, kinds = table.schema.names, table.schema.types
        at = Columns.find(names, lambda j: [*map(is_number, kinds[j:]), False].index(False))
        others = {"PSMId": table[0]} | {role: table[j] for role, j in at.metadata.items()}
        others |= dict(zip(("peptide", "proteinIds"), table.columns[at.peptide :], strict=False))
        values = (_floats(names[j], table[j], first_row, forgiving) for j in at.features)
        features = dict(zip(keyed(names[j] for j in at.features), values, strict=True))
        is_target, scans, keys = _is_target(table[1], first_row), None, {}
        if "scan" in others:
            numbers = _scan_numbers(others["scan"], first_row)
            file = hashing.of_text(others["filename"]) if "filename" in others else np.uint64(0)
            scans = (numbers.astype(np.int64).view(np.uint64) + file).astype(np.uint32)
            masses = _hashes(others["mass"]) if "mass" in others else np.uint64(0)
            keys["spectrum"] = hashing.mixed(hashing.of_numbers(numbers) + file) + masses
        if "peptide" in others:
            keys["peptide"] = hashing.of_peptides(others["peptide"]) + is_target
        text = pa.table({role: others[role] for role in TEXT if role in others})
        return cls(features, is_target, scans, keys, text)


def blocks_of(table: pa.Table) -> Iterator[tuple[pa.Table, int]]:
    """Each with its first row."""
    firsts = range(0, max(len(table), 1), ROWS_AT_ONCE)
    return ((table.slice(at, ROWS_AT_ONCE), at) for at in firsts)


def _hashes(column: Any) -> np.ndarray:
    if is_number(column.type):
        return hashing.of_numbers(column.cast(pa.float64(), safe=False).to_numpy())
    return hashing.of_text(column)


def _floats(name: str, column: Any, first_row: int, forgiving: bool = False) -> np.ndarray:
    column = column.cast(column.type.value_type) if pa.types.is_dictionary(column.type) else column
    if not is_number(column.type):
        raise ValueError(f"Column {name!r} holds {column.type} values, not numbers.")
    floats = column if column.type == pa.float64() else column.cast(pa.float64(), safe=False)
    values = floats.to_numpy()
    if (is_finite := np.isfinite(values)).all():
        return values
    if not forgiving:
        row = first_row + is_finite.argmin()
        raise ValueError(f"Column {name!r} has a null, NaN or infinity in row {row}.")
    return np.where(is_finite, values, 0)


def _scan_numbers(column: Any, first_row: int) -> np.ndarray:
    """An id that is text, such as "spectrum=12", has a hash for its number."""
    if is_number(column.type) or column.null_count or pa.types.is_nested(column.type):
        return _floats("ScanNr", column, first_row)
    numbers = to_floats(ids := hashing.as_strings(column))
    return np.where(np.isfinite(numbers), numbers, (hashing.of_text(ids) >> 11).astype(float))


def _is_target(labels: Any, first_row: int) -> np.ndarray:
    values = _floats("Label", labels, first_row)
    if labels.type != pa.bool_() and (is_bad := abs(values) != 1).any():
        found = f"The label in row {first_row + is_bad.argmax()} is {labels[is_bad.argmax()]}"
        raise ValueError(f"{found}, not 1 (target) or -1 (decoy).")
    return values == 1


class _Feature:
    """Grows as float32, although its mean and its scale are known only at the end.

    Values are kept less the first block's median, and over a power of two for each block. So an
    offset costs no digits, nothing overflows, and equal values stay equal.
    """

    def __init__(self) -> None:
        self.buffer = bytearray()  # one that grows: the system would not get small ones back
        self.pieces: list[tuple[slice, int]] = []
        self.origin, self.n_rows = 0.0, 0

    def append(self, values: np.ndarray) -> None:
        if len(values):
            self.origin = (
                self.origin if self.n_rows else float(np.sort(values[:99])[len(values[:99]) // 2])
            )
            exponent = int(np.frexp(abs(values := values - self.origin).max())[1]) - 64
            self.buffer += np.ldexp(values, -exponent).astype(np.float32).data
            self.pieces.append((slice(self.n_rows, self.n_rows + len(values)), exponent))
            self.n_rows += len(values)

    def _values(self) -> Iterator[tuple[slice, np.ndarray]]:
        stored = np.frombuffer(self.buffer, np.float32)
        return ((rows, np.ldexp(stored[rows], power, dtype=float)) for rows, power in self.pieces)

    def normalise(self, name: str, unit_norm: bool, out: np.ndarray) -> tuple[float, float]:
        """Fill `out`, and return the centre and the scale. A constant feature becomes 0."""
        if not self.n_rows:
            return 0.0, 1.0
        sums, squares, lows, highs = np.transpose(
            [(v.sum(), v @ v, v.min(), v.max()) for _, v in self._values()]
        )
        mean = sums.sum() / self.n_rows  # within a few deviations of the origin, as a rule
        deviation = np.sqrt(max(squares.sum() / self.n_rows - mean**2, 0))
        centre, scale = (lows.min(), highs.max() - lows.min()) if unit_norm else (mean, deviation)
        if not np.isfinite(scale):
            raise ValueError(f"The values of {name!r} are too large to normalise.")
        for rows, values in self._values():
            np.divide(values - centre, scale or 1.0, out=out[rows], casting="same_kind")
        return self.origin + centre, scale or 1.0


@np.errstate(over="ignore", invalid="ignore")
def make_matches(blocks: Iterable[Batch], unit_norm: bool, may_spill: bool) -> Matches:
    growing: dict[Key, _Feature] = collections.defaultdict(_Feature)
    labels, scans, keys, text = bytearray(), bytearray(), Store(may_spill), Store(may_spill)
    lacking: dict[str, None] = {}
    for block in blocks:
        first, n_rows = len(labels), len(block.is_target)
        for key in dict.fromkeys([*growing, *block.features]):
            if key not in block.features or growing[key].n_rows < first:
                lacking[key[0]] = None
                growing[key].append(np.zeros(first - growing[key].n_rows))
            growing[key].append(block.features[key] if key in block.features else np.zeros(n_rows))
        if block.scans is None:
            rows = np.arange(first, first + n_rows, dtype=np.uint64)
            block = block._replace(
                scans=rows.astype(np.uint32), keys=block.keys | {"spectrum": rows}
            )
            if not first:
                warnings.warn(
                    "There is no ScanNr, so each match counts as its own spectrum.", stacklevel=4
                )
        labels += block.is_target.data
        scans += block.scans.data  # type: ignore[union-attr]
        keys.append(pa.table({"peptide": block.is_target.astype(np.uint64)} | block.keys))
        text.append(block.text)
    if lacking:
        warnings.warn(
            f"Not every input has {list(lacking)}; where missing, they are 0.", stacklevel=4
        )
    if not text.blocks:  # not even a header
        keys.append(pa.table({"peptide": np.empty(0, np.uint64)}))
        empty = pa.array([], pa.string())
        text.append(pa.table(dict.fromkeys(("PSMId", "peptide", "proteinIds"), empty)))
    names = [name for name, _ in growing]
    features = np.empty((len(names), len(labels)), np.float32)
    centre, scale = np.empty((2, len(names)))
    for j, key in enumerate(list(growing)):
        centre[j], scale[j] = growing.pop(key).normalise(key[0], unit_norm, features[j])
    pa.default_memory_pool().release_unused()
    by_row = np.frombuffer(labels, bool), np.frombuffer(scans, np.uint32)
    return Matches(features, names, centre, scale, *by_row, keys, text)
