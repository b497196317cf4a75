"""What each kind of column block gives. A backend's kernels for it are in its own `blocks/ops`."""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from ..._model.datafit import Size
from ..._runtime.threads import ThreadPool
from .arrays import Array


class Block(Protocol):
    """Those that return values work in NumPy, on a block that lies on the host."""

    @property
    def size(self) -> Size: ...

    @property
    def dtype(self) -> np.dtype: ...

    @property
    def arrays(self) -> list[Array]: ...

    def map(self, move: Callable[[Any], Array]) -> "Block":
        """The same block, with each of its arrays moved."""

    def in_float64(self) -> Any:
        """A copy, as an array or a CSR array."""

    def scores(self, coef: np.ndarray) -> np.ndarray:
        """(outputs, rows), of a few rows. Only the coefficients that they use are read."""

    def squared_norms(self) -> np.ndarray: ...

    def check(self, threads: ThreadPool) -> None:
        """Raise if it would send a kernel outside its arrays."""
        return

    def first_not_finite(self) -> tuple[int, int, float] | None:
        """Its row, its column and its value."""
        return None
