"""Fits of the same rows at one C after another, each of which starts where the last one ended."""

from collections import deque
from dataclasses import replace
from typing import Any

from .._model.datafit import DIAGONAL, NO_CURVATURE, DataFit, Evaluation, Query


class PathCache:
    """The data term does not depend on C, so one fit's last pass is also the next one's first."""

    def __init__(self, datafit: DataFit) -> None:
        self.datafit = datafit
        self.latest: deque[tuple[Query, Evaluation]] = deque(maxlen=2)  # the last may be a probe

    def evaluate(self, query: Query) -> Evaluation:
        is_plain = query.stride == 1 and not (query.products_follow or query.smoothing)
        if not is_plain or query.curvature == DIAGONAL:
            return self.datafit.evaluate(query)
        for last, sums in self.latest if query.curvature == NO_CURVATURE else ():
            if last.precise >= query.precise and (last.coefficients == query.coefficients).all():
                return replace(sums, gradient=sums.gradient.copy())
        sums = self.datafit.evaluate(query)
        kept = replace(sums, gradient=sums.gradient.copy(), curvature=None)
        self.latest.append((replace(query, coefficients=query.coefficients.copy()), kept))
        return sums

    def __getattr__(self, name: str) -> Any:
        return getattr(self.datafit, name)
