"""`rapids-tron check`: what this machine has, and whether every backend gives the same answer."""

import platform
import time
from argparse import Namespace
from importlib import metadata
from typing import Any

import numpy as np
import scipy.sparse as sp

from .. import __version__
from .._device import probe
from .._estimators.classifiers import LinearSVC, LogisticRegression
from .._runtime.threads import open_team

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
)
TOLERANCE = 1e-8


def _versions() -> str:
    installed = {dist.name.lower(): dist.version for dist in metadata.distributions()}
    names = [name for name in installed if name.split("-cu")[0] in PACKAGES or name in PACKAGES]
    return ", ".join(f"{name} {installed[name]}" for name in sorted(names))


def _problems() -> dict[str, tuple[Any, np.ndarray]]:
    random = np.random.default_rng(0)
    matrices = {
        "dense": random.normal(size=(20_000, 20)),
        "sparse": sp.random(2000, 1500, 0.005, "csr", random_state=np.random.RandomState(0)),
    }
    return {
        name: (X, X @ random.normal(size=X.shape[1]) + random.logistic(size=X.shape[0]) > 0)
        for name, X in matrices.items()
    }


def _fit(kind: Any, backend: str, X: Any, y: np.ndarray) -> tuple[float, float]:
    model = kind(tol=1e-6, backend=backend)
    model.fit(X, y)  # compiles
    start = time.perf_counter()
    return model.fit(X, y).fit_report_.objective, time.perf_counter() - start


def run(arguments: Namespace) -> int:
    print(f"rapids_tron {__version__}, Python {platform.python_version()}, {platform.platform()}")
    print(f"Packages: {_versions()}")
    with open_team(None) as team:
        print(f"Host threads: {team.size}")
    status = probe.status()
    print(f"GPU: {status.reason}" if status.usable else f"GPU: not in use, because {status.reason}")
    if status.usable:
        from .._device.memory import layers, resolve

        print("RMM resource:", " on ".join(type(layer).__name__ for layer in layers(resolve(None))))
    print(f"\n{'model':20}{'data':8}{'backend':9}{'objective':>18}{'seconds':>9}  against cpu")
    n_failed = int(status.broken)
    for layout, (X, y) in _problems().items():
        for kind in (LogisticRegression, LinearSVC):
            reference = None
            for backend in ("cpu", "gpu", "mixed") if status.usable else ("cpu",):
                print(f"{kind.__name__:20}{layout:8}{backend:9}", end="", flush=True)
                try:
                    value, seconds = _fit(kind, backend, X, y)
                except Exception as error:  # any failure belongs in the report
                    n_failed += 1
                    print(f"FAILED: {error!r}")
                    continue
                reference = reference or value
                difference = abs(value / reference - 1)
                verdict = "ok" if difference <= TOLERANCE else "DIFFERENT"
                n_failed += verdict != "ok"
                comparison = "" if backend == "cpu" else f"  {difference:.0e} {verdict}"
                print(f"{value:18.9f}{seconds:9.3f}{comparison}")
    print(f"\nProblems found: {n_failed}")
    return int(n_failed > 0)
