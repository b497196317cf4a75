"""The rules of CUDA, RMM, cuDF, CuPy and cuML that a first run on a real GPU would meet."""

import gc
import multiprocessing
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.dataset as ds
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import host, on_device, problem

from rapids_tron import LinearSVC, LinearSVR, LogisticRegression
from rapids_tron._data.frames import Reading
from rapids_tron._device.runtime import probe
from rapids_tron._model.families import Logistic
from rapids_tron._model.rows import Rows
from rapids_tron._placement import fallback

pytestmark = pytest.mark.gpu
X, Y = problem()


@pytest.fixture
def truth():
    return LogisticRegression(backend="cpu").fit(X, Y)


@pytest.fixture
def fresh_status():
    probe.status.cache_clear(), fallback._warn_once.cache_clear()
    yield
    probe.status.cache_clear()


@pytest.mark.needs("cudf")
def test_cudf_refuses_a_column_twice_and_an_empty_partition_needs_none(monkeypatch):
    from rapids_tron._model.prediction import PROBABILITIES, Prediction
    from rapids_tron.dask._base import _predict_block

    with pytest.raises(NotImplementedError, match="duplicate"):
        on_device(X).iloc[:, [0, 0]]

    class Strict(pd.DataFrame):  # cuDF's empty frames take kernels of its own
        @property
        def _constructor(self):
            return Strict

        def __finalize__(self, *arguments, **options):
            assert self.columns.is_unique
            return self

    link = Prediction(PROBABILITIES, np.dtype("f4"))
    empty = _predict_block(Strict(X[:0]), None, None, link, 3)
    assert (empty.shape, list(empty.columns), set(empty.dtypes)) == (
        (0, 3),
        [0, 1, 2],
        {link.dtype},
    )


@pytest.mark.parametrize("kind", [LogisticRegression, LinearSVC, LinearSVR])
@pytest.mark.parametrize(
    "output",
    [None, "input", "cupy"]
    + [pytest.param(name, marks=pytest.mark.real_gpu) for name in ("numpy", "pandas", "cudf")],
)
def test_the_cuml_twins_attributes_read_under_every_output_type(kind, output):
    import cuml

    model = kind().fit(X, Y)
    twin = model.as_cuml()
    with cuml.using_output_type(output):
        assert_allclose(host(twin.coef_).ravel(), host(model.coef_).ravel())
        assert_allclose(host(twin.intercept_).ravel(), host(model.intercept_))


def test_array_proxies_and_those_that_cudf_cannot_hold(monkeypatch, arrays, truth):
    class Proxy(np.ndarray):  # as there, it passes for NumPy's array, and holds nothing itself
        pass

    def wrap(value):
        result = np.zeros(value.shape).view(Proxy)
        result._fsproxy_wrapped = value
        return result

    accelerator = SimpleNamespace(
        is_proxy_object=lambda value: isinstance(value, Proxy), as_proxy_object=wrap
    )
    monkeypatch.setitem(sys.modules, "cudf.pandas", accelerator)
    data, text = wrap(arrays.cupy_array(X)), np.array(["no", "yes"], object)
    model = LogisticRegression().fit(data, wrap(text[Y]))
    assert_array_equal(model.predict(data), text[truth.predict(X)])
    assert_allclose(
        host(model.predict_proba(data)._fsproxy_wrapped), truth.predict_proba(X), atol=1e-6
    )


@pytest.mark.usefixtures("fresh_status", "any_size_on_gpu")
def test_a_card_that_is_too_old_for_this_cuda_gets_one_warning(monkeypatch):
    from numba.cuda.cudadrv import nvrtc

    assert min(nvrtc.get_supported_ccs()) > (3, 5)
    old = {"COMPUTE_CAPABILITY_MAJOR": 3, "COMPUTE_CAPABILITY_MINOR": 5}
    monkeypatch.setattr("rapids_tron._device.runtime.context.attribute", lambda _, name: old[name])
    with pytest.warns(UserWarning, match="compute capability 3.5.*cu12") as caught:
        reports = [LogisticRegression().fit(X, Y).fit_report_ for _ in range(2)]
    assert (len(caught), reports[1].backend) == (1, "cpu")
    with pytest.raises(RuntimeError, match="cu12"):
        LogisticRegression(backend="gpu").fit(X, Y)


def failing_resource(cause):
    import rmm

    def allocate(size, stream):
        raise MemoryError(f"CUDA error (failed to allocate {size} bytes) at: mr.cpp:26: {cause}")

    return rmm.mr.CallbackMemoryResource(allocate, lambda *freed: None)


@pytest.mark.usefixtures("fresh_status")
def test_a_broken_runtime_is_not_called_short_of_memory(arrays):
    frame, labels = on_device(X), arrays.series(Y)
    broken = failing_resource("cudaErrorInsufficientDriver CUDA driver version is insufficient")
    with pytest.warns(UserWarning, match="cudaErrorInsufficientDriver") as caught:
        model = LogisticRegression(memory_resource=broken).fit(frame, labels)
    assert "hort of" not in str([warning.message for warning in caught])
    assert (model.fit_report_.backend, model.fit_report_.needed_device_bytes) == ("cpu", None)
    with pytest.raises(RuntimeError, match="driver version is insufficient"):
        model.predict(frame)
    with pytest.raises(RuntimeError, match="driver version is insufficient"):
        model.set_params(output_type="cupy", backend="cpu").predict(frame)
    with pytest.raises(RuntimeError, match="driver version is insufficient"):
        LogisticRegression(backend="gpu", memory_resource=broken).fit(frame, labels)
    full = failing_resource("cudaErrorMemoryAllocation out of memory")
    with pytest.warns(UserWarning, match="Short of GPU memory"):
        LogisticRegression(memory_resource=full).fit(frame, labels)


@pytest.mark.parametrize("backend", ["gpu", "mixed", "cpu"])
def test_a_fit_runs_where_its_data_lies(arrays, second_gpu, truth, backend):
    from rapids_tron._device.runtime.context import current_device, device_at

    with second_gpu:
        frame, labels, weights = on_device(X), arrays.series(Y), arrays.series(np.ones(len(Y)))
    model = LogisticRegression(backend=backend, class_weight={0: 1}).fit(frame, labels, weights)
    assert model.score(frame, labels, weights) == truth.score(X, Y)
    scores = model.decision_function(frame)
    assert (device_at(scores.__cuda_array_interface__["data"][0]), current_device()) == (1, 0)
    with second_gpu:
        assert_allclose(host(scores), truth.decision_function(X), atol=1e-5)


def test_data_on_two_gpus_is_refused_by_name(arrays, second_gpu, truth):
    import rmm

    with second_gpu:
        frame, column = on_device(X), arrays.series(X[:, 0])
        pool = rmm.mr.PoolMemoryResource(rmm.mr.CudaMemoryResource(), 1 << 20, 1 << 20)
    with pytest.raises(ValueError, match="X is on GPU 1 and y is on GPU 0"):
        LinearSVC().fit(frame, arrays.series(Y))
    with pytest.raises(ValueError, match="y is on GPU 0 and sample_weight is on GPU 1"):
        LinearSVC().fit(on_device(X), arrays.series(Y), column)
    with pytest.raises(ValueError, match="X is on GPU 1 and y is on GPU 0"):
        LinearSVC().fit(frame, Y).score(frame, arrays.series(Y))
    with pytest.raises(ValueError, match="memory_resource is of GPU 1"):
        LinearSVC(memory_resource=pool).fit(on_device(X), Y)


@pytest.mark.emulator
@pytest.mark.parametrize("streamed", [False, True])
def test_host_data_goes_to_the_callers_gpu(emulator, monkeypatch, second_gpu, streamed):
    execute, used = emulator.execute, set()
    monkeypatch.setattr(emulator, "execute", lambda *call: (used.add(call[-1]), execute(*call)))
    data = (ds.dataset(pa.table({"x": X[:, 0], "y": Y})), "y") if streamed else (X, Y)
    with second_gpu:
        LinearSVC(backend="gpu").fit(*data)
    assert used == {1}


@pytest.mark.parametrize("backend", ["gpu", "mixed"])
def test_a_term_may_pass_from_thread_to_thread(backend, truth):
    """As on a Dask worker, whose threads take turns."""
    from rapids_tron._model.datafit import Query
    from rapids_tron._placement.sources import FitSpec, Part
    from rapids_tron._runtime.threads import ThreadPool

    part = Part(X, Rows(Y), ThreadPool(1), reading=Reading(classifies=True))
    datafit = part.place(FitSpec(Logistic(2), fallback.Resources(backend), is_direct=True))
    datafit.open()
    for step in (lambda: datafit.evaluate(Query(np.zeros((1, 7)))).loss, part.close):
        with ThreadPoolExecutor(1) as new_thread:
            assert new_thread.submit(step).result() in (None, pytest.approx(len(Y) * np.log(2)))


def test_a_whole_fit_on_a_new_thread(arrays, truth):
    frame, labels = on_device(X), arrays.series(Y)
    with ThreadPoolExecutor(1) as new_thread:
        result = new_thread.submit(lambda: LogisticRegression().fit(frame, labels).predict(frame))
    assert_array_equal(host(result.result()), truth.predict(X))


@pytest.mark.needs("cudf")
def test_spillable_columns_are_locked_only_during_the_call(spillable, monkeypatch):
    import cudf

    from rapids_tron._device.runtime.channel import Channel

    columns = {name: spillable(X[:, j])._column for j, name in enumerate("ab")}
    frame, labels = cudf.DataFrame._from_data(columns), spillable(Y.astype(float))
    owners = [column.data.owner for column in (*columns.values(), labels._column)]
    assert all(owner.spillable for owner in owners)
    launch, during = Channel.launch, []
    monkeypatch.setattr(
        Channel, "launch", lambda *call: (during.append(owners[0].spillable), launch(*call))
    )
    gc.disable()  # no cycle may keep the lock
    try:
        model = LogisticRegression().fit(frame, labels)
        assert model.score(frame, labels) == LogisticRegression().fit(X[:, :2], Y).score(
            X[:, :2], Y
        )
        model.predict(frame)
        assert all(owner.spillable for owner in owners)
    finally:
        gc.enable()
    assert during
    assert not any(during)


@pytest.mark.emulator
def test_the_pinned_memory_that_is_kept_is_bounded(emulator, monkeypatch):
    from rapids_tron._device.runtime import pinned

    monkeypatch.setattr(pinned, "MAX_KEPT_BYTES", 10 << 20)
    wide, y = problem(20, 700_000, density=1e-4)
    before = sum(emulator.pinned.values()) - sum(block.size for block in pinned._kept)
    limit = 30_000_000  # so the vectors stay on the host, and cross through 11 MB
    report = LinearSVC(backend="gpu", device_memory_limit=limit, tol=0.1)
    with warnings.catch_warnings(action="ignore"):
        assert not report.fit(wide, y).fit_report_.device_vectors
    assert sum(emulator.pinned.values()) - before <= 10 << 20


@pytest.mark.parametrize("where", ["host", "device"])
def test_a_cupy_result_belongs_to_the_callers_stream(monkeypatch, arrays, truth, where):
    import cupy
    import rmm
    from numba import cuda

    from rapids_tron._device.runtime.channel import Channel

    data, own = X if where == "host" else arrays.cupy_array(X), cuda.stream()

    class Current:
        ptr = int(own.handle)

        def __cuda_stream__(self):
            return 0, self.ptr

    upstream, streams, follow, followed = rmm.mr.CudaMemoryResource(), {}, Channel.follow, []

    def allocate(size, stream):
        streams[pointer := upstream.allocate(size, stream)] = stream.__cuda_stream__()[1]
        return pointer

    resource = rmm.mr.CallbackMemoryResource(allocate, upstream.deallocate)
    monkeypatch.setattr(cupy.cuda, "get_current_stream", Current)
    monkeypatch.setattr(Channel, "follow", lambda *call: (followed.append(call[1]), follow(*call)))
    truth.set_params(backend="auto", output_type="cupy", memory_resource=resource)
    assert streams[truth.predict(data).data.ptr] == followed[-1] == Current.ptr


@pytest.mark.usefixtures("fresh_status", "any_size_on_gpu")
@pytest.mark.parametrize("cause", ["before r580", "NumPy below 2.5"])
def test_a_runtime_or_compiler_that_cannot_work_gets_one_warning(monkeypatch, cause):
    if "NumPy" in cause:
        monkeypatch.setattr(np, "__version__", "2.5.2")
    else:
        monkeypatch.setattr("rmm.mr.get_current_device_resource", lambda: 1 / 0)
    with pytest.warns(UserWarning, match=cause) as caught:
        reports = [LogisticRegression().fit(X, Y).fit_report_ for _ in range(2)]
    assert (len(caught), reports[1].backend) == (1, "cpu")


@pytest.mark.usefixtures("any_size_on_gpu")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_child_fits_on_the_host():
    assert LogisticRegression().fit(X, Y).fit_report_.backend == "gpu"
    with multiprocessing.get_context("fork").Pool(1) as pool:
        report = pool.apply(LogisticRegression(n_jobs=1).fit, (X, Y)).fit_report_
    assert (report.backend, "after a fork" in report.reason) == ("cpu", True)


@pytest.mark.emulator
@pytest.mark.usefixtures("fresh_status")
def test_no_context_is_made_on_a_card_that_has_no_data(second_gpu, monkeypatch):
    from rapids_tron._device.runtime import context

    retain, retained = context.driver.cuDevicePrimaryCtxRetain, set()
    with second_gpu:
        frame = on_device(X)
    context.primary_context.cache_clear()
    monkeypatch.setattr(
        context.driver, "cuDevicePrimaryCtxRetain", lambda n: (retained.add(int(n)), retain(n))[1]
    )
    with ThreadPoolExecutor(1) as new_thread:
        new_thread.submit(LogisticRegression().fit, frame, Y).result()
    assert retained == {1}


@pytest.mark.usefixtures("fresh_status", "any_size_on_gpu")
def test_a_card_that_another_process_has_to_itself(monkeypatch):
    from rapids_tron._device.runtime import context

    def cuDevicePrimaryCtxRetain(device):
        return context.driver.CUresult.CUDA_ERROR_DEVICE_UNAVAILABLE, None

    context.primary_context.cache_clear()
    monkeypatch.setattr(context.driver, "cuDevicePrimaryCtxRetain", cuDevicePrimaryCtxRetain)
    with pytest.warns(UserWarning, match="GPU 0 cannot be used.*UNAVAILABLE"):
        assert LogisticRegression().fit(X, Y).fit_report_.backend == "cpu"


@pytest.mark.emulator
@pytest.mark.parametrize("share", [0.9, 1.01, 2])
def test_managed_data_is_held_against_the_cards_size(emulator, arrays, monkeypatch, truth, share):
    data = arrays.cupy_array(X)
    monkeypatch.setattr(emulator, "managed", {data.data.ptr})
    monkeypatch.setattr(
        "rapids_tron._device.runtime.memory.card_bytes", lambda device: int(share * X.nbytes)
    )
    emulator.counts.clear()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = LogisticRegression(output_type="numpy").fit(data, Y)
    assert (model.fit_report_.backend, len(caught)) == (("gpu", 0) if share == 2 else ("cpu", 1))
    assert bool(emulator.counts["bytes_prefetched"]) == (share > 1)
    assert_allclose(model.coef_, truth.coef_, atol=1e-5)


@pytest.mark.parametrize("use", ["fit", "predict", "labels"])
def test_work_on_the_producers_stream_comes_first(arrays, truth, use):
    from numba import cuda

    from rapids_tron._data.blocks.arrays import DeviceArray

    values, stream = Y if use == "labels" else X, cuda.stream()
    LogisticRegression().fit(arrays.cupy_array(X), arrays.cupy_array(Y))  # a first fit frees
    with cuda.defer_cleanup():
        array, pinned = arrays.device_array(0 * values), cuda.pinned_array_like(values)
        pinned[...], face = values, DeviceArray.of(array).__cuda_array_interface__
        array.copy_to_device(pinned, stream)
        late = SimpleNamespace(__cuda_array_interface__=face | {"stream": int(stream.handle)})
        data = (X, late) if use == "labels" else (late, Y)
        model = LogisticRegression(backend="gpu", output_type="numpy")
        found = model.fit(X, Y).predict(late) if use == "predict" else model.fit(*data).predict(X)
    assert_array_equal(found, truth.predict(X))


@pytest.mark.emulator
def test_the_attributes_give_an_a100s_data_sheet():
    from rapids_tron._device.runtime.card import card_of

    card = card_of(0)
    assert card.bytes_per_second == pytest.approx(1555e9, rel=1e-3)
    assert 2 * 64 * card.cycles_per_second == pytest.approx(19.5e12, rel=1e-2)  # float32 FLOPS
    assert card.float64_slowdown == 2
