"""Vector work that has been asked for. It is launched as one program when anything else is."""

from typing import Any

from ..._tron.vectors import LastEntries
from ..layout import THREADS
from ..runtime.channel import Channel
from ..runtime.kernels import Grid, prepared
from ..runtime.scalars import Pending, Scalars
from . import interpreter as code

LEAST_ENTRIES = 4 * THREADS  # of a block
NO_WORDS, NO_NUMBERS = (0,) * code.MAX_WORDS, (0.0,) * code.MAX_NUMBERS


class Program:
    def __init__(self, shape: tuple[int, int], counter: int, scalars: Scalars, channel: Channel):
        """`counter` is the address of an int64, for the barrier."""
        self.shape, self.counter, self.scalars, self.channel = shape, counter, scalars, channel
        self.grid = Grid(*shape, LEAST_ENTRIES, shared_bytes=code.SHARED_BYTES)
        self.words: list[int] = []
        self.numbers: list[float] = []
        # Since the last barrier: what has been written, and the vectors that threads have read
        # beyond their own entries.
        self.written: set[int] = set()
        self.read: set[int] = set()
        self.is_across = False  # the last step is one of `add_across`
        channel.clear(counter, 8)
        prepared(code.interpreter(), channel.device, self.grid)  # which may run out of memory

    def add(
        self, head: int, results: int, vectors: list[int], written: list[int], constants: tuple
    ) -> None:
        """A step in which a thread keeps to its own entries.

        `written` are the addresses of the vectors and the sums that it changes.
        """
        length = 2 + len(vectors) + len(constants)
        self._make_room(length, len(constants))
        words, numbers, waits = [results, *vectors], self.numbers, not self.read.isdisjoint(written)
        read = []
        for constant in constants:
            if isinstance(constant, Pending) and constant.round == self.scalars.round:
                waits |= constant.address in self.written
                words.append(constant.address | code.FOR_EACH_ROW * (constant.count > 1))
            elif isinstance(constant, LastEntries):
                read.append(address := constant.vector.address)
                waits |= address in self.written
                words.append(address + 8 * (self.shape[1] - 1) | code.LAST_ENTRIES)
            else:
                words.append(~len(numbers))
                numbers.append(float(constant))
        self._append(head | len(vectors) << code.N_VECTORS, words, waits)
        self.written.update(written)
        self.read.update(read)

    def add_across(self, kind: int, words: list[int]) -> None:
        """A step that reads and writes in an order of its own, and so needs two barriers."""
        self._make_room(1 + len(words), 0)
        self._append(kind, words, bool(self.words))
        self.is_across = True

    def _make_room(self, n_words: int, n_numbers: int) -> None:
        if (
            len(self.words) + n_words > code.MAX_WORDS
            or len(self.numbers) + n_numbers > code.MAX_NUMBERS
        ):
            self.launch()

    def _append(self, head: int, words: list[int], waits: bool) -> None:
        if waits := waits or self.is_across:
            self.written.clear()
            self.read.clear()
        self.words.append(head | 1 + len(words) << code.LENGTH | waits << code.WAITS)
        self.words += words
        self.is_across, self.channel.backlog = False, self.launch

    def launch(self) -> None:
        words, numbers = self.words, self.numbers
        self.words, self.numbers, self.written, self.read = [], [], set(), set()
        self.is_across, self.channel.backlog = False, None
        padded: Any = (*words, *NO_WORDS[len(words) :]), (*numbers, *NO_NUMBERS[len(numbers) :])
        operands = *padded, len(words), self.shape, self.counter
        self.channel.launch(code.interpreter(), self.grid, *operands)
