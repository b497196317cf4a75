"""Choosing C and `l1_ratio` by cross-validation."""

import numbers
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
from sklearn.metrics import get_scorer

from .._data.frames import Reading
from .._model.penalty import Penalty
from .._model.prediction import SCORES
from .._model.rows import Rows
from .._placement.sources import HOST_ONLY, Part, Source
from .._placement.training import Training
from .._runtime.threads import ThreadPool
from .._selection.cross_validation import Path, cross_validate
from .._selection.path import FoldFits
from .._solver.solution import Solution, Start
from .base import local_source, public
from .classifiers import Classifier, HingeClassifier, LogisticClassifier
from .parameters import PenaltyParameters, Rule, one_of, with_parameters
from .penalty import l1_share
from .search import KnownScores, Metadata, Search, told_the_classes

CERTAIN = 40.0  # a score whose probability rounds to 1
PENALTY_RULE = {"penalty": one_of("l2", "l1", "elasticnet", "deprecated", why="C weighs a penalty")}


class PathSearch(Search, Classifier):
    Cs: Any
    l1_ratios: Any
    penalty: str
    scoring: Any
    refit: bool
    use_legacy_attributes: bool

    def score(self, X: Any, y: Any, sample_weight: Any = None, **params: Any) -> float:
        """The score by `scoring`, which is accuracy by default."""
        if self.scoring is None and not params:
            return super().score(X, y, sample_weight)
        truth, weights = self._truth(X := self._opened(X, y), y, sample_weight)
        scores = self._predict(X, SCORES, output="numpy").reshape(len(truth), -1)
        metadata = self._metadata("score", weights, params)
        return self._judge(scores, truth, self.classes_, metadata.scorer)

    def _open_source(
        self, X: Any, rows: Rows, threads: ThreadPool, _: Any, reading: Reading
    ) -> Source:
        """scikit-learn's splitters and scorers read the labels on the host."""
        return local_source(X, rows, threads, HOST_ONLY, reading)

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

    def _score_path(self, part: Part, test: np.ndarray, metadata: Metadata, path: Any) -> Any:
        if judge := self._fold_judge:
            return [judge(w, test, metadata.held_out(test, len(part.rows.y))) for w in path]
        if self.scoring is None:
            metadata = metadata._replace(scorer={"sample_weight": part.rows.sample_weight})
        assert part.classes is not None
        truth, options = part.classes[part.rows.y[test]], metadata.held_out(test, len(part.rows.y))
        datafit: Any = part.datafit
        scores: list[float] = []
        for at, w in enumerate(path):
            if not at or (w != path[at - 1]).any():  # or else the score stays
                score = self._judge(datafit.scores(w)[:, test].T, truth, part.classes, options)
            scores.append(score)
        return scores

    def _solve(self, training: Training, penalty: Penalty, params: Any = None) -> Solution:
        part = training.in_memory()
        classes, ratios = training.stats.classes, np.array(self._l1_ratios())
        assert classes is not None
        Cs = np.logspace(-4, 4, self.Cs) if isinstance(self.Cs, numbers.Integral) else self.Cs
        Cs, problem = np.array(Cs, float), training.problem(penalty)
        metadata = self._metadata("fit", part.rows.sample_weight, params)
        folds = self._folds(classes[part.rows.y], metadata)
        fits = FoldFits(problem, folds, partial(self._minimise_fold, training))

        def penalty_at(C: float, ratio: float) -> Penalty:
            return penalty._replace(C=float(C), l1_ratio=float(ratio))

        def fit(fold: int, penalties: list[Penalty]) -> Path:
            weights = fits.rows_of(fold, "train").sample_weight
            totals = np.bincount(part.rows.y, weights, len(classes))
            if np.count_nonzero(totals) > 1 or penalty.intercept != 0:
                return fits.path(fold, penalties)
            # The optimum has no coefficients, and an intercept that makes the one class certain.
            w = np.zeros((len(Cs), problem.loss.n_outputs, problem.size.n_columns + 1))
            w[..., -1] = np.where(totals, CERTAIN, -CERTAIN)[-w.shape[1] :]
            return Path(w, np.zeros(len(Cs), int))

        def score(fold: int, path: np.ndarray) -> list[float]:
            return self._score_path(part, folds[fold].test, metadata, path)

        grids = [[penalty_at(C, ratio) for C in Cs] for ratio in ratios]
        found = cross_validate(len(folds), lambda _: grids, fit, score, keeps_paths=True)
        paths, scores = np.array(found.coefficients), np.array(found.scores)
        n_iter, solution = np.array(found.n_iter, np.int32), fits.last
        by_C = scores.transpose(0, 2, 1).reshape(len(folds), -1)  # a tie goes to the first C
        top = by_C.sum(axis=0).argmax() if self.refit else by_C.argmax(axis=1)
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
        Accuracy by default. A callable's X is the held-out rows' scores, not their features.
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
