"""What all estimators share: the course of a fit, the fitted state and prediction."""

import math
import warnings
from collections.abc import Callable
from contextlib import closing
from typing import Any, ClassVar, Self, TypeVar

import numpy as np
import scipy.sparse as sp
from sklearn.base import BaseEstimator, clone
from sklearn.utils.validation import check_is_fitted

from .. import _blank
from .._data.encoding import Encoding, Input, Names
from .._data.frames import Reading
from .._data.inputs import is_dataset, is_on_device, is_proxy, unwrapped
from .._data.outputs import DEVICE_KINDS, as_proxy, chosen_kind
from .._data.targets import Tally
from .._device import probe
from .._model.links import SCORES, Link
from .._model.losses import Loss
from .._model.penalties import Penalty
from .._placement.frames import as_input, open_frame
from .._placement.ladder import Resources, parse_bytes, warn_of_shortage
from .._placement.moves import deliver, host_array, host_vector
from .._placement.predict import predict, tally_on_device
from .._placement.sources import Part, Recipe, Source, Survey
from .._runtime.threads import Team, open_team
from .._solver.costs import is_narrow
from .._solver.objective import Problem
from .._solver.solve import Solution, solve
from .._solver.start import Start
from .._tron.loop import Stopping
from .columns import called_by_sklearn, check_names, check_width
from .parameters import Rule, check_parameters
from .penalty import bounds_of, l1_share, penalty_factors
from .report import fit_report, print_progress, warn_of_trouble

Kind = TypeVar("Kind", bound=type)
PUBLIC: set[type] = set()
# Since the first release, whose pickles lack them.
ADDED_PARAMETERS = {"categorical_features": None, "missing": "error", "positive": False}
ADDED_PARAMETERS |= dict.fromkeys(("bounds", "penalty_factors", "l1_ratio", "l1_ratios"))
ADDED_PARAMETERS |= {"penalty": "l2"}


def public(kind: Kind) -> Kind:
    """Pickles then name the class as a public one, and outlive any move of private modules."""
    PUBLIC.add(kind)
    return kind


def local_source(
    X: Any,
    y: Any,
    weights: Any,
    classifies: bool,
    team: Team,
    resources: Resources,
    reading: Reading,
) -> Source:
    if is_dataset(X):
        from .._sums.stream import Stream

        return Stream(X, y, weights, classifies, team, reading)
    return Part(X, y, weights, classifies, team, resources, reading=reading)


class LinearModel(BaseEstimator):
    _classifies: ClassVar[bool]
    _has_many_targets: ClassVar[bool] = False
    _rules: ClassVar[dict[str, Rule]] = {}

    C: float
    tol: float
    max_iter: int
    fit_intercept: bool
    penalized_intercept: bool
    intercept_scaling: float
    n_jobs: int | None
    backend: str
    device_memory_limit: int | str | None
    memory_resource: Any
    output_type: str | None
    verbose: int
    categorical_features: Any
    missing: str
    positive: bool
    bounds: Any

    def _store(self, arguments: dict[str, Any]) -> None:
        self.__dict__.update({name: value for name, value in arguments.items() if name != "self"})

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model. If X is a `pyarrow.dataset.Dataset`, y and sample_weight name columns."""
        return self._fit(X, y, sample_weight)

    def _fit(
        self,
        X: Any,
        y: Any,
        weights: Any,
        open_source: Callable[..., Source] = local_source,
        **options: Any,
    ) -> Self:
        check_parameters(type(self).__name__, self.__dict__, self._rules)
        self._warn_of_intercept()
        if y is None:
            name = type(self).__name__
            raise ValueError(f"{name} requires y to be passed, but the target y is None.")
        resources = self._resources()
        reading = Reading(self.categorical_features, self.missing == "mean", self._has_many_targets)
        with (
            open_team(self.n_jobs) as team,
            closing(
                open_source(X, y, weights, self._classifies, team, resources, reading)
            ) as source,
        ):
            survey = source.survey(wants_totals=getattr(self, "class_weight", None) is not None)
            if survey.totals is not None and not survey.totals.any():
                raise ValueError("Every sample_weight is zero; at least one must be non-zero.")
            survey.encoding.review(survey.size.n_rows, survey.names)
            loss, by_class = self._loss(survey)
            recipe = Recipe(loss, is_narrow(survey.size, loss), resources, survey.classes, by_class)
            penalty = self._penalty(survey)
            recipe = recipe._replace(has_host_vectors=self._needs_host_vectors(penalty))
            solution = self._solve(source, survey, recipe, team, penalty, **options)
            placement = source.report()
        warn_of_shortage(placement)
        warn_of_trouble(solution.verdict, self.max_iter, survey.coefficient_names)
        rounds_a_bound = any((side.astype("f4") != side).any() for side in penalty.bounds or ())
        dtype = np.float64 if solution.needs_float64 or rounds_a_bound else survey.dtype
        self._set_fitted(
            solution.coefficients, dtype, survey.classes, survey.names, survey.encoding
        )
        self._fit_kind = survey.kind if survey.kind in DEVICE_KINDS and not is_proxy(X) else "numpy"
        self.fit_report_ = fit_report(solution, placement, team.size)
        self._set_n_iter(solution.result.n_iter)
        return self

    def _loss(self, survey: Survey) -> tuple[Loss, np.ndarray | None]:
        """The loss, and the weight of each class."""
        raise NotImplementedError

    def _solve(
        self, source: Source, survey: Survey, recipe: Recipe, team: Team, penalty: Penalty
    ) -> Solution:
        loss, weight = recipe.loss, None if self._classifies else survey.weight
        problem = Problem(source.place(recipe), survey.size, loss, penalty, weight)
        return self._minimise(problem, team, self._warm_start(survey, loss.n_outputs))

    def _minimise(self, problem: Problem, team: Team, start: Start | None) -> Solution:
        observe = print_progress if self.verbose else None
        return solve(problem, Stopping(self.tol, self.max_iter), team, start, observe)

    def _warm_start(self, survey: Survey, n_outputs: int) -> Start | None:
        if not (getattr(self, "warm_start", False) and hasattr(self, "_coef")):
            return None
        start = self._coefficients()
        if start.shape != (n_outputs, survey.size.n_columns + 1):
            raise ValueError("warm_start needs as many columns and classes as the fit before had.")
        start[:, -1] *= self.fit_intercept
        return Start(start)

    def _C(self) -> float:
        is_off = getattr(self, "penalty", "l2") in (None, "none")
        return math.inf if is_off else float(getattr(self, "C", 1.0))

    def _l1_ratio(self) -> float:
        return l1_share(getattr(self, "penalty", "l2"), getattr(self, "l1_ratio", None))

    def _penalty(self, survey: Survey) -> Penalty:
        intercept = self.intercept_scaling**-2.0 if self.penalized_intercept else 0.0
        return Penalty(
            self._C(),
            intercept if self.fit_intercept else None,
            self._l1_ratio(),
            penalty_factors(getattr(self, "penalty_factors", None), survey),
            bounds_of(self.bounds, self.positive, survey),
        )

    def _needs_host_vectors(self, penalty: Penalty) -> bool:
        return not penalty.is_plain

    def _warn_of_intercept(self) -> None:
        """To scikit-learn these settings mean a penalised intercept, so they get a word."""
        for name, asks in (
            ("intercept_scaling", self.intercept_scaling != 1),
            ("solver='liblinear'", getattr(self, "solver", None) == "liblinear"),
        ):
            if asks and self.fit_intercept and not self.penalized_intercept:
                message = f"{name} has no effect on the intercept unless penalized_intercept=True."
                warnings.warn(message, stacklevel=4)

    def _resources(self) -> Resources:
        return Resources(self.backend, parse_bytes(self.device_memory_limit), self.memory_resource)

    # The fitted state is kept on the host, so a model holds no device memory and pickles anywhere.

    def _set_fitted(
        self,
        coefficients: np.ndarray,
        dtype: Any,
        classes: Any,
        names: list[str] | None,
        encoding: Encoding | None = None,
    ) -> None:
        parts = coefficients[:, :-1].astype(dtype), coefficients[:, -1].astype(dtype)
        coef, intercept = self._shaped(*parts)
        self._coef: Any = coef
        self._intercept: Any = intercept if self.fit_intercept else self._no_intercept(intercept)
        if self._classifies:
            self.classes_ = classes
        self._set_columns(names, encoding or Encoding(coef.shape[-1]))
        self.__dict__.pop("_origin", None)

    def _set_columns(self, names: list[str] | None, encoding: Encoding) -> None:
        self.n_features_in_ = encoding.n_columns
        for outdated in ("feature_names_in_", "_columns"):
            self.__dict__.pop(outdated, None)
        if names is not None:
            self.feature_names_in_ = np.array(names, object)
        if state := encoding.state():
            self._columns = state

    def _encoding(self) -> Encoding:
        if "_columns" in vars(self):
            return Encoding.of_state(self._columns)
        return Encoding(self._coef.shape[-1])

    @property
    def coef_names_(self) -> np.ndarray:
        """A label for each column of `coef_`: "age", "embedding[3]" or "city=Oslo"."""
        check_is_fitted(self)
        names = Names(self._encoding(), list(getattr(self, "feature_names_in_", ())))
        return np.array(names.spelled, object)

    def _input(self, X: Any) -> Input:
        encoding = self._encoding()
        check_names(self, X := unwrapped(X))
        frame = open_frame(X, encoding.reading, self._resources())
        check_width(self, frame.n_columns, encoding.n_columns)
        return encoding.apply(frame)

    def _shaped(self, coef: np.ndarray, intercept: np.ndarray) -> tuple[Any, Any]:
        return coef if self._classifies else coef[0], intercept

    def _no_intercept(self, zeros: np.ndarray) -> Any:
        return 0.0

    def _set_n_iter(self, n_iter: int) -> None:
        self.n_iter_: Any = n_iter

    def _coefficients(self) -> np.ndarray:
        coef = np.atleast_2d(self._coef.toarray() if sp.issparse(self._coef) else self._coef)
        return np.column_stack([coef, np.broadcast_to(self._intercept, len(coef))]).astype(float)

    def _attribute(self, name: str) -> Any:
        check_is_fitted(self)
        value = vars(self)[name]
        kind = chosen_kind(
            self.output_type, vars(self).get("_fit_kind", "numpy"), is_attribute=True
        )
        is_plain = kind == "numpy" or not isinstance(value, np.ndarray) or called_by_sklearn()
        if is_plain or (kind in DEVICE_KINDS and not probe.status().usable):
            return value
        columns = np.atleast_2d(value.T)
        return deliver(columns, value.ndim == 1, kind, resource=self.memory_resource)

    @property
    def coef_(self) -> Any:
        return self._attribute("_coef")

    @coef_.setter
    def coef_(self, value: Any) -> None:
        self._coef = value if sp.issparse(value) else _on_host(value, "coef_")

    @property
    def intercept_(self) -> Any:
        return self._attribute("_intercept")

    @intercept_.setter
    def intercept_(self, value: Any) -> None:
        self._intercept = value if np.isscalar(value) else _on_host(value, "intercept_")

    def _predict(
        self,
        X: Any,
        kind: int = SCORES,
        labels: np.ndarray | None = None,
        output: str | None = None,
    ) -> Any:
        check_is_fitted(self)
        if is_dataset(X):
            return self._predict_dataset(X, kind, labels, output)
        data, coefficients = self._input(X), self._coefficients()
        passes_for_host = is_proxy(X) or not data.matrix.on_device
        own_kind = "numpy" if passes_for_host and called_by_sklearn() else data.kind
        is_wrapped = is_proxy(X) and not output and not chosen_kind(self.output_type, "")
        output = output or chosen_kind(self.output_type, own_kind)
        if output in DEVICE_KINDS and output != data.kind and not probe.status().usable:
            # A model from a GPU machine must still predict.
            warnings.warn(f"There is no GPU for a {output} result.", stacklevel=3)
            output = own_kind
        dtype = (
            np.result_type(data.matrix.dtype, self._coef.dtype) if labels is None else labels.dtype
        )
        link = Link(kind, dtype, labels, self._is_one_vs_rest())
        if is_wrapped and output == "cupy" and dtype.kind not in "biuf":
            output = "numpy"  # CuPy holds no text
        result = predict(data, coefficients, link, output, self._resources(), self.n_jobs)
        return as_proxy(result) if is_wrapped and output in DEVICE_KINDS else result

    def _is_one_vs_rest(self) -> bool:
        """Whether this is LIBLINEAR's model of many classes, which is no softmax."""
        return len(getattr(self, "_origin", {}).get("labels") or ()) > 2

    def _predict_dataset(self, dataset: Any, kind: int, labels: Any, output: str | None) -> Any:
        from .._sums.stream import read_tables

        names = list(getattr(self, "feature_names_in_", dataset.schema.names))
        if missing := [name for name in names if name not in dataset.schema.names]:
            raise ValueError(f"The Dataset lacks the model's columns {missing}.")
        parts = [
            self._predict(table, kind, labels, "numpy") for table in read_tables(dataset, names)
        ]
        if not parts:
            raise ValueError("The Dataset has no rows.")
        values = np.concatenate(parts)
        output = output or chosen_kind(self.output_type, "arrow")
        return deliver(
            np.atleast_2d(values.T), values.ndim == 1, output, None, self.memory_resource
        )

    def _tally_on_device(self, X: Any, y: Any, weights: Any) -> Tally | None:
        check_is_fitted(self)
        if is_dataset(X) or not is_on_device(y := unwrapped(y)):
            return None
        if not (is_on_device(X := unwrapped(X)) or is_on_device(getattr(X, "data", None))):
            return None
        data, coefficients = self._input(X), self._coefficients()
        classes = np.asarray(self.classes_) if self._classifies else None
        return tally_on_device(data, coefficients, classes, y, weights, self._resources())

    def _by_target(self, y: Any) -> list[tuple[Any, Any]]:
        """A model for each target, with its column of y."""
        return [(self, y)]

    def _truth(self, X: Any, y: Any, weights: Any) -> tuple[np.ndarray, np.ndarray | None]:
        if is_dataset(X):
            y, weights = (X.to_table([v])[0] if isinstance(v, str) else v for v in (y, weights))
        weights = None if weights is None else host_vector(weights, "sample_weight")
        return host_vector(y, "y"), weights

    def as_sklearn(self) -> Any:
        """A fitted scikit-learn estimator that predicts what this one does."""
        from .twins import sklearn_twin

        check_is_fitted(self)
        return sklearn_twin(self)

    def as_cuml(self) -> Any:
        """A fitted cuML estimator that predicts what this one does. It needs cuML and a GPU."""
        from .twins import cuml_twin

        check_is_fitted(self)
        return cuml_twin(self)

    def __sklearn_is_fitted__(self) -> bool:
        return "_coef" in vars(self) and "_intercept" in vars(self)

    def __sklearn_clone__(self) -> Self:
        parameters = self.get_params(deep=False)
        shared = {
            name: parameters.pop(name)
            for name in ("memory_resource", "client")
            if name in parameters
        }
        return type(self)(**shared, **clone(parameters, safe=False))

    def __reduce_ex__(self, protocol: Any) -> Any:
        if type(self) not in PUBLIC:
            return super().__reduce_ex__(protocol)
        return _blank, (type(self).__name__,), self.__getstate__()

    def __getstate__(self) -> dict[str, Any]:
        """A memory resource belongs to one process, so a pickle leaves it behind."""
        return vars(self) | {"memory_resource": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        added = ADDED_PARAMETERS.keys() & self._get_param_names()
        self.__dict__.update({name: ADDED_PARAMETERS[name] for name in added} | state)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse, tags.input_tags.allow_nan = True, self.missing == "mean"
        return tags


def _on_host(value: Any, name: str) -> np.ndarray:
    if not hasattr(value, "columns"):
        return host_vector(value, name)
    return np.column_stack([host_array(array) for array in as_input(value).matrix.arrays])
