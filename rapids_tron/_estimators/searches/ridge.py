"""Ridge regression, with alpha chosen by folds or by leaving one row out."""

import math
from dataclasses import field
from typing import Any, ClassVar

import numpy as np
from sklearn.metrics import get_scorer

from ..._data.encoding import check_finite
from ..._model.datafit import DataFit, NotFiniteError
from ..._model.penalty import Penalty
from ..._placement.placed import checked_host_input
from ..._placement.sources import DataStats, Part
from ..._placement.training import Training
from ..._selection.cross_validation import cross_validate
from ..._selection.folds import Split
from ..._selection.held_out import gathered_scores
from ..._selection.leave_one_out import LeaveOneOut
from ..._solver.solution import Solution, Start
from ..base import public
from ..least_squares import LeastSquares
from ..parameters import ALPHA_LIST, Rule
from .base import AlphaSearch, Gathered, KnownPredictions, Metadata

SUMMED = None, "r2", "neg_mean_squared_error"  # scorers that the folds' sums serve


@public
class RidgeCV(AlphaSearch, LeastSquares):
    """`Ridge` with alpha chosen by cross-validation.

    Parameters
    ----------
    alphas : list of float
    cv : int, splitter, list of (train, test) or None
        None leaves out one row at a time, by a formula that runs on the host.
    scoring : str, callable or None
        By default the squared error if `cv` is None, else R².
    scoring_input : "scores", "features" or None
        As in `LogisticRegressionCV`. Features need a `cv`.
    store_cv_results, alpha_per_target : bool
        With `cv=None`: keep each row's squared error (with `scoring`, its prediction) in
        `cv_results_`; choose an alpha for each target.

    The others are as in `Ridge`.

    Attributes
    ----------
    alpha_, best_score_ : float, or one for each target

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> RidgeCV(alphas=[0.01, 0.1, 1]).fit(*load_diabetes(return_X_y=True)).alpha_
    0.01
    """

    _rules: ClassVar[dict[str, Rule]] = {"alphas": ALPHA_LIST}
    _peer_class = "Ridge"
    alphas: Any = field(default=(0.1, 1.0, 10.0), kw_only=False)
    cv: Any = None
    scoring: Any = None
    scoring_input: str | None = None
    store_cv_results: bool = False
    alpha_per_target: bool = False
    penalty_factors: Any = None
    tol: float = 1e-6
    gcv_mode: str | None = None

    def _solve(
        self, training: Training, penalty: Penalty, params: Any = None, features: Any = None
    ) -> Solution:
        alphas, results = np.array(self.alphas, float).ravel(), None
        starts: list[Start] = []
        if self.cv is None:
            self._check_leaving_out(alphas, penalty, params)
            part = training.in_memory("With cv=None, RidgeCV")
            metadata = self._metadata("fit", part.on_host.sample_weight, params)
            scores, paths, results = self._leave_one_out(part, alphas, metadata)
        else:
            scores, paths, starts = self._by_folds(training, penalty, params, features)
        means = scores.mean(axis=0)  # (targets, or one for all; alphas)
        best = np.nan_to_num(means, nan=-math.inf).argmax(axis=1)
        penalties = [
            self._at_alpha(penalty, a, 1.0)
            for a in np.resize(alphas[best], training.stats.n_targets)
        ]
        solution = self._each_target(training, penalties, starts)
        chosen = alphas[best], means[np.arange(len(best)), best]
        self.alpha_, self.best_score_ = chosen if len(best) > 1 else (v.item() for v in chosen)
        self.__dict__.pop("cv_results_", None)
        if self.store_cv_results:
            self.cv_results_ = results
        self._set_path(alphas, scores.mean(axis=1), paths.reshape(len(alphas), -1))
        return solution

    def _check_leaving_out(self, alphas: np.ndarray, penalty: Penalty, params: Any) -> None:
        for is_wrong, what in (
            (not alphas.all(), "an alpha of 0"),
            (not penalty.is_plain, "positive, bounds or penalty_factors"),
            (self.backend in ("gpu", "mixed"), f"backend={self.backend!r}"),
            ("groups" in params, "groups"),
            (
                self._scores_features(),
                "a scorer that gets X, as it does unless scoring_input='scores'",
            ),
        ):
            if is_wrong:
                raise ValueError(f"RidgeCV cannot leave one row out with {what}. Give cv=5.")

    def _leave_one_out(self, part: Part, alphas: np.ndarray, metadata: Metadata) -> Any:
        X = checked_host_input(part.X, part.threads)
        y, weights = part.on_host.y, part.on_host.sample_weight
        weights = np.ones(len(y)) if weights is None else weights
        check_finite(X)
        found = LeaveOneOut(X.matrix, y, weights, alphas, self.fit_intercept)
        keeps = self.store_cv_results or self.scoring is not None
        results = np.empty((len(y) * keeps, y.shape[1], len(alphas)))
        scores: Any = 0.0
        for some, errors in found.errors():
            squares = weights[some, None, None] * errors**2
            scores -= squares.sum(axis=0) / len(y)
            if keeps:
                results[some] = squares if self.scoring is None else y[some, :, None] - errors
        if not np.isfinite(scores).all():
            raise NotFiniteError
        if self.scoring is not None:
            groups = range(y.shape[1]) if self.alpha_per_target else [slice(None)]
            scores = [
                [
                    self._judge(z[:, own], y[:, own], metadata.scorer)
                    for z in results.transpose(2, 0, 1)
                ]
                for own in groups
            ]
        elif not self.alpha_per_target:
            scores = np.mean(scores, axis=0, keepdims=True)
        return np.array([scores]), found.coefficients, results[:, 0] if y.shape[1] == 1 else results

    def _judge(self, predictions: np.ndarray, truth: np.ndarray, options: dict[str, Any]) -> float:
        if truth.shape[1:] == (1,):
            predictions, truth = predictions[:, 0], truth[:, 0]
        return float(get_scorer(self.scoring)(KnownPredictions(), predictions, truth, **options))

    def _by_folds(self, training: Training, penalty: Penalty, params: Any, features: Any) -> Any:
        for name in ("store_cv_results", "alpha_per_target"):
            if getattr(self, name):
                raise ValueError(f"cv!=None and {name}=True are incompatible")
        training, scores, paths = training.with_host_vectors(), [], []
        tests, rows = self._folds(training, penalty, params, self.scoring in SUMMED)
        grid = [[self._at_alpha(penalty, alpha, 1.0) for alpha in np.ravel(self.alphas)]]
        for target in range(training.stats.n_targets):
            fits = self._fits(training, penalty, tests, target)
            is_error = self.scoring == SUMMED[-1]
            score = fits.mean_losses if is_error else fits.determinations
            found = cross_validate(len(tests), lambda _: grid, fits.path, score, True)
            scores.append(np.multiply(found.scores, -1 if is_error else 1))
            paths.append(found.coefficients)
        by_fold = np.concatenate(paths, axis=3)[:, 0]  # (folds, alphas, targets, columns + 1)
        mean_scores, means = np.mean(scores, axis=0), by_fold.mean(axis=0)
        if rows and self.scoring is not None:  # a scorer takes all the targets at once
            data = fits.problem.datafit, training.stats, rows, features
            pairs = zip(tests, by_fold, strict=True)
            mean_scores = np.array([[self._score_fold(test, path, *data)] for test, path in pairs])
        best = np.nan_to_num(mean_scores.mean(axis=0), nan=-math.inf).argmax()
        return mean_scores, means[..., :-1], [Start(w[None]) for w in means[best]]

    def _score_fold(
        self,
        fold: Split,
        path: np.ndarray,
        datafit: DataFit,
        stats: DataStats,
        rows: Gathered,
        features: Any,
    ) -> Any:
        test, truth = fold.test, rows.y[fold.test]
        options = rows.metadata.held_out(test, len(rows.y))
        if judge := self._fold_judge:
            return [judge(w, test, options) for w in path]
        if features is not None:
            return [self._score_features(features, stats, w, test, truth, options) for w in path]
        truth = truth.reshape(len(truth), -1)
        return [self._judge(gathered_scores(datafit, w)[test], truth, options) for w in path]
