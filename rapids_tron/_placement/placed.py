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
from .._host.datafit import HostTerm
from .._host.reference import SmallTerm, is_small
from .._host.vectors import HostVectors
from .._model.datafit import (
    DEVICE_COSTS,
    HOST_COSTS,
    BadIndicesError,
    Costs,
    Factors,
    Guess,
    Query,
    Rows,
    Size,
    Sums,
)
from .._model.families import Loss
from .._model.information import PRESENCE, WEIGHT, Information
from .._model.penalty import Penalty
from .._runtime.threads import Team
from .._solver.linalg.centring import Centring
from .._solver.newton.grams import means_of
from .._tron.vectors import Vectors
from .fallback import Failure, Ladder
from .moves import host_input
from .targets import host_rows
from .vectors import PlacedVectors

T = TypeVar("T")
MAX_VECTORS = 256  # of one product


class PlacedTerm:
    """Terms hold no part of the solver's state, so a failed call is simply made again."""

    def __init__(
        self, X: Input, loss: Loss, rows: Rows, narrow: bool, ladder: Ladder, team: Team
    ) -> None:
        self.X, self.loss, self.rows, self.narrow = X, loss, rows, narrow
        self.ladder, self.team = ladder, team
        self.term: Any = None
        self.space: Any = None
        self.moves: list[Any] = []  # the tokens of those that the term's multipliers have made
        self.rung, self.accounted, self.is_finite = ladder.rung, 0, False

    def evaluate(self, query: Query) -> Sums:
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

    def information(self, query: Query, forms: np.ndarray) -> Information:
        sums, units = self.evaluate(query), np.eye(query.coefficients.shape[1])
        counting = np.array([(WEIGHT, 0, 0), (PRESENCE, 0, 0)])
        weighted, present = self._answer("form_products", query, counting, units[-1:])
        centring = Centring(means_of(weighted))
        vectors = np.array_split(centring.of_step(units, -1.0), -(-len(units) // MAX_VECTORS))
        products = [self._answer("form_products", query, forms, some) for some in vectors]
        return Information(
            *(round(present[0, -1]), weighted[0, -1], float(sums.loss), centring.means[0]),
            centring.of_gradient(sums.gradient),
            centring.of_gradient(np.concatenate(products, axis=1)),
        )

    def compacted(self, columns: np.ndarray) -> tuple["PlacedTerm", Size] | None:
        self.open()
        if self.rung.backend != "cpu":
            return None
        matrix = compact(self._host_input.matrix, columns, self.team)
        if matrix is None:
            return None
        term = PlacedTerm(
            Input(matrix, self.X.kind), self.loss, self.rows, True, self.ladder, self.team
        )
        term.term = HostTerm(matrix, self.loss, self.term.rows, self.team)
        return term, matrix.size

    def guess(self, penalty: Penalty, tol: float) -> Guess | None:
        self.open()
        if self.rung.backend != "cpu":
            return None
        self._move_multipliers(self.term, ())  # the guess may bring its own
        return self.term.guess(penalty, tol)

    def own_vectors(self) -> Vectors | None:
        self.open()
        if isinstance(self.term, SmallTerm):
            return Vectors(self.term.shape)
        if not self.rung.holds_vectors:
            return None
        return PlacedVectors(HostVectors(self.term.shape, self.team), self._attempt)

    @property
    def costs(self) -> Costs:
        return DEVICE_COSTS if self.ladder.rung.backend == "gpu" else HOST_COSTS

    def scores(self, coefficients: np.ndarray) -> np.ndarray:
        return self._attempt(lambda term: term.scores(coefficients))

    def set_rows(self, rows: Rows) -> None:
        """New host targets or weights, for another fit on the matrix where it lies."""
        self.rows = rows
        self._attempt(lambda term: term.set_rows(rows))

    def open(self) -> None:
        """Place the data now, and not at the first call."""
        self._attempt(lambda term: None)

    def close(self) -> None:
        space, self.term, self.space = self.space, None, None
        if space is not None:
            self.ladder.account(-self.accounted)
            self.accounted = 0
            space.close()

    def _answer(self, method: str, query: Query, *operands: Any) -> Any:
        def call(term: Any) -> Any:
            if query.rounding:
                self._move_multipliers(term, query.rounding.moves)
                self.moves += [query.token] * query.rounding.is_move
            return getattr(term, method)(query, *operands)

        return self._attempt(call)

    def _move_multipliers(self, term: Any, moves: tuple[Query, ...]) -> None:
        tokens = [move.token for move in moves]
        if self.moves != tokens[: len(self.moves)]:
            term.clear_multipliers()
            self.moves = []
        for move in moves[len(self.moves) :]:
            term.evaluate(move)
        self.moves = tokens

    def _attempt(self, call: Callable[[Any], T]) -> T:
        while True:
            try:
                if self.term is None:
                    self.rung, self.moves = self.ladder.rung, []
                    self.term = self._place()
                return call(self.term)
            except DeviceMemoryError as error:
                failure: Failure = DeviceMemoryError(error.needed, error.free)
            except BrokenDeviceError as error:
                failure = BrokenDeviceError(str(error))
            finally:
                if self.space is not None:
                    self.ladder.account(self.space.n_bytes - self.accounted)
                    self.accounted = self.space.n_bytes
            self._step_down(failure)

    def _step_down(self, failure: Failure) -> None:
        """Vectors that the solver holds on the device come to the host, and stay there."""
        vectors = getattr(self.term, "vectors", None)
        if vectors:
            vectors.evacuate()
        self.close()
        self.ladder.step_down(self.rung, failure)
        while vectors and self.ladder.rung.holds_vectors:
            self.ladder.step_down(self.ladder.rung, failure)

    @functools.cached_property
    def _host_input(self) -> Input:
        return checked_host_input(self.X, self.team)

    def _place(self) -> Any:
        def on_host() -> HostTerm:
            return HostTerm(self._host_input.matrix, self.loss, host_rows(self.rows), self.team)

        if self.rung.backend == "cpu":
            if self.loss.is_builtin and is_small(self.X.matrix, self.loss.n_outputs):
                return SmallTerm(self._host_input.matrix, self.loss, host_rows(self.rows))
            return on_host()
        from .._device.datafit import DeviceTerm
        from .._device.mixed import MixedTerm
        from .._device.runtime.context import device_of
        from .._device.runtime.memory import Workspace

        matrix = self.X.matrix if self.X.matrix.on_device else self._host_input.matrix
        footprint = Footprint(matrix, self.loss.n_outputs)
        y, weights = (getattr(vector, "columns", ()) for vector in self.rows)
        device = device_of(self.ladder.device, X=matrix.arrays, y=y, sample_weight=weights)
        self.space = Workspace(self.ladder.resources.resource, self.ladder.resources.limit, device)
        self.space.reserve(footprint.placement(self.rung, self.loss, self.rows, self.narrow))
        try:
            if self.rung.backend == "mixed":
                return MixedTerm(footprint, self.space, on_host())
            return DeviceTerm(footprint, self.space, self.loss, self.rows, self.team)
        except BadIndicesError:
            checked_host_input(self.X, self.team)
            raise


def checked_host_input(X: Input, team: Team) -> Input:
    X = host_input(X)
    for block in X.matrix.blocks:
        if isinstance(block, Csr):
            check_indices(block, team)
    return X
