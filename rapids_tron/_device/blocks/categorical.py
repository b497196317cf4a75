"""A pass over categorical columns, a thread a row: a gather for each, and then a scatter."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from numba import cuda, int32, int64, uint8, uint32

from ..._data.blocks.categorical import Categorical, Field
from ..._model.datafit import DIAGONAL
from ..._model.passes import EVALUATE, Job, Pass
from ..layout import SLOT_TABLE_BYTES, THREADS, rounded
from ..primitives.intrinsics import (
    add_warp_sum,
    is_present,
    part,
    pointer_at,
    read,
    read_code,
    read_integer,
)
from ..primitives.registers import each, each_cell, load_aligned, series
from ..row_step import Operands, RowStep, add_intercept, is_skipped, settings_of
from ..runtime.channel import Channel
from ..runtime.kernels import Grid, kernel
from ..targets import Column, Lookup, place_of
from .frequent import (
    NO_COLUMN,
    Slots,
    add_to_target,
    close_slots,
    lanes_target,
    open_slots,
    ranked_slots,
)
from .sparse.entries import row_at

LEAST_ROWS = 8 * THREADS  # of a block, to repay its slots
SAMPLE_ROWS = 1024
MOST_IN_FLIGHT = 13  # of a row's codes. More would not leave the registers for its numbers
FIELD_WORDS, MASK_WORD = 8, 5
MAX_OFFSET = 1 << 32


class CodesView(NamedTuple):
    """A field has a row of the table. The first two words are all that a plain one needs: the
    address of its codes; and its count of codes above, and below the offset of its places from
    the table plus the codes' size. Then come the rest of its `Column`, and the addresses of its
    places and its keys. A code's place is its column and that column's target."""

    table: int = 0
    n_fields: int = 0
    # The first ones, whose codes are small, contiguous and need no keys. They are read in
    # batches, which spare fields with no levels fill up.
    n_plain: int = 0
    has_masks: int = 0  # some of those do
    n_levels: int = 0


@part
def _field(X: CodesView, number: int) -> Any:
    return pointer_at(X.table + 8 * FIELD_WORDS * number, np.int64)


@part
def is_spare(X: CodesView, number: int) -> bool:
    return not _field(X, number)[0]


@part
def _load_code(number: int, X_and_row: Any) -> Any:
    """Of a plain field. Nothing here waits for it."""
    X, row = X_and_row
    address, packed = load_aligned(_field(X, number), 0, 2)
    size = uint32(packed & 7)
    return read_code(address + row * int64(size), size), uint32(packed >> 32), uint32(packed & -8)


@part
def _load_flag(number: int, X_and_row: Any) -> Any:
    X, row = X_and_row
    mask, byte = _field(X, number)[MASK_WORD], uint8(255)
    if mask:
        byte = pointer_at(mask + row >> 3, np.uint8)[0]
    return byte, uint8(mask + row & 7)


@part
def _null_bit(at: int, flag: Any, _: int) -> int:
    return (~flag[0] >> flag[1] & 1) << at


@part
def _place(at: int, others: Any) -> Any:
    X, loaded, nulls = others
    code, n_codes, offset = loaded[at]
    code = n_codes if nulls >> at & 1 else min(code, n_codes)
    return load_aligned(pointer_at(X.table + int64(offset), np.int32), 2 * int64(code), 2)


@part
def _plain_places(X: CodesView, numbers: Any, row: int) -> Any:
    loaded, nulls = each(_load_code, numbers, (X, row)), 0
    if X.has_masks:
        nulls = each_cell(_null_bit, each(_load_flag, numbers, (X, row)), 0)
    return each(_place, series(0, 1, len(numbers)), (X, loaded, uint32(nulls)))


@part
def _other_place(X: CodesView, number: int, row: int) -> Any:
    words = load_aligned(_field(X, number), 0, FIELD_WORDS)
    address, packed, stride, size, kind, mask, places, keys = words
    n_codes, code = packed >> 32, read_integer(address + row * stride, size)
    if not is_present(mask, row) or (keys and np.isnan(read(address + row * stride, kind))):
        code = n_codes
    elif keys:
        code = place_of(Column(address, stride, size, kind, 0), Lookup(keys, n_codes, 0), row)[1]
        if code < 0:  # a number that is no key
            return int32(NO_COLUMN), int32(NO_COLUMN)
    code = code if 0 <= code < n_codes else n_codes
    return load_aligned(pointer_at(places, np.int32), 2 * code, 2)


@part
def column_of(X: CodesView, number: int, row: int) -> int:
    """The column in which a row has a field's 1, or -1."""
    if number < X.n_plain:
        return int64(_plain_places(X, (number,), row)[0][0])
    return int64(_other_place(X, number, row)[0])


@part
def visit_levels(X: CodesView, row: int, batch: Any, visit: Any, others: Any) -> float:
    """The sum of `visit(field, places, others)`, with the places of the fields from that one on.

    `batch` is a tuple of that length.
    """
    total, first = 0.0, 0
    while first < X.n_plain:
        total += visit(first, _plain_places(X, series(first, 1, len(batch)), row), others)
        first += len(batch)
    while first < X.n_fields:
        total += visit(first, (_other_place(X, first, row),), others)
        first += 1
    return total


@part
def _coefficient(_: int, place: Any, address: int) -> float:
    return pointer_at(address, np.float64)[uint32(place[0])] if place[0] >= 0 else 0.0


@part
def score_of(field: int, places: Any, coefficients: int) -> float:
    return each_cell(_coefficient, places, coefficients)


@part
def target_at(place: Any, slots: Slots) -> Any:
    return lanes_target(place[1], slots)


@part
def _add_to_targets(field: int, places: Any, others: Any) -> float:
    each(add_to_target, each(target_at, places, others[0]), others)
    return 0.0


@functools.cache
def categorical_pass(
    kind: Pass, made_with: RowStep, real: type, has_diagonal: bool, batch: int
) -> Any:
    load, step, function, cache = made_with
    finds_scores, finds_sums = kind.finds_scores, kind.finds_sums
    has_settings = kind == EVALUATE

    def categorical(X: CodesView, slots: Slots, job: Job, out: Operands) -> None:
        if is_skipped(job):
            return
        k, fields, intercept = int64(cuda.blockIdx.x), series(0, 1, batch), real(0)
        coefficients = out.coefficients + 8 * k * out.pitch
        if finds_scores and out.width > X.n_levels:
            intercept = real(pointer_at(coefficients, np.float64)[X.n_levels])
        if finds_sums:
            open_slots(slots, has_diagonal)
        loss = gradients = curvatures = 0.0
        at = job.first + cuda.blockIdx.y * THREADS + cuda.threadIdx.x
        while at < job.last:
            row, loaded, z = row_at(job, at, 0), load(job, k, at), intercept
            if finds_scores:
                z += real(visit_levels(X, row, fields, score_of, coefficients))
            settings = settings_of(job, k, real) if has_settings else None
            gradient, curvature, value = step(function, job, settings, k, at, loaded, z)
            loss += value
            if finds_sums:
                gradients += gradient
                curvatures += curvature
                sums = slots, out, k, has_diagonal, np.float64(gradient), np.float64(curvature)
                visit_levels(X, row, fields, _add_to_targets, sums)
            at += cuda.gridDim.y * THREADS
        add_warp_sum(out.loss, loss)
        if finds_sums:
            close_slots(slots, out, k, has_diagonal)
            add_intercept(out, k, X.n_levels, has_diagonal, gradients, curvatures)

    return kernel(categorical, cache, launch_bounds=(THREADS, 2))


def categorical_table_bytes(block: Categorical) -> int:
    """Of the slots, the fields' rows, the place of a spare field's null, and the fields' maps."""
    n_rows = len(block.fields) + MOST_IN_FLIGHT
    return SLOT_TABLE_BYTES + 8 * (FIELD_WORDS * n_rows + 1 + sum(map(_map_words, block.fields)))


def _map_words(field: Field) -> int:
    return len(field.places) + (0 if field.keys is None else len(field.keys))


def _batch_size(n_fields: int) -> int:
    """The fewest batches, with few spare fields, from few kernels."""
    size = math.ceil(n_fields / math.ceil(n_fields / MOST_IN_FLIGHT))
    return next(own for own in (2, 4, 7, 10, MOST_IN_FLIGHT) if own >= size)


class CategoricalBlock:
    extents = 0, 0

    def __init__(self, block: Categorical, given: Categorical, table: int, channel: Channel):
        """`given` may be the host's copy. `table` has room for `categorical_table_bytes`."""
        self.n_columns, self.table, self.channel = block.n_levels, table, channel
        self.fields, self.batch = block.fields, _batch_size(len(block.fields))
        first = table + SLOT_TABLE_BYTES
        spare_place = 8 * FIELD_WORDS * (len(block.fields) + MOST_IN_FLIGHT)
        self.maps, offset, rows, are_plain = first + spare_place, spare_place + 8, [], []
        for field in block.fields:
            column, end = Column.of(field.codes, field.mask), offset + 8 * _map_words(field)
            keys = 0 if field.keys is None else first + offset
            places = end - 8 * len(field.places)
            are_plain.append(column.stride == column.size <= 4 and not keys and end < MAX_OFFSET)
            packed = len(field.places) - 1 << 32 | (places | column.size) * are_plain[-1]
            rows.append([column.address, packed, *column[1:], first + places, keys])
            offset = end
        order, n_plain = sorted(range(len(rows)), key=lambda at: not are_plain[at]), sum(are_plain)
        self.given, rows = [given.fields[at] for at in order], [rows[at] for at in order]
        has_masks = any(row[MASK_WORD] for row in rows[:n_plain])
        spare = [0, spare_place, *[0] * (FIELD_WORDS - 2)]  # with a size of 0, no code is loaded
        rows[n_plain:n_plain] = [spare] * (-n_plain % self.batch)
        channel.send(np.array(rows, np.int64), first)
        self.view = CodesView(
            first, len(rows), rounded(n_plain, self.batch), has_masks, block.n_levels
        )
        self.has_maps = False

    @property
    def X(self) -> CodesView:
        if not self.has_maps:
            self._send_maps(None)
        return self.view

    @functools.cached_property
    def slots(self) -> Slots:
        sample, place = self.sample, (self.table, self.channel)
        slots, targets = ranked_slots(sample.ravel(), self.n_columns, *place, sample.shape[1])
        self._send_maps(targets)
        return slots

    def _send_maps(self, targets: np.ndarray | None) -> None:
        """Only a pass that finds sums needs the targets."""
        maps, first = np.empty((1 + sum(map(_map_words, self.fields)), 2), np.int32), 1
        maps[0] = NO_COLUMN
        for field in self.fields:
            own = maps[first : first + _map_words(field)]
            first, n_keys = first + len(own), len(own) - len(field.places)
            own[n_keys:, 0] = field.places
            own[n_keys:, 1] = field.places if targets is None else targets.take(field.places)
            if field.keys is not None:
                own.view(np.int64)[:n_keys, 0] = field.keys
        self.channel.send(maps, self.maps)
        self.has_maps = True

    @functools.cached_property
    def sample(self) -> np.ndarray:
        """The columns of the first rows. Taking a null for a level costs only a slot."""
        codes = self.channel.read_all([field.codes[:SAMPLE_ROWS] for field in self.given])
        pairs = zip(self.given, codes, strict=True)
        return np.array([field._replace(codes=own, mask=None).columns() for field, own in pairs])

    def run(
        self, kind: Pass, step: RowStep, job: Job, out: Operands, real: type, precise: bool
    ) -> None:
        has_diagonal, slots = job.curvature == DIAGONAL, self.slots if kind.finds_sums else Slots()
        fused = categorical_pass(kind, step, real, has_diagonal, self.batch)
        n_bytes = slots.shared_bytes(1 + has_diagonal)
        grid = Grid(job.n_outputs, job.last - job.first, LEAST_ROWS, shared_bytes=n_bytes)
        self.channel.launch(fused, grid, self.X, slots, job, out)
