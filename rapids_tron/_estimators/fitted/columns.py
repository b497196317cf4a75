"""scikit-learn's conventions for the input of a prediction."""

import sys
import warnings
from typing import Any, NamedTuple

from ..._data.inputs import column_names, library_of

SHOWN_NAMES = 5


def called_by_sklearn(module: str = "sklearn.") -> bool:
    """Its scorers, calibrators and pipelines index a result as an array, even if X was a frame.

    Only its own direct call counts, so that a user's code gets the same whoever has called it.
    """
    frame: Any = sys._getframe()
    while frame and frame.f_globals.get("__name__", "").startswith("rapids_tron."):
        frame = frame.f_back
    return bool(frame and frame.f_globals.get("__name__", "").startswith(module))


def mixed_names(X: Any) -> list[str] | None:
    """Names of which only some are text. scikit-learn refuses them; we check them all the same."""
    if library_of(X) not in ("pandas", "cudf") or not hasattr(X, "columns"):
        return None
    is_text = {isinstance(name, str) for name in X.columns}
    return list(map(str, X.columns)) if len(is_text) == 2 else None


class Columns(NamedTuple):
    """Those that a model was fitted to."""

    estimator: str  # its name, for messages
    n_columns: int
    names: Any = None  # an array, if all are text
    labels: list[str] | None = None  # if only some are

    def listed(self) -> list[str]:
        return [] if self.names is None else self.names.tolist()

    def check_names(self, X: Any) -> None:
        if self.labels and library_of(X) in ("pandas", "cudf"):
            given = list(map(str, getattr(X, "columns", self.labels)))
            if given != self.labels:
                raise ValueError(_name_mismatch(self.labels, given))
        if self.names is None or (names := column_names(X)) == self.listed():
            return
        if names and all(isinstance(name, str) for name in names):
            raise ValueError(_name_mismatch(self.listed(), names))
        warnings.warn(
            f"X does not have valid feature names, but {self.estimator} was fitted with feature "
            "names",
            stacklevel=6,
        )

    def check_count(self, found: int) -> None:
        if found != self.n_columns:
            raise ValueError(
                f"X has {found} features, but {self.estimator} is expecting {self.n_columns} "
                "features as input."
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
