"""The solver's vectors, which start on the device and follow the fit if it steps down."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._host.vectors import HostVectors
from .._tron.vectors import Formula, Groups, Scalar, Vector, Vectors


class PlacedVectors(Vectors):
    is_on_host = False

    def __init__(self, host: HostVectors, attempt: Callable[[Callable[[Any], Any]], Any]) -> None:
        """`attempt` makes a call on the present backend, and again on the next if that fails."""
        super().__init__(host.shape)
        self.host, self.attempt = host, attempt

    def empty(self) -> Vector:
        return self._call(lambda ops: ops.empty())

    def zeros(self) -> Vector:
        return self._call(lambda ops: ops.zeros())

    def from_host(self, values: np.ndarray) -> Vector:
        return self._call(lambda ops: ops.from_host(values))

    def to_host(self, x: Vector) -> np.ndarray:
        return self._call(lambda ops: ops.to_host(x))

    def centred(self, x: Vector) -> Vector:
        return self._call(lambda ops: ops.centred(x))

    def turned(self, x: Vector, Q: np.ndarray, U: np.ndarray, back: bool = False) -> Vector:
        return self._call(lambda ops: ops.turned(x, Q, U, back))

    def add_by_groups(self, z: Vector, r: Vector, groups: Groups) -> None:
        self._call(lambda ops: ops.add_by_groups(z, r, groups))

    def apply(
        self, function: Formula, vectors: tuple, constants: tuple = (), by_row: bool = False
    ) -> Scalar:
        return self._call(lambda ops: ops.apply(function, vectors, constants, by_row))

    def _call(self, operation: Callable[[Vectors], Any]) -> Any:
        return self.attempt(lambda backend: operation(backend.vectors or self.host))
