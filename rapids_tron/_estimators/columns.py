"""scikit-learn's conventions for the input of a prediction."""

import inspect
import warnings
from typing import Any

from .._data.inputs import Input

SHOWN_NAMES = 5


def called_by_sklearn() -> bool:
    """Its scorers, calibrators and pipelines index a result as an array, even if X was a frame."""
    frame = inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").startswith("rapids_tron."):
        frame = frame.f_back
    return bool(frame and frame.f_globals.get("__name__", "").startswith("sklearn."))


def check_columns(model: Any, X: Input, n_columns: int) -> None:
    name, fitted = type(model).__name__, getattr(model, "feature_names_in_", None)
    if fitted is not None and X.names is not None and X.names != list(fitted):
        raise ValueError(_name_mismatch(list(fitted), X.names))
    if fitted is not None and X.names is None:
        message = f"X does not have valid feature names, but {name} was fitted with feature names"
        warnings.warn(message, stacklevel=4)
    if (found := X.matrix.size.n_columns) != n_columns:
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
        moved = [
            f"{new!r} for {old!r}" for old, new in zip(fitted, given, strict=False) if old != new
        ]
        message += "Feature names must be in the same order as they were in fit.\n"
        message += f"Found {', '.join(moved[:SHOWN_NAMES])}.\n"
    return message
