"""Saving and loading estimators, in the library's own format or in LIBLINEAR's."""

import io
import lzma
import os
import warnings
import zipfile
import zlib
from dataclasses import replace
from typing import IO, Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

import rapids_tron

from .._compat.callbacks import ATTACHED
from .._files import liblinear
from .._files.archive import decode, is_storable, read_document, write_archive
from .._files.outputs import atomic_output
from .._files.streams import FileError, Reader
from .._model.links import IDENTITY
from .base import PUBLIC
from .classifiers import LinearSVC, LogisticRegression
from .fitted.migrations import migrated
from .one_class import LinearOneClassSVM
from .regressors import LinearSVR

FORMAT, FORMAT_VERSION = "rapids_tron model", 3


def save_model(model: Any, path: str | os.PathLike, *, format: str = "native") -> None:
    """Write a fitted estimator. An existing file is replaced only once the new one is whole.

    Parameters
    ----------
    format : "native" or "liblinear"
        The first is versioned, holds no pickle, and keeps the parameters, column names, labels and
        report. The second holds only weights and integer labels.

    Examples
    --------
    >>> from rapids_tron import LinearSVC
    >>> save_model(LinearSVC().fit([[0], [1]], [0, 1]), "svm.model", format="liblinear")
    >>> with open("svm.model") as file:
    ...     file.readline().split()
    ['solver_type', 'L2R_L2LOSS_SVC']
    """
    if format not in ("native", "liblinear"):
        raise ValueError(f"format must be 'native' or 'liblinear', not {format!r}.")
    model = model.get_combined_model() if hasattr(model, "get_combined_model") else model
    if type(model) not in PUBLIC:
        raise TypeError(f"save_model takes one of rapids_tron's estimators, not {type(model)}.")
    check_is_fitted(model)
    is_softmax = (
        hasattr(model, "predict_proba") and len(model.classes_) > 2 and not model._has_many_labels
    )
    if format == "liblinear" and is_softmax and not model._is_one_vs_rest():
        warnings.warn("LIBLINEAR has no softmax: labels stay, probabilities change.", stacklevel=2)
    if format == "liblinear" and model._encoding().imputes:
        warnings.warn(liblinear.NO_MEANS, stacklevel=2)
    with atomic_output(path) as file:
        write_model(model, file, format)


def write_model(model: Any, file: IO[bytes], format: str) -> None:
    if format == "liblinear":
        if model._link() != IDENTITY:
            raise ValueError("LIBLINEAR's format has no link function; use the native one.")
        if model._model().needs_offset:
            raise ValueError("LIBLINEAR's format has no offset; use the native one.")
        liblinear.check_columns(model._encoding())
        liblinear.write_liblinear(to_liblinear(model), file)
        return
    heading = {"format": FORMAT, "version": FORMAT_VERSION, "written_by": rapids_tron.__version__}
    state = {name: value for name, value in model.__getstate__().items() if name not in ATTACHED}
    if "_columns" in state:
        encoding = model._encoding()
        state["_columns"] = replace(encoding, terms=list(map(_storable, encoding.terms))).state()
    write_archive(file, heading | {"class": type(model).__name__, "state": state})


def _storable(term: Any) -> Any:
    """Levels of a user's own class become their text, which such objects still match."""
    values = getattr(term, "values", None)
    if not isinstance(values, np.ndarray) or all(map(is_storable, values)):
        return term
    from .._data.levels import dictionary_of

    return replace(term, values=dictionary_of(list(map(str, values))))


def load_model(path: str | os.PathLike) -> Any:
    """Read an estimator from a file of `save_model`, `rapids-tron train` or LIBLINEAR.

    Examples
    --------
    >>> from rapids_tron import Ridge, save_model
    >>> save_model(Ridge(alpha=2).fit([[0], [1]], [0, 1]), "ridge.model")
    >>> load_model("ridge.model")
    Ridge(alpha=2)
    """
    with Reader(path) as reader:
        if reader.format == "text":
            return from_liblinear(liblinear.read_liblinear(reader))
        content = reader.everything()
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            document = read_document(archive)
            if document["format"] != FORMAT:
                raise KeyError("format")
            if document["version"] <= FORMAT_VERSION:
                if (kind := getattr(rapids_tron, document["class"])) not in PUBLIC:
                    raise KeyError("class")
                model = kind()  # format 1 lacks some of its parameters
                model.__dict__.update(migrated(decode(document["state"], archive), []))
                model._coefficients(), model._encoding()  # so that a file with none fails here
                return model
    except (
        zipfile.BadZipFile,
        zlib.error,
        AttributeError,
        EOFError,
        lzma.LZMAError,
        KeyError,
        OSError,
        RuntimeError,
        TypeError,
        ValueError,
    ) as error:
        raise FileError(
            reader.name, f"this is not a model file, or is damaged ({error!r})"
        ) from None
    raise FileError(reader.name, f"format version {document['version']} needs a newer rapids_tron")


def from_liblinear(model: liblinear.Model) -> Any:
    """The estimator keeps in `_origin` what only LIBLINEAR's conventions need."""
    kind: Any = (
        LogisticRegression if model.is_logistic else LinearSVC if model.labels else LinearSVR
    )
    if model.solver == liblinear.ONE_CLASS:
        estimator: Any = LinearOneClassSVM()
        estimator._set_fitted(model.coefficients, np.float64, None, None)
        estimator._origin = {"zero_based": model.zero_based}
        return estimator
    has_intercept = model.bias > 0
    estimator = kind(
        fit_intercept=has_intercept,
        penalized_intercept=has_intercept,
        intercept_scaling=model.bias if has_intercept else 1,
    )
    if model.solver == liblinear.CRAMMER_SINGER:
        estimator.multi_class = "crammer_singer"
    if model.solver.startswith("L1R"):
        estimator.penalty = "l1"
    if "L1LOSS" in model.solver:
        estimator.loss = "hinge" if model.labels else "epsilon_insensitive"
    classes, coefficients = None, model.coefficients
    if model.labels:
        label_type = object if isinstance(model.labels[0], str) else None
        classes = np.array(sorted(model.labels), label_type)
        coefficients = _reordered(
            coefficients,
            model.labels[::-1] if len(classes) == 2 else model.labels,
            classes.tolist(),
        )
    estimator._set_fitted(coefficients, np.float64, classes, None)
    kept = ("solver", "labels", "bias", "zero_based")
    estimator._origin = {name: getattr(model, name) for name in kept}
    return estimator


def to_liblinear(model: Any) -> liblinear.Model:
    coefficients, origin = model._coefficients(), getattr(model, "_origin", {})
    is_nonsmooth = getattr(model, "loss", None) in ("hinge", "epsilon_insensitive")
    solver, labels = 13 if is_nonsmooth else 11, None
    if isinstance(model, LinearOneClassSVM):
        zero_based = origin.get("zero_based", False)
        return liblinear.Model(liblinear.ONE_CLASS, [1, -1], coefficients, -1.0, zero_based)
    if model._has_many_labels or (not model._classifies and len(coefficients) > 1):
        raise ValueError("LIBLINEAR's format holds one target; use the native one.")
    if model._classifies:
        classes, is_l1 = model.classes_.tolist(), model._l1_ratio() == 1
        is_logistic = hasattr(model, "predict_proba")
        solver = 3 if is_nonsmooth else (6 if is_l1 else 0) if is_logistic else 5 if is_l1 else 2
        if getattr(model, "multi_class", None) == "crammer_singer":
            # With two classes, ours is the difference of the two that a file has.
            solver, coefficients = (
                4,
                coefficients / (1 if len(classes) > 2 or "solver" in origin else 2),
            )
        labels = origin.get("labels", classes[::-1] if len(classes) == 2 else classes)
        order = labels[::-1] if len(labels) == 2 else labels
        coefficients = _reordered(coefficients, classes, order)
    bias = origin.get("bias", 1.0 if model.fit_intercept else -1.0)
    name = origin.get("solver", liblinear.SOLVERS[solver])
    return liblinear.Model(name, labels, coefficients, bias, origin.get("zero_based", False))


def _reordered(coefficients: np.ndarray, order: list[Any], wanted: list[Any]) -> np.ndarray:
    """With two classes, there is one output, which is positive for the second."""
    if len(order) == 2:
        return coefficients if order == wanted else -coefficients
    places = {label: at for at, label in enumerate(order)}
    return coefficients[[places[label] for label in wanted]]
