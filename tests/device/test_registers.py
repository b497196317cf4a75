import pytest

from benchmarks.kernels import ARCHITECTURES, every_kernel, usage

pytestmark = pytest.mark.gpu


def test_no_kernel_spills_or_uses_local_memory():
    kernels = every_kernel()
    assert len(kernels) > 20
    for name, ptx in kernels.items():
        for architecture in ARCHITECTURES:
            found = usage(ptx, architecture)
            assert (found.stack, found.spills) == (0, 0), (name, architecture)
            assert ".local" not in ptx, name
