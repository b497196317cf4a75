import json
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from files import samples
from numpy.testing import assert_allclose, assert_array_equal, assert_equal
from scipy.special import expit
from sklearn.model_selection import KFold
from support import host, on_device, problem

import rapids_tron as rt
from rapids_tron._cli.main import main
from rapids_tron._files.outputs import atomic_output

STORED = Path(__file__).parent / "stored"
X, Y = problem(n_columns=3, n_classes=3)
FRAME, WORDS = pd.DataFrame(X, columns=["größe", "b", "c"]), np.array(["cat", "dog", "émeu"])[Y]
MODELS = [
    rt.LogisticRegression(C=np.inf, class_weight={"cat": 2}, device_memory_limit="1GiB"),
    rt.LinearSVC(fit_intercept=False, random_state=3),
    rt.LogisticRegressionCV(Cs=(0.1, 1), cv=2),
    rt.LinearSVCCV(Cs=2, cv=[(np.arange(200), np.arange(200, 300))], use_legacy_attributes=False),
    rt.LinearSVR(epsilon=0.2),
    rt.CustomLossRegressor(),
]


def fitted(model):
    return model.fit(FRAME, pd.Series(WORDS) if hasattr(model, "decision_function") else Y)


@pytest.mark.parametrize("model", MODELS, ids=lambda model: type(model).__name__)
def test_native_file_keeps_the_estimator_whole(tmp_path, model):
    rt.save_model(fitted(model), tmp_path / "model")
    loaded = rt.load_model(tmp_path / "model")
    assert type(loaded) is type(model)
    assert_equal(vars(loaded), vars(model))
    assert loaded.fit_report_.history[:1] == model.fit_report_.history[:1]
    assert_array_equal(loaded.predict(FRAME), model.predict(FRAME))


@pytest.mark.parametrize("model", MODELS, ids=lambda model: type(model).__name__)
def test_what_the_first_release_stored_still_opens(model):
    """Never write these files again: they stand for those that users hold."""
    name, expected = type(model).__name__, fitted(model).predict(FRAME)
    pickled = pickle.loads((STORED / f"{name}.1.pickle").read_bytes())
    for stored in (rt.load_model(STORED / f"{name}.1.model"), pickled):
        then = {"l1_ratio": None} if name == "LogisticRegression" else {}  # that release's default
        assert_equal(stored.get_params(), model.get_params() | then)
        assert_allclose(stored.coef_, model.coef_, atol=1e-3)
        assert stored.fit_report_.converged
        assert stored.score(FRAME, expected) > 0.99
        assert fitted(stored).score(FRAME, expected) > 0.99


def test_a_table_model_of_format_2_still_opens():
    columns = {
        "age": [31, None],
        "city": ["Oslo", "Lima"],
        "shop": 7,
        "vector": [[0.1, 0.9], [0.8, 0.3]],
    }
    pickled = pickle.loads((STORED / "table.2.pickle").read_bytes())
    for stored in (rt.load_model(STORED / "table.2.model"), pickled):
        assert_allclose(
            stored.decision_function(pd.DataFrame(columns)), [-0.71864149, 0.69640897], atol=1e-7
        )
        assert stored.coef_names_[-3:].tolist() == ["city=<null>", "shop=7", "shop=12"]


@pytest.mark.filterwarnings("error")
def test_models_of_release_e4e5b7b_score_as_they_did(tmp_path):
    """Its category of numbers is a slope, its times are text, and its offset may be left out."""
    X, _, offset = samples.table()
    rates, means = np.loadtxt(STORED / "levels.e4e5b7b.txt").T
    pickled = pickle.loads((STORED / "levels.e4e5b7b.pickle").read_bytes())
    rt.save_model(pickled, tmp_path / "again")
    for stored in (
        rt.load_model(STORED / "levels.e4e5b7b.model"),
        pickled,
        rt.load_model(tmp_path / "again"),
    ):
        assert_allclose(stored.predict(X), rates, rtol=1e-12)
        assert_allclose(stored.predict(X, offset=offset), means, rtol=1e-12)
        assert list(stored.coef_names_[:3]) == ["x", "store", "dose=high"]


def test_a_commands_model_of_release_e4e5b7b_scores_as_it_did(tmp_path, capsys):
    X, y, offset = samples.table()
    X[["x", "dose"]].assign(y=y, o=offset).to_csv(data := tmp_path / "rows.csv", index=False)
    assert not main(
        ["predict", *map(str, (data, STORED / "command.e4e5b7b.model", tmp_path / "out"))]
    )
    assert_allclose(np.loadtxt(tmp_path / "out"), np.loadtxt(STORED / "command.e4e5b7b.txt"))
    assert "offset of 0" in capsys.readouterr().err


LATER_MODELS = [
    rt.LinearRegression(),
    rt.Ridge(bounds={"b": (0, None)}),
    rt.Lasso(0.1, standardization=True),
    rt.ElasticNet(0.1, penalty_factors=[0, 1, 2]),
    rt.RidgeCV(),
    rt.LassoCV(alphas=3),
    rt.ElasticNetCV(alphas=3, l1_ratio=[0.5, 1.0]),
]


@pytest.mark.numpy
@pytest.mark.parametrize("model", LATER_MODELS, ids=lambda model: type(model).__name__)
def test_least_squares_of_format_2_still_open(model):
    name, expected = type(model).__name__, fitted(model).predict(FRAME)
    pickled = pickle.loads((STORED / f"{name}.2.pickle").read_bytes())
    for stored in (rt.load_model(STORED / f"{name}.2.model"), pickled):
        assert_equal(stored.get_params(), model.get_params())
        assert_allclose(stored.predict(FRAME), expected, atol=1e-6)
        assert_allclose(fitted(stored).predict(FRAME), expected, atol=1e-6)


def test_parameters_that_are_objects(tmp_path):
    def scoring(model, X, y):
        return 0.0

    model = rt.LinearSVCCV(
        Cs=2, cv=KFold(2), random_state=np.random.RandomState(0), scoring=scoring
    )
    with pytest.warns(UserWarning, match="'scoring' is saved by name"):
        rt.save_model(model.fit(X, Y).sparsify(), tmp_path / "model")
    loaded = rt.load_model(tmp_path / "model")
    assert (repr(loaded.cv), loaded.random_state.rand()) == (
        repr(model.cv),
        model.random_state.rand(),
    )
    assert_array_equal(loaded.predict(X), model.predict(X))
    assert_array_equal(loaded.densify().coef_, model.coef_.toarray())


@pytest.mark.parametrize(
    "model", [rt.LogisticRegression(), rt.LinearSVC(fit_intercept=False), rt.LinearSVR()]
)
@pytest.mark.parametrize("y", [Y, 5 * (Y > 0)])
@pytest.mark.filterwarnings("ignore:LIBLINEAR has no softmax")
def test_liblinear_format(tmp_path, model, y):
    rt.save_model(model.fit(X, y), tmp_path / "model", format="liblinear")
    loaded = rt.load_model(tmp_path / "model")
    assert_array_equal(loaded.coef_, model.coef_)
    assert_array_equal(loaded.predict(X), model.predict(X))


@pytest.mark.parametrize("where", [np.asarray, pytest.param(on_device, marks=pytest.mark.gpu)])
def test_liblinears_many_classes_are_one_vs_rest(tmp_path, where):
    with pytest.warns(UserWarning, match="no softmax"):
        rt.save_model(rt.LogisticRegression().fit(X, Y), tmp_path / "model", format="liblinear")
    model = rt.load_model(tmp_path / "model")
    sigmoids = expit(model.decision_function(X))
    assert_allclose(host(model.predict_proba(where(X))), sigmoids / sigmoids.sum(axis=1)[:, None])


def test_damaged_and_future_files(tmp_path):
    path = tmp_path / "model"
    rt.save_model(rt.LinearSVC().fit(X, Y), path)
    for content in (path.read_bytes()[:-40], b"", pickle.dumps(1), b"solver_type L2R_LR\nw\n"):
        path.write_bytes(content)
        with pytest.raises(ValueError, match=r"not a model file|header item"):
            rt.load_model(path)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("model.json", json.dumps({"format": "rapids_tron model", "version": 99}))
    with pytest.raises(ValueError, match="version 99 needs a newer"):
        rt.load_model(path)


def test_an_earlier_file_survives_a_failed_write(tmp_path):
    path = tmp_path / "model"
    path.write_text("earlier")
    path.chmod(0o640)
    with pytest.raises(ValueError, match="only integer labels"):
        rt.save_model(rt.LinearSVC().fit(X, WORDS), path, format="liblinear")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["earlier"]
    with atomic_output(path) as file:
        file.write(b"later")
    assert (path.read_text(), path.stat().st_mode & 0o777) == ("later", 0o640)
