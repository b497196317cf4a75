"""A data term that moves down the ladder whenever a device allocation fails."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from .._data.checks import check_finite, check_indices
from .._data.encoding import Input
from .._data.matrix import Csr
from .._device.footprint import Footprint
from .._device.runtime.placement import BrokenDeviceError, DeviceMemoryError
from .._host.blocks.compact import compact
from .._host.datafit import HostDataFit
from .._host.reference import NumpyDataFit, is_small
from .._host.vectors import HostVectors
from .._model.datafit import (
    DEVICE_COSTS,
    HOST_COSTS,
    BadIndicesError,
    Costs,
    Evaluation,
    Factors,
    InitialPoint,
    Query,
    Rows,
    Size,
)
from .._model.families import Loss
from .._model.information import PRESENCE, WEIGHT, Information
from .._model.penalty import Penalty
from .._runtime.threads import ThreadPool
from .._solver.linalg.centring import Centring
from .._solver.newton.grams import means_of
from .._tron.vectors import Vectors
from .fallback import Failure, FallbackOrder
from .moves import host_input
from .targets import host_rows
from .vectors import PlacedVectors

T = TypeVar("T")
MAX_VECTORS = 256  # of one product


class PlacedDataFit:
    """Terms hold no part of the solver's state, so a failed call is simply made again."""

    def __init__(
        self,
        X: Input,
        loss: Loss,
        rows: Rows,
        direct: bool,
        fallback: FallbackOrder,
        threads: ThreadPool,
    ) -> None:
        self.X, self.loss, self.rows, self.direct = X, loss, rows, direct
        self.fallback, self.threads = fallback, threads
        self.datafit: Any = None
        self.space: Any = None
        self.moves: list[Any] = []  # the tokens of those that the term's multipliers have made
        self.placement, self.accounted, self.is_finite = fallback.placement, 0, False

    def evaluate(self, query: Query) -> Evaluation:
        sums = self._answer("evaluate", query)
        if not self.is_finite and not math.isfinite(sums.loss):
            check_finite(self._host_input)
            self.is_finite = True
        self.is_finite |= query.stride == 1 and query.rows is None
        return sums

    def product(self, query: Query, vectors: Any) -> Any:
        return self._answer("product", query, vectors)

    def block_product(self, query: Query, vectors: np.ndarray) -> np.ndarray:
        return self._answer("block_product", query, vectors)

    def factors(self, query: Query) -> Factors:
        return self._answer("factors", query)

    def information(self, query: Query, weightings: np.ndarray) -> Information:
        sums, units = self.evaluate(query), np.eye(query.coefficients.shape[1])
        counting = np.array([(WEIGHT, 0, 0), (PRESENCE, 0, 0)])
        weighted, present = self._answer("weighted_products", query, counting, units[-1:])
        centring = Centring(means_of(weighted))
        vectors = np.array_split(centring.of_step(units, -1.0), -(-len(units) // MAX_VECTORS))
        products = [self._answer("weighted_products", query, weightings, some) for some in vectors]
        return Information(
            *(round(present[0, -1]), weighted[0, -1], float(sums.loss), centring.means[0]),
            centring.of_gradient(sums.gradient),
            centring.of_gradient(np.concatenate(products, axis=1)),
        )

    def compacted(self, columns: np.ndarray) -> tuple["PlacedDataFit", Size] | None:
        self.open()
        if self.placement.backend != "cpu":
            return None
        matrix = compact(self._host_input.matrix, columns, self.threads)
        if matrix is None:
            return None
        datafit = PlacedDataFit(
            Input(matrix, self.X.kind), self.loss, self.rows, True, self.fallback, self.threads
        )
        datafit.datafit = HostDataFit(matrix, self.loss, self.datafit.rows, self.threads)
        return datafit, matrix.size

    def initial_point(self, penalty: Penalty, tol: float) -> InitialPoint | None:
        self.open()
        if self.placement.backend != "cpu":
            return None
        self._move_multipliers(self.datafit, ())  # the guess may bring its own
        return self.datafit.initial_point(penalty, tol)

    def own_vectors(self) -> Vectors | None:
        self.open()
        if isinstance(self.datafit, NumpyDataFit):
            return Vectors(self.datafit.shape)
        if not self.placement.holds_vectors:
            return None
        return PlacedVectors(HostVectors(self.datafit.shape, self.threads), self._attempt)

    @property
    def costs(self) -> Costs:
        return DEVICE_COSTS if self.fallback.placement.backend == "gpu" else HOST_COSTS

    def scores(self, coefficients: np.ndarray) -> np.ndarray:
        return self._attempt(lambda datafit: datafit.scores(coefficients))

    def set_rows(self, rows: Rows) -> None:
        """New host targets or weights, for another fit on the matrix where it lies."""
        self.rows = rows
        self._attempt(lambda datafit: datafit.set_rows(rows))

    def open(self) -> None:
        """Place the data now, and not at the first call."""
        self._attempt(lambda datafit: None)

    def close(self) -> None:
        space, self.datafit, self.space = self.space, None, None
        if space is not None:
            self.fallback.account(-self.accounted)
            self.accounted = 0
            space.close()

    def _answer(self, method: str, query: Query, *operands: Any) -> Any:
        def call(datafit: Any) -> Any:
            if query.smoothing:
                self._move_multipliers(datafit, query.smoothing.moves)
                self.moves += [query.token] * query.smoothing.is_move
            return getattr(datafit, method)(query, *operands)

        return self._attempt(call)

    def _move_multipliers(self, datafit: Any, moves: tuple[Query, ...]) -> None:
        tokens = [move.token for move in moves]
        if self.moves != tokens[: len(self.moves)]:
            datafit.clear_multipliers()
            self.moves = []
        for move in moves[len(self.moves) :]:
            datafit.evaluate(move)
        self.moves = tokens

    def _attempt(self, call: Callable[[Any], T]) -> T:
        while True:
            try:
                if self.datafit is None:
                    self.placement, self.moves = self.fallback.placement, []
                    self.datafit = self._place()
                return call(self.datafit)
            except DeviceMemoryError as error:
                failure: Failure = DeviceMemoryError(error.needed, error.free)
            except BrokenDeviceError as error:
                failure = BrokenDeviceError(str(error))
            finally:
                if self.space is not None:
                    self.fallback.account(self.space.n_bytes - self.accounted)
                    self.accounted = self.space.n_bytes
            self._step_down(failure)

    def _step_down(self, failure: Failure) -> None:
        """Vectors that the solver holds on the device come to the host, and stay there."""
        vectors = getattr(self.datafit, "vectors", None)
        if vectors:
            vectors.evacuate()
        self.close()
        self.fallback.step_down(self.placement, failure)
        while vectors and self.fallback.placement.holds_vectors:
            self.fallback.step_down(self.fallback.placement, failure)

    @functools.cached_property
    def _host_input(self) -> Input:
        return checked_host_input(self.X, self.threads)

    def _place(self) -> Any:
        def on_host() -> HostDataFit:
            return HostDataFit(
                self._host_input.matrix, self.loss, host_rows(self.rows), self.threads
            )

        if self.placement.backend == "cpu":
            if self.loss.is_builtin and is_small(self.X.matrix, self.loss.n_outputs):
                return NumpyDataFit(self._host_input.matrix, self.loss, host_rows(self.rows))
            return on_host()
        from .._device.datafit import DeviceDataFit
        from .._device.mixed import MixedDataFit
        from .._device.runtime.context import device_of
        from .._device.runtime.memory import Workspace

        matrix = self.X.matrix if self.X.matrix.on_device else self._host_input.matrix
        footprint = Footprint(matrix, self.loss.n_outputs)
        y, weights = (getattr(vector, "columns", ()) for vector in self.rows)
        device = device_of(self.fallback.device, X=matrix.arrays, y=y, sample_weight=weights)
        self.space = Workspace(
            self.fallback.resources.resource, self.fallback.resources.limit, device
        )
        self.space.reserve(footprint.placement(self.placement, self.loss, self.rows, self.direct))
        try:
            if self.placement.backend == "mixed":
                return MixedDataFit(footprint, self.space, on_host())
            return DeviceDataFit(footprint, self.space, self.loss, self.rows, self.threads)
        except BadIndicesError:
            checked_host_input(self.X, self.threads)
            raise


def checked_host_input(X: Input, threads: ThreadPool) -> Input:
    X = host_input(X)
    for block in X.matrix.blocks:
        if isinstance(block, Csr):
            check_indices(block, threads)
    return X
