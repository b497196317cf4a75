"""The solver's vectors, which start on the device and follow the fit if it steps down."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from .._host.vectors import HostVectors
from .._tron.vectors import Formula, Groups, Rule, Scalar, Vector, Vectors

if TYPE_CHECKING:
    from .placed import PlacedMatrix


class PlacedVectors(Vectors):
    is_on_host = False

    def __init__(self, host: HostVectors, matrix: "PlacedMatrix") -> None:
        super().__init__(host.shape)
        self.host, self.matrix = host, matrix

    def empty(self) -> Vector:
        return self._allocating(lambda ops: ops.empty())

    def zeros(self) -> Vector:
        return self._allocating(lambda ops: ops.zeros())

    def from_host(self, values: np.ndarray) -> Vector:
        return self._allocating(lambda ops: ops.from_host(values))

    def centred(self, x: Vector) -> Vector:
        return self._allocating(lambda ops: ops.centred(x))

    def turned(self, x: Vector, Q: np.ndarray, U: np.ndarray, back: bool = False) -> Vector:
        return self._allocating(lambda ops: ops.turned(x, Q, U, back))

    def add_by_groups(self, z: Vector, r: Vector, groups: Groups) -> None:
        self._allocating(lambda ops: ops.add_by_groups(z, r, groups))

    def to_host(self, x: Vector) -> np.ndarray:
        return self._present().to_host(x)

    def apply(
        self, function: Formula, vectors: tuple, constants: tuple = (), by_row: bool = False
    ) -> Scalar:
        return self._present().apply(function, vectors, constants, by_row)

    def compute(self, function: Rule, *scalars: Scalar) -> tuple[Scalar, ...]:
        return self._present().compute(function, *scalars)

    def _present(self) -> Vectors:
        return self.matrix.backend.vectors or self.host

    def _allocating(self, operation: Callable[[Vectors], Any]) -> Any:
        return self.matrix.attempt(lambda backend: operation(backend.vectors or self.host))
