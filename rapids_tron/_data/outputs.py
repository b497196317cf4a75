"""Results in the caller's kind. They arrive as (columns, rows) arrays, on host or device."""

import sys
from typing import Any

import numpy as np

from . import cudf_calls
from .blocks.arrays import DeviceArray
from .inputs import library_of

DEVICE_KINDS = ("cupy", "cudf")
OUTPUT_TYPES = (None, "input", "numpy", "pandas", *DEVICE_KINDS)


def chosen_kind(own_setting: str | None, input_kind: str, is_attribute: bool = False) -> str:
    """cuML's order: its global setting, then the estimator's, then the kind of the input."""
    settings = getattr(sys.modules.get("cuml"), "global_settings", None)
    shared = getattr(settings, "output_type", None)
    if shared == "input" and is_attribute:
        return input_kind
    concrete = (kind for kind in (shared, own_setting) if kind in OUTPUT_TYPES[2:])
    return next(concrete, input_kind)


def as_proxy(result: Any) -> Any:
    return sys.modules["cudf.pandas"].as_proxy_object(result)


def host_result(values: np.ndarray, is_flat: bool, kind: str, index: Any) -> Any:
    if kind == "numpy":
        return values[0] if is_flat else values.T
    if kind == "pandas":
        import pandas as pd

        from .score_frame import ScoreFrame

        index = _index_for(pd, index)
        if is_flat:
            return pd.Series(values[0], index, copy=False)
        return ScoreFrame(values.T, index, copy=False)
    if kind == "cudf":  # text labels
        import cudf

        return cudf_calls.text_series(values[0], _index_for(cudf, index))
    import pyarrow as pa

    result = pa.array(values[0]) if is_flat else pa.table({str(k): v for k, v in enumerate(values)})
    if kind == "polars":
        import polars as pl

        return pl.Series(result) if is_flat else pl.DataFrame(result)
    return result


def device_result(values: DeviceArray, is_flat: bool, kind: str, index: Any, device: int) -> Any:
    if kind == "cupy":
        import cupy

        view = values[0] if is_flat else values.T
        memory = cupy.cuda.UnownedMemory(view.address, view.nbytes, view.owner, device_id=device)
        pointer = cupy.cuda.MemoryPointer(memory, 0)
        return cupy.ndarray(view.shape, view.dtype, pointer, view.strides)
    import cudf
    import pylibcudf as plc

    columns = [plc.Column.from_cuda_array_interface(values[k]) for k in range(len(values))]
    if is_flat:
        result = cudf.Series.from_pylibcudf(columns[0])
    else:
        result = cudf.DataFrame.from_pylibcudf(plc.Table(columns), {"columns": range(len(columns))})
    if index is not None:
        result.index = _index_for(cudf, index)
    return result


def _index_for(library: Any, index: Any) -> Any:
    if index is None or library_of(index) == library.__name__:
        return index
    if type(index).__name__ == "RangeIndex":
        return library.RangeIndex(index.start, index.stop, index.step, name=index.name)
    return cudf_calls.moved_index(index)
