"""Fits of the same rows at one C after another, each of which starts where the last one ended."""

from dataclasses import replace

import numpy as np

from .._model.terms import NO_CURVATURE, Guess, Penalty, Query, Sums, Term


class PathTerm:
    """The data term does not depend on C, so one fit's last pass is also the next one's first."""

    def __init__(self, term: Term) -> None:
        self.term = term
        self.latest: tuple[Query, Sums] | None = None

    def evaluate(self, query: Query) -> Sums:
        if query.stride > 1 or query.products_follow:
            return self.term.evaluate(query)
        if self.latest and query.curvature == NO_CURVATURE:
            last, sums = self.latest
            if last.precise >= query.precise and (last.coefficients == query.coefficients).all():
                return replace(sums, gradient=sums.gradient.copy())
        sums = self.term.evaluate(query)
        kept = replace(sums, gradient=sums.gradient.copy(), curvature=None)
        self.latest = replace(query, coefficients=query.coefficients.copy()), kept
        return sums

    def product(self, query: Query, vectors: np.ndarray) -> np.ndarray:
        return self.term.product(query, vectors)

    def guess(self, penalty: Penalty, tol: float) -> Guess | None:
        return self.term.guess(penalty, tol)
