"""XᵀDX of a dense tile. On tens of columns, BLAS's syrk takes five times as long."""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ..._runtime.jit import helper
from ..simd.intrinsics import (
    I64,
    LANES,
    element_at,
    emit_fma,
    load_within,
    row_address,
    splat,
    spread,
    store,
    times,
)

DEPTH = 128  # rows of a tile: two panels of them fit the first-level cache
BLOCK = LANES  # rows of the matrix summed at once, each two registers wide
TINY_CURVATURE = 1e-24  # below this, float32 products would be subnormal


def panel_width(real: type) -> int:
    return 2 * LANES * 8 // np.dtype(real).itemsize


@intrinsic
def _add_panel_product(
    typing: Any, left: Any, right: Any, depth: Any, out: Any, pitch: Any, like: Any
) -> Any:
    """out += leftᵀ right, for BLOCK columns of one panel and all of another, held in registers."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        left, right, depth, out, pitch, _ = arguments
        real, lanes = context.get_value_type(like.dtype), LANES * 64 // like.dtype.bitwidth
        wide = ir.VectorType(real, lanes)

        def pointer(address: Any, vector: Any, step: Any, column: int, kind: Any) -> Any:
            index = builder.add(builder.mul(vector, step), I64(column))
            element = builder.gep(builder.inttoptr(address, real.as_pointer()), [index])
            return builder.bitcast(element, kind.as_pointer())

        cells = [(a, b) for a in range(BLOCK) for b in (0, lanes)]
        sums = {cell: cgutils.alloca_once_value(builder, wide(None)) for cell in cells}
        with cgutils.for_range(builder, depth) as loop:
            for a, b in cells:
                x = builder.load(pointer(left, loop.index, I64(2 * lanes), a, real))
                y = builder.load(pointer(right, loop.index, I64(2 * lanes), b, wide), align=1)
                total = emit_fma(builder, spread(builder, x, lanes), y, builder.load(sums[a, b]))
                builder.store(total, sums[a, b])
        for a, b in cells:
            target = pointer(out, I64(a), pitch, b, wide)
            total = builder.fadd(builder.load(target, align=1), builder.load(sums[a, b]))
            builder.store(total, target, align=1)

    return types.void(*[types.int64] * 5, like), emit


@helper
def add_gram(
    vectors: np.ndarray,
    like: np.ndarray,
    by_rows: bool,
    count: int,
    n_columns: int,
    curvatures: np.ndarray,
    panels: np.ndarray,
    gram: np.ndarray,
) -> None:
    """Pack √D times the active rows, with a last column of ones, and add the lower triangle."""
    width, tiny = 2 * LANES * 8 // panels.itemsize, TINY_CURVATURE if panels.itemsize == 4 else 0.0
    for i in range(count):
        curvatures[i] = math.sqrt(curvatures[i] if curvatures[i] > tiny else 0.0)
    for first in range(0, n_columns + 1, width):
        panel, last, depth = panels[first // width], min(first + width, n_columns), 0
        for i in range(count):
            root = curvatures[i]
            if by_rows:
                for j in range(first, last, LANES):
                    values = times(splat(root), load_within(vectors[i], j, like, n_columns))
                    store(row_address(panel, depth), j - first, panel, values)
            elif root > 0.0:
                for j in range(np.uint64(last - first)):
                    value = element_at(vectors[j + np.uint64(first)], i, like)
                    panel[np.uint64(depth), j] = root * value
            if last < first + width:
                panel[depth, last - first] = root
            depth += root > 0.0  # an inactive row is overwritten by the next
    for right in range(0, n_columns + 1, width):
        for a in range(right, n_columns + 1, BLOCK):
            left = row_address(panels, a // width) + a % width * panels.itemsize
            out = row_address(gram, a) + right * gram.itemsize
            other = row_address(panels, right // width)
            _add_panel_product(left, other, depth, out, gram.shape[1], gram)


@helper
def flush_gram(partial: np.ndarray, gram: np.ndarray) -> None:
    """Move the partial sums, which may be float32, into the float64 ones."""
    for k in range(len(gram)):
        for a in range(gram.shape[1]):
            source, target = partial[k, a], gram[k, a]
            for b in range(a + 1):
                target[b] += source[b]
                source[b] = 0.0
