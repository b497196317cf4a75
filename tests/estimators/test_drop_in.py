"""Standing in for scikit-learn and cuML. `tests/sklearn_suite` runs scikit-learn's own tests."""

import inspect
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import linear_model, svm
from sklearn.base import clone
from sklearn.calibration import CalibratedClassifierCV
from sklearn.feature_selection import SelectFromModel
from sklearn.metrics import log_loss, make_scorer
from sklearn.model_selection import GroupKFold, cross_validate
from support import PLACES, fit_on, on_device, problem

import rapids_tron as rt
import rapids_tron.sklearn as drop_in

X, Y = problem(200, 5)
Y = Y + 1  # a gamma model's must be positive
FRAME = pd.DataFrame(X, columns=list("abcde"))
pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")
each_class = pytest.mark.parametrize("name", drop_in.__all__)


def theirs(name):
    return getattr(svm if "SV" in name else linear_model, name)


def tight(kind):
    wanted = {"tol": 1e-9, "max_iter": 10**6, "alpha": 0.03, "Cs": [0.01, 0.1], "C": 0.1}
    return kind(**{name: wanted[name] for name in wanted.keys() & kind().get_params()})


@each_class
def test_signatures_attributes_and_results_are_scikit_learns(name):
    kinds = getattr(drop_in, name), theirs(name)
    assert inspect.signature(kinds[0]) == inspect.signature(kinds[1])
    ours, peer = (tight(kind).fit(FRAME, Y) for kind in kinds)
    for attribute in (name for name in vars(peer) if name[-1] == "_" != name[0]):
        assert np.shape(getattr(ours, attribute)) == np.shape(getattr(peer, attribute)), attribute
    assert_allclose(ours.coef_, peer.coef_, atol=1e-5)
    copy = pickle.loads(pickle.dumps(ours))
    assert_allclose(copy.predict(FRAME), peer.predict(FRAME), atol=1e-4, strict=True)


@pytest.mark.gpu
@each_class
def test_device_input_gives_numpy_results(arrays, name):
    model, data = tight(getattr(drop_in, name)), (on_device(X), arrays.series(Y))
    model.set_params(**{"tol": 1e-5} if name == "LinearSVR" else {})
    on_host = clone(model).fit(X, Y)
    assert_allclose(model.fit(*data).predict(data[0]), on_host.predict(X), atol=1e-4, strict=True)
    assert model.score(*data) == pytest.approx(on_host.score(X, Y), abs=1e-4)
    assert list(model.feature_names_in_) == [f"x{j}" for j in range(5)]


@each_class
def test_from_sklearn_keeps_the_fit_and_the_objective(name):
    peer = tight(theirs(name)).fit(X, Y)
    model = getattr(rt, name).from_sklearn(peer)
    assert_allclose(model.predict(X), peer.predict(X), atol=1e-12)
    assert_allclose(clone(model).fit(X, Y).coef_, peer.coef_, atol=1e-5)
    with pytest.raises(TypeError, match=f"takes scikit-learn's {name}"):
        getattr(rt, name).from_sklearn(linear_model.Perceptron())


def test_cumls_import_paths():
    for module in (rt.linear_model, rt.svm):
        assert all(getattr(module, name) is getattr(rt, name) for name in module.__all__)


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize("ratio", [0, 0.6])
@pytest.mark.latest_peer
def test_standardization_is_the_fit_of_scaled_columns(place, ratio):
    raw, settings = X * [1, 1e3, 1e-3, 5, 1] + [0, 0, 7, 1e4, 0], {"C": 0.05, "l1_ratio": ratio}
    scaled = (raw - raw.mean(axis=0)) / raw.std(axis=0, ddof=1)
    peer = linear_model.LogisticRegression(solver="saga", tol=1e-11, max_iter=9999, **settings)
    ours = fit_on(place, rt.LogisticRegression(standardization=True, tol=1e-7, **settings), raw, Y)
    assert_allclose(ours.coef_ * raw.std(axis=0, ddof=1), peer.fit(scaled, Y).coef_, atol=1e-5)
    assert_allclose(
        raw @ ours.coef_[0] + ours.intercept_, peer.decision_function(scaled), atol=1e-4
    )


def test_a_penalty_that_is_not_normalized_weighs_against_the_mean_loss():
    ours = rt.LogisticRegression(C=3, penalty_normalized=False, tol=1e-8).fit(X, Y)
    peer = linear_model.LogisticRegression(C=3 / len(Y), tol=1e-10).fit(X, Y)
    assert_allclose(ours.coef_, peer.coef_, atol=1e-7)


@pytest.mark.parametrize("module", [rt, drop_in])
def test_selecting_columns_and_calibrating_a_subclass(module):
    class Shifted(module.LogisticRegression):
        def decision_function(self, X):
            return super().decision_function(X) + 1

    chosen, right = (
        SelectFromModel(tight(own.Lasso).set_params(alpha=0.1)).fit(FRAME, Y).get_support()
        for own in (module, linear_model)
    )
    assert_array_equal(chosen, right)
    assert 0 < right.sum() < 5
    assert 0 < SelectFromModel(module.LogisticRegression()).fit(FRAME, Y).get_support().sum() < 5
    settings = {"output_type": "numpy"} if module is rt else {}  # a subclass gets what users get
    by_frame, by_array = (
        CalibratedClassifierCV(Shifted(**settings)).fit(Z, Y).predict_proba(Z) for Z in (FRAME, X)
    )
    assert_allclose(by_frame, by_array, atol=1e-6)


@pytest.mark.parametrize("module", [rt, drop_in])
def test_metadata_is_routed(module):
    groups, weights = np.arange(200) % 7, np.linspace(0.1, 3, 200)
    with sklearn.config_context(enable_metadata_routing=True):
        scoring = make_scorer(log_loss, greater_is_better=False, response_method="predict_proba")
        settings = {"cv": GroupKFold(3), "scoring": scoring.set_score_request(sample_weight=True)}
        found = []
        for own in (module, linear_model):
            search = tight(own.LogisticRegressionCV).set_params(**settings)
            search.fit(X, Y, groups=groups, sample_weight=weights)
            inner = tight(own.Ridge).set_fit_request(sample_weight=True)
            inner.set_score_request(sample_weight=False)
            outer = cross_validate(inner, X, Y, params={"sample_weight": weights})["test_score"]
            found.append(np.append(search.scores_[2], outer))
    assert_allclose(*found, atol=1e-6)


@pytest.mark.parametrize("module", [rt, drop_in])
def test_a_callback_sees_each_newton_step(module):
    callback = pytest.importorskip("sklearn.callback", reason="it came with scikit-learn 1.9")
    monitor = callback.ScoringMonitor(scoring="neg_log_loss")
    model = module.LogisticRegression().set_callbacks(monitor).fit(X, Y)
    scores = [row["neg_log_loss"] for row in monitor.get_logs().data]
    assert len(scores) > model.n_iter_[0] > 2
    assert min(scores, key=abs) == pytest.approx(-log_loss(Y, model.predict_proba(X)), abs=1e-3)


def test_columns_of_mixed_names_are_checked():
    frame = FRAME.set_axis(["a", "b", 2, 3, 4], axis=1)
    with pytest.raises(ValueError, match="same order"):
        rt.Ridge().fit(frame, Y).predict(frame.iloc[:, ::-1])


@pytest.mark.parametrize(
    "convert",
    [
        lambda frame: pa.table(frame).to_reader(),
        lambda frame: pa.record_batch(frame),
        lambda frame: pl.DataFrame(frame),
        lambda frame: frame.astype(pd.SparseDtype(float, 0)),
    ],
    ids=["reader", "batch", "polars", "sparse"],
)
def test_other_tables(convert):
    truth = linear_model.Ridge().fit(X, Y)
    assert rt.Ridge().fit(convert(FRAME), Y).score(convert(FRAME), Y) == pytest.approx(
        truth.score(X, Y)
    )


@pytest.mark.parametrize("unset", [None, "warn"])
def test_the_defaults_of_earlier_releases_of_scikit_learn(unset):
    assert len(rt.LassoCV.from_sklearn(linear_model.LassoCV(alphas=unset)).fit(X, Y).alphas_) == 100
    assert not rt.RidgeCV.from_sklearn(linear_model.RidgeCV(store_cv_results=None)).store_cv_results
