"""What would be wrong in silence is right, or refused by name, under the default settings."""

import signal
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import scipy.sparse as sp
import statsmodels.api as sm
from numpy.testing import assert_allclose
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.metrics import r2_score
from sklearn.model_selection import GridSearchCV
from support import BACKENDS, EVERYWHERE, computed, host, on_device, problem, table_on

import rapids_tron as rt
import rapids_tron.sklearn
from rapids_tron._host import matrix
from rapids_tron._runtime import threads

GLM = rt.GeneralizedLinearRegressor


def policies(n_rows=300):
    random = np.random.default_rng(0)
    X = pd.DataFrame({"age": random.normal(size=n_rows), "area": random.choice(["a", "b"], n_rows)})
    offset = np.log(random.uniform(0.1, 3, n_rows))
    return X, random.poisson(np.exp(offset + X.age / 3)), offset


@pytest.mark.parametrize("place", EVERYWHERE)
def test_a_model_with_an_offset_needs_one(place):
    X, y, offset = policies()
    model, data, given = table_on(place, GLM(family="poisson"), X, y=y, offset=offset)
    model.fit(data, **given)
    features = data.drop(columns=list(given)) if place == "dask" else data
    for call, arguments in (
        (model.predict, ()),
        (model.score, [given["y"]]),
        (model.summary, [given["y"]]),
    ):
        with pytest.raises(ValueError, match="fitted with an offset"):
            call(data if arguments else features, *arguments)
    rates = computed(model.predict(features, offset=0))
    assert_allclose(rates * np.exp(offset), model.predict(X, offset=offset))
    labelled = data.drop(columns="offset") if place == "dask" else data
    assert model.score(labelled, given["y"], offset=0) == pytest.approx(model.score(X, y, offset=0))
    with pytest.raises(ValueError, match="offset=0"):
        model.as_sklearn()
    assert_allclose(model.as_sklearn(offset=0).predict(X), rates)


@pytest.mark.parametrize("module", [rt, rapids_tron.sklearn])
def test_a_search_cannot_forget_the_offset(module):
    X, y, offset = policies()
    search = GridSearchCV(module.PoissonRegressor(), {"alpha": [0.1]}, error_score="raise")
    with pytest.raises(ValueError, match="fitted with an offset"):
        search.fit(X[["age"]], y, offset=offset)
    model = module.PoissonRegressor().fit(X[["age"]], y, offset=offset).fit(X[["age"]], y)
    assert model.predict(X[["age"]]).shape == y.shape


@pytest.mark.parametrize("place", EVERYWHERE)
def test_r2_does_not_credit_the_offset(place):
    X, y, offset = policies()
    y = y + (offset := 10 * offset)
    model, data, given = table_on(place, rt.QuantileRegressor(alpha=0), X, y=y, offset=offset)
    truth = r2_score(y - offset, model.fit(data, **given).predict(X, offset=0))
    assert model.score(data, **given) == pytest.approx(truth)


@pytest.mark.gpu
@pytest.mark.parametrize("is_on_device", [False, True])
def test_nor_does_it_on_the_device(arrays, is_on_device):
    X, y, offset = policies()
    X, y = X[["age"]].to_numpy(), y + 1e6 * offset
    model = rt.QuantileRegressor(alpha=0).fit(X, y, offset=(offset := 1e6 * offset))
    given = arrays.series(offset) if is_on_device else offset
    found = model.score(arrays.cupy_array(X), arrays.series(y), offset=given)
    assert found == pytest.approx(r2_score(y - offset, model.predict(X, offset=0)))


@pytest.mark.parametrize("place", EVERYWHERE)
def test_a_row_with_no_exposure_counts_for_nothing(place):
    X, y, offset = policies()
    truth = GLM(family="poisson", tol=1e-7).fit(X[9:], y[9:], offset=offset[9:])
    offset[:9], y[:9], X.loc[:2, "age"] = -np.inf, -1, np.nan
    model, data, given = table_on(place, GLM(family="poisson", tol=1e-7), X, y=y, offset=offset)
    assert_allclose(model.fit(data, **given).coef_, truth.coef_, atol=1e-6)
    assert model.score(data, **given) == pytest.approx(truth.score(X[9:], y[9:], offset=offset[9:]))
    assert not model.predict(X[3:9], offset=offset[3:9]).any()


@pytest.mark.gpu
def test_no_exposure_on_the_device(arrays):
    X, y, offset = policies()
    X, offset[:9] = arrays.cupy_array(X[["age"]].to_numpy()), -np.inf
    model = GLM(family="poisson").fit(X, arrays.series(y), offset=arrays.series(offset))
    means = host(model.predict(X, offset=arrays.series(offset)))
    assert (means[:9].any(), means[9:].sum()) == (False, pytest.approx(y[9:].sum()))
    with pytest.raises(ValueError, match="offset contains NaN in row 0"):
        model.predict(X, offset=arrays.series(offset * np.nan))


@pytest.mark.pairwise
@pytest.mark.parametrize("kind", [rt.LogisticRegression, rt.Ridge, rt.GammaRegressor])
@pytest.mark.parametrize("value", [np.nan, np.inf, 1e200, -1.0])
@pytest.mark.parametrize("layout", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("place", ["host", pytest.param("device", marks=pytest.mark.gpu)])
def test_a_row_of_weight_0_may_hold_anything(kind, value, layout, place):
    X, y = problem()
    y, weights = y + 1.0, 1.0 * (np.arange(300) % 5 > 0)
    truth = kind(tol=1e-7).fit(X[weights > 0], y[weights > 0])
    X[::10, 2] = value
    y[::5] = np.nan if kind is rt.LogisticRegression else value
    given = before = layout(X), y, weights
    if place == "device":
        from gpu_emulator import arrays

        given = on_device(given[0]), arrays.series(y), arrays.series(weights)
    assert_allclose(host(kind(tol=1e-7).fit(*given).coef_), truth.coef_, atol=1e-5)
    assert np.array_equal(before[0][[0], [2]], [value], equal_nan=True)
    X[11, 3] = np.nan
    with pytest.raises(ValueError, match="NaN in row 11, column 3"):
        kind().fit(layout(X), y, weights)


@pytest.mark.parametrize("place", EVERYWHERE)
def test_unlabelled_rows_of_weight_0(place):
    X, y, _ = policies()
    words, weights = np.where(y > 0, "yes", "no").astype(object), 1.0 * (X.index >= 120)
    truth = rt.LogisticRegression(missing="mean").fit(X[120:], words[120:])
    words[:120], X.loc[:119, "age"] = None, 1e9
    model = rt.LogisticRegression(missing="mean")
    model, data, given = table_on(place, model, X, y=words, sample_weight=weights)
    assert_allclose(model.fit(data, **given).coef_, truth.coef_, atol=1e-3)
    assert model.imputed_values_ == pytest.approx(truth.imputed_values_)


@pytest.mark.gpu
def test_nulls_of_weight_0_on_the_device(arrays):
    X, y, _ = policies()
    truth, is_null = rt.Ridge(missing="mean").fit(X[30:], y[30:]), np.arange(300) < 30
    for age, settings in (
        (pa.array(X.age, mask=is_null), {}),
        (X.age + is_null, {"missing": "mean"}),
    ):
        table = pa.table({"age": age, "area": X.area, "y": y, "s": 1.0 - is_null})
        frame = arrays.from_arrow(table)
        model = rt.Ridge(output_type="numpy", **settings).fit(
            frame[list(X)], frame["y"], frame["s"]
        )
        assert_allclose(model.coef_, truth.coef_, atol=1e-6)
    assert model.imputed_values_ == pytest.approx(truth.imputed_values_)


@pytest.mark.parametrize("name", ["y", "sample_weight", "offset"])
def test_a_masked_value_is_missing(name):
    X, y, offset = policies()
    rows = {"y": y, "sample_weight": np.ones(300), "offset": offset}
    rows[name] = np.ma.array(rows[name], mask=np.arange(300) == 7)
    with pytest.raises(ValueError, match=f"{name} (has 1 null|contains NaN in row 7)"):
        GLM(family="poisson").fit(X, **rows)


@pytest.mark.parametrize("place", EVERYWHERE)
def test_the_binomial_takes_two_words(place):
    X, y, _ = policies()
    X, y = X.iloc[y.argsort()], np.sort(y) > 1  # so that some parts have one of the words
    truth = sm.Logit(1 * y, sm.add_constant(X.age)).fit(disp=0)
    words = np.where(y, "Yes", "No")
    model, data, given = table_on(place, GLM(family="binomial"), X[["age"]], y=words)
    assert_allclose(model.fit(data, **given).summary(data, **given).coef, truth.params, rtol=1e-4)
    assert model.score(data, **given) == pytest.approx(truth.prsquared)
    with pytest.raises(ValueError, match="does not know"):
        model.score(X[["age"]], np.where(y, "yes", "No"))
    with pytest.raises(ValueError, match="over two words"):
        GLM(family="binomial").fit(X, np.resize(["a", "b", "c"], 300))


def test_a_wrapper_gets_the_same_whoever_calls_it():
    class Wrapper(ClassifierMixin, BaseEstimator):
        def predict(self, X):
            return model.predict_proba(X)[1] > 0.5

    X, y, _ = policies()
    model = rt.LogisticRegression().fit(X, y > 0)
    assert Wrapper().score(X, y > 0) == model.score(X, y > 0)


@pytest.mark.parametrize("where", ["host", pytest.param("device", marks=pytest.mark.gpu)])
def test_a_batch_with_no_known_level_draws_a_warning(where):
    X, y, _ = policies()
    model = rt.Ridge().fit(X.assign(area=X.area.mask(X.index < 9)), y)

    def predict(area):
        table = pa.table({"age": X.age, "area": pa.array(area, pa.string()).dictionary_encode()})
        if where == "device":
            from gpu_emulator import arrays

            table = arrays.from_arrow(table)
        model.predict(table)

    with pytest.warns(UserWarning, match=r"'area' has no level that the model knows.*'a', 'b'"):
        predict([None, "A", "B"] * 100)
    with warnings.catch_warnings(action="error"):
        predict(["A"] * 299 + ["b"])
        predict([None] * 300)
        model.predict(X[:5].assign(area="new"))


def test_text_that_spells_numbers_draws_a_warning():
    numbers, y = np.arange(300) % 50, np.arange(300.0)
    X = pd.DataFrame({"delay": np.where(numbers, numbers.astype(str), "NA")})
    with pytest.warns(UserWarning, match="'delay' is text.* spell numbers"):
        rt.Ridge().fit(X, y)
    with warnings.catch_warnings(action="error"):
        rt.Ridge(categorical_features=["delay"]).fit(X, y)
        rt.Ridge().fit(X.astype("category"), y)
        rt.Ridge().fit(X.assign(delay=X.delay.str.zfill(5)), y)


def test_a_class_for_nearly_every_row_draws_a_warning():
    with pytest.warns(UserWarning, match="39 classes in 40 rows"):
        rt.LogisticRegression().fit(problem(40)[0], np.arange(40) % 39)


def test_intervals_keep_their_order_and_can_be_named():
    X, y, _ = policies()
    X = pd.DataFrame({"band": pd.cut(X.age, [-9, -1, 0.5, 1, 10])})
    bands, model = X.band.cat.categories, rt.LinearRegression().fit(X, y)
    assert list(model.categories_["band"]) == list(bands)
    for reference in (bands[2], "(0.5, 1]", pd.Interval(0.5, 1)):
        assert model.summary(X, y, reference={"band": reference}).status[3] == "reference"
    assert_allclose(model.predict(X.astype(str)), model.predict(X))


def test_times_with_a_zone_are_not_those_with_none():
    X = pd.DataFrame({"t": pd.date_range("2024-01-01", periods=3)})
    model = rt.Ridge(categorical_features=["t"]).fit(X, [1, 2, 4])
    with pytest.raises(ValueError, match="'t' holds times with a zone in one place"):
        model.predict(X.assign(t=X.t.dt.tz_localize("UTC")))
    assert_allclose(model.predict(X.assign(t=X.t.dt.strftime("%FT%T.000"))), model.predict(X))


def test_levels_of_a_users_class_are_saved_as_their_text(tmp_path):
    X = pd.DataFrame({"kind": pd.Categorical([signal.Sigmasks.SIG_BLOCK, range(2), Ellipsis])})
    rt.save_model(model := rt.Ridge().fit(X, [1, 2, 4]), tmp_path / "model")
    assert_allclose(rt.load_model(tmp_path / "model").predict(X), model.predict(X))


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("n_classes", [0, 3])
def test_sparse_columns_stay_sparse_beside_text(backend, n_classes):
    X, y = problem(200, 1030, n_classes or 2, density=0.005)
    frame = pd.DataFrame(X.toarray()).add_prefix("w").astype(pd.SparseDtype(float, 0))
    frame = frame.assign(x=np.sin(np.arange(200)), area=np.resize(["a", "b", "c"], 200))
    model = rt.LogisticRegression(tol=1e-6) if n_classes else rt.Ridge()
    plain = np.c_[X.toarray(), frame.x, pd.get_dummies(frame.area)].astype(float)
    truth = model.fit(plain, y).coef_
    assert_allclose(model.set_params(backend=backend).fit(frame, y).coef_, truth, atol=1e-4)
    assert model._model().input(frame).matrix.size.n_values == X.nnz + 2 * 200
    if not n_classes:
        errors = model.summary(frame, y).std_err[1:1031]
        assert_allclose(errors, model.fit(plain, y).summary(plain, y).std_err[1:1031], rtol=1e-3)


@pytest.mark.parametrize(
    "model",
    [rt.LogisticRegression(), rt.LinearSVC(), rt.LinearSVC(multi_class="crammer_singer")],
    ids=str,
)
def test_a_long_pass_is_many_calls_so_that_ctrl_c_is_seen(model, monkeypatch):
    X, y = problem(3000, 70, 3)
    truth, calls, run = model.fit(X, y).fit_report_, [], matrix._run_block
    monkeypatch.setattr(matrix, "_run_block", lambda *own: calls.append(own[3]) or run(*own))
    for module in ("matrix", "crammer_singer"):
        monkeypatch.setattr(f"rapids_tron._host.{module}.CALL_WORK", 50_000)
    assert model.fit(X, y).fit_report_.objective == pytest.approx(truth.objective, rel=1e-7)
    assert 0 < max(job.last - job.first for job in calls if not job.staging) < 1000


def test_ctrl_c_does_not_wait_for_lapack():
    script = """
import signal, time, numpy
from rapids_tron._runtime.threads import interruptibly
signal.signal(signal.SIGALRM, signal.default_int_handler)
signal.setitimer(signal.ITIMER_REAL, 0.2)
def deaf(_):
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGALRM])
    time.sleep(600)
interruptibly(deaf, numpy.empty(1 << 20))
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, timeout=300)
    assert b"KeyboardInterrupt" in done.stderr
    with pytest.raises(np.linalg.LinAlgError):
        threads.interruptibly(np.linalg.eigh, np.empty((2, threads.LEAST_LONG_VALUES)))


def test_a_model_of_a_sparse_frame_has_means():
    X, y = problem(density=0.3)
    frame = pd.DataFrame(X.toarray()).add_prefix("w")
    model = rt.Ridge(missing="mean").fit(frame.astype(pd.SparseDtype(float, 0)), y)
    assert model.imputed_values_ == pytest.approx(frame.mean().to_dict())
