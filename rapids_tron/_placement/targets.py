"""A fit's labels and weights, read where they lie.

Those on the device stay there, as `Derived` vectors. They come to the host only if it is to run
the fit, if the pool is full, or to name the row of a bad value.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .._data.blocks.arrays import DeviceArray
from .._data.inputs import device_array, is_on_device, library_of, unwrapped
from .._data.targets import (
    Derived,
    as_column,
    as_floats,
    as_weights,
    code_type,
    encode_labels,
    is_continuous,
)
from .._device.runtime import probe
from .._device.runtime.placement import BrokenDeviceError, DeviceMemoryError
from .._model.rows import Rows
from .._runtime.threads import ThreadPool
from .fallback import Resources
from .moves import device_vector, host_array, host_vector

T = TypeVar("T")
ONE = np.ones(1)


class DeviceColumns(NamedTuple):
    y: DeviceArray
    categories: np.ndarray | None  # what y's values stand for, if they are codes
    weights: DeviceArray | None


def device_columns(y: Any, weights: Any, n_rows: int, resources: Resources) -> DeviceColumns | None:
    """y and the weights, if both are whole columns on a device that may be used."""
    if resources.backend == "cpu" or not (found := device_vector(y, "y")):
        return None
    column, categories = found
    factors = None if weights is None else device_vector(weights, "sample_weight")
    if weights is not None and not (
        factors and factors[0].shape == (n_rows,) and factors[1] is None
    ):
        return None
    if column.shape not in ((n_rows,), (n_rows, 1)) or not probe.status().usable:
        return None
    if column.ndim == 2:
        as_column(np.empty((1, 1)), "y", 1)  # for scikit-learn's warning
        column = column.T[0]
    return DeviceColumns(column, categories, factors[0] if factors else None)


def on_device(work: Callable[[Any], T], resources: Resources, **inputs: Iterable[Any]) -> T | None:
    """`work` in a workspace of its own, beside the inputs; None if that cannot be had."""
    from .._device.runtime.context import device_of
    from .._device.runtime.memory import Workspace

    try:
        with Workspace(resources.resource, resources.limit, device_of(None, **inputs)) as space:
            return work(space)
    except (DeviceMemoryError, BrokenDeviceError):  # the placement of X will tell of either
        return None


def try_on_device(name: str, resources: Resources, arrays: list[Any], *arguments: Any) -> Any:
    """Call one of `column_stats`. None if the arrays are on the host, or the pool is full."""
    if resources.backend == "cpu" or not isinstance(arrays[0], DeviceArray):
        return None
    probe.require_gpu("Reading device data")
    from .._device import column_stats

    return on_device(partial(getattr(column_stats, name), *arguments), resources, X=arrays)


def distinct_labels(columns: DeviceColumns, space: Any) -> tuple[Any, np.ndarray] | None:
    """The `Labels`, and what each key stands for; None if they cannot be classes."""
    from .._device.targets import find_labels

    def is_hopeless(values: np.ndarray) -> bool:
        return not np.isfinite(values).all() or is_continuous(values)

    if not (labels := find_labels(columns.y, space, is_hopeless)):
        return None
    return labels, labels.values if columns.categories is None else columns.categories[
        labels.values
    ]


def target_columns(y: Any) -> list[Any]:
    """Those of a table or a 2-D array, where it lies; or else y alone."""
    if isinstance(y := unwrapped(y), str):
        return [y]
    if hasattr(y, "columns") and getattr(y, "ndim", 2) == 2:  # a Dask series has columns too
        columns = list(y.columns) if library_of(y) == "pyarrow" else [y[name] for name in y.columns]
    else:
        if is_on_device(y) and library_of(y) != "cudf":
            y = device_array(y, "y")
        elif not hasattr(y, "ndim") and library_of(y) not in ("pyarrow", "polars"):
            y = np.asarray(y)
            if y.dtype.kind == "U" and y.ndim == 1:  # a Dataset's columns
                return y.tolist()
        if getattr(y, "ndim", 1) != 2:
            return [y]
        if hasattr(y, "toarray"):
            raise TypeError("y is sparse, but dense data is required. Use `y.toarray()`.")
        columns = [
            (np.asarray(y) if isinstance(y, np.matrix) else y).T[at] for at in range(y.shape[1])
        ]
    if not columns:
        raise ValueError("y has no columns.")
    return columns


def read_rows(
    rows: Rows, n_rows: int, classifies: bool, threads: ThreadPool, resources: Resources
) -> tuple[np.ndarray | None, Rows]:
    """The classes; and the caller's rows checked, with each label's place among those for y."""
    if columns := device_columns(rows.y, rows.sample_weight, n_rows, resources):
        read = partial(_read_on_device, rows, columns, classifies)
        if found := on_device(read, resources, y=[columns.y], sample_weight=[columns.weights]):
            return found
    y = as_column(host_vector(rows.y, "y"), "y", n_rows)
    classes, y = encode_labels(y, threads) if classifies else (None, as_floats(y, "y"))
    if (weights := rows.sample_weight) is not None:
        weights = host_vector(weights, "sample_weight")
        weights = weights if weights.ndim else np.full(n_rows, weights)
        weights = as_weights(as_column(weights, "sample_weight", n_rows))
    return classes, replace(rows, y=y, sample_weight=weights)


def _read_on_device(
    rows: Rows, columns: DeviceColumns, classifies: bool, space: Any
) -> tuple[np.ndarray | None, Rows] | None:
    from .._device.targets import add_up

    weights = None if columns.weights is None else Derived(None, ONE, columns.weights)
    if weights and ((found := add_up(weights, space)).has_negative or not found.is_finite):
        return None
    rows = replace(rows, y=Derived(None, ONE, columns.y), sample_weight=weights)
    if not classifies:
        is_usable = columns.categories is None and add_up(rows.y, space).is_finite
        return (None, rows) if is_usable else None
    if not (distinct := distinct_labels(columns, space)):
        return None
    classes, codes = encode_labels(distinct[1], ThreadPool(1))
    return classes, replace(rows, y=Derived(distinct[0], codes))


def class_totals(rows: Rows, n_classes: int, resources: Resources) -> np.ndarray:
    """The weight of each class; or with no classes, as in regression, that of all rows."""
    targets, weights = rows.y, rows.sample_weight
    if not n_classes and weights is None:
        return np.array([len(targets)])
    if isinstance(targets, Derived):
        from .._device.targets import add_up

        counted = Derived(targets.labels, np.ones(len(targets.values)), weights and weights.factors)
        if totals := on_device(partial(add_up, counted), resources, y=counted.columns):
            return (
                np.bincount(targets.values, totals.by_key, n_classes)
                if n_classes
                else totals.by_key
            )
    weights = (rows := host_rows(rows)).sample_weight
    return np.bincount(rows.y, weights, n_classes) if n_classes else np.array([weights.sum()])


def recoded(rows: Rows, classes: np.ndarray, all_classes: np.ndarray) -> Rows:
    """With codes among the classes of a whole data set, of which these rows are a part."""
    codes: np.ndarray = all_classes.searchsorted(classes).astype(code_type(len(all_classes)))
    if isinstance(rows.y, Derived):
        return replace(rows, y=replace(rows.y, values=codes[rows.y.values]))
    return replace(rows, y=codes[rows.y])


def weighted_by_class(rows: Rows, class_weights: np.ndarray) -> Rows:
    if not isinstance(y := rows.y, Derived):
        return rows.weighted(class_weights[y])
    factors = rows.sample_weight and rows.sample_weight.factors
    return replace(rows, sample_weight=Derived(y.labels, class_weights[y.values], factors))


def host_rows(rows: Rows) -> Rows:
    return rows.map(lambda vector: _worked_out(vector) if isinstance(vector, Derived) else vector)


def _worked_out(vector: Derived) -> np.ndarray:
    entries = vector.values
    if vector.labels:
        column = host_array(vector.labels.column)
        keys = column.view(f"u{column.itemsize}").astype(np.int64)
        entries = entries[vector.keys.searchsorted(keys)]
    return entries if vector.factors is None else entries * host_array(vector.factors)
