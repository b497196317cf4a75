"""Plain Python values and NumPy arrays in a zip file: one JSON document, and .npy members.

Reading it runs no code and imports nothing that the file names.
"""

import datetime
import decimal
import io
import json
import math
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
}


def write_archive(file: IO[bytes], document: dict[str, Any]) -> None:
    arrays: list[np.ndarray] = []
    text = json.dumps({key: _encode(value, arrays) for key, value in document.items()}, indent=1)
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo(DOCUMENT), text)
        for number, array in enumerate(arrays):
            with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def _encode(value: Any, arrays: list[np.ndarray]) -> Any:
    """Whatever JSON lacks becomes an object with one key, which names its kind."""

    def each(values: Any) -> list[Any]:
        return [_encode(item, arrays) for item in values]

    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": str(value)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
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
    makers: dict[str, Any] = {
        "float": float,
        "tuple": tuple,
        "dict": dict,
        "bunch": lambda pairs: Bunch(**dict(pairs)),
        "objects": lambda items: np.array(items, object),
        "sparse": sp.csr_matrix,
    }
    return (SPELLED[kind][2] if kind in SPELLED else makers[kind])(content)
