"""Peptide-spectrum matches, checked and with their features normalised."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .._files.pin import Columns

# The columns that are copied to the results, and what stands in for one that an input lacks.
TEXT = {"PSMId": "", "filename": "", "peptide": "", "proteinIds": "", "rt": 0.0}


class Matches(NamedTuple):
    features: np.ndarray  # float32, column-major: (raw - centre) / scale
    names: list[str]
    centre: np.ndarray
    scale: np.ndarray
    is_target: np.ndarray
    scans: np.ndarray  # numbered from 0: one for each (file, scan)
    spectra: np.ndarray  # numbered from 0: one for each (file, scan, mass)
    peptides: np.ndarray | None  # numbered: one for each sequence, apart for targets and decoys
    text: pa.Table  # those of TEXT that any input has


def _is_number(kind: Any) -> bool:
    return pa.types.is_floating(kind) or pa.types.is_integer(kind) or pa.types.is_boolean(kind)


def _roles(table: pa.Table) -> tuple[dict[str, Any], dict[str, Any]]:
    """The features by name, and the other columns by role."""
    names, kinds = table.schema.names, table.schema.types
    at = Columns.find(names, lambda j: [*map(_is_number, kinds[j:]), False].index(False))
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
    if not _is_number(column.type):
        raise ValueError(f"Column {name!r} holds {column.type} values, not numbers.")
    values = column.cast(pa.float64(), safe=False).to_numpy()
    is_finite = np.isfinite(values)
    if not forgiving and not is_finite.all():
        raise ValueError(
            f"Column {name!r} has a null, NaN or infinity in row {is_finite.argmin()}."
        )
    return np.where(is_finite, values, 0) if forgiving else values


def _numbered(*keys: Any) -> np.ndarray:
    """Number the distinct combinations of the keys from 0, in order of first appearance."""
    numbers = _codes(keys[0])
    for key in keys[1:]:
        numbers = _codes(numbers.astype(np.int64) << 32 | _codes(key))
    return numbers


def _codes(key: Any) -> np.ndarray:
    column = pa.chunked_array([key]) if isinstance(key, np.ndarray) else key
    # Arrow's own allocator would hold on to the memory of the hash table.
    encoded = pc.dictionary_encode(column, "encode", memory_pool=pa.system_memory_pool())
    return np.concatenate([chunk.indices.to_numpy() for chunk in encoded.chunks])


def _joined(parts: list[dict[str, Any]], lengths: list[int], name: str, filler: Any) -> Any:
    columns = [
        part[name] if name in part else pa.chunked_array([pa.repeat(filler, n)])
        for part, n in zip(parts, lengths, strict=True)
    ]
    columns = [c.cast(c.type.value_type) if pa.types.is_dictionary(c.type) else c for c in columns]
    if len({column.type for column in columns}) > 1:
        common = pa.float64() if all(_is_number(column.type) for column in columns) else pa.string()
        columns = [column.cast(common) for column in columns]
    for part in parts:
        part.pop(name, None)  # so that its memory goes with the result
    return pa.chunked_array(
        [chunk for column in columns for chunk in column.chunks], columns[0].type
    )


def _is_target(labels: Any) -> np.ndarray:
    values = _floats("Label", labels)
    if labels.type != pa.bool_() and (is_bad := abs(values) != 1).any():
        row = is_bad.argmax()
        raise ValueError(f"The label in row {row} is {labels[row]}, not 1 (target) or -1 (decoy).")
    is_target = values == 1
    if is_target.all() or not is_target.any():
        lacking = "decoys (label -1)" if is_target.all() else "targets (label 1)"
        raise ValueError(f"There are no {lacking}.")
    return is_target


def _normalise(name: str, values: np.ndarray, unit_norm: bool, out: np.ndarray) -> tuple[Any, Any]:
    """Fill `out`, and return the centre and the scale. A constant feature becomes 0."""
    with np.errstate(over="ignore", invalid="ignore"):
        least, spread = values.min(), np.ptp(values)
        centre = least if unit_norm or not spread else values.mean()
        centred = values - centre
        scale = (spread if unit_norm else np.sqrt(centred @ centred / len(values))) or 1.0
    if not np.isfinite(scale):
        raise ValueError(f"The values of {name!r} are too large to normalise.")
    np.divide(centred, scale, out=out, casting="same_kind")
    return centre, scale


def _without_flanks(peptides: Any) -> Any:
    if peptides.type not in (pa.string(), pa.large_string()):
        return peptides
    trimmed = (
        pc.if_else(pc.match_like(part, "_.%._"), pc.utf8_slice_codeunits(part, 2, -2), part)
        for part in peptides.chunks
    )
    return pa.chunked_array(trimmed, peptides.type)


def make_matches(tables: list[pa.Table], unit_norm: bool, forgiving: bool) -> Matches:
    """Empties the list, so that each raw feature can be freed once it is normalised."""
    lengths = [len(table) for table in tables]
    raw, others = map(list, zip(*map(_roles, tables), strict=True))
    tables.clear()
    if not sum(lengths):
        raise ValueError("There are no matches.")
    is_target = _is_target(_joined(others, lengths, "label", 0.0))

    names = list(dict.fromkeys(name for part in raw for name in part))
    if lacking := [name for name in names if not all(name in part for part in raw)]:
        warnings.warn(f"Not every input has {lacking}; where missing, they are 0.", stacklevel=3)
    features = np.empty((len(is_target), len(names)), np.float32, order="F")
    centre, scale = np.empty((2, len(names)))
    for j, name in enumerate(names):
        values = _floats(name, _joined(raw, lengths, name, 0.0), forgiving)
        centre[j], scale[j] = _normalise(name, values, unit_norm, features[:, j])
        pa.default_memory_pool().release_unused()

    roles = {role for part in others for role in part}
    text = {role: _joined(others, lengths, role, TEXT[role]) for role in TEXT if role in roles}
    if all("scan" in part for part in others):
        files = [text["filename"]] if "filename" in roles else []
        scans = _numbered(*files, _floats("ScanNr", _joined(others, lengths, "scan", 0.0)))
    else:
        warnings.warn("There is no ScanNr, so each match counts as its own spectrum.", stacklevel=3)
        scans = np.arange(len(is_target))
    spectra = _numbered(scans, _joined(others, lengths, "mass", 0.0)) if "mass" in roles else scans
    peptides = None
    if "peptide" in roles:
        peptides = 2 * _numbered(_without_flanks(text["peptide"])).astype(np.int64) + is_target
    pa.default_memory_pool().release_unused()
    return Matches(
        features, names, centre, scale, is_target, scans, spectra, peptides, pa.table(text)
    )
