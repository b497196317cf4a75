import inspect
import math
import pickle
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn import linear_model, svm
from sklearn.base import clone
from support import BACKENDS, MIXED, host, on_device, problem

import rapids_tron as rt
import rapids_tron.sklearn
from rapids_tron import (
    CustomLossRegressor,
    LinearSVC,
    LinearSVR,
    LogisticRegression,
    LogisticRegressionCV,
)

X, Y = problem()


def parameters(kind):
    return set(inspect.signature(kind).parameters) - {"kwargs"}


@pytest.mark.parametrize("kind", [getattr(rt, name) for name in rapids_tron.sklearn.__all__])
@pytest.mark.latest_peer
def test_takes_every_parameter_of_scikit_learn(kind):
    peer = getattr(svm if "SV" in kind.__name__ else linear_model, kind.__name__)
    assert parameters(peer) <= parameters(kind)


@pytest.mark.gpu
@pytest.mark.parametrize("kind", [rt.LinearRegression, rt.Ridge, rt.Lasso, rt.ElasticNet])
def test_least_squares_take_every_parameter_of_cuml_and_give_a_twin(kind):
    import cuml

    peer, model = getattr(cuml, kind.__name__), kind().fit(X, 9 * Y)
    assert parameters(peer) <= parameters(kind)
    twin = model.as_cuml()
    assert type(twin) is peer
    with cuml.using_output_type("cupy"):
        assert_allclose(host(twin.coef_), host(model.coef_))


@pytest.mark.gpu
@pytest.mark.parametrize("kind", [LogisticRegression, LinearSVC, LinearSVR])
def test_takes_every_parameter_of_cuml_and_gives_a_twin(kind):
    import cuml

    peer = getattr(cuml, kind.__name__)
    assert parameters(peer) <= parameters(kind)
    model = kind(C=3).fit(X, Y)
    twin = model.as_cuml()
    assert (type(twin), twin.C, twin.n_features_in_) == (peer, 3, 6)
    with cuml.using_output_type("cupy"):
        assert_allclose(host(twin.coef_), host(model.coef_))
        assert_allclose(host(twin.intercept_), host(model.intercept_))


@pytest.mark.real_gpu
@pytest.mark.parametrize("kind", [LogisticRegression, LinearSVC, LinearSVR])
def test_cuml_twin_predicts_the_same(kind):
    model = kind().fit(X, Y)
    assert_allclose(host(model.as_cuml().predict(X)), model.predict(X), atol=1e-6)


@pytest.mark.parametrize(
    ("kind", "name", "value"),
    [
        (LogisticRegression, "penalty", "l0"),
        (LogisticRegression, "l1_ratio", 1.5),
        (LogisticRegression, "penalty_normalized", "no"),
        (LogisticRegression, "solver", "magic"),
        (LogisticRegression, "C", 0),
        (LogisticRegression, "C", np.nan),
        (LogisticRegression, "tol", -1),
        (LogisticRegression, "n_jobs", 0),
        (LogisticRegression, "backend", "tpu"),
        (LogisticRegression, "output_type", "torch"),
        (LogisticRegression, "class_weight", {"cat": 1}),
        (LogisticRegression, "class_weight", {0: -1}),
        (LogisticRegressionCV, "l1_ratios", [2]),
        (LogisticRegressionCV, "Cs", [1, -1]),
        (LinearSVC, "loss", "log"),
        (LinearSVC, "multi_class", "ovo"),
        (LinearSVR, "loss", "huber"),
        (CustomLossRegressor, "loss", "poisson"),
    ],
)
def test_refused_by_name(kind, name, value):
    with pytest.raises(ValueError, match=name):
        kind(**{name: value}).fit(X, Y)


@pytest.mark.parametrize("setting", [{"intercept_scaling": 5}, {"solver": "liblinear"}])
def test_settings_that_imply_a_penalised_intercept_are_not_passed_over(setting):
    with pytest.warns(UserWarning, match="unless penalized_intercept=True"):
        LogisticRegression(**setting).fit(X, Y)


@pytest.mark.parametrize("setting", [{"penalty": None}, {"C": np.inf}])
def test_no_penalty(setting):
    truth = linear_model.LogisticRegression(C=np.inf, solver="newton-cholesky", tol=1e-12).fit(X, Y)
    assert_allclose(LogisticRegression(tol=1e-9, **setting).fit(X, Y).coef_, truth.coef_, atol=1e-7)


@pytest.mark.parametrize("n_classes", [2, 3])
def test_warm_start(n_classes):
    X, y = problem(n_classes=n_classes)
    model = LogisticRegression(warm_start=True).fit(X, y)
    assert model.n_iter_[0] > 3
    assert model.fit(X, y).n_iter_[0] <= 1
    cold = LogisticRegression(fit_intercept=False).fit(X, y)
    assert_allclose(model.set_params(fit_intercept=False).fit(X, y).coef_, cold.coef_, atol=1e-3)
    with pytest.raises(ValueError, match="warm_start"):
        model.fit(X[:, :2], y)


def poisson(y, z):
    mean = math.exp(z)
    return mean - y * z, mean - y, mean


@pytest.mark.parametrize("backend", [*BACKENDS, MIXED])
def test_users_loss_matches_poisson_regression(backend):
    counts = np.random.default_rng(0).poisson(np.exp(3 + X[:, 0]))
    model = CustomLossRegressor(poisson, tol=1e-9, backend=backend).fit(X, counts)
    truth = linear_model.PoissonRegressor(alpha=1 / len(X), solver="newton-cholesky", tol=1e-12)
    assert_allclose(np.exp(model.predict(X)), truth.fit(X, counts).predict(X), rtol=1e-7)


@pytest.mark.gpu
def test_pickle_from_a_gpu_machine_needs_no_rapids(arrays, counted, tmp_path):
    model = LogisticRegression(memory_resource=counted).fit(arrays.cupy_array(X), Y)
    assert clone(model).memory_resource is counted
    expected = host(model.predict_proba(on_device(X)))
    (tmp_path / "stored").write_bytes(
        pickle.dumps((model.set_params(output_type="cudf"), X, expected))
    )
    code = """
import pickle, sys, numpy as np
sys.modules.update(dict.fromkeys(["cudf", "cupy", "cuml", "rmm"]))
model, X, expected = pickle.load(open("stored", "rb"))
np.testing.assert_allclose(model.predict_proba(X), expected)
assert type(model.coef_) is np.ndarray
"""
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)


def test_a_subclass_may_have_parameters_of_its_own():
    class Thresholded(LogisticRegression):
        def __init__(self, threshold=0.5, C=1.0):
            super().__init__(C=C)
            self.threshold = threshold

    assert clone(Thresholded(0.2, C=3)).fit(X, Y).get_params() == {"threshold": 0.2, "C": 3}
