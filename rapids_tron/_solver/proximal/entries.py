"""The entries that may move in a proximal step. In a sparse model they are few."""

import numpy as np

from ..._tron.subproblem import Product
from ..._tron.vectors import Scalar, Vector, Vectors


class Entries:
    """The host gathers them into short vectors. A device is as quick on the whole ones."""

    def __init__(self, flags: Vector, ops: Vectors) -> None:
        self.whole, self.at = ops, np.flatnonzero(flags != 0) if ops.is_on_host else None
        self.ops = ops if self.at is None else Vectors((1, len(self.at)))

    def taken(self, x: Vector) -> Vector:
        return x if self.at is None else x.take(self.at)[None]

    def spread(self, x: Vector) -> Vector:
        if self.at is None:
            return x
        (whole := self.whole.zeros()).put(self.at, x)
        return whole

    def product(self, of_whole: Product) -> Product:
        def product(p: Vector, unless: Scalar) -> tuple[Vector, Scalar]:
            Hp, curvature = of_whole(self.spread(p), unless)
            return self.taken(Hp), curvature

        return product
