import itertools

import pytest

from rapids_tron._solver.shortcuts import Event, Shortcuts, after

EVERY_STATE = [Shortcuts(*flags) for flags in itertools.product([False, True], repeat=6)]


@pytest.mark.parametrize("name", ["float32", "sampled_gram", "truncated_solve"])
def test_a_shortcut_that_has_failed_never_returns(name):
    for event, before in itertools.product(Event, EVERY_STATE):
        assert getattr(after(event, before), name) <= getattr(before, name)


@pytest.mark.parametrize(
    ("events", "changed"),
    [
        ([Event.FAST_PROGRESS], {"old_gram"}),
        ([Event.FAST_PROGRESS, Event.SLOW_PROGRESS], set()),
        ([Event.FAST_PROGRESS, Event.POOR_STEP], {"sampled_gram"}),
        ([Event.FAST_PROGRESS, Event.SHORT_SOLVE, Event.DOUBT], {"float32", "plain_columns"}),
        ([Event.DOUBT, Event.COLUMNS_SEEN], {"float32"}),
        ([Event.SHORT_SOLVE], {"old_means"}),
        ([Event.SHORT_SOLVE, Event.LONG_SOLVE], set()),
        ([Event.HARD_MARGIN], {"truncated_solve"}),
    ],
)
def test_what_events_change(events, changed):
    first = last = Shortcuts()
    for event in events:
        last = after(event, last)
    assert {
        name for name in first._fields if getattr(first, name) != getattr(last, name)
    } == changed
