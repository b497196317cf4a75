"""The data fit of a Dask collection: partitions stay on their workers, and sums come back."""

import asyncio
import collections
import contextlib
import functools
import itertools
import operator
import os
import socket
import sys
import traceback
from collections.abc import Callable, Iterable, Iterator
from typing import Any, cast

from dask.sizeof import sizeof
from distributed import Client, Future, Worker, get_worker, wait

from .._data.frames import Reading
from .._data.inputs import library_of, lies_on_device
from .._model.datafit import DataFit, Forwarding, Query
from .._model.rows import Rows
from .._placement.fallback import BACKENDS, Resources
from .._placement.sources import DataStats, FitSpec, Part, Source
from .._runtime.threads import ThreadPool, thread_count
from .blocks import aligned_blocks, tasks_on, unpacked

FAN_IN = 8  # of the tree that sums the workers' results


class Partition:
    """Lives on a worker. Only its raw data travels, so it can be moved, spilled or rebuilt."""

    def __init__(
        self, block: tuple, resources: Resources, n_threads: int, report: Any = None
    ) -> None:
        self.part: Part | None = None
        self.last_report = report  # from before it was spilled
        self.arguments = block, resources, n_threads
        self.number, self.X, self.fields = block
        self.is_empty = not self.X.shape[0] and not len(self.fields.get("y", ()))
        _is_dask_cuda()

    def __del__(self) -> None:
        if self.part:  # it has been spilled in mid-fit
            self.part.close()

    def __reduce__(self) -> Any:
        return Partition, (*self.arguments, self.report())

    def report(self) -> dict[str, Any] | None:
        return self.part.report() if self.part and self.part.datafit else self.last_report

    def __sizeof__(self) -> int:
        """By which Dask decides what to spill from the host's memory; or dask-cuda, the GPU's."""
        counted = (one for one in self.data if _is_dask_cuda() or not lies_on_device(one))
        return sum(map(sizeof, counted))

    @property
    def data(self) -> list[Any]:
        return [self.X, *self.fields.values()]

    def opened(self, reading: Reading) -> Part:
        if self.part is None:
            _, resources, n_threads = self.arguments
            threads = ThreadPool(n_threads)
            self.part = Part(self.X, Rows(**self.fields), threads, resources, reading=reading)
        return self.part


@functools.cache
def _is_dask_cuda() -> bool:
    """If so, its worker is told which partitions lie on the GPU, or it would never spill them."""
    if module := sys.modules.get("dask_cuda.is_device_object"):
        module.is_device_object.register(Partition, lambda own: any(map(lies_on_device, own.data)))
    return bool(module)


def _partition(block: tuple, resources: Resources, n_jobs: int | None) -> Partition:
    """Only a task can ask for its worker, and a partition is also unpickled outside of one."""
    n_threads = thread_count(n_jobs, get_worker().state.nthreads)
    return Partition((block[0], *unpacked(*block[1:])), resources, n_threads)


def _text_columns(partition: Partition, reading: Reading) -> list[int]:
    """Where such a column is all null, its type no longer shows that it has levels."""
    if library_of(X := partition.X) != "pandas" or not hasattr(X, "columns"):
        return []
    found = list(reading.positions(list(X.columns), X.shape[1]))
    for at, (_, column) in enumerate(X.items()):
        if column.dtype.kind == "O" and (is_there := column.notna().to_numpy()).any():
            found += [at] * isinstance(column.iloc[is_there.argmax()], str)
    return found


def _stats(partition: Partition, reading: Reading, wants_totals: bool) -> DataStats:
    return partition.opened(reading).stats(wants_totals)


def _ask(
    partition: Partition,
    reading: Reading,
    spec: FitSpec,
    positions: dict[int, int],
    call: Callable[[DataFit, Query], Any],
    query: Query,
) -> Any:
    part = partition.opened(reading)
    part.position = positions[partition.number]
    return call(datafit := part.place(spec), datafit.within(query))


def _length(partition: Partition, reading: Reading) -> list[tuple[int, int]]:
    return [(partition.number, partition.X.shape[0])]


def _finish(partition: Partition, reading: Reading) -> list[dict[str, Any]]:
    report = partition.report()
    if partition.part:
        partition.part.close()
    partition.part = partition.last_report = None
    return [report | {"worker": (socket.gethostname(), os.getpid())}] if report else []


def _total(values: Any) -> Any:
    present = [value for value in values if value is not None]
    return functools.reduce(operator.add, present) if present else None


def _on_worker(partitions: Iterable[Partition], call: Callable[..., Any], *arguments: Any) -> Any:
    total = None
    for partition in partitions:
        try:
            total = total if partition.is_empty else _total([total, call(partition, *arguments)])
        except Exception as error:
            # A traceback would keep the data alive for as long as anything holds the error.
            cause: BaseException | None = error
            while cause:
                traceback.clear_frames(cause.__traceback__)
                cause = cause.__context__
            number, partition, partitions = partition.number, None, ()  # type: ignore[assignment]
            if isinstance(error, ValueError):
                raise ValueError(f"In partition {number}: {error}") from None
            raise
    return total


def _is_resident(store: Any, key: Any) -> bool:
    """In dask-cuda's store, `fast` is the host's memory, to which a GPU's partitions spill."""
    if key in getattr(store, "device_keys", ()):
        return key in store.device
    return key in getattr(store, "fast", store) or key in getattr(store, "others", ())


def _held(worker: Worker, keys: list[Any]) -> Iterator[Partition]:
    """One at a time, so that the others can stay spilled. Those in memory come first."""
    store, loop = worker.data, cast(Any, worker.loop).asyncio_loop

    async def read_back(key: Any) -> Any:
        # The worker checks its memory too seldom for a pass, and then pauses only tasks.
        if worker.memory_manager.memory_limit:
            await worker.memory_manager.memory_monitor(worker)
        return store[key]

    for key in sorted(keys, key=lambda key: not _is_resident(store, key)):
        if _is_resident(store, key):
            yield cast(Partition, store[key])
        else:
            yield asyncio.run_coroutine_threadsafe(read_back(key), loop).result()


def _by_keys(keys: list[Any], *work: Any) -> Any:
    return _on_worker(_held(get_worker(), keys), *work)


async def _directly(keys: dict[str, list[Any]], *work: Any, dask_worker: Worker) -> Any:
    """Runs on the worker's event loop, and so hands the work to its threads."""
    partitions = _held(dask_worker, keys[dask_worker.address])
    return await asyncio.wrap_future(dask_worker.executor.submit(_on_worker, partitions, *work))


class Cluster(Forwarding, Source):
    def __init__(
        self,
        client: Client,
        X: Any,
        rows: Rows,
        threads: ThreadPool,
        resources: Resources,
        reading: Reading,
        n_jobs: int | None,
    ) -> None:
        """`threads` is the client's own, and has no part in the passes."""
        if resources.resource is not None:
            raise ValueError(
                "memory_resource cannot be sent to workers; each uses its current one."
            )
        blocks = [(n, *data) for n, data in enumerate(aligned_blocks(X, rows))]
        self.client, self.reading = client, reading
        self.has_objects = any(kind.kind == "O" for kind in getattr(X, "dtypes", ()))
        self.partitions = client.compute(tasks_on(blocks, _partition, resources, n_jobs))
        self.reports: list[dict[str, Any]] | None = None

    def stats(self, wants_totals: bool) -> DataStats:
        self._wait()
        if self.has_objects and (found := self._sum(_text_columns)):
            self.reading = self.reading._replace(categorical=sorted(set(found)))
        stats = self._sum(_stats, wants_totals)
        if stats is None:
            raise ValueError("X has no rows.")
        self.whole = stats
        return stats

    def place(self, spec: FitSpec) -> "Cluster":
        self._wait()
        self.spec = spec._replace(stats=spec.stats or self.whole)
        return self

    @functools.cached_property
    def positions(self) -> dict[int, int]:
        """Of each partition's first row."""
        lengths = dict(sorted(self._sum(_length) or ()))
        return dict(zip(lengths, itertools.accumulate(lengths.values(), initial=0), strict=False))

    def forward(self, call: Callable[[DataFit, Query], Any], query: Query) -> Any:
        if (total := self._sum(_ask, self.spec, self.positions, call, query)) is None:
            raise ValueError("X has no rows.")
        return total

    def report(self) -> dict[str, Any]:
        """That of the partition which stepped down furthest, with the busiest worker's peak."""
        self.reports = reports = self._sum(_finish) or []
        peaks: collections.Counter[str] = collections.Counter()
        for report in reports:
            peaks[report.pop("worker")] += report["peak_device_bytes"]
        unknown = {"backend": "cpu", "reason": "the workers are gone", "needed_device_bytes": None}
        lowest = max(
            reports,
            key=lambda r: (r["needed_device_bytes"] is not None, BACKENDS.index(r["backend"])),
            default=unknown,
        )
        backends = dict(collections.Counter(report["backend"] for report in reports))
        return lowest | {
            "peak_device_bytes": max(peaks.values(), default=0),
            "partitions": backends,
        }

    def close(self) -> None:
        """Release explicitly: after a failure, tracebacks keep the futures and buffers alive."""
        futures = self.partitions
        self.partitions = [one for one in futures if one.status == "finished"]
        if self.reports is None and self.partitions and hasattr(self, "spec"):
            with contextlib.suppress(Exception):  # the first error is the one to show
                self._sum(_finish)
        for future in futures:
            future.release()

    def _wait(self) -> None:
        with self.client.as_current():
            wait(self.partitions)  # so that each has a place

    def _sum(self, call: Callable[..., Any], *arguments: Any) -> Any:
        """One call a worker: direct if no tree is needed, as that skips the scheduler's delays.

        After a loss it is a task for each partition, which Dask runs wherever it rebuilds that.
        """
        holders, groups = self.client.who_has(self.partitions), collections.defaultdict(list)
        for partition in self.partitions:
            groups[min(holders.get(partition.key) or [""])].append(partition)
        submit = functools.partial(self.client.submit, pure=False)
        work = call, self.reading, *arguments
        keys = {at: [one.key for one in group] for at, group in groups.items()}
        # The worker has gone, is closing or lacks a partition. Any other cause will recur.
        with contextlib.suppress(OSError, RuntimeError, KeyError):
            if "" not in keys and len(keys) <= FAN_IN:
                sums = self.client.run(_directly, keys, *work, workers=list(keys))
                return _total(sums[at] for at in keys)
            if "" not in keys:
                return self._gather_total(
                    [
                        submit(
                            functools.partial(_by_keys, own),
                            *work,
                            workers=[at],
                            allow_other_workers=True,
                        )
                        for at, own in keys.items()
                    ]
                )
        return self._gather_total([submit(_on_worker, [one], *work) for one in self.partitions])

    def _gather_total(self, futures: list[Future]) -> Any:
        level = futures
        try:
            while len(level) > FAN_IN:
                groups = [level[at : at + FAN_IN] for at in range(0, len(level), FAN_IN)]
                level = [self.client.submit(_total, group, pure=False) for group in groups]
            return _total(self.client.gather(level))
        finally:
            for future in {*futures, *level}:
                future.release()
