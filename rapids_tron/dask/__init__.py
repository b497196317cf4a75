"""The estimators for Dask collections, called as `cuml.dask`'s are. Needs the extra `dask`."""

from ._estimators import (
    ElasticNet,
    Lasso,
    LinearRegression,
    LinearSVC,
    LinearSVR,
    LogisticRegression,
    Ridge,
)

__all__ = [
    "ElasticNet",
    "Lasso",
    "LinearRegression",
    "LinearSVC",
    "LinearSVR",
    "LogisticRegression",
    "Ridge",
]


def _blank(name: str) -> object:
    """Pickles call this, so it must stay here."""
    return object.__new__(globals()[name])
