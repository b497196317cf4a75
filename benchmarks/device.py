"""What each placement asks of the device. The emulator gives counts; a real GPU gives times."""

import functools
import sys

from .race import estimator
from .support import work
from .support.naive import naive_fit
from .support.timing import best_of, print_table
from .support.workloads import STANDARD

TOL = 1e-3
# The share of each workload's rows that the emulator gets.
REDUCED = {
    "higgs": 0.04,
    "psms": 0.04,
    "mnist": 0.01,
    "text": 0.01,
    "wide": 0.01,
    "a9a": 0.1,
    "w8a": 0.1,
    "sms": 0.05,
}


def library_fit(workload, backend):
    report = estimator(workload, tol=TOL, backend=backend).fit(workload.X, workload.y).fit_report_
    return report.objective, report.n_passes, report.peak_device_bytes


def counted(fit, workload):
    counts = sys.modules["gpu_emulator.plugin"].driver.counts
    counts.clear()
    objective, passes, peak = fit()
    bus = counts["bytes_to_device"] + counts["bytes_to_host"]
    efficiency = min(1, counts["bytes_requested"] / counts["bytes_in_sectors"])
    atomics = counts["global_atomics"] / passes / len(workload.y)
    cells = [
        f"{passes:.1f}",
        counts["launches"],
        counts["host_waits"],
        f"{bus / 1e6:.1f}",
        f"{peak / 1e6:.1f}",
    ]
    return objective, [*cells, f"{efficiency:.0%}", f"{atomics:.2f}"]


def clocked(fit, workload):
    objective, passes, peak = fit()
    return objective, [f"{passes:.1f}", f"{peak / 1e6:.1f}", f"{1e3 * best_of(3, fit):.1f}"]


def main(*names, real_gpu=False):
    if not real_gpu:
        work.main(*names)
    rows = []
    for name in [name for name in STANDARD if not names or name in names]:
        workload = STANDARD[name](1.0 if real_gpu else REDUCED[name])
        fits = {
            backend: functools.partial(library_fit, workload, backend)
            for backend in ("gpu", "mixed")
        }
        if name in ("higgs", "text", "a9a"):
            fits["naive"] = functools.partial(naive_fit, workload, TOL)
        optimum = library_fit(workload, "cpu")[0]
        for placement, fit in fits.items():
            objective, cells = (clocked if real_gpu else counted)(fit, workload)
            assert abs(objective / optimum - 1) < 1e-5
            rows.append([name, f"{len(workload.y):,}", placement, *cells])
    counts = [
        "Launches",
        "Waits",
        "MB over the bus",
        "Peak MB",
        "Sector efficiency",
        "Atomics a row a pass",
    ]
    print_table(
        ["Workload", "Rows", "Placement", "Passes", *(["Peak MB", "ms"] if real_gpu else counts)],
        rows,
    )
