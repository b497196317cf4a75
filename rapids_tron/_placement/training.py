"""The data of one `fit`, from which each of its problems is posed."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._model.datafit import Facts
from .._model.penalty import Penalty
from .._runtime.threads import ThreadPool
from .._solver.plan import plan
from .._solver.problem import Problem
from .sources import DataStats, FitSpec, Part, Source


class Training(NamedTuple):
    source: Source
    stats: DataStats
    spec: FitSpec
    threads: ThreadPool

    def problem(self, penalty: Penalty, target: int = 0) -> Problem:
        """X is placed once, with the buffers that the plan of the first problem needs."""
        size, loss = self.stats.size, self.spec.loss
        planned = plan(Facts(size), loss, penalty)
        spec = self.spec._replace(
            target=target,
            is_direct=planned.is_direct,
            has_host_vectors=self.spec.has_host_vectors or planned.needs_host_vectors,
        )
        weight = None if loss.classifies else self.stats.weight
        problem = Problem.of(self.source.place(spec), size, loss, penalty, weight)
        if (sums := self.stats.sums) is not None:
            intercept = 0.0 if penalty.intercept is None else loss.initial_intercept(sums)
            square = sums.offset_squares / size.n_rows
            problem = replace(problem, intercept=intercept, offset_square=square)
        return replace(problem, is_float32=self.stats.dtype == np.float32)

    def with_host_vectors(self) -> "Training":
        return self._replace(spec=self.spec._replace(has_host_vectors=True))

    def in_memory(self, what: str = "This") -> Part:
        if not isinstance(self.source, Part):
            raise TypeError(f"{what} needs X in memory, not on disk or on a cluster.")
        return self.source
