"""What only a real card can tell, beyond the times of fits. Each function returns its report."""

import cProfile
import io
import os
import pstats
import shutil
import subprocess
import sys
import time
from functools import partial

from rapids_tron import LogisticRegression, rescore
from rapids_tron._cli.diagnostics.exercises import on_gpu

from .simulation import search
from .timing import best_of
from .workloads import C, Workload, signs

TIME_PASSES = (
    "from rapids_tron._cli.diagnostics.bandwidth import PASSES, measure\n"
    "for name in PASSES: print(name, measure(name), sep=': ', flush=True)"
)
# Occupancy, the reasons for stalls, and the atomics that reach the L2 cache.
NCU_OPTIONS = (
    "--clock-control none --print-summary per-kernel --kernel-name regex:narrow|sparse|sorted_sums "
    "--section SpeedOfLight --section Occupancy --section WarpStateStats --print-details all "
    "--metrics lts__t_sectors_op_red.sum,lts__t_sectors_op_atom.sum"
)


def host_profile(problem):
    """Where the host's time goes in a short fit. Waits for the device are in `call`."""
    fit = partial(problem.ours("gpu").fit, *map(on_gpu, problem.data))
    fit()
    with cProfile.Profile() as profile:
        fit()
    stats = pstats.Stats(profile, stream=(report := io.StringIO()))
    stats.strip_dirs().sort_stats("tottime").print_stats(20)
    return report.getvalue()


def naive_port(problem, tol):
    """Both start from data on the host."""
    from .naive import naive_fit

    workload = Workload(problem.X, signs(problem.y > 0), "logistic")
    model = LogisticRegression(C=C, fit_intercept=False, tol=tol, backend="gpu")
    ours, naive = partial(model.fit, workload.X, workload.y), partial(naive_fit, workload, tol)
    gap = naive()[0] / ours().fit_report_.objective - 1
    times = f"{1e3 * best_of(1, naive):,.1f} ms, and we take {1e3 * best_of(3, ours):,.1f}"
    return f"on {len(problem.y):,} rows, TRON-LR-GPU⁰ takes {times}. Its gap is {gap:.0e}."


def rescoring(n_matches, seconds):
    script = f"from {__name__} import time_rescoring; time_rescoring({n_matches})"
    return _output([[sys.executable, "-c", script]], seconds)


def time_rescoring(n_matches):
    rescore(search(4000), backend="gpu")  # which compiles
    matches, start = search(n_matches), time.perf_counter()
    rescore(matches, backend="gpu")
    print(f"{n_matches:,} matches take {time.perf_counter() - start:.1f} s.")


def counters(seconds):
    if not shutil.which("ncu"):
        return "Nsight Compute is not installed."
    return _output([["ncu", *NCU_OPTIONS.split(), sys.executable, "-c", TIME_PASSES]], seconds)


def earlier_release(seconds):
    if not (folder := os.environ.get("EARLIER")):
        return "EARLIER names no clone."
    fits = "narrow svm wide classes text l1-text"
    commands = [["-c", TIME_PASSES], ["-m", "benchmarks", "gpu", *fits.split()]]
    return _output([[sys.executable, *own] for own in commands], seconds, folder)


def _output(commands, seconds, folder=None):
    """All that they print in that time."""
    end, printed = time.monotonic() + seconds, b"\n"
    options = {"cwd": folder, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    try:
        for command in commands:
            printed += subprocess.run(command, timeout=end - time.monotonic(), **options).stdout
    except subprocess.TimeoutExpired as error:
        printed += (error.output or b"") + b"\nIt ran out of time."
    return printed.decode(errors="replace")
