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

from ..._compat.callbacks import with_callbacks
from ..._data.inputs import as_table, is_stored, library_of, without_columns
from ..._model.penalty import Penalty
from ..._model.prediction import LABELS, PROBABILITIES, Prediction
from ..._model.rows import Rows
from ..._placement.moves import host_vector
from ..._placement.sources import DataStats
from ..._placement.training import Training
from ..._selection.folds import Split, adjacent_folds
from ..._selection.held_out import gathered_rows
from ..._selection.least_squares import MomentFits, RegressionFits
from ..._solver.plan import has_moments
from ..._solver.problem import Problem
from ..._solver.solution import Solution, Start
from ..base import LinearModel
from ..least_squares import AlphaRegressor
from ..report import warn_unless_optimal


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


class Gathered(NamedTuple):
    """What a search needs if its splitter or its scorer reads the rows one by one."""

    y: np.ndarray  # the labels, or a column for each target
    metadata: Metadata


NO_FEATURES = (
    "scoring is a function that gets the held-out rows of X, which needs X in memory, with no "
    "offset and no column named for groups. If it only predicts with the model that it is given, "
    "set scoring_input='scores', or build it with make_scorer."
)


def features_of(X: Any, rows: Rows) -> Any:
    """X, without any columns that the rows name."""
    is_elsewhere = hasattr(X, "dask") or (is_stored(X, rows.y) and not hasattr(X, "num_rows"))
    if is_elsewhere or rows.clusters is not None or rows.offset is not None:
        raise TypeError(NO_FEATURES)
    if not is_stored(X, rows.y):
        return X
    return without_columns(X, np.hstack(list(rows.given().values())).tolist())


def _taken(X: Any, rows: Any) -> Any:
    if library_of(X) == "pyarrow":
        return X[rows] if isinstance(rows, slice) else X.take(rows)
    return X.iloc[rows] if library_of(X) == "cudf" else _safe_indexing(X, rows)


class Search(LinearModel):
    """What the estimators that cross-validate share."""

    __metadata_request__fit: ClassVar = {"groups": metadata_routing.UNUSED}
    cv: Any
    # Judges a fold's coefficients on its test rows, in the place of `scoring`.
    _fold_judge: Callable[[np.ndarray, np.ndarray, dict[str, Any]], float] | None = None

    @with_callbacks
    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        groups: Any = None,
        *,
        offset: Any = None,
        **params: Any,
    ) -> Self:
        """Fit every fold at every setting, and then all rows at the best.

        `groups` goes to the splitter, and may be a column's name. With metadata routing, each
        keyword goes to whatever requests it.
        """
        rows = Rows(y, sample_weight, offset)
        if isinstance(groups, str) or hasattr(groups, "dask"):
            rows, params["groups"] = Rows(y, sample_weight, offset, groups), None
        elif groups is not None:
            params["groups"] = host_vector(groups, "groups")
        if not self._scores_features():
            return self._fit(X, rows, params=params)
        X = X if is_stored(X, y) else as_table(X)
        return self._fit(X, rows, params=params, features=features_of(X, rows))

    def _scores_features(self) -> bool:
        """A scorer from `make_scorer` only predicts, so the scores serve it as well."""
        scoring, wanted = getattr(self, "scoring", None), getattr(self, "scoring_input", None)
        is_plain = callable(scoring) and not hasattr(scoring, "_score_func")
        return wanted == "features" or (wanted is None and is_plain and not self._fold_judge)

    def _score_features(self, X: Any, stats: DataStats, w: np.ndarray, *held_out: Any) -> float:
        """The scorer gets a fitted model, and the rows to test on."""
        test, truth, options = held_out
        model = self.__sklearn_clone__()
        model._set_fitted(w, float, stats.classes, stats.names, stats.encoding)
        model.scoring, model.output_type = None, "numpy"
        return float(get_scorer(self.scoring)(model, _taken(X, test), truth, **options))

    def _minimise_fold(self, training: Training, problem: Problem, start: Start | None) -> Solution:
        solution = self._minimise(training, problem, start)
        warn_unless_optimal(solution.status, self, training.stats.coefficient_names)
        return solution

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

    def _folds(
        self, training: Training, penalty: Penalty, params: dict[str, Any], is_summed: bool
    ) -> tuple[list[Any], Gathered | None]:
        """`is_summed` says that the score is made of sums, which the parts of the rows can find."""
        stats, datafit = training.stats, training.problem(penalty).datafit
        n_classes = 0 if stats.classes is None else len(stats.classes)
        is_routed = params or sklearn.get_config()["enable_metadata_routing"]
        is_summed = is_summed and not (is_routed or self._fold_judge)
        if is_summed and (folds := adjacent_folds(self.cv, datafit, stats.size.n_rows, n_classes)):
            return folds, None
        rows = gathered_rows(datafit)
        params = params if rows.clusters is None else params | {"groups": rows.clusters}
        metadata = self._metadata("fit", rows.sample_weight, params)
        y = rows.y if stats.classes is None else stats.classes[rows.y]
        splitter = check_cv(self.cv, y, classifier=self._classifies)
        found = splitter.split(np.empty((len(y), 0)), y, **metadata.splitter)
        splits = list(itertools.starmap(Split, found))
        if stats.n_targets > 1:
            problems = (training.problem(penalty, at) for at in range(stats.n_targets))
            y = np.column_stack([gathered_rows(problem.datafit).y for problem in problems])
        return splits, Gathered(y, metadata)

    def get_metadata_routing(self) -> Any:
        mapping = metadata_routing.MethodMapping
        router = metadata_routing.MetadataRouter(owner=type(self).__name__).add_self_request(self)
        router.add(splitter=self.cv, method_mapping=mapping().add(caller="fit", callee="split"))
        if getattr(self, "scoring", None) is None:
            return router
        calls = mapping().add(caller="fit", callee="score").add(caller="score", callee="score")
        return router.add(scorer=get_scorer(self.scoring), method_mapping=calls)


class AlphaSearch(Search, AlphaRegressor):
    def _fits(
        self, training: Training, penalty: Penalty, tests: Any, target: int = 0
    ) -> RegressionFits:
        problem = training.problem(penalty, target)
        kind = MomentFits if has_moments(problem.size, problem.loss) else RegressionFits
        return kind(problem, tests, partial(self._minimise_fold, training))

    def _set_n_iter(self, n_iter: int) -> None:
        self.n_iter_ = max(n_iter, 1)  # the path's own step may have reached the optimum

    def _set_path(self, alphas: Any, scores: Any, coefficients: Any) -> None:
        """For the plot: (folds, alphas) scores, and (alphas, any) coefficients."""
        self._path = {"alphas": alphas, "scores": scores, "coefficients": coefficients}
