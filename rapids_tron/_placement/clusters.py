"""The columns that say which rows belong together: a summary's clusters, or a splitter's groups."""

from typing import Any

import numpy as np

from .._data.inputs import (
    as_table,
    column_names,
    is_on_device,
    library_of,
    lies_on_device,
    unwrapped,
    without_columns,
)
from .._model.datafit import Backend, Cells
from .fallback import Resources
from .moves import device_labels, host_vector
from .targets import target_columns


def names_in(given: Any) -> list[str]:
    """A longer list of text is a value for each row."""
    names = list(given) if isinstance(given, list | tuple) and len(given) <= 2 else [given]
    return names if all(isinstance(name, str) for name in names) else []


def split_clusters(X: Any, given: Any, features: list[str] | None) -> tuple[Any, tuple[Any, ...]]:
    """X, without the named columns that are not among a model's features; and each clustering."""
    if given is None:
        return X, ()
    if not (names := names_in(given)):
        is_pair = isinstance(given, list | tuple) and len(given) == 2 and np.ndim(given[0])
        is_flat = isinstance(given, list) or getattr(given, "ndim", 2) == 1
        return X, tuple(given if is_pair else [given] if is_flat else target_columns(given))
    columns = column_names(X := as_table(X))
    if lacking := [name for name in names if name not in columns]:
        raise ValueError(f"X has no column {lacking[0]!r} to group the rows by.")
    others = [name for name in names if name not in (features or ())]
    own = without_columns(X, others) if others else X
    return own, tuple(X[name] for name in names)


def cells_on_device(
    given: tuple[Any, ...], backend: Backend, n_rows: int, resources: Resources
) -> Cells | None:
    """If the clusterings lie there. The host names any fault."""
    import pyarrow as pa

    if not all(map(lies_on_device, given)):
        return None
    found = [device_labels(own, "clusters", resources) for own in given]
    columns = [own[0] for own in found if own and own[0].shape == (n_rows,)]
    if len(columns) < len(given) or not (cells := backend.cluster_cells(columns)):
        return None
    values = [
        pa.array(own) if labels is None else labels.take(own)
        for own, (_, labels) in zip(cells.values, filter(None, found), strict=True)
    ]
    return cells._replace(values=values)


def coded_clusters(values: Any, n_rows: int) -> tuple[np.ndarray, Any]:
    """Each row's code, and an Arrow array of the distinct values."""
    import pyarrow as pa

    from .._data.levels import encoded

    if is_on_device(values := unwrapped(values)):
        values = host_vector(values, "clusters")
    elif library_of(values) == "polars":
        values = values.to_arrow()
    elif library_of(values) == "pandas" and hasattr(values, "cat"):
        values = np.asarray(values)
    if np.ndim(values[:1]) != 1 or len(values) != n_rows:
        raise ValueError(f"clusters must have one value for each of the {n_rows} rows.")
    try:
        codes = encoded(
            values if library_of(values) == "pyarrow" else pa.array(values, from_pandas=True)
        )
    except pa.ArrowException:  # such as tuples, or text among numbers
        is_null = np.array([value is None or value != value for value in values])
        codes = encoded(pa.array(list(map(repr, values)), mask=is_null))
    if codes.null_count:
        raise ValueError(
            f"clusters has a null (missing or NaN) value in row {np.argmax(codes.is_null())}."
        )
    return codes.indices.to_numpy(), codes.dictionary
