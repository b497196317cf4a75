"""Made-up problems that between them run the kernels: for `check` to compare, and to compile."""

import functools
import itertools
import warnings
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import scipy.sparse as sp

from ..._estimators.classifiers import LinearSVC, LogisticRegression
from ..._estimators.glm import PoissonRegressor
from ..._estimators.regressors import LinearSVR
from ..._estimators.searches.classifiers import LogisticRegressionCV
from ..._rescore.api import rescore

# The estimator, and the number of classes.
MODELS: dict[str, tuple[Any, int]] = {
    "logistic": (LogisticRegression, 2),
    "hinge": (LinearSVC, 2),
    "regression": (LinearSVR, 0),
    "softmax": (LogisticRegression, 3),
}
RARER_MODELS: dict[str, tuple[Any, int]] = {
    "plain hinge": (functools.partial(LinearSVC, loss="hinge"), 2),
    "L1": (functools.partial(LogisticRegression, penalty="l1"), 2),
}
# Rows, columns, and the order or the density. Each is too large for NumPy to be left to fit it.
LAYOUTS: dict[str, tuple[int, int, Any]] = {
    "narrow rows": (11_000, 20, "C"),
    "narrow columns": (11_000, 20, "F"),
    "hundreds": (2100, 100, "F"),
    "wide rows": (200, 1100, "C"),
    "wide columns": (130, 1600, "F"),
    "narrow sparse": (21_000, 100, 0.1),
    "wide sparse": (2100, 4000, 0.025),
}


class Exercise(NamedTuple):
    model: str
    layout: str
    dtype: str
    mean: float = 0.0  # of two columns, which calls for float64 and block products
    backend: str = "gpu"
    is_table: bool = False  # it has missing values, and two columns are categorical

    def __str__(self) -> str:
        extras = ["large means"] * bool(self.mean) + ["mixed"] * (self.backend == "mixed")
        extras += ["missing values, levels"] * self.is_table
        return ", ".join([self.model, self.layout, np.dtype(self.dtype).name, *extras])

    def data(self) -> tuple[Any, np.ndarray, np.ndarray]:
        """X, y and weights."""
        n_rows, n_columns, form = LAYOUTS[self.layout]
        n_classes = (MODELS | RARER_MODELS)[self.model][1]
        random = np.random.default_rng(0)
        values = np.round(4 * random.normal(size=(n_rows, n_columns)))
        if isinstance(form, float):
            is_stored = (random.random(values.shape) < form) | (np.arange(n_columns) < 2)
            values = np.where(is_stored, values + 0.5, 0)
        scores = values @ (random.normal(size=(n_columns, 3)) / (1 + np.arange(n_columns)[:, None]))
        scores += random.gumbel(size=scores.shape)
        y = scores[:, :n_classes].argmax(axis=1) if n_classes else scores[:, 0].copy()
        if self.model == "hinge":  # most rows get far from the margin, so the rest are compacted
            values[:, 0] += (2 * y - 1) * np.linspace(0, 10, n_rows)
        values[:, :2] += self.mean
        if self.is_table:
            values[::9, ::3] = np.nan
        X = (np.asfortranarray if form == "F" else np.asarray)(values, self.dtype)
        return sp.csr_array(X) if isinstance(form, float) else X, y, 1 + random.random(n_rows)

    def run(self, on_device: bool) -> dict[str, Any]:
        """A fit, and all that its model can predict."""
        X, y, weights = self.data()
        if on_device:
            X, y, weights = map(on_gpu, (X, y, weights))
        backend = self.backend if on_device else "cpu"
        kind = (MODELS | RARER_MODELS)[self.model][0]
        model = kind(C=0.004, tol=1e-5, backend=backend, output_type="numpy")
        if self.is_table:
            model.set_params(categorical_features=[0, 1], missing="mean")
        with warnings.catch_warnings(action="error", category=UserWarning):
            model.fit(X, y, weights)
        results = {"objective": model.fit_report_.objective, "score": model.score(X, y, weights)}
        methods = ["decision_function", "predict_proba", "predict_log_proba", "predict"]
        if self.is_table:
            methods.append("contributions")
        return results | {name: getattr(model, name)(X) for name in methods if hasattr(model, name)}


def on_gpu(values: Any) -> Any:
    from ..._device.runtime.context import current_device
    from ..._device.runtime.memory import to_device

    def sent(array: np.ndarray) -> Any:
        return to_device(array, None, False, current_device())

    if sp.issparse(values):
        arrays = {name: sent(getattr(values, name)) for name in ("data", "indices", "indptr")}
        return SimpleNamespace(format="csr", shape=values.shape, **arrays)
    return sent(values.T).T if np.isfortran(values) else sent(values)


class Task(NamedTuple):
    """An exercise that is no plain fit."""

    name: str
    run: Callable[[bool], dict[str, Any]]

    def __str__(self) -> str:
        return self.name


def _standard_errors(on_device: bool) -> dict[str, Any]:
    data = Exercise("logistic", "narrow rows", "f8").data()
    model = LogisticRegression(tol=1e-5, backend="gpu" if on_device else "cpu").fit(*data)
    kinds: dict[str, Any] = {name: {"robust": name} for name in ("HC0", "HC3")}
    clusters = np.arange(len(data[1])) % 97
    kinds["clustered"] = {"clusters": on_gpu(clusters) if on_device else clusters}
    return {name: model.summary(*data, **kind).std_err for name, kind in kinds.items()}


def _counts(on_device: bool) -> dict[str, Any]:
    X, y, weights = Exercise("regression", "narrow columns", "f4").data()
    data = X, abs(y).round(), np.log(weights)
    X, y, offset = map(on_gpu, data) if on_device else data
    model = PoissonRegressor(backend="gpu" if on_device else "cpu", output_type="numpy")
    model.fit(X, y, offset=offset)
    return {"predict": model.predict(X, offset=offset), "score": model.score(X, y, offset=offset)}


def _search(on_device: bool) -> dict[str, Any]:
    X, y, _ = Exercise("logistic", "narrow rows", "f8").data()
    model = LogisticRegressionCV(Cs=[0.004], cv=2, tol=1e-6, backend="gpu" if on_device else "cpu")
    return {"scores": model.fit(X, y).scores_[1]}


def _rescoring(on_device: bool) -> dict[str, Any]:
    """One round at fixed costs, so that rounding cannot tip a later choice."""
    ids = np.arange(3000)
    features = np.random.default_rng(0).normal(3.0 * (ids % 4 == 0), size=(3, len(ids)))
    table = {"id": ids, "Label": ids % 2 == 0, "ScanNr": ids // 3}
    found = rescore(
        pa.table(table | dict(zip("xyz", features, strict=True))),
        max_iter=1,
        c_pos=1,
        c_neg=1,
        repeats=1,
        best_positive=True,
        backend="gpu" if on_device else "cpu",
    )
    return {"weights": found.weights, "scores": found.psms["score"].to_numpy()}


# Every kernel is in one of these.
CHECKED: list[Exercise | Task] = [
    Exercise("logistic", "narrow rows", "f8"),
    Exercise("logistic", "narrow columns", "f4"),
    Exercise("regression", "narrow columns", "i2"),
    Exercise("softmax", "narrow columns", "f8", mean=1e9),
    Exercise("logistic", "hundreds", "f4"),
    Exercise("softmax", "hundreds", "f4"),
    Exercise("hinge", "wide rows", "f4"),
    Exercise("logistic", "wide columns", "f8"),
    Exercise("logistic", "narrow sparse", "f8"),
    Exercise("hinge", "wide sparse", "f4"),
    Exercise("softmax", "wide sparse", "f8"),
    Exercise("logistic", "wide sparse", "f8", mean=1e9),
    Exercise("hinge", "narrow rows", "f8", backend="mixed"),
    Exercise("logistic", "narrow columns", "f8", is_table=True),
    Exercise("logistic", "wide rows", "f4", is_table=True),
    Exercise("plain hinge", "narrow rows", "f8"),
    Exercise("L1", "wide sparse", "f8"),
    Task("standard errors", _standard_errors),
    Task("counts with an offset", _counts),
    Task("cross-validation", _search),
    Task("rescoring", _rescoring),
]
COMMON = [
    *itertools.starmap(Exercise, itertools.product(MODELS, LAYOUTS, ("f4", "f8"))),
    Exercise("logistic", "narrow columns", "f4", mean=1e6),
    *itertools.starmap(Exercise, itertools.product(RARER_MODELS, ["wide sparse"], ["f8"])),
]
