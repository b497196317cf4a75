"""The solver's vectors in device memory, so that only scalars cross the bus."""

import functools
import weakref
from typing import Any

import numpy as np

from ..._tron.vectors import Formula, Groups, Rule, Scalar, Vector, Vectors, is_known, zero
from ..factors import Turner
from ..layout import N_VECTORS, rounded
from ..runtime.memory import Workspace
from ..runtime.placement import ALIGNMENT
from ..runtime.scalars import Pending, Scalars
from . import interpreter as code
from .program import Program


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


class DeviceVectors(Vectors):
    def __init__(self, shape: tuple[int, int], space: Workspace, scalars: Scalars) -> None:
        super().__init__(shape)
        self.space, self.channel, self.scalars = space, space.channel, scalars
        self.n_bytes, self.signatures = 8 * shape[0] * shape[1], code.signatures()
        self.program = Program(shape, space["barrier"], scalars, self.channel)
        self.pitch, self.free = rounded(self.n_bytes, ALIGNMENT), list[int]()
        self._add_room(space["vectors"])
        self.live: weakref.WeakSet[DeviceVector] = weakref.WeakSet()
        self.groups: Groups | None = None  # those that the device has

    def empty(self) -> Vector:
        if not self.free:  # proximal steps hold more than Newton's do
            name = f"vectors {len(self.live)}"
            self.space.reserve({name: N_VECTORS * self.pitch})
            self._add_room(self.space[name])
        self.live.add(vector := DeviceVector(self.free.pop(), self.free))
        return vector

    def _add_room(self, address: int) -> None:
        self.free += range(address, address + N_VECTORS * self.pitch, self.pitch)

    def zeros(self) -> Vector:
        written = [(vector := self.empty()).address]
        self.program.add(self.signatures[zero].number << code.NUMBER, 0, written, written, ())
        return vector

    def from_host(self, values: np.ndarray) -> Vector:
        self.channel.send(super().from_host(values), (vector := self.empty()).address)
        return vector

    def to_host(self, x: Vector) -> np.ndarray:
        return self.channel.fetch(x.address, self.n_bytes).view(float).reshape(self.shape)

    def centred(self, x: Vector) -> Vector:
        self.program.add_across(code.CENTRE, [0, (out := self.empty()).address, x.address])
        return out

    def turned(self, x: Vector, Q: np.ndarray, U: np.ndarray, back: bool = False) -> Vector:
        self.turner.add_turned(x.address, Q, U, back, (out := self.zeros()).address)
        return out

    def add_by_groups(self, z: Vector, r: Vector, groups: Groups) -> None:
        (edges, matrix), space = groups, self.space
        n_bytes = 8 * self.shape[0] * len(matrix)
        if groups is not self.groups:
            space.reserve({"groups": edges.nbytes + matrix.nbytes, "group sums": n_bytes})
            self.channel.send(np.append(edges, matrix.view(np.int64)), space["groups"])
            self.groups = groups
        sums, own = space["group sums"], [space["groups"], len(matrix)]
        self.program.add(code.CLEAR, sums, [n_bytes // 8], [sums], ())
        self.program.add_across(code.SUM_GROUPS, [sums, r.address, *own])
        self.program.add_across(code.ADD_TO_GROUPS, [sums, z.address, *own])

    @functools.cached_property
    def turner(self) -> Turner:
        return Turner(self.shape, self.space)

    def apply(
        self, function: Formula, vectors: tuple, constants: tuple = (), by_row: bool = False
    ) -> Scalar:
        number, n_vectors, places, _ = self.signatures[function]
        assert len(vectors) == n_vectors
        n_rows, addresses = self.shape[0], [x.address for x in vectors]
        self.scalars.make_room(n_rows * (len(constants) + 1))  # so that no address below moves
        for constant in constants if n_rows > 1 else ():
            self._renew(constant)
        sums = self.scalars.claim(n_rows if by_row else 1)
        written = [sums.address, *(addresses[at] for at in places)]
        head = number << code.NUMBER | by_row << code.BY_ROW
        self.program.add(head, sums.address, addresses, written, constants)
        return sums

    def compute(self, function: Rule, *scalars: Scalar) -> tuple[Scalar, ...]:
        if all(map(is_known, scalars)):
            return super().compute(function, *scalars)
        number, _, _, n_results = self.signatures[function]
        self.scalars.make_room(n_results)
        results = tuple(self.scalars.claim() for _ in range(n_results))
        written = [one.address for one in results]
        self.program.add(code.RULE | number << code.NUMBER, written[0], [], written, scalars)
        return results

    def evacuate(self) -> None:
        """Copy all that the solver holds to the host, which takes no device memory."""
        self.scalars.settle()
        for vector in self.live:
            vector.values = self.to_host(vector)

    def _renew(self, constant: Any) -> None:
        """Send the sums of each row back, if they have lost their slots."""
        if (
            isinstance(constant, Pending)
            and constant.count > 1
            and constant.round != self.scalars.round
        ):
            constant.address = self.scalars.claim(constant.count).address
            constant.round = self.scalars.round
            self.channel.send(np.asarray(constant), constant.address)
