"""The dense kernels. `stored` is the type of every column (None if they differ); products within
a tile are computed in `real`, and summed across tiles in float64."""

import functools
from typing import Any

import numpy as np
from numba import cuda, int64

from .._model.losses import ScalarLoss
from .._model.terms import DIAGONAL, GRAM
from .dense_tiles import PITCH, Source, add_gram_tile, flush_gram, load_tile
from .footprint import ACTIVE_ROWS, CHUNK, HEADER, LOSS, THREADS
from .intrinsics import WARP, WARPS, add_block_sum, add_to, array_at, device, kernel
from .rows import PRODUCT, Job, process_row, row_at, tile_planes

NO_SUMS = ((0.0,) * 4,) * 2
HALF = THREADS // 2


@device
def _add_scores(job: Job, chunk: int, n_here: int, tile: Any, weights: Any, scores: Any) -> None:
    """z += X w, a thread a row."""
    thread = cuda.threadIdx.x
    coefficients = array_at(job.coefficients, np.float64, (job.n_outputs, job.n_columns + 1))
    for k in range(job.n_outputs):
        if thread < n_here:
            weights[thread] = coefficients[k, chunk * CHUNK + thread]
        cuda.syncthreads()
        score = tile.dtype.type(0)
        for j in range(n_here):
            score += tile[thread, j] * weights[j]
        scores[k, thread] = score + (scores[k, thread] if chunk else 0.0)
        cuda.syncthreads()


@device
def _add_columns(n_here: int, tile: Any, factors: Any, squared: bool, out: Any) -> None:
    """out += Xᵀ factors: a lane a column, each warp over its own rows. `out` is the block's own."""
    warp_sums = cuda.shared.array((WARPS, CHUNK), np.float64)
    warp, j = cuda.threadIdx.x // WARP, cuda.threadIdx.x % WARP
    if j < n_here:
        total = tile.dtype.type(0)
        for i in range(warp * WARP, (warp + 1) * WARP):
            x = tile[i, j]
            total += tile.dtype.type(factors[i]) * (x * x if squared else x)
        warp_sums[warp, j] = total
    cuda.syncthreads()
    if warp == 0 and j < n_here:
        for other in range(1, WARPS):
            warp_sums[0, j] += warp_sums[other, j]
        out[j] += warp_sums[0, j]
    cuda.syncthreads()


@functools.cache
def fused_pass(function: ScalarLoss | None, cache: bool, stored: type | None, real: type) -> Any:
    """z, α, ẑ, D and all their sums in one kernel. A tile of up to 31 columns is read just once."""

    def dense_pass(X: Source, job: Job) -> None:
        tile = cuda.shared.array((THREADS, PITCH), real)
        weights, rows = cuda.shared.array(CHUNK, real), cuda.shared.array(THREADS, np.int64)
        scores, curvatures = tile_planes(job)
        thread, width, last_chunk = cuda.threadIdx.x, job.n_columns + 1, job.n_columns // CHUNK
        n_lines = job.n_outputs * (2 if job.curvature == DIAGONAL else 1) * (job.mode <= PRODUCT)
        partial_address = job.partials + 16 * cuda.blockIdx.x * job.n_outputs * width
        partials = array_at(partial_address, np.float64, (n_lines * width,))
        for at in range(thread, n_lines * width, THREADS):
            partials[at] = 0.0
        loss, n_active, gram = 0.0, 0.0, NO_SUMS
        for start in range(job.first + cuda.blockIdx.x * THREADS, job.last, cuda.gridsize(1)):
            position = start + thread
            row = row_at(job, position)
            rows[thread] = position if job.is_compact and row >= 0 else row
            n_here = int64(0)
            for chunk in range(last_chunk + 1):
                n_here = load_tile(stored, X, job.n_columns, chunk, rows, tile)
                _add_scores(job, chunk, n_here, tile, weights, scores)
            row_loss, is_active = process_row(function, job, row, position, scores, curvatures)
            loss, n_active = loss + row_loss, n_active + is_active
            cuda.syncthreads()
            if job.curvature == GRAM:
                gram = add_gram_tile(tile, tile, curvatures[0], gram)
            # Backwards, so that the chunk already in shared memory is used again.
            for chunk in range(last_chunk if n_lines else -1, -1, -1):
                if chunk < last_chunk:
                    n_here = load_tile(stored, X, job.n_columns, chunk, rows, tile)
                for line in range(n_lines):
                    squared = line >= job.n_outputs
                    factors = curvatures[line - job.n_outputs] if squared else scores[line]
                    out = partials[line * width + chunk * CHUNK :]
                    _add_columns(n_here, tile, factors, squared, out)
        add_block_sum(loss, job.sums, LOSS)
        add_block_sum(n_active, job.sums, ACTIVE_ROWS)
        for at in range(thread, n_lines * width, THREADS):
            add_to(job.sums, HEADER + at, partials[at])
        if job.curvature == GRAM:
            flush_gram(job, 0, 0, 0, gram)

    return kernel(dense_pass, cache)


@functools.cache
def gram_pass(is_softmax: bool, stored: type | None, real: type) -> Any:
    """XᵀDX from the kept D, where it is too large to fuse. A grid row is a pair of chunks."""

    def dense_gram(X: Source, job: Job) -> None:
        tile = cuda.shared.array((THREADS, PITCH), real)
        rows, curvatures = cuda.shared.array(HALF, np.int64), cuda.shared.array(HALF, np.float64)
        kept, thread = array_at(job.kept, np.float64, (job.n_outputs, job.n_rows)), cuda.threadIdx.x
        k, right, left = cuda.blockIdx.y % job.n_outputs, cuda.blockIdx.y // job.n_outputs, int64(0)
        while right > left:
            left += 1
            right -= left
        gram = NO_SUMS
        for start in range(cuda.blockIdx.x * HALF, job.last, cuda.gridDim.x * HALF):
            if thread < HALF:
                row = row_at(job, start + thread)
                curvature = kept[k, row] if row >= 0 else 0.0
                if is_softmax and curvature > 0.0:
                    total = 0.0
                    for other in range(job.n_outputs):
                        total += kept[other, row]
                    curvature *= 1.0 - curvature / total
                rows[thread], curvatures[thread] = row if curvature > 0.0 else -1, curvature
            load_tile(stored, X, job.n_columns, left, rows, tile[:HALF])
            if right != left:
                load_tile(stored, X, job.n_columns, right, rows, tile[HALF:])
            second = tile[:HALF] if right == left else tile[HALF:]
            gram = add_gram_tile(tile[:HALF], second, curvatures, gram)
            cuda.syncthreads()
        flush_gram(job, k, left, right, gram)

    return kernel(dense_gram)


@functools.cache
def compaction(stored: type | None, real: type) -> Any:
    """Copy the active rows into X_I, which is column-major with `pitch` rows."""

    def dense_compact(X: Source, job: Job, target: int, pitch: int) -> None:
        tile = cuda.shared.array((THREADS, PITCH), real)
        rows, thread = cuda.shared.array(THREADS, np.int64), cuda.threadIdx.x
        compact = array_at(target, real, (job.n_columns, pitch))
        for start in range(cuda.blockIdx.x * THREADS, job.last, cuda.gridsize(1)):
            rows[thread] = row_at(job, start + thread)
            for chunk in range((job.n_columns + CHUNK - 1) // CHUNK):
                load_tile(stored, X, job.n_columns, chunk, rows, tile)
                if start + thread < job.last:
                    for j in range(min(CHUNK, job.n_columns - chunk * CHUNK)):
                        compact[chunk * CHUNK + j, start + thread] = tile[thread, j]

    return kernel(dense_compact)
