"""What a fit asks of the device, by the emulator's counters."""

from itertools import product

import numpy as np
import pytest
import scipy.sparse as sp
from support import CLASSIFIERS, host, on_device, problem, real_data

import rapids_tron as rt
from rapids_tron import LinearSVC, LogisticRegression

pytestmark = pytest.mark.emulator


def counts_of(emulator, call):
    emulator.counts.clear()
    emulator.by_kernel.clear()
    return call(), emulator.counts.copy()


def loop_counts(emulator, model, X, y):
    """The counts of a fit, less those of setting it up and evaluating once."""
    tol = model.tol
    _, setting_up = counts_of(emulator, lambda: model.set_params(tol=1e9).fit(X, y))
    _, whole = counts_of(emulator, lambda: model.set_params(tol=tol).fit(X, y))
    return whole - setting_up


@pytest.mark.parametrize("kind", CLASSIFIERS)
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_cudf_frame_of_higgs(emulator, arrays, counted, kind, dtype):
    X, y = real_data("higgs7k")
    frame, labels = on_device(X.astype(dtype)), arrays.series(y)
    model = kind(C=4, memory_resource=counted)
    loop = loop_counts(emulator, model, frame, labels)
    n_steps = len(model.fit_report_.history)
    assert model.fit_report_.backend == "gpu"
    assert 0 < loop["host_waits"] <= 2 * n_steps
    assert loop["bytes_to_device"] == loop["launches"] * 29 * 8
    assert loop["bytes_to_host"] <= loop["launches"] * (4 + 29 + 29**2) * 8
    assert loop["global_atomics"] < 1.2 * loop["launches"] * len(y)
    assert counted.allocation_counts.peak_bytes < 0.25 * X.astype(dtype).nbytes
    accuracy = model.score(frame, labels)
    assert accuracy == np.mean(host(model.predict(frame)) == y) > 0.63
    assert emulator.counts["allocations_outside_rmm"] == 0
    for counts in emulator.by_kernel.values():
        assert counts["bytes_in_sectors"] <= 1.25 * counts["bytes_requested"]


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("n_columns", [3, 18, 28, 100])
def test_dense_reads_are_coalesced_in_either_order(emulator, arrays, order, n_columns):
    X, y = problem(2048, n_columns)
    X = arrays.cupy_array(np.asarray(X, order=order))
    _, counts = counts_of(emulator, lambda: LogisticRegression().fit(X, y))
    assert 0 < counts["bytes_in_sectors"] <= 1.25 * counts["bytes_requested"]


@pytest.mark.parametrize("kind", CLASSIFIERS)
@pytest.mark.parametrize("density", [None, 0.05])
def test_wide_data_waits_at_most_once_a_product(emulator, kind, density):
    X, y = problem(200, 400, density=density)
    model = kind(C=0.02)
    loop, report = loop_counts(emulator, model, on_device(X), y), model.fit_report_
    assert report.n_cg_iter > 5
    assert loop["host_waits"] <= report.n_cg_iter
    assert report.device_vectors
    n_steps = report.n_cg_iter + len(report.history)
    assert loop["bytes_to_host"] <= n_steps * 24 * 8  # scalars, and no vector
    assert loop["bytes_to_device"] == 0


@pytest.mark.parametrize("density", [None, 0.05])
def test_svm_finds_and_compacts_its_active_rows(emulator, density):
    X, y = problem(200, 400, density=density)
    X = X * 0.1 + (sp.csr_array if density else np.asarray)(
        np.outer(y * np.arange(200) / 9, np.eye(400)[0])
    )
    counts_of(emulator, lambda: LinearSVC(backend="gpu", tol=1e-2).fit(X, y))
    launched = " ".join(emulator.by_kernel)
    assert "find_active" in launched
    assert "_compact" in launched


def test_atomics_of_dense_kernels_do_not_grow_with_the_rows(emulator, monkeypatch):
    monkeypatch.setattr("rapids_tron._solver.start.sample_strides", lambda size, loss: [])
    per_launch = []
    for n_rows in (100_000, 1_000_000):  # either fills the device
        model = LogisticRegression(backend="gpu", tol=1e9)
        _, counts = counts_of(emulator, lambda n=n_rows, model=model: model.fit(*problem(n)))
        per_launch.append(counts["global_atomics"] / counts["launches"])
    assert per_launch[0] == per_launch[1]


def test_frequent_sparse_columns_are_summed_in_shared_memory(emulator):
    X, y = problem(20_000, 8, density=0.9)
    _, counts = counts_of(emulator, lambda: LogisticRegression(backend="gpu", tol=1e9).fit(X, y))
    assert counts["global_atomics"] < 0.1 * len(y)


@pytest.fixture
def copies(emulator, monkeypatch):
    """The size of each copy over the bus."""
    sizes = []
    for name in ("cuMemcpyHtoDAsync", "cuMemcpyDtoHAsync"):
        original = getattr(emulator, name)

        def recorded(driver, target, source, size, stream, *, copy=original):
            sizes.append(size)
            copy(target, source, size, stream)

        monkeypatch.setattr(type(emulator), name, recorded)
    return sizes


NONSMOOTH = [
    LogisticRegression("l1", C=0.1, tol=1e-2),
    LogisticRegression(positive=True, standardization=True, tol=1e-2),
    LinearSVC(loss="hinge", C=0.01, tol=3e-2),
    rt.LinearSVR(loss="epsilon_insensitive", C=0.01, tol=3e-2),
    rt.Lasso(1e-4, tol=1e-2),
]
NARROW = [rt.LinearRegression(), rt.LassoCV(), rt.RidgeCV(cv=3)]


@pytest.mark.parametrize(
    ("model", "density"),
    [*product(NONSMOOTH + NARROW, [None]), *product(NONSMOOTH, [0.002])],
    ids=repr,
)
def test_nothing_as_long_as_the_rows_crosses(arrays, copies, model, density):
    n_rows, n_columns, random = 40_000, 1100 if density else 6, np.random.default_rng(0)
    X = sp.random(n_rows, n_columns, density or 1, "csr", random_state=random)
    y = arrays.series(1.0 * (X @ random.normal(size=n_columns) > random.logistic(size=n_rows)))
    X = on_device(X if density else X.toarray())
    copies.clear()
    assert model.fit(X, y).fit_report_.backend == "gpu"
    assert 0 < max(copies) < n_rows  # even at one byte a row
