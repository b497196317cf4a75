"""cuDF's columns as they come: sliced, with nulls, and spilled."""

import numpy as np
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import host

from rapids_tron import LinearSVC, Ridge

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
}


@pytest.mark.filterwarnings("ignore:The categories of")
@pytest.mark.parametrize("first", [0, 3, 37])
@pytest.mark.parametrize("kind", COLUMNS)
def test_a_slice_with_nulls_is_read_as_arrows_is(arrays, kind, first):
    table = pa.table({"x": COLUMNS[kind]})
    truth = Ridge(missing="mean").fit(table[first:].to_pandas(), Y[first:])
    frame = arrays.from_arrow(table, first)
    model = Ridge(missing="mean", output_type="numpy").fit(frame, Y[first:])
    assert_allclose(model.predict(frame), truth.predict(table[first:].to_pandas()), atol=1e-6)
    assert len(model.coef_names_) == (1 if kind in ("integers", "floats") else 5)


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
        plc.transform, "encode", lambda table: (used.append(current_device()), encode(table))[1]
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
