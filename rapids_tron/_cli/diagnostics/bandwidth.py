"""How near the passes come to the memory limit of the user's GPU, and what driving it costs."""

import time
from collections.abc import Callable
from contextlib import closing
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..._data.frames import Reading
from ..._model.datafit import GRAM, Query
from ..._model.families import Logistic
from ..._model.rows import Rows
from ..._placement.fallback import Resources
from ..._placement.sources import FitSpec, Part
from ..._runtime.threads import ThreadPool

BYTES_PER_MULTIPROCESSOR = 4 << 20  # so that X is several times the L2 cache of any card
N_COLUMNS, N_SPARSE_COLUMNS = 32, 50_000
N_CALLS, N_ENTRIES = 100, 32
PASSES = ("dense pass", "dense pass with XᵀDX", "sparse pass")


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


def measure(name: str) -> str:
    from ..._device.runtime.context import attribute, current_device

    n_bytes = BYTES_PER_MULTIPROCESSOR * attribute(current_device(), "MULTIPROCESSOR_COUNT")
    random, is_sparse = np.random.default_rng(0), name.startswith("sparse")
    n_rows = n_bytes // N_COLUMNS // (8 if is_sparse else 4)
    X: Any = random.random((n_rows, N_COLUMNS), np.float32)
    if is_sparse:
        indices = random.integers(N_SPARSE_COLUMNS, size=X.size, dtype=np.int32)
        starts = np.arange(0, X.size + 1, N_COLUMNS, dtype=np.int32)
        X = sp.csr_array((X.ravel(), indices, starts), (n_rows, N_SPARSE_COLUMNS))
    with closing(
        Part(X, Rows(np.arange(n_rows) % 2), ThreadPool(1), reading=Reading(classifies=True))
    ) as part:
        datafit = part.place(FitSpec(Logistic(2), Resources("gpu"), is_direct=not is_sparse))
        query = Query(np.zeros((1, X.shape[1] + 1)), GRAM * name.endswith("XᵀDX"), precise=False)
        rate = n_bytes / _seconds(lambda: datafit.evaluate(query))
    return f"{rate / 1e9:.3g} GB/s, {rate / _copy_rate(n_bytes):.0%} of a plain copy"
