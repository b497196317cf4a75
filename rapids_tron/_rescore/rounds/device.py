"""`Rounds` on the device. What crosses the bus in a round does not grow with the matches."""

from typing import Any

import numpy as np

from ..._data.blocks.arrays import DeviceArray
from ..._device.layout import THREADS, WARP, rounded
from ..._device.runtime.kernels import Grid
from ..._device.runtime.memory import Workspace
from . import kernels
from .kernels import BINS, DONE, LOWEST, N_DECOYS, N_TARGETS, SHIFT, STATE_WORDS, TOP_SHIFT, Table
from .protocol import MOST_MODELS, Accepted
from .splits import Split

STEPS_A_WAIT = 4  # which take a search from 32 bits to one key, if it need not go back
MOST_ROWS_A_BLOCK = 1 << 23  # which float32 still counts exactly


def _score_below(key: int) -> float:
    bits = (key - 1) ^ (0x80000000 if key > 0x80000000 else 0xFFFFFFFF)
    return float(np.uint32(bits).view(np.float32)) if key > 0x00800000 else -np.inf


def _accepted(state: np.ndarray) -> Accepted:
    count = int(state[N_TARGETS])
    return Accepted(count, _score_below(int(state[LOWEST])) if count else np.inf)


class DeviceRounds:
    def __init__(
        self,
        X: np.ndarray,
        is_target: np.ndarray,
        scans: np.ndarray,
        spectra: np.ndarray | None,
        space: Workspace,
    ) -> None:
        """With `spectra`, each has one positive at most."""
        (n_features, n_rows), self.space, self.channel = X.shape, space, space.channel
        pitch, self.triangle = rounded(n_rows, WARP), np.tril_indices(n_features + 2)
        by_row = {"features": 4 * n_features, "scans": 4, "groups": 2, "positives": 1, "totals": 4}
        by_row |= {"scores": 4 * MOST_MODELS, "active": MOST_MODELS}
        by_row |= {} if spectra is None else {"spectra": 4, "best": 8}
        n_sums = max(2 * (BINS + 1), len(self.triangle[0]))
        by_model = {
            "weights": 4 * (n_features + 1),
            "operands": 8 * STATE_WORDS,
            "sums": 8 * n_sums,
        }
        space.reserve(
            {name: size * pitch for name, size in by_row.items()}
            | {name: size * MOST_MODELS for name, size in by_model.items()}
            | {"selection": 1 << 15}
        )
        self.table = Table(n_rows, n_features, pitch, *(space[name] for name in Table._fields[3:]))
        for j, column in enumerate(X):
            self.channel.send(column, self.table.features + 4 * j * pitch)
        self.channel.send(is_target, self.table.groups, np.dtype(np.uint16))
        self.channel.send(scans, self.table.scans)
        if spectra is not None:
            self.channel.send(spectra, self.table.spectra)
        self._clear("positives", "totals")

    def split(self, split: Split) -> None:
        self._launch(kernels.assign_groups, 1, split)

    def sizes(self, selection: np.ndarray) -> tuple[int, int]:
        (state,) = self._search(np.zeros((1, self.table.n_features + 1)), selection, 0, np.inf)
        return int(state[N_TARGETS]), int(state[N_DECOYS])

    def accepted(self, weights: np.ndarray, selection: np.ndarray, fdr: float) -> list[Accepted]:
        return list(map(_accepted, self._search(weights, selection, fdr, 0)))

    def decoy_score(self, weights: np.ndarray, selection: np.ndarray, rank: int) -> float:
        return _score_below(int(self._search(weights, selection, 0, rank)[0, LOWEST]))

    def choose_positives(
        self, weights: np.ndarray, selection: np.ndarray, fdr: float
    ) -> tuple[Accepted, bool]:
        (state,) = self._search(weights, selection, fdr, 0)
        if self.table.spectra:
            self._clear("best")
            self._launch(kernels.find_best_of_spectra, 1)
        self._clear("sums")
        self._launch(kernels.mark_positives, 1, int(state[LOWEST]))
        return _accepted(state), bool(self._read("sums", float, 1)[0])

    def gram_changes(
        self, weights: np.ndarray, ratios: np.ndarray, selection: np.ndarray, is_first: bool
    ) -> np.ndarray:
        self._mark(weights, selection, is_first)
        (i, j), n_models, width = self.triangle, len(weights), self.table.n_features + 2
        self.channel.send(ratios, self.table.operands)
        self._clear("sums")
        grid = Grid(n_models * -(-len(i) // THREADS), self.table.n_rows, 4 * THREADS)
        self.channel.launch(kernels.add_changes, grid, self.table, n_models)
        grams = np.empty((n_models, width, width))
        grams[:, i, j] = grams[:, j, i] = self._read("sums", float, n_models, len(i))
        return grams

    def changed_rows(
        self, weights: np.ndarray, selection: np.ndarray, is_first: bool
    ) -> tuple[np.ndarray, ...]:
        """For the host to sum: the model, the row and the sign of each change to an active set."""
        self._mark(weights, selection, is_first)
        states = self._read("active", np.uint8, len(weights), self.table.pitch)
        changes = np.nonzero((states == 1) | (states == 2))
        return *changes, 3.0 - 2.0 * states[changes]

    def add_scores(self, weights: np.ndarray, selection: np.ndarray) -> None:
        self._score(weights, selection)
        self._launch(kernels.add_to_totals, 1)

    def take_scores(self) -> np.ndarray:
        totals = self._read("totals", np.float32, self.table.n_rows)
        self._clear("totals")
        return totals

    def _mark(self, weights: np.ndarray, selection: np.ndarray, is_first: bool) -> None:
        self._score(weights, selection)
        self._clear(*["active"] * is_first)
        self._launch(kernels.mark_active, len(weights))

    def _score(self, weights: np.ndarray, selection: np.ndarray) -> None:
        used = np.flatnonzero(weights[:, :-1].any(axis=0)).tolist() or [0]
        self.channel.send(weights, self.table.weights, np.dtype(np.float32))
        self.channel.send(selection.ravel(), self.table.selection)
        self._launch(kernels.score_matches, len(weights), used[0], used[-1] + 1)

    def _search(
        self, weights: np.ndarray, selection: np.ndarray, fdr: float, allowance: float
    ) -> np.ndarray:
        """Each model's last state: see `move_windows`."""
        self._score(weights, selection)
        states = np.zeros((n := len(weights), STATE_WORDS), np.int64)
        states[:, SHIFT] = TOP_SHIFT
        self.channel.send(states, self.table.operands)
        self._clear("sums")
        n_bytes = 8 * (BINS + 1)
        grid = Grid(n, self.table.n_rows, 16 * THREADS, MOST_ROWS_A_BLOCK, shared_bytes=n_bytes)
        while (states[:, SHIFT] != DONE).any():
            for _ in range(STEPS_A_WAIT):
                self.channel.launch(kernels.count_keys, grid, self.table)
                self.channel.launch(
                    kernels.move_windows,
                    Grid(n, 1, 1, n_threads=1),
                    self.table,
                    float(fdr),
                    float(allowance),
                )
            states = self._read("operands", np.int64, *states.shape)
        return states

    def _launch(self, kernel: Any, n_models: int, *arguments: Any) -> None:
        grid = Grid(n_models, self.table.n_rows, THREADS)
        self.channel.launch(kernel, grid, self.table, *arguments)

    def _clear(self, *names: str) -> None:
        for name in names:
            self.channel.clear(self.space[name], self.space.size_of(name))

    def _read(self, name: str, dtype: Any, *shape: int) -> np.ndarray:
        return self.channel.read(DeviceArray.packed(self.space[name], shape, dtype, None))
