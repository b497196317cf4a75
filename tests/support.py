"""Data and independent references that tests share."""

import functools
import importlib
import os
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.dataset as ds
import pytest
import scipy.sparse as sp
from scipy.special import logsumexp
from sklearn.datasets import load_svmlight_file

import rapids_tron
from rapids_tron import LinearSVC, LogisticRegression
from rapids_tron._model.loss import Loss

ROOT = Path(__file__).parent.parent
GPU = pytest.param("gpu", marks=pytest.mark.gpu)
MIXED = pytest.param("mixed", marks=pytest.mark.gpu)
BACKENDS = ["cpu", GPU]
PLACES = ["cpu", pytest.param("auto", marks=pytest.mark.numpy), GPU, MIXED, "stream"]
EVERYWHERE = [*PLACES, "dask"]
CLASSIFIERS = [LogisticRegression, LinearSVC]


def every_loss():
    """The built-in ones. A loss is among them once anything that is exported imports it."""
    for name in rapids_tron.__all__:
        getattr(rapids_tron, name)
    found = [Loss]
    for kind in found:
        found += kind.__subclasses__()
    return [kind for kind in found[1:] if kind.is_cacheable and hasattr(kind, "derivatives")]


def missing(reason):
    if os.environ.get("CI"):
        pytest.fail(reason)
    pytest.skip(reason, allow_module_level=True)


def polars():
    """Imported late, so that a module's GPU tests run where it is not installed."""
    return importlib.import_module("polars")


def program(name):
    return shutil.which(name) or missing(f"{name} is not installed")


def data_file(name):
    if not os.environ.get("RAPIDS_TRON_DATA"):
        missing("RAPIDS_TRON_DATA does not name the folder of real data sets")
    return Path(os.environ["RAPIDS_TRON_DATA"]) / name


@functools.cache
def real_data(name):
    if name == "higgs7k":
        table = np.loadtxt(data_file("higgs7k.train.tsv"))
        return table[:, 1:].copy(), 2 * table[:, 0] - 1
    X, y = load_svmlight_file(str(data_file(name)))
    X = sp.csr_matrix((X.data, X.indices.astype("i4"), X.indptr.astype("i4")), X.shape)
    return X, np.where(y > 0, 1.0, -1.0)


def problem(n_rows=300, n_columns=6, n_classes=2, density=None, seed=0, noise=1.0):
    """Labels 0, 1, ... from a noisy linear model. With a density, X is CSR."""
    random = np.random.default_rng(seed)
    X = random.normal(size=(n_rows, n_columns))
    if density:
        X *= random.random(X.shape) < density
    scores = X @ random.normal(size=(n_columns, n_classes))
    y = (scores + noise * random.gumbel(size=scores.shape)).argmax(axis=1)
    return sp.csr_matrix(X) if density else X, y


def noisy_documents():
    """Rows of words with Zipf frequencies, and labels that only a hard margin fits."""
    random = np.random.default_rng(0)
    words = (8000 ** random.random(3000 * 30)).astype(int)
    X = sp.csr_matrix((np.ones(len(words)), words, np.arange(0, len(words) + 1, 30)))
    X.sum_duplicates()
    return X, random.choice([-1, 1], 3000)


def host(value):
    if type(value).__module__.startswith(("cudf", "cupy")):
        from gpu_emulator import arrays

        return arrays.to_host(value)
    return np.asarray(value)


def on_device(X):
    """A cuDF frame, or for sparse X the parts of a CuPy CSR matrix that the library reads."""
    from gpu_emulator import arrays

    if not sp.issparse(X):
        return arrays.frame({f"x{j}": column for j, column in enumerate(X.T)})
    return DeviceCsr(map(arrays.cupy_array, (X.data, X.indices, X.indptr)), X.shape)


class DeviceCsr:
    """CuPy's own constructor needs the CUDA runtime."""

    format = "csr"

    def __init__(self, arrays, shape):
        (self.data, self.indices, self.indptr), self.shape = arrays, shape


def fit_on(place, model, X, y, weights=None):
    if place != "stream":
        return model.set_params(backend=place).fit(X, y, weights)
    columns = {f"x{j}": x for j, x in enumerate((X.toarray() if sp.issparse(X) else X).T)}
    columns |= {"y": y} | ({} if weights is None else {"s": weights})
    return model.fit(ds.dataset(pa.table(columns)), "y", None if weights is None else "s")


def table_on(place, model, X, **vectors):
    """The model, a frame and its rows' vectors, each as a user of that place has them."""
    given = {name: np.asarray(own) for name, own in vectors.items() if own is not None}
    if place == "gpu":
        from gpu_emulator import arrays

        given = {
            name: arrays.cupy_array(own) if own.dtype.kind in "biuf" else own
            for name, own in given.items()
        }
    if place not in ("stream", "dask"):
        return model.set_params(backend=place, output_type="numpy"), X, given
    whole, names = X.assign(**given), {name: name for name in given}
    if place == "stream":
        return (
            model.set_params(output_type="numpy"),
            ds.dataset(pa.Table.from_pandas(whole, preserve_index=False)),
            names,
        )
    import dask.dataframe as dd

    kind = getattr(importlib.import_module("rapids_tron.dask"), type(model).__name__)
    lazy = dd.from_pandas(whole.reset_index(drop=True), 3)
    return kind(client=local_client(), **model.get_params()), lazy, names


@functools.cache
def local_client():
    import dask
    from distributed import Client

    with dask.config.set({"distributed.worker.memory.pause": False}):
        return Client(processes=False, n_workers=1, dashboard_address=None, set_as_default=False)


def computed(values):
    return np.asarray(values.compute(scheduler="sync") if hasattr(values, "dask") else values)


def objective(model, X, y, weights=1.0):
    """The classifier's objective, from its definition."""
    coef, intercept = host(model.coef_).astype(float), host(model.intercept_).astype(float)
    scores = X @ coef.T + intercept
    is_class = np.asarray(y)[:, None] == model.classes_[-len(coef) :]
    margins = np.where(is_class, scores, -scores)
    if not hasattr(model, "predict_proba"):
        losses = np.square(np.maximum(0, 1 - margins)).sum(axis=1)
    elif len(coef) == 1:
        losses = np.logaddexp(0, -margins[:, 0])
    else:
        losses = logsumexp(scores, axis=1) - scores[is_class]
    return np.square(coef).sum() / 2 + model.C * np.sum(weights * losses)


def liblinear_optimum(kind, X, y, C, free_intercept=False):
    """The least objective that LIBLINEAR itself finds, for labels of ±1."""
    from liblinear import liblinearutil

    flags = f"-s {0 if kind is LogisticRegression else 2} -c {C} -e 1e-12 -q"
    found = liblinearutil.train(y, sp.csr_matrix(X), flags + " -B 1 -R" * free_intercept)
    w, b = found.get_decfun(found.get_labels().index(1))
    model = kind(C=C)
    model.coef_, model.intercept_, model.classes_ = np.array([w]), np.array([b]), np.array([-1, 1])
    return objective(model, X, y)


def census():
    return pd.read_csv(data_file("adult.data"), skipinitialspace=True)


def panel(n_rows=1200):
    """Counties lie within states, and each shop serves two states. Also X one-hot, and a target."""
    random = np.random.default_rng(0)
    county, x = random.integers(12, size=n_rows), random.normal(size=n_rows)
    codes = {"county": county, "state": county // 3, "shop": county // 6 * 2 + (x > 1)}
    levels = {name: [f"{name[0]}{code:02}" for code in own] for name, own in codes.items()}
    frame = pd.DataFrame({"x": x} | levels)
    y = x + random.normal(size=12)[county] / 2 + random.logistic(size=n_rows)
    return frame, pd.get_dummies(frame, dtype=float).to_numpy(), y


def least_norm(X, y, fit_intercept=True):
    y = np.asarray(y)
    return np.linalg.pinv(X - fit_intercept * X.mean(0), 1e-12) @ (y - fit_intercept * y.mean())
