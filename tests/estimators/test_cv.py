import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn import linear_model, svm
from sklearn.model_selection import GridSearchCV, GroupKFold, ShuffleSplit
from support import BACKENDS, MIXED, problem

from rapids_tron import LinearSVCCV, LogisticRegressionCV
from rapids_tron._host.datafit import HostDataFit

CS = [3.0, 0.003, 0.1]


@pytest.mark.pairwise
@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("backend", [*BACKENDS, MIXED])
@pytest.mark.parametrize("n_classes", [2, 3])
@pytest.mark.parametrize("refit", [True, False])
def test_matches_scikit_learn(backend, n_classes, refit):
    X, y = problem(150, 5, n_classes, noise=2)
    settings = {"Cs": CS, "cv": 3, "scoring": "neg_log_loss", "tol": 1e-9, "refit": refit}
    weights = np.linspace(0.5, 2, len(y))
    ours = LogisticRegressionCV(backend=backend, **settings).fit(X, y, weights)
    theirs = linear_model.LogisticRegressionCV(solver="newton-cg", **settings).fit(X, y, weights)
    assert_allclose(ours.scores_[1], theirs.scores_[1], atol=1e-6)
    assert_allclose(ours.C_, theirs.C_)
    assert_allclose(ours.coef_, theirs.coef_, atol=1e-5)
    assert ours.coefs_paths_[1].shape == (3, 3, 6)
    assert ours.score(X, y) == pytest.approx(theirs.score(X, y), abs=1e-6)


@pytest.mark.parametrize("cv", [GroupKFold(3), ShuffleSplit(2, train_size=0.5, random_state=0)])
@pytest.mark.filterwarnings("ignore:The groups parameter is ignored")
def test_svm_path_matches_a_grid_search(cv):
    (X, y), groups = problem(noise=2), np.arange(300) % 11
    settings = {"Cs": CS, "cv": cv, "scoring": "roc_auc", "use_legacy_attributes": False}
    ours = LinearSVCCV(tol=1e-9, penalized_intercept=True, **settings).fit(X, y, groups=groups)
    theirs = GridSearchCV(svm.LinearSVC(tol=1e-10), {"C": CS}, cv=cv, scoring="roc_auc")
    theirs.fit(X, y, groups=groups)
    assert_allclose(ours.scores_.mean(axis=0)[0], theirs.cv_results_["mean_test_score"])
    assert theirs.best_params_["C"] == ours.C_


@pytest.mark.kernels
def test_a_path_makes_no_pass_twice(monkeypatch):
    passes, evaluate = [], HostDataFit.evaluate

    def recorded(datafit, query):
        passes.append(query.coefficients.tobytes())
        return evaluate(datafit, query)

    monkeypatch.setattr(HostDataFit, "evaluate", recorded)
    folds = [(np.arange(200), np.arange(200, 300))]
    LogisticRegressionCV(Cs=8, cv=folds, refit=False).fit(*problem(noise=2))
    assert len(set(passes)) == len(passes) > 8


@pytest.mark.emulator
def test_x_is_uploaded_once(emulator):
    X, y = problem(1000, 30)
    emulator.counts.clear()
    LogisticRegressionCV(Cs=CS, cv=3, backend="gpu").fit(X, y)
    assert X.nbytes < emulator.counts["bytes_to_device"] < 1.5 * X.nbytes


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("legacy", [True, False])
@pytest.mark.latest_peer
def test_a_search_over_l1_ratios(backend, legacy):
    X, y = problem(150, 8, noise=2)
    settings = {"Cs": [0.1, 1], "l1_ratios": [0.0, 0.5, 1.0], "cv": 3, "scoring": "neg_log_loss"}
    settings |= {"tol": 1e-9, "max_iter": 9999, "use_legacy_attributes": legacy}
    ours = LogisticRegressionCV(backend=backend, **settings).fit(X, y)
    theirs = linear_model.LogisticRegressionCV(solver="saga", **settings).fit(X, y)
    for name in ("scores_", "coefs_paths_", "l1_ratio_", "C_", "coef_"):
        found, right = (getattr(model, name) for model in (ours, theirs))
        found, right = (found[1], right[1]) if isinstance(right, dict) else (found, right)
        assert_allclose(found, right, atol=1e-5, strict=True)
