"""Sums that kernels leave in device memory. Later kernels read them there, so the host waits only
when it needs one itself, and then fetches all that are pending at once."""

from typing import Any

import numpy as np

from .channel import Channel


class Pending:
    """One sum, or a few. `address` holds only until `values` have been fetched."""

    def __init__(self, owner: "Scalars", first: int, count: int) -> None:
        self.owner, self.first, self.count = owner, first, count
        self.address = owner.address + 8 * first
        self.values: np.ndarray | None = None

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        if self.values is None:
            self.owner.settle()
        assert self.values is not None
        return self.values

    def __float__(self) -> float:
        return self.__array__().item()


class Scalars:
    def __init__(self, address: int, n_bytes: int, channel: Channel) -> None:
        self.address, self.capacity, self.channel = address, n_bytes // 8, channel
        self.pending: list[Pending] = []
        self.n_used, self.stale = 0, self.capacity  # slots that are to be cleared before use

    def make_room(self, count: int) -> None:
        if self.n_used + count > self.capacity:
            self.settle()

    def claim(self, count: int = 1) -> Pending:
        """Slots that hold zero, for a kernel to add to."""
        if self.n_used + count > self.capacity:
            self.settle()
        if self.stale:
            self.channel.clear(self.address, 8 * self.stale)
            self.stale = 0
        self.pending.append(sums := Pending(self, self.n_used, count))
        self.n_used += count
        return sums

    def settle(self) -> None:
        """Wait for all that is queued."""
        values = self.channel.fetch(self.address, 8 * self.n_used).view(float)
        self.stale = max(self.stale, self.n_used)
        for one in self.pending:
            one.values = values[one.first : one.first + one.count]
        self.pending, self.n_used = [], 0
