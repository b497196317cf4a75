"""Dask collections as row blocks, in which X, y and the weights come from one run of the graph."""

import uuid
from collections.abc import Callable
from typing import Any

import dask
import dask.array as da
import numpy as np

from .._data.inputs import without_columns
from .._model.rows import Rows


def blocks_of(collection: Any, name: str, is_alone: bool = False) -> list[Any]:
    """The delayed row blocks of a Dask frame, series or array.

    Optimised on its own, each of several would get its own copy of the steps that they share, such
    as a shuffle or a sample, and so its own rows.
    """
    if not dask.is_dask_collection(collection):
        raise TypeError(f"{name} must be a Dask collection, not {type(collection).__name__}.")
    if isinstance(collection, da.Array):
        return list(whole_rows(collection).to_delayed(optimize_graph=is_alone).ravel())
    return list(collection.to_delayed(optimize_graph=is_alone))


def whole_rows(array: da.Array) -> da.Array:
    return array.rechunk({1: -1}) if array.ndim == 2 and array.numblocks[1] > 1 else array


def _names_in(vector: Any) -> list[str]:
    names = vector if isinstance(vector, list) else [vector]
    return names if all(isinstance(name, str) for name in names) else []


def aligned_blocks(X: Any, rows: Rows) -> list[tuple[Any, dict[str, Any]]]:
    """For each partition: X, and the fields of its `Rows`, which Dask can look into as a dict.

    A field that names columns of X stays as it is, for `unpacked`.
    """
    given = rows.given()
    blocks, columns = blocks_of(X, "X", all(map(_names_in, given.values()))), {}
    for name, vector in given.items():
        if name == "offset" and isinstance(vector, int | float):  # one for all rows
            columns[name] = [vector] * len(blocks)
            continue
        if names := _names_in(vector):
            if lacking := [one for one in names if one not in getattr(X, "columns", ())]:
                raise ValueError(f"{name} names {lacking[0]!r}, which is no column of X.")
            columns[name] = [vector] * len(blocks)
            continue
        are_arrays = isinstance(X, da.Array) and isinstance(vector, da.Array | np.ndarray)
        if are_arrays and np.isfinite([X.shape[0], vector.shape[0]]).all():
            if len(vector) != len(X):
                raise ValueError(f"X has {len(X)} rows, {name} has {len(vector)}.")
            vector = da.asarray(vector).rechunk({0: X.chunks[0]})
        columns[name] = own = blocks_of(vector, name)
        if len(own) != len(blocks):
            raise ValueError(
                f"X has {len(blocks)} partitions, {name} has {len(own)}. Take both from one "
                f"collection; of a frame, {name} can be a column's name."
            )
    return [(X, {name: own[at] for name, own in columns.items()}) for at, X in enumerate(blocks)]


def unpacked(X: Any, fields: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """One of the `aligned_blocks`, once computed, with the named columns taken out of X."""
    # The clusters' may be features too, which a `Part` sees to.
    named = {role: own for role, own in fields.items() if _names_in(own) and role != "clusters"}
    if not named:
        return X, fields
    names = {name for own in named.values() for name in _names_in(own)}
    return without_columns(X, names), fields | {role: X[own] for role, own in named.items()}


def tasks_on(blocks: list[tuple[Any, ...]], function: Callable[..., Any], *rest: Any) -> list[Any]:
    """`function(block, *rest)` for each block, to be run where that lies."""
    # Under one name the tasks of many calls would pass for roots, which Dask places anywhere.
    name, delayed = f"{function.__name__}-{uuid.uuid4().hex}", dask.delayed(function)
    return [delayed(block, *rest, dask_key_name=(name, n)) for n, block in enumerate(blocks)]
