import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse as sp
from numpy.testing import assert_array_equal
from support import CLASSIFIERS, on_device, problem

from rapids_tron import LinearSVR, LogisticRegression

X, Y = problem(n_columns=3)
PLACES = [
    pytest.param(lambda X: X, id="host"),
    pytest.param(on_device, id="device", marks=pytest.mark.gpu),
]


def changed(array, at, value):
    array = array.astype(np.result_type(array, np.asarray(value)))
    array[at] = value
    return array


@pytest.mark.pairwise
@pytest.mark.filterwarnings("ignore:X does not have valid feature names")
@pytest.mark.parametrize("where", PLACES)
@pytest.mark.parametrize("kind", CLASSIFIERS)
@pytest.mark.parametrize("layout", [np.asarray, sp.csr_array])
@pytest.mark.parametrize(("value", "word"), [(np.nan, "NaN"), (-np.inf, "infinity")])
def test_value_that_is_not_finite(where, kind, layout, value, word):
    model = kind().fit(X, Y)
    before, bad = model.coef_.copy(), where(layout(changed(X, (217, 2), value)))
    for call in (lambda: model.fit(bad, Y, np.arange(300) != 216), lambda: model.predict(bad)):
        with pytest.raises(ValueError, match=f"{word} in row 217, column '?x?2"):
            call()
    assert_array_equal(model.coef_, before)


@pytest.mark.parametrize("where", PLACES)
@pytest.mark.parametrize(
    ("part", "at", "value", "message"),
    [
        ("indices", 31, 3, "Row 10 of X has the column index 3"),
        ("indices", 31, -1, "Row 10 of X has the column index -1"),
        ("indptr", 5, 10**6, "indptr is out of order or out of range at row 4"),
    ],
)
def test_sparse_index_out_of_range(where, part, at, value, message):
    bad, model = sp.csr_array(X), LogisticRegression().fit(X, Y)
    getattr(bad, part)[at] = value
    for call in (lambda: model.fit(where(bad), Y), lambda: model.predict(where(bad))):
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (pd.DataFrame({"age": X[:, 0], "city": [{}] * 300}), "Column 'city' holds dict"),
        (pd.DataFrame({"day": pd.date_range("2020", periods=300)}), "Column 'day' holds"),
        (pd.DataFrame({"n": pd.array([None] + [1] * 299, "Int64")}), "Column 'n' has 1 null"),
        (pa.table({"city": [b"Oslo"] * 300}), "Column 'city' holds binary"),
        (pl.DataFrame({"n": [None] * 2 + [1.0] * 298}), "Column 'n' has 2 null"),
        (np.ma.masked_greater(changed(X, (4, 1), 99), 50), "masked value in row 4, column 1"),
        (X[:0], "0 sample"),
        (pd.DataFrame(X[:0]), "0 sample"),
        (pd.Series(X[:, 0]), "2-D"),
        (X[1:], "X has 299 rows, y has 300"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_frame(data, message):
    with pytest.raises(ValueError, match=message):
        LogisticRegression().fit(data, Y)


@pytest.mark.parametrize("backend", ["cpu", pytest.param("gpu", marks=pytest.mark.gpu)])
@pytest.mark.parametrize(
    ("y", "weights", "message"),
    [
        (np.ones(300), None, "only one class"),
        (Y, Y, "only one class of non-zero weight"),
        (changed(Y, 8, np.nan), None, "y contains NaN in row 8"),
        (X[:, 0], None, "continuous"),
        (Y, changed(np.ones(300), 9, -2), "negative in row 9"),
        (Y, changed(np.ones(300), 9, np.inf), "sample_weight contains infinity in row 9"),
        (Y, np.zeros(300), "zero"),
        (Y, np.ones(3), "sample_weight has 3"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_labels_or_weights(request, backend, y, weights, message):
    if backend == "gpu":
        series = request.getfixturevalue("arrays").series
        y, weights = series(y), None if weights is None else series(weights)
    with pytest.raises(ValueError, match=message):
        LogisticRegression(backend=backend).fit(X, y, weights)


def test_missing_or_mixed_text_labels():
    with pytest.raises(ValueError, match="missing label in row 1"):
        LogisticRegression().fit(X[:3], pd.Series(["a", None, "b"]))
    with pytest.raises(ValueError, match="mixes types"):
        LogisticRegression().fit(X[:3], np.array(["a", 1, "b"], object))
    with pytest.raises(ValueError, match="y must hold numbers"):
        LinearSVR().fit(X[:3], ["a", "b", "c"])


@pytest.mark.gpu
def test_bad_device_frames(arrays):
    import cudf
    import pylibcudf as plc

    values = plc.gpumemoryview(arrays.device_array(np.arange(300)))
    mask = plc.gpumemoryview(arrays.device_array(np.array([254] + [255] * 63, np.uint8)))
    nulls = plc.Column(plc.DataType(plc.TypeId.INT64), 300, values, mask, 1, 0, [])
    times = plc.Column(plc.DataType(plc.TypeId.TIMESTAMP_SECONDS), 300, values, None, 0, 0, [])
    for column, message in ((nulls, "'a' has 1 null"), (times, "'a' holds datetime")):
        with pytest.raises(ValueError, match=message):
            LogisticRegression().fit(
                cudf.DataFrame.from_pylibcudf(plc.Table([column]), {"columns": ["a"]}), Y
            )
    for data, y, message in (
        (X, cudf.Series.from_pylibcudf(nulls), "y has 1 null"),
        (X, on_device(X), "y has several columns"),
        (arrays.cupy_array(X.astype("f2")), Y, "float16"),
        (arrays.cupy_array(X[:, 0].copy()), Y, "2-D"),
    ):
        with pytest.raises(ValueError, match=message):
            LogisticRegression().fit(data, y)


def test_columns_in_another_order_are_named():
    frame = pd.DataFrame(X, columns=["a", "b", "c"])
    model = LogisticRegression().fit(frame, Y)
    with pytest.raises(ValueError, match="'c' for 'b', 'b' for 'c'"):
        model.predict(frame[["a", "c", "b"]])


def test_the_callers_data_is_untouched():
    matrix = sp.csr_array((np.arange(1.0, 7), [1, 0, 1, 2, 2, 0], [0, 3, 3, 5, 6]))
    y, weights = np.array([0, 1, 1, 0]), np.ones(4)
    copies = [array.copy() for array in (matrix.data, matrix.indices, y, weights)]
    LogisticRegression(class_weight={0: 3}).fit(matrix, y, weights)
    for array, copy in zip((matrix.data, matrix.indices, y, weights), copies, strict=True):
        assert_array_equal(array, copy)


def test_scores_that_overflow_are_an_error():
    model = LogisticRegression().fit(X / 100, Y)
    with pytest.raises(ValueError, match="scores overflow"):
        model.predict(np.tile(1.7e308 * np.sign(model.coef_), (3, 1)))
