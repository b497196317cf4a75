"""Peptide-spectrum matches, checked and with their features normalised."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .._files.pin import Columns
from .._threads import Team


class Matches(NamedTuple):
    features: np.ndarray  # float32, column-major: (raw - centre) / scale
    names: list[str]
    centre: np.ndarray
    scale: np.ndarray
    is_target: np.ndarray
    scans: np.ndarray  # numbered from 0: one for each (file, scan)
    spectra: np.ndarray  # numbered from 0: one for each (file, scan, mass)
    text: pa.Table  # PSMId, and those there are of filename, peptide, proteinIds and rt


def _is_numeric(kind: Any) -> bool:
    return pa.types.is_floating(kind) or pa.types.is_integer(kind) or kind == pa.bool_()


def _roles(table: pa.Table) -> tuple[dict[str, Any], dict[str, Any]]:
    """The features by name, and the other columns by role."""
    names, kinds = table.schema.names, table.schema.types
    at = Columns.find(names, lambda j: [*map(_is_numeric, kinds[j:]), False].index(False))
    features = {names[j]: table[j] for j in at.features}
    if len(features) < len(at.features):
        raise ValueError("Two features have the same name.")
    others = {"PSMId": table[0], "label": table[1]} | {
        role: table[j] for role, j in at.metadata.items()
    }
    return features, others | dict(
        zip(("peptide", "proteinIds"), table.columns[at.peptide :], strict=False)
    )


def _floats(name: str, column: Any, forgiving: bool = False) -> np.ndarray:
    if not _is_numeric(column.type):
        raise ValueError(f"Column {name!r} holds {column.type} values, not numbers.")
    values = column.cast(pa.float64(), safe=False).to_numpy()
    is_finite = np.isfinite(values)
    if not forgiving and not is_finite.all():
        raise ValueError(
            f"Column {name!r} has a null, NaN or infinity in row {is_finite.argmin()}."
        )
    return np.where(is_finite, values, 0) if forgiving else values


def numbered(*keys: Any) -> np.ndarray:
    """Number the distinct combinations of the keys from 0, in order of first appearance."""
    numbers = None
    for key in keys:
        encoded = pc.dictionary_encode(
            pa.chunked_array([key]) if isinstance(key, np.ndarray) else key, "encode"
        )
        codes = np.concatenate([chunk.indices.to_numpy() for chunk in encoded.chunks])
        numbers = codes if numbers is None else numbered(numbers.astype(np.int64) << 32 | codes)
    assert numbers is not None
    return numbers


def _joined(parts: list[dict[str, Any]], lengths: list[int], name: str, filler: Any) -> Any:
    columns = [
        part[name] if name in part else pa.chunked_array([pa.repeat(filler, n)])
        for part, n in zip(parts, lengths, strict=True)
    ]
    columns = [c.cast(c.type.value_type) if pa.types.is_dictionary(c.type) else c for c in columns]
    if len({column.type for column in columns}) > 1:
        common = (
            pa.float64() if all(_is_numeric(column.type) for column in columns) else pa.string()
        )
        columns = [column.cast(common) for column in columns]
    for part in parts:
        part.pop(name, None)  # so that its memory goes with the result
    return pa.chunked_array(
        [chunk for column in columns for chunk in column.chunks], columns[0].type
    )


def make_matches(tables: list[pa.Table], unit_norm: bool, forgiving: bool, team: Team) -> Matches:
    """Empties the list, so that each raw feature can be freed once it is normalised."""
    lengths = [len(table) for table in tables]
    raw, others = map(list, zip(*map(_roles, tables), strict=True))
    tables.clear()
    if not sum(lengths):
        raise ValueError("There are no matches.")
    labels = _joined(others, lengths, "label", 0.0)
    is_target = _floats("Label", labels) == 1
    if labels.type != pa.bool_() and (is_bad := abs(_floats("Label", labels)) != 1).any():
        row = is_bad.argmax()
        raise ValueError(f"The label in row {row} is {labels[row]}, not 1 (target) or -1 (decoy).")
    if is_target.all() or not is_target.any():
        raise ValueError(
            f"There are no {'decoys (label -1)' if is_target.all() else 'targets (label 1)'}."
        )

    names = list(dict.fromkeys(name for part in raw for name in part))
    if lacking := [name for name in names if not all(name in part for part in raw)]:
        warnings.warn(f"Not every input has {lacking}; where missing, they are 0.", stacklevel=3)
    features = np.empty((len(is_target), len(names)), np.float32, order="F")

    def normalise(j: int) -> tuple[float, float]:
        values = _floats(names[j], _joined(raw, lengths, names[j], 0.0), forgiving)
        with np.errstate(over="ignore", invalid="ignore"):
            centre, scale = (
                (values.min(), np.ptp(values)) if unit_norm else (values.mean(), values.std())
            )
        if not np.isfinite(scale):
            raise ValueError(f"The values of {names[j]!r} are too large to normalise.")
        centre, scale = (centre, scale) if np.ptp(values) and scale else (values[0], 1.0)
        np.divide(values - centre, scale, out=features[:, j], casting="same_kind")
        pa.default_memory_pool().release_unused()
        return centre, scale

    centre, scale = np.transpose(list(team.stream(normalise, range(len(names)))))
    roles = {role for part in others for role in part}
    fillers = {"PSMId": "", "filename": "", "peptide": "", "proteinIds": "", "rt": 0.0}
    text = pa.table(
        {
            role: _joined(others, lengths, role, filler)
            for role, filler in fillers.items()
            if role in roles
        }
    )
    if all("scan" in part for part in others):
        files = [text["filename"]] if "filename" in roles else []
        scans = numbered(*files, _floats("ScanNr", _joined(others, lengths, "scan", 0.0)))
    else:
        warnings.warn("There is no ScanNr, so each match counts as its own spectrum.", stacklevel=3)
        scans = np.arange(len(is_target))
    spectra = numbered(scans, _joined(others, lengths, "mass", 0.0)) if "mass" in roles else scans
    return Matches(features, names, centre, scale, is_target, scans, spectra, text)


def peptide_numbers(matches: Matches, rows: np.ndarray) -> np.ndarray:
    """One number for each sequence without its flanks, separately for targets and decoys."""
    peptides = matches.text["peptide"]
    if pa.types.is_string(peptides.type) or pa.types.is_large_string(peptides.type):
        is_flanked = pc.match_like(peptides, "_.%._")
        peptides = pc.if_else(is_flanked, pc.utf8_slice_codeunits(peptides, 2, -2), peptides)
    return 2 * numbered(peptides)[rows].astype(np.int64) + matches.is_target[rows]
