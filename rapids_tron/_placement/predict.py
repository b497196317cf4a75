"""Prediction. It is one pass, so it runs where the data lies, unless the device is full."""

import warnings
from typing import Any

import numpy as np

from .._data.checks import check_finite
from .._data.inputs import Input
from .._data.matrix import Array
from .._data.outputs import DEVICE_KINDS
from .._data.targets import code_type
from .._device.footprint import DeviceMemoryError
from .._host.matrix import HostMatrix
from .._model.links import Link
from .._model.terms import BadIndicesError, NotFiniteError
from .._runtime.threads import open_team
from .ladder import Resources
from .moves import deliver, host_array, host_twin, require_gpu
from .placed import checked_host_input


def predict(
    X: Input,
    coefficients: np.ndarray,
    link: Link,
    kind: str,
    resources: Resources,
    n_jobs: int | None,
) -> Any:
    values, shortage = None, None
    if X.matrix.on_device and resources.backend != "cpu":
        try:
            values = _on_device(X, coefficients, link, resources)
        except DeviceMemoryError as error:
            shortage = str(error)
        except (NotFiniteError, BadIndicesError):
            pass  # the host finds the place and names it
    if shortage and resources.backend == "gpu":
        raise MemoryError(
            f"backend='gpu' cannot predict: {shortage}. backend='auto' would step down."
        )
    if values is None:
        values = _on_host(X, coefficients, link, n_jobs)
    if shortage and kind in DEVICE_KINDS and not _fits(values, resources):
        kind = host_twin(kind)
    if shortage:
        message = f"Short of GPU memory: {shortage}, so host threads predicted a {kind} result."
        warnings.warn(message, stacklevel=4)
    return deliver(
        values, link.width(len(coefficients)) == 1, kind, X.row_index, resources.resource
    )


def _on_device(X: Input, coefficients: np.ndarray, link: Link, resources: Resources) -> Array:
    require_gpu("Predicting on device data")
    from .._device.predict import device_predict

    memory = resources.resource, resources.limit
    if link.labels is None or link.dtype.kind in "biuf":
        return device_predict(X.matrix.blocks[0], coefficients, link, *memory)
    codes: np.ndarray = np.arange(len(link.labels), dtype=code_type(len(link.labels)))
    by_code = Link(link.kind, codes.dtype, codes)
    return link.labels[
        host_array(device_predict(X.matrix.blocks[0], coefficients, by_code, *memory))
    ]


def _on_host(X: Input, coefficients: np.ndarray, link: Link, n_jobs: int | None) -> np.ndarray:
    with open_team(n_jobs) as team:
        X = checked_host_input(X, team)
        scores, is_finite = HostMatrix(X.matrix, team).scores(coefficients)
    if not is_finite:
        check_finite(X)
        raise ValueError("The values of X are so large that the scores overflow float64.")
    return link.apply(scores)


def _fits(values: Array, resources: Resources) -> bool:
    from .._device.memory import result_array

    try:
        result_array(values.shape, values.dtype, resources.resource)
    except DeviceMemoryError:
        return False
    return resources.limit is None or values.nbytes <= resources.limit
