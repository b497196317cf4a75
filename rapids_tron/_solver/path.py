"""Fits of the same rows at one C after another, each of which starts where the last one ended."""

from collections import deque
from dataclasses import replace
from typing import Any

from .._model.penalties import Penalty
from .._model.terms import DIAGONAL, NO_CURVATURE, Costs, Factors, Guess, Query, Sums, Term


class PathTerm:
    """The data term does not depend on C, so one fit's last pass is also the next one's first."""

    def __init__(self, term: Term) -> None:
        self.term = term
        self.latest: deque[tuple[Query, Sums]] = deque(maxlen=2)  # the last may be a probe

    def evaluate(self, query: Query) -> Sums:
        if query.stride > 1 or query.products_follow or query.curvature == DIAGONAL:
            return self.term.evaluate(query)
        for last, sums in self.latest if query.curvature == NO_CURVATURE else ():
            if last.precise >= query.precise and (last.coefficients == query.coefficients).all():
                return replace(sums, gradient=sums.gradient.copy())
        sums = self.term.evaluate(query)
        kept = replace(sums, gradient=sums.gradient.copy(), curvature=None)
        self.latest.append((replace(query, coefficients=query.coefficients.copy()), kept))
        return sums

    def product(self, query: Query, vectors: Any) -> Any:
        return self.term.product(query, vectors)

    def block_product(self, query: Query, vectors: Any) -> Any:
        return self.term.block_product(query, vectors)

    def factors(self, query: Query) -> Factors:
        return self.term.factors(query)

    def guess(self, penalty: Penalty, tol: float) -> Guess | None:
        return self.term.guess(penalty, tol)

    def own_vectors(self) -> Any:
        return self.term.own_vectors()

    @property
    def costs(self) -> Costs:
        return self.term.costs
