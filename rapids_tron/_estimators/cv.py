"""Choosing C by cross-validation. Folds are row weights, so X is placed once and never copied."""

import numbers
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.metrics import get_scorer
from sklearn.model_selection import check_cv
from sklearn.utils.metaestimators import available_if

from .._data.frames import Reading
from .._data.targets import check_classes
from .._model.links import LABELS, PROBABILITIES, SCORES, Link
from .._model.terms import Rows, Term
from .._placement.moves import host_vector
from .._placement.sources import HOST_ONLY, Part, Recipe, Source, Survey
from .._runtime.threads import Team
from .._solver.objective import Problem
from .._solver.path import PathTerm
from .._solver.solve import Solution
from .._solver.start import Start
from .base import local_source, public
from .classifiers import Classifier, HingeClassifier, LogisticClassifier
from .parameters import Rule, one_of
from .report import warn_of_trouble

PENALTY_RULE = {"penalty": one_of("l2", "deprecated", why="C weighs the L2 penalty")}


class _Scored(ClassifierMixin, BaseEstimator):
    """Lets a scikit-learn scorer judge scores that are already known: they are its X."""

    def __init__(self, classes: np.ndarray, has_probabilities: bool) -> None:
        self.classes_ = self.classes = classes
        self.has_probabilities = has_probabilities

    def decision_function(self, scores: np.ndarray) -> np.ndarray:
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def predict(self, scores: np.ndarray) -> np.ndarray:
        return Link(LABELS, self.classes_.dtype, self.classes_).apply(scores.T)[0]

    @available_if(lambda self: self.has_probabilities)
    def predict_proba(self, scores: np.ndarray) -> np.ndarray:
        return Link(PROBABILITIES, scores.dtype).apply(scores.T).T


def _with_host_labels(
    X: Any, y: Any, weights: Any, classifies: bool, team: Team, _: Any, reading: Reading
) -> Source:
    """scikit-learn's splitters and scorers read them there."""
    return local_source(X, y, weights, classifies, team, HOST_ONLY, reading)


class PathSearch(Classifier):
    Cs: Any
    cv: Any
    scoring: Any
    refit: bool
    use_legacy_attributes: bool

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Fit every fold at every C, then all rows at the best. `groups` goes to the splitter."""
        return self._fit(X, y, sample_weight, _with_host_labels, groups=groups)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The score by `scoring`, which is accuracy by default."""
        if self.scoring is None:
            return super().score(X, y, sample_weight)
        truth, weights = self._truth(X, y, sample_weight)
        scores = self._predict(X, SCORES, output="numpy").reshape(len(truth), -1)
        return self._judge(scores, truth, weights, self.classes_)

    def _judge(self, scores: np.ndarray, truth: np.ndarray, weights: Any, classes: Any) -> float:
        scored = _Scored(classes, hasattr(self, "predict_proba"))
        if self.scoring is None:
            return float(np.average(scored.predict(scores) == truth.ravel(), weights=weights))
        options = {} if weights is None else {"sample_weight": weights}
        return float(get_scorer(self.scoring)(scored, scores, truth, **options))

    def _solve(
        self, source: Source, survey: Survey, recipe: Recipe, team: Team, groups: Any = None
    ) -> Solution:
        if not isinstance(source, Part):
            raise TypeError("Cross-validation needs X in memory, not a Dataset.")
        assert survey.classes is not None
        Cs = np.logspace(-4, 4, self.Cs) if isinstance(self.Cs, numbers.Integral) else self.Cs
        Cs, term, n_rows = np.array(Cs, float), source.place(recipe), survey.size.n_rows
        everything, labels = term.rows, survey.classes[source.targets]
        groups = None if groups is None else host_vector(groups, "groups")
        splitter = check_cv(self.cv, labels, classifier=True)
        folds = list(splitter.split(np.empty((n_rows, 0)), labels, groups))

        def fit_at(C: float, rows: Term, start: Start | None) -> Solution:
            problem = Problem(rows, survey.size, recipe.loss, self._penalty(C))
            return self._minimise(problem, team, start)

        paths = np.empty((len(folds), len(Cs), recipe.loss.n_outputs, survey.size.n_columns + 1))
        scores, n_iter = np.empty(paths.shape[:2]), np.empty(paths.shape[:2], np.int32)
        for fold, (train, test) in enumerate(folds):
            weights = np.bincount(np.arange(n_rows)[train], minlength=n_rows).astype(float)
            weights *= 1 if everything.weights is None else everything.weights
            check_classes(survey.classes, np.bincount(source.targets, weights, len(survey.classes)))
            term.set_rows(Rows(everything.targets, weights))
            held_out = labels[test], None if source.weights is None else source.weights[test]
            training, start = PathTerm(term), None
            for at in np.argsort(Cs):  # from the smoothest problem on
                solution = fit_at(Cs[at], training, start)
                warn_of_trouble(solution.verdict, self.max_iter, survey.coefficient_names)
                if start is None or solution.result.n_iter:  # or else nothing has moved
                    fold_scores = term.scores(solution.coefficients).take(test, axis=1).T
                    score = self._judge(fold_scores, *held_out, survey.classes)
                start, paths[fold, at] = solution.as_start(), solution.coefficients
                scores[fold, at], n_iter[fold, at] = score, solution.result.n_iter
        best = scores.sum(axis=0).argmax() if self.refit else scores.argmax(axis=1)
        C, mean = float(Cs[best].mean()), paths[np.arange(len(folds)), best].mean(axis=0)
        term.set_rows(everything)
        solution = solution._replace(coefficients=mean)
        if self.refit:
            solution = fit_at(C, term, Start(mean))
        paths = paths if self.fit_intercept else paths[..., :-1]
        self._set_path(Cs, C, paths, scores, n_iter, survey.classes)
        return solution

    def _set_path(
        self,
        Cs: np.ndarray,
        C: float,
        paths: np.ndarray,
        scores: np.ndarray,
        n_iter: np.ndarray,
        classes: np.ndarray,
    ) -> None:
        """In either of scikit-learn's two layouts, the newer with its axis for one l1_ratio."""
        self.Cs_ = Cs
        self.C_: Any = C
        self.coefs_paths_: Any = paths[:, None]
        self.scores_: Any = scores[:, None]
        self.n_iter_ = n_iter[:, None]
        if self.use_legacy_attributes:
            labels = classes.tolist()[-paths.shape[2] :]
            self.C_, self.n_iter_ = np.full(len(labels), C), n_iter[None]
            self.coefs_paths_ = {label: paths[:, :, k] for k, label in enumerate(labels)}
            self.scores_ = dict.fromkeys(labels, scores)

    def _set_n_iter(self, n_iter: int) -> None:
        """`n_iter_` holds the counts of the path; `fit_report_` has that of the last fit."""


@public
class LogisticRegressionCV(PathSearch, LogisticClassifier):
    """`LogisticRegression` with C chosen by cross-validation, along a warm-started path.

    Parameters
    ----------
    Cs : int or list of float
        The values of C, or how many to spread between 1e-4 and 1e4.
    cv : int, splitter, list of (train, test) or None
        As in scikit-learn; by default five stratified folds.
    scoring : str, callable or None
        Accuracy by default. A callable's X is the held-out rows' scores, not their features.
    refit : bool
        Fit all rows at the best C. If not, average each fold's best coefficients.
    use_legacy_attributes : bool
        Which of scikit-learn's two layouts `C_`, `scores_`, `coefs_paths_` and `n_iter_` have.

    The other parameters and attributes are as in `LogisticRegression`.
    """

    _rules: ClassVar[dict[str, Rule]] = LogisticClassifier._rules | PENALTY_RULE

    def __init__(
        self,
        *,
        Cs: Any = 10,
        cv: Any = None,
        scoring: Any = None,
        refit: bool = True,
        use_legacy_attributes: bool = True,
        class_weight: Any = None,
        penalty: str = "l2",
        fit_intercept: bool = True,
        penalized_intercept: bool = False,
        intercept_scaling: float = 1,
        tol: float = 1e-4,
        max_iter: int = 1000,
        backend: str = "auto",
        device_memory_limit: int | str | None = None,
        memory_resource: Any = None,
        n_jobs: int | None = None,
        output_type: str | None = None,
        verbose: int = False,
        l1_ratios: Any = None,
        solver: str = "tron",
        multi_class: str = "auto",
        dual: bool = False,
        random_state: Any = None,
        categorical_features: Any = None,
        missing: str = "error",
    ) -> None:
        self._store(locals())


@public
class LinearSVCCV(PathSearch, HingeClassifier):
    """`LinearSVC` with C chosen by cross-validation, as in `LogisticRegressionCV`."""

    _rules: ClassVar[dict[str, Rule]] = HingeClassifier._rules | PENALTY_RULE

    def __init__(
        self,
        *,
        Cs: Any = 10,
        cv: Any = None,
        scoring: Any = None,
        refit: bool = True,
        use_legacy_attributes: bool = True,
        class_weight: Any = None,
        penalty: str = "l2",
        loss: str = "squared_hinge",
        fit_intercept: bool = True,
        penalized_intercept: bool = False,
        intercept_scaling: float = 1,
        tol: float = 1e-4,
        max_iter: int = 1000,
        backend: str = "auto",
        device_memory_limit: int | str | None = None,
        memory_resource: Any = None,
        n_jobs: int | None = None,
        output_type: str | None = None,
        verbose: int = False,
        dual: bool | str = "auto",
        random_state: Any = None,
        categorical_features: Any = None,
        missing: str = "error",
    ) -> None:
        self._store(locals())
