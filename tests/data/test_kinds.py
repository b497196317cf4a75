"""Every kind of input gives the same model, and gets its own kind back."""

import pickle
from types import SimpleNamespace

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from support import host, on_device, problem

from rapids_tron import LinearSVR, LogisticRegression
from rapids_tron._data.blocks.dense import ADDRESS
from rapids_tron._placement.frames import as_input

X, Y = problem(n_columns=4)
NAMES = list("abcd")
COLUMNS = dict(zip(NAMES, X.T.copy(), strict=True))


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


def long_indices(matrix):
    matrix.indices, matrix.indptr = matrix.indices.astype("i8"), matrix.indptr.astype("i8")
    return matrix


@pytest.fixture(scope="module")
def truth():
    return LogisticRegression().fit(X, Y)


@pytest.mark.parametrize(
    ("data", "flat", "table"),
    [
        (X.tolist(), np.ndarray, np.ndarray),
        (read_only(X), np.ndarray, np.ndarray),
        (X.astype(">f8"), np.ndarray, np.ndarray),
        (sp.csc_matrix(X), np.ndarray, np.ndarray),
        (long_indices(sp.csr_array(X)), np.ndarray, np.ndarray),
        (pd.DataFrame(COLUMNS), pd.Series, pd.DataFrame),
        (pd.DataFrame(X, copy=False), pd.Series, pd.DataFrame),
        (pd.DataFrame(COLUMNS).astype("Float64"), pd.Series, pd.DataFrame),
        (pd.DataFrame(COLUMNS).astype(pd.SparseDtype(float, 0)), pd.Series, pd.DataFrame),
        (pa.table(COLUMNS), pa.Array, pa.Table),
        (pa.concat_tables([pa.table(COLUMNS)] * 3).slice(300, 300), pa.Array, pa.Table),
        (pa.record_batch(COLUMNS), pa.Array, pa.Table),
        (pl.DataFrame(COLUMNS), pl.Series, pl.DataFrame),
    ],
    ids=lambda value: type(value).__name__,
)
def test_host_kinds(truth, data, flat, table):
    model = LogisticRegression().fit(data, Y)
    assert_allclose(model.coef_, truth.coef_, rtol=1e-5)
    labels, probabilities = model.predict(data), model.predict_proba(data)
    assert isinstance(labels, flat)
    assert isinstance(probabilities, table)
    assert_array_equal(labels, truth.predict(X))
    assert_allclose(np.asarray(probabilities), truth.predict_proba(X), atol=1e-5)


def test_float_columns_are_read_where_they_lie():
    addresses = [column.ctypes.data for column in COLUMNS.values()]
    for frame in (pa.table(COLUMNS), pd.DataFrame(COLUMNS, copy=False)):
        assert as_input(frame).matrix.blocks[0].table[0, :, ADDRESS].tolist() == addresses


@pytest.mark.parametrize(
    "name", ["sparse", "shape", "dtype", "toarray", "__cuda_array_interface__"]
)
def test_a_column_name_is_not_taken_for_an_attribute(truth, name):
    frame = pd.DataFrame(X, columns=[name, *NAMES[1:]])
    model = LogisticRegression().fit(frame, Y)
    assert_allclose(model.predict_proba(frame), truth.predict_proba(X), atol=1e-5)


def test_integer_and_bool_columns():
    columns = {"a": X[:, 0].astype("f4"), "b": X[:, 1] > 0, "c": (9 * X[:, 2]).astype("i1")}
    expected = LogisticRegression().fit(np.column_stack(list(columns.values())), Y)
    for frame in (pa.table(columns), pd.DataFrame(columns), pl.DataFrame(columns)):
        model = LogisticRegression().fit(frame, Y)
        assert model.coef_.dtype == np.asarray(model.predict_proba(frame)).dtype == np.float32
        assert_allclose(model.coef_, expected.coef_, rtol=1e-5)


def test_pandas_result_keeps_the_index_and_takes_numpy_indexing(truth):
    frame = pd.DataFrame(X, index=np.arange(300)[::-1])
    probabilities = truth.predict_proba(frame)
    assert probabilities.index.equals(frame.index)
    assert_array_equal(probabilities[:, 1], probabilities[1])
    assert type(pickle.loads(pickle.dumps(probabilities))) is pd.DataFrame


@pytest.mark.parametrize(
    "labels",
    [
        Y.astype(bool),
        Y * 2.5 - 1,
        np.array(["no", "yes"])[Y],
        pd.Series(np.array(["no", "yes"])[Y], dtype="category"),
        pa.chunked_array([np.array(["no", "yes"])[Y]]).dictionary_encode(),
        pl.Series(np.array(["no", "yes"])[Y]),
        Y.astype(object),
    ],
    ids=lambda labels: type(labels).__name__,
)
def test_kinds_of_label(truth, labels):
    model = LogisticRegression().fit(X, labels)
    assert_array_equal(model.predict(X), np.unique(np.asarray(labels))[truth.predict(X)])
    assert model.score(X, labels) == truth.score(X, Y)


def test_a_third_class_in_one_row_is_found():
    X, y = problem(5000)
    y[1234] = 7
    assert LogisticRegression().fit(X, y).classes_.tolist() == [0, 1, 7]


class Foreign:
    """Another library's device array, written on a stream of its own."""

    def __init__(self, array):
        from numba import cuda

        self.array, self.stream = array, cuda.stream()
        self.__cuda_array_interface__ = array.__cuda_array_interface__ | {
            "version": 3,
            "stream": int(self.stream.handle),
        }


@pytest.mark.gpu
@pytest.mark.parametrize("backend", ["auto", "mixed", "cpu"])
@pytest.mark.parametrize("form", ["cudf", "C", "F", "foreign", "csr", "csc"])
def test_device_kinds(arrays, truth, form, backend):
    import cudf
    import cupy

    if form in ("csr", "csc"):
        data = on_device(sp.csr_array(X))
        if form == "csc":
            data = SimpleNamespace(
                format="csc", shape=X.shape, data=data.data, tocsr=lambda csr=data: csr
            )
    elif form == "foreign":
        data = Foreign(arrays.device_array(X))
    else:
        data = on_device(X) if form == "cudf" else arrays.cupy_array(np.asarray(X, order=form))
    model = LogisticRegression(backend=backend).fit(data, arrays.series(Y))
    flat, table = (cudf.Series, cudf.DataFrame) if form == "cudf" else (cupy.ndarray,) * 2
    assert model.fit_report_.backend == backend.replace("auto", "gpu")
    for name, kind in (("predict", flat), ("decision_function", flat), ("predict_proba", table)):
        result = getattr(model, name)(data)
        assert isinstance(result, kind)
        assert_allclose(host(result), getattr(truth, name)(X), atol=1e-4)
    assert isinstance(model.coef_, table)
    assert model.score(data, arrays.cupy_array(Y)) == truth.score(X, Y)


@pytest.mark.gpu
@pytest.mark.filterwarnings("ignore:X does not have valid feature names")
def test_sliced_cudf_frame_with_three_classes(arrays):
    X, y = problem(n_classes=3)
    frame, labels = on_device(X).iloc[33:250], arrays.frame({"y": y.astype("i2")}).iloc[33:250]
    model = LogisticRegression().fit(frame, labels, arrays.series(np.ones(217)))
    assert_allclose(
        host(model.coef_), LogisticRegression().fit(X[33:250], y[33:250]).coef_, atol=1e-4
    )
    for name in ("predict", "decision_function", "predict_proba", "predict_log_proba"):
        result = getattr(model, name)(frame)
        assert (result.index.start, result.index.stop) == (33, 250)
        assert_allclose(host(result), getattr(model, name)(X[33:250]), atol=1e-12)
    assert model.predict(frame).dtype == np.int16


@pytest.mark.gpu
def test_strided_device_array(arrays, truth):
    view = arrays.cupy_array(np.repeat(X[::-1], 2, axis=1))[::-1, ::2]
    for backend in ("gpu", "cpu"):
        model = LogisticRegression(backend=backend, output_type="numpy").fit(view, Y)
        assert_allclose(model.coef_, truth.coef_, rtol=1e-4)


@pytest.mark.gpu
def test_order_after_the_producers_stream(arrays, monkeypatch):
    from rapids_tron._device.runtime.channel import Channel

    data, follow, followed = Foreign(arrays.device_array(X)), Channel.follow, []
    monkeypatch.setattr(Channel, "follow", lambda *call: (followed.append(call[1]), follow(*call)))
    LogisticRegression().fit(data, Y)
    assert followed == [int(data.stream.handle)]


@pytest.mark.gpu
def test_output_type_and_cumls_global_setting(arrays):
    import cudf
    import cuml
    import cupy

    model = LinearSVR(output_type="cupy").fit(X, Y)
    assert isinstance(model.predict(X), cupy.ndarray)
    assert isinstance(model.coef_, cupy.ndarray)
    with cuml.using_output_type("cudf"):
        assert isinstance(model.predict(pd.DataFrame(X)), cudf.Series)
    with cuml.using_output_type("input"):
        assert isinstance(model.predict(X), cupy.ndarray)
        assert isinstance(model.coef_, np.ndarray)
    result = model.set_params(output_type="pandas").predict(on_device(X).iloc[5:9])
    assert result.index.tolist() == [5, 6, 7, 8]
    model.coef_ = arrays.cupy_array(np.ones(4))
    assert model.coef_.tolist() == [1] * 4


@pytest.mark.gpu
def test_text_labels_with_device_features(arrays, truth):
    words, data = np.array(["no", "yes"]), arrays.cupy_array(X)
    model = LogisticRegression().fit(data, words[Y])
    with pytest.raises(TypeError, match="CuPy cannot hold text"):
        model.predict(data)
    assert_array_equal(model.set_params(output_type="numpy").predict(data), words[truth.predict(X)])


@pytest.mark.gpu
@pytest.mark.parametrize("dtype", ["str", "category"])
def test_cudfs_own_calls(arrays, truth, dtype):
    import cudf

    words = np.array(["no", "yes"])
    frame, text = arrays.frame(COLUMNS), pa.array(words[Y])
    frame.index = cudf.Index._from_column(arrays.series(np.arange(300) * 7 % 300)._column)
    text = arrays.from_arrow(pa.table({"y": text if dtype == "str" else text.dictionary_encode()}))
    model = LogisticRegression().fit(frame, text["y"])
    labels = model.predict(frame).to_pandas()
    assert_array_equal(labels, words[truth.predict(X)])
    assert labels.index.equals(model.set_params(output_type="pandas").predict(frame).index)
