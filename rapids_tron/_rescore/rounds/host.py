"""`Rounds` in NumPy, which a short run need not wait for a compiler to load.

Each split sorts the matches by group, in place, so that a selection is a few slices of them.
"""

import numpy as np

from ..._runtime.threads import ThreadPool
from .protocol import Accepted, accepted, best_of_each
from .splits import Split, group_of

CHUNK_ROWS = 1 << 14  # whose scores stay in the cache
SCORES_AT_ONCE = 1 << 21
CHANGES_AT_ONCE = 1 << 15
# In the unit of `parts_for`. NumPy's short calls hold the GIL, so threads must have long ones.
ROW_WORK = 2
DECOYS, TARGETS = 0, 1


def gram_of_changes(
    X: np.ndarray, n_models: int, changes: list[tuple[np.ndarray, ...]]
) -> np.ndarray:
    """Each change is arrays of a model, a row, its y, and its c; negative, if the row has left."""
    grams = np.zeros((n_models, len(X) + 2, len(X) + 2))
    if not changes:
        return grams
    models, rows, y, costs = map(np.concatenate, zip(*changes, strict=True))
    order = models.astype(np.uint8).argsort(kind="stable")
    edges = models[order].searchsorted(np.arange(n_models + 1)).tolist()
    for gram, start, stop in zip(grams, edges, edges[1:], strict=False):
        for first in range(start, stop, step := 1 << 11):
            own = order[first : min(first + step, stop)]
            v = np.empty((len(X) + 2, len(own)))
            v[:-2], v[-2], v[-1] = X.take(rows[own], axis=1), 1.0, -y[own]
            gram += (v * costs[own]) @ v.T
    return grams


class HostRounds:
    def __init__(
        self,
        X: np.ndarray,
        is_target: np.ndarray,
        scans: np.ndarray,
        spectra: np.ndarray | None,
        threads: ThreadPool,
    ) -> None:
        """With `spectra`, each has one positive at most."""
        self.X = X
        self.is_target = is_target
        self.scans = scans
        self.spectra = spectra
        self.threads = threads
        self.order = np.arange(len(scans), dtype=np.int32)  # each place's row of the input
        self.is_positive, self.totals = np.zeros(len(scans), bool), np.zeros(len(scans), np.float32)
        self.active: dict[int, np.ndarray] = {}  # bits, by the chunk's first place

    def split(self, split: Split) -> None:
        groups = np.empty(len(self.order), np.uint16)
        for first in range(0, len(groups), step := 4 * CHUNK_ROWS):
            rows = self.order[first : first + step]
            groups[first : first + step] = (
                2 * group_of(self.scans[rows].astype(np.int64), split) + self.is_target[rows]
            )
        moves = groups.argsort(kind="stable")
        every_group = np.arange(2 * np.prod(split.shape) + 1, dtype=np.uint16)
        self.edges = groups[moves].searchsorted(every_group)
        for values in (self.order, *self.X):
            values[:] = values[moves]

    def sizes(self, selection: np.ndarray) -> tuple[int, int]:
        counts = np.diff(self.edges).reshape(-1, 2)[selection.ravel()].sum(axis=0)
        return int(counts[TARGETS]), int(counts[DECOYS])

    def accepted(self, weights: np.ndarray, selection: np.ndarray, fdr: float) -> list[Accepted]:
        found, step = [], max(SCORES_AT_ONCE // len(self.order), 1)
        for first in range(0, len(weights), step):
            lines = (
                self._scores(weights[first : first + step], selection, kind)
                for kind in (TARGETS, DECOYS)
            )
            found += [
                accepted(targets, decoys, fdr) for targets, decoys in zip(*lines, strict=True)
            ]
        return found

    def decoy_score(self, weights: np.ndarray, selection: np.ndarray, rank: int) -> float:
        (scores,) = self._scores(weights, selection, DECOYS)
        return float(np.partition(scores, -1 - rank)[-1 - rank])

    def choose_positives(
        self, weights: np.ndarray, selection: np.ndarray, fdr: float
    ) -> tuple[Accepted, bool]:
        (targets,), (decoys,) = (
            self._scores(weights, selection, kind) for kind in (TARGETS, DECOYS)
        )
        found, chunks = accepted(targets, decoys, fdr), self._chunks(selection, TARGETS)
        passes = targets > found.threshold
        if self.spectra is not None and found.n_targets:
            at = np.flatnonzero(passes)
            rows = np.concatenate([self.order[chunk] for chunk in chunks])[at]
            ranked, passes[:] = np.lexsort((rows, -targets[at])), False
            passes[at[ranked[best_of_each(self.spectra[rows[ranked]])]]] = True
        before, self.is_positive, first = self.is_positive, np.zeros(len(self.order), bool), 0
        for chunk in chunks:
            self.is_positive[chunk] = passes[first : (first := first + chunk.stop - chunk.start)]
        return found, not np.array_equal(before, self.is_positive)

    def gram_changes(
        self, weights: np.ndarray, ratios: np.ndarray, selection: np.ndarray, is_first: bool
    ) -> np.ndarray:
        self.active = {} if is_first else self.active
        slopes, bias = weights[:, :-1].astype(np.float32), weights[:, -1:]
        margins = (-1 - bias).astype(np.float32), (1 - bias).astype(np.float32)
        chunks = [
            (kind, own) for kind in (DECOYS, TARGETS) for own in self._chunks(selection, kind)
        ]

        def changes_in(kind: int, chunk: slice) -> tuple[np.ndarray, ...]:
            z = slopes @ self.X[:, chunk]
            now = (z < margins[kind]) & self.is_positive[chunk] if kind else z > margins[kind]
            bits = np.packbits(now, axis=1)
            flipped = bits ^ self.active.get(chunk.start, np.uint8(0))
            self.active[chunk.start] = bits
            rows = np.flatnonzero(np.unpackbits(np.bitwise_or.reduce(flipped)).view(bool))
            has_flipped = np.unpackbits(flipped, axis=1).take(rows, axis=1)
            costs = has_flipped * (2 * now.take(rows, axis=1).view(np.int8) - 1)
            costs = costs * (1.0 if kind else ratios[:, None])
            # Neighbours in the grid have nearly the same changes, so only differences are summed.
            costs[1:] -= costs[:-1]
            models, at = np.nonzero(costs)
            return (
                models,
                rows[at] + chunk.start,
                np.full(len(at), 2.0 * kind - 1),
                costs[models, at],
            )

        def add_up(part: int) -> np.ndarray:
            grams, changes = gram_of_changes(self.X, len(weights), []), []
            for chunk in chunks[part::n_parts]:
                changes.append(changes_in(*chunk))
                if sum(len(change[0]) for change in changes) > CHANGES_AT_ONCE:
                    grams, changes = grams + gram_of_changes(self.X, len(weights), changes), []
            return grams + gram_of_changes(self.X, len(weights), changes)

        n_parts = self.threads.parts_for(ROW_WORK * len(self.order))
        return np.sum(self.threads.run(add_up, n_parts), axis=0).cumsum(axis=0)

    def add_scores(self, weights: np.ndarray, selection: np.ndarray) -> None:
        for kind in (DECOYS, TARGETS):
            (scores,), first = self._scores(weights, selection, kind), 0
            for chunk in self._chunks(selection, kind):
                self.totals[self.order[chunk]] += scores[
                    first : (first := first + chunk.stop - chunk.start)
                ]

    def take_scores(self) -> np.ndarray:
        totals, self.totals = self.totals, np.zeros(len(self.order), np.float32)
        return totals

    def _chunks(self, selection: np.ndarray, kind: int) -> list[slice]:
        groups = 2 * np.flatnonzero(selection) + kind
        return [
            slice(first, min(first + CHUNK_ROWS, stop))
            for start, stop in zip(
                self.edges[groups].tolist(), self.edges[groups + 1].tolist(), strict=True
            )
            for first in range(start, stop, CHUNK_ROWS)
        ]

    def _scores(self, weights: np.ndarray, selection: np.ndarray, kind: int) -> np.ndarray:
        """A model of one feature reads only that."""
        chunks, used = self._chunks(selection, kind), np.flatnonzero(weights[:, :-1].any(axis=0))
        features = slice(used[0], used[-1] + 1) if len(used) else slice(1)
        slopes, bias = weights[:, features].astype(np.float32), weights[:, -1:].astype(np.float32)
        edges = np.cumsum([0, *(chunk.stop - chunk.start for chunk in chunks)]).tolist()
        scores = np.empty((len(weights), edges[-1]), np.float32)
        multiply = np.multiply if slopes.shape[1] == 1 else np.matmul

        def fill(part: slice) -> None:
            for at in range(part.start, part.stop):
                own = scores[:, edges[at] : edges[at + 1]]
                np.add(multiply(slopes, self.X[features, chunks[at]]), bias, out=own)

        self.threads.over(len(chunks), fill, ROW_WORK * CHUNK_ROWS)
        return scores
