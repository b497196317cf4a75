"""What the plan's methods cost on a card, from its attributes."""

import functools
from typing import NamedTuple

from ..._model.datafit import Costs

# Of the peak rates: a pass's share of the bandwidth, and XᵀDX's of the multiply-adds.
PASS_SHARE, GRAM_SHARE = 0.6, 0.4
LANES = 128  # instructions that a multiprocessor can start in a cycle
SPARSE_GRAM_LENGTH = 4.5  # counted by `python -m benchmarks device`. Atomics bound both
# The host's seconds: to fetch and factor a matrix, for each of width³; and to drive one step.
FACTORING_SECONDS, STEP_SECONDS = 1e-11, 1.5e-4


class Card(NamedTuple):
    bytes_per_second: float
    cycles_per_second: float  # of all its multiprocessors
    float64_slowdown: float

    def costs(self) -> Costs:
        entries_per_second = PASS_SHARE * self.bytes_per_second / 4
        products_per_second = GRAM_SHARE * LANES * self.cycles_per_second
        return Costs(
            2 * products_per_second / entries_per_second,  # only half of the matrix is summed
            SPARSE_GRAM_LENGTH,
            FACTORING_SECONDS * entries_per_second,
            STEP_SECONDS * entries_per_second,
            # Two reads of a float64 factor, and some ten products with each entry.
            turning=4 + 20 * self.float64_slowdown * entries_per_second / products_per_second,
        )


@functools.cache
def card_of(device: int) -> Card:
    from .context import attribute

    own = functools.partial(attribute, device)
    # Clocks are in kHz, and memory moves data twice in a cycle.
    bandwidth = 2e3 * own("MEMORY_CLOCK_RATE") * own("GLOBAL_MEMORY_BUS_WIDTH") / 8
    cycles = 1e3 * own("CLOCK_RATE") * own("MULTIPROCESSOR_COUNT")
    return Card(bandwidth, cycles, own("SINGLE_TO_DOUBLE_PRECISION_PERF_RATIO"))
