"""What a prediction makes of the scores."""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from .links import IDENTITY, means_at

SCORES, PROBABILITIES, LOG_PROBABILITIES, LABELS, MEANS, CONTRIBUTIONS = range(6)


def is_precise(coefficients: np.ndarray) -> bool:
    """Whether scores need float64. Those of many float32 coefficients are bound by arithmetic."""
    with np.errstate(over="ignore"):
        return len(coefficients) == 1 or bool(
            (coefficients.astype(np.float32) != coefficients).any()
        )


class Linear(NamedTuple):
    """A model's own arrays. A few rows are scored on them, with no copy."""

    coef: np.ndarray  # (outputs, columns)
    intercept: Any  # one for each output, or one for all

    def joined(self) -> np.ndarray:
        """As a data fit takes them."""
        coefficients = np.empty((len(self.coef), self.coef.shape[1] + 1))
        coefficients[:, :-1], coefficients[:, -1] = self
        return coefficients


class Prediction(NamedTuple):
    kind: int
    dtype: np.dtype
    labels: np.ndarray | None = None
    one_vs_rest: bool = False  # LIBLINEAR's probabilities: sigmoids, rescaled to sum to 1
    link: int = IDENTITY  # of the means
    owners: np.ndarray | None = None  # for contributions: the column of X of each coefficient
    has_exposure: bool = False  # an offset may be -∞

    def width(self, n_outputs: int) -> int:
        if self.owners is not None:
            return int(self.owners.max()) + 2
        return {SCORES: n_outputs, MEANS: n_outputs, LABELS: 1}.get(self.kind, max(n_outputs, 2))

    def apply(self, scores: np.ndarray) -> np.ndarray:
        """On the host: (outputs, rows) scores to a (width, rows) answer."""
        is_binary = len(scores) == 1
        if self.labels is not None:
            best = (scores[0] > 0).view(np.uint8) if is_binary else scores.argmax(axis=0)
            return self.labels[best][None]
        if self.kind == MEANS:
            scores = means_at(self.link, scores)
        elif self.kind != SCORES and is_binary:
            squash = special.expit if self.kind == PROBABILITIES else special.log_expit
            scores = squash(np.concatenate([-scores, scores]))
        elif self.kind != SCORES:
            normalise = special.softmax if self.kind == PROBABILITIES else special.log_softmax
            scores = normalise(special.log_expit(scores) if self.one_vs_rest else scores, axis=0)
        return scores.astype(self.dtype, copy=False)
