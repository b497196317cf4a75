"""What the searches over alpha share."""

from functools import partial
from typing import Any

from .._model.penalty import Penalty
from .._placement.training import Training
from .._selection.folds import contiguous_tests
from .._selection.least_squares import MomentFits, SquaresFits
from .._solver.costs import has_gram
from .least_squares import LeastSquares
from .search import Metadata, Search


class AlphaSearch(Search, LeastSquares):
    def _host_metadata(self, training: Training, params: dict[str, Any]) -> Metadata:
        return self._metadata("fit", training.in_memory().on_host.sample_weight, params)

    def _tests(self, training: Training, params: dict[str, Any]) -> list[Any]:
        """Ranges of rows if those will do, and else folds."""
        if not params and (tests := contiguous_tests(self.cv, training.stats.size.n_rows)):
            return tests
        return self._folds(
            training.in_memory().on_host.y[:, 0], self._host_metadata(training, params)
        )

    def _fits(
        self, training: Training, penalty: Penalty, tests: Any, target: int = 0
    ) -> SquaresFits:
        problem = training.with_host_vectors().problem(penalty, target)
        if not (has_moments := has_gram(problem.size, problem.loss)):
            training.in_memory()  # which refuses a stream
        kind = MomentFits if has_moments else SquaresFits
        return kind(problem, tests, partial(self._minimise_fold, training))

    def _set_n_iter(self, n_iter: int) -> None:
        self.n_iter_ = max(n_iter, 1)  # the path's own step may have reached the optimum

    def _set_path(self, alphas: Any, scores: Any, coefficients: Any) -> None:
        """For the plot: (folds, alphas) scores, and (alphas, any) coefficients."""
        self._path = {"alphas": alphas, "scores": scores, "coefficients": coefficients}
