"""What holds for a whole process: CUDA's start, cuDF before Numba's context, and `cudf.pandas`."""

import os
import subprocess
import sys

import pytest

CUDF_FIRST = """
import cudf
import numpy as np
from numba import cuda
from rmm.allocators.numba import RMMNumbaManager
from sklearn import linear_model
from support import host, on_device, problem

from rapids_tron import LogisticRegression

X, y = problem()
truth = linear_model.LogisticRegression(solver="newton-cholesky", tol=1e-10).fit(X, y)
frame = on_device(X)
for backend in ("gpu", "mixed"):
    model = LogisticRegression(backend=backend, tol=1e-10).fit(frame, y)
    np.testing.assert_allclose(host(model.predict_proba(frame)), truth.predict_proba(X), atol=1e-7)
assert isinstance(cuda.current_context().memory_manager, RMMNumbaManager)
"""
# Its real proxies, without its hook on imports.
PROXIES = """
import cudf.pandas._wrappers.pandas
import numpy as np
import pandas as pd
from gpu_emulator import arrays
from gpu_emulator.plugin import driver
from support import host, on_device, problem

from rapids_tron import LogisticRegression

X, y = problem()
truth, real = LogisticRegression(backend="cpu").fit(X, y), (on_device(X), arrays.series(y))
frame, labels = map(cudf.pandas.as_proxy_object, real)
assert type(frame).__module__ == "pandas"
moved = []
for data in (real, (frame, labels)):
    driver.counts.clear()
    model = LogisticRegression().fit(*data)
    assert model.score(*data) == truth.score(X, y)
    moved.append((driver.counts["bytes_to_host"], driver.counts["bytes_to_device"]))
assert moved[0] == moved[1]
assert (model.fit_report_.backend, type(model.coef_)) == ("gpu", np.ndarray)
for method in ("predict", "predict_proba"):
    result = getattr(model, method)(frame)
    assert cudf.pandas.is_proxy_object(result)
    np.testing.assert_allclose(host(result.as_gpu_object()), getattr(truth, method)(X), atol=1e-6)
assert type(model.set_params(output_type="cudf").predict(frame)) is cudf.Series

driver.counts.clear()
on_host = cudf.pandas.as_proxy_object(pd.DataFrame(X).add_prefix("x"))
model = LogisticRegression().fit(on_host, cudf.pandas.as_proxy_object(pd.Series(y)))
np.testing.assert_array_equal(model.predict(on_host), truth.predict(X))
assert driver.counts["bytes_to_device"] == 0
"""
ACCELERATED = """
import pickle

import cuml.accel

cuml.accel.install(disable_uvm=True)

import numpy as np
from sklearn import linear_model
from support import problem

from rapids_tron import LogisticRegression

X, y = problem()
ours = LogisticRegression().fit(X, y)
for peer in (ours.as_sklearn(), pickle.loads(pickle.dumps(ours.as_sklearn()))):
    np.testing.assert_allclose(peer.predict_proba(X), ours.predict_proba(X))
labels = LogisticRegression().fit(X, np.c_[y, X[:, 0] > 0])
np.testing.assert_array_equal(labels.as_sklearn().predict(X), labels.predict(X))
theirs = linear_model.LogisticRegression(warm_start=True).fit(X, y)  # cuML leaves it to the host
np.testing.assert_array_equal(LogisticRegression.from_sklearn(theirs).predict(X), theirs.predict(X))
"""
NOTHING_FIRST = """
from cuda.bindings import driver

from rapids_tron._device.runtime import context

assert driver.cuCtxGetCurrent()[0] == driver.CUresult.CUDA_ERROR_NOT_INITIALIZED
"""


def run(script):
    emulator = "import gpu_emulator.plugin" if "gpu_emulator.plugin" in sys.modules else ""
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    subprocess.run([sys.executable, "-c", emulator + script], env=environment, check=True)


@pytest.mark.gpu
@pytest.mark.needs("cudf")
def test_fits_when_cudf_is_imported_before_numba_has_a_context():
    run(CUDF_FIRST)


@pytest.mark.gpu
@pytest.mark.parametrize(
    "first_call",
    [
        "with context.entered(0): assert context.is_current(0)",
        "assert not context.current_device()",
    ],
)
def test_no_other_library_need_have_started_cuda(first_call):
    run(NOTHING_FIRST + first_call)


@pytest.mark.emulator
def test_cudf_pandas_frames_are_read_in_place_and_proxies_come_back():
    run(PROXIES)


@pytest.mark.gpu
@pytest.mark.needs("cuml")
def test_conversions_under_cuml_accel():
    run(ACCELERATED)
