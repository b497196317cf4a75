"""The fit finishes, with the same answer and no leak, however little device memory there is."""

import contextlib
import itertools
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import host, on_device, problem

from rapids_tron import LinearSVC, LogisticRegression, LogisticRegressionCV
from rapids_tron._device.runtime.placement import DeviceMemoryError, Placement, total
from rapids_tron._model.datafit import BadIndicesError
from rapids_tron._placement import placed
from rapids_tron._placement.fallback import FallbackOrder, Resources, parse_bytes

pytestmark = [pytest.mark.gpu, pytest.mark.usefixtures("any_size_on_gpu")]
TIGHT = {"C": 0.01, "tol": 1e-5}
TOP = Placement("gpu", compacts=True, holds_vectors=True)


def wide(density):
    return problem(256 if density is None else 600, 345, density=density, noise=0.1)


def placement(model):
    report = model.fit_report_
    return Placement(report.backend, report.compacted, report.device_vectors)


def fit_recording_warnings(model, *data):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.fit(*data)
    return [str(warning.message) for warning in caught]


@contextlib.contextmanager
def current(resource):
    import rmm

    before = rmm.mr.get_current_device_resource()
    rmm.mr.set_current_device_resource(resource)
    try:
        yield
        assert rmm.mr.get_current_device_resource() is resource
    finally:
        rmm.mr.set_current_device_resource(before)


@pytest.fixture
def planned(monkeypatch):
    """The bytes predicted for each placement that is tried."""
    from rapids_tron._device.footprint import Footprint

    plans, original = {}, Footprint.placement

    def recording(self, level, *arguments):
        buffers = original(self, level, *arguments)
        plans[level] = total(buffers)
        return buffers

    monkeypatch.setattr(Footprint, "placement", recording)
    return plans


@pytest.mark.parametrize("density", [None, 0.05])
@pytest.mark.parametrize("where", [lambda X: X, on_device], ids=["host", "device"])
def test_sweep_of_pool_limits(counted, planned, density, where):
    import rmm

    X, y = wide(density)
    optimum = LinearSVC(backend="cpu", **TIGHT).fit(X, y).fit_report_.objective
    X, visited = where(X), []
    fit_recording_warnings(LinearSVC(device_memory_limit=0, tol=1e9), X, y)
    edges = {size - shortfall for size in planned.values() for shortfall in (0, 256)}
    for limit in sorted({0, 1 << 26} | edges):
        pool = rmm.mr.PoolMemoryResource(counted, limit, limit)
        measured = rmm.mr.StatisticsResourceAdaptor(pool)
        with current(measured):
            messages = fit_recording_warnings(model := LinearSVC(**TIGHT), X, y)
        report, peak = model.fit_report_, measured.allocation_counts.peak_bytes
        visited.append(placement(model))
        assert report.objective == pytest.approx(optimum, rel=1e-9)
        assert measured.allocation_counts.current_bytes == 0
        if placement(model) == TOP:
            assert not messages
            assert peak == pytest.approx(report.peak_device_bytes, rel=0.1)
        else:
            (message,) = messages
            assert report.needed_device_bytes == planned[TOP]
            assert report.free_device_bytes == pytest.approx(limit, abs=0.02 * planned[TOP])
            assert f"{planned[TOP]:,} bytes" in message
            assert f"{report.free_device_bytes:,} were free" in message
    placements = [
        Placement("cpu"),
        Placement("mixed"),
        Placement("gpu"),
        Placement("gpu", holds_vectors=True),
        TOP,
    ]
    assert [one for one, _ in itertools.groupby(visited)] == placements


def test_the_papers_svm_runs_where_only_the_vectors_do_not_fit(planned):
    X, y = problem(100, 3000, density=0.01)
    optimum = LinearSVC(**TIGHT).fit(X, y).fit_report_.objective
    model = LinearSVC(backend="gpu", device_memory_limit=planned[TOP] // 2, **TIGHT)
    (message,) = fit_recording_warnings(model, X, y)
    assert "on the GPU, with its vectors on the host." in message
    assert placement(model) == Placement("gpu", compacts=True)
    assert model.fit_report_.objective == pytest.approx(optimum, rel=1e-9)


@pytest.mark.pairwise
@pytest.mark.parametrize("level", ["compact", "gpu", "mixed"])
@pytest.mark.parametrize("shape", [(3000, 12, None), (600, 400, None), (600, 400, 0.05)])
@pytest.mark.parametrize("where", [lambda X: X, on_device], ids=["host", "device"])
@pytest.mark.packed
def test_predicted_memory_is_rmms_peak(counted, planned, level, shape, where):
    import rmm

    X, y = problem(*shape[:2], density=shape[2])
    measured = rmm.mr.StatisticsResourceAdaptor(rmm.mr.PoolMemoryResource(counted, 1 << 24))
    kind = LinearSVC if level == "compact" else LogisticRegression
    backend = "mixed" if level == "mixed" else "gpu"
    model = kind(C=0.02, tol=0.05, backend=backend, memory_resource=measured).fit(where(X), y)
    assert planned[placement(model)] == model.fit_report_.peak_device_bytes
    assert planned[placement(model)] == pytest.approx(
        measured.allocation_counts.peak_bytes, rel=0.1
    )


def ill_conditioned():
    """Its fit finds out midway that it needs Hessian products, and so room for D."""
    X, y = problem(noise=3)
    return X + 1e7, y


@pytest.mark.parametrize("lasting", [False, True])
@pytest.mark.parametrize(
    ("model", "data"),
    [
        (LinearSVC(**TIGHT), problem(100, 400)),
        (LinearSVC(**TIGHT), problem(100, 400, density=0.05)),
        (LogisticRegression(tol=1e-6), ill_conditioned()),
        (LogisticRegressionCV(Cs=[1], cv=2, tol=1e-7), problem()),
    ],
    ids=["dense", "sparse", "in mid-fit", "between folds"],
)
def test_failure_of_the_kth_allocation(monkeypatch, counted, model, data, lasting):
    import rmm

    optimum = model.set_params(backend="cpu").fit(*data).fit_report_.objective
    model.set_params(backend="auto", memory_resource=counted)
    allocate = rmm.DeviceBuffer
    for k in itertools.count():
        calls = itertools.count()

        def failing(k=k, calls=calls, **arguments):
            call = next(calls)
            if call == k or (lasting and call > k):
                raise MemoryError
            return allocate(**arguments)

        monkeypatch.setattr(rmm, "DeviceBuffer", failing)
        messages = fit_recording_warnings(model, *data)
        assert model.fit_report_.objective == pytest.approx(optimum, rel=1e-9)
        assert counted.allocation_counts.current_bytes == 0
        if next(calls) <= k:
            break
        assert len(messages) == 1
    assert k > 5
    model.set_params(memory_resource=None)


def test_a_failure_in_mid_fit_keeps_the_progress(monkeypatch):
    from rapids_tron._device.datafit import DeviceDataFit
    from rapids_tron._device.runtime.placement import DeviceMemoryError

    X, y = problem(100, 400)
    undisturbed = LogisticRegression(backend="gpu").fit(X, y).fit_report_
    product, calls = DeviceDataFit.product, itertools.count()

    def failing(*arguments):
        if next(calls) >= 6:
            raise DeviceMemoryError(2, 1)
        return product(*arguments)

    monkeypatch.setattr(DeviceDataFit, "product", failing)
    with pytest.warns(UserWarning, match="mixed"):
        report = LogisticRegression().fit(X, y).fit_report_
    assert report.n_iter == undisturbed.n_iter
    assert report.objective == pytest.approx(undisturbed.objective, rel=1e-9)


class FailingLaunches:
    """The driver can run out of memory for a kernel's code at any first launch.

    The kernel for vectors is loaded before any vector is made.
    """

    def __init__(self, monkeypatch):
        from rapids_tron._device.runtime.channel import Channel
        from rapids_tron._device.runtime.memory import Workspace
        from rapids_tron._device.vectors.interpreter import interpreter

        monkeypatch.setattr(Workspace, "afford", lambda space, wanted: False)  # nothing to give up
        self.count, self.failing, launch = 0, None, Channel.launch

        def counting(channel, kernel, *arguments):
            if kernel is not interpreter():
                self.count += 1
                if self.count == self.failing:
                    raise DeviceMemoryError(2, 1)
            launch(channel, kernel, *arguments)

        monkeypatch.setattr(Channel, "launch", counting)

    def each(self, stride):
        """Of the launches so far."""
        assert self.count > 8
        for failing in range(1, self.count + 1, stride):
            self.count, self.failing = 0, failing
            yield


@pytest.mark.parametrize("n_classes", [2, 3])
@pytest.mark.parametrize("kind", [LogisticRegression, LinearSVC])
def test_vectors_follow_the_fit_down_from_any_launch(monkeypatch, counted, kind, n_classes):
    X, y = problem(40, 400, n_classes, density=0.1)
    model, launches = kind(C=0.02, tol=0.01, memory_resource=counted), FailingLaunches(monkeypatch)
    undisturbed = model.fit(X, y).fit_report_
    assert undisturbed.device_vectors
    for _ in launches.each(1 if n_classes == 2 else 3):
        with pytest.warns(UserWarning, match="vectors on the host"):
            report = model.fit(X, y).fit_report_
        assert (report.n_iter, report.n_cg_iter) == (undisturbed.n_iter, undisturbed.n_cg_iter)
        assert report.objective == pytest.approx(undisturbed.objective, rel=1e-9)


def test_proximal_vectors_follow_the_fit_down(monkeypatch):
    X, y = problem(40, 1100, density=0.02)
    model, launches = LogisticRegression(l1_ratio=1, C=5, tol=1e-5), FailingLaunches(monkeypatch)
    optimum = model.fit(X, y).fit_report_.objective
    for _ in launches.each(3):
        with pytest.warns(UserWarning, match="vectors on the host"):
            assert model.fit(X, y).fit_report_.objective == pytest.approx(optimum, rel=1e-9)


@pytest.mark.needs("cudf")
def test_full_pool_with_the_input_in_it(arrays, counted):
    import rmm

    X, y = problem(1024, 4)
    truth = LogisticRegression(backend="cpu").fit(X, y)
    size = X.nbytes + y.nbytes
    with current(rmm.mr.PoolMemoryResource(counted, size, size)):
        frame, labels = on_device(X).iloc[0:], arrays.series(y)
        with pytest.warns(UserWarning, match="at most .* were free.*host threads"):
            model = LogisticRegression().fit(frame, labels)
        with pytest.warns(UserWarning, match="pandas result"):
            probabilities = model.predict_proba(frame)
        with pytest.warns(UserWarning, match="result is pandas"):
            assert_allclose(model.coef_, truth.coef_)
        with pytest.raises(MemoryError, match="cannot predict"):
            model.set_params(backend="gpu").predict(frame)
    assert isinstance(probabilities, pd.DataFrame)
    assert_allclose(probabilities, truth.predict_proba(X))


@pytest.mark.needs("cudf")
def test_result_stays_on_the_device_if_only_it_fits():
    X, y = problem(1000)
    model = LogisticRegression(backend="cpu").fit(X, y).set_params(backend="auto")
    with pytest.warns(UserWarning, match="cudf result"):
        scores = model.set_params(device_memory_limit="9kB").decision_function(on_device(X))
    assert_allclose(host(scores), model.decision_function(X))


@pytest.mark.parametrize("backend", ["gpu", "mixed"])
def test_explicit_backend_raises_with_the_figures(counted, backend):
    model = LinearSVC(backend=backend, device_memory_limit="1KiB", memory_resource=counted)
    with pytest.raises(MemoryError, match=r"[\d,]+ bytes .* needed and at most 1,024 were free"):
        model.fit(*problem())


@pytest.mark.packed
def test_limiting_adaptor_is_obeyed_and_gets_one_allocation(counted):
    import rmm

    model = LogisticRegression(memory_resource=rmm.mr.LimitingResourceAdaptor(counted, 1 << 20))
    assert model.fit(*problem()).fit_report_.backend == "gpu"
    assert counted.allocation_counts.total_count == 1
    with pytest.warns(UserWarning, match="host threads"):
        model.fit(*problem(30_000))
    with pytest.raises(TypeError, match="RMM memory resource"):
        model.set_params(memory_resource="pool").fit(*problem())


@pytest.mark.parametrize("backend", ["gpu", "mixed"])
@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError])
def test_memory_is_back_before_an_error_reaches_the_caller(monkeypatch, counted, backend, error):
    from rapids_tron._device.runtime.channel import Channel

    launch, calls = Channel.launch, itertools.count()

    def interrupted(*arguments):
        launch(*arguments)
        if next(calls) == 2:
            raise error

    monkeypatch.setattr(Channel, "launch", interrupted)
    with pytest.raises(error) as caught:
        LogisticRegression(backend=backend, memory_resource=counted).fit(*problem())
    assert caught.traceback
    assert counted.allocation_counts.peak_bytes > counted.allocation_counts.current_bytes == 0


def test_driver_with_no_memory_of_its_own_steps_down(monkeypatch):
    from cuda.bindings import driver

    def refuse(*arguments):
        return driver.CUresult.CUDA_ERROR_OUT_OF_MEMORY, 0

    monkeypatch.setattr(driver, "cuMemHostAlloc", refuse)
    monkeypatch.setattr("rapids_tron._device.runtime.pinned._kept", [])
    with pytest.warns(UserWarning, match="host threads"):
        assert LogisticRegression().fit(*problem()).fit_report_.converged


def test_two_batches_that_fail_alike_step_down_once():
    fallback = FallbackOrder(Resources(), None, Placement("gpu"))
    for needed in (100, 200):
        fallback.step_down(Placement("gpu"), DeviceMemoryError(needed, 10))
    assert (fallback.placement.backend, fallback.report()["needed_device_bytes"]) == ("mixed", 100)


def test_bad_indices_end_the_fit_even_if_the_host_cannot_name_them(monkeypatch):
    X, y = problem(density=0.5)
    X.indices[5] = 99
    monkeypatch.setattr(placed, "checked_host_input", lambda X, threads: X)
    with pytest.raises(BadIndicesError):
        LogisticRegression().fit(on_device(X), y)


def test_device_input_is_not_downloaded_when_it_fits(monkeypatch):
    monkeypatch.setattr(placed, "host_input", None)
    X, y = problem()
    assert LogisticRegression().fit(on_device(X), y).fit_report_.backend == "gpu"


def test_sizes_as_text():
    sizes = [None, 7, np.int64(7), 1e3, "512", "2GiB", "1.5 kb", "3M", "0B"]
    assert [parse_bytes(size) for size in sizes] == [None, 7, 7, 1000, 512, 2 << 30, 1500, 3e6, 0]
    for size in (-1, "lots", "2GiBs", True, np.nan):
        with pytest.raises(ValueError, match="device_memory_limit"):
            parse_bytes(size)


@pytest.mark.packed
def test_a_fit_that_does_not_fit_leaves_the_pool_as_it_was(counted):
    import rmm

    pool = rmm.mr.PoolMemoryResource(rmm.mr.LimitingResourceAdaptor(counted, 1 << 20), 1 << 16)
    with pytest.warns(UserWarning, match="host threads"):
        LogisticRegression(memory_resource=pool).fit(*problem(30_000))
    assert pool.pool_size() == 1 << 16


@pytest.mark.packed
@pytest.mark.parametrize("is_pool", [False, True])
def test_only_a_pool_is_asked_for_each_buffer(counted, is_pool):
    import rmm

    upstream = rmm.mr.PoolMemoryResource(counted, 1 << 20) if is_pool else counted
    resource, data = rmm.mr.StatisticsResourceAdaptor(upstream), problem()
    model = LogisticRegression(memory_resource=resource).fit(*data)
    assert (resource.allocation_counts.total_count > 1) == is_pool
    assert_allclose(model.coef_, LogisticRegression(backend="cpu").fit(*data).coef_, atol=1e-6)
