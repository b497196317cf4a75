"""Moving inputs and results between host and device, importing CUDA only if one is there."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from .._data import cudf_calls, cudf_columns
from .._data.blocks.arrays import Array, DeviceArray
from .._data.cudf_columns import is_spilled
from .._data.encoding import Input
from .._data.frames import refuse_nulls
from .._data.inputs import device_array, is_on_device, library_of, unwrapped
from .._data.outputs import DEVICE_KINDS, device_result, host_result
from .._device.runtime.placement import DeviceMemoryError, total
from .._device.runtime.probe import require_gpu
from .fallback import Resources


def host_array(array: Array) -> np.ndarray:
    if not isinstance(array, DeviceArray):
        return array
    require_gpu("Reading device data")
    from .._device.runtime.channel import to_host

    return to_host(array)


def host_arrays(arrays: list[Array]) -> list[np.ndarray]:
    """Small ones share a wait."""
    on_device = [array for array in arrays if isinstance(array, DeviceArray)]
    if not on_device:
        return arrays  # type: ignore[return-value]
    from .._device.runtime.channel import borrowed
    from .._device.runtime.context import device_of

    with borrowed(device_of(values=on_device[:1])) as channel:
        for producer in {array.stream for array in on_device}:
            channel.follow(producer)
        return channel.read_all(arrays)


def host_input(X: Input) -> Input:
    return X._replace(matrix=X.matrix.map(host_array)) if X.matrix.on_device else X


def _one_column(values: Any, name: str) -> Any:
    library = library_of(values := unwrapped(values))
    if library in ("cudf", "pyarrow") and len(getattr(values, "columns", ())) == 1:
        values = values[values.columns[0] if library == "cudf" else 0]
    if library in ("cudf", "pyarrow") and hasattr(values, "columns"):
        raise ValueError(f"{name} must be one column, but has {len(values.columns)}.")
    return values


def _null_count(values: Any) -> int:
    if isinstance(values, np.ma.MaskedArray):
        return int(np.ma.count_masked(values))
    if library_of(values) in ("cudf", "pyarrow", "polars") and hasattr(values, "null_count"):
        count = values.null_count
        return np.sum(np.asarray(count() if callable(count) else count))
    return 0


@contextmanager
def cudf_kernels(column: Any, n_bytes: int, resources: Resources) -> Iterator[None]:
    """For a call of cuDF's that makes so many bytes of a column. It may raise `DeviceMemoryError`.

    cuDF runs its kernels on the thread's GPU, wherever their data lies.
    """
    require_gpu("Reading device data")
    from .._device.runtime.context import device_of
    from .._device.runtime.memory import allocating

    if resources.limit is not None and n_bytes > resources.limit:
        raise DeviceMemoryError(n_bytes, resources.limit)
    device = device_of(X=[cudf_columns.first_byte(column.plc_column)])
    with allocating(n_bytes, resources.resource, device):
        yield


def bring_back(columns: Iterable[Any]) -> None:
    """Raise `DeviceMemoryError` unless there is room for what has spilled of cuDF's columns.

    It is tried first, since cuDF loses the data of a buffer that fails to come back.
    """
    buffers = cudf_columns.buffers_in(columns)
    spilled = {str(id(one.owner)): one.owner.size for one in buffers if is_spilled(one)}
    if not spilled:
        return
    from .._device.runtime.context import current_device
    from .._device.runtime.memory import result_array

    held = [cudf_columns.Held(None, one) for one in buffers if not is_spilled(one)]
    try:
        result_array((total(spilled),), np.uint8, None, current_device(), False)
    finally:
        del held


def device_numbers(values: Any, name: str) -> DeviceArray | None:
    """None, unless they are numbers, none null, that lie on the device, or can come back to it."""
    values = _one_column(values, name)
    if library_of(values) == "cudf":
        if values.dtype.kind not in "biuf" or values.null_count:
            return None
        try:
            bring_back([values._column])
        except DeviceMemoryError:
            return None
    return device_array(values, name) if is_on_device(values) else None


def device_labels(values: Any, name: str, resources: Resources) -> tuple[DeviceArray, Any] | None:
    """Numbers on the device and None; or codes, and an Arrow array of what they stand for.

    None if they are on the host, some are null, or the pool is full.
    """
    values = _one_column(values, name)
    if library_of(values) != "cudf" or values.dtype.kind in "biuf" or values.null_count:
        numbers = device_numbers(values, name)
        return None if numbers is None else (numbers, None)
    from .cudf_copies import to_arrow

    column = values._column
    try:
        bring_back([column])
        if cudf_columns.is_categorical(column):
            codes, categories = column.plc_column, column.categories
        else:
            with cudf_kernels(column, 4 * len(column), resources):
                codes, categories = cudf_calls.factorised(column, resources.resource)
    except DeviceMemoryError:
        return None
    return cudf_columns.values_of(codes), to_arrow(categories)


def host_vector(values: Any, name: str) -> np.ndarray:
    refuse_nulls(_null_count(_one_column(values, name)), name)
    return with_nulls(values, name)


def with_nulls(values: Any, name: str) -> np.ndarray:
    """On the host, where a null is NaN or None."""
    values = _one_column(values, name)
    if library_of(values) == "cudf":
        from .cudf_copies import to_arrow

        return np.asarray(to_arrow(values._column).to_pandas())
    if np.ma.is_masked(values):
        null: Any = np.nan if values.dtype.kind in "biuf" else None
        return np.where(values.mask, null, values.data)
    return host_array(device_array(values, name)) if is_on_device(values) else np.asarray(values)


def deliver(
    values: Array,
    is_flat: bool,
    kind: str,
    index: Any = None,
    resource: Any = None,
    beside: Iterable[Array] = (),
) -> Any:
    """Turn a (columns, rows) result into the caller's kind, or the host's like if memory is short.

    It goes to the GPU of the arrays `beside`, if there are any.
    """
    is_numeric = values.dtype.kind in "biuf"
    if kind == "cupy" and not is_numeric:
        raise TypeError("CuPy cannot hold text labels. Set output_type to 'numpy' or 'cudf'.")
    if kind in DEVICE_KINDS:
        require_gpu(f"Output of type {kind!r}")
    if kind not in DEVICE_KINDS:
        return host_result(host_array(values), is_flat, kind, index)
    from .._device.runtime.context import device_of
    from .._device.runtime.memory import allocating, to_device

    device = device_of(X=[*beside, values])
    try:
        with allocating(values.nbytes, resource, device):
            if not is_numeric:
                return host_result(host_array(values), is_flat, kind, index)
            if isinstance(values, DeviceArray):
                return device_result(values, is_flat, kind, index, device)
            sent = to_device(values, resource, kind == "cupy", device)
            return device_result(sent, is_flat, kind, index, device)
    except DeviceMemoryError as error:
        warnings.warn(f"The result is {host_kind(kind)}, not {kind}: {error}.", stacklevel=2)
    return host_result(host_array(values), is_flat, host_kind(kind), index)


def host_kind(kind: str) -> str:
    return {"cudf": "pandas", "cupy": "numpy"}.get(kind, kind)
