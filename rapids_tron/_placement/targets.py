"""A fit's labels and weights, read where they lie.

Those on the device stay there, as `Derived` vectors. They come to the host only if it is to run
the fit, if the pool is full, or to name the row of a bad value.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
import scipy.sparse as sp

from .._data.blocks.arrays import DeviceArray
from .._data.frames import Reading
from .._data.inputs import device_array, is_on_device, library_of, unwrapped
from .._data.targets import (
    Derived,
    Stacked,
    Window,
    as_column,
    as_floats,
    check_weights,
    code_type,
    encode_labels,
    is_continuous,
)
from .._device.runtime import probe
from .._device.runtime.placement import BrokenDeviceError, DeviceMemoryError
from .._model.rows import Domain, Rows, RowSums
from .._runtime.threads import ThreadPool
from .fallback import Resources
from .moves import device_labels, device_numbers, host_array, host_vector, with_nulls

T = TypeVar("T")
ONE = np.ones(1)
LARGEST = np.float64(1e18)  # float32 holds its square


class DeviceColumns(NamedTuple):
    y: DeviceArray
    categories: np.ndarray | None  # what y's values stand for, if they are codes
    weights: DeviceArray | None
    offset: DeviceArray | None


def device_column(values: Any, name: str, n_rows: int) -> DeviceArray | None:
    """If they are a whole column of numbers on the device."""
    found = device_numbers(values, name)
    return found if found is not None and found.shape == (n_rows,) else None


def host_numbers(values: Any, name: str, n_rows: int) -> np.ndarray:
    return as_floats(_whole_column(host_vector(values, name), name, n_rows), name)


def host_offsets(values: Any, n_rows: int, has_exposure: bool) -> np.ndarray:
    """Those of a prediction. The log of no exposure is -∞."""
    offsets = _whole_column(host_vector(values, "offset"), "offset", n_rows)
    if not has_exposure or (is_exposed := offsets != -np.inf).all():
        return as_floats(offsets, "offset")
    return np.where(is_exposed, as_floats(np.where(is_exposed, offsets, 0), "offset"), -np.inf)


def _whole_column(values: np.ndarray, name: str, n_rows: int) -> np.ndarray:
    """One number stands for all rows'."""
    return as_column(values if values.ndim else np.full(n_rows, values), name, n_rows)


def device_columns(rows: Rows, n_rows: int, resources: Resources) -> DeviceColumns | None:
    """If all that are given are whole columns on a device that may be used."""
    if resources.backend == "cpu" or not (found := device_labels(rows.y, "y", resources)):
        return None
    column, labels = found
    categories = None if labels is None else np.asarray(labels.to_pandas())
    given = replace(rows, y=None).given()
    others = {name: device_column(values, name, n_rows) for name, values in given.items()}
    if None in others.values():
        return None
    if column.shape not in ((n_rows,), (n_rows, 1)) or not probe.status().usable:
        return None
    if column.ndim == 2:
        as_column(np.empty((1, 1)), "y", 1)  # for scikit-learn's warning
        column = column.T[0]
    return DeviceColumns(column, categories, others.get("sample_weight"), others.get("offset"))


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


class ReadRows(NamedTuple):
    classes: np.ndarray | None
    rows: Rows  # checked, with each label's place among the classes for y
    ignores_some: bool  # they have a weight of 0


def read_rows(
    rows: Rows, n_rows: int, reading: Reading, threads: ThreadPool, resources: Resources
) -> ReadRows:
    if columns := device_columns(rows, n_rows, resources):
        read = partial(_read_on_device, rows, columns, reading)
        arrays: Any = {
            "y": [columns.y],
            "sample_weight": [columns.weights],
            "offset": [columns.offset],
        }
        if found := on_device(read, resources, **arrays):
            return found
    rows = _with_weights(rows, n_rows, reading.has_exposure)
    ignores_some = rows.sample_weight is not None and not rows.sample_weight.all()
    y = as_column((with_nulls if ignores_some else host_vector)(rows.y, "y"), "y", n_rows)
    is_ignored = rows.sample_weight == 0 if ignores_some else None
    if reading.classifies or (reading.takes_words and _are_words(y)):
        classes, codes = _encoded(y, is_ignored, threads)
        return ReadRows(classes, replace(rows, y=codes), ignores_some)
    if is_ignored is not None:
        y = _with_stand_ins(y, is_ignored, reading.domain or Domain())
    return ReadRows(None, replace(rows, y=as_floats(y, "y")), ignores_some)


def _with_weights(rows: Rows, n_rows: int, has_exposure: bool) -> Rows:
    """With the weights and the offsets on the host. A row with no exposure gets no weight."""
    weights, offset = rows.sample_weight, rows.offset
    if weights is not None:
        check_weights(weights := host_numbers(weights, "sample_weight", n_rows))
    if offset is None:
        return replace(rows, sample_weight=weights)
    offset = _whole_column(with_nulls(offset, "offset"), "offset", n_rows)
    if has_exposure and (is_exposed := offset != -np.inf).sum() < n_rows:
        weights = is_exposed * (1.0 if weights is None else weights)
    if weights is not None and not weights.all():
        offset = np.where(weights == 0, 0.0, offset)
    return replace(rows, sample_weight=weights, offset=as_floats(offset, "offset"))


def _is_missing(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind != "O":
        return ~np.isfinite(values) if values.dtype.kind == "f" else np.zeros(len(values), bool)
    import pyarrow as pa

    return np.array([not pa.scalar(value, from_pandas=True).is_valid for value in values])


def _are_words(y: np.ndarray) -> bool:
    return y.dtype.kind == "U" or (y.dtype.kind == "O" and any(isinstance(one, str) for one in y))


def _encoded(y: np.ndarray, is_ignored: np.ndarray | None, threads: ThreadPool) -> Any:
    """The classes and the codes. A missing label is no class, where its row is ignored."""
    if is_ignored is None:
        return encode_labels(y, threads)
    is_missing = np.zeros(len(y), bool)
    is_missing[is_ignored] = _is_missing(y[is_ignored])
    if is_missing.all():
        return np.empty(0, bool), np.zeros(len(y), np.uint8)
    return encode_labels(np.where(is_missing, y[[is_missing.argmin()]], y), threads)


def _with_stand_ins(y: np.ndarray, is_ignored: np.ndarray, domain: Domain) -> np.ndarray:
    """1 lies in every family's domain."""
    if y.dtype.kind == "O":
        return np.where(is_ignored, 1.0, y)
    if y.dtype.kind not in "biuf":
        return y
    is_sound = (domain.low <= y) & (y <= domain.high) & (abs(y) < LARGEST)
    return np.where(is_ignored & ~is_sound, 1.0, y)


def is_table(y: Any) -> bool:
    """Whether y has two columns or more."""
    if isinstance(y := unwrapped(y), list | tuple):
        return bool(y) and isinstance(y[0], list | tuple | np.ndarray) and np.size(y[0]) > 1
    if is_on_device(y) and library_of(y) != "cudf":
        y = device_array(y, "y")
    shape: Any = getattr(y, "shape", ())
    return len(shape) == 2 and shape[1] > 1


def read_table(
    rows: Rows, n_rows: int, reading: Reading, threads: ThreadPool, resources: Resources
) -> Any:
    """Many targets, or many labels of 0 and 1: a (rows, targets) array, or `Stacked`."""
    y, classifies = rows.y, reading.classifies
    if classifies and sp.issparse(y := unwrapped(y)):
        _check_labels(y.tocsr().data)
        y = y.astype(np.uint8).toarray()
    is_array = type(y) is np.ndarray and y.dtype.kind in "biuf" and len(y) == n_rows
    if is_array and np.isfinite(np.einsum("ij->", y)):  # if not, each column says where
        if classifies:
            _check_labels(y)
        return np.require(y, np.uint8 if classifies else float, "A")
    found = []
    for column in target_columns(y):
        classes, read, _ = read_rows(replace(rows, y=column), n_rows, reading, threads, resources)
        if classes is not None:
            _check_labels(classes)
            read = recoded(read, classes.astype(int), np.arange(2))
        found.append(read.y)
    return (
        Stacked(found)
        if all(isinstance(own, Derived) for own in found)
        else np.array(list(map(_worked_out, found))).T
    )


def _check_labels(values: np.ndarray) -> None:
    if (is_other := (values != 0) & (values != 1)).any():
        raise ValueError(
            f"y has several columns, so each must be a label of 0 or 1, not {values[is_other][0]}. "
            "For classes, y should be a 1d array."
        )


def target_of(table: Any, at: int) -> Any:
    return table.targets[at] if isinstance(table, Stacked) else np.ascontiguousarray(table[:, at])


def label_totals(table: Any, rows: Rows, resources: Resources) -> np.ndarray:
    """For each label, the weight of the rows that lack it, and of those that have it."""
    if isinstance(table, Stacked):
        return np.array([class_totals(replace(rows, y=y), 2, resources) for y in table.targets])
    weights = host_weights(rows)
    sides = (table == side for side in (0, 1))
    return np.transpose([own.sum(axis=0) if weights is None else weights @ own for own in sides])


def _read_on_device(
    rows: Rows, columns: DeviceColumns, reading: Reading, space: Any
) -> ReadRows | None:
    """None if anything is amiss, which the host then names, or mends."""
    from .._device.targets import add_up, row_sums

    weights = None if columns.weights is None else Derived(None, ONE, columns.weights)
    totals = weights and add_up(weights, space)
    if totals and (totals.has_negative or not totals.is_finite):
        return None
    offset = None if columns.offset is None else Derived(None, ONE, columns.offset)
    if offset and not add_up(offset, space).is_finite:
        return None
    rows = replace(rows, y=Derived(None, ONE, columns.y), sample_weight=weights, offset=offset)
    ignores_some = bool(totals and totals.has_zero)
    if not reading.classifies:
        if columns.categories is not None or not add_up(rows.y, space).is_finite:
            return None
        domain = reading.domain or Domain()
        sound = Domain(max(domain.low, -LARGEST), min(domain.high, LARGEST))
        if ignores_some and not row_sums(rows, sound, space):
            return None
        return ReadRows(None, rows, ignores_some)
    if not (distinct := distinct_labels(columns, space)):
        return None
    classes, codes = encode_labels(distinct[1], ThreadPool(1))
    return ReadRows(classes, replace(rows, y=Derived(distinct[0], codes)), ignores_some)


def class_totals(rows: Rows, n_classes: int, resources: Resources) -> np.ndarray:
    """The weight of each class; or with no classes, as in regression, that of all rows."""
    targets, weights = rows.y, rows.sample_weight
    if not n_classes and weights is None:
        return np.array([len(targets)])
    if isinstance(targets, Derived) and not isinstance(weights, np.ndarray):
        from .._device.targets import add_up

        counted = _weights_by_label(rows)
        if totals := on_device(partial(add_up, counted), resources, y=targets.columns):
            by_key = totals.by_copy.sum(axis=1)
            return np.bincount(targets.values, by_key, n_classes) if n_classes else by_key
    weights = (rows := host_rows(rows if n_classes else replace(rows, y=None))).sample_weight
    return np.bincount(rows.y, weights, n_classes) if n_classes else np.array([weights.sum()])


def _weights_by_label(rows: Rows) -> Derived:
    weights = rows.sample_weight or Derived(None, ONE)
    values = np.broadcast_to(weights.values, len(rows.y.keys))
    return replace(weights, labels=rows.y.labels, values=values)


def in_window(rows: Rows, ends: np.ndarray, is_inside: bool) -> Rows:
    """With no weight outside. `ends` has a column for each class, or one for all rows."""
    y, is_by_class = rows.y, ends.shape[1] > 1
    if not isinstance(y, Derived):
        return rows.weighted(1.0 * Window(ends, is_inside, len(y)).has(y if is_by_class else 0))
    window = Window(ends[:, y.values if is_by_class else [0] * len(y.keys)], is_inside, len(y))
    return replace(rows, sample_weight=replace(_weights_by_label(rows), window=window))


def runs_of_classes(y: Any, n_classes: int, resources: Resources) -> tuple[int, np.ndarray]:
    """The length of a run of rows, and the (classes, runs) counts."""
    shift = len(y).bit_length() // 2 + 1
    if isinstance(y, Derived):
        from .._device.targets import add_up

        count = partial(add_up, _weights_by_label(Rows(y)), shift=shift)
        if found := on_device(count, resources, y=y.columns):
            np.add.at(
                counts := np.zeros((n_classes, found.by_copy.shape[1])), y.values, found.by_copy
            )
            return 1 << shift, counts.astype(int)
    cells = (np.arange(len(y)) >> shift) * n_classes + some_classes(y, slice(None))
    n_runs = ((len(y) - 1) >> shift) + 1
    return 1 << shift, np.bincount(cells, minlength=n_runs * n_classes).reshape(n_runs, -1).T


def some_classes(y: Any, rows: slice) -> np.ndarray:
    """On the host."""
    if isinstance(y, Derived) and y.labels:
        return _worked_out(replace(y, labels=y.labels._replace(column=y.labels.column[rows])))
    return y[rows]


def row_sums(rows: Rows, domain: Domain, first_row: int, resources: Resources) -> RowSums:
    """Of rows as they were read. It raises if a y is outside the domain."""
    if isinstance(rows.y, Derived):
        from .._device import targets

        add_up = partial(targets.row_sums, rows, domain)
        if sums := on_device(add_up, resources, y=rows.y.columns):
            return sums
    domain.check((rows := host_rows(rows)).y, first_row)
    return RowSums.of(rows)


def recoded(rows: Rows, classes: np.ndarray, all_classes: np.ndarray) -> Rows:
    """With codes among the classes of a whole data set, of which these rows are a part."""
    if not len(classes):  # all its rows are ignored, so any code will do
        return replace(rows, y=rows.y.astype(code_type(len(all_classes))))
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
    return rows.map(_worked_out)


def host_weights(rows: Rows) -> Any:
    """The weights alone, so that y and the other vectors stay where they lie."""
    return host_rows(Rows(sample_weight=rows.sample_weight)).sample_weight


def _worked_out(vector: Any) -> np.ndarray:
    if isinstance(vector, Stacked):
        return np.array(list(map(_worked_out, vector.targets))).T
    if not isinstance(vector, Derived):
        return vector
    places: Any = 0
    if vector.labels:
        column = host_array(vector.labels.column)
        places = vector.keys.searchsorted(column.view(f"u{column.itemsize}").astype(np.int64))
    entries = vector.values[places] * (vector.window.has(places) if vector.window else True)
    return entries if vector.factors is None else entries * host_array(vector.factors)
