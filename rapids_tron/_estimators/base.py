"""What all estimators share: the course of a fit, and scikit-learn's protocols."""

import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import field, replace
from typing import Any, ClassVar, Self, dataclass_transform

import numpy as np
from sklearn.base import clone
from sklearn.utils.validation import check_is_fitted

from .. import _blank
from .._compat.callbacks import ATTACHED, CallbackSupportMixin, Tasks, with_callbacks
from .._data.frames import Reading
from .._data.inputs import is_proxy, is_stored
from .._data.outputs import DEVICE_KINDS
from .._data.reviews import review_levels
from .._inference.request import Request
from .._inference.summarise import summarise
from .._inference.summary import Summary
from .._model.datafit import DataFit, Size
from .._model.families import SQUARES
from .._model.loss import Loss
from .._model.penalty import Penalty
from .._model.rows import Rows
from .._placement.fallback import Resources, warn_of_shortage
from .._placement.sources import DataStats, FitSpec, Part, Source
from .._placement.training import Training
from .._runtime.threads import ThreadPool, open_threads
from .._solver.hessian.centring import deviations
from .._solver.problem import Problem
from .._solver.solution import Solution, Start
from .._solver.solve import solve
from .._tron.loop import Iteration, Point, Stopping
from .fitted.columns import mixed_names
from .fitted.explaining import Explaining
from .fitted.migrations import migrated
from .parameters import Kind, Rule, check_parameters, one_of, with_parameters
from .penalty import bounds_of, l1_share, penalty_factors
from .report import fit_report, print_progress, warn_unless_optimal

PUBLIC: set[type] = set()


@dataclass_transform(eq_default=False, kw_only_default=True, field_specifiers=(field,))
def public(kind: Kind) -> Kind:
    """As `with_parameters`. Stored models name such a class alone, and outlive any move of it."""
    PUBLIC.add(kind)
    return with_parameters(kind)


def local_source(
    X: Any, rows: Rows, threads: ThreadPool, resources: Resources, reading: Reading
) -> Source:
    if is_stored(X, rows.y):
        from .._files.cells import LEVELS
        from .._files.stored.opening import open_table
        from .._sums.stream import Stream, column_names, rows_in

        labels = dict.fromkeys(name for name in rows.given().values() if isinstance(name, str))
        named = [] if reading.categorical is None else reading.categorical
        table = open_table(X, labels | {name: LEVELS for name in named if isinstance(name, str)})
        features, others = column_names(table, rows, reading.features)
        if reading.infers_levels and (categories := table.categories.intersection(features)):
            named = reading.positions(features, len(features)) | set(
                map(features.index, categories)
            )
            reading = reading._replace(categorical=sorted(named))
        if not table.is_in_memory:
            return Stream(table, rows, threads, reading)
        whole = table.read(features + others)
        X, rows = whole.select(features), rows_in(whole, rows)
    return Part(X, rows, threads, resources, reading=reading)


class LinearModel(CallbackSupportMixin, Explaining):
    _has_many_targets: ClassVar[bool] = False
    _needs_y: ClassVar[bool] = True
    _rules: ClassVar[dict[str, Rule]] = {}

    penalized_intercept: bool
    intercept_scaling: float
    # The estimator that the user holds, if it is another: it has the callbacks and the routing.
    _owner: Any = None
    _tasks: Tasks | None = None  # during a fit

    @with_callbacks
    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model. If X is a path or a table of Arrow's, y and the weights name columns."""
        return self._fit(X, Rows(y, sample_weight))

    def _fit(self, X: Any, rows: Rows, **options: Any) -> Self:
        check_parameters(type(self).__name__, self.__dict__, self._rules)
        self._warn_of_intercept()
        if rows.y is None and self._needs_y:
            name = type(self).__name__
            raise ValueError(f"{name} requires y to be passed, but the target y is None.")
        resources = self._resources()
        # scikit-learn's own classes have no room for levels, and take a category for its numbers.
        reading = Reading(self.categorical_features, self.missing == "mean", not self._owner)
        reading = self._with_targets(reading)
        with (
            self._source_for(X) as open_source,
            open_threads(self.n_jobs) as threads,
            closing(open_source(X, rows, threads, resources, reading)) as source,
        ):
            stats = source.stats(wants_totals=getattr(self, "class_weight", None) is not None)
            if stats.totals is not None and not stats.totals.any():
                what = "sample_weight" + " or exposure" * (rows.offset is not None)
                raise ValueError(f"Every {what} is zero; at least one must be non-zero.")
            loss, by_class = self._loss(stats)
            self._review(stats)
            if rows.offset is not None:
                self._check_offset(loss.n_outputs)
            scales = self._scales_of(source, stats)
            penalty, tasks = self._penalty(stats, scales), self._begin(X, rows, stats, loss)
            spec = FitSpec(loss, resources, stats.classes, by_class, has_host_vectors=bool(tasks))
            try:
                self._tasks = tasks
                solution = self._solve(Training(source, stats, spec, threads), penalty, **options)
            finally:
                del self._tasks
            placement = source.report()
        warn_of_shortage(placement)
        warn_unless_optimal(solution.status, self, stats.coefficient_names)
        rounds_a_bound = any((side.astype("f4") != side).any() for side in penalty.bounds or ())
        dtype = np.float64 if solution.needs_float64 or rounds_a_bound else stats.dtype
        self._set_fitted(solution.coefficients, dtype, stats.classes, stats.names, stats.encoding)
        self._training = {"n_rows": stats.size.n_rows, "scales": scales, "labels": mixed_names(X)}
        if stats.labels is not None:
            self._training["has_many_labels"], self.classes_ = True, np.arange(stats.n_targets)
        if rows.offset is not None:
            self._training["has_offset"] = True
        if stats.words:
            self._training["words"] = list(stats.words)
        if solution.status.is_separated:
            self._training["separating"] = list(solution.status.separating)
        self._fit_kind = stats.kind if stats.kind in DEVICE_KINDS and not is_proxy(X) else "numpy"
        self.fit_report_ = fit_report(solution, placement, threads.size)
        self._set_n_iter(solution.result.n_iter)
        if tasks:
            tasks.finish(solution.coefficients)
        return self

    def _review(self, stats: DataStats) -> None:
        review_levels(stats.encoding, stats.size.n_rows, stats.names)

    def _with_targets(self, reading: Reading) -> Reading:
        return reading._replace(
            has_many_targets=self._has_many_targets, classifies=self._classifies
        )

    def _scales_of(self, source: Source, stats: DataStats) -> np.ndarray | None:
        if not getattr(self, "standardization", False):
            return None
        spec = FitSpec(SQUARES, self._resources(), stats.classes)
        return deviations(source.place(spec), stats.size)

    def _begin(self, X: Any, rows: Rows, stats: DataStats, loss: Loss) -> Tasks | None:
        if not getattr(owner := self._owner or self, "_skl_callbacks", None):
            return None

        def attributes(w: np.ndarray) -> dict[str, Any]:
            model, blank = self.__sklearn_clone__(), self.__sklearn_clone__()
            model._set_fitted(w, stats.dtype, stats.classes, stats.names, stats.encoding)
            fitted = {name: value for name, value in vars(model).items() if name not in vars(blank)}
            return fitted | {"coef_": model._coef, "intercept_": model._intercept}

        start = None
        if stats.n_targets == 1 and not hasattr(self, "cv"):
            warm = self._warm_start(stats, loss.n_outputs)
            shape = (loss.n_outputs, stats.size.n_columns + 1)
            start = warm.coefficients if warm else np.zeros(shape)
        data = {"X": X, "y": rows.y, "metadata": replace(rows, y=None).given() or None}
        return Tasks(owner, data, attributes, start, self.max_iter)

    def _loss(self, stats: DataStats) -> tuple[Loss, np.ndarray | None]:
        """The loss, and the weight of each class."""
        raise NotImplementedError

    def _solve(self, training: Training, penalty: Penalty) -> Solution:
        start = self._warm_start(training.stats, training.spec.loss.n_outputs)
        return self._minimise(training, training.problem(penalty), start)

    def _minimise(
        self, training: Training, problem: Problem, start: Start | None, tol: float | None = None
    ) -> Solution:
        def observe(step: Iteration, point: Point) -> None:
            if self.verbose:
                print_progress(step, point)
            if self._tasks:
                self._tasks.observe(step, point)

        return solve(
            problem,
            Stopping(self.tol if tol is None else tol, self.max_iter),
            training.threads,
            start,
            observe,
        )

    def _warm_start(self, stats: DataStats, n_outputs: int) -> Start | None:
        if not (getattr(self, "warm_start", False) and hasattr(self, "_coef")):
            return None
        start = stats.encoding.carried_over(self._encoding(), self._coefficients())
        if start.shape != (n_outputs, stats.size.n_columns + 1):
            raise ValueError("warm_start needs as many columns and classes as the fit before had.")
        start[:, -1] *= self.fit_intercept
        return Start(start)

    def _C(self, n_rows: int) -> float:
        if getattr(self, "penalty", "l2") in (None, "none"):
            return math.inf
        divisor = 1 if getattr(self, "penalty_normalized", True) else n_rows
        return getattr(self, "C", 1.0) / divisor

    def _l1_ratio(self) -> float:
        return l1_share(getattr(self, "penalty", "l2"), getattr(self, "l1_ratio", None))

    def _penalty(self, stats: DataStats, scales: np.ndarray | None) -> Penalty:
        intercept = self.intercept_scaling**-2.0 if self.penalized_intercept else 0.0
        return Penalty(
            self._C(stats.size.n_rows),
            intercept if self.fit_intercept else None,
            self._l1_ratio(),
            penalty_factors(getattr(self, "penalty_factors", None), stats),
            bounds_of(self.bounds, self.positive, stats),
            scales,
        )

    def _fitted_penalties(self, stats: DataStats, weight: float) -> list[Penalty]:
        """That of each target, with what a search has chosen."""
        penalty = self._penalty(stats, self._training["scales"])
        names = [name for name in ("C", "l1_ratio") if hasattr(self, f"{name}_")]
        chosen = {name: np.ravel(getattr(self, f"{name}_"))[0] for name in names}
        return [penalty._replace(**chosen)]

    def _warn_of_intercept(self) -> None:
        """To scikit-learn these settings mean a penalised intercept, so they get a word."""
        for name, asks in (
            ("intercept_scaling", self.intercept_scaling != 1),
            ("solver='liblinear'", getattr(self, "solver", None) == "liblinear"),
        ):
            if asks and self.fit_intercept and not self.penalized_intercept:
                message = f"{name} has no effect on the intercept unless penalized_intercept=True."
                warnings.warn(message, stacklevel=4)

    def summary(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        *,
        robust: bool | str = False,
        level: float = 0.95,
        frequency_weights: bool = False,
        offset: Any = None,
        clusters: Any = None,
        columns: Any = None,
        reference: Any = None,
        at: Any = None,
        at_offset: Any = None,
    ) -> Summary:
        """The coefficients with their standard errors, tests and intervals.

        Parameters
        ----------
        X, y, sample_weight, offset
            What the model was fitted to.
        robust : bool, or "HC0" to "HC3"
            Give sandwich errors, which hold even if the model of the noise is wrong. True is HC0.
        level : float
            Of the intervals.
        frequency_weights : bool
            A weight is a count of identical rows. If not, it is a row's precision.
        clusters : a value for each row, or a column's name; or two of either, as a list or a frame
            Give errors that hold even if the rows of a cluster are correlated.
        columns : list of names or positions
            Only these, with no limit on the count of the others' coefficients.
        reference : dict from columns to levels
        at, at_offset : rows like X's, and their offsets
            Also give the intervals of their means.
        """
        model = self._model()
        wanted = columns, reference, at, at_offset
        request = Request.of(robust, clusters is not None, level, frequency_weights, *wanted)
        rows = Rows(y, sample_weight, offset, clusters)
        return summarise(self, model.opened(X, y), rows, request)

    def _known_stats(self) -> DataStats:
        """What the fit found, so that no pass is spent on finding it again."""
        encoding, names = self._encoding(), getattr(self, "feature_names_in_", None)
        classes = np.asarray(self.classes_) if self._classifies else None
        classes = classes[:2] if classes is not None and self._has_many_labels else classes
        n_rows, counts = self._training["n_rows"], encoding.level_counts
        n_values = n_rows * (encoding.width - sum(counts) + len(counts))
        return DataStats(
            Size(n_rows, encoding.width, n_values, bool(counts), bool(counts), counts),
            np.dtype(float),
            "numpy",
            None if names is None else list(names),
            classes,
            np.ones(1 if classes is None else len(classes)),
            encoding,
            1 if self._classifies and not self._has_many_labels else len(self._coefficients()),
            words=dict.fromkeys(self._training.get("words", ()), 1.0) or None,
        )

    @contextmanager
    def _opened_again(self, X: Any, rows: Rows) -> Iterator[Source]:
        """Rows for a fitted model, wherever they lie."""
        model = self._model()
        model.check_offset(rows.offset)
        if rows.offset is not None:
            self._check_offset(len(model.linear.coef))
        reading = self._with_targets(model.encoding.reading)
        reading = reading._replace(features=model.columns.listed())
        with (
            self._source_for(X) as open_source,
            open_threads(self.n_jobs) as threads,
            closing(
                open_source(model.opened(X, rows.y), rows, threads, self._resources(), reading)
            ) as source,
        ):
            yield source

    @contextmanager
    def _placed(self, X: Any, rows: Rows) -> Iterator[DataFit]:
        """The data fit of such rows, with no class weights."""
        with self._opened_again(X, rows) as source:
            known = self._known_stats()
            if isinstance(source, Part):
                self._model().columns.check_count(source.frame.n_columns)
            yield source.place(
                FitSpec(self._loss(known)[0], self._resources(), known.classes, None, known)
            )

    @contextmanager
    def _source_for(self, X: Any) -> Iterator[Callable[..., Source]]:
        yield local_source

    @classmethod
    def from_sklearn(cls, model: Any) -> Self:
        """Ours for a scikit-learn estimator of the same name, with its objective and its fit."""
        from .._compat.conversions import converted

        return converted(cls, model)

    def as_sklearn(self, *, pipeline: bool | None = None, offset: Any = None) -> Any:
        """A fitted scikit-learn estimator that predicts what this one does.

        With `pipeline=True` it is a `Pipeline`, which also reads levels, lists and missing values.
        By default it is one if the model has any of those. The peer takes no offset, so a model
        that was fitted with one needs `offset=0`, and the peer then predicts its rates.
        """
        from .._compat.conversions import to_sklearn

        if not one_of(True, False, None)[0](pipeline):
            raise ValueError(f"pipeline must be True, False or None, not {pipeline!r}.")
        return to_sklearn(self, pipeline, offset)

    def as_cuml(self, *, offset: Any = None) -> Any:
        """A fitted cuML estimator that predicts what this one does. It needs cuML and a GPU."""
        from .._compat.conversions import to_cuml

        check_is_fitted(self)
        return to_cuml(self, offset)

    def _peer(self) -> tuple[str, dict[str, Any]]:
        """The class of scikit-learn's that predicts as this one does, and its settings."""
        raise NotImplementedError

    def _chosen(self, name: str, otherwise: Any) -> Any:
        """A setting, or what cross-validation has made of it."""
        found = vars(self).get(name + "_", otherwise)
        return found if name == "alpha" else float(np.ravel(found)[0])

    def _settings_with_C(self) -> dict[str, Any]:
        C = self._chosen("C", self._C(self._training["n_rows"]))
        return {"C": C, "tol": self.tol, "max_iter": self.max_iter}

    def __sklearn_clone__(self) -> Self:
        parameters = self.get_params(deep=False)
        shared = {
            name: parameters.pop(name)
            for name in ("memory_resource", "client")
            if name in parameters
        }
        other = type(self)(**shared, **clone(parameters, safe=False))
        other.__dict__.update({name: vars(self)[name] for name in ATTACHED if name in vars(self)})
        if hasattr(other, "_metadata_request"):
            other._metadata_request = clone(other._metadata_request, safe=False)
        return other

    def __reduce_ex__(self, protocol: Any) -> Any:
        if type(self) not in PUBLIC:
            return super().__reduce_ex__(protocol)
        return _blank, (type(self).__name__,), self.__getstate__()

    def __getstate__(self) -> dict[str, Any]:
        """A memory resource belongs to one process, so a pickle leaves it behind."""
        state = {name: value for name, value in vars(self).items() if name != "_tasks"}
        return state | {"memory_resource": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(migrated(state, self._get_param_names()))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse, tags.input_tags.allow_nan = True, self.missing == "mean"
        tags.target_tags.multi_output = self._has_many_targets and not self._classifies
        return tags
