"""The emulator's checks of blocks that wait for one another."""

import contextlib

import numpy as np
import pytest

from gpu_emulator.plugin import driver  # noqa: F401  first: it must precede every CUDA import

# isort: split
from numba import cuda

from rapids_tron._device.primitives.intrinsics import pointer_at, sync_grid
from rapids_tron._device.runtime.context import DriverError
from rapids_tron._device.runtime.kernels import Grid, Kernel, prepared
from rapids_tron._device.runtime.memory import Workspace

N_BLOCKS = 4


def pass_on(values: int, counter: int, n_waiting: int, n_reading: int) -> None:
    """Each block writes a value, and then copies its neighbour's."""
    own, block = pointer_at(values, np.float64), cuda.blockIdx.y
    if cuda.threadIdx.x == 0:
        own[block] = block
    if block < n_waiting:
        sync_grid(counter)
    if cuda.threadIdx.x == 1 and block < n_reading:
        own[N_BLOCKS + block] = own[(block + 1) % N_BLOCKS]


KERNELS = {flag: Kernel(pass_on, cache=False, is_cooperative=flag) for flag in (False, True)}


@contextlib.contextmanager
def workspace():
    with Workspace(None, None, 0) as space:
        space.reserve({"values": 16 * N_BLOCKS, "counter": 8})
        space.channel.clear(space["counter"], 8)
        yield space


def passed_on(is_cooperative, n_waiting, n_reading=N_BLOCKS):
    with workspace() as space:
        operands = space["values"], space["counter"], n_waiting, n_reading
        space.channel.launch(KERNELS[is_cooperative], Grid(1, N_BLOCKS, 1), *operands)
        return space.channel.fetch(space["values"], 16 * N_BLOCKS).view(float)[N_BLOCKS:]


def test_a_barrier_lets_blocks_read_what_others_wrote():
    assert passed_on(True, N_BLOCKS).tolist() == [1, 2, 3, 0]


@pytest.mark.parametrize(
    ("is_cooperative", "n_waiting", "n_reading", "cause"),
    [
        (True, 0, N_BLOCKS, "race between blocks"),
        (True, 3, 0, "never comes"),
        (False, N_BLOCKS, 0, "only a cooperative launch"),
    ],
)
def test_misuse_is_a_fault(capfd, is_cooperative, n_waiting, n_reading, cause):
    with pytest.raises(DriverError, match="ILLEGAL"):
        passed_on(is_cooperative, n_waiting, n_reading)
    assert cause in capfd.readouterr().err


def test_blocks_that_cannot_all_run_at_once_are_refused(monkeypatch):
    monkeypatch.setattr(Grid, "blocks", lambda grid, n_resident: n_resident + 1)
    prepared.cache_clear()
    with pytest.raises(DriverError, match="TOO_LARGE"):
        passed_on(True, 0)
    prepared.cache_clear()
