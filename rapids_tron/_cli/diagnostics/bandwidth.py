"""How near the passes come to the memory limit of the user's GPU, and what driving it costs."""

import time
from collections.abc import Callable
from contextlib import closing
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ..._data.frames import Reading
from ..._model.datafit import GRAM, NO_CURVATURE, Query
from ..._model.families import Logistic
from ..._model.rows import Rows
from ..._placement.fallback import Resources
from ..._placement.sources import FitSpec, Part
from ..._runtime.threads import ThreadPool

BYTES_PER_MULTIPROCESSOR = 4 << 20  # so that X is several times the L2 cache of any card
N_COLUMNS, N_SPARSE_COLUMNS = 32, 50_000
N_CALLS, N_ENTRIES = 100, 32


class Timed(NamedTuple):
    form: str  # "F" or "C" for the order of dense data, or "sparse"
    curvature: int = NO_CURVATURE
    has_sorted_copy: bool = False
    only_scores: bool = False


PASSES = {
    "dense pass, column order": Timed("F"),
    "dense pass, row order": Timed("C"),
    "dense pass with XᵀDX": Timed("F", GRAM),
    "sparse pass": Timed("sparse"),
    "sparse pass, sorted copy": Timed("sparse", has_sorted_copy=True),
    "sparse scores alone": Timed("sparse", only_scores=True),
}


def _seconds(work: Callable[[], Any], n_calls: int = 1) -> float:
    times = []
    for _ in range(3):  # the first may compile
        start = time.perf_counter()
        for _ in range(n_calls):
            work()
        times.append(time.perf_counter() - start)
    return min(times) / n_calls


def _copy_rate(n_bytes: int) -> float:
    """Bytes read and written in a second."""
    from ..._device.runtime.context import current_device
    from ..._device.runtime.memory import Workspace

    with Workspace(None, None, current_device()) as space:
        space.reserve({"source": n_bytes // 2, "target": n_bytes // 2})

        def copy() -> None:
            space.channel.copy(space["source"], space["target"], n_bytes // 2)
            space.channel.wait()

        return n_bytes / _seconds(copy)


def latencies() -> str:
    """What the host spends on a launch, and on a wait for a sum that a short kernel finds."""
    from ..._device.footprint import scalar_buffers, vector_buffers
    from ..._device.runtime.context import current_device, entered
    from ..._device.runtime.memory import Workspace
    from ..._device.runtime.scalars import Scalars
    from ..._device.vectors.vectors import DeviceVectors

    with entered(device := current_device()), Workspace(None, None, device) as space:
        space.reserve(scalar_buffers(N_CALLS) | vector_buffers(N_ENTRIES))
        scalars = Scalars(space["scalars"], space.size_of("scalars"), space.channel)
        ops = DeviceVectors((1, N_ENTRIES), space, scalars)
        x = ops.zeros()

        def launch() -> None:
            ops.dot(x, x)
            ops.program.launch()

        alone = _seconds(launch, N_CALLS)
        scalars.settle()
        both = _seconds(lambda: float(ops.dot(x, x)), N_CALLS)
    return f"{1e6 * alone:.0f} µs a launch, and {1e6 * (both - alone):.0f} µs a wait"


def _matrix(form: str, n_bytes: int) -> Any:
    """Sparse columns are as frequent as words: by Zipf's law."""
    random, n_rows = np.random.default_rng(0), n_bytes // N_COLUMNS // 4
    if form != "sparse":
        values = random.random((N_COLUMNS, n_rows), np.float32)
        return values.T if form == "F" else values.reshape(n_rows, N_COLUMNS)
    values = random.random(n_rows // 2 * N_COLUMNS, np.float32)
    indices = (N_SPARSE_COLUMNS ** random.random(len(values), np.float32)).astype(np.int32) - 1
    starts = np.arange(0, len(values) + 1, N_COLUMNS, dtype=np.int32)
    return sp.csr_array((values, indices, starts), (n_rows // 2, N_SPARSE_COLUMNS))


def _score(device: Any, query: Query) -> None:
    """With no sums, and so with no atomics."""
    space, n_rows = device.space, device.size.n_rows
    space.reserve({"all scores": 8 * n_rows})
    device.channel.send(query.coefficients, space["coefficients"])
    job = device.job(query)._replace(staging=space["all scores"], staging_pitch=n_rows)
    device.X.score(job, device.X.operands(coefficients=space["coefficients"]), query.precise)
    device.channel.wait()


def measure(name: str) -> str:
    from ..._device.blocks.sparse.by_columns import SORT_PASSES
    from ..._device.runtime.context import attribute, current_device

    n_bytes = BYTES_PER_MULTIPROCESSOR * attribute(current_device(), "MULTIPROCESSOR_COUNT")
    X = _matrix((timed := PASSES[name]).form, n_bytes)
    rows, spec = Rows(np.arange(X.shape[0]) % 2), FitSpec(Logistic(2), Resources("gpu"))
    with closing(Part(X, rows, ThreadPool(1), reading=Reading(classifies=True))) as part:
        datafit = part.place(spec._replace(is_direct=timed.form != "sparse"))
        query = Query(np.zeros((1, X.shape[1] + 1)), timed.curvature, precise=False)
        work: Callable[[], Any] = partial(datafit.evaluate, query)
        if timed.only_scores:
            work = partial(datafit.on_backend, partial(_score, query=query))
        for _ in range(SORT_PASSES if timed.has_sorted_copy else 0):
            work()
        rate = n_bytes / _seconds(work)
    return f"{rate / 1e9:.3g} GB/s, {rate / _copy_rate(n_bytes):.0%} of a plain copy"
