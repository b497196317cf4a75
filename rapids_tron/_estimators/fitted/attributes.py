"""An estimator's fitted state and attributes."""

from collections.abc import Mapping
from dataclasses import replace
from types import MappingProxyType
from typing import Any, ClassVar
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse as sp
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from ..._data.encoding import Encoding, Names
from ..._data.inputs import as_table
from ..._data.outputs import DEVICE_KINDS, chosen_kind
from ..._data.targets import Tally
from ..._device.runtime import probe
from ..._model import links
from ..._model.prediction import SCORES, Linear
from ..._model.rows import Rows
from ..._placement.fallback import Resources, parse_bytes
from ..._placement.frames import as_input
from ..._placement.moves import deliver, host_array, host_vector
from ..parameters import CommonParameters
from .columns import Columns, called_by_sklearn
from .model import Model

# Restoring many levels, and sorting them, takes far longer than predicting a row.
_encodings: "WeakKeyDictionary[Fitted, tuple[Any, Encoding]]" = WeakKeyDictionary()


class Fitted(BaseEstimator, CommonParameters):
    """The state is kept on the host, so a model holds no device memory and pickles anywhere."""

    _classifies: ClassVar[bool]
    _takes_offset: ClassVar[bool] = False
    # Of the fit's data. `labels` are the columns', if only some of them are text.
    _training: Mapping[str, Any] = MappingProxyType({"n_rows": 1, "scales": None, "labels": None})

    def _resources(self) -> Resources:
        return Resources(self.backend, parse_bytes(self.device_memory_limit), self.memory_resource)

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
        self._set_columns(names, encoding or Encoding.plain(coef.shape[-1]))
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
        if (state := vars(self).get("_columns")) is None:
            return Encoding.plain(self._coef.shape[-1])
        if _encodings.get(self, [None])[0] is not state:
            _encodings[self] = state, Encoding.of_state(state)
        return _encodings[self][1]

    @property
    def coef_names_(self) -> np.ndarray:
        """A label for each column of `coef_`: "age", "embedding[3]" or "city=Oslo"."""
        check_is_fitted(self)
        names = Names(self._encoding(), list(getattr(self, "feature_names_in_", ())))
        return np.array(names.spelled, object)

    def _model(self) -> Model:
        """As the attributes now stand, which a user may have set."""
        self._check_fitted()
        encoding, names = self._encoding(), getattr(self, "feature_names_in_", None)
        return Model(
            self._linear(),
            encoding,
            Columns(type(self).__name__, encoding.n_columns, names, self._training["labels"]),
            np.asarray(self.classes_) if self._classifies else None,
            self._link(),
            self._has_many_labels,
            self._is_one_vs_rest(),
            self._training.get("has_offset", False),
            self._resources(),
            self.n_jobs,
            self.output_type,
        )

    def _check_offset(self, n_outputs: int) -> None:
        if not self._takes_offset or n_outputs > 1:
            many = " with more than two classes, or many labels" * self._takes_offset
            raise ValueError(f"{type(self).__name__} takes no offset{many}.")

    def _link(self) -> int:
        return links.IDENTITY

    def _shaped(self, coef: np.ndarray, intercept: np.ndarray) -> tuple[Any, Any]:
        return coef if self._classifies else coef[0], intercept

    def _no_intercept(self, zeros: np.ndarray) -> Any:
        return 0.0

    def _set_n_iter(self, n_iter: int) -> None:
        self.n_iter_: Any = n_iter

    def _linear(self) -> Linear:
        coef = self._coef.toarray() if sp.issparse(self._coef) else self._coef
        return Linear(coef.reshape(-1, coef.shape[-1]), self._intercept)

    def _coefficients(self) -> np.ndarray:
        return self._linear().joined()

    def _check_fitted(self) -> None:
        if not self.__sklearn_is_fitted__():  # scikit-learn's check takes as long as one row
            check_is_fitted(self)

    def _attribute(self, name: str) -> Any:
        check_is_fitted(self)
        value = vars(self)[name]
        fit_kind = vars(self).get("_fit_kind", "numpy")
        kind = chosen_kind(self.output_type, fit_kind, is_attribute=True)
        is_plain = kind == "numpy" or not isinstance(value, np.ndarray) or called_by_sklearn()
        if is_plain or (kind in DEVICE_KINDS and not probe.status().usable):
            return value
        columns = np.atleast_2d(value.T)
        return deliver(columns, value.ndim == 1, kind, resource=self.memory_resource)

    @property
    def coef_(self) -> Any:
        is_selecting = "_columns" in vars(self) and called_by_sklearn("sklearn.feature_selection.")
        if is_selecting and not self._encoding().is_plain:
            raise ValueError(
                "A feature selector takes each coefficient for a column of X, but columns of "
                "levels or lists have several. Give it an importance_getter, or one-hot encode X."
            )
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
        offset: Any = None,
    ) -> Any:
        model = self._model()
        if offset is not None:
            self._check_offset(len(model.linear.coef))
        return self._predict_by(model, X, kind, labels, output, offset)

    def _predict_by(self, model: Model, X: Any, *arguments: Any) -> Any:
        return model.predict(X, *arguments)

    def _score(self, X: Any, rows: Rows) -> float:
        """The accuracy, or the mean of the targets' R²."""
        model = self._model()
        if rows.offset is not None:
            self._check_offset(len(model.linear.coef))
        if self._classifies:
            return self._tally(model, X, rows, rows.y).score(True)
        X = as_table(model.opened(X, rows.y))  # a reader can be read only once
        tallies = [self._tally(own, X, rows, y) for own, y in model.by_target(rows.y)]
        return float(np.mean([tally.score(False) for tally in tallies]))

    def _tally(self, model: Model, X: Any, rows: Rows, y: Any) -> Tally:
        """`y` is one of the rows' targets."""
        return model.tally(X, replace(rows, y=y))

    @property
    def _has_many_labels(self) -> bool:
        return self._training.get("has_many_labels", False)

    def _is_one_vs_rest(self) -> bool:
        """Whether this is LIBLINEAR's model of many classes, which is no softmax."""
        return len(getattr(self, "_origin", {}).get("labels") or ()) > 2

    def __sklearn_is_fitted__(self) -> bool:
        return "_coef" in vars(self) and "_intercept" in vars(self)


def _on_host(value: Any, name: str) -> np.ndarray:
    if not hasattr(value, "columns"):
        return host_vector(value, name)
    return np.column_stack([host_array(array) for array in as_input(value).matrix.arrays])
