"""The fit of `rapids_tron.sklearn`: scikit-learn checks, our estimator solves, and the attributes
take scikit-learn's shapes."""

import copy
import numbers
import warnings
from contextlib import suppress
from typing import Any

import numpy as np
import scipy.sparse as sp
from sklearn import linear_model, svm
from sklearn.base import is_classifier
from sklearn.utils import _safe_indexing, assert_all_finite, check_scalar
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import _check_sample_weight, check_is_fitted, validate_data

from .._data.inputs import lies_on_device, unwrapped
from .._placement.moves import host_vector
from .._placement.targets import target_columns
from .conversions import from_peer, give_loss, peer_name

MANY_TARGETS = "LinearRegression", "Ridge", "RidgeCV", "Lasso", "ElasticNet"
CHOICES = "C_ Cs_ l1_ratio_ l1_ratios_ scores_ coefs_paths_ alpha_ alphas_ mse_path_".split()
CHOICES += ["best_score_", "cv_results_"]


class _ReachedTheData(BaseException):
    pass


class _NoData:
    """Ends scikit-learn's own fit where it has checked the parameters, and warned of them."""

    def __array__(self, *arguments: Any, **options: Any) -> np.ndarray:
        raise _ReachedTheData


class _SplitterOf:
    """Our searches show a splitter no columns, but one of scikit-learn's may look at them."""

    def __init__(self, splitter: Any, X: Any) -> None:
        self.splitter, self.X = splitter, X

    def split(self, _: Any, y: Any, **params: Any) -> Any:
        return self.splitter.split(self.X, y, **params)


class DropIn:
    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Any:
        return self._fit_by_tron(X, y, sample_weight)

    def _fit_by_tron(self: Any, X: Any, y: Any, weights: Any, **params: Any) -> Any:
        theirs = {} if isinstance(self, DropInWithOffset) else params
        with suppress(_ReachedTheData):
            super(DropIn, copy.copy(self)).fit(_NoData(), _NoData(), **theirs)  # type: ignore[misc]
        is_warm = getattr(self, "warm_start", False) and hasattr(self, "coef_")
        ours = from_peer(self, is_fitted=is_warm)
        if lies_on_device(X):
            _check_numbers(self, X)
        else:
            X, y, weights = _validated(self, X, y, weights)
        ours._owner = self
        if hasattr(cv := getattr(self, "cv", None), "split") and not _is_sklearns(cv):
            ours.cv = _SplitterOf(cv, X)
        if callable(scoring := getattr(self, "scoring", None)) and not _is_sklearns(scoring):
            ours._fold_judge = _judge_on_columns(self, X, y)
        _check_against_data(self, X, y)
        try:
            ours.fit(X, y, weights, **params)
        except ValueError:
            if not lies_on_device(X):  # its message would offer a parameter that this class lacks
                assert_all_finite(X, estimator_name=peer_name(self), input_name="X")
            raise
        if lies_on_device(X):
            vars(self).pop("feature_names_in_", None)
            vars(self).update({k: v for k, v in vars(ours).items() if k.endswith("_in_")})
        is_column = (y.shape if hasattr(y, "shape") else np.shape(y))[1:] == (1,)
        _take_model(self, ours, ours._coef, ours._intercept, is_column)
        _take_details(self, ours, X, weights, is_warm)
        if is_column and hasattr(ours, "cv_results_"):
            self.cv_results_ = ours.cv_results_[:, None]
        return self

    def _on_device(self, method: str, X: Any) -> np.ndarray:
        return getattr(from_peer(self, is_fitted=True), method)(X)

    def score(self, X: Any, y: Any, sample_weight: Any = None, **params: Any) -> float:
        if lies_on_device(y):
            y = np.column_stack([host_vector(column, "y") for column in target_columns(y)])
            y = y[:, 0] if y.shape[1] == 1 else y
        if lies_on_device(sample_weight):
            sample_weight = host_vector(sample_weight, "sample_weight")
        return super().score(X, y, sample_weight=sample_weight, **params)  # type: ignore[misc]


class DropInClassifier(DropIn):
    def decision_function(self, X: Any) -> np.ndarray:
        if lies_on_device(X):
            return self._on_device("decision_function", X)
        return super().decision_function(X)  # type: ignore[misc]


class DropInRegressor(DropIn):
    def predict(self, X: Any) -> np.ndarray:
        if lies_on_device(X):
            return self._on_device("predict", X).reshape(-1, *self.coef_.shape[:-1])  # type: ignore[attr-defined]
        return super().predict(X)  # type: ignore[misc]


class DropInWithOffset(DropIn):
    _has_offset = False

    def fit(self, X: Any, y: Any, sample_weight: Any = None, *, offset: Any = None) -> Any:
        self._fit_by_tron(X, y, sample_weight, offset=offset)
        self._has_offset = offset is not None
        return self

    def predict(self, X: Any, *, offset: Any = None) -> np.ndarray:
        if offset is None and not (self._has_offset or lies_on_device(X)):
            return super().predict(X)  # type: ignore[misc]
        check_is_fitted(self)
        return from_peer(self, is_fitted=True).predict(X, offset=offset)

    def score(  # type: ignore[override]
        self, X: Any, y: Any, sample_weight: Any = None, *, offset: Any = None
    ) -> float:
        if offset is None and not (self._has_offset or lies_on_device(X)):
            return super().score(X, y, sample_weight)
        check_is_fitted(self)
        return from_peer(self, is_fitted=True).score(X, y, sample_weight, offset=offset)


def _is_sklearns(helper: Any) -> bool:
    """Its splitters read only y, and its scorers only predictions."""
    return type(helper).__module__ in ("sklearn.model_selection._split", "sklearn.metrics._scorer")


def _validated(model: Any, X: Any, y: Any, weights: Any) -> tuple[Any, Any, Any]:
    """In scikit-learn's words, but for NaN in X, which our first pass finds at no cost."""
    name = peer_name(model)
    if name in ("LassoCV", "ElasticNetCV") and np.ndim(y) == 2 and np.shape(y)[1] > 1:
        raise ValueError(f"For multi-task outputs, use MultiTask{name}")
    X, y = validate_data(
        model,
        X,
        y,
        accept_sparse=["csr", "csc"],
        dtype=[np.float64, np.float32],
        ensure_all_finite=False,
        multi_output=name in MANY_TARGETS,
        y_numeric=not is_classifier(model),
    )
    if is_classifier(model):
        check_classification_targets(y)
    return X, y, None if weights is None else _check_sample_weight(weights, X, dtype=np.float64)


def _check_numbers(model: Any, X: Any) -> None:
    """scikit-learn's attributes have one coefficient for each column, and no room for levels."""
    for name, dtype in getattr(unwrapped(X), "dtypes", {}).items():
        values = getattr(dtype, "categories", None)
        dtype = dtype if values is None else values.dtype
        if dtype.kind not in "biuf" and not hasattr(dtype, "precision"):
            raise ValueError(
                f"Column {name!r} holds {dtype} values, but scikit-learn's {peer_name(model)} "
                f"takes only numbers. rapids_tron.{peer_name(model)} reads levels and lists."
            )


def _check_against_data(model: Any, X: Any, y: Any) -> None:
    """What scikit-learn checks only once it has the data, but for the limits of its solvers."""
    settings = model.get_params(deep=False)
    if settings.get("solver") == "liblinear" and len(np.unique(host_vector(y, "y"))) > 2:
        raise ValueError("The 'liblinear' solver does not support multiclass classification.")
    if settings.get("gcv_mode") == "svd" and sp.issparse(X):
        warnings.warn("The 'svd' mode is not supported for sparse X.", FutureWarning, stacklevel=4)
    if "eps" in settings and np.ndim(model.alphas):
        for at, alpha in enumerate(model.alphas):
            check_scalar(alpha, f"alphas[{at}]", numbers.Real, min_val=0.0)
    elif "eps" in settings and not np.all(settings.get("l1_ratio", 1)):
        linear_model.enet_path(
            np.eye(2), np.arange(2.0), l1_ratio=0
        )  # which says why it has no grid


def _judge_on_columns(model: Any, X: Any, y: Any) -> Any:
    """A user's scorer gets a fitted model and the held-out rows."""
    if lies_on_device(X):
        raise TypeError("With X on the device, scoring must be a name or come from make_scorer.")
    fitted = linear_model.LogisticRegression() if is_classifier(model) else linear_model.Ridge()
    fitted.classes_ = np.unique(y) if is_classifier(model) else None

    def judge(w: np.ndarray, test: np.ndarray, options: dict[str, Any]) -> float:
        w = w[0] if len(w) == 1 and not is_classifier(model) else w
        fitted.coef_, fitted.intercept_ = w[..., :-1], w[..., -1]
        return model.scoring(fitted, _safe_indexing(X, test), y[test], **options)

    return judge


def _take_model(model: Any, ours: Any, coef: Any, intercept: Any, is_column: bool) -> None:
    is_liblinear = ours.penalized_intercept
    if is_liblinear or isinstance(model, linear_model.LogisticRegressionCV):
        coef, intercept = coef.astype(float), intercept + np.zeros(())
    if is_column and peer_name(model) in MANY_TARGETS:
        intercept = np.reshape(intercept, 1)
        coef = coef[None] if isinstance(model, linear_model.LinearRegression) else coef
    if not model.fit_intercept and (is_liblinear or not is_classifier(model)):
        intercept = 0.0
    model.coef_, model.intercept_ = coef, intercept
    if is_classifier(model):
        model.classes_ = ours.classes_


def _take_details(model: Any, ours: Any, X: Any, weights: Any, is_warm: bool) -> None:
    vars(model).update({name: vars(ours)[name] for name in CHOICES if name in vars(ours)})
    n_iter, targets = ours.fit_report_.n_iter, ours._coef.shape[:-1]
    n_iter = max(n_iter, 1 - is_warm)  # the first pass may find the optimum itself
    if is_classifier(model) or isinstance(model, svm.LinearSVR):
        model.n_iter_ = ours.n_iter_
    elif isinstance(model, DropInWithOffset):
        give_loss(model).n_iter_ = n_iter
    elif isinstance(model, linear_model.Ridge):
        is_iterative = model.solver in ("sag", "saga", "lsqr")
        model.n_iter_ = np.full(targets or 1, n_iter, np.int32) if is_iterative else None
        model.solver_ = "tron" if model.solver == "auto" else model.solver
    elif isinstance(model, linear_model.LinearRegression):
        if isinstance(X, np.ndarray) and not model.positive:
            _take_spectrum(model, X, weights)
    elif not isinstance(model, linear_model.RidgeCV):
        alpha = getattr(model, "alpha_", None) or getattr(model, "alpha", 0)
        gap = (alpha or 0.5 / X.shape[0]) * ours.fit_report_.gap * ours.fit_report_.objective
        model.dual_gap_ = np.full(targets, gap, ours._coef.dtype)[()]
        model.n_iter_ = [n_iter] * targets[0] if targets else n_iter
    if getattr(model, "l1_ratios", ()) is None or isinstance(getattr(model, "l1_ratios", 0), str):
        model.l1_ratios_ = np.array([None])
        if not isinstance(model.l1_ratio_, numbers.Real) and model.refit:
            model.l1_ratio_ = np.full(len(model.l1_ratio_), None)


def _take_spectrum(model: Any, X: np.ndarray, weights: Any) -> None:
    """Of the centred and weighted X, from its smaller Gram matrix, a block of rows at a time."""
    weights = np.ones(len(X)) if weights is None else weights
    step = len(X) if len(X) <= X.shape[1] else max(X.shape[1], 4096)
    blocks = [slice(first, first + step) for first in range(0, len(X), step)]
    means = model.fit_intercept * sum(weights[rows] @ X[rows] for rows in blocks) / weights.sum()
    scaled = ((X[rows] - means) * np.sqrt(weights[rows, None]) for rows in blocks)
    gram = sum(x @ x.T if len(X) <= X.shape[1] else x.T @ x for x in scaled)
    values = np.sqrt(np.linalg.eigvalsh(gram)[::-1].clip(0))
    model.singular_ = values.astype(X.dtype)
    model.rank_ = int((values > max(getattr(model, "tol", 0), 1e-7) * values[0]).sum())
