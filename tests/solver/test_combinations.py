"""Draws of `combinations`: the first few, and those that have shown a fault."""

import combinations_of_families as families
import pytest
from combinations import OF_FAMILIES, SWEEPING, UNEVEN, Draw, faults

FOUND = 57, 283, 294, 314, 766, 796, 1000, 1087, 1114, 1118, 1521, 1720, 1811, 2047, 2225, 2516
FOUND += 2562, 2622, 2674, 2955, 3406, 3514, 3784, 4118, 4743, 4772, 5316, 5978, 6290, 6899
FOUND += 5948, 7567, 11595, 12234, 20983, 21152, 21276, 21332, 21547, 21671, 21793, 22275, 22301
FOUND += 22381, 22385, 24712, 25200, 26723, 27577
FOUND_OF_FAMILIES = 20056, 20522, 20981, 20987, 20991, 21652, 21805, 21959, 22346, 24640


def case(seed):
    draw = Draw(seed) if seed < OF_FAMILIES else families.FamilyDraw(seed)
    return pytest.param(
        draw, id=str(seed), marks=[pytest.mark.gpu] * (draw.place in ("gpu", "mixed"))
    )


FIRST = *range(80), *range(UNEVEN, UNEVEN + 20), *range(SWEEPING, SWEEPING + 30)


@pytest.mark.parametrize("draw", [case(seed) for seed in sorted({*FIRST, *FOUND})])
def test_a_draw_has_no_fault(draw):
    assert not faults(draw)[0], draw


@pytest.mark.parametrize(
    "draw", [case(OF_FAMILIES + seed) for seed in (*range(50), *FOUND_OF_FAMILIES)]
)
def test_a_draw_of_a_family_has_no_fault(draw):
    assert not families.faults(draw)[0], draw
