"""What `summary` has been asked for, and what it refuses."""

from typing import Any, NamedTuple

import numpy as np

from .._model.loss import Loss
from .._model.penalty import Penalty

MAX_COEFFICIENTS = 4096  # of a matrix
SANDWICHES = "HC0", "HC1", "HC2", "HC3"


class Request(NamedTuple):
    sandwich: str  # one of those, "clusters", or "" for classical errors
    level: float
    frequency_weights: bool
    columns: Any
    reference: Any
    at: Any
    at_offset: Any

    @classmethod
    def of(
        cls, robust: Any, has_clusters: bool, level: float, counted: Any, *rest: Any
    ) -> "Request":
        if not (robust is None or (np.isscalar(robust) and robust in (True, False, *SANDWICHES))):
            raise ValueError(f"robust must be True, False, or one of {SANDWICHES}; not {robust!r}.")
        if not (counted is None or (np.isscalar(counted) and counted in (True, False))):
            raise ValueError(f"frequency_weights must be True or False, not {counted!r}.")
        if not 0 < level < 1:
            raise ValueError(f"level must lie between 0 and 1, not {level!r}.")
        if has_clusters and isinstance(robust, str):
            raise ValueError(
                f"Clustered errors have factors of their own, so take no robust={robust!r}."
            )
        sandwich = robust if isinstance(robust, str) else "HC0" * bool(robust)
        request = cls("clusters" if has_clusters else sandwich, level, bool(counted), *rest)
        if request.at is None and request.at_offset is not None:
            raise ValueError("at_offset belongs to the rows of `at`, which is not given.")
        return request

    @property
    def needs_leverage(self) -> bool:
        return self.sandwich in ("HC2", "HC3")

    def check(self, model: Any, loss: Loss, penalty: Penalty, w: np.ndarray) -> None:
        """`w` is that of one target."""
        is_large, limit = w.size > MAX_COEFFICIENTS, f"more than {MAX_COEFFICIENTS:,} coefficients"
        for applies, what in (
            (
                not loss.is_smooth and not loss.classifies,
                "a quantile or an SVM, whose loss has a kink",
            ),
            (loss.has_active_set and not loss.is_quadratic, "an SVM, whose loss is no likelihood"),
            (model._is_one_vs_rest(), "LIBLINEAR's one-vs-rest model"),
            (loss.n_targets > 1, "many labels at once"),
            (
                penalty.is_present and penalty.l1_ratio,
                "an L1 penalty, which also selects the columns",
            ),
            (penalty.bounds, "bounds or positive=True, at which estimates are not normal"),
            (
                is_large and self.columns is None,
                f"{limit}. Name the ones that you need in columns=",
            ),
            (
                is_large and self.needs_leverage,
                f"{limit} with {self.sandwich}, which needs a matrix",
            ),
            (loss.is_coupled and self.needs_leverage, f"many classes with {self.sandwich}"),
            (len(model._coefficients()) > 1 and self.at is not None, "the means `at` many outputs"),
        ):
            if applies:
                raise ValueError(f"summary gives no standard errors for {what}.")
