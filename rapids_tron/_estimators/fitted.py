"""A fitted model: its state, its attributes and its predictions."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from types import MappingProxyType
from typing import Any, ClassVar
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse as sp
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from .._data.encoding import Encoding, Input, Names
from .._data.inputs import as_table, is_on_device, is_proxy, is_stored, lies_on_device, unwrapped
from .._data.outputs import DEVICE_KINDS, as_proxy, chosen_kind
from .._data.targets import Tally
from .._device.runtime import probe
from .._model import links
from .._model.prediction import (
    CONTRIBUTIONS,
    LABELS,
    LOG_PROBABILITIES,
    MEANS,
    PROBABILITIES,
    SCORES,
    Linear,
    Prediction,
)
from .._model.rows import Rows
from .._placement.fallback import Resources, parse_bytes
from .._placement.frames import as_input, open_frame
from .._placement.moves import deliver, host_array, host_vector
from .._placement.predict import predict, tally_on_device
from .._placement.targets import device_column, host_numbers, target_columns
from .columns import called_by_sklearn, check_names, check_width
from .parameters import CommonParameters

OF_EACH_LABEL = {LABELS: links.STEP, PROBABILITIES: links.LOGIT, LOG_PROBABILITIES: links.LOG_LOGIT}
# Restoring many levels takes far longer than predicting a row.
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
        if (state := vars(self).get("_columns")) is None:
            return Encoding(self._coef.shape[-1])
        if _encodings.get(self, [None])[0] is not state:
            _encodings[self] = state, Encoding.of_state(state)
        return _encodings[self][1]

    @property
    def coef_names_(self) -> np.ndarray:
        """A label for each column of `coef_`: "age", "embedding[3]" or "city=Oslo"."""
        check_is_fitted(self)
        names = Names(self._encoding(), list(getattr(self, "feature_names_in_", ())))
        return np.array(names.spelled, object)

    def _input(self, X: Any, offset: Any = None) -> Input:
        encoding = self._encoding()
        check_names(self, X := as_table(X))
        frame = open_frame(X, encoding.reading, self._resources())
        check_width(self, frame.n_columns, encoding.n_columns)
        if offset is not None:
            self._check_offset(len(self._linear().coef))
            own = offset, "offset", frame.n_rows
            offset = device_column(*own) or host_numbers(*own)
        return encoding.apply(frame)._replace(offset=offset)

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
        self._check_fitted()
        if is_stored(X, offset):
            return self._predict_stored(self._opened(X, offset), kind, labels, output, offset)
        data = self._input(X, offset)
        passes_for_host = is_proxy(X) or not data.matrix.on_device
        own_kind = "numpy" if passes_for_host and called_by_sklearn() else data.kind
        is_wrapped = is_proxy(X) and not output and not chosen_kind(self.output_type, "")
        output = output or chosen_kind(self.output_type, own_kind)
        if output in DEVICE_KINDS and output != data.kind and not probe.status().usable:
            # A model from a GPU machine must still predict.
            warnings.warn(f"There is no GPU for a {output} result.", stacklevel=3)
            output = own_kind
        prediction = self._prediction(kind, labels, data.matrix.dtype)
        dtype = prediction.dtype
        if is_wrapped and output == "cupy" and dtype.kind not in "biuf":
            output = "numpy"  # CuPy holds no text
        result = predict(data, self._linear(), prediction, output, self._resources(), self.n_jobs)
        return as_proxy(result) if is_wrapped and output in DEVICE_KINDS else result

    def _prediction(self, kind: int, labels: np.ndarray | None, dtype: Any) -> Prediction:
        """For an X of that type."""
        dtype = np.result_type(dtype, self._coef.dtype) if labels is None else labels.dtype
        if kind == CONTRIBUTIONS:
            return Prediction(kind, dtype, owners=self._encoding().owners)
        if self._has_many_labels and kind != SCORES:
            return Prediction(MEANS, dtype, link=OF_EACH_LABEL[kind])
        link = self._link() if kind == MEANS else links.IDENTITY
        return Prediction(kind, dtype, labels, self._is_one_vs_rest(), link)

    @property
    def _has_many_labels(self) -> bool:
        return self._training.get("has_many_labels", False)

    def _is_one_vs_rest(self) -> bool:
        """Whether this is LIBLINEAR's model of many classes, which is no softmax."""
        return len(getattr(self, "_origin", {}).get("labels") or ()) > 2

    def _opened(self, X: Any, y: Any = None) -> Any:
        """A `StoredTable`, if X is one to be read by its columns' names; or else X."""
        if not is_stored(X, y):
            return X
        from .._files.cells import kinds_of
        from .._files.stored.opening import open_table

        self._check_fitted()
        return open_table(
            X, kinds_of(self._encoding(), list(getattr(self, "feature_names_in_", ())))
        )

    def _predict_stored(
        self, stored: Any, kind: int, labels: Any, output: str | None, offset: Any
    ) -> Any:
        from .._sums.stream import read_tables

        if offset is not None and not (isinstance(offset, str) and offset in stored.types):
            raise ValueError(
                f"With a Dataset or a path, offset must name one of its columns: {stored.names}."
            )
        features = [name for name in stored.names if name not in (*stored.hidden, offset)]
        names = list(getattr(self, "feature_names_in_", features))
        if missing := [name for name in names if name not in stored.types]:
            raise ValueError(f"The Dataset lacks the model's columns {missing}.")
        parts = [
            self._predict(table.select(names), kind, labels, "numpy", offset and table[offset])
            for table in read_tables(stored, names + [offset] * (offset not in (None, *names)))
        ]
        if not parts:
            raise ValueError("The Dataset has no rows.")
        values = np.concatenate(parts)
        output = output or chosen_kind(self.output_type, "arrow")
        by_output = np.atleast_2d(values.T)
        return deliver(by_output, values.ndim == 1, output, None, self.memory_resource)

    def _tally_on_device(self, X: Any, rows: Rows) -> Tally | None:
        check_is_fitted(self)
        if is_stored(X) or self._has_many_labels or not is_on_device(unwrapped(rows.y)):
            return None
        if not lies_on_device(X):
            return None
        data, coefficients = self._input(X, rows.offset), self._coefficients()
        classes = np.asarray(self.classes_) if self._classifies else None
        return tally_on_device(
            data, coefficients, classes, replace(rows, offset=None), self._resources()
        )

    def _by_target(self, y: Any) -> list[tuple[Any, Any]]:
        """A model for each target, with its column of y."""
        return [(self, y)]

    def _truth(self, X: Any, y: Any, weights: Any) -> tuple[np.ndarray, np.ndarray | None]:
        if is_stored(X):
            if lacking := [v for v in (y, weights) if isinstance(v, str) and v not in X.types]:
                raise ValueError(f"The table has no column {lacking[0]!r}: it has {X.names}.")
            y, weights = (X.read([v])[0] if isinstance(v, str) else v for v in (y, weights))
            y = X.read(y) if self._has_many_labels and isinstance(y[0], str) else y
        weights = None if weights is None else host_vector(weights, "sample_weight")
        if self._has_many_labels:
            columns = target_columns(y.toarray() if sp.issparse(y) else y)
            return np.column_stack([host_vector(column, "y") for column in columns]), weights
        return host_vector(y, "y"), weights

    def __sklearn_is_fitted__(self) -> bool:
        return "_coef" in vars(self) and "_intercept" in vars(self)


def _on_host(value: Any, name: str) -> np.ndarray:
    if not hasattr(value, "columns"):
        return host_vector(value, name)
    return np.column_stack([host_array(array) for array in as_input(value).matrix.arrays])
