"""scikit-learn's conventions for the input of a prediction."""

import inspect
import warnings
from typing import Any

from .._data.inputs import column_names, library_of

SHOWN_NAMES = 5
PREDICTIONS = {"predict", "predict_proba", "predict_log_proba", "decision_function"}
OF_FRAMES = {"iloc", "loc", "values", "to_numpy", "index", "columns", "rename", "to_pandas"}


def called_by_sklearn(module: str = "sklearn.") -> bool:
    """Its scorers, calibrators and pipelines index a result as an array, even if X was a frame."""
    frame: Any = inspect.currentframe()
    while frame and _passes_on(frame):
        frame = frame.f_back
    return bool(frame and frame.f_globals.get("__name__", "").startswith(module))


def _passes_on(frame: Any) -> bool:
    """Our own code does, and so does a subclass's or a wrapper's, unless it expects a frame."""
    module, code = frame.f_globals.get("__name__", ""), frame.f_code
    if module.startswith(("rapids_tron.", "sklearn.")):
        return module.startswith("rapids_tron.")
    return code.co_name in PREDICTIONS and OF_FRAMES.isdisjoint(code.co_names)


def mixed_names(X: Any) -> list[str] | None:
    """Names of which only some are text. scikit-learn refuses them; we check them all the same."""
    if library_of(X) not in ("pandas", "cudf") or not hasattr(X, "columns"):
        return None
    is_text = {isinstance(name, str) for name in X.columns}
    return list(map(str, X.columns)) if len(is_text) == 2 else None


def check_names(model: Any, X: Any) -> None:
    if (labels := model._training["labels"]) and library_of(X) in ("pandas", "cudf"):
        given = list(map(str, getattr(X, "columns", labels)))
        if given != labels:
            raise ValueError(_name_mismatch(labels, given))
    if (fitted := getattr(model, "feature_names_in_", None)) is None:
        return
    names = column_names(X)
    if names == fitted.tolist():
        return
    if not names or not all(isinstance(name, str) for name in names):
        name = type(model).__name__
        message = f"X does not have valid feature names, but {name} was fitted with feature names"
        warnings.warn(message, stacklevel=5)
    else:
        raise ValueError(_name_mismatch(list(fitted), names))


def check_width(model: Any, found: int, n_columns: int) -> None:
    name = type(model).__name__
    if found != n_columns:
        raise ValueError(
            f"X has {found} features, but {name} is expecting {n_columns} features as input."
        )


def _name_mismatch(fitted: list[str], given: list[str]) -> str:
    """In scikit-learn's words, which its users search for and its checks match."""
    message = "The feature names should match those that were passed during fit.\n"
    unseen, missing = sorted(set(given) - set(fitted)), sorted(set(fitted) - set(given))
    for heading, names in (
        ("unseen at fit time", unseen),
        ("seen at fit time, yet now missing", missing),
    ):
        if names:
            shown = names[:SHOWN_NAMES] + ["..."] * (len(names) > SHOWN_NAMES)
            message += f"Feature names {heading}:\n" + "".join(f"- {name}\n" for name in shown)
    if not unseen and not missing:
        pairs = zip(fitted, given, strict=False)
        moved = [f"{new!r} for {old!r}" for old, new in pairs if old != new]
        message += "Feature names must be in the same order as they were in fit.\n"
        message += f"Found {', '.join(moved[:SHOWN_NAMES])}.\n"
    return message
