"""What bounds a whole fit on any GPU: the device's work, and the host's time in driving it.

It runs on the emulator, whose own time is taken out. No GPU, however fast, can gain more over one
host thread than that thread's time over the time that is left.
"""

import sys
import time
from pathlib import Path

import scipy.sparse as sp
from threadpoolctl import threadpool_limits

from .support.timing import print_table

SIZE = 0.1  # of the problems that a real GPU gets


class Clock:
    """This thread's processor time, but for what it spends within the emulator."""

    def __init__(self, kind):
        self.left_out, self.is_inside = 0.0, False
        for name in ("dispatch", "allocate", "drain"):
            setattr(kind, name, self.leaving_out(getattr(kind, name)))

    def __call__(self):
        return time.thread_time() - self.left_out

    def leaving_out(self, method):
        def call(*arguments):
            if self.is_inside:
                return method(*arguments)
            self.is_inside, before = True, time.thread_time()
            try:
                return method(*arguments)
            finally:
                self.is_inside, self.left_out = False, self.left_out + time.thread_time() - before

        return call


def main(*names):
    sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
    from gpu_emulator import install, work
    from gpu_emulator.driver import Driver

    clock, driver, rows = Clock(Driver), install(), []
    from .gpu import PROBLEMS, on_gpu

    def warm_seconds(model, *data):
        model.set_params(n_jobs=1).fit(*data)
        driver.counts.clear()
        with threadpool_limits(1):
            before = clock()
            model.fit(*data)
            return clock() - before

    for name in names or PROBLEMS:
        problem = PROBLEMS[name](SIZE)
        X, y = problem.data
        alone = warm_seconds(problem.ours("cpu"), X, y)
        driving = warm_seconds(model := problem.ours("gpu"), on_gpu(X), on_gpu(y))
        n_bytes = 8 * X.nnz + X.indptr.nbytes if sp.issparse(X) else X.nbytes
        demands = (work.demands(driver.counts, n_bytes, card) for card in work.CARDS.values())
        n_passes = model.fit_report_.n_passes
        reads = max(n_passes, *(max(own.values()) for own in demands))
        counts = (driver.counts[kind] for kind in ("launches", "host_waits"))
        times = f"{1e3 * driving:.0f}", f"{1e3 * alone:.0f}", f"{alone / driving:.0f}×"
        shape = "{:,} × {:,}".format(*X.shape)
        rows.append([name, shape, f"{n_passes:.0f}", f"{reads:.0f}", *counts, *times])
    header = ["Problem", "X", "Passes", "Reads", "Launches", "Waits", "Driving, ms"]
    print_table([*header, "One thread, ms", "Ceiling"], rows)
