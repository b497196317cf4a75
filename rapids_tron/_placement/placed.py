"""A matrix that moves to the next placement whenever a device allocation fails."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from .._data.encoding import Input, check_finite
from .._device.runtime.placement import BrokenDeviceError, DeviceMemoryError
from .._host.datafit import HostDataFit
from .._host.reference import NumpyDataFit, is_small
from .._host.vectors import HostVectors
from .._model import datafit
from .._model.loss import Loss
from .._model.penalty import Penalty
from .._model.rows import Rows, RowSums
from .._runtime.threads import ThreadPool
from .._tron.vectors import Vectors
from .clusters import cells_on_device
from .fallback import Failure, FallbackOrder
from .moves import host_array, host_input
from .targets import class_totals, host_rows, host_weights, row_sums, runs_of_classes
from .vectors import PlacedVectors

T = TypeVar("T")


class PlacedMatrix:
    """Backends hold no part of the solver's state, so a failed call is simply made again."""

    def __init__(
        self, X: Input, loss: Loss, is_direct: bool, fallback: FallbackOrder, threads: ThreadPool
    ) -> None:
        self.X, self.loss, self.is_direct = X, loss, is_direct
        self.fallback, self.placement, self.threads = fallback, fallback.placement, threads
        self.backend: Any = None
        self.space: Any = None
        self.rows = Rows()  # that the backend has
        self.updates: list[Any] = []  # the tokens of those that its multipliers have had
        self.accounted, self.is_finite = 0, False
        self.info = datafit.PartInfo()

    def attempt(self, call: Callable[[datafit.Backend], T], rows: Rows | None = None) -> T:
        """With these rows; by default, the last."""
        rows = rows or self.rows
        while True:
            try:
                if self.backend is None:
                    self.rows, self.placement, self.updates = rows, self.fallback.placement, []
                    self.backend = self._place()
                elif rows is not self.rows:
                    self.backend.set_rows(
                        rows if self.placement.backend == "gpu" else host_rows(rows)
                    )
                    self.rows = rows
                return call(self.backend)
            except DeviceMemoryError as error:
                failure: Failure = DeviceMemoryError(error.needed, error.free)
            except BrokenDeviceError as error:
                failure = BrokenDeviceError(str(error))
            finally:
                if self.space is not None and self.space.n_bytes != self.accounted:
                    self.fallback.account(self.space.n_bytes - self.accounted)
                    self.accounted = self.space.n_bytes
            if not (self.space and self.space.give_up_optional()):
                self._step_down(failure)

    def replay(self, updates: tuple[datafit.Query, ...]) -> None:
        """Bring the backend's multipliers to where these updates lead."""
        tokens = [update.token for update in updates]
        if self.updates != tokens[: len(self.updates)]:
            self.backend.clear_multipliers()
            self.updates = []
        for update in updates[len(self.updates) :]:
            self.backend.evaluate(update)
        self.updates = tokens

    def close(self) -> None:
        space, self.backend, self.space = self.space, None, None
        if space is not None:
            self.fallback.account(-self.accounted)
            self.accounted = 0
            space.close()

    @functools.cached_property
    def host_input(self) -> Input:
        return checked_host_input(self.X, self.threads)

    @functools.cached_property
    def levels(self) -> list[np.ndarray]:
        if not (counts := self.X.matrix.size.level_counts):
            return []
        block: Any = self.X.matrix.blocks[-1].map(host_array)
        firsts = itertools.accumulate(counts, initial=0)
        return [own.columns() - at for own, at in zip(block.fields, firsts, strict=False)]

    def _step_down(self, failure: Failure) -> None:
        """Vectors that the solver holds on the device come to the host, and stay there."""
        if vectors := self.backend and self.backend.vectors:
            vectors.evacuate()
        self.close()
        self.fallback.step_down(self.placement, failure)
        while vectors and self.fallback.placement.holds_vectors:
            self.fallback.step_down(self.fallback.placement, failure)

    def _on_host(self) -> HostDataFit:
        return HostDataFit(self.host_input.matrix, self.loss, host_rows(self.rows), self.threads)

    def _place(self) -> datafit.Backend:
        loss, rows, resources = self.loss, self.rows, self.fallback.resources
        if self.placement.backend == "cpu":
            if loss.is_vectorised and is_small(self.X.matrix, loss.n_outputs):
                return NumpyDataFit(self.host_input.matrix, loss, host_rows(rows))
            return self._on_host()
        from .._device.datafit import DeviceDataFit
        from .._device.footprint import Footprint
        from .._device.mixed import MixedDataFit
        from .._device.runtime.context import device_of
        from .._device.runtime.memory import Workspace

        matrix = self.X.matrix if self.X.matrix.on_device else self.host_input.matrix
        footprint = Footprint(matrix, loss.n_outputs)
        columns = {name: getattr(vector, "columns", ()) for name, vector in rows.given().items()}
        device = device_of(self.fallback.device, X=matrix.arrays, **columns)
        self.space = Workspace(resources.resource, resources.limit, device)
        self.space.beside(matrix.arrays)
        self.space.reserve(footprint.placement(self.placement, loss, rows, self.is_direct))
        try:
            if self.placement.backend == "mixed":
                return MixedDataFit(footprint, self.space, self._on_host())
            return DeviceDataFit(footprint, self.space, loss, rows, self.threads)
        except datafit.BadIndicesError:
            checked_host_input(self.X, self.threads)
            raise


class PlacedDataFit(datafit.InMemory):
    """Several of these, such as a search's folds, may share one matrix."""

    def __init__(self, matrix: PlacedMatrix, rows: Rows) -> None:
        self.matrix, self.rows = matrix, rows
        self.size, self.loss, self.info = matrix.X.matrix.size, matrix.loss, matrix.info
        self.latest: tuple[Any, PlacedDataFit] | None = None

    def remembered(self, token: bytes, make: Callable[[], Rows]) -> "PlacedDataFit":
        if not self.latest or self.latest[0] != token:
            self.latest = token, self.with_rows(make())
        return self.latest[1]

    def within(self, query: datafit.Query) -> datafit.Query:
        """With its rows counted from this part's first."""
        if query.rows is None:
            return query
        ends = np.array([query.rows.start, query.rows.stop]) - self.info.position
        return replace(query, rows=range(*ends.clip(0, self.size.n_rows).tolist()))

    def on_backend(self, call: Callable[[datafit.Backend], T]) -> T:
        return self.matrix.attempt(call, self.rows)

    def forward(
        self, call: Callable[[datafit.DataFit, datafit.Query], T], query: datafit.Query
    ) -> T:
        def on_backend(backend: datafit.Backend) -> T:
            if query.smoothing:
                self.matrix.replay(query.smoothing.updates)
                self.matrix.updates += [query.token] * query.smoothing.is_update
            return call(backend, query)

        return self.matrix.attempt(on_backend, self.rows)

    def evaluate(self, query: datafit.Query) -> datafit.Evaluation:
        sums, matrix = super().evaluate(query), self.matrix
        if not matrix.is_finite and not math.isfinite(sums.loss):
            check_finite(matrix.host_input)
            matrix.is_finite = True
        matrix.is_finite |= query.stride == 1 and query.rows is None
        return sums

    def open(self) -> Any:
        """Place the data now, and not at the first call. Returns the backend."""
        return self.on_backend(lambda backend: backend)

    def close(self) -> None:
        self.matrix.close()

    def facts(self) -> datafit.Facts:
        has_kernels, matrix = isinstance(backend := self.open(), HostDataFit), self.matrix
        return datafit.Facts(
            matrix.X.matrix.size,
            backend.costs,
            can_compact=has_kernels,
            sweep_threads=backend.sweep_threads if has_kernels else 0,
        )

    def levels(self) -> tuple[list[np.ndarray], np.ndarray]:
        weights, levels = (host_weights(self.rows), self.matrix.levels)
        counts = np.ones(self.size.n_rows, bool) if weights is None else weights > 0
        for own in levels:
            counts &= own >= 0
        return levels, counts

    def host_rows(self) -> Rows:
        return host_rows(self.rows)

    def row_sums(self) -> RowSums:
        resources = self.matrix.fallback.resources
        return row_sums(self.rows, self.loss.domain, self.matrix.X.first_row, resources)

    def class_totals(self) -> np.ndarray:
        return class_totals(self.rows, self.loss.n_classes, self.matrix.fallback.resources)

    def runs_of_classes(self, n_classes: int) -> tuple[int, np.ndarray]:
        return runs_of_classes(self.rows.y, n_classes, self.matrix.fallback.resources)

    def cells_on_device(self, backend: datafit.Backend) -> datafit.Cells | None:
        if self.matrix.placement.backend == "cpu":
            return None
        resources = self.matrix.fallback.resources
        return cells_on_device(self.info.clusters, backend, self.size.n_rows, resources)

    def with_rows(self, rows: Rows) -> "PlacedDataFit":
        return PlacedDataFit(self.matrix, rows)

    def scores(self, coefficients: np.ndarray) -> np.ndarray:
        rows = None if self.matrix.backend else self.rows  # any will do, so those in place stay
        return self.matrix.attempt(lambda backend: backend.scores(coefficients), rows)

    def own_vectors(self) -> Vectors | None:
        if isinstance(backend := self.open(), NumpyDataFit):
            return Vectors(backend.shape)
        if not backend.vectors:
            return None
        return PlacedVectors(HostVectors(backend.shape, self.matrix.threads), self.matrix)

    def compacted(self, columns: np.ndarray) -> "PlacedDataFit | None":
        backend, whole = self.open(), self.matrix
        if not (matrix := backend.X.compacted(columns)):
            return None
        X = Input(matrix, whole.X.kind)
        copy = PlacedMatrix(X, whole.loss, True, whole.fallback, whole.threads)
        copy.rows = backend.rows
        copy.backend = HostDataFit(matrix, whole.loss, backend.rows, whole.threads)
        return PlacedDataFit(copy, backend.rows)

    def dual_starts(self, penalty: Penalty, tol: float) -> Iterator[datafit.InitialPoint]:
        backend = self.open()
        self.matrix.replay(())  # the sweeps may bring multipliers of their own
        return backend.dual_starts(penalty, tol)


def checked_host_input(X: Input, threads: ThreadPool) -> Input:
    X = host_input(X)
    for block in X.matrix.blocks:
        block.check(threads)
    return X
