import threading

import numpy as np
import pyarrow as pa
import pyarrow.dataset as ds
import pytest
from numpy.testing import assert_allclose
from support import BACKENDS, CLASSIFIERS, MIXED, problem

from rapids_tron import LinearSVR, LogisticRegression, LogisticRegressionCV
from rapids_tron._sums import stream


@pytest.fixture(autouse=True)
def small_batches(monkeypatch):
    monkeypatch.setattr(stream, "BATCH_VALUES", 1)


def written(folder, X, file_format="parquet", partitioning=None, **extra):
    table = pa.table({f"x{j}": column for j, column in enumerate(X.T)} | extra)
    rows = {"max_rows_per_file": max(1500, len(X) // 3), "max_rows_per_group": 700}
    flavour = partitioning and "hive"
    ds.write_dataset(
        table,
        folder,
        format=file_format,
        partitioning=partitioning,
        partitioning_flavor=flavour,
        **rows,
    )
    return ds.dataset(folder, format=file_format, partitioning=flavour)


@pytest.mark.pairwise
@pytest.mark.parametrize("backend", [*BACKENDS, MIXED])
@pytest.mark.parametrize("kind", CLASSIFIERS)
@pytest.mark.parametrize("n_classes", [2, 3])
def test_same_optimum_as_in_memory(tmp_path, backend, kind, n_classes):
    X, y = problem(3000, 4, n_classes)
    X, y, weights = X[np.argsort(y)], np.array(["a", "b", "c"])[np.sort(y)], np.linspace(0, 2, 3000)
    dataset = written(tmp_path, X, label=y, weight=weights)
    settings = {"tol": 1e-7, "class_weight": "balanced"}
    model = kind(backend=backend, **settings).fit(dataset, "label", "weight")
    truth = kind(**settings).fit(X, y, weights)
    assert model.fit_report_.objective == pytest.approx(truth.fit_report_.objective, rel=1e-10)
    assert model.fit_report_.backend == backend
    assert list(model.feature_names_in_) == ["x0", "x1", "x2", "x3"]
    assert model.score(dataset, "label", "weight") == pytest.approx(truth.score(X, y, weights))


@pytest.mark.parametrize("shape", [(70_000, 2), (1500, 1100)], ids=["sampled", "wide"])
def test_regression_from_arrow_files(tmp_path, shape):
    X, y = problem(*shape)
    dataset = written(tmp_path, X, "arrow", target=y + X[:, 0])
    model = LinearSVR(C=1e-3, tol=1e-6).fit(dataset, "target")
    truth = LinearSVR(C=1e-3, tol=1e-6, backend="cpu").fit(X, y + X[:, 0])
    assert_allclose(model.coef_, truth.coef_, atol=1e-5)
    assert_allclose(model.predict(dataset), truth.predict(X), atol=1e-4)


def test_filters_and_partition_columns_are_honoured(tmp_path):
    X, y = problem(3000, 3)
    dataset = written(tmp_path / "by_label", X, partitioning=["label"], label=y)
    assert_allclose(
        LogisticRegression().fit(dataset, "label").coef_,
        LogisticRegression().fit(X, y).coef_,
        rtol=1e-4,
    )
    dataset, kept = written(tmp_path / "plain", X, label=y).filter(ds.field("x0") > 0), X[:, 0] > 0
    truth = LogisticRegression().fit(X[kept], y[kept])
    assert_allclose(LogisticRegression().fit(dataset, "label").coef_, truth.coef_, rtol=1e-4)


@pytest.mark.parametrize("backend", BACKENDS)
def test_bad_value_is_named_and_the_reader_stops(tmp_path, backend, request):
    X, y = problem(3000, 3)
    X[1400, 1], before = np.inf, threading.active_count()
    resource = request.getfixturevalue("counted") if backend == "gpu" else None
    model = LogisticRegression(backend=backend, memory_resource=resource)
    with pytest.raises(ValueError, match="infinity in row 1400, column 'x1'"):
        model.fit(written(tmp_path, X, label=y), "label")
    assert threading.active_count() == before


def test_misuse(tmp_path):
    X, y = problem()
    dataset = written(tmp_path, X, label=y)
    with pytest.raises(ValueError, match="y must name one of its columns"):
        LogisticRegression().fit(dataset, y)
    with pytest.raises(TypeError, match="in memory"):
        LogisticRegressionCV(scoring=len, scoring_input="features").fit(dataset, "label")
    with pytest.raises(ValueError, match="no rows"):
        LogisticRegression().fit(dataset.filter(ds.field("x0") > 99), "label")


@pytest.mark.gpu
def test_a_batch_that_does_not_fit_ends_an_explicit_gpu_fit(tmp_path):
    X, y = problem(3000, 3)
    model = LogisticRegression(backend="gpu", device_memory_limit=100)
    with pytest.raises(MemoryError, match="does not fit"):
        model.fit(written(tmp_path, X, label=y), "label")
