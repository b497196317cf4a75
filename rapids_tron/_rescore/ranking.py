"""What a rescoring finds: ranked lists, with their error rates."""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .confidence import error_probabilities, null_share, q_values

CHARTED_Q = 0.1


@dataclass
class Ranking:
    """Best first."""

    rows: np.ndarray
    scores: np.ndarray
    is_target: np.ndarray
    q: np.ndarray
    pi0: float = 1.0
    has_evidence: bool = True

    @classmethod
    def of(
        cls, rows: np.ndarray, scores: np.ndarray, is_target: np.ndarray, mode: str, seed: int
    ) -> "Ranking":
        """Of rows that are in order. In the mode "none", no error rate can be estimated."""
        if mode == "none" or not len(rows):
            return cls(rows, scores, is_target, np.ones(len(rows)), has_evidence=False)
        pi0 = (
            null_share(scores, is_target, np.random.default_rng(seed)) if mode == "mix-max" else 1.0
        )
        return cls(rows, scores, is_target, q_values(scores, is_target, pi0), pi0)

    def count(self, fdr: float) -> int:
        return int(np.count_nonzero(self.is_target & (self.q < fdr)))

    @functools.cached_property
    def error_probabilities(self) -> np.ndarray:
        return error_probabilities(self.scores, self.is_target) if self.has_evidence else self.q


class Outcome(NamedTuple):
    psms: Ranking
    peptides: Ranking | None
    peptide_of: np.ndarray | None  # for each of `psms`, its place among those
    baseline: np.ndarray  # the lowest q-values of the targets, by the best single feature
    baseline_name: str
    weights: np.ndarray  # (folds, features + 1), for normalised features
    mode: str
    fell_back: bool
    report: dict[str, Any]
