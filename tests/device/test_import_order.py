"""A user imports cuDF first, which gives Numba another allocator than the other tests have."""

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


@pytest.mark.gpu
def test_fits_when_cudf_is_imported_before_numba_has_a_context():
    emulator = "import gpu_emulator.plugin" if "gpu_emulator.plugin" in sys.modules else ""
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    subprocess.run([sys.executable, "-c", emulator + CUDF_FIRST], env=environment, check=True)
