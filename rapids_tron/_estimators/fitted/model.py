"""A fitted model as a value: all that a prediction needs, without the estimator."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..._data.encoding import Encoding, Input
from ..._data.inputs import as_table, is_on_device, is_proxy, is_stored, lies_on_device, unwrapped
from ..._data.outputs import DEVICE_KINDS, as_proxy, chosen_kind
from ..._data.reviews import review_batch
from ..._data.targets import Tally, as_column
from ..._device.runtime import probe
from ..._model import links
from ..._model.prediction import (
    CONTRIBUTIONS,
    LABELS,
    LOG_PROBABILITIES,
    MEANS,
    PROBABILITIES,
    SCORES,
    Linear,
    Prediction,
)
from ..._model.rows import Rows
from ..._placement.fallback import Resources
from ..._placement.frames import open_frame
from ..._placement.moves import deliver, host_arrays, host_vector
from ..._placement.predict import predict, tally_on_device
from ..._placement.targets import device_column, host_offsets, target_columns
from .columns import Columns, called_by_sklearn

OF_EACH_LABEL = {LABELS: links.STEP, PROBABILITIES: links.LOGIT, LOG_PROBABILITIES: links.LOG_LOGIT}
NO_OFFSET = (
    "This {} was fitted with an offset, so it needs one here too. Pass offset=, or offset=0 for "
    "the rates. scikit-learn's searches pass it on only under metadata routing."
)


@dataclass(frozen=True, eq=False)
class Model:
    linear: Linear
    encoding: Encoding
    columns: Columns
    classes: np.ndarray | None = None
    link: int = links.IDENTITY
    has_many_labels: bool = False
    is_one_vs_rest: bool = False  # it is LIBLINEAR's model of many classes, which is no softmax
    needs_offset: bool = False
    # Where and how it predicts.
    resources: Resources = Resources()  # noqa: RUF009
    n_jobs: int | None = None
    output_type: str | None = None

    def of_output(self, at: int) -> "Model":
        """The model of one class's or target's score."""
        coef, intercepts = self.linear
        intercept = np.broadcast_to(intercepts, len(coef))[at]
        return replace(self, linear=Linear(coef[at : at + 1], intercept))

    def by_target(self, y: Any) -> list[tuple["Model", Any]]:
        """Of a regression: a model for each target, with its column of y."""
        columns, n_targets = target_columns(y), len(self.linear.coef)
        if len(columns) != n_targets:
            raise ValueError(f"y has {len(columns)} targets, but the model has {n_targets}.")
        return [(self.of_output(at), column) for at, column in enumerate(columns)]

    def check_offset(self, offset: Any) -> None:
        if offset is None and self.needs_offset:
            raise ValueError(NO_OFFSET.format(self.columns.estimator))

    def input(self, X: Any, offset: Any = None) -> Input:
        self.columns.check_names(X := as_table(X))
        frame = open_frame(X, self.encoding.reading, self.resources)
        self.columns.check_count(frame.n_columns)
        data = self.encoding.apply(frame)
        review_batch(data, self.encoding, frame.columns, host_arrays)
        if offset is None:
            return data
        on_device = data.matrix.on_device and device_column(offset, "offset", frame.n_rows)
        return data._replace(offset=on_device or self._host_offsets(offset, frame.n_rows))

    def _host_offsets(self, offset: Any, n_rows: int) -> np.ndarray:
        return host_offsets(offset, n_rows, self.link in links.OF_EXPOSURES)

    def predict(
        self,
        X: Any,
        kind: int = SCORES,
        labels: np.ndarray | None = None,
        output: str | None = None,
        offset: Any = None,
    ) -> Any:
        if kind != CONTRIBUTIONS:
            self.check_offset(offset)
        if is_stored(X, offset):
            return self._predict_stored(self.opened(X, offset), kind, labels, output, offset)
        data = self.input(X, offset)
        passes_for_host = is_proxy(X) or not data.matrix.on_device
        own_kind = "numpy" if passes_for_host and called_by_sklearn() else data.kind
        is_wrapped = is_proxy(X) and not output and not chosen_kind(self.output_type, "")
        output = output or chosen_kind(self.output_type, own_kind)
        if output in DEVICE_KINDS and output != data.kind and not probe.status().usable:
            # A model from a GPU machine must still predict.
            warnings.warn(f"There is no GPU for a {output} result.", stacklevel=4)
            output = own_kind
        prediction = self.prediction(kind, labels, data.matrix.dtype)
        if is_wrapped and output == "cupy" and prediction.dtype.kind not in "biuf":
            output = "numpy"  # CuPy holds no text
        result = predict(data, self.linear, prediction, output, self.resources, self.n_jobs)
        return as_proxy(result) if is_wrapped and output in DEVICE_KINDS else result

    def prediction(self, kind: int, labels: np.ndarray | None, dtype: Any) -> Prediction:
        """For an X of that type."""
        dtype = np.result_type(dtype, self.linear.coef.dtype) if labels is None else labels.dtype
        if kind == CONTRIBUTIONS:
            return Prediction(kind, dtype, owners=self.encoding.owners)
        if self.has_many_labels and kind != SCORES:
            return Prediction(MEANS, dtype, link=OF_EACH_LABEL[kind])
        link = self.link if kind == MEANS else links.IDENTITY
        has_exposure = self.link in links.OF_EXPOSURES
        return Prediction(kind, dtype, labels, self.is_one_vs_rest, link, None, has_exposure)

    def opened(self, X: Any, y: Any = None) -> Any:
        """A `StoredTable`, if X is one to be read by its columns' names; or else X."""
        if not is_stored(X, y):
            return X
        from ..._files.cells import kinds_of
        from ..._files.stored.opening import open_table

        return open_table(X, kinds_of(self.encoding, self.columns.listed()))

    def _predict_stored(
        self, stored: Any, kind: int, labels: Any, output: str | None, offset: Any
    ) -> Any:
        from ..._sums.stream import read_tables

        is_named = isinstance(offset, str) and offset in stored.types
        if not (is_named or offset is None or isinstance(offset, int | float)):
            raise ValueError(
                f"With a Dataset or a path, offset must name one of its columns: {stored.names}."
            )
        features = [name for name in stored.names if name not in (*stored.hidden, offset)]
        names = self.columns.listed() or features
        if missing := [name for name in names if name not in stored.types]:
            raise ValueError(f"The Dataset lacks the model's columns {missing}.")
        parts = []
        for table in read_tables(stored, names + [offset] * (is_named and offset not in names)):
            offsets = table[offset] if is_named else offset
            parts.append(self.predict(table.select(names), kind, labels, "numpy", offsets))
        if not parts:
            raise ValueError("The Dataset has no rows.")
        values = np.concatenate(parts)
        output = output or chosen_kind(self.output_type, "arrow")
        by_output = np.atleast_2d(values.T)
        return deliver(by_output, values.ndim == 1, output, None, self.resources.resource)

    def tally(self, X: Any, rows: Rows) -> Tally:
        """What its accuracy or its R² follows from. R² is against the intercept and the offset."""
        self.check_offset(rows.offset)
        X = self.opened(X, rows.y)
        if tally := self._tally_on_device(X, rows):
            return tally
        truth, weights, offset = self.truth(X, rows)
        if self.classes is None:
            predictions = self.predict(X, output="numpy", offset=rows.offset)
            truth = as_column(truth, "y", len(predictions))
            return Tally.of_residuals(truth, predictions, weights, offset)
        labels = self.predict(X, LABELS, self.classes, "numpy", rows.offset)
        if not self.has_many_labels:
            truth = as_column(truth, "y", len(labels))
        elif truth.shape != labels.shape:
            raise ValueError(f"y has shape {truth.shape}, but the predictions have {labels.shape}.")
        return Tally.of_errors((labels != truth).reshape(len(labels), -1).any(axis=1), weights)

    def _tally_on_device(self, X: Any, rows: Rows) -> Tally | None:
        if is_stored(X) or self.has_many_labels or not is_on_device(unwrapped(rows.y)):
            return None
        if not lies_on_device(X):
            return None
        data, rows = self.input(X, rows.offset), replace(rows, offset=None)
        return tally_on_device(data, self.linear.joined(), self.classes, rows, self.resources)

    def truth(self, X: Any, rows: Rows) -> tuple[Any, Any, Any]:
        """y, the weights and the offsets, on the host."""
        y, weights, offset = given = rows.y, rows.sample_weight, rows.offset
        if is_stored(X):
            if lacking := [v for v in given if isinstance(v, str) and v not in X.types]:
                raise ValueError(f"The table has no column {lacking[0]!r}: it has {X.names}.")
            y, weights, offset = (X.read([v])[0] if isinstance(v, str) else v for v in given)
            y = X.read(y) if self.has_many_labels and isinstance(y[0], str) else y
        weights = None if weights is None else host_vector(weights, "sample_weight")
        offset = None if offset is None else host_vector(offset, "offset")
        if self.has_many_labels:
            columns = target_columns(y.toarray() if sp.issparse(y) else y)
            return np.column_stack([host_vector(column, "y") for column in columns]), weights, None
        return host_vector(y, "y"), weights, offset
