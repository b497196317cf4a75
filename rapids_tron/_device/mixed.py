"""The paper's TRON-SVM-MIX, for any loss: z, I and f on the device, the rest on host threads."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from .._host.datafit import HostDataFit
from .._model.datafit import DataFit, Evaluation, Forwarding, Query
from .._model.rows import Rows
from .backend import DeviceBackend
from .footprint import Footprint
from .runtime.memory import Workspace

T = TypeVar("T")


class MixedDataFit(Forwarding, DeviceBackend):
    def __init__(self, footprint: Footprint, space: Workspace, host: HostDataFit) -> None:
        self.host = host
        super().__init__(footprint, space, host.loss, host.rows, host.X.threads)
        shape = 2, 2 * host.loss.n_outputs, footprint.chunk_rows
        self.inboxes = self.channel.pinned(8 * int(np.prod(shape))).view(np.float64).reshape(shape)

    def set_rows(self, rows: Rows) -> None:
        super().set_rows(rows)
        self.host.set_rows(rows)

    def clear_multipliers(self) -> None:
        super().clear_multipliers()
        self.host.clear_multipliers()

    def evaluate(self, query: Query) -> Evaluation:
        """While the host sums one chunk, the device computes the next and sends its ẑ and D."""
        if query.smoothing and query.smoothing.is_update:
            self.host.evaluate(query)  # a product may have to find its own D
        step, loss = self.footprint.chunk_rows, self.X.scalars.claim()
        job = self.job(query)._replace(staging=self.space["staging"], staging_pitch=step)
        out = self.X.operands(coefficients=self.space["coefficients"], loss=loss.address)
        firsts = range(job.first, max(job.last, 1), step)
        chunks = [range(at, min(at + step, job.last)) for at in firsts]

        def start(index: int) -> Any:
            chunk = job._replace(first=chunks[index].start, last=chunks[index].stop)
            self.X.derive(self.loss, chunk, out, query.precise)
            self.channel.request(job.staging, self.inboxes[index % 2])
            return self.channel.mark()

        self.channel.send(np.asarray(query.coefficients), out.coefficients)
        arrivals, total = [start(0)], None
        for index, rows in enumerate(chunks):
            if index + 1 < len(chunks):
                arrivals.append(start(index + 1))
            self.channel.wait_for(arrivals[index])
            part = self.host.transposed_product(query, rows, self.inboxes[index % 2])
            total = part if total is None else total + part
        assert total is not None
        return replace(total, loss=float(loss), rounding=self.rounding(query))

    def forward(self, call: Callable[[DataFit, Query], T], query: Query) -> T:
        return call(self.host, query)
