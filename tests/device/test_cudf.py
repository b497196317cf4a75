"""cuDF's columns as they come: sliced, with nulls, and spilled."""

import re
import warnings
from contextlib import contextmanager
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import host

import rapids_tron.sklearn
from rapids_tron import LinearRegression, LinearSVC, Ridge

pytestmark = [pytest.mark.gpu, pytest.mark.needs("cudf")]
RANDOM = np.random.default_rng(0)
CODES, IS_NULL = RANDOM.integers(4, size=90), RANDOM.random(90) < 0.2
Y = CODES + 3 * IS_NULL + RANDOM.normal(size=90)
TEXT = pa.array(np.array(["d", "b", "c", "a"])[CODES], mask=IS_NULL)
COLUMNS = {
    "text": TEXT,
    "words": TEXT.dictionary_encode(),
    "integers": pa.array(10 * CODES, mask=IS_NULL).dictionary_encode(),
    "floats": pa.array(CODES / 4, mask=IS_NULL).dictionary_encode(),
    "times": pa.array(CODES.astype("M8[D]").astype("M8[s]"), mask=IS_NULL).dictionary_encode(),
    "decimals": pa.array([Decimal(125 * int(code)) / 100 for code in CODES], mask=IS_NULL),
    "flags": pa.array(CODES > 1, mask=IS_NULL),
}
NUMBERS = "decimals", "flags"


@contextmanager
def pool_of(n_bytes):
    import rmm

    before = rmm.mr.get_current_device_resource()
    rmm.mr.set_current_device_resource(rmm.mr.LimitingResourceAdaptor(before, n_bytes))
    try:
        yield
    finally:
        rmm.mr.set_current_device_resource(before)


@pytest.mark.parametrize("first", [0, 3, 37])
@pytest.mark.parametrize("kind", COLUMNS)
@pytest.mark.parametrize("backend", ["gpu", "cpu"])
def test_a_slice_with_nulls_is_read_as_arrows_is(arrays, kind, first, backend):
    table = pa.table({"x": COLUMNS[kind]})
    truth = Ridge(missing="mean").fit(table[first:].to_pandas(), Y[first:])
    frame = arrays.from_arrow(table, first)
    model = Ridge(missing="mean", backend=backend, output_type="numpy").fit(frame, Y[first:])
    assert_allclose(model.predict(frame), truth.predict(table[first:].to_pandas()), atol=1e-6)
    assert len(model.coef_names_) == (1 if kind in NUMBERS else 5)


@pytest.mark.parametrize("kind", COLUMNS)
def test_with_the_pool_full_each_kind_of_column_steps_down(arrays, kind):
    table = pa.table({"x": COLUMNS[kind], "y": np.array(["low", "high"])[CODES // 2]})
    frame = arrays.from_arrow(table, 3)
    truth = LinearSVC(missing="mean", output_type="numpy").fit(frame[["x"]], frame["y"])
    labels = truth.predict(frame[["x"]])
    with pool_of(0):
        with pytest.warns(UserWarning, match="Short of GPU memory"):
            model = LinearSVC(missing="mean").fit(frame[["x"]], frame["y"])
        with pytest.warns(UserWarning, match="pandas"):
            predicted = model.predict(frame[["x"]])
        with pytest.raises(MemoryError, match="backend='gpu' does not fit"):
            LinearSVC(missing="mean", backend="gpu").fit(frame[["x"]], frame["y"])
    assert model.fit_report_.backend == "cpu"
    assert model.fit_report_.objective == pytest.approx(truth.fit_report_.objective, rel=1e-7)
    assert_array_equal(predicted, labels)


@pytest.mark.parametrize("room", range(0, 4096, 256))
def test_predicted_text_comes_back_whatever_the_room(arrays, room):
    frame, y = arrays.frame({"x": CODES + 0.0}), np.array(["low", "high"])[CODES // 2]
    model = LinearSVC(C=100).fit(frame, y)
    with pool_of(room), warnings.catch_warnings(action="ignore"):
        predicted = model.predict(frame)
    assert_array_equal(predicted if isinstance(predicted, pd.Series) else predicted.to_arrow(), y)


@pytest.mark.emulator
@pytest.mark.parametrize("kind", ["text", "floats", "decimals"])
def test_cudfs_results_come_from_the_given_resource(arrays, counted, kind):
    frame = arrays.from_arrow(pa.table({"x": COLUMNS[kind]}))
    with pool_of(0), warnings.catch_warnings():
        warnings.filterwarnings("error", "Short of")
        model = Ridge(missing="mean", memory_resource=counted).fit(frame, Y)
    assert model.fit_report_.backend == "gpu"


def test_the_codes_of_text_keep_to_the_limit(arrays, counted):
    frame = arrays.from_arrow(pa.table({"x": TEXT}))
    with pytest.warns(UserWarning, match="Short of GPU memory"):
        Ridge(memory_resource=counted, device_memory_limit=300).fit(frame, Y)
    assert counted.allocation_counts.peak_bytes == 0


@pytest.mark.parametrize("kind", ["times", "decimals"])
def test_a_named_column_of_any_type_has_levels(arrays, kind):
    table = pa.table({"x": COLUMNS[kind].dictionary_decode() if kind == "times" else COLUMNS[kind]})
    model = Ridge(categorical_features=["x"], output_type="numpy")
    truth = model.fit(table, Y).predict(table)
    frame = arrays.from_arrow(table)
    assert_allclose(model.predict(frame), truth, atol=1e-6)
    assert_allclose(model.fit(frame, Y).predict(table), truth, atol=1e-6)
    assert len(model.coef_names_) == 5


@pytest.mark.parametrize("backend", ["gpu", "cpu"])
def test_only_a_slices_own_lists_are_searched_for_nulls(arrays, backend):
    values = RANDOM.normal(size=(40, 2))
    table = pa.table({"x": [[None, 1.0], *values.tolist()]})
    model = Ridge(alpha=1e-9, backend=backend, output_type="numpy")
    assert_allclose(model.fit(arrays.from_arrow(table, 1), values.sum(axis=1)).coef_, 1)
    with pytest.raises(ValueError, match="'x' has 1 null"):
        model.fit(arrays.from_arrow(table), np.arange(41))


@pytest.mark.parametrize("backend", ["gpu", "cpu"])
def test_a_summary_has_cut_bins_in_their_order(arrays, backend):
    import cudf
    from cudf.core.column import ColumnBase

    edges = pa.StructArray.from_arrays([[0.0, 5.0, 10.0], [5.0, 10.0, 20.0]], ["left", "right"])
    bins = ColumnBase.create(arrays._arrow_column(edges), cudf.IntervalDtype("float64", "right"))
    kind = cudf.CategoricalDtype(cudf.Index._from_column(bins), ordered=True)
    codes = arrays.column((CODES % 3).astype(np.uint8))
    on_device = cudf.DataFrame._from_data({"age": ColumnBase.create(codes, kind)})
    on_host = pd.DataFrame({"age": pd.cut(1 + 6.0 * (CODES % 3), [0.0, 5.0, 10.0, 20.0])})
    for X in (on_device, on_host):
        table = LinearRegression(backend=backend).fit(X, Y).summary(X, Y)
        assert re.findall(r"age=(.*?])", str(table)) == [
            "(0.0, 5.0]",
            "(5.0, 10.0]",
            "(10.0, 20.0]",
        ]


def test_a_drop_in_class_refuses_text_as_scikit_learn_does(arrays):
    frame = arrays.from_arrow(pa.table({"x": Y, "city": TEXT}))
    with pytest.raises(ValueError, match=r"Column 'city' holds .* takes only numbers"):
        rapids_tron.sklearn.Ridge().fit(frame, Y)


@pytest.mark.emulator
def test_a_named_column_leaves_the_others_in_place(arrays):
    from rapids_tron._sums.blocks import unpacked

    frame = arrays.frame({name: np.zeros(100) for name in "aby"})
    with pool_of(0):
        X, fields = unpacked(frame, {"y": "y"})
    assert (list(X.columns), fields["y"].name) == (["a", "b"], "y")


def test_text_labels_of_a_slice_come_back_as_text(arrays):
    table = pa.table({"x": CODES + 0.0, "y": np.array(["low", "high"])[CODES // 2]})
    frame = arrays.from_arrow(table, 5)
    for backend in ("gpu", "cpu"):
        model = LinearSVC(backend=backend).fit(frame[["x"]], frame["y"])
        assert_array_equal(model.predict(frame[["x"]]).to_arrow(), table["y"][5:])


def test_a_pandas_index_comes_with_a_cudf_result():
    frame = pa.table({"x": Y}).to_pandas().set_axis([f"row {n}" for n in range(90)])
    predicted = Ridge(output_type="cudf").fit(frame, Y).predict(frame)
    assert predicted.index.to_pandas().tolist() == frame.index.tolist()


def test_cudfs_kernels_run_on_the_datas_gpu(arrays, monkeypatch, second_gpu):
    import pylibcudf as plc

    from rapids_tron._device.runtime.context import current_device

    encode, used = plc.transform.encode, []
    monkeypatch.setattr(
        plc.transform, "encode", lambda table, mr: (used.append(current_device()), encode(table))[1]
    )
    with second_gpu:
        frame = arrays.from_arrow(pa.table({"x": TEXT}))
    assert len(host(Ridge(output_type="numpy").fit(frame, Y).coef_)) == 5
    assert used == [1]


@pytest.mark.parametrize(("backend", "room"), [("cpu", 0.5), ("auto", 0.5), ("auto", 2)])
def test_a_spilled_frame_comes_back_only_if_it_fits(spillable, backend, room):
    import cudf
    import rmm
    from cudf.core.buffer.spill_manager import get_global_manager

    X, before = (
        np.random.default_rng(0).normal(size=(4096, 6)),
        rmm.mr.get_current_device_resource(),
    )
    columns = {f"x{j}": spillable(x)._column for j, x in enumerate(X.T)}
    frame, y, manager = cudf.DataFrame._from_data(columns), X.sum(axis=1), get_global_manager()
    manager.spill_to_device_limit(0)
    small = rmm.mr.LimitingResourceAdaptor(before, int(room * X.nbytes))
    on_demand = rmm.mr.FailureCallbackResourceAdaptor(
        small, lambda n_bytes: manager.spill_device_memory(n_bytes) > 0
    )
    rmm.mr.set_current_device_resource(on_demand)
    try:
        model = Ridge(alpha=1e-9, backend=backend, output_type="numpy").fit(frame, y)
    finally:
        rmm.mr.set_current_device_resource(before)
    assert_allclose(model.coef_, 1, rtol=1e-6)
    assert model.fit_report_.backend == ("gpu" if room > 1 else "cpu")
    assert model.feature_names_in_.tolist() == list(columns)


def test_a_spilled_y_that_cannot_come_back_is_read_on_the_host(spillable):
    from cudf.core.buffer.spill_manager import get_global_manager

    y = spillable(2.0 * CODES)
    get_global_manager().spill_to_device_limit(0)
    with pool_of(0):
        model = LinearRegression().fit(CODES[:, None], y)
    assert_allclose(model.coef_, [2])
    assert_array_equal(y.to_arrow(), 2.0 * CODES)
