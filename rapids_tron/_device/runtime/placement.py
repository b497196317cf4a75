"""The placements, and the failures that lead from one to the next. It imports nothing heavy."""

from typing import NamedTuple

ALIGNMENT = 256  # RMM's
Buffers = dict[str, int]  # the bytes of each, by name


class Placement(NamedTuple):
    """A placement. The other fields are for `gpu`."""

    backend: str
    compacts: bool = False  # there is room for X_I, a copy of the active rows
    holds_vectors: bool = False  # and for the solver's vectors
    recomputes: bool = False  # there is none for the D of many outputs, so each product finds it


class DeviceMemoryError(MemoryError):
    def __init__(self, needed: int, free: int) -> None:
        super().__init__(needed, free)
        self.needed, self.free = needed, free

    def __str__(self) -> str:
        needed, free = self.needed, self.free
        return f"{needed:,} bytes of device memory were needed and at most {free:,} were free"


class BrokenDeviceError(RuntimeError):
    """An allocation failed, and not for lack of memory."""


def total(buffers: Buffers) -> int:
    return sum(-(-size // ALIGNMENT) * ALIGNMENT for size in buffers.values())
