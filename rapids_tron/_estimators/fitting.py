"""The course of a fit, which all estimators share."""

import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np

from .._compat.callbacks import CallbackSupportMixin, Tasks, with_callbacks
from .._data.frames import Reading
from .._data.inputs import is_proxy, is_stored
from .._data.outputs import DEVICE_KINDS
from .._data.reviews import review_levels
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
from .parameters import Rule, check_parameters
from .penalty import bounds_of, l1_share, penalty_factors
from .report import fit_report, print_progress, warn_unless_optimal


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


class Fitting(CallbackSupportMixin, Explaining):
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

    @contextmanager
    def _source_for(self, X: Any) -> Iterator[Callable[..., Source]]:
        yield local_source
