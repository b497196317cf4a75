"""The only calls that run cuDF's own kernels. Their tests need a real GPU."""

from typing import Any

import numpy as np


def text_labels(series: Any) -> np.ndarray:
    """String or categorical labels on the host. Only their codes cross the bus in bulk."""
    return np.asarray(series.astype("category").to_pandas())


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
