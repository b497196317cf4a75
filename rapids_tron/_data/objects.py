"""Levels that are neither numbers nor text, such as times, intervals and tuples: Python's objects.

They are held in an array of objects, and match by value.
"""

import contextlib
import datetime
import numbers
import re
from typing import Any

import numpy as np
import pyarrow as pa

INSTANTS = "times with a zone"
WHOLE_END = re.compile(r"(?<=\d)\.0(?=[,)\]])")  # as in the interval "(5.0, 10.0]"


def array_of(items: list[Any]) -> np.ndarray:
    """NumPy would take tuples for rows."""
    return np.fromiter(items, object, len(items))


def as_objects(values: Any) -> np.ndarray:
    """From an Arrow array. A null is None."""
    if isinstance(values, np.ndarray):
        return values
    if getattr(values.type, "extension_name", "").startswith("pandas."):  # intervals, periods
        is_null = values.is_null().to_numpy(zero_copy_only=False)
        return np.where(is_null, np.array(None), array_of(list(values.to_pandas())))
    return array_of(list(map(_hashable, values.to_pylist())))


def _hashable(value: Any) -> Any:
    if isinstance(value, dict):
        return _hashable(list(value.values()))
    return tuple(map(_hashable, value)) if isinstance(value, list) else value


def key_of(value: Any) -> Any:
    """What is equal for equal levels. Python's own test fails in the hour that a zone repeats."""
    if isinstance(value, datetime.datetime):
        return value.astimezone(datetime.UTC) if value.tzinfo else value
    if isinstance(value, datetime.date):
        return datetime.datetime(value.year, value.month, value.day)
    return value


def kind_of(value: Any) -> str:
    """In words. Values of two kinds are never equal."""
    if isinstance(value, datetime.date):
        return INSTANTS if getattr(value, "tzinfo", None) else "times with no zone"
    for kind, words in (
        (str, "text"),
        (numbers.Number, "numbers"),
        (datetime.timedelta, "durations"),
    ):
        if isinstance(value, kind):
            return words
    return f"values of type {type(value).__name__}"


def distinct(values: np.ndarray, is_sorted: bool) -> np.ndarray:
    """The first of each, with no None."""
    firsts: dict[Any, Any] = {}
    for value in values:
        if value is not None:
            firsts.setdefault(key_of(value), value)
    keys = list(firsts)
    if is_sorted:
        try:
            keys.sort()
        except TypeError:  # they are of several kinds
            keys.sort(key=str)
    return array_of([firsts[key] for key in keys])


def places_by_key(values: np.ndarray) -> dict[Any, int]:
    return {key_of(value): at for at, value in enumerate(values)}


def places_by_text(values: Any, levels: Any) -> np.ndarray:
    """Where one side is text, and may spell the other's objects. -1 for those that match none."""
    places = np.full(len(values), -1)
    for spelling in (_as_arrow_writes, _as_python_prints, _as_read):
        known = {text: at for at, text in enumerate(spelling(levels)) if text is not None}
        places = np.where(places < 0, [known.get(text, -1) for text in spelling(values)], places)
        if (places >= 0).all():
            break
    return places


def _as_arrow_writes(values: Any) -> list[Any]:
    with contextlib.suppress(pa.ArrowException):
        array = values if isinstance(values, pa.Array) else pa.array(values)
        return array.cast(pa.large_string()).to_pylist()
    return [None] * len(values)


def _as_python_prints(values: Any) -> list[Any]:
    return [None if value is None else str(value) for value in as_objects(values)]


def _as_read(values: Any) -> list[Any]:
    return [text and _read(text) for text in _as_python_prints(values)]


def _read(text: str) -> Any:
    """A time, whatever its zone and its zeros; or else the text, with intervals' ends shortened."""
    for kind in (datetime.datetime, datetime.time):
        with contextlib.suppress(ValueError):
            return key_of(kind.fromisoformat(text))
    return WHOLE_END.sub("", text)
