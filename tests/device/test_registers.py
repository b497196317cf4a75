import pytest

from benchmarks.kernels import ARCHITECTURES, launched_kernels, loads_in_flight, usage

pytestmark = pytest.mark.gpu
PASSES = "narrow", "dense", "sparse", "sorted_sums"


@pytest.mark.slow
def test_no_kernel_spills_and_the_passes_keep_memory_busy():
    kernels = launched_kernels()
    passes = [kernel for kernel in kernels if kernel.name.split()[0] in PASSES]
    assert len(kernels) > len(passes) > 20
    for kernel in kernels:
        assert ".local" not in kernel.ptx, kernel.name
        for architecture in ARCHITECTURES:
            found = usage(kernel, architecture)
            assert (found.stack, found.spills) == (0, 0), (kernel.name, architecture)
            if kernel in passes:
                enough = min(8, kernel.width)  # a thread can do no more than load its whole row
                assert found.occupancy >= 0.5 or found.loads_in_flight >= enough, kernel.name


def test_a_load_is_in_flight_only_until_its_first_use():
    loads = [f"LDG.E R{n}, desc[UR4][R2{n}.64] ;" for n in range(5)]
    body = [*loads[:3], "FADD R9, R1, R8 ;", *loads[3:]]
    assert loads_in_flight("\n".join([".L_x_1:", *body, "@P0 BRA `(.L_x_1) ;"])) == 3
    assert loads_in_flight("\n".join(body)) == 0  # what a kernel does once does not count
