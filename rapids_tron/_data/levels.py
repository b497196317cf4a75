"""The levels of a categorical column, as a sorted Arrow array. Null, if it is one, is the last.

They are text or numbers, and match by value.
"""

import bisect
import contextlib
import re
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .blocks.categorical import Field
from .frames import Coded
from .tables import as_text, is_number, value_type

FEW = 1000  # levels, which take as long to hash as one value takes to find by bisection
NULL = pa.nulls(1)
TIME = r"\d{4}-\d\d-\d\d( |$)|\d\d:\d\d:\d\d"


def _plain(values: Any) -> Any:
    """As text, whole numbers or floats. NaN is null, and anything else is its text."""
    if values.null_count == len(values):
        return pa.nulls(len(values))
    if not is_number(values.type):
        return values.cast(pa.large_string())
    if pa.types.is_integer(values.type) or pa.types.is_boolean(values.type):
        return values if values.type == pa.uint64() else values.cast(pa.int64())
    floats = values.cast(pa.float64()).to_numpy(zero_copy_only=False) + 0.0  # no -0
    is_null = np.isnan(floats)
    if ((floats == floats.round()) & (abs(floats) < 2**53) | is_null).all():
        floats = np.where(is_null, 0, floats).astype(np.int64)
    return pa.nulls(len(values)) if is_null.all() else pa.array(floats, mask=is_null)


def _alike(a: Any, b: Any, what: str) -> tuple[Any, Any]:
    kinds = {a.type, b.type} - {pa.null()}
    if len(kinds) > 1 and pa.large_string() in kinds:
        raise ValueError(f"{what} holds numbers in one place, and text in another.")
    kind = pa.float64() if pa.float64() in kinds else pa.decimal128(20, 0)
    kind = kind if len(kinds) > 1 else kinds.pop() if kinds else pa.large_string()
    return a.cast(kind, safe=False), b.cast(kind, safe=False)


def joined(a: Any, b: Any, what: str) -> Any:
    values = pc.unique(pa.concat_arrays(_alike(_plain(a), _plain(b), what)))
    if pa.types.is_decimal(values.type):  # signed and unsigned
        values = values.cast(pa.int64() if pc.min(values).as_py() < 0 else pa.uint64())
    return _plain(values.sort())


def encoded(values: Any) -> Any:
    """As a dictionary array whose values are of one of the levels' types."""
    values = pa.chunked_array([values]) if isinstance(values, pa.Array) else values
    values = values.cast(value_type(values)) if is_number(value_type(values)) else as_text(values)
    return _plain(values.combine_chunks()).dictionary_encode()


def united(a: Any, b: Any, what: str) -> tuple[Any, np.ndarray]:
    """Of two arrays of distinct values: a's and then b's others; and the places of b's in that."""
    both = pa.concat_arrays(_alike(a, b, what)).dictionary_encode()
    return both.dictionary, both.indices.to_numpy()[len(a) :]


def levels_of(values: Any, has_null: bool) -> Any:
    return joined(values, NULL[: int(has_null)], "")


def used_codes(codes: np.ndarray, is_valid: Any, n_codes: int) -> np.ndarray:
    """Whether each code occurs, and then whether a null does."""
    used = np.zeros(n_codes + 1, bool)
    codes = codes[is_valid].view(f"u{codes.itemsize}")
    for some in (
        codes[:: max(len(codes) // (16 * n_codes + 1024), 1)],
        codes,
    ):  # a few may show all
        used[np.minimum(some, np.uint64(n_codes))] = True
        if used[:-1].all():
            used[-1] = codes.max(initial=0) >= n_codes and len(codes) > 0
            break
    used[-1] |= is_valid is not ... and not is_valid.all()
    return used


def _in_other_precision(levels: Any, kind: Any) -> Any:
    """What the levels would be in a column of floats of this type: 0.1 is the same level in all."""
    if not (pa.types.is_floating(kind) and is_number(levels.type)):
        return levels
    if kind != pa.float64():
        return levels.cast(kind, safe=False).cast(pa.float64())
    if levels.type != pa.float64():
        return levels
    singles = levels.cast(pa.float32(), safe=False)
    were_single = singles.cast(levels.type).equals(levels)
    return singles.cast(pa.string()).cast(kind) if were_single else levels


def plain_times(texts: Any, levels: Any) -> Any:
    """If the levels are times, the texts without the zeros that only tell of their unit."""
    if not (len(levels) and re.match(TIME, str(levels[0].as_py()))):
        return texts
    texts = pc.replace_substring_regex(texts, r"(?:(\.\d*[1-9])0+|\.0+)($|[Z+-])", r"\1\2")
    return pc.replace_substring_regex(texts, " 00:00:00$", "")


def places_of(values: Any, levels: Any, first: int, what: str) -> np.ndarray:
    """The column of each value and then of null, from `first` on; -1 if it is no level."""
    if FEW * len(values) < len(levels):  # then a hash table of all levels would take far longer
        near = _neighbours(_plain(values), levels)
        found = _looked_up(values, levels.take(near), 0, what)
        return np.where(found < 0, -1, near[found] + first).astype(np.int32)
    return _looked_up(values, levels, first, what)


def _neighbours(values: Any, levels: Any) -> np.ndarray:
    """The places of null, and of the levels beside each value, where other spellings are."""
    n_levels, near = len(levels) - levels.null_count, [0, len(levels) - 1]
    with contextlib.suppress(TypeError):  # numbers and text, which the look-up will name
        for value in values.drop_null().to_pylist():
            at = bisect.bisect_left(levels, value, hi=n_levels, key=lambda own: own.as_py())
            near += [at - 1, at, at + 1]
    return np.unique(np.clip(near, 0, len(levels) - 1))


def _looked_up(values: Any, levels: Any, first: int, what: str) -> np.ndarray:
    def among(known: Any, spelling: Any = lambda own: own) -> Any:
        own, known = map(spelling, _alike(_plain(values), known, what))
        return pc.index_in(pa.concat_arrays([own, pa.nulls(1, own.type)]), known)

    found = among(levels)
    if found[:-1].null_count and pa.types.is_floating(values.type):
        found = pc.coalesce(found, among(_in_other_precision(levels, values.type)))
    elif found[:-1].null_count and levels.type == pa.large_string():
        found = pc.coalesce(found, among(levels, lambda own: plain_times(own, levels)))
    places = found.fill_null(-1).to_numpy()
    return np.where(places < 0, -1, places + first).astype(np.int32)


def field_of(column: Coded, levels: Any, first: int, what: str) -> Field:
    codes, mask, dictionary = column
    if dictionary is not None:
        if isinstance(codes, np.ndarray) and FEW * len(codes) < len(dictionary):
            is_known = (codes >= 0) & (codes < len(dictionary))
            dictionary = dictionary.take(pa.array(codes, mask=~is_known))
            codes = np.arange(len(codes))
        return Field(codes, mask, places_of(dictionary, levels, first, what))
    _alike(pa.array([0]), levels, what)
    # Some casts are inexact. They only add keys, each of which is then matched by its own value.
    spellings = levels, _in_other_precision(levels, pa.from_numpy_dtype(codes.dtype))
    known = np.concatenate([own.drop_null().to_numpy(zero_copy_only=False) for own in spellings])
    with np.errstate(all="ignore"):
        known = np.append(known.astype(codes.dtype), np.array([0.0, -0.0]).astype(codes.dtype))
    keys = np.unique(known.view(f"u{known.itemsize}").astype(np.int64))
    values = pa.array(keys.astype(f"u{known.itemsize}").view(known.dtype))
    return Field(codes, mask, places_of(values, levels, first, what), keys)


def stored(levels: Any) -> np.ndarray:
    return np.array(levels.to_pylist(), object)


def restored(levels: np.ndarray) -> Any:
    try:
        return _plain(pa.array(levels))
    except OverflowError:
        return pa.array(levels, pa.uint64())
