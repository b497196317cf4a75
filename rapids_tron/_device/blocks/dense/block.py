"""A dense block on the device, and the choice among its kernels."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from ...._data.blocks.dense import ADDRESS, STRIDE, TYPE, Dense
from ...._model.datafit import DIAGONAL, GRAM
from ...._model.passes import EVALUATE, SCORE, TRANSPOSE, Job, Pass
from ...._runtime.addresses import type_code
from ...layout import MAX_FUSED_GRAM_WIDTH, MAX_NARROW_COLUMNS
from ...primitives.columns import FORMS, WITH_MISSING
from ...row_step import Operands, RowStep
from ...runtime.channel import Channel
from . import tiles
from .gram import dense_gram
from .many import many_pass
from .narrow import narrow_pass, padded_width
from .patches import DenseView, Variant


class DenseBlock:
    """Columns that are few enough for one read; or for many outputs, any number."""

    extents = 0, 0

    def __init__(
        self,
        X: DenseView,
        table: np.ndarray,
        by_rows: bool,
        real: type,
        stored: Any,
        channel: Channel,
    ) -> None:
        """`stored` is as `load_patch` takes it, and `table` is the host's copy of X's."""
        self.X, self.table, self.n_columns = X, table, X.n_columns
        self.by_rows, self.real, self.stored, self.channel = by_rows, real, stored, channel
        self.is_uniform = isinstance(stored, type)

    @functools.cached_property
    def padded_columns(self) -> tuple[tuple[int, ...], ...]:
        """Their addresses, strides and forms, as a narrow kernel takes them."""
        n = self.n_columns
        addresses, strides, forms = (
            (*own[:n], *own[n - 1 : n] * (padded_width(n) - n)) for own in self.table.tolist()
        )
        return (
            (addresses, strides[:1], forms[:1]) if self.is_uniform else (addresses, strides, forms)
        )

    def run(
        self, kind: Pass, step: RowStep, job: Job, out: Operands, real: type, precise: bool
    ) -> None:
        may_fuse = out.pitch <= MAX_FUSED_GRAM_WIDTH and job.curvature != DIAGONAL
        # Evaluations with and without XᵀDX alternate, so one kernel does both.
        has_gram = may_fuse and (kind == EVALUATE or job.curvature == GRAM)
        gram_real = (np.float64 if precise else np.float32) if has_gram else None
        variant = Variant(kind, step, real, job.curvature == DIAGONAL, gram_real)
        self._pass_for(variant, job)(self, variant, job, out)
        if job.curvature == GRAM and not has_gram:
            self.add_gram(job, out, precise)

    def _pass_for(self, variant: Variant, job: Job) -> Callable[..., None]:
        if job.n_outputs > 1 and variant.kind in (SCORE, TRANSPOSE) and not variant.gram_real:
            return many_pass
        return narrow_pass if self.n_columns <= MAX_NARROW_COLUMNS else tiles.tile_pass

    def add_gram(self, job: Job, out: Operands, precise: bool) -> None:
        dense_gram(self, job, out, np.float64 if precise else np.float32)

    def compact(self, job: Job, target: "DenseBlock", cursor: int) -> None:
        tiles.compact(self, job, target)


def dense_table_bytes(edges: list[int]) -> int:
    return 16 + 40 * (edges[-1] + 2 * (len(edges) - 1))


def dense_blocks(
    matrix: Dense, edges: list[int], is_last: bool, tables: int, channel: Channel, is_compact: bool
) -> list[DenseBlock]:
    """The panels of a block on the device, whose tables are sent to the address `tables`."""
    dtype, code = matrix.dtype, type_code(matrix.dtype)
    one, zero, address, blocks = tables, tables + dtype.itemsize, tables + 16, []
    words = [np.array([1, 0, 0, 0], dtype).view(np.int64)[:2]]
    for first, last in itertools.pairwise(edges):
        table = np.empty((3, last - first + 2), np.int64)
        table[:, :-2] = matrix.table[0, first:last].T
        table[ADDRESS, -2:] = one if is_last and last == edges[-1] else zero, zero
        table[STRIDE, -2:], table[TYPE, -2:] = 0, code
        missing = np.zeros((last - first + 2, 2), np.int64)
        is_uniform = (table[TYPE] == code).all() and (table[STRIDE, :-2] == table[STRIDE, 0]).all()
        stored: Any = dtype.type if is_uniform else None
        if matrix.fills is not None:
            missing[:-2, 0], stored = matrix.mask_addresses[first:last], WITH_MISSING
            missing[:-2, 1] = matrix.fills[first:last].view(np.int64)
        table[TYPE] = FORMS[table[TYPE]]
        words += table.ravel(), missing.ravel()
        X = DenseView(address, last - first, int(is_compact))
        blocks.append(DenseBlock(X, table, matrix.by_rows, dtype.type, stored, channel))
        address += table.nbytes + missing.nbytes
    channel.send(np.concatenate(words), tables)
    return blocks
