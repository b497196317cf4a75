"""The copy of a sparse matrix that is sorted by column, which a long fit makes if it has room."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from support import CLASSIFIERS, host, on_device

from rapids_tron import LogisticRegression

pytestmark = pytest.mark.gpu


def documents(n_rows=1500, n_columns=5000, dtype="f8", seed=0):
    """Zipf words. Some rows and columns are empty, and one column is full."""
    random = np.random.default_rng(seed)
    lengths = random.integers(80, size=n_rows)
    words = (n_columns ** random.random(lengths.sum())).astype(int) - 1
    values = random.uniform(0.1, 0.5, len(words))
    X = sp.csr_matrix((values, words, np.r_[0, lengths.cumsum()]), (n_rows, n_columns))
    X = sp.hstack([X, np.full((n_rows, 1), 0.3)], "csr", dtype)
    X.sum_duplicates()
    return X, (X @ random.normal(size=X.shape[1]) + random.logistic(size=n_rows) > 0).astype(int)


@pytest.fixture
def sums_from_copy(monkeypatch):
    from rapids_tron._device.blocks.sparse.by_columns import SortedCopy

    jobs, add_sums = [], SortedCopy.add_sums
    monkeypatch.setattr(
        SortedCopy,
        "add_sums",
        lambda copy, job, *others: (jobs.append(job), add_sums(copy, job, *others)),
    )
    return jobs


@pytest.mark.parametrize("kind", CLASSIFIERS)
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_a_long_fit_ends_at_the_hosts_optimum(sums_from_copy, counted, kind, dtype):
    X, y = documents(dtype=dtype)
    truth = kind(C=3, tol=1e-6, backend="cpu").fit(X.astype(float), y)
    model = kind(C=3, tol=1e-6, memory_resource=counted).fit(on_device(X), y)
    assert len(sums_from_copy) > 10
    assert any(job.active for job in sums_from_copy) == (kind is not LogisticRegression)
    assert model.fit_report_.objective == pytest.approx(truth.fit_report_.objective, rel=1e-7)
    assert_allclose(host(model.coef_), truth.coef_, atol=1e-3)


@pytest.mark.emulator
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_a_long_fit_ends_on_few_atomics(emulator):
    X, y = documents(4000)
    totals = []
    for max_iter in (4, 100):
        emulator.counts.clear()
        model = LogisticRegression(C=30, tol=1e-6, max_iter=max_iter)
        model.fit(on_device(X), y)
        totals.append([emulator.counts["global_atomics"], model.fit_report_.n_passes * X.nnz])
    atomics, entries = np.subtract(*totals[::-1])
    assert entries > 20 * X.nnz
    assert atomics <= 0.15 * entries


@pytest.mark.parametrize("room", [0, 0.5, 0.99])
def test_a_fit_does_without_it_where_there_is_no_room(monkeypatch, sums_from_copy, counted, room):
    X, y = documents()
    given, model = on_device(X), LogisticRegression(C=3, backend="gpu", memory_resource=counted)
    roomy = model.fit(given, y).fit_report_
    with monkeypatch.context() as patch:
        patch.setattr("rapids_tron._device.blocks.sparse.by_columns.SORT_PASSES", 10**9)
        least = model.fit(given, y).fit_report_.peak_device_bytes
    assert roomy.peak_device_bytes > least + 12 * X.nnz
    limit = least + int(room * (roomy.peak_device_bytes - least))
    sums_from_copy.clear()
    report = model.set_params(device_memory_limit=limit).fit(given, y).fit_report_
    assert not sums_from_copy
    assert (report.backend, report.device_vectors) == ("gpu", True)
    assert report.peak_device_bytes <= limit
    assert report.objective == pytest.approx(roomy.objective, rel=1e-9)


def test_it_is_given_up_before_anything_else(monkeypatch, sums_from_copy, counted):
    from rapids_tron._device.datafit import DeviceDataFit
    from rapids_tron._device.runtime.placement import DeviceMemoryError

    X, y = documents()
    truth, product = LogisticRegression(C=3, backend="cpu").fit(X, y), DeviceDataFit.product

    def failing(*arguments):
        if len(sums_from_copy) == 3:
            sums_from_copy.append("failed")
            raise DeviceMemoryError(2, 1)
        return product(*arguments)

    monkeypatch.setattr(DeviceDataFit, "product", failing)
    report = LogisticRegression(C=3, memory_resource=counted).fit(on_device(X), y).fit_report_
    assert sums_from_copy[3:] == ["failed"]
    assert (report.backend, report.device_vectors) == ("gpu", True)
    assert report.objective == pytest.approx(truth.fit_report_.objective, rel=1e-7)


def test_columns_of_one_entry_are_not_sorted(sums_from_copy):
    X = sp.diags(np.geomspace(1, 100, 3000), format="csr")
    y = np.arange(3000) % 3 > 0
    report = LogisticRegression(tol=1e-9).fit(on_device(X), y).fit_report_
    assert report.n_passes > 12
    assert not sums_from_copy
