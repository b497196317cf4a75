"""Any frame or array as a matrix view. Libraries are recognised by name, so none is imported."""

import sys
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .._runtime.addresses import TYPES
from .matrix import Block, Csr, Dense, DeviceArray, Matrix


class Input(NamedTuple):
    matrix: Matrix
    kind: str  # numpy, pandas, polars, arrow, cupy or cudf
    columns: list[Any] | None = None
    row_index: Any = None
    first_row: int = 0  # within a larger data set, for messages

    @property
    def names(self) -> list[str] | None:
        named = self.columns is not None and all(isinstance(name, str) for name in self.columns)
        return self.columns if named else None


def library_of(data: Any) -> str:
    modules = (kind.__module__.partition(".")[0] for kind in type(data).__mro__)
    return next((name for name in modules if name in ("cudf", "pandas", "polars", "pyarrow")), "")


def is_proxy(data: Any) -> bool:
    """Under `cudf.pandas`, cuDF and CuPy objects pass for those of pandas and NumPy."""
    accelerator = sys.modules.get("cudf.pandas")
    return bool(accelerator and accelerator.is_proxy_object(data))


def unwrapped(data: Any) -> Any:
    if not is_proxy(data):
        return data
    try:
        return data.as_gpu_object()
    except Exception:  # cudf.pandas too falls back on any failure, such as a type that cuDF lacks
        return data.as_cpu_object()


def is_on_device(data: Any) -> bool:
    """To ask cuDF for its array interface would end the spilling of that buffer for good."""
    return library_of(data) == "cudf" or hasattr(data, "__cuda_array_interface__")


def is_dataset(data: Any) -> bool:
    return library_of(data) == "pyarrow" and hasattr(data, "scanner")


def as_input(X: Any) -> Input:
    library = library_of(X := unwrapped(X))
    if library and not hasattr(X, "columns"):
        raise ValueError("X must be 2-D, but is a single column. Reshape your data into a frame.")
    if library and not all(X.shape):
        raise _empty(X.shape)
    if library == "cudf":
        columns: list[Any] = [_cudf_column(X[name], f"Column {name!r}") for name in X.columns]
        return Input(Matrix([Dense([columns])]), "cudf", list(X.columns), X.index)
    if library == "pandas":
        return Input(Matrix([_pandas_block(X)]), "pandas", list(X.columns), X.index)
    if library:
        table = X.to_arrow() if library == "polars" else X
        kind = "polars" if library == "polars" else "arrow"
        return Input(Matrix([_arrow_block(table)]), kind, table.schema.names)
    if is_on_device(X):
        return Input(Matrix([Dense([[_device_matrix(X)]])]), "cupy")
    if hasattr(X, "format") and is_on_device(getattr(X, "data", None)):
        return Input(Matrix([_device_csr(X)]), "cupy")
    return Input(Matrix([_scipy_block(X) if sp.issparse(X) else _numpy_block(X)]), "numpy")


def _empty(shape: tuple[int, ...]) -> ValueError:
    what = "feature(s)" if shape[0] else "sample(s)"
    return ValueError(f"Found X with 0 {what} (shape={shape}) while a minimum of 1 is required.")


def _not_numeric(what: str, dtype: Any) -> ValueError:
    return ValueError(f"{what} holds {dtype} values, not numbers. Encode it or leave it out.")


def _readable(array: np.ndarray) -> np.ndarray:
    """The array itself, unless its type is a rare one that no kernel reads."""
    if array.dtype in TYPES or array.dtype.kind == "b":
        return array
    return array.astype(np.float32 if array.dtype.kind == "f" and array.itemsize <= 4 else float)


def _numpy_block(X: Any) -> Dense:
    if np.ma.is_masked(X):
        row, column = np.argwhere(X.mask)[0]
        raise ValueError(f"X has a masked value in row {row}, column {column}.")
    if not (type(X) is np.ndarray and X.ndim == 2 and X.size and X.dtype.kind in "biuf"):
        from sklearn.utils import check_array  # slow to import, and `train` needs none of it

        X = check_array(np.asarray(X) if isinstance(X, np.matrix) else X, ensure_all_finite=False)
    if X.dtype.kind in "mM":
        raise _not_numeric("X", X.dtype)
    return Dense([[_readable(X)]])


def _scipy_block(X: Any) -> Csr:
    _check_array_shape(X.shape)
    if X.dtype.kind == "c":
        raise ValueError("Complex data not supported.")
    if X.format in ("csc", "bsr"):  # SciPy's conversion trusts the indices
        type(X)((X.data, X.indices, X.indptr), X.shape).check_format(full_check=True)
    X = X.tocsr()
    data = X.data if X.dtype in (np.float32, np.float64) else X.data.astype(_float_for(X.dtype))
    return _csr([np.ascontiguousarray(array) for array in (data, X.indices, X.indptr)], X.shape)


def _float_for(dtype: np.dtype) -> type:
    return np.float32 if dtype.itemsize <= 2 else np.float64


def _csr(arrays: list[Any], shape: tuple[int, int]) -> Csr:
    data, indices, indptr = arrays
    if len(indptr) != shape[0] + 1 or len(indices) != len(data):
        raise ValueError(
            f"The lengths of X's data, indices and indptr do not fit its shape {shape}."
        )
    for array in (indices, indptr):
        if array.dtype not in (np.int32, np.int64):
            raise ValueError(f"Sparse indices must be int32 or int64, not {array.dtype}.")
    return Csr(data, indices, indptr, shape[1])


def _check_array_shape(shape: tuple[int, ...]) -> None:
    if len(shape) != 2:
        raise ValueError(f"X must be 2-D, but has shape {shape}. Reshape your data.")
    if not all(shape):
        raise _empty(shape)


class _Held:
    """A cuDF column. If it is spillable, it is on the device for as long as this lives."""

    def __init__(self, column: Any) -> None:
        self.column, buffer = column, column.data()
        if buffer is not None and hasattr(buffer.owner, "spill_lock"):
            buffer.owner.spill_lock(self)
        self.address = 0 if buffer is None else buffer.ptr


def _cudf_values(series: Any) -> DeviceArray:
    """Its numbers; or of a categorical, the codes, which `cat.codes` would copy."""
    column = series._column.plc_column  # `to_pylibcudf` too would end its spilling
    dtype, held = np.dtype(column.type().typestr), _Held(column)
    address = held.address + column.offset() * dtype.itemsize
    return DeviceArray.packed(address, (column.size(),), dtype, held)


def device_array(source: Any, what: str) -> DeviceArray:
    if library_of(source) == "cudf":
        return _cudf_values(source)
    if source.__cuda_array_interface__.get("mask") is not None:
        raise ValueError(f"{what} has a mask of missing values. Fill or drop them.")
    array = DeviceArray.of(source)
    if array.dtype not in TYPES and array.dtype.kind != "b":
        raise ValueError(f"{what} has type {array.dtype}; convert it to float32 or float64.")
    return array


def _device_matrix(X: Any) -> DeviceArray:
    array = device_array(X, "X")
    _check_array_shape(array.shape)
    return array


def _device_csr(X: Any) -> Csr:
    _check_array_shape(X.shape)
    X = X if X.format == "csr" else X.tocsr()
    arrays = [device_array(getattr(X, name), f"X.{name}") for name in ("data", "indices", "indptr")]
    if any(len(array) > 1 and array.strides != (array.dtype.itemsize,) for array in arrays):
        raise ValueError("The data, indices and indptr of a device CSR matrix must be contiguous.")
    return _csr(arrays, X.shape)


def refuse_nulls(count: int, what: str) -> None:
    if count:
        raise ValueError(f"{what} has {count} null (missing or NaN) values. Fill or drop them.")


def _cudf_column(series: Any, what: str) -> DeviceArray:
    if series.dtype.kind not in "biuf":
        raise _not_numeric(what, series.dtype)
    refuse_nulls(series.null_count, what)
    return device_array(series, what)


def _pandas_block(frame: Any) -> Block:
    if all(getattr(dtype, "fill_value", None) == 0 for dtype in frame.dtypes):
        return _scipy_block(frame.sparse.to_coo())
    return Dense([[_pandas_column(series, f"Column {name!r}") for name, series in frame.items()]])


def _pandas_column(series: Any, what: str) -> np.ndarray:
    if not isinstance(series.dtype, np.dtype) or series.dtype.kind == "O":
        refuse_nulls(series.isna().sum(), what)
    values = np.asarray(series)
    if values.dtype.kind == "O" and not any(isinstance(value, str | bytes) for value in values):
        try:
            values = values.astype(float)
        except TypeError:
            raise _not_numeric(what, type(values[0]).__name__) from None
    if values.dtype.kind not in "biuf":
        raise _not_numeric(what, series.dtype)
    return _readable(values)


def is_arrow_number(kind: Any) -> bool:
    import pyarrow as pa

    return pa.types.is_floating(kind) or pa.types.is_integer(kind) or pa.types.is_boolean(kind)


def _arrow_block(table: Any) -> Dense:
    import pyarrow as pa

    table = pa.table(table) if isinstance(table, pa.RecordBatch) else table
    for at, (field, column) in enumerate(zip(table.schema, table.columns, strict=True)):
        what = f"Column {field.name!r}"
        refuse_nulls(column.null_count, what)
        kind = field.type.value_type if pa.types.is_dictionary(field.type) else field.type
        if pa.types.is_decimal(kind):
            kind = pa.float64()
        if not is_arrow_number(kind):
            raise _not_numeric(what, kind)
        if kind != field.type:
            table = table.set_column(at, field.name, column.cast(kind))
    batches = (batch.columns for batch in table.to_batches() if batch.num_rows)
    return Dense(
        [[_readable(c.to_numpy(zero_copy_only=False)) for c in batch] for batch in batches]
    )
