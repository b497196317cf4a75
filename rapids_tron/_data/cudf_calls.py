"""The only calls that run cuDF's own kernels. They take cuDF's columns, in the data's context."""

from typing import Any

import numpy as np


def factorised(column: Any, resource: Any) -> tuple[Any, Any]:
    """The codes, and the sorted categories. A null gets the code after the last of those.

    `astype("category")` would misplace the nulls of a slice.
    """
    import pylibcudf as plc

    with column.access(mode="read", scope="internal"):
        table, codes = plc.transform.encode(plc.Table([column.plc_column]), mr=resource)
    (keys,) = table.columns()
    count = keys.size() - keys.null_count()
    if keys.null_count():
        keys = plc.Column(keys.type(), count, keys.data(), None, 0, keys.offset(), keys.children())
    return codes, type(column).create(keys, column.dtype)


def gathered(values: Any, codes: Any, resource: Any) -> Any:
    """The value of each code, as pylibcudf's column. What a null code gets is arbitrary."""
    import pylibcudf as plc

    lenient = plc.copying.OutOfBoundsPolicy.NULLIFY
    with values.access(mode="read", scope="internal"), codes.access(mode="read", scope="internal"):
        table, indices = plc.Table([values.plc_column]), codes.plc_column.with_mask(None, 0)
        return plc.copying.gather(table, indices, lenient, mr=resource).columns()[0]


def in_float64(decimals: Any, resource: Any) -> Any:
    """As pylibcudf's column."""
    import pylibcudf as plc

    with decimals.access(mode="read", scope="internal"):
        return plc.unary.cast(decimals.plc_column, plc.DataType(plc.TypeId.FLOAT64), mr=resource)


def decoded(codes: Any, labels: np.ndarray, resource: Any) -> Any:
    """The text that a series of codes stands for."""
    text = text_series(labels, None)._column
    column = type(text).create(gathered(text, codes._column, resource), text.dtype)
    return type(codes)._from_column(column, index=codes.index)


def text_series(labels: np.ndarray, index: Any) -> Any:
    import cudf

    return cudf.Series(labels, index=index)


def moved_index(index: Any) -> Any:
    """A cuDF index as a pandas one, or the reverse."""
    import cudf

    return index.to_pandas() if hasattr(index, "to_pandas") else cudf.from_pandas(index)


def series_from_arrow(column: Any) -> Any:
    import cudf

    return cudf.Series.from_arrow(column)
