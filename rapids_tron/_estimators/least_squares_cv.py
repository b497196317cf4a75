"""Choosing alpha by cross-validation."""

import math
import numbers
from functools import partial
from typing import Any, ClassVar

import numpy as np
from sklearn.metrics import get_scorer

from .._data.checks import check_finite
from .._host.leave_one_out import LeaveOneOut
from .._model.penalties import Penalty
from .._model.terms import NotFiniteError
from .._placement.placed import checked_host_input
from .._placement.sources import Part, Recipe, Source, Survey
from .._placement.targets import host_rows
from .._runtime.threads import Team
from .._solver.solve import Solution
from .._solver.start import Start
from .base import local_source, public
from .fold_fits import FoldFits, fold_fits, in_memory
from .folds import KnownPredictions, Metadata, Search, contiguous_tests
from .least_squares import LeastSquares
from .parameters import ALPHA_LIST, FRACTIONS, Rule


class AlphaSearch(Search, LeastSquares):
    def _open_source(self, *arguments: Any) -> Source:
        return local_source(*arguments)

    def _needs_host_vectors(self, penalty: Penalty) -> bool:
        return True

    def _host_metadata(self, source: Source, params: dict[str, Any]) -> Metadata:
        return self._metadata("fit", host_rows(in_memory(source).rows_of(0)).weights, params)

    def _tests(self, source: Source, survey: Survey, params: dict[str, Any]) -> list[Any]:
        """Ranges of rows if those will do, and else folds."""
        if not params and (tests := contiguous_tests(self.cv, survey.size.n_rows)):
            return tests
        y = host_rows(in_memory(source).rows_of(0)).targets
        return self._folds(y, self._host_metadata(source, params))

    def _fits(
        self, source: Source, survey: Survey, recipe: Recipe, team: Team, tests: Any
    ) -> FoldFits:
        minimise = partial(self._minimise_fold, team=team, survey=survey)
        return fold_fits(source, survey, recipe, tests, self.fit_intercept, minimise)

    def _set_path(self, alphas: Any, scores: Any, coefficients: Any) -> None:
        """For the plot: (folds, alphas) scores, and (alphas, any) coefficients."""
        self._path = {"alphas": alphas, "scores": scores, "coefficients": coefficients}


@public
class ElasticNetCV(AlphaSearch):
    """`ElasticNet` with alpha and `l1_ratio` chosen by the held-out squared error.

    On narrow data one pass serves every fold and every alpha.

    Parameters
    ----------
    l1_ratio : float or list of float
    alphas : int or list of float
        The values, or how many to spread from the least that leaves no coefficient down to `eps`
        times that.
    cv : int, splitter, list of (train, test) or None
        As in scikit-learn; by default five folds of adjacent rows.

    The others are as in `ElasticNet`.

    Attributes
    ----------
    alpha_, l1_ratio_ : float
    alphas_ : shape (n_alphas,), or (n_l1_ratios, n_alphas)
    mse_path_ : shape (n_alphas, n_folds), or (n_l1_ratios, n_alphas, n_folds)

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> ElasticNetCV(l1_ratio=[0.1, 1.0]).fit(*load_diabetes(return_X_y=True)).l1_ratio_
    1.0
    """

    _averages, _has_many_targets = True, False
    _rules: ClassVar[dict[str, Rule]] = {"l1_ratio": FRACTIONS}
    l1_ratio: Any
    alphas: Any
    eps: float

    def __init__(
        self,
        *,
        l1_ratio: Any = 0.5,
        eps: float = 1e-3,
        alphas: Any = 100,
        cv: Any = None,
        fit_intercept: bool = True,
        positive: bool = False,
        bounds: Any = None,
        penalty_factors: Any = None,
        tol: float = 1e-4,
        max_iter: int = 1000,
        backend: str = "auto",
        device_memory_limit: int | str | None = None,
        memory_resource: Any = None,
        n_jobs: int | None = None,
        output_type: str | None = None,
        verbose: int = False,
        precompute: Any = "auto",
        copy_X: bool = True,
        selection: str = "cyclic",
        random_state: Any = None,
        categorical_features: Any = None,
        missing: str = "error",
    ) -> None:
        self._store(locals())

    def _l1_ratio(self) -> float:
        return 1.0  # until the search has chosen

    def _grid(self, gradient: np.ndarray, penalty: Penalty, weight: float) -> np.ndarray:
        if not isinstance(self.alphas, numbers.Integral):
            return np.sort(np.array(self.alphas, float))[::-1]
        if not penalty.l1_ratio:
            raise ValueError(
                "Automatic alpha grid generation is not supported for l1_ratio=0. Give `alphas`."
            )
        items = penalty._replace(C=1.0).itemised(1, len(gradient) - 1)
        pulls = np.where(gradient > 0, gradient * (items.lower < 0), -gradient * (items.upper > 0))
        largest = (pulls[items.lasso > 0] / items.lasso[items.lasso > 0]).max(initial=0) / (
            2 * weight
        )
        if largest <= (tiny := np.finfo(float).resolution):
            return np.full(int(self.alphas), tiny)
        return np.geomspace(largest, largest * self.eps, int(self.alphas))

    def _solve(  # type: ignore[override]
        self,
        source: Source,
        survey: Survey,
        recipe: Recipe,
        team: Team,
        penalty: Penalty,
        params: dict[str, Any],
    ) -> Solution:
        fits = self._fits(source, survey, recipe, team, self._tests(source, survey, params))
        kinds = [penalty._replace(l1_ratio=float(ratio)) for ratio in np.ravel(self.l1_ratio)]
        grids = np.array([self._grid(fits.gradient(), kind, survey.weight) for kind in kinds])
        errors, means = np.empty((*grids.shape, len(fits))), np.zeros((*grids.shape, fits.width))
        for fold, at in np.ndindex(len(fits), len(kinds)):
            weight = fits.training_weight(fold)
            path = fits.path(
                fold, [self._at_alpha(kinds[at], alpha, weight) for alpha in grids[at]]
            )
            errors[at, :, fold], means[at] = (
                fits.mean_squares(fold, path),
                means[at] + path / len(fits),
            )
        at, step = np.unravel_index(errors.mean(axis=2).argmin(), grids.shape)
        best = self._at_alpha(kinds[at], float(grids[at, step]), survey.weight)
        start = fits.start(best, means[at, step])
        solution = self._each_target(source, survey, recipe, team, [best], [start])
        self.alpha_, self.mse_path_ = float(grids[at, step]), errors.squeeze()
        is_one_grid = len(grids) == 1 or not isinstance(self.alphas, numbers.Integral)
        self.alphas_ = grids[0] if is_one_grid else grids
        if "l1_ratio" in vars(self):
            self.l1_ratio_ = best.l1_ratio
        self._set_path(grids[at], -errors[at].T, means[at, :, :-1])
        return solution._replace(n_passes=solution.n_passes + fits.n_passes)


@public
class LassoCV(ElasticNetCV):
    """`Lasso` with alpha chosen by cross-validation: `ElasticNetCV` with `l1_ratio=1`.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> round(LassoCV().fit(*load_diabetes(return_X_y=True)).alpha_, 4)
    0.0038
    """

    l1_ratio = 1.0

    def __init__(
        self,
        *,
        eps: float = 1e-3,
        alphas: Any = 100,
        cv: Any = None,
        fit_intercept: bool = True,
        positive: bool = False,
        bounds: Any = None,
        penalty_factors: Any = None,
        tol: float = 1e-4,
        max_iter: int = 1000,
        backend: str = "auto",
        device_memory_limit: int | str | None = None,
        memory_resource: Any = None,
        n_jobs: int | None = None,
        output_type: str | None = None,
        verbose: int = False,
        precompute: Any = "auto",
        copy_X: bool = True,
        selection: str = "cyclic",
        random_state: Any = None,
        categorical_features: Any = None,
        missing: str = "error",
    ) -> None:
        self._store(locals())


@public
class RidgeCV(AlphaSearch):
    """`Ridge` with alpha chosen by cross-validation.

    Parameters
    ----------
    alphas : list of float
    cv : int, splitter, list of (train, test) or None
        None leaves out one row at a time, by a formula that runs on the host.
    scoring : str, callable or None
        By default the squared error if `cv` is None, else R². A callable's X is the predictions.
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
    alphas: Any
    scoring: Any
    store_cv_results: bool
    alpha_per_target: bool

    def __init__(
        self,
        alphas: Any = (0.1, 1.0, 10.0),
        *,
        cv: Any = None,
        scoring: Any = None,
        store_cv_results: bool = False,
        alpha_per_target: bool = False,
        fit_intercept: bool = True,
        positive: bool = False,
        bounds: Any = None,
        penalty_factors: Any = None,
        tol: float = 1e-6,
        max_iter: int = 1000,
        backend: str = "auto",
        device_memory_limit: int | str | None = None,
        memory_resource: Any = None,
        n_jobs: int | None = None,
        output_type: str | None = None,
        verbose: int = False,
        gcv_mode: str | None = None,
        categorical_features: Any = None,
        missing: str = "error",
    ) -> None:
        self._store(locals())

    def _solve(  # type: ignore[override]
        self,
        source: Source,
        survey: Survey,
        recipe: Recipe,
        team: Team,
        penalty: Penalty,
        params: dict[str, Any],
    ) -> Solution:
        alphas, results = np.array(self.alphas, float).ravel(), None
        starts: list[Start] = []
        if self.cv is None:
            self._check_leaving_out(alphas, penalty, params)
            metadata = self._host_metadata(source, params)
            scores, paths, results = self._leave_one_out(in_memory(source), alphas, metadata)
        else:
            scores, paths, starts = self._by_folds(source, survey, recipe, team, penalty, params)
        means = scores.mean(axis=0)  # (targets, or one for all; alphas)
        best = np.nan_to_num(means, nan=-math.inf).argmax(axis=1)
        penalties = [
            self._at_alpha(penalty, a, 1.0) for a in np.resize(alphas[best], survey.n_targets)
        ]
        solution = self._each_target(source, survey, recipe, team, penalties, starts)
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
        ):
            if is_wrong:
                raise ValueError(f"RidgeCV cannot leave one row out with {what}. Give cv=5.")

    def _leave_one_out(self, part: Part, alphas: np.ndarray, metadata: Metadata) -> Any:
        X, rows = checked_host_input(part.X, part.team), part.all_rows
        y = np.column_stack([host_rows(own).targets for own in rows])
        weights = host_rows(rows[0]).weights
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

    def _by_folds(
        self,
        source: Source,
        survey: Survey,
        recipe: Recipe,
        team: Team,
        penalty: Penalty,
        params: Any,
    ) -> tuple[np.ndarray, np.ndarray, list[Start]]:
        for name in ("store_cv_results", "alpha_per_target"):
            if getattr(self, name):
                raise ValueError(f"cv!=None and {name}=True are incompatible")
        alphas, tests = np.array(self.alphas, float).ravel(), self._tests(source, survey, params)
        order = np.argsort(-alphas)  # from the smoothest problem on
        penalties = [self._at_alpha(penalty, alpha, 1.0) for alpha in alphas[order]]
        paths = np.empty((len(tests), len(alphas), survey.n_targets, survey.size.n_columns + 1))
        scores = np.empty(paths.shape[:3])
        for target in range(survey.n_targets):
            fits = self._fits(source, survey, recipe._replace(target=target), team, tests)
            for fold in range(len(tests)):
                paths[fold, order, target] = fits.path(fold, penalties)
                scores[fold, :, target] = fits.determinations(fold, paths[fold, :, target])
            fits.close()
        scores = scores.mean(axis=2)
        if self.scoring is not None:
            scores = self._score_folds(in_memory(source), tests, paths, params)
        means = paths.mean(axis=0)
        starts = [
            Start(w[None])
            for w in means[np.nan_to_num(scores.mean(axis=0), nan=-math.inf).argmax()]
        ]
        return scores[:, None], means[..., :-1], starts

    def _score_folds(
        self, part: Part, tests: list[Any], paths: np.ndarray, params: Any
    ) -> np.ndarray:
        y = np.column_stack([host_rows(own).targets for own in part.all_rows])
        metadata, scores = self._host_metadata(part, params), np.empty(paths.shape[:2])
        term: Any = part.term
        for fold, at in np.ndindex(scores.shape):
            test = np.asarray(getattr(tests[fold], "test", tests[fold]))
            options = metadata.held_out(test, len(y))
            if self._fold_judge:
                scores[fold, at] = self._fold_judge(paths[fold, at], test, options)
                continue
            z = np.column_stack([term.scores(w[None])[0, test] for w in paths[fold, at]])
            scores[fold, at] = self._judge(z, y[test], options)
        return scores
