"""What a place provides for rescoring. Matches stay where they lie, and only small sums come back.

A selection is a bool array of `Split.shape`. Weights are (models, features + 1), bias last.
"""

from typing import NamedTuple, Protocol

import numpy as np

from .splits import Split

MOST_MODELS = 9  # of one call: Percolator's grid of costs


class Accepted(NamedTuple):
    n_targets: int
    threshold: float  # the accepted targets score above it


def accepted(targets: np.ndarray, decoys: np.ndarray, fdr: float, extra: int = 0) -> Accepted:
    """The most targets that can be taken at (decoys + extra) / targets ≤ fdr.

    Only the best few decoys can matter, so only the top of each list is sorted.
    """
    n_relevant = min(len(decoys), int(fdr * len(targets)) + 1)
    top = np.sort(np.partition(decoys, -n_relevant)[-n_relevant:])[::-1] if n_relevant else decoys
    cuts = np.append(top, -np.inf) if n_relevant <= fdr * len(targets) else top
    above = np.sort(targets[targets > cuts[-1]])
    counts = len(above) - above.searchsorted(cuts, "right")
    counts[np.arange(len(cuts)) + extra > fdr * counts] = 0
    best = counts.argmax()
    return Accepted(int(counts[best]), float(cuts[best]) if counts[best] else np.inf)


def best_of_each(groups: np.ndarray) -> np.ndarray:
    """Of a list in order of score, the places of each group's first member."""
    firsts = np.full(groups.max(initial=0) + 1, len(groups), np.int32)
    np.minimum.at(firsts, groups, np.arange(len(groups), dtype=np.int32))
    return np.sort(firsts[firsts < len(groups)])


class Rounds(Protocol):
    def split(self, split: Split) -> None:
        """Put each match in its group."""

    def sizes(self, selection: np.ndarray) -> tuple[int, int]:
        """How many targets and decoys."""

    def accepted(self, weights: np.ndarray, selection: np.ndarray, fdr: float) -> list[Accepted]:
        """For each model, the most targets that can be taken with decoys / targets ≤ fdr."""

    def decoy_score(self, weights: np.ndarray, selection: np.ndarray, rank: int) -> float:
        """Under one model, that of the decoy which has `rank` others above it."""

    def choose_positives(
        self, weights: np.ndarray, selection: np.ndarray, fdr: float
    ) -> tuple[Accepted, bool]:
        """The targets that one model accepts. Also says whether they are other than before."""

    def gram_changes(
        self, weights: np.ndarray, ratios: np.ndarray, selection: np.ndarray, is_first: bool
    ) -> np.ndarray:
        """Of each model's Σ c vvᵀ over its active set, since the last call or else from nothing.

        The rows are the positives (y = 1, c = 1) and the decoys (y = -1, c = the model's ratio);
        one is active if yz < 1; and v = (x, 1, -y). Few rows join or leave, so this is cheap.
        """

    def add_scores(self, weights: np.ndarray, selection: np.ndarray) -> None:
        """Of one model, to each match's total."""

    def take_scores(self) -> np.ndarray:
        """The totals, in the input's order. They then start again."""
