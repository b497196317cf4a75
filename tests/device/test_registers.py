import pytest

from benchmarks.kernels import ARCHITECTURES, Launched, launched_kernels, usage

pytestmark = pytest.mark.gpu


@pytest.mark.slow
def test_no_kernel_spills_and_the_passes_keep_memory_busy():
    kernels = launched_kernels()
    passes = [kernel for kernel in kernels if kernel.name.split()[0] in ("dense", "sparse")]
    assert len(kernels) > len(passes) > 20
    for kernel in kernels:
        assert ".local" not in kernel.ptx, kernel.name
        for architecture in ARCHITECTURES:
            found = usage(kernel, architecture)
            assert (found.stack, found.spills) == (0, 0), (kernel.name, architecture)
            if kernel in passes:
                assert found.occupancy >= 0.5 or kernel.loads_in_flight >= 8, kernel.name


def test_a_load_is_in_flight_only_until_its_first_use():
    loads = [f"ld.global.f32 %f{n}, [%rd{n}];" for n in range(5)]
    ptx = "\n".join([*loads[:3], "add.f32 %f9, %f1, %f8;", *loads[3:]])
    assert Launched("", ptx, 32, 0).loads_in_flight == 3
