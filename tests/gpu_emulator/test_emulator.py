"""The emulator's own checks, which also show each RAPIDS call that works on it."""

import math

import numpy as np
import pytest

from gpu_emulator.plugin import driver  # first: it must precede every CUDA import

# isort: split
import rmm
from numba import cuda

pytestmark = pytest.mark.filterwarnings("ignore:.*Grid size")


@pytest.fixture(autouse=True)
def no_hidden_waits():
    """Numba frees in batches, whenever its queue fills, and a free waits for the device."""
    with cuda.defer_cleanup():
        yield


@cuda.jit
def softplus_sum(z, total):
    value = 0.0
    for i in range(cuda.grid(1), z.size, cuda.gridsize(1)):
        value += math.log1p(math.exp(z[i]))
    for offset in (16, 8, 4, 2, 1):
        value += cuda.shfl_down_sync(0xFFFFFFFF, value, offset)
    if cuda.laneid == 0:
        cuda.atomic.add(total, 0, value)


@cuda.jit
def reverse(a, barrier):
    tile = cuda.shared.array(64, np.float64)
    tile[cuda.threadIdx.x] = a[cuda.threadIdx.x]
    if barrier:
        cuda.syncthreads()
    a[cuda.threadIdx.x] = tile[63 - cuda.threadIdx.x]


@cuda.jit
def row_sums(X, out):
    i = cuda.grid(1)
    total = 0.0
    for j in range(X.shape[1]):
        total += X[i, j]
    out[i] = total


class DeviceView:
    def __init__(self, owner, pointer, shape):
        self.owner = owner
        self.__cuda_array_interface__ = {
            "shape": shape,
            "typestr": "<f8",
            "data": (pointer, False),
            "strides": None,
            "version": 3,
        }


def pooled(values, resource):
    buffer = rmm.DeviceBuffer(size=values.nbytes, mr=resource)
    array = cuda.as_cuda_array(DeviceView(buffer, buffer.ptr, values.shape))
    array.copy_to_device(values)
    return array


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_warp_reduction_matches_numpy(dtype):
    z = np.random.default_rng(0).normal(0, 5, 10_001).astype(dtype)
    total = cuda.to_device(np.zeros(1))
    softplus_sum[3, 128](cuda.to_device(z), total)
    assert total.copy_to_host()[0] == pytest.approx(np.logaddexp(0, z.astype("f8")).sum(), rel=1e-7)


def test_missing_barrier_is_a_fault(capfd):
    a = cuda.to_device(np.arange(64.0))
    reverse[1, 64](a, True)
    assert a.copy_to_host()[0] == 63
    reverse[1, 64](a, False)
    with pytest.raises(Exception, match="ILLEGAL_ADDRESS"):
        cuda.synchronize()
    assert "race" in capfd.readouterr().err


def test_write_past_an_allocation_is_a_fault():
    row_sums[1, 32](cuda.to_device(np.ones((32, 4))), cuda.device_array(31))
    with pytest.raises(Exception, match="ILLEGAL_ADDRESS"):
        cuda.synchronize()


def test_async_copy_arrives_only_after_a_wait():
    stream, host = cuda.stream(), cuda.pinned_array(4)
    cuda.to_device(np.ones(4)).copy_to_host(host, stream=stream)
    assert np.isnan(host).all()
    stream.synchronize()
    assert (host == 1).all()


@pytest.mark.parametrize(("order", "waste"), [("F", 1), ("C", 4)])
def test_uncoalesced_reads_are_counted(order, waste):
    X, out = cuda.to_device(np.ones((64, 64), order=order)), cuda.device_array(64)
    driver.counts.clear()
    row_sums[1, 64](X, out)
    cuda.synchronize()
    assert driver.counts["bytes_in_sectors"] / driver.counts["bytes_requested"] == pytest.approx(
        waste, rel=0.02
    )


def test_real_rmm_pool_serves_kernels_and_reaches_its_limit():
    pool = rmm.mr.PoolMemoryResource(rmm.mr.get_current_device_resource(), 1 << 16, 1 << 20)
    driver.counts.clear()
    a = pooled(np.arange(64.0), pool)
    reverse[1, 64](a, True)
    assert a.copy_to_host()[0] == 63
    assert driver.counts["allocations_outside_rmm"] == 0
    with pytest.raises(MemoryError):
        rmm.DeviceBuffer(size=2 << 20, mr=pool)


def test_real_cudf_frame_is_read_in_place():
    import cudf
    import pylibcudf as plc

    values = pooled(np.arange(64.0), rmm.mr.get_current_device_resource())
    column = plc.Column(
        plc.DataType(plc.TypeId.FLOAT64), 64, plc.gpumemoryview(values), None, 0, 0, []
    )
    frame = cudf.DataFrame.from_pylibcudf(plc.Table([column]), {"columns": ["a"]})
    assert frame["a"].null_count == 0
    reverse[1, 64](cuda.as_cuda_array(frame["a"]), True)
    assert values.copy_to_host()[0] == 63


def test_real_cupy_array_is_read_in_place():
    import cupy

    values = pooled(np.arange(64.0), rmm.mr.get_current_device_resource())
    memory = cupy.cuda.UnownedMemory(
        values.__cuda_array_interface__["data"][0], 512, values, device_id=0
    )
    array = cupy.ndarray((64,), "f8", cupy.cuda.MemoryPointer(memory, 0))
    reverse[1, 64](cuda.as_cuda_array(array), True)
    assert values.copy_to_host()[0] == 63


def test_numpy_data_makes_the_round_trip():
    from gpu_emulator import arrays

    X = np.arange(12.0).reshape(4, 3)
    frame = arrays.frame({"a": X[:, 0], "b": X[:, 1].astype("f4"), "c": X[:, 2].astype("i8")})
    for data in (frame, arrays.cupy_array(X), arrays.cupy_array(np.asfortranarray(X))):
        assert (arrays.to_host(data) == X).all()
    assert arrays.to_host(arrays.series(X[:, 0] > 4)).tolist() == [False, False, True, True]
