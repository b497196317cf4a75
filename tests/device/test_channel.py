import numpy as np
import pytest

from rapids_tron._data.blocks.arrays import DeviceArray

pytestmark = pytest.mark.gpu


def test_a_driver_error_is_raised_with_its_name():
    from cuda.bindings import driver

    from rapids_tron._device.runtime import context

    def cuMemsetD8Async():
        return (driver.CUresult.CUDA_ERROR_INVALID_VALUE,)

    message = "cuMemsetD8Async failed with CUDA_ERROR_INVALID_VALUE"
    with pytest.raises(context.DriverError, match=message), context.driver_allocation(8):
        context.call(cuMemsetD8Async)


def test_an_empty_array_is_fetched_without_a_copy():
    from rapids_tron._device.runtime.channel import to_host

    fetched = to_host(DeviceArray.packed(0, (0, 3), np.float32, None))
    assert (fetched.shape, fetched.dtype) == ((0, 3), np.float32)
