"""The only calls that run cuDF's own kernels. Their tests need a real GPU."""

from typing import Any

import numpy as np


def factorised(series: Any) -> Any:
    """A column of text as a categorical one, on the device."""
    return series.astype("category")


def text_categories(categories: Any) -> np.ndarray:
    return np.asarray(categories.to_pandas())


def category_list(categories: Any) -> list[Any]:
    """Of those that are neither numbers nor text, such as intervals."""
    return list(categories.to_pandas())


def decoded_numbers(series: Any) -> Any:
    """The numbers that a categorical series stands for."""
    return series.astype(series.dtype.categories.dtype)


def decoded(codes: Any, labels: np.ndarray) -> Any:
    """The text that a series of codes stands for."""
    import cudf

    text = cudf.Series(labels).take(codes)
    text.index = codes.index
    return text


def text_series(labels: np.ndarray, index: Any) -> Any:
    import cudf

    return cudf.Series(labels, index=index)


def moved_index(index: Any) -> Any:
    """A cuDF index as a pandas one, or the reverse."""
    import cudf

    return index.to_pandas() if hasattr(index, "to_pandas") else cudf.from_pandas(index)


def column_to_arrow(series: Any) -> Any:
    return series.to_arrow()


def series_from_arrow(column: Any) -> Any:
    import cudf

    return cudf.Series.from_arrow(column)
