"""The measure: time of a whole fit at the loosest tolerance that reaches a relative gap of 1e-6."""

import contextlib
import itertools
import math
import multiprocessing
import signal
import subprocess
import tempfile
import time
import warnings
from typing import NamedTuple

GAP = 1e-6
THREADS = 2
LONG_RUN = 8  # seconds, from which one run evens out the noise by itself
TOLERANCES = [10 ** (-half_decades / 2) for half_decades in range(2, 25)]


class Timing(NamedTuple):
    seconds: float
    tol: float
    reached: bool  # if not, `seconds` is a lower bound


def timed(call):
    start = time.perf_counter()
    result = call()
    return time.perf_counter() - start, result


def best_of(repeats, call):
    return min(timed(call)[0] for _ in range(repeats))


def _causes(error):
    while error := error.__cause__:
        yield error


@contextlib.contextmanager
def time_limit(seconds):
    """Compiled code is interrupted only when it next returns to Python."""

    def stop(*_):
        raise TimeoutError

    signal.signal(signal.SIGALRM, stop)
    signal.setitimer(signal.ITIMER_REAL, max(seconds, LONG_RUN) if seconds < math.inf else 0)
    try:
        yield
    except SystemError as error:  # which is how it comes out of Numba's code
        if not any(isinstance(cause, TimeoutError) for cause in _causes(error)):
            raise
        raise TimeoutError from error
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)


def capped(fit, seconds):
    """The same fit in a forked process, which is killed at the limit."""

    def in_child(tol):
        context = multiprocessing.get_context("fork")
        ours, theirs = context.Pipe()
        (child := context.Process(target=lambda: theirs.send(fit(tol)))).start()
        try:
            if not ours.poll(seconds):
                raise TimeoutError
            return ours.recv()
        finally:
            child.kill(), child.join()

    return in_child


def time_to_gap(fit, gap_of, give_up=math.inf):
    """Tighten `fit(tol)` until `gap_of` its result is small. Give up past `give_up` seconds."""

    def attempt(at):
        try:
            with time_limit(1.2 * give_up):
                seconds, result = timed(lambda: fit(TOLERANCES[at]))
        except TimeoutError:
            return Timing(1.2 * give_up, TOLERANCES[at], False), math.inf
        return Timing(seconds, TOLERANCES[at], (gap := gap_of(result)) <= GAP), gap

    with warnings.catch_warnings(action="ignore"):
        at, step, last = 0, 1, math.inf
        while True:
            timing, gap = attempt(at)
            if step == 2 and timing.reached and (looser := attempt(at - 1)[0]).reached:
                timing = looser  # the one that was passed over
            is_over = timing.reached or timing.seconds > give_up
            step = 2 if gap > 100 * GAP else 1
            if is_over or at + step >= len(TOLERANCES) or (gap == last and timing.tol < 1e-7):
                break
            at, last = at + step, gap
        if timing.reached and timing.seconds <= min(give_up, LONG_RUN):
            again = best_of(2, lambda: fit(timing.tol))
            timing = timing._replace(seconds=min(timing.seconds, again))
    return timing


def race(peers, gap_of, give_up=120):
    """Time each peer. One that is already behind the leader is not tightened further."""
    timings, leader = {}, math.inf
    for name, fit in peers.items():
        timings[name] = time_to_gap(fit, gap_of, give_up=min(1.1 * leader, give_up))
        if timings[name].reached:
            leader = min(leader, timings[name].seconds)
    return timings


def fastest(timings):
    return min(
        (name for name in timings if timings[name].reached), key=lambda n: timings[n].seconds
    )


def print_table(header, rows):
    for cells in itertools.chain([header, ["---"] * len(header)], rows):
        print("| " + " | ".join(map(str, cells)) + " |", flush=True)
    print()


def measured_run(command):
    """The wall time, peak resident bytes and output of a command."""
    with tempfile.NamedTemporaryFile("r") as memory:
        # GNU time, because a child's own figure starts from that of the process which forked it.
        wrapped = ["/usr/bin/time", "-f", "%M", "-o", memory.name, *map(str, command)]
        options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
        seconds, done = timed(lambda: subprocess.run(wrapped, **options))
        if done.returncode:
            raise SystemExit(done.stdout)
        return seconds, 1024 * int(memory.read()), done.stdout
