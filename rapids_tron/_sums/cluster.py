"""The data fit of a Dask collection: partitions stay on their workers, and sums come back."""

import asyncio
import collections
import contextlib
import functools
import operator
import os
import socket
import uuid
from collections.abc import Callable
from typing import Any

import dask
import dask.array as da
import numpy as np
from distributed import Client, Future, Worker, get_worker, wait

from .._data.frames import Reading
from .._model.datafit import DataFit, Forwarding, Query
from .._model.rows import Rows
from .._placement.fallback import BACKENDS, Resources
from .._placement.sources import AS_IT_IS, DataStats, FitSpec, Part, Source
from .._runtime.threads import ThreadPool, thread_count

FAN_IN = 8  # of the tree that sums the workers' results


def blocks_of(collection: Any, name: str) -> list[Any]:
    """The delayed row blocks of a Dask frame, series or array."""
    if not dask.is_dask_collection(collection):
        raise TypeError(f"{name} must be a Dask collection, not {type(collection).__name__}.")
    if isinstance(collection, da.Array):
        return list(whole_rows(collection).to_delayed().ravel())
    return list(collection.to_delayed())


def whole_rows(array: da.Array) -> da.Array:
    return array.rechunk({1: -1}) if array.ndim == 2 and array.numblocks[1] > 1 else array


def aligned_blocks(X: Any, rows: Rows) -> list[tuple[Any, dict[str, Any]]]:
    """For each partition: X, and the fields of its `Rows`, which Dask can look into as a dict."""
    blocks, columns = blocks_of(X, "X"), {}
    for name, vector in rows.given().items():
        are_arrays = isinstance(X, da.Array) and isinstance(vector, da.Array | np.ndarray)
        if are_arrays and np.isfinite([X.shape[0], vector.shape[0]]).all():
            if len(vector) != len(X):
                raise ValueError(f"X has {len(X)} rows, {name} has {len(vector)}.")
            vector = da.asarray(vector).rechunk({0: X.chunks[0]})
        columns[name] = own = blocks_of(vector, name)
        if len(own) != len(blocks):
            raise ValueError(f"X has {len(blocks)} partitions, {name} has {len(own)}.")
    return [(X, {name: own[at] for name, own in columns.items()}) for at, X in enumerate(blocks)]


def tasks_on(blocks: list[tuple[Any, ...]], function: Callable[..., Any], *rest: Any) -> list[Any]:
    """`function(block, *rest)` for each block, to be run where that lies."""
    # Under one name the tasks of many calls would pass for roots, which Dask places anywhere.
    name, delayed = f"{function.__name__}-{uuid.uuid4().hex}", dask.delayed(function)
    return [delayed(block, *rest, dask_key_name=(name, n)) for n, block in enumerate(blocks)]


class Partition:
    """Lives on a worker. Only its raw data travels, so it can be moved, or rebuilt after a loss."""

    def __init__(
        self, block: tuple, resources: Resources, n_threads: int, reading: Reading = AS_IT_IS
    ) -> None:
        self.arguments = block, resources, n_threads, reading
        self.number, X, rows = block
        self.is_empty = not X.shape[0] and not len(rows["y"])

    def __reduce__(self) -> Any:
        return Partition, self.arguments

    @functools.cached_property
    def part(self) -> Part:
        (_, X, rows), resources, n_threads, reading = self.arguments
        return Part(X, Rows(**rows), ThreadPool(n_threads), resources, reading=reading)

    def run(self, call: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return call(self.part, *arguments)
        except ValueError as error:
            raise ValueError(f"In partition {self.number}: {error}") from None


def _partition(
    block: tuple, resources: Resources, n_jobs: int | None, reading: Reading
) -> Partition:
    """Only a task can ask for its worker, and a partition is also unpickled outside of one."""
    return Partition(block, resources, thread_count(n_jobs, get_worker().state.nthreads), reading)


def _stats(part: Part, wants_totals: bool) -> DataStats:
    return part.stats(wants_totals)


def _ask(part: Part, spec: FitSpec, call: Callable[[DataFit, Query], Any], query: Query) -> Any:
    return call(part.place(spec), query)


def _finish(part: Part) -> list[dict[str, Any]]:
    reports = (
        [part.report() | {"worker": (socket.gethostname(), os.getpid())}] if part.datafit else []
    )
    part.close()
    return reports


def _total(values: Any) -> Any:
    present = [value for value in values if value is not None]
    return functools.reduce(operator.add, present) if present else None


def _on_worker(partitions: list[Partition], call: Callable[..., Any], *arguments: Any) -> Any:
    total = None
    for partition in partitions:
        if not partition.is_empty:
            total = _total([total, partition.run(call, *arguments)])
    return total


async def _directly(keys: dict[str, list[Any]], *work: Any, dask_worker: Worker) -> Any:
    """Runs on the worker's event loop, and so hands the work to its threads."""
    partitions = [dask_worker.data[key] for key in keys[dask_worker.address]]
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
        self.client = client
        self.partitions = client.compute(tasks_on(blocks, _partition, resources, n_jobs, reading))
        self.reports: list[dict[str, Any]] | None = None

    def stats(self, wants_totals: bool) -> DataStats:
        self._wait()
        stats = self._sum(_stats, wants_totals)
        if stats is None:
            raise ValueError("X has no rows.")
        self.whole = stats
        return stats

    def place(self, spec: FitSpec) -> "Cluster":
        self._wait()
        self.spec = spec._replace(stats=spec.stats or self.whole)
        return self

    def forward(self, call: Callable[[DataFit, Query], Any], query: Query) -> Any:
        if (total := self._sum(_ask, self.spec, call, query)) is None:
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

        After a loss it is a task, which Dask moves to wherever it rebuilds the partitions.
        """
        holders, groups = self.client.who_has(self.partitions), collections.defaultdict(list)
        for partition in self.partitions:
            groups[min(holders.get(partition.key) or [""])].append(partition)
        if len(groups) <= FAN_IN and "" not in groups:
            keys = {at: [one.key for one in group] for at, group in groups.items()}
            # The worker has gone, is closing or lacks a partition. Any other cause will recur.
            with contextlib.suppress(OSError, RuntimeError, KeyError):
                sums = self.client.run(_directly, keys, call, *arguments, workers=list(keys))
                return _total(sums[at] for at in keys)
        where = [{"workers": [at], "allow_other_workers": True} if at else {} for at in groups]
        return self._gather_total(
            [
                self.client.submit(_on_worker, group, call, *arguments, pure=False, **options)
                for group, options in zip(groups.values(), where, strict=True)
            ]
        )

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
