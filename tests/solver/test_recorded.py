"""The passes and coefficients of fits that between them take every method, held against a record.

Other tests show that a fit is right. These show that a change has made none dearer. After a gain,
write the record again: RAPIDS_TRON_RECORD=1 ./run test -n 0 tests/solver/test_recorded.py
"""

import json
import math
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.datasets import load_breast_cancer, load_diabetes, load_digits
from sklearn.model_selection import KFold
from support import fit_on, host, problem, real_data

import rapids_tron as rt

RECORD = Path(__file__).with_suffix(".json")
Logistic, SVC, SVR = rt.LogisticRegression, rt.LinearSVC, rt.LinearSVR
GLM = rt.GeneralizedLinearRegressor


def regression(n_rows, n_columns, density=None, n_targets=1):
    X, random = problem(n_rows, n_columns, density=density)[0], np.random.default_rng(1)
    effects = random.normal(size=(n_columns, n_targets)) * (np.arange(n_columns)[:, None] < 9)
    return X, (X @ effects + random.normal(3, size=(n_rows, n_targets))).squeeze()


def correlated(n_rows, n_columns, n_classes=2):
    X, y = problem(n_rows, n_columns, n_classes)
    return X + 3 * X[:, :5] @ np.random.default_rng(1).normal(size=(5, n_columns)), y


def with_large_means(X, y):
    return X + 1e6 * (np.arange(X.shape[1]) < 3), y


def with_levels():
    (X, y), random = problem(3000, 3), np.random.default_rng(1)
    city, shop = (random.integers(n, size=len(y)) + y for n in (20, 200))
    return pd.DataFrame(X).rename(columns=str).assign(
        city=city.astype(str), shop=shop.astype(str)
    ), y


def counts(X):
    random = np.random.default_rng(2)
    return X, random.poisson(np.exp(1 + 0.3 * np.tanh(X @ random.normal(size=X.shape[1]))))


def panel():
    """Counts of 1,200 firms in 10 years."""
    X, y = counts(problem(12_000, 2)[0])
    firm, year = np.divmod(np.arange(len(y)), 10)
    levels = pd.DataFrame({"firm": firm, "year": year}, dtype="category")
    return pd.DataFrame(X).add_prefix("x").join(levels), y


def poisson(y, z):
    return math.exp(z) - y * z, math.exp(z) - y, math.exp(z)


DATA = {
    "tall": lambda: problem(70_000, 8),
    "hundreds": lambda: problem(12_000, 250),
    "small": lambda: problem(600, 6),
    "separable": lambda: problem(200, 6, noise=0),
    "three classes": lambda: problem(900, 6, 3),
    "many classes": lambda: correlated(4000, 80, 8),
    "many classes, tall": lambda: problem(17_000, 64, 3),
    "sparse": lambda: problem(2000, 3000, density=0.01),
    "sparse classes": lambda: problem(900, 1500, 4, density=0.02),
    "correlated": lambda: correlated(400, 1100),
    "scaled": lambda: ((data := correlated(500, 300))[0] * np.geomspace(1, 1e4, 300), data[1]),
    "wide, large means": lambda: with_large_means(*problem(300, 1100)),
    "large means": lambda: with_large_means(*problem(600, 6)),
    "levels": with_levels,
    "cancer": lambda: load_breast_cancer(return_X_y=True),
    "digits": lambda: load_digits(return_X_y=True),
    "diabetes": lambda: load_diabetes(return_X_y=True),
    "a9a": lambda: real_data("a9a"),
    "higgs": lambda: real_data("higgs7k"),
    "regression": lambda: regression(2000, 20),
    "targets": lambda: regression(500, 10, n_targets=3),
    "collinear": lambda: (np.tile((data := regression(200, 5))[0], 2), data[1]),
    "wide regression": lambda: regression(150, 1200, density=0.05),
    "panel": panel,
    "counts": lambda: counts(problem(3000, 10)[0]),
    "sparse counts": lambda: counts(problem(2000, 1500, density=0.01)[0]),
    "sizes": lambda: ((data := counts(problem(3000, 10)[0]))[0], data[1] + 0.5),
}
CLASSES = "three classes", "sparse classes"
FOLDS = KFold(3, shuffle=True, random_state=0)
FITS = [
    *(("cpu", name, Logistic()) for name in list(DATA)[:14]),
    *(("cpu", name, SVC()) for name in ("tall", "three classes", "sparse", "a9a", "levels")),
    *(("auto", name, Logistic()) for name in ("cancer", "digits")),
    *(("gpu", name, Logistic()) for name in ("higgs", "three classes", "sparse", "levels")),
    *((place, "small", SVC()) for place in ("gpu", "mixed", "stream")),
    *((place, "small", SVC(loss="hinge")) for place in ("cpu", "auto", "gpu", "stream")),
    ("cpu", "separable", Logistic(C=math.inf)),
    ("cpu", "separable", SVC(C=1e6)),
    ("cpu", "correlated", Logistic(C=1e4)),
    ("cpu", "sparse", SVC(loss="hinge", fit_intercept=False)),
    ("cpu", "three classes", SVC(loss="hinge", class_weight={0: 2})),
    ("cpu", "regression", SVR(loss="epsilon_insensitive", epsilon=0.1)),
    ("cpu", "regression", SVR(epsilon=0.5, standardization=True)),
    ("cpu", "small", rt.CustomLossRegressor(poisson)),
    *(("cpu", name, Logistic(penalty="l1")) for name in ("tall", "sparse", "correlated", "levels")),
    ("cpu", "large means", Logistic(penalty="l1")),
    ("cpu", "three classes", Logistic(l1_ratio=0.5)),
    ("cpu", "higgs", Logistic(bounds=(-0.1, 0.1))),
    ("gpu", "higgs", Logistic(penalty="l1", C=0.05)),
    *(("cpu", name, rt.LinearRegression()) for name in ("regression", "collinear")),
    *(("cpu", name, rt.Ridge()) for name in ("targets", "wide regression")),
    *((place, "diabetes", rt.Lasso(0.1)) for place in ("auto", "stream")),
    ("cpu", "wide regression", rt.Lasso(0.01)),
    ("cpu", "higgs", rt.LogisticRegressionCV(Cs=4, cv=3)),
    ("gpu", "small", rt.LinearSVCCV(Cs=3, cv=2)),
    ("cpu", "three classes", rt.LogisticRegressionCV(Cs=[0.1, 1], cv=2, l1_ratios=[0, 0.5])),
    *((place, "regression", rt.LassoCV(alphas=20)) for place in ("cpu", "stream")),
    ("cpu", "regression", rt.ElasticNetCV(alphas=10, l1_ratio=[0.2, 1], cv=FOLDS)),
    ("cpu", "wide regression", rt.LassoCV(alphas=4, eps=0.1, cv=2)),
    ("cpu", "targets", rt.RidgeCV(cv=FOLDS)),
    ("cpu", "diabetes", rt.RidgeCV()),
    *(("cpu", name, rt.LinearRegression()) for name in ("panel", "wide regression")),
    *(("cpu", name, GLM(family="poisson")) for name in ("panel", "counts")),
    ("cpu", "sparse counts", rt.PoissonRegressor(alpha=1e-3)),
    ("cpu", "counts", GLM(family="poisson", alpha=0.01, l1_ratio=1)),
    ("cpu", "counts", GLM(family="negative.binomial (0.5)")),
    *(("cpu", "sizes", GLM(family="gamma", link=link)) for link in ("log", "identity")),
    ("cpu", "small", GLM(family="binomial", link="probit")),
    *(("cpu", "regression", rt.QuantileRegressor(alpha=alpha)) for alpha in (0, 0.01)),
    ("cpu", "diabetes", rt.QuantileRegressor(quantile=0.9, alpha=0)),
    *(("cpu", name, SVC(multi_class="crammer_singer")) for name in CLASSES),
]
MARKS = {"auto": [pytest.mark.numpy], "gpu": [pytest.mark.gpu], "mixed": [pytest.mark.gpu]}


def name_of(place, data, model):
    changed = {k: v for k, v in model.get_params().items() if v != getattr(type(model)(), k)}
    settings = ", ".join(f"{k}={getattr(v, '__name__', v)}" for k, v in changed.items())
    return f"{type(model).__name__}({settings}) on {data}, {place}"


@pytest.mark.filterwarnings("ignore:The rows are separable")
@pytest.mark.parametrize(
    ("place", "data", "model"),
    [pytest.param(*fit, id=name_of(*fit), marks=MARKS.get(fit[0], ())) for fit in FITS],
)
def test_no_more_passes_and_the_same_coefficients(place, data, model):
    name, record = name_of(place, data, model), json.loads(RECORD.read_text())
    model = fit_on(place, type(model)(**model.get_params() | {"n_jobs": 1}), *DATA[data]())
    report, coef = model.fit_report_, host(model.coef_).ravel()
    if os.environ.get("RAPIDS_TRON_RECORD"):
        largest = np.sort(np.argsort(-abs(coef), kind="stable")[:5])
        record[name] = {
            "passes": round(report.n_passes, 2),
            "objective": float(f"{report.objective:.12g}"),
            "coef": {int(at): float(f"{coef[at]:.7g}") for at in largest},
        }
        lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in record.items())
        RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n")
    passes, objective, largest = record[name].values()
    # Another processor rounds differently, and so may end a solve a step later.
    assert report.n_passes <= 1.15 * passes + 1
    if report.objective > 1e-9:  # or the rows are separable, and the coefficients arbitrary
        assert report.objective == pytest.approx(objective, rel=1e-7)
        assert_allclose(coef[list(map(int, largest))], list(largest.values()), rtol=5e-3)
