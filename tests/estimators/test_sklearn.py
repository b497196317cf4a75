"""scikit-learn's conventions, and its coefficients."""

import functools
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import datasets, linear_model, svm
from sklearn.calibration import CalibratedClassifierCV
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler, scale
from sklearn.utils.estimator_checks import (
    check_dataframe_column_names_consistency,
    parametrize_with_checks,
)
from support import BACKENDS, CLASSIFIERS, MIXED, data_file, problem

import rapids_tron
from rapids_tron import LinearSVC, LinearSVR, LogisticRegression

# Three folds, as in scikit-learn's own checks, whose classes can be smaller than five rows.
ESTIMATORS = [
    LogisticRegression(),
    LinearSVC(),
    LinearSVR(),
    rapids_tron.CustomLossRegressor(),
    rapids_tron.LogisticRegressionCV(Cs=[0.1, 1], cv=3),
    rapids_tron.LinearSVCCV(Cs=[0.1, 1], cv=3),
    rapids_tron.LinearRegression(),
    rapids_tron.Ridge(),
    rapids_tron.Lasso(alpha=0.01),
    rapids_tron.RidgeCV(),
    rapids_tron.ElasticNetCV(alphas=5, cv=3),
    rapids_tron.GeneralizedLinearRegressor(),
    rapids_tron.GeneralizedLinearRegressorCV(family="poisson", alphas=[0.1, 1], cv=3),
    rapids_tron.PoissonRegressor(),
    rapids_tron.GammaRegressor(),
    rapids_tron.TweedieRegressor(power=1.5),
    rapids_tron.QuantileRegressor(),
    LinearSVC(multi_class="crammer_singer"),
]


@parametrize_with_checks(ESTIMATORS)
def test_estimator_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("model", ESTIMATORS)
def test_column_name_checks(model):
    check_dataframe_column_names_consistency(type(model).__name__, model)


@functools.cache
def classic(name):
    if name == "sms":
        lines = data_file("sms_spam.tsv").read_text("utf-8").strip().split("\n")
        labels, texts = zip(*(line.split("\t", 1) for line in lines), strict=True)
        return TfidfVectorizer().fit_transform(texts), np.array(labels)
    X, y = getattr(datasets, f"load_{name}")(return_X_y=True)
    return scale(X), y


def twins(loss, name, settings):
    """Ours, and scikit-learn's with the solver that gets closest to the optimum."""
    tight = {"tol": 1e-8, "max_iter": 100_000, "random_state": 0}
    if loss == "logistic":
        solver = "newton-cg" if name == "sms" else "newton-cholesky"
        theirs = linear_model.LogisticRegression(solver=solver, tol=1e-12, **settings)
        return LogisticRegression(**settings), theirs
    if loss == "hinge":
        theirs = svm.LinearSVC(dual=True, **tight, **settings)
        return LinearSVC(penalized_intercept=True, **settings), theirs
    settings = settings | {"loss": "squared_epsilon_insensitive", "epsilon": 5}
    return LinearSVR(penalized_intercept=True, **settings), svm.LinearSVR(
        dual=True, **tight, **settings
    )


CASES = [(n, loss) for n in ("iris", "wine", "digits", "sms") for loss in ("logistic", "hinge")]


def check_coefficients(name, loss, fit_intercept, weighted, backend):
    X, y = classic(name)
    settings = {"fit_intercept": fit_intercept, "C": 0.01 if name == "digits" else 1}
    weights = np.random.default_rng(0).uniform(0.2, 2, len(y)) if weighted else None
    if weighted and loss != "svr":
        settings["class_weight"] = {np.unique(y)[1].item(): 2.5}
    ours, theirs = twins(loss, name, settings)
    ours.set_params(tol=1e-10, backend=backend).fit(X, y, weights)
    theirs.fit(X, y, weights)
    assert np.shape(ours.intercept_) == np.shape(theirs.intercept_)
    assert_allclose(ours.coef_, theirs.coef_, atol=1e-5, strict=True)
    assert_allclose(ours.intercept_, theirs.intercept_, atol=1e-5)
    assert ours.score(X, y, weights) == pytest.approx(theirs.score(X, y, weights))


@pytest.mark.pairwise
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("fit_intercept", [False, True])
@pytest.mark.parametrize(("name", "loss"), [*CASES, ("diabetes", "svr")])
def test_coefficients(name, loss, fit_intercept, weighted):
    check_coefficients(name, loss, fit_intercept, weighted, "cpu")


@pytest.mark.parametrize("backend", [BACKENDS[1], MIXED])
@pytest.mark.parametrize(("name", "loss"), [*CASES[:4], ("diabetes", "svr")])
def test_coefficients_on_the_device(name, loss, backend):
    check_coefficients(name, loss, True, True, backend)


def test_unscaled_softmax_at_the_defaults():
    X, y = datasets.load_wine(return_X_y=True)
    theirs = linear_model.LogisticRegression(solver="newton-cholesky", tol=1e-12).fit(X, y)
    ours = LogisticRegression().fit(X, y)
    assert_allclose(ours.predict_log_proba(X), theirs.predict_log_proba(X), atol=1e-3)


def test_balanced_weights_and_intercept_scaling():
    (X, y), weights = classic("wine"), np.linspace(0.5, 2, 178)
    ours, theirs = twins("hinge", "wine", {"class_weight": "balanced", "intercept_scaling": 7})
    ours.set_params(tol=1e-10).fit(X, y, weights)
    # Spelled out, because scikit-learn 1.6 left the sample weights out of "balanced".
    theirs.set_params(class_weight={k: weights.sum() / 3 / weights[y == k].sum() for k in range(3)})
    assert_allclose(
        ours.decision_function(X), theirs.fit(X, y, weights).decision_function(X), atol=1e-5
    )


@pytest.mark.parametrize("kind", CLASSIFIERS)
@pytest.mark.parametrize("n_classes", [2, 3])
def test_meta_estimators_on_frames(kind, n_classes):
    X, y = problem(n_classes=n_classes, noise=0.3)
    frame = pd.DataFrame(X, columns=list("abcdef"))
    pipeline = make_pipeline(StandardScaler().set_output(transform="pandas"), kind())
    scoring = "neg_log_loss" if kind is LogisticRegression else "f1_macro"
    grid = {f"{kind.__name__.lower()}__C": [1e-6, 1]}
    search = GridSearchCV(pipeline, grid, scoring=scoring, error_score="raise").fit(frame, y)
    assert search.best_estimator_[-1].C == 1
    by_frame, by_array = (
        CalibratedClassifierCV(kind()).fit(Z, y).predict_proba(Z) for Z in (frame, X)
    )
    assert_allclose(by_frame, by_array, atol=1e-6)
    assert np.mean(by_frame.argmax(axis=1) == y) > 0.8


@pytest.mark.parametrize("model", ESTIMATORS)
def test_twin_and_pickle_predict_the_same(model):
    X, y = problem(n_classes=3)
    expected = model.fit(X, y + 1).predict(X)  # the gamma family needs y > 0
    assert type(model.as_sklearn()).__module__.startswith("sklearn")
    assert_allclose(model.as_sklearn().predict(X), expected, atol=1e-12)
    assert_array_equal(pickle.loads(pickle.dumps(model)).predict(X), expected)
