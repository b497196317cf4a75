"""Choosing C and `l1_ratio` by cross-validation."""

import numbers
import re
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
from sklearn.metrics import get_scorer

from ..._data.inputs import is_stored
from ..._model.penalty import Penalty
from ..._model.rows import Rows
from ..._placement.sources import DataStats
from ..._placement.training import Training
from ..._selection.cross_validation import Path, cross_validate
from ..._selection.held_out import gathered_rows, gathered_scores
from ..._selection.path import FoldFits
from ..._solver.solution import CERTAIN, Solution, Start
from ..base import public
from ..classifiers import Classifier, HingeClassifier, LogisticClassifier
from ..parameters import PenaltyParameters, Rule, one_of, with_parameters
from ..penalty import l1_share
from .base import Gathered, KnownScores, Search, features_of, told_the_classes

# Scorers that read only the predicted classes, and so only the confusion matrix.
OF_LABELS = re.compile(
    r"(balanced_)?accuracy|matthews_corrcoef|(f1|precision|recall|jaccard)(_m[ai]cro|_weighted)?"
)
PENALTY_RULE = {"penalty": one_of("l2", "l1", "elasticnet", "deprecated", why="C weighs a penalty")}


class PathSearch(Search, Classifier):
    Cs: Any
    l1_ratios: Any
    penalty: str
    scoring: Any
    scoring_input: str | None
    refit: bool
    use_legacy_attributes: bool

    def score(
        self, X: Any, y: Any, sample_weight: Any = None, *, offset: Any = None, **params: Any
    ) -> float:
        """The score by `scoring`, which is accuracy by default."""
        rows = Rows(y, sample_weight, offset)
        if self.scoring is None and not params:
            return self._score(X, rows)
        features = features_of(X, rows) if self.scoring and self._scores_features() else None
        if is_stored(X, y) or hasattr(X, "dask"):
            with self._placed(X, rows) as datafit:
                scores = gathered_scores(datafit, self._coefficients())
                rows = gathered_rows(datafit)
            truth, weights = self.classes_[rows.y], rows.sample_weight
        else:
            truth, weights, _ = self._model().truth(X, rows)
            scores = self._predict(X, output="numpy", offset=offset).reshape(len(truth), -1)
        options = self._metadata("score", weights, params).scorer
        if features is not None:
            known, w = self._known_stats(), self._coefficients()
            return self._score_features(features, known, w, slice(None), truth, options)
        return self._judge(scores, truth, self.classes_, options)

    def _l1_ratios(self) -> list[float]:
        given = [None] if self.l1_ratios is None else np.ravel(self.l1_ratios).tolist()
        return [l1_share(self.penalty, ratio) for ratio in given]

    def _l1_ratio(self) -> float:
        return max(self._l1_ratios())  # until the search has chosen

    def _judge(
        self, scores: np.ndarray, truth: Any, classes: Any, options: dict[str, Any]
    ) -> float:
        known = KnownScores(classes, hasattr(self, "predict_proba"))
        if self.scoring is None:
            is_right = known.predict(scores) == truth.ravel()
            return float(np.average(is_right, weights=options.get("sample_weight")))
        scorer = told_the_classes(get_scorer(self.scoring), classes)
        return float(scorer(known, scores, truth, **options))

    def _is_summed(self) -> bool:
        name = "accuracy" if self.scoring is None else self.scoring
        is_loss = name == "neg_log_loss" and hasattr(self, "predict_proba")
        return is_loss or (isinstance(name, str) and bool(OF_LABELS.fullmatch(name)))

    def _score_sums(self, fits: FoldFits, fold: int, path: np.ndarray, classes: Any) -> Any:
        """A scorer gets a row for each cell of the confusion matrix, with that for its weight."""
        if self.scoring == "neg_log_loss":
            return -fits.mean_losses(fold, path)
        signs = 2 * np.eye(len(classes))[:, -path.shape[1] :] - 1
        scores = []
        for matrix in fits.confusions(fold, path):
            truth, predicted = cells = matrix.nonzero()
            options = {"sample_weight": matrix[cells]}
            scores.append(self._judge(signs[predicted], classes[truth], classes, options))
        return scores

    def _score_rows(
        self, fits: FoldFits, fold: int, path: Any, rows: Gathered, stats: DataStats, features: Any
    ) -> Any:
        test = fits.folds[fold].test  # type: ignore[union-attr]
        truth, options = rows.y[test], rows.metadata.held_out(test, len(rows.y))
        if judge := self._fold_judge:
            return [judge(w, test, options) for w in path]
        if features is not None:
            return [self._score_features(features, stats, w, test, truth, options) for w in path]
        scores: list[float] = []
        for at, w in enumerate(path):
            if not at or (w != path[at - 1]).any():  # or else the score stays
                own = gathered_scores(fits.problem.datafit, w)[test]
                score = self._judge(own, truth, stats.classes, options)
            scores.append(score)
        return scores

    def _solve(
        self, training: Training, penalty: Penalty, params: Any = None, features: Any = None
    ) -> Solution:
        classes, ratios = training.stats.classes, np.array(self._l1_ratios())
        assert classes is not None
        Cs = np.logspace(-4, 4, self.Cs) if isinstance(self.Cs, numbers.Integral) else self.Cs
        Cs, problem = np.array(Cs, float), training.problem(penalty)
        folds, rows = self._folds(training, penalty, params, self._is_summed())
        fits = FoldFits(problem, folds, partial(self._minimise_fold, training))

        def penalty_at(C: float, ratio: float) -> Penalty:
            return penalty._replace(C=float(C), l1_ratio=float(ratio))

        def fit(fold: int, penalties: list[Penalty]) -> Path:
            totals = fits.totals(fold)
            if np.count_nonzero(totals) > 1 or penalty.intercept != 0:
                return fits.path(fold, penalties)
            # The optimum has no coefficients, and an intercept that makes the one class certain.
            w = np.zeros((len(Cs), problem.loss.n_outputs, problem.size.n_columns + 1))
            w[..., -1] = np.where(totals, CERTAIN, -CERTAIN)[-w.shape[1] :]
            return Path(w, np.zeros(len(Cs), int))

        def score(fold: int, path: np.ndarray) -> list[float]:
            if not rows or self.scoring is None:
                return self._score_sums(fits, fold, path, classes)
            return self._score_rows(fits, fold, path, rows, training.stats, features)

        grids = [[penalty_at(C, ratio) for C in Cs] for ratio in ratios]
        found = cross_validate(len(folds), lambda _: grids, fit, score, keeps_paths=True)
        paths, scores = np.array(found.coefficients), np.array(found.scores)
        n_iter, solution = np.array(found.n_iter, np.int32), fits.last
        by_C = scores.transpose(0, 2, 1).reshape(len(folds), -1)  # a tie goes to the first C
        by_C = by_C.sum(axis=0) if self.refit else by_C
        is_best = np.isclose(by_C, by_C.max(axis=-1, keepdims=True), 1e-13, 0)  # but for rounding
        top = (is_best | np.isnan(by_C)).argmax(axis=-1)
        at, ratio = divmod(top, len(ratios))
        best = (Cs[at].mean(), ratios[ratio].mean())
        mean = paths[np.arange(len(folds)), ratio, at].mean(axis=0)
        if self.refit or solution is None:
            refit = replace(problem, penalty=penalty_at(*best))
            solution = self._minimise(training, refit, Start(mean))
        if not self.refit:
            solution = solution._replace(coefficients=mean)
        self.Cs_, self.l1_ratios_ = Cs, ratios
        shown = paths if self.fit_intercept else paths[..., :-1]
        self._set_path(best, shown, scores, n_iter, classes)
        return solution

    def _set_path(
        self, best: Any, paths: Any, scores: Any, n_iter: Any, classes: np.ndarray
    ) -> None:
        """In either of scikit-learn's layouts. They come in the newer: (folds, ratios, Cs)."""
        self.C_: Any = float(best[0])
        self.l1_ratio_: Any = float(best[1])
        self.coefs_paths_, self.scores_, self.n_iter_ = paths, scores, n_iter
        if self.use_legacy_attributes:
            labels = classes.tolist()[-paths.shape[3] :]
            self.C_, self.l1_ratio_ = (np.full(len(labels), value) for value in best)
            paths, scores, n_iter = (
                values[:, 0] if self.l1_ratios is None else values.swapaxes(1, 2)
                for values in (paths, scores, n_iter)
            )
            self.coefs_paths_ = {label: paths[..., k, :] for k, label in enumerate(labels)}
            self.scores_, self.n_iter_ = dict.fromkeys(labels, scores), n_iter[None]

    def _set_n_iter(self, n_iter: int) -> None:
        """`n_iter_` holds the counts of the path; `fit_report_` has that of the last fit."""


@with_parameters
class SearchParameters(PenaltyParameters):
    """Of the classifiers that choose C."""

    Cs: Any = 10
    cv: Any = None
    scoring: Any = None
    scoring_input: str | None = None
    refit: bool = True
    use_legacy_attributes: bool = True
    class_weight: Any = None
    penalty: str = "l2"


@public
class LogisticRegressionCV(PathSearch, LogisticClassifier, SearchParameters):
    """`LogisticRegression` with C chosen by cross-validation, along a warm-started path.

    Parameters
    ----------
    Cs : int or list of float
        The values of C, or how many to spread between 1e-4 and 1e4.
    l1_ratios : list of float or None
        The values of `l1_ratio` to try with each C.
    cv : int, splitter, list of (train, test) or None
        As in scikit-learn; by default five stratified folds.
    scoring : str, callable or None
        Accuracy by default.
    scoring_input : "scores", "features" or None
        What a callable gets as X: the held-out rows' scores, or those rows of X and a fitted model.
        None is the latter, as in scikit-learn.
    refit : bool
        Fit all rows at the best C. If not, average each fold's best coefficients.
    use_legacy_attributes : bool
        Which of scikit-learn's two layouts `C_`, `scores_`, `coefs_paths_` and `n_iter_` have.

    The other parameters and attributes are as in `LogisticRegression`.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> LogisticRegressionCV(Cs=[0.01, 10]).fit(*load_iris(return_X_y=True)).C_
    array([10., 10., 10.])
    """

    _rules: ClassVar[dict[str, Rule]] = LogisticClassifier._rules | PENALTY_RULE
    l1_ratios: Any = None
    solver: str = "tron"
    multi_class: str = "auto"
    dual: bool = False
    random_state: Any = None


@public
class LinearSVCCV(PathSearch, HingeClassifier, SearchParameters):
    """`LinearSVC` with C chosen by cross-validation, as in `LogisticRegressionCV`.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> LinearSVCCV(Cs=[1e-4, 1]).fit(*load_iris(return_X_y=True)).C_
    array([1., 1., 1.])
    """

    _rules: ClassVar[dict[str, Rule]] = HingeClassifier._rules | PENALTY_RULE
    loss: str = "squared_hinge"
    dual: bool | str = "auto"
    random_state: Any = None
    l1_ratios: Any = None
