"""The solver's vectors in device memory, so that only scalars cross the bus."""

import functools
import weakref
from typing import Any

import numpy as np
from numba import cuda, int64, types
from numba.core import cgutils
from numba.cuda.extending import intrinsic

from .._runtime.addresses import DOUBLE
from .._tron.vectors import Formula, Groups, LastEntries, Scalar, Vector, Vectors, store
from .factors import Turner
from .layout import N_VECTORS, THREADS, rounded
from .primitives.intrinsics import I64, add_warp_sum, global_pointer, pointer_at
from .runtime.kernels import Grid, kernel
from .runtime.memory import Workspace
from .runtime.placement import ALIGNMENT
from .runtime.scalars import Pending, Scalars

LEAST_ENTRIES = 4 * THREADS  # of a block


class DeviceVector:
    """Its room goes back when it is dropped. If the fit leaves the device, it becomes an array."""

    def __init__(self, address: int, free: list[int]) -> None:
        self.address, self.free = address, free
        self.values: np.ndarray | None = None

    def __del__(self) -> None:
        self.free.append(self.address)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        assert self.values is not None, "the vector is still on the device"
        return self.values


@intrinsic
def _entries_at(typing: Any, addresses: Any, index: Any) -> Any:
    """Entry `index` of the float64 array at each of the addresses."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        firsts = (
            global_pointer(builder, a, DOUBLE) for a in cgutils.unpack_tuple(builder, arguments[0])
        )
        entries = [builder.load(builder.gep(p, [arguments[1]])) for p in firsts]
        return cgutils.pack_array(builder, entries)

    return types.UniTuple(types.float64, len(addresses))(addresses, types.int64), emit


@intrinsic
def _constants_at(typing: Any, values: Any, places: Any, row: Any) -> Any:
    """A place is an address that overrides the value unless it is 0, and a stride for the rows."""
    result = types.Tuple([types.float64] * len(values))

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        slots, words = [], cgutils.unpack_tuple(builder, arguments[1], len(places))
        for at, value in enumerate(cgutils.unpack_tuple(builder, arguments[0], len(values))):
            address, stride = words[2 * at : 2 * at + 2]
            slots.append(cgutils.alloca_once_value(builder, value))
            with builder.if_then(builder.icmp_unsigned("!=", address, I64(0))):
                place = builder.add(address, builder.mul(stride, arguments[2]))
                builder.store(builder.load(global_pointer(builder, place, DOUBLE)), slots[-1])
        return context.make_tuple(builder, result, [builder.load(slot) for slot in slots])

    return result(values, places, types.int64), emit


@functools.cache
def formula_kernel(function: Formula, n_vectors: int, n_constants: int) -> Any:
    def apply(
        vectors: tuple, values: tuple, places: tuple, width: int, sums: int, sums_stride: int
    ) -> None:
        row, total = int64(cuda.blockIdx.x), 0.0
        out, other = pointer_at(vectors[0], np.float64), pointer_at(vectors[-1], np.float64)
        fixed = _constants_at(values, places, row)
        j = cuda.blockIdx.y * THREADS + cuda.threadIdx.x
        while j < width:
            at = row * width + j
            found = function(j == width - 1, *(_entries_at(vectors, at) + fixed))
            total += store(found, out, other, at)
            j += cuda.gridDim.y * THREADS
        add_warp_sum(sums + row * sums_stride, total)

    apply.__annotations__ |= {
        "vectors": (int,) * n_vectors,
        "values": (float,) * n_constants,
        "places": (int, int) * n_constants,
    }
    return kernel(apply)


@kernel
def centre_rows(source: int, target: int, n_rows: int, width: int) -> None:
    x, out = pointer_at(source, np.float64), pointer_at(target, np.float64)
    j, share = cuda.blockIdx.y * THREADS + cuda.threadIdx.x, 1 / n_rows
    while j < width:
        total = 0.0
        for row in range(n_rows):
            total += x[row * width + j]
        for row in range(n_rows):
            out[row * width + j] = x[row * width + j] - share * total
        j += cuda.gridDim.y * THREADS


@kernel
def sum_groups(r: int, width: int, edges: int, n_groups: int, sums: int) -> None:
    row, group = divmod(int64(cuda.blockIdx.x), n_groups)
    bounds, total = pointer_at(edges + 8 * group, np.int64), 0.0
    j = bounds[0] + cuda.blockIdx.y * THREADS + cuda.threadIdx.x
    while j < bounds[1]:
        total, j = total + pointer_at(r, np.float64)[row * width + j], j + cuda.gridDim.y * THREADS
    add_warp_sum(sums + 8 * cuda.blockIdx.x, total)


@kernel
def add_to_groups(z: int, width: int, edges: int, n_groups: int, sums: int) -> None:
    """The matrix follows the edges."""
    row, group = divmod(int64(cuda.blockIdx.x), n_groups)
    bounds, gain = pointer_at(edges + 8 * group, np.int64), 0.0
    factors = pointer_at(edges + 8 * (n_groups + 1 + group * n_groups), np.float64)
    j = bounds[0] + cuda.blockIdx.y * THREADS + cuda.threadIdx.x
    for other in range(n_groups if j < bounds[1] else 0):
        gain += factors[other] * pointer_at(sums, np.float64)[row * n_groups + other]
    while j < bounds[1]:
        pointer_at(z, np.float64)[row * width + j] += gain
        j += cuda.gridDim.y * THREADS


class DeviceVectors(Vectors):
    def __init__(self, shape: tuple[int, int], space: Workspace, scalars: Scalars) -> None:
        super().__init__(shape)
        self.space, self.channel, self.scalars = space, space.channel, scalars
        self.n_bytes, self.grid = 8 * shape[0] * shape[1], Grid(*shape, LEAST_ENTRIES)
        self.pitch, self.free = rounded(self.n_bytes, ALIGNMENT), list[int]()
        self._add_room(space["vectors"])
        self.live: weakref.WeakSet[DeviceVector] = weakref.WeakSet()
        self.groups: Groups | None = None  # those that the device has

    def empty(self) -> Vector:
        if not self.free:  # proximal steps hold more than Newton's do
            name = f"vectors {len(self.space.buffers)}"
            self.space.reserve({name: N_VECTORS * self.pitch})
            self._add_room(self.space[name])
        self.live.add(vector := DeviceVector(self.free.pop(), self.free))
        return vector

    def _add_room(self, address: int) -> None:
        self.free += range(address, address + N_VECTORS * self.pitch, self.pitch)

    def zeros(self) -> Vector:
        self.channel.clear((vector := self.empty()).address, self.n_bytes)
        return vector

    def from_host(self, values: np.ndarray) -> Vector:
        self.channel.send(super().from_host(values), (vector := self.empty()).address)
        return vector

    def to_host(self, x: Vector) -> np.ndarray:
        return self.channel.fetch(x.address, self.n_bytes).view(float).reshape(self.shape)

    def centred(self, x: Vector) -> Vector:
        grid, out = Grid(1, self.shape[1], THREADS), self.empty()
        self.channel.launch(centre_rows, grid, x.address, out.address, *self.shape)
        return out

    def turned(self, x: Vector, Q: np.ndarray, U: np.ndarray, back: bool = False) -> Vector:
        self.turner.add_turned(x.address, Q, U, back, (out := self.zeros()).address)
        return out

    def add_by_groups(self, z: Vector, r: Vector, groups: Groups) -> None:
        (n_rows, width), (edges, matrix), space = self.shape, groups, self.space
        if groups is not self.groups:
            n_bytes = edges.nbytes + matrix.nbytes
            space.reserve({"groups": n_bytes, "group sums": 8 * n_rows * len(matrix)})
            self.channel.send(np.append(edges, matrix.view(np.int64)), space["groups"])
            self.groups = groups
        self.channel.clear(space["group sums"], 8 * n_rows * len(matrix))
        grid = Grid(n_rows * len(matrix), int(np.diff(edges).max()), 4 * LEAST_ENTRIES)
        for step, x in ((sum_groups, r), (add_to_groups, z)):
            self.channel.launch(
                step, grid, x.address, width, space["groups"], len(matrix), space["group sums"]
            )

    @functools.cached_property
    def turner(self) -> Turner:
        return Turner(self.shape, self.space)

    def apply(
        self, function: Formula, vectors: tuple, constants: tuple = (), by_row: bool = False
    ) -> Scalar:
        n_rows, width = self.shape
        self.scalars.make_room(n_rows * (len(constants) + 1))  # so that no address below moves
        values, places = [], []
        for constant in constants:
            value, *place = self._located(constant)
            values.append(value)
            places += place
        operands = tuple([x.address for x in vectors]), tuple(values), tuple(places)
        sums = self.scalars.claim(n_rows if by_row else 1)
        applying = formula_kernel(function, len(vectors), len(constants))
        self.channel.launch(applying, self.grid, *operands, width, sums.address, 8 * by_row)
        return sums

    def evacuate(self) -> None:
        """Copy all that the solver holds to the host, which takes no device memory."""
        self.scalars.settle()
        for vector in self.live:
            vector.values = self.to_host(vector)

    def _located(self, constant: Any) -> tuple[float, int, int]:
        if isinstance(constant, float):
            return constant, 0, 0
        if isinstance(constant, LastEntries):
            return 0.0, constant.vector.address + 8 * (self.shape[1] - 1), 8 * self.shape[1]
        if isinstance(constant, Pending) and constant.values is None:
            return 0.0, constant.address, 8 * (constant.count > 1)
        values = np.asarray(constant, float)
        if values.size == 1:
            return values.item(), 0, 0
        self.channel.send(values, address := self.scalars.claim(values.size).address)
        return 0.0, address, 8
