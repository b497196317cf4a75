"""Any frame or array as a matrix view. Libraries are recognised by name, so none is imported."""

import functools
import os
import sys
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._runtime.addresses import TYPES
from .blocks.arrays import DeviceArray, readable
from .blocks.dense import Dense
from .blocks.sparse import Csr
from .cudf_columns import column_of, values_of
from .frames import Coded, Frame, Reading, not_readable

FEW_ROWS = 16  # of which a copy is made sooner than a view of each column
NUMPY_NUMBERS = {type(np.dtype(code)) for code in "?bBhHiIlLfd"}


def library_of(data: Any) -> str:
    return _library_of(type(data))  # type: ignore[arg-type]


@functools.lru_cache(256)
def _library_of(kind: type) -> str:
    modules = (base.__module__.partition(".")[0] for base in kind.__mro__)
    return next((name for name in modules if name in ("cudf", "pandas", "polars", "pyarrow")), "")


def is_proxy(data: Any) -> bool:
    """Under `cudf.pandas`, cuDF and CuPy objects pass for those of pandas and NumPy."""
    accelerator = sys.modules.get("cudf.pandas")
    return bool(accelerator and accelerator.is_proxy_object(data))


def unwrapped(data: Any) -> Any:
    if not is_proxy(data):  # it may be one of wrapt's, as formulaic's matrices are
        return data if type(data) is data.__class__ else getattr(data, "__wrapped__", data)
    # Where it now lies. `as_gpu_object` would upload it at each call, and outside our limits.
    return data._fsproxy_wrapped


def is_on_device(data: Any) -> bool:
    """To ask cuDF for its array interface would end the spilling of that buffer for good."""
    return library_of(data) == "cudf" or hasattr(data, "__cuda_array_interface__")


def lies_on_device(data: Any) -> bool:
    """Also of a sparse matrix, and of what passes for a pandas frame."""
    if isinstance(data := unwrapped(data), np.ndarray):
        return False
    is_sparse = hasattr(data, "format")
    return is_on_device(data) or (is_sparse and is_on_device(getattr(data, "data", None)))


def as_table(X: Any) -> Any:
    """A query or a reader as its rows, and a column of lists as a frame. Anything else stays."""
    library = library_of(X := unwrapped(X))
    if library == "polars" and hasattr(X, "collect"):
        return X.collect()
    if library == "pyarrow" and hasattr(X, "to_reader") and not hasattr(X, "columns"):
        X = X.to_reader()  # a scanner
    if library == "pyarrow" and hasattr(X, "read_all"):
        return X.read_all()
    if not library or hasattr(X, "columns") or not _holds_lists(X):
        return X
    return sys.modules["pyarrow"].table({"x": X}) if library == "pyarrow" else X.to_frame()


def _holds_lists(column: Any) -> bool:
    kind = str(column.type if library_of(column) == "pyarrow" else getattr(column, "dtype", ""))
    if kind == "object" and library_of(column) == "pandas":
        return len(column) > 0 and np.ndim(column.iloc[0]) == 1
    return kind.lower().startswith(("list", "large_list", "fixed_size_list", "array"))


def column_names(X: Any) -> list[Any]:
    names: Any = getattr(X, "column_names" if library_of(X) == "pyarrow" else "columns", ())
    return names.tolist() if library_of(names) == "pandas" else list(names)


def without_columns(X: Any, names: Any) -> Any:
    """Of a frame. cuDF's `drop` would copy all the others."""
    kept = [name for name in column_names(X) if name not in names]
    return X.select(kept) if library_of(X) == "pyarrow" else X[kept]


def is_stored(X: Any, y: Any = None) -> bool:
    """Whether X is a table whose columns are read by their names, as y then names one."""
    if library_of(X) == "pyarrow":
        return hasattr(X, "scanner") or _is_named(X, y)
    return isinstance(X, str | os.PathLike) or getattr(type(X), "is_stored", False)


def _is_named(X: Any, y: Any) -> bool:
    """A list of text is the names of several targets, unless it could be a label for each row."""
    if not (isinstance(y, list) and y and isinstance(y[0], str)):
        return isinstance(y, str)
    schema = getattr(X, "projected_schema", None) or X.schema
    return len(set(y)) == len(y) != getattr(X, "num_rows", -1) and set(y) <= set(schema.names)


def check_frame(X: Any) -> None:
    if not hasattr(X, "columns"):
        raise ValueError("X must be 2-D, but is a single column. Reshape your data into a frame.")
    if not all(X.shape):
        raise _empty(X.shape)


def read_frame(X: Any, reading: Reading) -> Frame:
    """Of anything but a cuDF frame, some of which must be fetched from the device."""
    if library := library_of(X := unwrapped(X)):
        check_frame(X)
        return _table_frame(X, library, reading)
    block: Dense | Csr
    if is_on_device(X):
        kind, block = "cupy", Dense([[_device_matrix(X)]])
    elif hasattr(X, "format") and is_on_device(getattr(X, "data", None)):
        kind, block = "cupy", _device_csr(X)
    elif sp.issparse(X):
        kind, block = "numpy", _scipy_block(X)
    elif reading.categorical is not None and len(reading.categorical):
        return _array_frame(X, reading)
    else:
        kind, block = "numpy", _numpy_block(X)
    frame = Frame(kind, *block.size[:2], block)
    return _with_codes(frame, reading.positions(None, frame.n_columns))


def _with_codes(frame: Frame, named: set[int]) -> Frame:
    """Take the named columns out of an array on the device."""
    if not named:
        return frame
    if not isinstance(frame.numbers, Dense):
        raise ValueError("categorical_features cannot name the columns of a sparse matrix.")
    columns = frame.numbers.arrays[0].T
    frame.coded = {at: Coded(columns[at], None, None) for at in sorted(named)}
    others = [columns[at] for at in range(frame.n_columns) if at not in named]
    frame.numbers = Dense([others]) if others else None
    return frame


def _array_frame(X: Any, reading: Reading) -> Frame:
    from . import tables

    _refuse_masked(X)
    X = np.asarray(X, None if isinstance(X, np.ndarray) else object)
    _check_array_shape(X.shape)
    return tables.fill(Frame("numpy", *X.shape), X.T, reading, reading.positions(None, X.shape[1]))


def _table_frame(X: Any, library: str, reading: Reading) -> Frame:
    from . import tables

    if library != "pandas":
        table = X.to_arrow() if library == "polars" else X
        frame = Frame(
            "polars" if library == "polars" else "arrow",
            X.shape[0],
            X.shape[1],
            columns=table.schema.names,
        )
        categorical = reading.positions(frame.columns, frame.n_columns)
        tables.fill(frame, table.columns, reading, categorical)
        for at, dtype in enumerate(X.dtypes if library == "polars" and frame.coded else ()):
            if type(dtype).__name__ == "Enum":  # which Polars 1 does not tell Arrow
                frame.coded[at] = frame.coded[at]._replace(is_ordered=True)
        return frame
    frame = Frame("pandas", X.shape[0], X.shape[1], columns=column_names(X), row_index=X.index)
    named = reading.positions(frame.columns, frame.n_columns)
    dtypes = set(X.dtypes.tolist())
    if not named and len(X) <= FEW_ROWS and all(type(t) in NUMPY_NUMBERS for t in dtypes):
        values = X.to_numpy(np.result_type(np.float32, *dtypes))
        if not np.isnan(values).any():  # or else its column is to be named
            frame.numbers = Dense([[values]])
            return frame
    columns = (
        tables.from_pandas(series, frame.title(at), at in named, reading.infers_levels)
        for at, (_, series) in enumerate(X.items())
    )
    return tables.fill(frame, columns, reading, named)


def _empty(shape: tuple[int, ...]) -> ValueError:
    what = "feature(s)" if shape[0] else "sample(s)"
    return ValueError(f"Found X with 0 {what} (shape={shape}) while a minimum of 1 is required.")


def _refuse_masked(X: Any) -> None:
    if np.ma.is_masked(X):
        row, column = np.argwhere(X.mask)[0]
        raise ValueError(f"X has a masked value in row {row}, column {column}.")


def _numpy_block(X: Any) -> Dense:
    _refuse_masked(X)
    if not (type(X) is np.ndarray and X.ndim == 2 and X.size and X.dtype.kind in "biuf"):
        from sklearn.utils import check_array  # slow to import, and `train` needs none of it

        X = check_array(np.asarray(X) if isinstance(X, np.matrix) else X, ensure_all_finite=False)
    if X.dtype.kind in "mM":
        raise not_readable("X", X.dtype)
    return Dense([[readable(X)]])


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


def device_array(source: Any, what: str) -> DeviceArray:
    if library_of(source) == "cudf":
        return values_of(column_of(source))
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
