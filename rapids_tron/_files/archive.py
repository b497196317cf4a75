"""Plain Python values and NumPy arrays in a zip file: one JSON document, and .npy members.

Reading it runs no code and imports nothing that the file names.
"""

import datetime
import decimal
import importlib
import io
import json
import math
import uuid
import warnings
import zipfile
from typing import IO, Any

import numpy as np
import scipy.sparse as sp
from sklearn import model_selection
from sklearn.utils import Bunch

DOCUMENT = "model.json"
SPLITTERS = {
    name: getattr(model_selection, name)
    for name in model_selection.__all__
    if name.endswith(("Fold", "Split", "Out")) and not name.startswith(("Base", "Repeated"))
}
# Labels that are stored as text: their type, how to spell one, and how to read it.
SPELLED: dict[str, tuple[type, Any, Any]] = {
    "decimal": (decimal.Decimal, str, decimal.Decimal),
    "bytes": (bytes, bytes.hex, bytes.fromhex),
    "datetime": (datetime.datetime, str, datetime.datetime.fromisoformat),
    "date": (datetime.date, str, datetime.date.fromisoformat),
    "time": (datetime.time, str, datetime.time.fromisoformat),
    "uuid": (uuid.UUID, str, uuid.UUID),
}
# pandas' own values, by the name of their class: the arguments that make one.
OF_PANDAS: dict[str, Any] = {
    "Timestamp": lambda value: [value.isoformat()],
    "Timedelta": lambda value: [value.isoformat()],
    "Interval": lambda value: [value.left, value.right, value.closed],
    "Period": lambda value: [str(value), value.freqstr],
}


def write_archive(file: IO[bytes], document: dict[str, Any]) -> None:
    arrays: list[np.ndarray] = []
    text = json.dumps({key: _encode(value, arrays) for key, value in document.items()}, indent=1)
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo(DOCUMENT), text)
        for number, array in enumerate(arrays):
            with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def is_storable(value: Any) -> bool:
    """Of a level."""
    if isinstance(value, tuple):
        return all(map(is_storable, value))
    kinds = (kind for kind, *_ in SPELLED.values())
    own = int, float, str, np.number, np.bool_, datetime.timedelta, type(None), *kinds
    return isinstance(value, own) or _pandas_name(value) is not None


def _pandas_name(value: Any) -> str | None:
    kind = type(value)
    return (
        kind.__name__
        if kind.__module__.startswith("pandas") and kind.__name__ in OF_PANDAS
        else None
    )


def _encode(value: Any, arrays: list[np.ndarray]) -> Any:
    """Whatever JSON lacks becomes an object with one key, which names its kind."""

    def each(values: Any) -> list[Any]:
        return [_encode(item, arrays) for item in values]

    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": str(value)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if name := _pandas_name(value):
        return {name: each(OF_PANDAS[name](value))}
    if isinstance(value, datetime.timedelta):
        return {"timedelta": [value.days, value.seconds, value.microseconds]}
    for kind, (own_type, spell, _) in SPELLED.items():
        if isinstance(value, own_type):
            return {kind: spell(value)}
    if isinstance(value, list | tuple | range):
        return {"tuple": each(value)} if isinstance(value, tuple) else each(value)
    if isinstance(value, dict):
        return {"bunch" if isinstance(value, Bunch) else "dict": [each(p) for p in value.items()]}
    if isinstance(value, np.ndarray) and value.dtype.kind == "O":
        return {"objects": each(value)}
    if isinstance(value, np.ndarray):
        arrays.append(value)
        return {"array": len(arrays) - 1}
    if sp.issparse(value):
        return {"sparse": _encode(value.toarray(), arrays)}
    if isinstance(value, np.random.RandomState):
        return {"random_state": each(value.get_state())}
    if type(value) in SPLITTERS.values():
        return {"splitter": each([type(value).__name__, vars(value)])}
    name = getattr(value, "__name__", type(value).__name__)
    message = f"A model file holds no code, so {name!r} is saved by name. Set it again to refit."
    warnings.warn(message, stacklevel=2)
    return f"<{name}>"


def read_document(archive: zipfile.ZipFile) -> dict[str, Any]:
    return json.loads(archive.read(DOCUMENT))


def decode(value: Any, archive: zipfile.ZipFile) -> Any:
    if isinstance(value, list):
        return [decode(item, archive) for item in value]
    if not isinstance(value, dict):
        return value
    ((kind, content),) = value.items()
    content = decode(content, archive)
    if kind == "array":
        # A member's checksum is looked at only once it has been read to its end.
        member = io.BytesIO(archive.read(f"{content}.npy"))
        return np.lib.format.read_array(member, allow_pickle=False)
    if kind == "random_state":
        random = np.random.RandomState()
        random.set_state(tuple(content))
        return random
    if kind == "splitter":
        splitter = object.__new__(SPLITTERS[content[0]])
        vars(splitter).update(content[1])
        return splitter
    if kind in OF_PANDAS:
        return getattr(importlib.import_module("pandas"), kind)(*content)
    makers: dict[str, Any] = {
        "timedelta": lambda parts: datetime.timedelta(*parts),
        "float": float,
        "tuple": tuple,
        "dict": dict,
        "bunch": lambda pairs: Bunch(**dict(pairs)),
        "objects": lambda items: np.fromiter(items, object, len(items)),
        "sparse": sp.csr_matrix,
    }
    return (SPELLED[kind][2] if kind in SPELLED else makers[kind])(content)
