"""A pass over dense data for many outputs: two matrix products on each cache-sized tile.

BLAS would pack the tile for each product, which with ten outputs takes longer than multiplying.
Here its vectors, be they rows or columns, are read in place. Products are summed in registers, in
the vectors' type, and then join float64 sums.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ..._data.blocks.dense import STRIDE, Dense
from ..._model.datafit import DIAGONAL
from ..._model.passes import RUN, Job
from ..._runtime.addresses import DOUBLE
from ..._runtime.jit import helper, inlined, kernel
from ..._runtime.threads import ThreadPool
from ..row_step import SCORES, Step, next_tile, run_step, vector_sum
from ..simd.intrinsics import (
    I32,
    I64,
    LANES,
    aligned,
    call_llvm,
    element_at,
    emit_fma,
    emit_prefetch,
    job_at,
    padded,
    row_address,
    spread,
)
from .tiles import DenseView, open_tile, source_of

HEIGHT, WIDTH_BYTES = 5, 16 * LANES  # of the sums in registers: five vectors of two vectors
TILE_BYTES, LEAST_ROWS = 200_000, 32
SUBNORMAL = 1e-36  # smaller float32 factors breed products that many processors are slow at


class Scratch(NamedTuple):
    vectors: np.ndarray  # the tile's addresses
    converted: np.ndarray  # room for vectors of another type or stride, and for squares
    panels: np.ndarray  # (groups of outputs, a vector's length, outputs of a group)
    steps: np.ndarray  # the offsets of a panel's vectors
    factors: np.ndarray  # (outputs, vectors)
    dots: np.ndarray  # (vectors, outputs), in float64


@intrinsic
def _add_block(
    typing: Any, left: Any, right: Any, depth: Any, width: Any, out: Any, ahead: Any, like: Any
) -> Any:
    """out[a][b] += Σₜ left[a][t] × right[t][b], for b < `width` if that is under two vectors.

    `left` and `out` are tuples of addresses. `right` is an array of them, and an offset to add.
    Each of its vectors is prefetched `ahead` bytes on.
    """

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        lefts, outs = (cgutils.unpack_tuple(builder, arguments[at]) for at in (0, 4))
        vectors, offset = cgutils.unpack_tuple(builder, arguments[1])
        depth, width = arguments[2:4]
        vectors = context.make_array(right[0])(context, builder, vectors).data
        real, n = context.get_value_type(like.dtype), 4 * WIDTH_BYTES // like.dtype.bitwidth
        wide, suffix = ir.VectorType(real, n), f"v{n}f{like.dtype.bitwidth}"
        cells = [(a, half) for a in range(HEIGHT) for half in range(2)]
        sums = {cell: cgutils.alloca_once_value(builder, wide(None)) for cell in cells}

        def load(vector: Any, half: int, is_whole: bool) -> Any:
            pointer = builder.gep(builder.inttoptr(vector, wide.as_pointer()), [I64(half)])
            if is_whole:
                return builder.load(pointer, align=1)
            places = ir.VectorType(I64, n)(list(range(half * n, half * n + n)))
            mask = builder.icmp_signed("<", places, spread(builder, width, n))
            name = f"llvm.masked.load.{suffix}.p0"
            return call_llvm(builder, name, wide, [pointer, I32(1), mask, wide(None)])

        with builder.if_else(builder.icmp_signed(">=", width, I64(2 * n))) as branches:
            for branch, is_whole in zip(branches, (True, False), strict=True):
                with branch, cgutils.for_range(builder, depth) as loop:
                    vector = builder.add(builder.load(builder.gep(vectors, [loop.index])), offset)
                    coming = builder.inttoptr(builder.add(vector, arguments[5]), cgutils.voidptr_t)
                    emit_prefetch(builder, coming)
                    ys = [load(vector, half, is_whole) for half in range(2)]
                    for a, half in cells:
                        x = builder.gep(builder.inttoptr(lefts[a], real.as_pointer()), [loop.index])
                        xs, cell = spread(builder, builder.load(x, align=1), n), sums[a, half]
                        builder.store(emit_fma(builder, xs, ys[half], builder.load(cell)), cell)
        doubles = ir.VectorType(DOUBLE, n)
        for a, half in cells:
            target = builder.gep(builder.inttoptr(outs[a], doubles.as_pointer()), [I64(half)])
            total = builder.fpext(builder.load(sums[a, half]), doubles)
            builder.store(builder.fadd(builder.load(target, align=1), total), target, align=1)

    return types.void(left, right, types.int64, types.int64, out, types.int64, like), emit


@inlined
def _five(table: np.ndarray, first: int, offset: int) -> tuple:
    at, step = row_address(table, first) + offset, table.strides[0]
    return at, at + step, at + 2 * step, at + 3 * step, at + 4 * step


@helper
def _dot_vectors(scratch: Scratch, n_vectors: int, length: int) -> None:
    """dots[i, k] += vector i · the panels' output k."""
    vectors, like, panels, steps, _, dots = scratch
    for group in range(len(panels)):
        right, width = (steps, row_address(panels, group)), panels.shape[2]
        for i in range(0, n_vectors, HEIGHT):
            left = vectors[i], vectors[i + 1], vectors[i + 2], vectors[i + 3], vectors[i + 4]
            _add_block(left, right, length, width, _five(dots, i, 8 * group * width), 0, like)


@helper
def _add_vectors(
    scratch: Scratch, n_vectors: int, length: int, out: np.ndarray, ahead: int
) -> None:
    """out[k] += Σᵢ factors[k, i] × vector i."""
    vectors, like, panels, _, factors, _ = scratch
    for j in range(0, length, panels.shape[2]):
        right = vectors, j * like.itemsize
        for k in range(0, len(factors), HEIGHT):
            left, reach = _five(factors, k, 0), 0 if k else ahead
            _add_block(left, right, n_vectors, length - j, _five(out, k, 8 * j), reach, like)


@inlined
def _square(scratch: Scratch, n_vectors: int, length: int) -> None:
    vectors, converted = scratch.vectors, scratch.converted
    for i in range(n_vectors + HEIGHT):
        vector, squares = vectors[i], converted[min(i, n_vectors - 1)]
        for j in range(length if i < n_vectors else 0):
            squares[j] = element_at(vector, j, converted) ** 2
        vectors[i] = row_address(squares, 0)


@kernel
def _sweep(
    X: DenseView,
    step: Step,
    tile_rows: int,
    first: int,
    last: int,
    intercepts: np.ndarray,
    tile: np.ndarray,
    scratch: Scratch,
    sums: np.ndarray,
    intercept_sums: np.ndarray,
    total: np.ndarray,
    multiplies: bool,
) -> None:
    """Rows `first` to `last` of the sample. Plane 0 of the sums is Xᵀẑ; plane 1, the diagonal.

    If the vectors are rows, the panels hold the coefficients. If they are columns, the factors do,
    and the sums have a vector for each column.
    """
    job = job_at(step.job)
    n_columns = X.table.shape[1]
    _, like, panels, _, factors, dots = scratch
    piece, size, least = first * 0, panels.shape[2], SUBNORMAL if like.itemsize == 4 else 0.0
    while first < last:
        start, count = next_tile(job, first, last, tile_rows)
        while X.bounds[piece + 1] <= start:
            piece += 1
        count = min(count, X.bounds[piece + 1] - start)
        open_tile(X, piece, start, count, scratch.vectors, like)
        ahead = count * X.table[piece, 0, STRIDE]
        if multiplies and X.by_rows:
            dots[:] = 0.0
            _dot_vectors(scratch, count, n_columns)
        for k in range(job.n_outputs if step.finds_scores else 0):
            scores, intercept = tile[SCORES, k], intercepts[k]
            for i in range(count):
                scores[i] = intercept + (dots[i, k] if X.by_rows else 0.0)
        if multiplies and not X.by_rows:
            _add_vectors(scratch, n_columns, count, tile[SCORES], ahead)
        run_step(step, tile, first, start, count, total)
        first += count
        for plane in range(len(sums)):
            if plane:
                n_vectors = count if X.by_rows else n_columns
                _square(scratch, n_vectors, n_columns if X.by_rows else count)
            for k in range(job.n_outputs):
                values = tile[plane, k]
                intercept_sums[plane, k] += vector_sum(values, count)
                if X.by_rows:
                    vector = factors[k]
                    for i in range(count):
                        vector[i] = 0.0 if abs(values[i]) < least else values[i]
                else:
                    spaced = panels[k // size, :, k % size]
                    for i in range(count):
                        spaced[i] = 0.0 if abs(values[i]) < least else values[i]
            if X.by_rows:
                _add_vectors(scratch, count, n_columns, sums[plane], 0 if plane else ahead)
            else:
                _dot_vectors(Scratch(*scratch[:5], sums[plane]), n_columns, count)


def dense_many(
    matrix: Dense,
    threads: ThreadPool,
    step: Step,
    job: Job,
    coefficients: np.ndarray,
    is_single: bool,
) -> tuple[float, np.ndarray, np.ndarray | None]:
    (n, width), rows, by_rows = coefficients.shape, range(job.first, job.last), matrix.by_rows
    real = np.dtype(np.float32 if is_single else np.float64)
    X = source_of(matrix, real)
    size = WIDTH_BYTES // real.itemsize
    # The more outputs, the more rows it takes to repay reading their coefficients and sums.
    tile_rows = max(TILE_BYTES // (width * real.itemsize), LEAST_ROWS if by_rows else 128, 2 * n)
    tile_rows = min(tile_rows // 32 * 32, RUN)
    n_vectors, length = (tile_rows, width - 1) if by_rows else (width - 1, tile_rows)
    n_groups, height = -(-n // size), -(-n // HEIGHT) * HEIGHT
    coefs = np.zeros((n_groups * size if by_rows else height, width - 1), real)
    coefs[:n], intercepts = coefficients[:, :-1], coefficients[:, -1].copy()
    if by_rows:
        panels = aligned((n_groups, length, size), real)
        panels[...] = coefs.reshape(n_groups, size, -1).swapaxes(1, 2)
    n_planes = step.finds_sums + (job.curvature == DIAGONAL)
    # With no coefficients, the sums alone can show a NaN in X.
    multiplies = step.finds_scores and bool(coefs.any() or not n_planes)

    def sweep(part: slice) -> tuple[float, np.ndarray]:
        # The outputs that pad the scores add zeros to the planes after them.
        tile, own = aligned((4, n, padded(tile_rows))), rows[part]
        tile[-1, 0] = 1.0
        scratch = Scratch(
            vectors=np.empty(n_vectors + HEIGHT, np.int64),
            converted=np.empty((n_vectors, length), real),
            panels=panels if by_rows else aligned((n_groups, length, size), real),
            steps=WIDTH_BYTES * np.arange(length),
            factors=np.zeros((height, n_vectors), real) if by_rows else coefs,
            dots=aligned((tile_rows + HEIGHT, n_groups * size)),
        )
        shape = (height, padded(width + size)) if by_rows else (width + HEIGHT, n_groups * size)
        sums, last, total = aligned((n_planes, *shape)), np.zeros((n_planes, n)), np.zeros(1)
        buffers = tile, scratch, sums, last, total
        _sweep(X, step, tile_rows, own.start, own.stop, intercepts, *buffers, multiplies)
        sums = (sums if by_rows else sums.swapaxes(1, 2))[:, :n, :width]
        sums[..., -1] = last
        return total[0], sums

    parts = zip(*threads.over(len(rows), sweep, n * width / 4), strict=True)
    loss, sums = (functools.reduce(np.add, values) for values in parts)
    loss += 0.0 if multiplies or not step.finds_scores else 0.0 * sums[0].sum()
    planes = [*map(np.ascontiguousarray, sums)] or [coefficients]
    return loss, planes[0], planes[1] if n_planes == 2 else None
