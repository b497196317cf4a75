"""Prediction. It is one pass, so it runs where the data lies, unless the device is full."""

import warnings
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from .._data import cudf_calls
from .._data.blocks.arrays import Array, DeviceArray
from .._data.encoding import Input, check_finite
from .._data.outputs import DEVICE_KINDS, device_result
from .._data.targets import Derived, Tally, code_type
from .._device.runtime.placement import DeviceMemoryError
from .._device.runtime.probe import require_gpu
from .._host.predict import contributions, host_predict, is_few, predict_few
from .._model.datafit import BadIndicesError, NotFiniteError
from .._model.prediction import Linear, Prediction
from .._model.rows import Rows
from .._runtime.threads import ThreadPool, open_threads
from .fallback import Resources
from .moves import deliver, host_array, host_kind
from .placed import checked_host_input
from .targets import ONE, device_columns, distinct_labels, host_offsets, on_device


def predict(
    X: Input,
    model: Linear,
    prediction: Prediction,
    kind: str,
    resources: Resources,
    n_jobs: int | None,
) -> Any:
    values = None
    shortage, text = None, prediction.labels if prediction.dtype.kind not in "biuf" else None
    if text is not None:  # codes are predicted, and then looked up
        codes: np.ndarray = np.arange(len(text), dtype=code_type(len(text)))
        prediction = Prediction(prediction.kind, codes.dtype, codes)
    if X.matrix.on_device and resources.backend != "cpu":
        try:
            values = _on_device(X, model.joined(), prediction, resources, kind)
        except DeviceMemoryError as error:
            shortage = str(error)
        except (NotFiniteError, BadIndicesError):
            pass  # the host finds the place and names it
    if shortage and resources.backend == "gpu":
        raise MemoryError(
            f"backend='gpu' cannot predict: {shortage}. backend='auto' would step down."
        )
    if values is None:
        values = _on_host(X, model, prediction, n_jobs)
    if shortage and kind in DEVICE_KINDS and not _fits(values, X, resources):
        kind = host_kind(kind)
    if shortage:
        message = f"Short of GPU memory: {shortage}, so host threads predicted a {kind} result."
        warnings.warn(message, stacklevel=4)
    is_flat = prediction.width(len(model.coef)) == 1
    delivery = is_flat, kind, X.row_index, resources.resource, X.matrix.arrays
    if text is None:
        return deliver(values, *delivery)
    if kind == "cudf" and isinstance(values, DeviceArray):
        from .._device.runtime.context import device_of
        from .._device.runtime.memory import allocating

        device = device_of(X=[values])
        with suppress(DeviceMemoryError), allocating(values.nbytes, resources.resource, device):
            series = device_result(values, is_flat, kind, X.row_index, device)
            return cudf_calls.decoded(series, text, resources.resource)
    return deliver(text[host_array(values)], *delivery)


def tally_on_device(
    X: Input, coefficients: np.ndarray, classes: Any, rows: Rows, resources: Resources
) -> Tally | None:
    """For X on the device. None, if y or the weights are not there too, or if anything is amiss."""
    n_rows = X.matrix.size.n_rows
    if n_rows < 2 or not (columns := device_columns(rows, n_rows, resources)):
        return None
    from .._device.predict import device_tally

    truth = None
    if classes is None and columns.categories is None:
        truth = Derived(None, ONE, columns.y)
    elif classes is not None and (
        found := on_device(partial(distinct_labels, columns), resources, y=[columns.y])
    ):
        places = {label: at for at, label in enumerate(classes.tolist())}
        truth = Derived(found[0], np.array([places.get(label, -1) for label in found[1].tolist()]))
    try:
        tally = truth and device_tally(X, coefficients, truth, columns.weights, resources)
    except (DeviceMemoryError, NotFiniteError, BadIndicesError):
        return None  # `predict` says what is wrong
    return tally if tally and tally.weight and np.isfinite(tally).all() else None


def _on_device(
    X: Input, coefficients: np.ndarray, prediction: Prediction, resources: Resources, kind: str
) -> Array:
    require_gpu("Predicting on device data")
    from .._device.predict import device_predict

    return device_predict(X, coefficients, prediction, resources, kind == "cupy")


def _on_host(X: Input, model: Linear, prediction: Prediction, n_jobs: int | None) -> np.ndarray:
    if isinstance(X.offset, DeviceArray):
        offsets = host_offsets(host_array(X.offset), len(X.offset), prediction.has_exposure)
        X = X._replace(offset=offsets)
    if prediction.owners is not None:
        values = contributions(X := checked_host_input(X, ThreadPool(1)), model, prediction)
    elif is_few(X.matrix, model):
        X = checked_host_input(X, ThreadPool(1))
        values = predict_few(X, model, prediction)
    else:
        with open_threads(n_jobs) as threads:
            X = checked_host_input(X, threads)
            values = host_predict(X, model.joined(), prediction, threads)
    if values is None:
        check_finite(X)
        raise ValueError("The values of X are so large that the scores overflow float64.")
    return values


def _fits(values: Array, X: Input, resources: Resources) -> bool:
    from .._device.runtime.context import device_of
    from .._device.runtime.memory import result_array

    try:
        device = device_of(X=X.matrix.arrays)
        result_array(values.shape, values.dtype, resources.resource, device, False)
    except DeviceMemoryError:
        return False
    return resources.limit is None or values.nbytes <= resources.limit
