"""Spark ML's vectors, as Parquet holds them: a struct that is dense or sparse from row to row."""

from typing import Any

import numpy as np
import pyarrow as pa
import scipy.sparse as sp

from .blocks.dense import Dense
from .blocks.sparse import Csr
from .frames import refuse_nulls, uneven_lists

FIELDS = {"type", "size", "indices", "values"}
# Beside other columns, XᵀDX needs a dense block. No fit sums that matrix beyond this width.
MAX_DENSE_WIDTH = 4096
MAX_DENSITY = 0.25  # of a column on its own that stays sparse


def is_vector(kind: Any) -> bool:
    return pa.types.is_struct(kind) and {field.name for field in kind} == FIELDS


def _flat(lists: Any, kind: Any) -> tuple[np.ndarray, np.ndarray]:
    """The lists' lengths, and their values."""
    lists = lists.cast(pa.large_list(kind))
    lengths = lists.value_lengths().fill_null(0).to_numpy()
    return lengths, lists.flatten().to_numpy(zero_copy_only=False)


def vector_block(column: Any, what: str, is_alone: bool) -> Dense | Csr:
    refuse_nulls(column.null_count, what, "A vector cannot be missing.")
    vectors = column.combine_chunks()
    is_dense = vectors.field("type").to_numpy(zero_copy_only=False) == 1
    counts, values = _flat(vectors.field("values"), pa.float64())
    n_indices, given = _flat(vectors.field("indices"), pa.int64())
    sizes = np.where(is_dense, counts, vectors.field("size").cast(pa.int64()).fill_null(0))
    if np.ptp(sizes) or (width := int(sizes[0])) <= 0:
        raise uneven_lists(what, sizes)
    if (n_indices != counts * ~is_dense).any() or not ((given >= 0) & (given < width)).all():
        raise ValueError(f"{what} has a sparse vector whose indices do not fit its size or values.")
    if is_dense.all():
        return Dense([[values.reshape(-1, width)]])
    indptr = np.append(0, counts.cumsum())
    indices = (np.arange(len(values)) - indptr[:-1].repeat(counts)).astype(np.int32)
    indices[(~is_dense).repeat(counts)] = given
    if width > MAX_DENSE_WIDTH or (is_alone and len(values) < MAX_DENSITY * width * len(counts)):
        return Csr(values, indices, indptr, width)
    return Dense([[sp.csr_array((values, indices, indptr), (len(counts), width)).toarray()]])
