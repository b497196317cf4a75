"""What the estimators that cross-validate share: their splitters, scorers and metadata."""

import inspect
import itertools
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import sklearn
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.metrics import get_scorer, make_scorer
from sklearn.model_selection import check_cv
from sklearn.utils import _safe_indexing, metadata_routing
from sklearn.utils.metaestimators import available_if

from .._compat.callbacks import with_callbacks
from .._model.penalty import Penalty
from .._model.prediction import LABELS, PROBABILITIES, Prediction
from .._model.rows import Rows
from .._placement.moves import host_vector
from .._placement.training import Training
from .._selection.folds import Fold, contiguous_tests
from .._selection.least_squares import MomentFits, SquaresFits
from .._solver.costs import has_gram
from .._solver.problem import Problem
from .._solver.solution import Solution, Start
from .base import LinearModel, local_source
from .least_squares import LeastSquares
from .report import warn_unless_optimal


class Metadata(NamedTuple):
    """The keywords of the splitter and of the scorer."""

    splitter: dict[str, Any]
    scorer: dict[str, Any]

    def held_out(self, test: np.ndarray, n_rows: int) -> dict[str, Any]:
        def is_by_row(value: Any) -> bool:
            return not isinstance(value, str) and np.shape(value)[:1] == (n_rows,)

        return {
            name: _safe_indexing(value, test) if is_by_row(value) else value
            for name, value in self.scorer.items()
        }


class KnownScores(ClassifierMixin, BaseEstimator):
    """Lets a scikit-learn scorer judge scores that are already known: they are its X."""

    def __init__(self, classes: np.ndarray, has_probabilities: bool) -> None:
        self.classes_ = self.classes = classes
        self.has_probabilities = has_probabilities

    def decision_function(self, scores: np.ndarray) -> np.ndarray:
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def predict(self, scores: np.ndarray) -> np.ndarray:
        return Prediction(LABELS, self.classes_.dtype, self.classes_).apply(scores.T)[0]

    @available_if(lambda self: self.has_probabilities)
    def predict_proba(self, scores: np.ndarray) -> np.ndarray:
        return Prediction(PROBABILITIES, scores.dtype).apply(scores.T).T


class KnownPredictions(RegressorMixin, BaseEstimator):
    def predict(self, predictions: np.ndarray) -> np.ndarray:
        return predictions


def told_the_classes(scorer: Any, classes: np.ndarray) -> Any:
    """A fold may lack a class, and a metric cannot guess which text label is the positive one."""
    metric = getattr(scorer, "_score_func", None)
    parameters = inspect.signature(metric).parameters if metric else {}
    if "labels" not in parameters:
        return scorer
    known = {"labels": classes}
    if len(classes) == 2 and "pos_label" in parameters:
        known["pos_label"] = classes[1]
    options = {"greater_is_better": scorer._sign > 0, "response_method": scorer._response_method}
    return make_scorer(metric, **options, **known | scorer._kwargs)


class Search(LinearModel):
    """What the estimators that cross-validate share."""

    __metadata_request__fit: ClassVar = {"groups": metadata_routing.UNUSED}
    cv: Any
    # Judges a fold's coefficients on its test rows, in the place of `scoring`.
    _fold_judge: Callable[[np.ndarray, np.ndarray, dict[str, Any]], float] | None = None

    @with_callbacks
    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None, **params: Any
    ) -> Self:
        """Fit every fold at every setting, and then all rows at the best.

        `groups` goes to the splitter; with metadata routing, each keyword to whatever requests it.
        """
        if groups is not None:
            params["groups"] = host_vector(groups, "groups")
        return self._fit(X, Rows(y, sample_weight), self._open_source, params=params)

    def _minimise_fold(self, training: Training, problem: Problem, start: Start | None) -> Solution:
        solution = self._minimise(training, problem, start)
        warn_unless_optimal(solution.status, self.max_iter, training.stats.coefficient_names)
        return solution

    def _open_source(self, *arguments: Any) -> Any:
        return local_source(*arguments)

    def _metadata(
        self, method: str, weights: np.ndarray | None, params: dict[str, Any]
    ) -> Metadata:
        weighted = {} if weights is None else {"sample_weight": weights}
        if sklearn.get_config()["enable_metadata_routing"]:
            owner = self._owner or self
            routed = metadata_routing.process_routing(owner, method, **weighted, **params)
            return Metadata(
                routed.get("splitter", {}).get("split", {}),
                routed.get("scorer", {}).get("score", {}),
            )
        if unknown := set(params) - {"groups"}:
            raise ValueError(
                f"Passing {sorted(unknown)} to {type(self).__name__}.{method} is only supported if "
                "enable_metadata_routing=True, which `sklearn.set_config` sets."
            )
        return Metadata(params, weighted)

    def _folds(self, y: np.ndarray, metadata: Metadata) -> list[Fold]:
        splitter = check_cv(self.cv, y, classifier=self._classifies)
        splits = splitter.split(np.empty((len(y), 0)), y, **metadata.splitter)
        return list(itertools.starmap(Fold, splits))

    def get_metadata_routing(self) -> Any:
        mapping = metadata_routing.MethodMapping
        router = metadata_routing.MetadataRouter(owner=type(self).__name__).add_self_request(self)
        router.add(splitter=self.cv, method_mapping=mapping().add(caller="fit", callee="split"))
        if getattr(self, "scoring", None) is None:
            return router
        calls = mapping().add(caller="fit", callee="score").add(caller="score", callee="score")
        return router.add(scorer=get_scorer(self.scoring), method_mapping=calls)


class AlphaSearch(Search, LeastSquares):
    def _host_metadata(self, training: Training, params: dict[str, Any]) -> Metadata:
        return self._metadata("fit", training.in_memory().on_host.sample_weight, params)

    def _tests(self, training: Training, params: dict[str, Any]) -> list[Any]:
        """Ranges of rows if those will do, and else folds."""
        if not params and (tests := contiguous_tests(self.cv, training.stats.size.n_rows)):
            return tests
        first_target = training.in_memory().on_host.y[:, 0]
        return self._folds(first_target, self._host_metadata(training, params))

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
