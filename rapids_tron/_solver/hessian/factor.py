"""The factors of matrices that may be singular, by the rank policy of `tolerances`."""

from typing import NamedTuple

import numpy as np

from ..._runtime.threads import interruptibly
from ..tolerances import CLEAR, FLAT
from .basis import Curvature, orthonormalise


class Factor(NamedTuple):
    """Of one matrix H, or of each of a stack. Row i is 0 in one of `root` and `flat`."""

    root: np.ndarray  # directions that are orthonormal in H, so that H⁻¹ = rootᵀ root
    flat: np.ndarray  # those in which H has no curvature
    eigenvalues: np.ndarray  # of the scaled matrix, in rising order

    @classmethod
    def of(
        cls,
        matrices: np.ndarray,
        squares: np.ndarray | None = None,
        curvature: Curvature | None = None,
    ) -> "Factor":
        """`squares` scale the columns: by default, the diagonal."""
        squares = matrices.diagonal(axis1=-2, axis2=-1) if squares is None else squares
        scales = np.sqrt(np.where(squares > 0, squares, 1.0))[..., None, :]
        values, vectors = interruptibly(np.linalg.eigh, matrices / scales / scales.mT)
        directions = vectors.mT / scales
        cut = CLEAR if curvature else FLAT * values[..., -1:].clip(1.0)
        is_unclear = (values <= cut)[..., None]
        root = directions / np.sqrt(np.where(is_unclear, np.inf, values[..., None]))
        flat = directions * is_unclear
        if curvature and (n := is_unclear.sum(axis=1).max()):
            # The flattest come last, or one would pass for a curved one that it has a trace of.
            found = orthonormalise(flat[:, n - 1 :: -1], curvature, root)
            root[:, n - 1 :: -1] += found.directions
            flat[:, n - 1 :: -1] = found.span * ~found.directions.any(axis=2, keepdims=True)
        return cls(root, flat, values)

    @property
    def inverse_root(self) -> np.ndarray:
        """(rank, columns), of a single matrix."""
        return self.root[self.root.any(axis=-1)]

    @property
    def null_space(self) -> np.ndarray:
        return self.flat[self.flat.any(axis=-1)]
