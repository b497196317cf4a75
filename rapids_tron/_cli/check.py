"""`rapids-tron check`: what this machine has, and whether each kernel agrees with the host."""

import platform
import subprocess
import sys
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from importlib import metadata

import numpy as np

from .. import __version__
from .._data.frames import Coded
from .._device.runtime import probe
from .._placement.moves import host_array
from .._runtime import cache
from .._runtime.threads import open_threads
from .diagnostics import bandwidth
from .diagnostics.exercises import CHECKED, Exercise, Task, on_gpu

PACKAGES = (
    "numpy",
    "scipy",
    "numba",
    "pyarrow",
    "scikit-learn",
    "numba-cuda",
    "rmm",
    "cudf",
    "cuml",
    "cupy",
    "cuda-bindings",
    "cuda-toolkit",
    "dask",
)
TOLERANCE, PREDICTION_TOLERANCE = 1e-6, 5e-3  # float32 data sums its loss in float32


def _versions() -> str:
    installed = {dist.name.lower() for dist in metadata.distributions()}
    names = [name for name in installed if name.split("-cu")[0] in PACKAGES or name in PACKAGES]
    return ", ".join(f"{name} {metadata.version(name)}" for name in sorted(names))


def _compared(exercise: Exercise | Task) -> str:
    """Against the host's results, or with no GPU, only whether the host has any."""
    truth = exercise.run(False)
    if not probe.status().usable:
        return "ok on the host"
    found = exercise.run(True)
    # A row on the boundary may get either label, so the measure is a mean.
    errors = {name: np.mean(abs(found[name] - x)) / np.mean(np.abs(x)) for name, x in truth.items()}
    for name, error in errors.items():
        if not error <= (TOLERANCE if name == "objective" else PREDICTION_TOLERANCE):
            raise ValueError(f"{name} differs from the host's by {error:.1e}")
    return f"ok, within {max(errors.values()):.0e} of the host"


def _stats() -> str:
    """The kernels that only cuDF's categorical and list columns reach."""
    from .._device.column_stats import is_evenly_spaced, used_codes
    from .._device.runtime.context import current_device
    from .._device.runtime.memory import Workspace

    codes = on_gpu(np.array([0, 2, 4, 9], np.int32))
    with Workspace(None, None, current_device()) as space:
        found = [
            *used_codes([Coded(codes, None, range(3))], space)[0],
            *(is_evenly_spaced(codes[:n], 2, space) for n in (3, 4)),
        ]
    if found != [True, False, True, True, True, False]:
        raise ValueError(f"the findings are wrong: {found}")
    return "ok"


def _checks() -> list[tuple[str, Callable[[], str]]]:
    checks: list = [(str(exercise), partial(_compared, exercise)) for exercise in CHECKED]
    checks += [("codes and lists", _stats)] * probe.status().usable
    timed = bandwidth.PASSES if probe.status().usable else ()
    checks += [(name, partial(bandwidth.measure, name)) for name in timed]
    return checks + [("the host's time", bandwidth.latencies)] * bool(timed)


def _is_context_lost() -> bool:
    """A kernel's fault makes every later CUDA call of the process fail."""
    try:
        return probe.status().usable and host_array(on_gpu(np.ones(1)))[0] != 1
    except Exception:
        return True


def run_from(first: int) -> int:
    """Print a line for each check from that one on. Returns how many failed."""
    n_failed, checks = 0, _checks()
    cache.notice.is_wanted = False
    for at, (name, check) in list(enumerate(checks))[first:]:
        print(f"{name:52} ", end="", flush=True)
        try:
            print(check(), flush=True)
        except Exception as error:  # any failure belongs in the report
            n_failed += 1
            print("FAILED:", " ".join(repr(error).split()), flush=True)
            if _is_context_lost():
                rest = f"import sys; from {__name__} import run_from; sys.exit(run_from({at + 1}))"
                return n_failed + abs(subprocess.run([sys.executable, "-c", rest]).returncode)
    return n_failed


def _resource() -> str:
    from .._device.runtime.memory import layers, resolve

    return " on ".join(type(layer).__name__ for layer in layers(resolve(None)))


def _driver() -> str:
    from cuda.bindings import driver

    from .._device.runtime.context import call, current_device, entered

    with entered(current_device()):
        _, free, total = driver.cuMemGetInfo()
    major, minor = divmod(call(driver.cuDriverGetVersion), 1000)
    return f"for CUDA {major}.{minor // 10}; {free / 1e9:.1f} of {total / 1e9:.1f} GB are free"


def run(arguments: Namespace) -> int:
    print(f"rapids_tron {__version__}, Python {platform.python_version()}, {platform.platform()}")
    print(f"Packages: {_versions()}")
    with open_threads(None) as threads:
        print(f"Host threads: {threads.size}")
    status = probe.status()
    print(f"GPU: {status.reason}" if status.usable else f"GPU: not in use, because {status.reason}")
    n_failed = int(status.broken)
    for name, describe in (("Driver", _driver), ("RMM resource", _resource)) * status.usable:
        try:
            print(f"{name}: {describe()}")
        except Exception as error:
            n_failed += 1
            print(f"{name}: FAILED: {error!r}")
    print("\nA first run compiles each kernel, which takes a minute or two.", flush=True)
    n_failed += run_from(0)
    print(f"\nProblems found: {n_failed}")
    return int(n_failed > 0)
