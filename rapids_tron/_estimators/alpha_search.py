"""What the searches over alpha share."""

from functools import partial
from typing import Any

from .._model.penalty import Penalty
from .._placement.sources import DataStats, FitSpec, Source
from .._placement.targets import host_rows
from .._runtime.threads import ThreadPool
from .._selection.fold_fits import FoldFits, fold_fits, in_memory
from .._selection.folds import contiguous_tests
from .least_squares import LeastSquares
from .search import Metadata, Search


class AlphaSearch(Search, LeastSquares):
    def _needs_host_vectors(self, penalty: Penalty) -> bool:
        return True

    def _host_metadata(self, source: Source, params: dict[str, Any]) -> Metadata:
        return self._metadata("fit", host_rows(in_memory(source).rows_of(0)).weights, params)

    def _tests(self, source: Source, stats: DataStats, params: dict[str, Any]) -> list[Any]:
        """Ranges of rows if those will do, and else folds."""
        if not params and (tests := contiguous_tests(self.cv, stats.size.n_rows)):
            return tests
        y = host_rows(in_memory(source).rows_of(0)).targets
        return self._folds(y, self._host_metadata(source, params))

    def _fits(
        self, source: Source, stats: DataStats, spec: FitSpec, threads: ThreadPool, tests: Any
    ) -> FoldFits:
        minimise = partial(self._minimise_fold, threads=threads, stats=stats)
        return fold_fits(source, stats, spec, tests, self.fit_intercept, minimise)

    def _set_n_iter(self, n_iter: int) -> None:
        self.n_iter_ = max(n_iter, 1)  # the path's own step may have reached the optimum

    def _set_path(self, alphas: Any, scores: Any, coefficients: Any) -> None:
        """For the plot: (folds, alphas) scores, and (alphas, any) coefficients."""
        self._path = {"alphas": alphas, "scores": scores, "coefficients": coefficients}
