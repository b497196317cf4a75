"""Sums that kernels leave in device memory. Later kernels read them there, so the host waits only
when it needs one itself, and then fetches all that are pending at once."""

from typing import Any

import numpy as np

from .channel import Channel


class Pending:
    """One sum, or a few. `address` holds until the owner starts its next round."""

    __slots__ = "address", "count", "owner", "round", "values"

    def __init__(self, owner: "Scalars", address: int, count: int) -> None:
        self.owner, self.address, self.count, self.round = owner, address, count, owner.round
        self.values: list[float] | None = None

    def fetched(self) -> list[float]:
        if self.values is None:
            self.owner.settle()
        assert self.values is not None
        return self.values

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.array(self.fetched())

    def __float__(self) -> float:
        (value,) = self.fetched()
        return value


class Scalars:
    """The slots are used in turn. When none is left, all are cleared, and a new round starts."""

    def __init__(self, address: int, n_bytes: int, channel: Channel) -> None:
        self.first, self.end, self.channel = address, address + n_bytes, channel
        self.pending: list[Pending] = []
        self.free, self.round = self.end, 0

    def make_room(self, count: int) -> None:
        if self.free + 8 * count > self.end:
            self.settle()
            self.channel.clear(self.first, self.end - self.first)
            self.free, self.round = self.first, self.round + 1

    def claim(self, count: int = 1) -> Pending:
        """Slots that hold zero, for a kernel to add to."""
        self.make_room(count)
        self.pending.append(sums := Pending(self, self.free, count))
        self.free += 8 * count
        return sums

    def settle(self) -> None:
        """If any are pending, wait for all that is queued."""
        if not self.pending:
            return
        first = self.pending[0].address
        values = self.channel.fetch(first, self.free - first).view(float).tolist()
        for one in self.pending:
            at = one.address - first >> 3
            one.values = values[at : at + one.count]
        self.pending = []
