"""A pass over categorical columns, a thread a row: a gather for each, and then a scatter."""

import functools
from typing import Any, NamedTuple

import numpy as np
from numba import cuda, int64

from ..._data.blocks.arrays import DeviceArray
from ..._data.blocks.categorical import Categorical, Field
from ..._model.datafit import DIAGONAL
from ..._model.passes import EVALUATE, Job, Pass
from ..layout import FIELD_WORDS, SLOT_TABLE_BYTES, THREADS
from ..primitives import intrinsics
from ..primitives.registers import gather, series
from ..row_step import Operands, RowStep, settings_of
from ..runtime.channel import Channel
from ..runtime.kernels import Grid, kernel
from ..targets import Column, Lookup, place_of
from .entries import row_at
from .frequent import Slots, add_entry, choose_slots, close_slots, open_slots
from .sparse import add_intercept

LEAST_ROWS = 8 * THREADS  # of a block, to repay its slots
SAMPLE_ROWS = 1024
N_CODES, PLACES, PLAIN_SIZE = 5, 6, 8


class CodesView(NamedTuple):
    """A field has a row of the table: a `Column`, its count of codes, the addresses of its places
    and keys, and the size of its codes if they are contiguous and have no mask."""

    table: int
    end: int
    n_columns: int


@intrinsics.part
def _any_code(field: Any, row: int) -> int:
    """That of a masked or keyed column, or of 64 bits; -1 for a number that is no key."""
    words = gather(field, series(0, 1, PLAIN_SIZE), np.int64)
    address, stride, size, kind, mask, n_codes, _, keys = words
    if not intrinsics.is_present(mask, row) or (
        keys and np.isnan(intrinsics.read(address + row * stride, kind))
    ):
        return n_codes
    if keys:
        return place_of(Column(address, stride, size, kind, 0), Lookup(keys, n_codes, 0), row)[1]
    code = intrinsics.read_integer(address + row * stride, size)
    return code if code >= 0 else n_codes


@intrinsics.part
def column_of(field: Any, row: int) -> int:
    """The column in which a row has the field's 1, or -1."""
    address, plain_size = field[0], field[PLAIN_SIZE]
    if plain_size == 1:
        code = int64(intrinsics.pointer_at(address, np.uint8)[row])
    elif plain_size == 2:
        code = int64(intrinsics.pointer_at(address, np.uint16)[row])
    elif plain_size == 4:
        code = int64(intrinsics.pointer_at(address, np.uint32)[row])
    else:
        code = _any_code(field, row)
        if code < 0:
            return -1
    return int64(intrinsics.pointer_at(field[PLACES], np.int32)[min(code, field[N_CODES])])


@functools.cache
def categorical_pass(kind: Pass, made_with: RowStep, real: type, has_diagonal: bool) -> Any:
    step, function, cache = made_with
    finds_scores, finds_sums = kind.finds_scores, kind.finds_sums
    has_settings = kind == EVALUATE

    def categorical(X: CodesView, slots: Slots, job: Job, out: Operands) -> None:
        k, has_intercept = int64(cuda.blockIdx.x), out.width > X.n_columns
        coefficients = intrinsics.pointer_at(out.coefficients + 8 * k * out.pitch, np.float64)
        intercept = real(coefficients[X.n_columns] if finds_scores and has_intercept else 0.0)
        settings = settings_of(job, k, real) if has_settings else None
        if finds_sums:
            open_slots(slots, has_diagonal)
        loss = gradients = curvatures = 0.0
        position = job.first + cuda.blockIdx.y * THREADS + cuda.threadIdx.x
        while position < job.last:
            row, z, field = row_at(job, position, 0), intercept, X.table
            while finds_scores and field < X.end:
                column = column_of(intrinsics.pointer_at(field, np.int64), row)
                field += 8 * FIELD_WORDS
                if column >= 0:
                    z += real(coefficients[column])
            gradient, curvature, value = step(function, job, settings, k, position, z)
            loss, gradients, curvatures = loss + value, gradients + gradient, curvatures + curvature
            field = X.table
            while finds_sums and field < X.end:
                column = column_of(intrinsics.pointer_at(field, np.int64), row)
                field += 8 * FIELD_WORDS
                if column >= 0:
                    add_entry(slots, out, k, column, has_diagonal, gradient, curvature)
            position += cuda.gridDim.y * THREADS
        intrinsics.add_warp_sum(out.loss, loss)
        if finds_sums:
            close_slots(slots, out, k, has_diagonal)
            add_intercept(out, k, X.n_columns, has_diagonal, gradients, curvatures)

    return kernel(categorical, cache, launch_bounds=(THREADS, 4))


class CategoricalBlock:
    extents = 0, 0

    def __init__(self, block: Categorical, given: Categorical, table: int, channel: Channel):
        """`given` may be the host's copy. `table` has room for slots, fields and their maps."""
        self.given, self.n_columns, self.table, self.channel = given, block.n_levels, table, channel
        first, entries = table + SLOT_TABLE_BYTES, []
        self.X = CodesView(
            first, address := first + 8 * FIELD_WORDS * len(block.fields), block.n_levels
        )
        for field in block.fields:
            keys, places = address if field.keys is not None else 0, address + field.key_bytes
            if field.keys is not None:
                channel.send(field.keys, keys)
            channel.send(field.places, places)
            column = Column.of(field.codes, field.mask)
            is_plain = column.stride == column.size and not (keys or field.mask)
            entries.append([*column, len(field.places) - 1, places, keys, column.size * is_plain])
            address += field.map_bytes
        channel.send(np.array(entries, np.int64), self.X.table)

    @functools.cached_property
    def slots(self) -> Slots:
        place, n_rows = (self.table, self.channel), self.sample.shape[1]
        return choose_slots(self.sample.ravel(), self.n_columns, *place, n_draws=n_rows)

    @functools.cached_property
    def sample(self) -> np.ndarray:
        return np.array([self._sample(field) for field in self.given.fields], np.int64)

    def _sample(self, field: Field) -> np.ndarray:
        """The columns of the first rows. Taking a null for a level costs only a slot."""
        codes = field.codes[:SAMPLE_ROWS]
        codes = self.channel.read(codes) if isinstance(codes, DeviceArray) else codes
        return field._replace(codes=codes, mask=None).columns()

    def run(
        self, kind: Pass, step: RowStep, job: Job, out: Operands, real: type, precise: bool
    ) -> None:
        has_diagonal, slots = job.curvature == DIAGONAL, self.slots if kind.finds_sums else Slots()
        fused = categorical_pass(kind, step, real, has_diagonal)
        n_bytes = slots.shared_bytes(1 + has_diagonal)
        grid = Grid(job.n_outputs, job.last - job.first, LEAST_ROWS, shared_bytes=n_bytes)
        self.channel.launch(fused, grid, self.X, slots, job, out)
