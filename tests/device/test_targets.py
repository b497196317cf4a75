"""Labels and weights on the device give what they give on the host, and do not cross the bus."""

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import DataConversionWarning
from sklearn.metrics import accuracy_score, r2_score
from support import CLASSIFIERS, host, on_device, problem, real_data

from rapids_tron import LinearSVC, LinearSVR, LogisticRegression, LogisticRegressionCV
from rapids_tron._data.frames import Reading
from rapids_tron._model.rows import Rows
from rapids_tron._placement.fallback import Resources
from rapids_tron._placement.targets import class_totals, host_rows, read_rows

pytestmark = pytest.mark.gpu
TYPES = ["f8", "f4", "i8", "i4", "i2", "i1", "u8", "u4", "u2", "u1", "?"]


@settings(max_examples=60)
@given(
    dtype=st.sampled_from(TYPES),
    n_rows=st.sampled_from([1, 33, 9000]),
    n_values=st.sampled_from([1, 2, 5, 700]),
    is_sorted=st.booleans(),
    step=st.sampled_from([1, -2]),
)
def test_classes_codes_and_totals_are_numpys(dtype, n_rows, n_values, is_sorted, step):
    from gpu_emulator import arrays

    random = np.random.default_rng(n_values)
    y = (random.integers(n_values, size=n_rows) - n_values // 2).astype(dtype)
    y, weights = np.sort(y) if is_sorted else y, random.random(n_rows).astype("f4")
    y[-1] = 77  # a class that the first look misses
    columns = arrays.cupy_array(y)[::step], arrays.cupy_array(weights)[::step]
    y, weights = y[::step], weights[::step]
    classes, rows, _ = read_rows(
        Rows(*columns), len(y), Reading(classifies=True), None, Resources()
    )
    wanted, codes = np.unique(y, return_inverse=True)
    assert classes.dtype == y.dtype
    assert_array_equal(classes, wanted)
    assert_array_equal([host_rows(rows).y, host_rows(rows).sample_weight], [codes, weights])
    assert_allclose(class_totals(rows, len(classes), Resources()), np.bincount(codes, weights))


@pytest.mark.pairwise
@pytest.mark.parametrize("backend", ["gpu", "mixed"])
@pytest.mark.parametrize("kind", CLASSIFIERS)
@pytest.mark.parametrize("n_classes", [2, 3])
@pytest.mark.parametrize("is_weighted", [False, True])
def test_class_and_sample_weights(arrays, backend, kind, n_classes, is_weighted):
    X, y = problem(n_classes=n_classes)
    y, weights = 10 - 7 * y, np.arange(300, dtype="i2") % 4 if is_weighted else None
    settings = {"class_weight": "balanced", "tol": 1e-8, "output_type": "numpy"}
    given = on_device(X), arrays.series(y), arrays.series(weights) if is_weighted else None
    model = kind(backend=backend, **settings).fit(*given)
    truth = kind(**settings).fit(X, y, weights)
    assert_allclose(model.coef_, truth.coef_, atol=1e-7)
    assert model.score(*given) == pytest.approx(
        accuracy_score(y, truth.predict(X), sample_weight=weights)
    )


def test_more_classes_than_a_byte_holds(arrays):
    X, y = problem(520, 2)[0], np.arange(520) // 2
    model = LogisticRegression(C=1e-3, tol=1e-2).fit(arrays.cupy_array(X), arrays.series(y))
    truth = LogisticRegression(C=1e-3, tol=1e-2, backend="cpu").fit(X, y)
    assert model.fit_report_.objective == pytest.approx(truth.fit_report_.objective, rel=1e-9)


def test_both_zeros_are_one_class(arrays):
    X, y = problem()
    labels = np.where(y, 1.0, np.where(np.arange(300) % 2, 0.0, -0.0))
    model = LinearSVC().fit(arrays.cupy_array(X), arrays.series(labels))
    assert model.classes_.tolist() == [0, 1]
    assert model.score(arrays.cupy_array(X), arrays.series(labels)) == LinearSVC().fit(X, y).score(
        X, y
    )


def test_a_label_that_the_model_does_not_know_is_wrong(arrays):
    X, y = problem()
    model, other = LinearSVC().fit(X, y), np.where(np.arange(300) % 3, y, 2).astype("f4")
    assert model.score(arrays.cupy_array(X), arrays.series(other)) == model.score(X, other) < 0.67


@pytest.mark.parametrize("offset", [0, 1e9])
@pytest.mark.parametrize("is_weighted", [False, True])
def test_regression_and_its_score(arrays, offset, is_weighted):
    X, noise = problem()
    y, weights = offset + X[:, 0] + noise, np.linspace(0, 2, 300) if is_weighted else None
    given = arrays.cupy_array(X), arrays.series(y), arrays.series(weights) if is_weighted else None
    model = LinearSVR(output_type="numpy").fit(*given)
    assert_allclose(model.coef_, LinearSVR().fit(X, y, weights).coef_, atol=1e-5)
    truth = r2_score(y, model.predict(X), sample_weight=weights)
    assert model.score(*given) == pytest.approx(truth, abs=1e-7)


def test_a_constant_target_scores_as_in_scikit_learn(arrays):
    X, y = problem()
    assert LinearSVR().fit(X, y).score(arrays.cupy_array(X), arrays.series(np.full(300, 0.1))) == 0


def test_bad_targets_are_named_by_their_row(arrays):
    X, y = problem()
    model, bad = LinearSVR().fit(X, y), np.where(np.arange(300) == 8, np.inf, y)
    with pytest.raises(ValueError, match="infinity in row 8"):
        LinearSVR().fit(arrays.cupy_array(X), arrays.series(bad))
    with pytest.raises(ValueError, match="infinity"):
        model.score(arrays.cupy_array(X), arrays.series(bad))
    with pytest.raises(ValueError, match="NaN in row 0"):
        model.score(arrays.cupy_array(X * np.nan), arrays.series(y))
    with pytest.raises(ValueError, match="X has 300 rows, y has 299"):
        LinearSVR().fit(arrays.cupy_array(X), arrays.series(y[1:]))


def test_a_column_vector_of_labels_warns(arrays):
    X, y = problem()
    with pytest.warns(DataConversionWarning):
        model = LinearSVC(output_type="numpy").fit(
            arrays.cupy_array(X), arrays.cupy_array(y[:, None])
        )
    assert_allclose(model.coef_, LinearSVC().fit(X, y).coef_)


@pytest.mark.parametrize("backend", ["gpu", "cpu"])
def test_categorical_labels_are_read_by_their_codes(arrays, backend):
    X, y = problem()
    categories = np.array([9, 4, 6])  # out of order, and one is not in use
    labels, data = arrays.categorical((2 * y).astype("u1"), categories), arrays.cupy_array(X)
    model = LinearSVC(backend=backend).fit(data, labels)
    truth = LinearSVC().fit(X, categories[2 * y])
    assert model.classes_.tolist() == [6, 9]
    assert_allclose(host(model.coef_), truth.coef_)
    assert model.score(data, labels) == truth.score(X, categories[2 * y])


@pytest.mark.parametrize("labels", [["no", "yes"], np.array(["2020", "2021"], "M8[s]")])
def test_labels_that_are_not_numbers(arrays, labels):
    (X, y), labels = problem(), np.array(labels)
    frame, truth = on_device(X), LinearSVC().fit(X, labels[y])
    column = arrays.from_arrow(pa.table({"y": labels[y]}))["y"]
    model = LinearSVC().fit(frame, column)
    assert_array_equal(model.predict(frame).to_arrow(), truth.predict(X))
    assert model.score(frame, column) == truth.score(X, labels[y])


def test_cross_validation_takes_labels_from_the_device(arrays):
    X, y = problem()
    given = on_device(X), arrays.series(y)
    model, truth = LogisticRegressionCV(Cs=3).fit(*given), LogisticRegressionCV(Cs=3).fit(X, y)
    assert_array_equal(model.scores_[1], truth.scores_[1])
    assert model.score(*given) == truth.score(X, y)


@pytest.mark.filterwarnings("ignore:Short of GPU memory")
def test_labels_come_to_the_host_wherever_the_pool_runs_out(arrays, counted):
    X, y = problem()
    weights, settings = np.linspace(0, 2, 300), {"class_weight": "balanced", "tol": 1e-7}
    optimum = LinearSVC(**settings).fit(X, y, weights).fit_report_.objective
    for limit in (0, 5000, 9000, 14_000):
        model = LinearSVC(device_memory_limit=limit, memory_resource=counted, **settings)
        model.fit(on_device(X), arrays.series(y), arrays.series(weights))
        assert model.fit_report_.objective == pytest.approx(optimum, rel=1e-9)


def test_totals_come_from_the_host_if_the_pool_is_full(arrays):
    y = np.arange(10) % 3
    _, rows, _ = read_rows(Rows(arrays.series(y)), 10, Reading(classifies=True), None, Resources())
    assert class_totals(rows, 3, Resources(limit=0)).tolist() == [4, 3, 3]


@pytest.mark.emulator
@pytest.mark.parametrize("kind", [*CLASSIFIERS, LinearSVR])
def test_nothing_as_long_as_the_rows_crosses_the_bus(emulator, arrays, counted, kind):
    import rmm

    X, y = real_data("higgs7k")
    X, y = np.tile(X[:, :6], (6, 1)).astype("f4"), np.tile(y, 6).astype("i1")
    given = on_device(X), arrays.series(y), arrays.series(np.linspace(0, 2, len(y)))
    options = {} if kind is LinearSVR else {"class_weight": "balanced"}
    model = kind(memory_resource=rmm.mr.PoolMemoryResource(counted, 1 << 22), **options)
    emulator.counts.clear()
    model.fit(*given).score(*given)
    model.predict(given[0])
    assert emulator.counts["bytes_to_host"] + emulator.counts["bytes_to_device"] < len(y)
    assert emulator.counts["allocations_outside_rmm"] == 0
