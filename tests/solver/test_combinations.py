"""Draws of `combinations`: the first few, and those that have shown a fault."""

import combinations_of_families as families
import pytest
from combinations import OF_FAMILIES, SWEEPING, Draw, faults

FOUND = 57, 283, 294, 314, 766, 796, 1000, 1087, 1114, 1118, 1521, 1720, 1811, 2047, 2225, 2516
FOUND += 2562, 2622, 2674, 2955, 3406, 3514, 3784, 4118, 4743, 4772, 5316, 5978, 6290, 6899


def case(seed):
    draw = Draw(seed) if seed < OF_FAMILIES else families.FamilyDraw(seed)
    return pytest.param(
        draw, id=str(seed), marks=[pytest.mark.gpu] * (draw.place in ("gpu", "mixed"))
    )


@pytest.mark.parametrize(
    "draw", [case(seed) for seed in sorted({*range(80), *range(SWEEPING, SWEEPING + 30), *FOUND})]
)
def test_a_draw_has_no_fault(draw):
    assert not faults(draw)[0], draw


@pytest.mark.parametrize("draw", [case(OF_FAMILIES + seed) for seed in range(50)])
def test_a_draw_of_a_family_has_no_fault(draw):
    assert not families.faults(draw)[0], draw
