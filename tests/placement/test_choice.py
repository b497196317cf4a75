import subprocess
import sys
import warnings

import pytest
from support import problem

from rapids_tron import LogisticRegression
from rapids_tron._device.runtime import probe


def test_a_host_fit_imports_no_cuda_library():
    code = """
import sys, numpy as np, rapids_tron
X = np.random.default_rng(0).normal(size=(50, 3))
rapids_tron.LogisticRegression().fit(X, X[:, 0] > 0).predict_proba(X)
assert not {"cudf", "cupy", "rmm", "cuda.bindings.driver", "numba.cuda"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", code], check=True)


def test_small_host_input_stays_on_the_host():
    report = LogisticRegression().fit(*problem()).fit_report_
    assert (report.backend, report.peak_device_bytes) == ("cpu", 0)
    assert "small" in report.reason


@pytest.mark.gpu
def test_large_host_input_goes_to_the_gpu():
    assert LogisticRegression(tol=0.1).fit(*problem(60_000, 20)).fit_report_.backend == "gpu"


@pytest.mark.usefixtures("any_size_on_gpu")
@pytest.mark.parametrize("broken", [False, True])
def test_without_a_usable_gpu(monkeypatch, broken):
    monkeypatch.setattr(probe, "status", lambda: probe.Status(False, "it is on fire", broken))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        reports = [LogisticRegression().fit(*problem()).fit_report_ for _ in range(2)]
    assert [(report.backend, report.reason) for report in reports] == [("cpu", "it is on fire")] * 2
    assert len(caught) == broken
    with pytest.raises(RuntimeError, match="needs a GPU, but it is on fire"):
        LogisticRegression(backend="gpu").fit(*problem())


def raising(error):
    def call(*arguments):
        raise error

    return call


@pytest.mark.gpu
@pytest.mark.parametrize(
    ("target", "replacement", "reason", "broken"),
    [
        ("importlib.util.find_spec", lambda name: None, "not installed", False),
        ("cuda.bindings.driver.cuInit", raising(RuntimeError("dlopen")), "no NVIDIA driver", False),
        ("cuda.bindings.driver.cuInit", raising(ImportError("ABI")), "do not import", True),
        ("cuda.bindings.driver.cuInit", lambda flags: (100,), "sees no GPU", False),
        ("numba.cuda.is_available", lambda: False, "NVVM", True),
    ],
)
def test_probe_says_why(monkeypatch, target, replacement, reason, broken):
    assert probe.status().usable
    monkeypatch.setattr(target, replacement)
    status = probe.status.__wrapped__()
    assert (status.usable, status.broken) == (False, broken)
    assert reason in status.reason
