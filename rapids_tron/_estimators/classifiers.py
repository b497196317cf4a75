"""Logistic regression and the linear SVM."""

from dataclasses import field
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
import scipy.sparse as sp
from sklearn.base import ClassifierMixin
from sklearn.utils.validation import check_is_fitted

from .._compat.callbacks import with_callbacks
from .._data.reviews import review_classes
from .._data.targets import check_classes
from .._model.crammer_singer import CrammerSinger
from .._model.families import Hinge, Logistic, SquaredHinge
from .._model.loss import Loss
from .._model.penalty import Penalty
from .._model.prediction import LABELS, LOG_PROBABILITIES, PROBABILITIES
from .._model.rows import Rows
from .._model.softmax import Softmax
from .._placement.sources import DataStats
from .._placement.training import Training
from .._solver.solution import Solution
from .base import LinearModel, public
from .labels import solve_labels
from .parameters import PenaltyParameters, Rule, class_weights, one_of

HINGES = {"squared_hinge": SquaredHinge, "hinge": Hinge}


class Classifier(ClassifierMixin, LinearModel):
    _classifies = True
    class_weight: Any

    def _class_weights(self, stats: DataStats) -> np.ndarray | None:
        assert stats.classes is not None
        if stats.n_targets > 1:
            if self.class_weight is not None:
                raise ValueError("class_weight is for classes, not for a matrix of labels.")
            return None
        check_classes(stats.classes, stats.totals)
        weights = class_weights(self.class_weight, stats.classes, stats.totals)
        if weights is not None:
            check_classes(stats.classes, weights * stats.totals)
        return weights

    def decision_function(self, X: Any) -> Any:
        """The scores x·w + b: one for each class, or with two classes that of `classes_[1]`."""
        return self._predict(X)

    def predict(self, X: Any) -> Any:
        """The class with the highest score. With two classes, a score of 0 gives `classes_[0]`."""
        return self._labels(X)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The accuracy of `predict(X)`."""
        return self._score(X, Rows(y, sample_weight))

    def _review(self, stats: DataStats) -> None:
        super()._review(stats)
        review_classes(len(stats.classes), stats.size.n_rows)  # type: ignore[arg-type]

    def _solve(self, training: Training, penalty: Penalty) -> Solution:
        if training.stats.n_targets == 1:
            return super()._solve(training, penalty)
        start = self._warm_start(training.stats, training.stats.n_targets)
        return solve_labels(training, penalty, start, self.tol, partial(self._minimise, training))

    def _labels(self, X: Any, output: str | None = None, offset: Any = None) -> Any:
        self._check_fitted()
        return self._predict(X, LABELS, np.asarray(self.classes_), output, offset)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_label = self._has_many_targets
        return tags

    def sparsify(self) -> Self:
        """Store `coef_` as a SciPy sparse matrix."""
        check_is_fitted(self)
        self._coef = sp.csr_matrix(self._coef)
        return self

    def densify(self) -> Self:
        """Undo `sparsify`."""
        check_is_fitted(self)
        self._coef = self._coef.toarray() if sp.issparse(self._coef) else self._coef
        return self


class LogisticClassifier(Classifier):
    """With two classes, an `offset` is added to each row's log odds."""

    _takes_offset = True
    _rules: ClassVar[dict[str, Rule]] = {
        "multi_class": one_of("auto", "multinomial", "deprecated", why="the model is the softmax")
    }

    def _loss(self, stats: DataStats) -> tuple[Loss, np.ndarray | None]:
        n_classes = len(stats.classes)  # type: ignore[arg-type]
        return (Logistic if n_classes <= 2 else Softmax)(
            n_classes, n_targets=stats.n_targets
        ), self._class_weights(stats)

    def _peer(self) -> tuple[str, dict[str, Any]]:
        settings = self._settings_with_C() | {"class_weight": self.class_weight}
        if ratio := self._chosen("l1_ratio", self._l1_ratio()):
            settings |= {"l1_ratio": ratio, "solver": "saga"}
        return "LogisticRegression", settings

    def _no_intercept(self, zeros: np.ndarray) -> Any:
        return zeros

    def _set_n_iter(self, n_iter: int) -> None:
        self.n_iter_ = np.array([n_iter], np.int32)

    @with_callbacks
    def fit(self, X: Any, y: Any, sample_weight: Any = None, *, offset: Any = None) -> Self:
        """Fit the model. If X is a path or a table of Arrow's, the others name its columns."""
        return self._fit(X, Rows(y, sample_weight, offset))

    def decision_function(self, X: Any, *, offset: Any = None) -> Any:
        """The scores x·w + b: one for each class, or with two classes that of `classes_[1]`."""
        return self._predict(X, offset=offset)

    def predict(self, X: Any, *, offset: Any = None) -> Any:
        """The likeliest class. With two classes, a score of 0 gives `classes_[0]`."""
        return self._labels(X, offset=offset)

    def predict_proba(self, X: Any, *, offset: Any = None) -> Any:
        """The probability of each class, in the order of `classes_`."""
        return self._predict(X, PROBABILITIES, offset=offset)

    def predict_log_proba(self, X: Any, *, offset: Any = None) -> Any:
        """The logarithm of `predict_proba`, accurate even where that rounds to 0 or 1."""
        return self._predict(X, LOG_PROBABILITIES, offset=offset)

    def score(self, X: Any, y: Any, sample_weight: Any = None, *, offset: Any = None) -> float:
        """The accuracy of `predict(X)`."""
        return self._score(X, Rows(y, sample_weight, offset))


class HingeClassifier(Classifier):
    _rules: ClassVar[dict[str, Rule]] = {"loss": one_of(*HINGES)}
    loss: str
    multi_class = "ovr"

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_label &= self.multi_class != "crammer_singer"
        return tags

    def _loss(self, stats: DataStats) -> tuple[Loss, np.ndarray | None]:
        n_classes, weights = len(stats.classes), self._class_weights(stats)  # type: ignore[arg-type]
        if self.multi_class == "crammer_singer":
            if stats.n_targets > 1:
                raise ValueError(
                    "multi_class='crammer_singer' is for classes, not for many labels."
                )
            return (CrammerSinger if n_classes > 2 else Hinge)(n_classes), weights
        if n_classes > 2 and weights is not None:  # as in scikit-learn, the rest keep a weight of 1
            return HINGES[self.loss](n_classes, class_weights=tuple(weights)), None
        return HINGES[self.loss](n_classes, n_targets=stats.n_targets), weights

    def _peer(self) -> tuple[str, dict[str, Any]]:
        penalty = "l1" if self._chosen("l1_ratio", self._l1_ratio()) == 1 else "l2"
        own = {name: getattr(self, name) for name in ("loss", "multi_class", "class_weight")}
        return "LinearSVC", self._settings_with_C() | own | {"penalty": penalty}

    def _penalty(self, stats: DataStats, scales: np.ndarray | None) -> Penalty:
        penalty = super()._penalty(stats, scales)
        if self.multi_class != "crammer_singer":
            return penalty
        if not (penalty.is_smooth and penalty.is_strongly_convex):
            raise ValueError(
                "multi_class='crammer_singer' takes an L2 penalty on every column, and no bounds."
            )
        # Two classes have opposite coefficients, whose difference is a hinge's at twice the C.
        return penalty._replace(C=2 * penalty.C) if len(stats.classes) == 2 else penalty  # type: ignore[arg-type]


@public
class LogisticRegression(LogisticClassifier, PenaltyParameters):
    """Logistic regression, or the softmax for three or more classes.

    Minimises ½‖w‖² + C Σ sᵢ log(1 + exp(-yᵢ(xᵢ·w + b))), sᵢ being the sample weight times the
    class weight. X may be a cuDF, pandas, Polars or Arrow frame, a dense or CSR array on the host
    or the device, or an Arrow dataset. Results come back in the same kind.

    y may also be a dense or sparse matrix of 0 and 1. Each column is then a label with its own
    two-class model, and predictions have a column for each.

    Parameters
    ----------
    penalty : "l2", "l1", "elasticnet" or None
        None, like `C=inf`, leaves the coefficients unpenalised.
    l1_ratio : float
        r in the penalty r ‖w‖₁ + (1 - r) ½‖w‖². It needs no `penalty` beside it.
    penalty_factors : a number for each column of X, a dict for some of them, or None
        Each multiplies the penalty of its column's coefficients; 0 leaves them free.
    standardization : bool
        Penalise each coefficient times its column's standard deviation, as if X had been scaled.
        `coef_` is for X as it is.
    penalty_normalized : bool
        cuML's. False divides C by the number of rows.
    positive : bool
        Keep the coefficients, but not the intercept, at 0 or more.
    bounds : (lower, upper), a dict from columns to such pairs, or None
        Each side is None, a number, or one for each column of X.
    C : float
        The weight of the loss against the penalty.
    class_weight : dict, "balanced" or None
    warm_start : bool
        Start from the coefficients of the fit before.
    fit_intercept, penalized_intercept : bool
    intercept_scaling : float
        With `penalized_intercept`, the objective gains ½ (b / intercept_scaling)².
    categorical_features : list of names or positions, mask, or None
        Columns with a coefficient for each level, beside those of text, which always have.
    missing : "error" or "mean"
        "mean" reads a null or NaN among the numbers as its column's mean over the training rows.
    tol : float
        The fit ends when the objective is estimated to be within tol² (relative) of its minimum.
    max_iter : int
        The most Newton steps to take.
    backend : "auto", "gpu", "mixed" or "cpu"
        "auto" takes the fastest that fits, and steps down if device memory runs out.
    device_memory_limit : int, str or None
        The most device memory to allocate, in bytes or as text such as "2GiB".
    memory_resource : RMM resource or None
        Where device memory comes from. None is RMM's current resource.
    n_jobs : int or None
        Host threads. None is all that threadpoolctl and the environment allow.
    output_type : "input", "numpy", "pandas", "cupy", "cudf" or None
    verbose : bool
        Print a line for each iteration.
    solver, multi_class, dual, random_state, and cuML's settings of its solver
        For scikit-learn's and cuML's callers. A value that would change the optimum is refused.

    Attributes
    ----------
    coef_ : shape (1, n_features) for two classes, else (n_classes, n_features)
    coef_names_ : a label for each column of `coef_`, of which a list or a text column has many
    intercept_ : shape (1,) or (n_classes,)
    classes_, n_features_in_, feature_names_in_, n_iter_
    fit_report_ : Bunch
        Where the fit ran and why, whether it converged, and what it cost.

    Examples
    --------
    >>> X, y = [[0, 1], [1, 0], [2, 1], [3, 0]], ["no", "no", "yes", "yes"]
    >>> LogisticRegression(penalty="l1", C=2).fit(X, y).coef_.round(2)
    array([[1.74, 0.  ]])
    """

    _has_many_targets = True
    penalty: str | None = field(default="l2", kw_only=False)
    C: float = 1.0
    class_weight: Any = None
    warm_start: bool = False
    l1_ratio: float | None = 0.0  # a number, because SelectFromModel compares it with 1
    solver: str = "tron"
    multi_class: str = "auto"
    dual: bool = False
    random_state: Any = None
    linesearch_max_iter: int = 50
    lbfgs_memory: int = 5
    penalty_normalized: bool = True
    standardization: bool = False


@public
class LinearSVC(HingeClassifier, PenaltyParameters):
    """The linear SVM; one-vs-rest for three or more classes.

    Minimises ½‖w‖² + C Σ sᵢ max(0, 1 - yᵢ(xᵢ·w + b))², or with `loss="hinge"` the same without the
    square. The other parameters and the attributes are as in `LogisticRegression`. The intercept is
    free, as in cuML; scikit-learn's model is the one with `penalized_intercept=True`.

    With `multi_class="crammer_singer"`, a row's loss is the largest of 1 + zₖ - z_y over the other
    classes k, or 0. As in scikit-learn, that takes the place of `loss`.

    Examples
    --------
    >>> LinearSVC(loss="hinge").fit([[0], [1], [3], [4]], [0, 0, 1, 1]).coef_.round(3)
    array([[1.]])
    """

    _has_many_targets = True
    penalty: str | None = field(default="l2", kw_only=False)
    loss: str = field(default="squared_hinge", kw_only=False)
    C: float = 1.0
    class_weight: Any = None
    warm_start: bool = False
    multi_class: str = "ovr"
    dual: bool | str = "auto"
    random_state: Any = None
    linesearch_max_iter: int = 100
    lbfgs_memory: int = 5
    n_streams: int = 1
    l1_ratio: float | None = None
    standardization: bool = False
