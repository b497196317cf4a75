"""A column of levels: which it has, in what order, and which of them each value is.

Levels of numbers or of text are an Arrow array. All others are `objects`.
"""

import bisect
import contextlib
import functools
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from . import objects
from .blocks.categorical import Field
from .frames import Coded
from .tables import as_text, is_number, is_text, value_type
from .terms import Term

FEW = 1000  # levels, which take as long to hash as one value takes to find by bisection
NULL_NAME = "<null>"


@dataclass(frozen=True, eq=False)
class Levels(Term):
    """A coefficient for each of the values, and then one for null if that is a level."""

    column: int
    values: Any
    has_null: bool
    # Only a fit knows the rest. The categories in their declared order, used or not:
    declared: Any = None
    is_inferred: bool = False  # the column is plain text, which nobody has called a category
    # The dictionary that they were found in, and the place of each of its values.
    origin: tuple[Any, np.ndarray] | None = field(default=None, repr=False)

    holds = "text"

    @classmethod
    def found_in(cls, column: int, coded: Coded, is_used: np.ndarray) -> "Levels":
        """`is_used` has a flag for each value of the dictionary, and then one for null."""
        dictionary = _comparable(coded.dictionary)
        is_null = _is_null(dictionary)
        has_null = bool(is_used[-1] or (is_used[:-1] & is_null).any())
        is_kept = is_used[:-1] & ~is_null
        values = _taken(dictionary, np.flatnonzero(is_kept))
        declared, origin = None, None
        if coded.is_ordered:
            declared, ranks = _taken(dictionary, np.flatnonzero(~is_null)), np.arange(len(values))
        elif isinstance(values, np.ndarray):
            values, ranks = objects.distinct(values, is_sorted=True), None
        else:
            values, ranks = _ranked(values)
        if ranks is not None:
            places = np.where(is_null & has_null, len(values), -1)
            places[is_kept] = ranks
            origin = coded.dictionary, places
        return cls(column, values, has_null, declared, coded.is_inferred, origin)

    @property
    def width(self) -> int:
        return len(self.values) + self.has_null

    @property
    def null_place(self) -> int:
        return len(self.values) if self.has_null else -1

    @property
    def is_text(self) -> bool:
        return isinstance(self.values, pa.Array) and is_text(self.values.type)

    @property
    def is_numeric(self) -> bool:
        return isinstance(self.values, pa.Array) and is_number(self.values.type)

    def listed(self) -> list[Any]:
        """As Python's values. Null is None."""
        values = self.values.to_pylist() if isinstance(self.values, pa.Array) else self.values
        return [*values, *[None] * self.has_null]

    def names(self, titles: Any) -> list[str]:
        title = titles[self.column]
        return [f"{title}={NULL_NAME if level is None else level}" for level in self.listed()]

    def merged(self, other: "Levels", what: str) -> "Levels":
        has_null = self.has_null or other.has_null
        values = _joined(self.values, other.values, what)
        declared = _longer_order(self.declared, other.declared, what)
        values = _distinct(values, is_sorted=declared is None)
        if declared is not None:
            ranks = Levels(self.column, declared, False).places_of(values, what)
            values = _taken(values, np.argsort(ranks))
        return Levels(self.column, values, has_null, declared, self.is_inferred)

    def places_of(self, values: Any, what: str) -> np.ndarray:
        """That of each value among the levels; -1 if it is none."""
        if self.origin and values is self.origin[0]:
            return self.origin[1]
        comparable = _comparable(values)
        is_null = _is_null(comparable)
        if is_null.all() or not len(self.values):
            places = np.full(len(values), -1)
        elif isinstance(comparable, np.ndarray) or isinstance(self.values, np.ndarray):
            places = self._places_of_objects(values, objects.as_objects(comparable), what)
        elif FEW * len(values) < len(self.values):  # to hash all levels would take far longer
            near = self._neighbours(comparable)
            places = _looked_up(comparable, values.type, self.values.take(near), what)
            places = np.where(places < 0, -1, near[places])
        else:
            places = _looked_up(comparable, values.type, self.values, what)
        return np.where(is_null, self.null_place, places)

    def place_of(self, value: Any) -> int:
        """Of one of Python's values; -1 if it is no level."""
        with contextlib.suppress(ValueError, TypeError):  # it is of another kind
            return int(self.places_of(dictionary_of([value]), "")[0])
        return -1

    def _places_of_objects(self, given: Any, values: np.ndarray, what: str) -> np.ndarray:
        kinds = _kinds(values)
        if {"text"} in (kinds, self._kinds) and {"numbers"} not in (kinds, self._kinds):
            return objects.places_by_text(given, self.values)
        _check_kinds(kinds, self._kinds, what)
        return np.array([self._by_key.get(objects.key_of(value), -1) for value in values])

    @functools.cached_property
    def _kinds(self) -> set[str]:
        return _kinds(self.values)

    @functools.cached_property
    def _by_key(self) -> dict[Any, int]:
        return objects.places_by_key(objects.as_objects(self.values))

    @functools.cached_property
    def _sorted(self) -> tuple[Any, np.ndarray]:
        order = pc.sort_indices(self.values).to_numpy().astype(np.int64)
        return self.values.take(order), order

    def _neighbours(self, values: Any) -> np.ndarray:
        """The places of the levels beside each value, where those of another precision are."""
        (levels, order), near = self._sorted, [0]
        with contextlib.suppress(TypeError):  # numbers and text, which the look-up will name
            for value in values.drop_null().to_pylist():
                at = bisect.bisect_left(levels, value, key=lambda level: level.as_py())
                near += [at - 1, at, at + 1]
        return order[np.unique(np.clip(near, 0, len(levels) - 1))]

    def field(self, coded: Coded, first: int, what: str) -> Field:
        """The column as a kernel reads it, with the levels' coefficients from `first` on."""
        codes, dictionary, keys = coded.codes, coded.dictionary, None
        if dictionary is None:
            keys = self._keys(codes.dtype, what)
            if coded.distinct and self._may_blur(codes.dtype):  # refuse only a value that is there
                keys = np.intersect1d(
                    keys, _bits(np.append(coded.distinct(), np.zeros(1, codes.dtype)))
                )
            dictionary = pa.array(keys.astype(f"u{codes.dtype.itemsize}").view(codes.dtype))
        elif isinstance(codes, np.ndarray) and FEW * len(codes) < len(dictionary):
            is_known = (codes >= 0) & (codes < len(dictionary))
            dictionary = _taken(dictionary, np.where(is_known, codes, 0))
            codes = np.where(is_known, np.arange(len(codes)), -1)
        places = np.append(self.places_of(dictionary, what), self.null_place)
        return Field(codes, coded.mask, np.where(places < 0, -1, places + first).astype("i4"), keys)

    def _keys(self, dtype: np.dtype, what: str) -> np.ndarray:
        """The bits that the levels have in a column of numbers of that type, as sorted int64."""
        _check_kinds({"numbers"}, self._kinds, what)
        known = [np.array([0.0, -0.0])]
        if len(self.values):
            values = self.values
            if not self.is_numeric:
                values = pa.array([one for one in values if objects.kind_of(one) == "numbers"])
            # Some casts are inexact. They only add keys, each of which is matched by its own value.
            others = _in_other_precision(values, pa.from_numpy_dtype(dtype))
            known += [values.to_numpy(zero_copy_only=False), others.to_numpy(zero_copy_only=False)]
        with np.errstate(all="ignore"):
            return _bits(np.concatenate([own.astype(dtype) for own in known]))

    def _may_blur(self, dtype: np.dtype) -> bool:
        """Whether floats meet integers that they may be too short for."""
        if not self.is_numeric or (dtype.kind == "f") == pa.types.is_floating(self.values.type):
            return False
        return bool((abs(self.values.to_numpy().astype(float)) >= 2**24).any())

    def state(self) -> dict[str, Any]:
        """Text is its bytes and the end of each, since a million strings take a second to make."""
        state: dict[str, Any] = {"column": self.column, "has_null": self.has_null}
        if not self.is_text:
            return state | {"values": np.asarray(self.values)}
        _, offsets, characters = self.values.buffers()
        ends = np.frombuffer(offsets, np.int64, len(self.values) + 1, 8 * self.values.offset)
        text = np.frombuffer(characters, np.uint8)[ends[0] : ends[-1]]
        return state | {"text": text.copy(), "ends": ends[1:] - ends[0]}

    @classmethod
    def of_state(cls, column: int, has_null: bool, **stored: np.ndarray) -> "Levels":
        if "text" not in stored:
            values = stored["values"]
            return cls(column, values if values.dtype == object else pa.array(values), has_null)
        buffers = map(pa.py_buffer, (np.append(0, stored["ends"]), stored["text"]))
        texts = pa.LargeStringArray.from_buffers(len(stored["ends"]), *buffers)
        texts.validate(full=True)  # the file may be damaged
        return cls(column, texts, has_null)


def _bits(values: np.ndarray) -> np.ndarray:
    return np.unique(values.view(f"u{values.dtype.itemsize}").astype(np.int64))


def dictionary_of(values: list[Any]) -> Any:
    """Python's values, as a `Coded` holds them."""
    if {objects.kind_of(value) for value in values if value is not None} not in (
        {"text"},
        {"numbers"},
    ):
        return objects.array_of(values)
    try:
        return _plain(pa.array(values))
    except OverflowError:
        return pa.array(values, pa.uint64())


def _comparable(values: Any) -> Any:
    if isinstance(values, pa.Array) and (is_number(values.type) or is_text(values.type)):
        return _plain(values)
    return objects.as_objects(values)


def _plain(values: Any) -> Any:
    """As text, whole numbers or floats. NaN is null, and anything else is its text."""
    if values.null_count == len(values):
        return pa.nulls(len(values))
    if not is_number(values.type):
        return values.cast(pa.large_string())
    if pa.types.is_integer(values.type) or pa.types.is_boolean(values.type):
        return values if values.type == pa.uint64() else values.cast(pa.int64())
    if pa.types.is_decimal(values.type):  # by its digits, as Arrow's own cast may be a bit off
        values = values.cast(pa.string())
    floats = values.cast(pa.float64()).to_numpy(zero_copy_only=False) + 0.0  # no -0
    is_null = np.isnan(floats)
    if ((floats == floats.round()) & (abs(floats) < 2**53) | is_null).all():
        floats = np.where(is_null, 0, floats).astype(np.int64)
    return pa.nulls(len(values)) if is_null.all() else pa.array(floats, mask=is_null)


def _is_null(values: Any) -> np.ndarray:
    if isinstance(values, np.ndarray):
        return np.array([value is None for value in values], bool)
    if not values.null_count:
        return np.zeros(len(values), bool)
    return values.is_null().to_numpy(zero_copy_only=False)


def _taken(values: Any, places: np.ndarray) -> Any:
    return values.take(places.astype(np.int64, copy=False))


def _distinct(values: Any, is_sorted: bool) -> Any:
    if isinstance(values, np.ndarray):
        return objects.distinct(values, is_sorted)
    values = pc.unique(values)
    if pa.types.is_decimal(values.type):  # signed and unsigned
        values = values.cast(pa.int64() if pc.min(values).as_py() < 0 else pa.uint64())
    return _plain(values.sort() if is_sorted else values)


def _ranked(values: Any) -> tuple[Any, np.ndarray]:
    """The distinct values in order, and the place of each value among those."""
    if len(values) < 2 or pc.all(pc.less(values[:-1], values[1:])).as_py():
        return _plain(values), np.arange(len(values))
    order = pc.sort_indices(values).to_numpy()
    values = values.take(order)
    is_first = np.append(True, pc.not_equal(values[:-1], values[1:]))
    ranks = np.empty(len(values), int)
    ranks[order] = is_first.cumsum() - 1
    return _plain(values.filter(is_first)), ranks


def _kinds(values: Any) -> set[str]:
    if isinstance(values, np.ndarray):
        return {objects.kind_of(value) for value in values if value is not None}
    if values.null_count == len(values):
        return set()
    return {"text" if is_text(values.type) else "numbers"}


def _check_kinds(some: set[str], others: set[str], what: str) -> None:
    if some and others and some.isdisjoint(others):
        first, second = sorted([min(some), min(others)])
        raise ValueError(f"{what} holds {first} in one place, and {second} in another.")


def _alike(a: Any, b: Any, what: str) -> tuple[Any, Any]:
    _check_kinds(_kinds(a), _kinds(b), what)
    kinds = {own.type for own in (a, b) if own.null_count < len(own)}
    kind = pa.float64() if pa.float64() in kinds else pa.decimal128(20, 0)
    kind = kind if len(kinds) > 1 else kinds.pop() if kinds else pa.large_string()
    return a.cast(kind, safe=False), b.cast(kind, safe=False)


def _joined(a: Any, b: Any, what: str) -> Any:
    if not (len(a) and len(b)):
        return a if len(a) else b
    if isinstance(a, pa.Array) and isinstance(b, pa.Array):
        return pa.concat_arrays(_alike(a, b, what))
    _check_kinds(_kinds(a), _kinds(b), what)
    return np.concatenate([objects.as_objects(a), objects.as_objects(b)])


def _longer_order(a: Any, b: Any, what: str) -> Any:
    """Of two parts' declared orders, the one that holds the other; None if neither does."""
    if a is None or b is None:
        return None
    shorter, longer = sorted([a, b], key=len)
    places = Levels(0, longer, False).places_of(shorter, what)
    return longer if (np.diff(places, prepend=-1) > 0).all() else None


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


def _looked_up(values: Any, kind: Any, levels: Any, what: str) -> np.ndarray:
    """`kind` is the type that the values had."""
    kind = pa.float64() if pa.types.is_decimal(kind) else kind
    found = pc.index_in(*_alike(values, levels, what))
    if pa.types.is_floating(kind) != pa.types.is_floating(levels.type) and is_number(levels.type):
        _check_digits(values.filter(found.is_valid()), kind, levels, what)
    if found.null_count > values.null_count and pa.types.is_floating(kind):
        others = _in_other_precision(levels, kind)
        found = pc.coalesce(found, pc.index_in(*_alike(values, others, what)))
    return found.fill_null(-1).to_numpy()


def _check_digits(matched: Any, kind: Any, levels: Any, what: str) -> None:
    """Where floats meet integers: as when pandas has read a column of ids with a null in it."""
    sizes = abs(matched.to_numpy(zero_copy_only=False).astype(float))
    if kind == pa.float32() and (sizes >= 2**24).any():
        is_blurred = len(_in_other_precision(levels, kind).unique()) < len(levels)
    else:
        is_blurred = (sizes >= 2**53).any()
    if is_blurred:
        raise ValueError(
            f"{what} holds integers in one place, and in another floats with too few digits to "
            "tell them apart."
        )


def encoded(values: Any) -> Any:
    """As a dictionary array of numbers or text."""
    values = pa.chunked_array([values]) if isinstance(values, pa.Array) else values
    values = values.cast(value_type(values)) if is_number(value_type(values)) else as_text(values)
    return _plain(values.combine_chunks()).dictionary_encode()


def united(a: Any, b: Any, what: str) -> tuple[Any, np.ndarray]:
    """Of two arrays of distinct values: a's and then b's others; and the places of b's in that."""
    both = pa.concat_arrays(_alike(_plain(a), _plain(b), what)).dictionary_encode()
    return both.dictionary, both.indices.to_numpy()[len(a) :]


def used_codes(codes: np.ndarray, is_valid: Any, n_codes: int) -> np.ndarray:
    """Whether each code occurs, and then whether a null does."""
    used = np.zeros(n_codes + 1, bool)
    codes = codes[is_valid].view(f"u{codes.itemsize}")
    sample = codes[:: max(len(codes) // (16 * n_codes + 1024), 1)]  # which may show them all
    for some in (sample, codes):
        used[np.minimum(some, np.uint64(n_codes))] = True
        if used[:-1].all():
            used[-1] = codes.max(initial=0) >= n_codes and len(codes) > 0
            break
    used[-1] |= is_valid is not ... and not is_valid.all()
    return used
