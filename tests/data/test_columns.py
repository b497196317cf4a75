"""Categories, text, missing values and lists, against scikit-learn's encoder and imputer."""

import functools
import pickle
import tracemalloc

import formulaic
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.dataset as ds
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import linear_model
from sklearn.compose import make_column_transformer
from sklearn.feature_selection import RFE, SelectFromModel
from sklearn.impute import SimpleImputer
from sklearn.preprocessing import OneHotEncoder
from support import GPU, MIXED, data_file, host, objective, polars, problem

import rapids_tron as rt
import rapids_tron.sklearn
from benchmarks.tables import click_log, one_hot

TIGHT = {"tol": 1e-6, "missing": "mean", "categorical_features": ["shop"], "output_type": "numpy"}
N = 600


@functools.cache
def table():
    random = np.random.default_rng(0)
    is_null = random.random((4, N)) < 0.1
    columns = {
        "city": pa.array(random.choice(["Oslo", "Zürich", "", "NA"], N), mask=is_null[0]),
        "age": pa.array(random.integers(80, size=N), mask=is_null[1]),
        "vector": pa.array(list(random.normal(size=(N, 3)))),
        "shop": pa.array(random.choice([-7, 0, 12, 2**53 + 1, 2**53], N), mask=is_null[2]),
        "price": np.where(is_null[3], np.nan, random.normal(size=N)),
        "size": pa.array(random.choice(["S", "M", "L"], N)).dictionary_encode(),
    }
    return pa.table(columns)


@functools.cache
def encoded():
    """By hand: the numbers, then the list, then each column's levels in order, null last."""
    numbers = np.column_stack([table()[name].to_numpy() for name in ("age", "price")])
    blocks = [SimpleImputer().fit_transform(numbers), np.stack(table()["vector"].to_numpy())]
    for name in ("city", "shop", "size"):
        values = table()[name].to_pylist()
        levels = sorted(set(values), key=lambda value: (value is None, value))
        blocks.append([[value == level for level in levels] for value in values])
    return np.hstack(blocks)


@functools.cache
def truth(n_classes):
    random, X = np.random.default_rng(1), encoded()
    scores = (X - X.mean(0)) / X.std(0) @ random.normal(size=(X.shape[1], n_classes))
    y = (scores + 4 * random.gumbel(size=scores.shape)).argmax(axis=1)
    return y, linear_model.LogisticRegression(solver="newton-cholesky", tol=1e-12).fit(X, y)


def as_pandas(columns):
    return columns.to_pandas(types_mapper={pa.int64(): pd.Int64Dtype()}.get)


def as_cudf(columns, first=0):
    from gpu_emulator import arrays

    text = {"city": pa.array(columns["city"].to_pylist()).dictionary_encode()}
    return arrays.from_arrow(columns.set_column(0, "city", text["city"]), first)


FORMS = {
    "arrow": lambda columns: columns,
    "chunks": lambda columns: pa.concat_tables([columns[:5], columns[5:5], columns[5:]]),
    "polars": lambda columns: polars().from_arrow(columns),
    "views": lambda columns: (
        polars().from_arrow(columns).to_arrow(compat_level=polars().CompatLevel.newest())
    ),
    "pandas": as_pandas,
    "objects": lambda columns: as_pandas(columns).astype(object),
    "cudf": as_cudf,
}


def check(model, X, n_classes):
    y, peer = truth(n_classes)
    assert objective(model, encoded(), y) == pytest.approx(objective(peer, encoded(), y), rel=1e-9)
    assert_allclose(model.predict_proba(X), peer.predict_proba(encoded()), atol=1e-5)


@pytest.mark.pairwise
@pytest.mark.parametrize("form", list(FORMS)[:-1])
@pytest.mark.parametrize("backend", ["cpu", pytest.param("auto", marks=pytest.mark.numpy)])
@pytest.mark.parametrize("n_classes", [2, 3])
def test_the_optimum_is_that_of_one_hot_columns(form, backend, n_classes):
    X = FORMS[form](table())
    check(rt.LogisticRegression(backend=backend, **TIGHT).fit(X, truth(n_classes)[0]), X, n_classes)


@pytest.mark.gpu
@pytest.mark.parametrize(
    ("form", "backend", "n_classes"),
    [
        ("cudf", "gpu", 2),
        ("cudf", "gpu", 3),
        ("cudf", "cpu", 2),
        ("cudf", "mixed", 2),
        ("chunks", "gpu", 2),
    ],
)
def test_on_the_device(form, backend, n_classes, counted):
    X = FORMS[form](table())
    model = rt.LogisticRegression(backend=backend, memory_resource=counted, **TIGHT)
    check(model.fit(X, truth(n_classes)[0]), X, n_classes)
    assert model.fit_report_.backend == backend
    if form == "cudf":  # a slice's masks and lists start in mid-buffer
        assert_allclose(
            model.predict_proba(as_cudf(table(), 13)), model.predict_proba(table()[13:])
        )


@pytest.mark.gpu
def test_with_a_full_pool():
    model, X = rt.LogisticRegression(device_memory_limit=0, **TIGHT), as_cudf(table())
    with pytest.warns(UserWarning, match="Short of GPU memory"):
        check(model.fit(X, truth(2)[0]), X, 2)


def test_a_stream_whose_batches_have_other_levels(monkeypatch):
    monkeypatch.setattr("rapids_tron._sums.stream.BATCH_VALUES", 0)
    whole = pa.concat_tables([table().append_column("y", pa.array(truth(2)[0]))] * 4)
    whole = whole.append_column("s", pa.array(np.full(4 * N, 0.25))).sort_by("city")
    model = rt.LogisticRegression(**TIGHT).fit(ds.dataset(whole), "y", "s")
    check(model, ds.dataset(table()), 2)


@pytest.fixture(scope="module")
def model():
    return rt.LogisticRegression(**TIGHT).fit(table(), truth(2)[0])


def test_names_and_storage(model, tmp_path):
    assert model.coef_names_.tolist() == [
        *("age", "price", "vector[0]", "vector[1]", "vector[2]"),
        *(f"city={level}" for level in ("", "NA", "Oslo", "Zürich", "<null>")),
        *(f"shop={level}" for level in (-7, 0, 12, 2**53, 2**53 + 1, "<null>")),
        *("size=L", "size=M", "size=S"),
    ]
    assert (model.n_features_in_, model.feature_names_in_.tolist()) == (6, table().schema.names)
    rt.save_model(model, tmp_path / "model")
    for copy in (rt.load_model(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
        assert_array_equal(copy.decision_function(table()), model.decision_function(table()))
        assert_array_equal(copy.coef_names_, model.coef_names_)
    with pytest.raises(ValueError, match="holds no categorical"):
        rt.save_model(model, tmp_path / "model", format="liblinear")
    with pytest.raises(ValueError, match="peer reads only numbers"):
        model.as_sklearn(pipeline=False)
    frame = as_pandas(table())
    assert_allclose(model.as_sklearn().predict_proba(frame), model.predict_proba(frame))
    with pytest.raises(ValueError, match="'shop' holds integers in one place"):
        model.predict(table().to_pandas())


@pytest.mark.parametrize("form", ["pandas", "arrow", pytest.param("cudf", marks=pytest.mark.gpu)])
def test_levels_match_by_value_and_unseen_ones_add_nothing(model, form):
    rows = {
        "city": ["Rome", "Oslo", None],
        "age": pa.array([None] * 3, pa.float32()),
        "vector": [[0, 0, 0]] * 3,
        "shop": pa.array([12.0, 12.5, np.nan], pa.float32()),
        "price": [0.0] * 3,
        "size": pa.DictionaryArray.from_arrays([2, 1, None], ["M", "XL", "S"]),
    }
    w = dict(zip(model.coef_names_, model.coef_[0], strict=True))
    levels = [w["shop=12"] + w["size=S"], w["city=Oslo"], w["city=<null>"] + w["shop=<null>"]]
    base = model.intercept_[0] + w["age"] * np.nanmean(table()["age"].to_numpy())
    assert_allclose(model.decision_function(FORMS[form](pa.table(rows))), base + np.array(levels))
    rows["shop"] = pa.array([12.0, 2.0**53, np.nan], pa.float32())
    with pytest.raises(ValueError, match="'shop' holds integers in one place"):
        model.predict(FORMS[form](pa.table(rows)))


@given(st.lists(st.sampled_from(["a", "b", "é", "", None]), min_size=1, max_size=20), st.randoms())
def test_no_order_of_the_codes_matters(model, words, random):
    frame = as_pandas(table()[: len(words)]).assign(
        city=[word and word.replace("a", "Oslo") for word in words]
    )
    levels = random.sample(["Oslo", "b", "é", "", "NA"], 5)
    coded = frame.assign(city=pd.Categorical(frame.city, levels))
    assert_array_equal(model.decision_function(coded), model.decision_function(frame))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"age": "old"}, "'age' holds text, but held numbers when the model was fitted"),
        ({"city": 3}, "'city' holds numbers in one place, and text in another"),
        ({"vector": 1.0}, "'vector' holds numbers, but held lists of 3"),
        ({"vector": [[1, 2], [3, 4]]}, "'vector' holds lists of 2"),
        ({"vector": [[1, 2, 3], [4]]}, "has 3 values in row 0, and 1 in row 1"),
        ({"vector": [[1, 2, 3], None]}, "'vector' has 1 null"),
        ({"vector": [["a"], ["b"]]}, "'vector' holds list"),
        ({"city": ["Oslo", 3]}, "'city' holds int and str values"),
        ({"price": [1, np.inf]}, "infinity in row 1, column 'price'"),
    ],
)
def test_columns_that_hold_something_else(model, change, message):
    with pytest.raises(ValueError, match=message):
        model.predict(as_pandas(table()[:2]).assign(**change))


@pytest.mark.gpu
@pytest.mark.parametrize(
    ("lists", "message"),
    [
        ([[1, 2], [3], [4, 5, 6]], "2 values in row 0, and 1 in row 1"),
        ([[1], [None], [2]], "1 null"),
        ([[[1]]] * 3, "lists of list"),
    ],
)
def test_bad_lists_on_the_device(lists, message, arrays):
    with pytest.raises(ValueError, match=message):
        rt.LinearSVC().fit(arrays.from_arrow(pa.table({"v": lists})), [0, 1, 1])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "'age' has .* null .* missing=\"mean\""),
        ({"missing": "zero"}, "missing='zero'"),
        ({"categorical_features": "shop"}, "categorical_features='shop'"),
        ({"categorical_features": ["shed"]}, "names 'shed'"),
        ({"categorical_features": [6]}, "names 6"),
        ({"categorical_features": [True]}, "1 flags for 6 columns"),
        ({"categorical_features": [1, 2]}, "'vector' holds list"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        rt.LinearSVC(**options).fit(table(), truth(2)[0])


def test_sparse_data_has_no_levels_and_no_gaps():
    X, y = problem(density=0.5)
    with pytest.raises(ValueError, match="columns of a sparse matrix"):
        rt.LinearSVC(categorical_features=[0]).fit(X, y)
    X.data[0] = np.nan
    with pytest.raises(ValueError, match=r"NaN in row 0.* For dense data"):
        rt.LinearSVC(missing="mean").fit(X, y)


def test_limits_and_ids(monkeypatch):
    ids, y = pd.DataFrame({"id": [f"u{n}" for n in range(50)]}), np.arange(50) % 2
    with pytest.warns(UserWarning, match="'id' has 50 levels in 50 rows, so it looks like an id"):
        rt.LinearSVC().fit(ids, y)
    monkeypatch.setattr("rapids_tron._data.reviews.MAX_LEVELS", 49)
    with pytest.raises(ValueError, match="50 levels, and the limit is 49"):
        rt.LinearSVC().fit(ids, y)
    with pytest.raises(ValueError, match="100,001 classes, and the limit"):
        rt.LinearSVC().fit(np.ones((100_001, 1)), np.arange(100_001))
    with pytest.raises(ValueError, match="100,000,000 columns and 50 classes is over the limit"):
        rt.LinearSVC().fit(sp.eye(50, 10**8, format="csr"), np.arange(50))


@pytest.mark.filterwarnings("error")
def test_a_category_is_levels_whatever_its_values(tmp_path):
    x, y = np.arange(40) % 4 * 10, np.arange(40) % 4 > 1
    frame, plain = pd.DataFrame({"x": pd.Categorical(x)}), pd.DataFrame({"x": x})
    frame.assign(y=y).to_parquet(path := tmp_path / "table.parquet")
    for X, labels in ((frame, y), (pa.table(frame), y), (path, "y")):
        model = rt.LinearSVC().fit(X, labels)
        assert model.coef_names_.tolist() == ["x=0", "x=10", "x=20", "x=30"]
    of_numbers = rt.LinearSVC().fit(plain, y)
    assert_allclose(of_numbers.decision_function(frame), of_numbers.decision_function(plain))
    assert rapids_tron.sklearn.LinearSVC().fit(frame, y).coef_.shape == (1, 1)
    bins = rt.LinearSVC().fit(pd.DataFrame({"x": pd.cut(x, [-1, 15, 99])}), y)
    assert bins.coef_names_.tolist() == ["x=(-1, 15]", "x=(15, 99]"]


@pytest.mark.parametrize(
    "where", [np.asarray, lambda X: X.astype(object), pytest.param("cupy", marks=pytest.mark.gpu)]
)
def test_columns_of_an_array_by_position(where, request):
    X, y = problem(200, 3)
    X[:, 1] = np.where(X[:, 1] > 1.5, np.nan, X[:, 1].round())  # with 0 and -0
    hot = np.hstack([X[:, ::2], OneHotEncoder(sparse_output=False).fit_transform(X[:, 1:2])])
    data = request.getfixturevalue("arrays").cupy_array(X) if where == "cupy" else where(X)
    model = rt.LinearSVC(categorical_features=[False, True, False], tol=1e-6).fit(data, y)
    assert_allclose(
        host(model.decision_function(data)),
        rt.LinearSVC(tol=1e-6).fit(hot, y).decision_function(hot),
        atol=1e-5,
    )


@pytest.mark.parametrize("backend", ["cpu", GPU, MIXED])
@pytest.mark.parametrize(
    ("order", "dtype", "n_columns", "n_classes"),
    [("C", "f8", 5, 2), ("F", "f4", 70, 2), ("C", "f4", 70, 4)],
)
def test_nan_is_read_as_the_mean(backend, order, dtype, n_columns, n_classes):
    X, y = problem(400, n_columns, n_classes, noise=5)
    X = np.where(X > 1, np.nan, X).astype(dtype, order=order)
    X[:, 0], before = 1.0, X.copy()[:, 1:]
    filled = SimpleImputer().fit_transform(X)
    model = rt.LinearSVC(C=0.01, missing="mean", backend=backend).fit(X, y)
    scores = rt.LinearSVC(C=0.01, backend="cpu", tol=1e-6).fit(filled, y).decision_function(filled)
    assert_allclose(model.decision_function(X), scores, atol=2e-3)
    assert_array_equal(X[:, 1:], before)


def test_nothing_is_copied():
    X, y = problem(100_000, 40)
    X[::7] = np.nan
    codes = {
        f"c{j}": pd.Categorical.from_codes(
            (np.arange(len(y)) + j) % 300, list(map(str, range(300)))
        )
        for j in range(20)
    }
    lists = pa.table({"v": pa.FixedSizeListArray.from_arrays(X.ravel(), 40)})
    for data in (X, lists, pd.DataFrame(codes)):
        model = rt.LogisticRegression(missing="mean", tol=0.01, n_jobs=1).fit(data, y)
        tracemalloc.start()
        model.fit(data, y)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < X.nbytes / 4


@pytest.mark.parametrize("backend", ["cpu", GPU])
@pytest.mark.parametrize("options", [{}, {"fit_intercept": False}, {"penalized_intercept": True}])
def test_flat_directions_take_no_long_solves(backend, options):
    frame, y = click_log(0.003)
    frame = frame.iloc[:, 11:22]
    report = rt.LogisticRegression(C=10, backend=backend, **options).fit(frame, y).fit_report_
    plain = rt.LogisticRegression(C=10, backend="cpu", **options).fit(one_hot(frame), y).fit_report_
    assert report.objective == pytest.approx(plain.objective, rel=1e-6)
    assert report.n_passes < 90


@pytest.mark.emulator
def test_a_pass_over_codes_is_less_work_than_a_sparse_one(emulator, arrays):
    frame, y = click_log(0.005)
    work = []
    for X in (frame, one_hot(frame)):
        emulator.counts.clear()
        report = rt.LogisticRegression(backend="gpu", tol=0.05).fit(X, arrays.series(y)).fit_report_
        work.append(emulator.counts["warp_instructions"] / report.n_passes)
    assert work[0] < work[1]


def test_cross_validation_and_its_plot():
    from rapids_tron.plot import PathDisplay

    search = rt.LogisticRegressionCV(Cs=[1.0], cv=2, **TIGHT).fit(table(), truth(2)[0])
    search.C = 1
    check(search, table(), 2)
    assert len(PathDisplay.from_estimator(search, kind="coefficients").lines_) == encoded().shape[1]


@pytest.mark.parametrize(
    ("name", "label"),
    [("adult.data", "target"), ("telco.csv", "Churn"), ("penguins.csv", "species")],
)
def test_public_tables(name, label):
    frame = pd.read_csv(data_file(name), na_values=" ").drop(columns="customerID", errors="ignore")
    y, numbers = frame.pop(label).to_numpy(), list(frame.select_dtypes("number"))
    X = make_column_transformer(
        (SimpleImputer(), numbers), remainder=OneHotEncoder(), sparse_threshold=0
    ).fit_transform(frame)
    means = X.mean(axis=0)  # its solver fails on a column of years
    peer = linear_model.LogisticRegression(solver="newton-cholesky", tol=1e-9).fit(X - means, y)
    peer.intercept_ -= peer.coef_ @ means
    for data in (frame, polars().from_pandas(frame), pa.table(frame)):
        model = rt.LogisticRegression(missing="mean").fit(data, y)
        assert objective(model, X, y) == pytest.approx(objective(peer, X, y), rel=1e-8)


@pytest.mark.gpu
def test_columns_that_need_cudfs_own_calls(arrays):
    import cudf

    x, y = np.arange(40) % 4, np.arange(40) % 4 > 1
    words = pa.array(np.array(["a", "b", "c", "d"])[x])
    text = rt.LinearSVC().fit(arrays.from_arrow(pa.table({"x": words})), y)
    assert text.coef_names_.tolist() == ["x=a", "x=b", "x=c", "x=d"]
    numbered = cudf.DataFrame._from_data(
        {"x": arrays.categorical(x.astype("u1"), 10 * np.arange(4))._column}
    )
    found, plain = (rapids_tron.sklearn.LinearSVC().fit(X, y) for X in (numbered, 10 * x[:, None]))
    assert_allclose(found.coef_, plain.coef_, rtol=1e-4)
    named = rt.LinearSVC().fit(numbered, y)
    assert named.coef_names_.tolist() == ["x=0", "x=10", "x=20", "x=30"]
    assert_allclose(host(named.coef_), host(text.coef_), atol=1e-4)


@pytest.mark.real_gpu
def test_text_numbers_and_intervals_in_cudf():
    import cudf

    x, y = np.arange(40) % 4, np.arange(40) % 4 > 1
    columns = {
        "text": np.array(["a", "b", None, "d"])[x],
        "number": pd.Categorical(x),
        "bin": pd.cut(x, [-1, 1, 9]),
    }
    frame = pd.DataFrame(columns)
    models = [rt.LinearSVC().fit(X, y) for X in (frame, cudf.from_pandas(frame))]
    assert_array_equal(models[0].coef_names_, models[1].coef_names_)
    assert_allclose(host(models[1].coef_), models[0].coef_, atol=1e-4)


@pytest.mark.parametrize("place", ["cpu", pytest.param("gpu", marks=pytest.mark.gpu)])
@pytest.mark.parametrize(("fitted", "given"), [("f8", "f4"), ("f4", "f8"), ("i8", "f4")])
def test_levels_match_across_number_types(place, fitted, given):
    levels = np.array([1, 2, 3, 2**24 + 1] if fitted == "i8" else [0.1, 0.2, 0.3, 7.0])[:, None]
    model = rt.LinearRegression(categorical_features=[0], output_type="numpy")
    X = model.fit(levels.astype(fitted), y := [3.0, -2, 5, 0]) and levels.astype(given)
    if place == "gpu":
        from gpu_emulator import arrays

        X = arrays.cupy_array(X)
    assert_allclose(model.predict(X), y, atol=1e-5)


def test_formulaics_matrix_keeps_its_names():
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(20, 3)), columns=["a", "b", "y"])
    y, X = formulaic.model_matrix("y ~ 0 + a * b", data)
    model = rt.LinearRegression().fit(X, y)
    assert list(model.summary(X, y).terms) == ["intercept", "a", "b", "a:b"]


@pytest.mark.parametrize("selector", [RFE, SelectFromModel])
def test_a_selector_is_not_given_levels_for_columns(selector):
    X = np.c_[np.arange(40) % 3, np.random.default_rng(0).normal(size=(40, 2))]
    with pytest.raises(ValueError, match="importance_getter"):
        selector(rt.Ridge(categorical_features=[0])).fit_transform(X, X[:, 2])
