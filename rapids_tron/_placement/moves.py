"""Moving inputs and results between host and device, importing CUDA only if one is there."""

import warnings
from collections.abc import Iterable
from contextlib import AbstractContextManager
from typing import Any

import numpy as np

from .._data import cudf_calls
from .._data.blocks.arrays import Array, DeviceArray
from .._data.cudf_columns import first_byte, values_of
from .._data.encoding import Input
from .._data.frames import refuse_nulls
from .._data.inputs import device_array, is_on_device, library_of, unwrapped
from .._data.outputs import DEVICE_KINDS, device_result, host_result
from .._device.runtime.placement import DeviceMemoryError
from .._device.runtime.probe import require_gpu


def host_array(array: Array) -> np.ndarray:
    if not isinstance(array, DeviceArray):
        return array
    require_gpu("Reading device data")
    from .._device.runtime.channel import to_host

    return to_host(array)


def host_input(X: Input) -> Input:
    return X._replace(matrix=X.matrix.map(host_array)) if X.matrix.on_device else X


def _one_column(values: Any, name: str) -> Any:
    library = library_of(values := unwrapped(values))
    if library in ("cudf", "pyarrow") and len(getattr(values, "columns", ())) == 1:
        values = values[values.columns[0] if library == "cudf" else 0]
    if library in ("cudf", "pyarrow") and hasattr(values, "columns"):
        raise ValueError(f"{name} must be one column, but has {len(values.columns)}.")
    if library in ("cudf", "pyarrow", "polars") and hasattr(values, "null_count"):
        count = values.null_count
        refuse_nulls(np.sum(np.asarray(count() if callable(count) else count)), name)
    return values


def is_categorical(column: Any) -> bool:
    return hasattr(column.dtype, "ordered")


def on_its_gpu(column: Any) -> AbstractContextManager[None]:
    """cuDF runs its kernels on the thread's GPU, wherever their data lies."""
    require_gpu("Reading device data")
    from .._device.runtime.context import device_of, entered

    return entered(device_of(X=[first_byte(column.plc_column)]))


def codes_and_categories(column: Any) -> tuple[Any, Any]:
    """Of one of cuDF's own columns. The codes are pylibcudf's."""
    if is_categorical(column):
        return column.plc_column, column.categories
    with on_its_gpu(column):
        return cudf_calls.factorised(column)


def device_vector(values: Any, name: str) -> tuple[DeviceArray, np.ndarray | None] | None:
    """Numbers on the device, or codes and the values that they stand for; None on the host."""
    values = _one_column(values, name)
    if library_of(values) == "cudf" and values.dtype.kind not in "biuf":
        codes, categories = codes_and_categories(values._column)
        if categories.dtype.kind in "biuf":
            return values_of(codes), host_array(values_of(categories.plc_column))
        with on_its_gpu(values._column):
            return values_of(codes), np.asarray(cudf_calls.to_pandas(categories))
    return (device_array(values, name), None) if is_on_device(values) else None


def host_vector(values: Any, name: str) -> np.ndarray:
    if not (found := device_vector(values, name)):
        return np.asarray(_one_column(values, name))
    numbers, categories = found
    return host_array(numbers) if categories is None else categories[host_array(numbers)]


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
    if kind not in DEVICE_KINDS or not is_numeric:
        return host_result(host_array(values), is_flat, kind, index)
    from .._device.runtime.context import device_of, entered
    from .._device.runtime.memory import to_device

    device = device_of(X=[*beside, values])
    if not isinstance(values, DeviceArray):
        try:
            values = to_device(values, resource, kind == "cupy", device)
        except DeviceMemoryError as error:
            on_host = host_kind(kind)
            warnings.warn(f"The result is {on_host}, not {kind}: {error}.", stacklevel=2)
            return host_result(host_array(values), is_flat, on_host, index)
    with entered(device):
        return device_result(values, is_flat, kind, index, device)


def host_kind(kind: str) -> str:
    return {"cudf": "pandas", "cupy": "numpy"}.get(kind, kind)
