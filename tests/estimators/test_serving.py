"""A model that leaves the library: its pipeline, its reasons, and tomorrow's levels."""

import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from support import data_file, host, on_device, panel, polars, problem, table_on

import rapids_tron as rt
import rapids_tron.sklearn
from rapids_tron._data import levels


def run_onnx(model, X):
    import onnxruntime
    import skl2onnx

    session = onnxruntime.InferenceSession(skl2onnx.to_onnx(model, X[:1]).SerializeToString())
    feed = {name: X[[name]].to_numpy() for name in X} if hasattr(X, "columns") else {"X": X}
    last = session.run(None, feed)[-1]
    return pd.DataFrame(last).to_numpy() if isinstance(last, list) else last


def test_telco_is_scored_where_we_are_not_installed(tmp_path):
    table = pd.read_csv(data_file("telco.csv"), na_values=" ")
    X, y = table.drop(columns=["customerID", "Churn"]), table.Churn
    model = rt.LogisticRegression(missing="mean").fit(X, y)
    X.loc[3, "Contract"] = "a new kind"
    (tmp_path / "job").write_bytes(pickle.dumps((pipeline := model.as_sklearn(), X)))
    script = "import pickle, sys; sys.modules['rapids_tron'] = None; "
    script += "model, X = pickle.load(open('job', 'rb')); model.predict_proba(X).tofile('out')"
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    assert_allclose(
        np.fromfile(tmp_path / "out").reshape(-1, 2), model.predict_proba(X), atol=1e-12
    )
    singles = X.astype(dict.fromkeys(X.select_dtypes("number"), "f4"))
    assert_allclose(run_onnx(pipeline, singles), model.predict_proba(X), atol=1e-5)


def table():
    random = np.random.default_rng(0)
    X = pd.DataFrame({"town": random.choice(["a", "b", None], 90), "x": random.normal(size=90)})
    X["v"], X["code"] = list(random.normal(size=(90, 3))), random.choice([3, 20, np.nan], 90)
    X.loc[::7, "x"] = np.nan
    return X, np.arange(90) % 3


READING = {"missing": "mean", "categorical_features": ["code"]}


@pytest.mark.parametrize(
    "kind",
    [rt.LogisticRegression, rt.LinearSVC, rt.Ridge, rt.PoissonRegressor, rt.LinearOneClassSVM],
)
def test_a_pipeline_reads_levels_lists_and_gaps(kind):
    X, y = table()
    model, new = (
        kind(**READING).fit(X, y),
        X.assign(code=X.code.replace(3, 4), town=X.town.replace("a", "z")),
    )
    method = "decision_function" if hasattr(model, "decision_function") else "predict"
    for own in (
        X,
        new,
        X.astype({"town": object}).where(X.notna(), None).astype({"x": float, "code": float}),
    ):
        assert_allclose(
            getattr(model.as_sklearn(), method)(own), getattr(model, method)(own), atol=1e-9
        )
    with pytest.raises(ValueError, match="categorical or list"):
        model.as_sklearn(pipeline=False)


def test_the_export_of_a_model_with_gaps_imputes_them():
    X, y = problem()
    X[::5, 1] = np.nan
    model = rt.LogisticRegression(missing="mean").fit(X, y)
    with pytest.warns(UserWarning, match="no means"):
        assert type(model.as_sklearn(pipeline=False)).__name__ == "LogisticRegression"
    assert_allclose(model.as_sklearn().predict_proba(X), model.predict_proba(X))
    assert model.imputed_values_[1] == pytest.approx(np.nanmean(X[:, 1]))


@pytest.mark.parametrize("name", rapids_tron.sklearn.__all__)
def test_a_drop_in_converts_to_onnx(name):
    X, y = problem()
    model = getattr(rapids_tron.sklearn, name)().fit(X := X.astype("f4"), y + 1)
    method = next(
        filter(lambda own: hasattr(model, own), ("predict_proba", "decision_function", "predict"))
    )
    truth = getattr(model, method)(X).reshape(300, -1)
    assert_allclose(run_onnx(model, X)[:, -1], truth[:, -1], atol=1e-4)


def test_skl2onnx_may_be_imported_first():
    script = "import skl2onnx, numpy as np, rapids_tron.sklearn as ours; "
    script += "X = np.eye(3, dtype='f4'); skl2onnx.to_onnx(ours.Ridge().fit(X, X[0]), X)"
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize("kind", ["pandas", "arrow", "polars", "stream", "dask"])
def test_contributions_add_up_to_the_score(kind):
    X, y = table()
    X = X.drop(columns="v") if kind == "dask" else X
    model, data, given = table_on(
        kind if kind in ("stream", "dask") else "cpu", rt.LogisticRegression(**READING), X, y=y
    )
    model.fit(data, **given).set_params(output_type=None)
    data = {"arrow": pa.Table.from_pandas, "polars": polars().from_pandas}.get(
        kind, lambda _: data
    )(X)
    found = model.contributions(data.drop(columns="y") if kind == "dask" else data, output=2)
    assert type(found).__module__.partition(".")[0] == {
        "stream": "pyarrow",
        "arrow": "pyarrow",
    }.get(kind, kind)
    found = (
        found
        if kind == "pandas"
        else found.compute(scheduler="sync")
        if kind == "dask"
        else found.to_pandas()
    )
    assert list(found) == [*X, "intercept"]
    assert_allclose(found.sum(axis=1), model.decision_function(X)[2])
    assert_allclose(found.x, X.x.fillna(model.imputed_values_["x"]) * model.coef_[2, 0])
    assert found.town.nunique() == 3
    assert list(model.categories_["town"]) == ["a", "b", None]
    with pytest.raises(ValueError, match="output must be one of"):
        model.contributions(X)


@pytest.mark.parametrize(
    "form", [np.asarray, sp.csr_array, pytest.param(on_device, marks=pytest.mark.gpu)]
)
def test_contributions_of_numbers(form):
    X, y = problem()
    found = (model := rt.Ridge().fit(form(X), y)).contributions(form(X))
    if hasattr(form(X), "columns"):
        assert list(found.columns) == [*form(X).columns, "intercept"]
    truth = np.c_[X * host(model.coef_).ravel(), np.full(300, model.intercept_)]
    assert_allclose(found.toarray() if sp.issparse(found) else host(found), truth)


@pytest.mark.gpu
@pytest.mark.parametrize("columns", [["town", "x", "v"], ["town"], ["v", "x"]])
def test_contributions_on_the_device(arrays, counted, columns):
    X, y = table()
    model = rt.LogisticRegression(missing="mean", memory_resource=counted).fit(X := X[columns], y)
    truth = model.contributions(X, output=1)
    found = model.contributions(arrays.from_arrow(pa.table(X.reset_index(drop=True))), output=1)
    assert list(found.columns) == list(truth)
    assert_allclose(host(found), truth, rtol=1e-12)


@pytest.mark.gpu
@pytest.mark.parametrize("density", [None, 0.01])
def test_contributions_of_many_columns_take_little_more_than_the_result(arrays, counted, density):
    X, y = problem(20, 5000, density=density)
    model = rt.Ridge(backend="cpu").fit(X, y).set_params(backend="gpu", memory_resource=counted)
    found = model.contributions(on_device(X) if density else arrays.cupy_array(X))
    if density:
        found = sp.csr_array(tuple(map(host, (found.data, found.indices, found.indptr))))
        assert found.nnz == X.nnz + 20
    truth = np.c_[(X.toarray() if density else X) * model.coef_, np.full(20, model.intercept_)]
    assert_allclose(found.toarray() if density else host(found), truth)
    assert counted.allocation_counts.peak_bytes < (0.25 if density else 2) * truth.nbytes
    del found


@pytest.mark.gpu
def test_contributions_name_what_is_not_finite(arrays):
    X, y = problem()
    model, X[7, 2] = rt.Ridge().fit(X, y), np.inf
    with pytest.raises(ValueError, match="row 7"):
        model.contributions(arrays.cupy_array(X))


def test_a_warm_start_matches_levels_by_name():
    frame, _, y = panel()
    model = rt.LogisticRegression(warm_start=True).fit(
        frame[frame.county != "c00"], y[frame.county != "c00"] > 0
    )
    before, rows = dict(zip(model.coef_names_, model.coef_[0], strict=True)), frame.county != "c07"
    with pytest.warns(match="max_iter=0"):
        model.set_params(max_iter=0).fit(frame[rows], y[rows] > 0)
    assert_array_equal(model.coef_[0], [before.get(name, 0) for name in model.coef_names_])


@given(st.lists(st.text("abé", max_size=3) | st.none(), min_size=1), st.data())
def test_bisection_finds_what_hashing_finds(words, data):
    known = levels.Levels(
        0, pa.array([*words, "x"], pa.large_string()).drop_null().unique(), None in words
    )
    values = pa.array(data.draw(st.lists(st.text("abé", max_size=3), min_size=1)))
    with pytest.MonkeyPatch.context() as patch:
        truth = known.places_of(values, "")
        patch.setattr(levels, "FEW", 0)
        assert_array_equal(known.places_of(values, ""), truth)


@pytest.mark.parametrize("dtype", [str, "category", int])
def test_one_row_reads_a_few_of_many_levels(dtype, monkeypatch):
    X = (
        pd.DataFrame({"user": np.arange(10_000) // 2})
        .astype(str if dtype == "category" else dtype)
        .astype(dtype)
    )
    model = rt.Ridge(categorical_features=["user"]).fit(X, np.sin(np.arange(10_000) // 2))
    truth, look_up, sizes = model.predict(X)[77], levels._looked_up, []
    monkeypatch.setattr(
        levels, "_looked_up", lambda *own: sizes.append(len(own[0]) + len(own[2])) or look_up(*own)
    )
    assert model.predict(X[77:78]).item() == pytest.approx(truth)
    assert 0 < max(sizes) < 10
