"""Host threads. They belong to one fit, so forks and concurrent fits share no state."""

import contextvars
import functools
import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

T = TypeVar("T")

# Waking a thread costs about as much as reading this many values.
MIN_VALUES_PER_THREAD = 150_000
LEAST_LONG_VALUES = 1 << 20  # of a matrix whose eigenvectors take a good part of a second


class ThreadPool:
    """Runs the parts of a job side by side. The split is static, so sums repeat bit for bit."""

    def __init__(self, size: int) -> None:
        self.size = size
        self._executor = ThreadPoolExecutor(max(size - 1, 1), "rapids_tron")

    def parts_for(self, n_values: float) -> int:
        return int(max(1, min(self.size, n_values // MIN_VALUES_PER_THREAD)))

    def run(self, work: Callable[[int], T], n_parts: int) -> list[T]:
        if n_parts == 1:
            return [work(0)]
        others = [self._executor.submit(work, part) for part in range(1, n_parts)]
        try:
            return [work(0), *(other.result() for other in others)]
        except BaseException:
            wait(others)  # kernels hold raw addresses, which must outlive them
            raise

    def over(self, length: int, work: Callable[[slice], T], width: float = 1) -> list[T]:
        """Call `work` on equal slices of `range(length)`, each item being `width` values."""
        n = self.parts_for(length * width)
        return self.run(lambda part: work(slice(length * part // n, length * (part + 1) // n)), n)

    def stream(self, work: Callable[[Any], T], items: Iterable[Any]) -> Iterator[T]:
        """`map` in order, taking only as many items ahead as keep the threads busy."""
        with ThreadPoolExecutor(self.size) as executor:
            pending: deque[Future[T]] = deque()
            for item in items:
                pending.append(executor.submit(work, item))
                if len(pending) > self.size:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()

    def close(self) -> None:
        self._executor.shutdown()


def interruptibly(work: Callable[..., T], matrix: Any, **options: Any) -> T:
    """For a long call of LAPACK's, in which Python would not see Ctrl-C.

    It runs on a thread of its own, which is left to finish if the wait is cut short.
    """
    if matrix.size < LEAST_LONG_VALUES:
        return work(matrix, **options)
    result: Future[T] = Future()

    def run() -> None:
        try:
            result.set_result(work(matrix, **options))
        except Exception as error:
            result.set_exception(error)

    threading.Thread(target=contextvars.copy_context().run, args=[run], daemon=True).start()
    return result.result()


class _BlasHold:
    """Keeps BLAS on one thread while any pool works: its idle threads would spin on our cores."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.holders = 0
        self.held: dict[Any, int] = {}  # each one's own limit
        self.allowed = 1

    def __enter__(self) -> int:
        """Return the thread limit that the user set, with threadpoolctl or the environment."""
        with self.lock:
            if not self.holders:
                pools = _thread_pools("scipy.linalg" in sys.modules)
                limits = {pool: pool.num_threads for pool in pools.lib_controllers}
                self.allowed = min(limits.values(), default=0) or _cpu_count()
                self.held = {p: n for p, n in limits.items() if p.user_api == "blas" and n != 1}
                for pool in self.held:
                    pool.set_num_threads(1)
            self.holders += 1
            return self.allowed

    def __exit__(self, *error: object) -> None:
        with self.lock:
            self.holders -= 1
            if not self.holders:
                self._restore()

    def _restore(self) -> None:
        for pool, limit in self.held.items():
            pool.set_num_threads(limit)

    def reset_in_child(self) -> None:
        if self.holders:
            self._restore()
        self.lock, self.holders = threading.Lock(), 0


@functools.cache
def _thread_pools(has_scipy: bool) -> ThreadpoolController:
    """SciPy brings a BLAS of its own, which a controller from before would not know."""
    return ThreadpoolController()


@functools.cache
def _cpu_count() -> int:
    import joblib  # it knows of a container's quota, but is slow to import

    return joblib.cpu_count()


_blas_hold = _BlasHold()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_blas_hold.reset_in_child)


def thread_count(n_jobs: int | None, available: int) -> int:
    """None is every available thread; negative counts are joblib's, -1 being the same."""
    if n_jobs is None:
        return available
    return max(1, available + 1 + n_jobs) if n_jobs < 0 else n_jobs


@contextmanager
def open_threads(n_jobs: int | None) -> Iterator[ThreadPool]:
    with _blas_hold as allowed:
        threads = ThreadPool(
            n_jobs if n_jobs and n_jobs > 0 else thread_count(n_jobs, min(allowed, _cpu_count()))
        )
        try:
            yield threads
        finally:
            threads.close()
