"""A kernel: Numba compiles and loads it, and the driver launches it with packed arguments.

Numba's own launcher works out each field's type at each launch, which takes ten times as long.
"""

import functools
import gc
import math
import struct
from collections.abc import Callable
from typing import Any, NamedTuple

from cuda.bindings import driver
from numba import cuda, types
from numba.cuda.core import caching, event

from ..._runtime.cache import Locator, make_forgiving, notice
from ..._runtime.jit import disk_cached
from ..layout import THREADS, rounded
from .context import attribute, call, driver_allocation

MAX_BLOCKS = 65535  # along a grid's second axis
NUMBERS = {int: types.int64, bool: types.int64, float: types.float64}  # each fills one word


class _Notice(event.Listener):  # Numba-CUDA has events of its own
    on_start, on_end = staticmethod(notice.on_start), staticmethod(notice.on_end)


event.register("numba-cuda:run_pass", _Notice())
caching.CacheImpl._locator_classes.insert(0, Locator)
make_forgiving(caching)


class Grid(NamedTuple):
    """A launch. `blockIdx.x` is a row, such as an output; along y, blocks take turns at the items.

    Blocks that read the same rows so run side by side, and share them through the L2 cache.
    """

    n_lines: int
    n_items: int
    least_items: int  # of a block
    most_items: float = math.inf
    n_threads: int = THREADS
    shared_bytes: int = 0

    def blocks(self, n_resident: int) -> int:
        """For each row: whole waves of those that the device runs at once, if so many help."""
        wave = max(n_resident // self.n_lines, 1)
        needed = rounded(max(math.ceil(self.n_items / self.most_items), 1), wave)
        return min(needed, math.ceil(self.n_items / self.least_items), MAX_BLOCKS)


class Kernel:
    """Its parameters are annotated as numbers, or as tuples of those."""

    def __init__(
        self,
        function: Callable[..., Any],
        cache: bool = True,
        is_cooperative: bool = False,
        **options: Any,
    ) -> None:
        """The blocks of a cooperative kernel all run at once, so they may wait for one another."""
        # With no link-time optimisation, the PTX that the tests read is the code that runs.
        self.function, options = function, options | {"lto": False}
        self.is_cooperative = is_cooperative
        self.compiler = (
            disk_cached(cuda.jit, function, **options) if cache else cuda.jit(**options)(function)
        )


kernel = Kernel  # as a decorator


class Launch(NamedTuple):
    configuration: tuple  # the first arguments of `cuLaunchKernel`
    pack_into: Callable[..., None]  # the fields of the kernel's own, a word each


@functools.lru_cache(4096)
def prepared(kernel: Kernel, device: int, grid: Grid) -> Launch:
    """Call it in the device's context."""
    function, layout = _loaded(kernel, device)
    occupancy = driver.cuOccupancyMaxActiveBlocksPerMultiprocessor
    n_each = call(occupancy, function, grid.n_threads, grid.shared_bytes)
    n_resident = max(n_each, 1) * attribute(device, "MULTIPROCESSOR_COUNT")
    if kernel.is_cooperative:  # its blocks take turns at the lines too
        grid = grid._replace(n_lines=min(grid.n_lines, n_resident))
    blocks = grid.n_lines, grid.blocks(n_resident), 1
    return Launch((function, *blocks, grid.n_threads, 1, 1, grid.shared_bytes), layout.pack_into)


@functools.cache
def _loaded(kernel: Kernel, device: int) -> tuple[Any, struct.Struct]:
    *hints, _ = kernel.function.__annotations__.values()
    signature = tuple(map(_type_of, hints))
    with driver_allocation(0):
        n_passes, compiled = notice.n_passes, kernel.compiler.compile(signature)
        if notice.n_passes > n_passes:
            gc.collect()  # the compiler's garbage refers to our callers' frames, and so to buffers
        handle = driver.CUkernel(int(compiled.library.get_cufunc().handle))
        function = call(driver.cuKernelGetFunction, handle)
    fields = (kind if isinstance(kind, types.BaseTuple) else [kind] for kind in signature)
    layout = "".join("d" if one == types.float64 else "q" for own in fields for one in own)
    return function, struct.Struct(layout)


def _type_of(hint: Any) -> Any:
    if hint in NUMBERS:
        return NUMBERS[hint]
    if isinstance(hint, tuple):
        return types.BaseTuple.from_types(list(map(_type_of, hint)))
    return types.BaseTuple.from_types(list(map(_type_of, hint.__annotations__.values())), hint)
