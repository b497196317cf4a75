"""GPU tests run on a real GPU if there is one, and otherwise on the emulator."""

import collections
import contextlib
import functools
import gc
import importlib.util
import itertools
import os
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import HealthCheck, settings
from support import missing

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=40, suppress_health_check=HealthCheck
)
settings.load_profile("seeded")

ABOVE_DATA_FITS = "estimators", "files", "cli"
HAS_RAPIDS = all(importlib.util.find_spec(name) for name in ("cupy", "numba_cuda", "rmm"))
# In another process, because the emulator must be the first CUDA driver that this one loads.
FIND_GPU = "import ctypes, sys; sys.exit(ctypes.CDLL('libcuda.so.1').cuInit(0))"
IS_EMULATED = HAS_RAPIDS and bool(
    subprocess.run([sys.executable, "-c", FIND_GPU], capture_output=True).returncode
)
if IS_EMULATED:
    from gpu_emulator import plugin
    from numba import cuda

    # A context keeps the allocator it is made with. Importing cuDF picks one for Numba that needs
    # the CUDA runtime, so the context is made now, and not by whichever test comes first.
    cuda.current_context()
    importlib.import_module("gpu_emulator.arrays")  # which stands in for cuDF's kernels
else:
    collect_ignore = ["gpu_emulator"]


def pairs_of(item):
    """Each pair of a test's settings, a setting being the values of one `parametrize`."""
    marks = item.iter_markers("parametrize")
    axes = [np.atleast_1d(mark.args[0]).tolist() for mark in marks]
    settings = [tuple((name, id(item.callspec.params[name])) for name in axis) for axis in axes]
    return set(itertools.combinations(settings, 2))


def pytest_collection_modifyitems(config, items):
    """Of a test marked `pairwise`, keep cases until each pair of settings is in one of them."""
    cases, dropped = collections.defaultdict(dict), []
    for item in () if os.environ.get("RAPIDS_TRON_EVERY_CASE") else items:
        if item.get_closest_marker("pairwise"):
            cases[item.function][item] = pairs_of(item)
    for own in cases.values():
        wanted = set().union(*own.values())
        while wanted:
            wanted -= own.pop(max(own, key=lambda item: len(own[item] & wanted)))
        dropped += own
    config.hook.pytest_deselected(items=dropped)
    items[:] = itertools.filterfalse(set(dropped).__contains__, items)


def pytest_collection_finish():
    gc.freeze()  # or every full collection would search all that has been imported


def uses_gpu(item):
    return any(mark.name in ("gpu", "emulator", "real_gpu") for mark in item.iter_markers())


def on_a_roomy_stack(call):
    """CPython maps and unmaps a page whenever a call crosses the end of its 16 KiB of frames, which
    costs the deeply recursive compiler a tenth of its time. One huge frame has room behind it."""
    return call()


on_a_roomy_stack.__code__ = on_a_roomy_stack.__code__.replace(co_stacksize=1 << 16)


def pytest_runtest_setup(item):
    item.runtest = functools.partial(on_a_roomy_stack, item.runtest)
    marks = {mark.name for mark in item.iter_markers()}
    if uses_gpu(item) and not HAS_RAPIDS:
        if os.environ.get("RAPIDS_TRON_HOST_ONLY"):
            pytest.skip("RAPIDS_TRON_HOST_ONLY is set")
        missing("RAPIDS is not installed: add the extra cu13")
    for mark in item.iter_markers("needs"):
        if not importlib.util.find_spec(*mark.args):
            missing(f"{mark.args[0]} is not installed")
    if "emulator" in marks and not IS_EMULATED:
        pytest.skip("only the emulator counts launches and bytes")
    if "real_gpu" in marks and IS_EMULATED:
        pytest.skip("the emulator cannot run cuDF's own kernels")


@contextlib.contextmanager
def skipping_what_is_missing():
    """A borrowed GPU may lack cuDF, cuML or a peer. What imports one is skipped by its name."""
    try:
        yield
    except (ModuleNotFoundError, pytest.Collector.CollectError) as error:
        name = getattr(error.__cause__ or error, "name", None)
        if name in (None, "rapids_tron") or "." in name:
            raise
        missing(f"{name} is not installed")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    with skipping_what_is_missing():
        return (yield)


class Module(pytest.Module):
    def collect(self):
        with skipping_what_is_missing():
            return super().collect()


def pytest_pycollect_makemodule(module_path, parent):
    return Module.from_parent(parent, path=module_path)


@pytest.fixture
def emulator():
    return plugin.driver


@pytest.fixture
def arrays():
    """Makers of real cuDF frames and CuPy arrays."""
    from gpu_emulator import arrays

    return arrays


@pytest.fixture
def counted():
    """An RMM resource that counts its bytes, all of which must be back when the test ends."""
    import rmm

    resource = rmm.mr.StatisticsResourceAdaptor(rmm.mr.CudaMemoryResource())
    yield resource
    if resource.allocation_counts.current_bytes:  # a collection takes longer than most tests
        gc.collect()
    assert resource.allocation_counts.current_bytes == 0


@pytest.fixture
def any_size_on_gpu(monkeypatch):
    """Lets `auto` use the device for host inputs of a test's size."""
    monkeypatch.setattr("rapids_tron._placement.fallback.SMALL_INPUT_VALUES", 0)


def is_about_kernels(item):
    """Above the data fits, a test is so only if it names a backend, or is marked."""
    if item.get_closest_marker("numpy"):
        return False
    if item.path.parent.name not in ABOVE_DATA_FITS or uses_gpu(item):
        return True
    settings = item.callspec.params.values() if hasattr(item, "callspec") else ()
    names_cpu = any(isinstance(setting, str) and setting == "cpu" for setting in settings)
    return names_cpu or bool(item.get_closest_marker("kernels"))


@pytest.fixture(autouse=True)
def small_inputs_use_the_kernels(request, monkeypatch):
    """Or hardly a test would reach them. The other tests get NumPy, as users do."""
    if is_about_kernels(request.node):
        monkeypatch.setattr("rapids_tron._host.reference.MAX_VALUES", 0)


@pytest.fixture(autouse=True)
def an_allocation_for_each_buffer(request, monkeypatch):
    """So that the emulator or compute-sanitizer sees a kernel run over a buffer's end."""
    if uses_gpu(request.node) and not request.node.get_closest_marker("packed"):
        monkeypatch.setattr(
            "rapids_tron._device.runtime.memory._allocations",
            lambda buffers, resource: [(size, {name: size}) for name, size in buffers.items()],
        )


@pytest.fixture(autouse=True)
def host_tests_stay_on_the_host(request, monkeypatch):
    if not uses_gpu(request.node):
        monkeypatch.setattr("rapids_tron._placement.fallback.SMALL_INPUT_VALUES", float("inf"))
