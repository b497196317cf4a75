"""Draws of `random_tables`: the first few, and those that have shown a fault."""

import pytest
import random_tables

ON_THE_HOST = [name for name in random_tables.SOURCES if name != "device"]
# Some libraries take these for another type, such as tuples for lists, or round them.
MAY_BE_REFUSED = {"tuples", "uuids", "ids"}


def check(seed, sources):
    faults, refusals, _ = random_tables.outcomes(seed, sources)
    assert not faults
    assert {kind for kind, *_ in refusals} <= MAY_BE_REFUSED


@pytest.mark.numpy
@pytest.mark.parametrize("seed", [*range(60), 4023])
def test_every_source_gives_the_same_scores(seed):
    check(seed, ON_THE_HOST)


@pytest.mark.gpu
@pytest.mark.needs("cudf")
@pytest.mark.parametrize("seed", range(60, 90))
def test_so_does_the_device(seed):
    check(seed, ["device", "pandas"])
