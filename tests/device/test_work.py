"""A pass keeps no unit of a card busy for much longer than reading X takes. These are counts."""

import pytest

from benchmarks.classes import probe, topics
from benchmarks.support.work import Case, folded, gaussian, measure, uneven

pytestmark = pytest.mark.emulator


@pytest.mark.parametrize(
    ("make", "limit"),
    [
        (lambda: Case(gaussian(13, 5e5)), 1),
        (lambda: Case(gaussian(20, 1e6), "C", is_weighted=True), 1.25),
        (lambda: Case(gaussian(21, 5e5), types=("f4", "i2")), 1.3),
        (lambda: Case(gaussian(600, 3e5), "C"), 1),
        (lambda: Case(gaussian(600, 3e5), "F"), 1),
        (lambda: Case(uneven(4000, 2000)), 1.25),
        (lambda: Case(probe(0.012, 256, 10), "C"), 1.8),
        (lambda: Case(folded(topics(0.004))), 4),
    ],
    ids=["frame", "weights", "types", "wide rows", "wide columns", "uneven", "classes", "topics"],
)
def test_passes_are_bound_by_memory(make, limit):
    assert measure(make()).figure <= limit


def test_the_naive_port_finds_the_same_optimum_with_more_waits(emulator):
    from benchmarks.device import TOL, library_fit, naive_fit

    workload, waits = gaussian(13, 2e4), []
    fits = lambda: library_fit(workload, "gpu"), lambda: naive_fit(workload, TOL)
    optimum = library_fit(workload, "cpu")[0]
    for fit in fits:
        emulator.counts.clear()
        assert fit()[0] == pytest.approx(optimum, rel=1e-5)
        waits.append(emulator.counts["host_waits"])
    assert waits[1] > 2 * waits[0]


def test_a_wide_gram_matrix_is_mostly_multiply_adds(emulator):
    case = Case(gaussian(191, 4e5), "F")
    emulator.by_kernel.clear()
    measure(case)
    (counts,) = (counts for name, counts in emulator.by_kernel.items() if "dense_gram" in name)
    n_products = counts["launches"] * len(case.workload.y) * 6 * 64**2  # of six pairs of panels
    assert n_products / 32 > 0.6 * counts["warp_instructions"]


def test_float32_passes_leave_the_float64_unit_alone():
    found = measure(Case(gaussian(8, 3e5)))
    assert found.demands["L4 float64"] < 0.2
