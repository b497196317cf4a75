from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest

from rapids_tron import Ridge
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


@pytest.mark.parametrize("is_queued", [True, False], ids=["PyTorch", "JAX"])
def test_an_array_that_names_no_stream_is_waited_for(arrays, is_queued):
    from cuda.bindings import driver
    from numba import cuda

    X = np.random.default_rng(0).normal(size=(60, 2))
    model = Ridge(output_type="numpy").fit(X, X.sum(axis=1))
    model.predict(arrays.cupy_array(X))  # loads the kernels
    with cuda.defer_cleanup():
        array, pinned = arrays.device_array(0 * X), cuda.pinned_array_like(X)
        pinned[...], address = X, array.__cuda_array_interface__["data"][0]
        _, stream = driver.cuStreamCreate(driver.CUstream_flags.CU_STREAM_NON_BLOCKING)
        fill = partial(driver.cuMemcpyHtoDAsync, address, pinned.ctypes.data, X.nbytes, stream)
        face = {"shape": X.shape, "typestr": "<f8", "data": (address, True), "version": 2}
        source = SimpleNamespace(__cuda_array_interface__=face)
        if is_queued:
            fill()
        else:
            source.block_until_ready = fill
        assert model.predict(source) == pytest.approx(model.predict(X))


def test_many_arrays_are_read_with_few_waits(arrays, monkeypatch):
    from rapids_tron._device.runtime import channel

    monkeypatch.setattr(channel, "STAGE_BYTES", 512)
    values = [np.arange(n, dtype=kind) for n in (3, 100, 0, 120, 500, 7) for kind in ("f8", "i1")]
    owners = [arrays.cupy_array(own) if len(own) else None for own in values]
    given = [
        DeviceArray.packed(owner.data.ptr, own.shape, own.dtype, owner) if len(own) else own
        for own, owner in zip(values, owners, strict=True)
    ]
    with channel.borrowed(0) as stream:
        stream.follow(None)
        found = stream.read_all(given)
    assert [own.tolist() for own in found] == [own.tolist() for own in values]
