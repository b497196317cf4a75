"""From an estimator's settings, which go by the columns of X, to those of each coefficient."""

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._placement.moves import host_vector
from .._placement.sources import DataStats


def l1_share(penalty: Any, l1_ratio: Any) -> float:
    """cuML's users name the penalty, and scikit-learn's may give `l1_ratio` alone."""
    if penalty == "elasticnet" and l1_ratio is None:
        raise ValueError("penalty='elasticnet' needs an l1_ratio.")
    if penalty in ("l1", None, "none") and l1_ratio not in (None, 0, penalty == "l1"):
        raise ValueError(f"penalty={penalty!r} and l1_ratio={l1_ratio!r} contradict each other.")
    return 1.0 if penalty == "l1" else float(l1_ratio or 0)


def _by_coefficient(setting: Any, name: str, default: float, stats: DataStats) -> np.ndarray:
    """A setting is one number, one for each column of X, or a mapping for some of them."""
    n_columns, names = stats.encoding.n_columns, stats.names or []
    values = np.full(n_columns, default)
    if isinstance(setting, Mapping) or hasattr(setting, "to_dict"):  # a Series goes by its index
        places: dict[Any, int] = {column: at for at, column in enumerate(names)}
        for column, value in (
            setting if isinstance(setting, Mapping) else setting.to_dict()
        ).items():
            at = int(column) if isinstance(column, numbers.Integral) else places.get(column, -1)
            if not 0 <= at < n_columns:
                raise ValueError(f"{name} names {column!r}, which is no column of X.")
            values[at] = _numbers(value, name, default)
    else:
        found = _numbers(setting, name, default)
        if found.shape not in ((), (n_columns,)):
            raise ValueError(f"{name} has shape {found.shape}, but X has {n_columns} columns.")
        values[:] = found
    return values[stats.encoding.owners]


def _numbers(setting: Any, name: str, default: float) -> np.ndarray:
    try:
        given = host_vector(setting, name)
        values = np.where(np.equal(given, None), default, given).astype(float)  # type: ignore[call-overload]
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if np.isnan(values).any():
        raise ValueError(f"{name} must hold numbers, not {setting!r}.")
    return values


def penalty_factors(setting: Any, stats: DataStats) -> np.ndarray | None:
    if setting is None:
        return None
    factors = _by_coefficient(setting, "penalty_factors", 1.0, stats)
    if not (np.isfinite(factors) & (factors >= 0)).all():
        raise ValueError("penalty_factors must be finite numbers, 0 or more.")
    return factors


def bounds_of(
    setting: Any, positive: bool, stats: DataStats
) -> tuple[np.ndarray, np.ndarray] | None:
    """The setting is (lower, upper), or a mapping from columns to such pairs."""
    if setting is None and not positive:
        return None
    if isinstance(setting, Mapping):
        setting = [{column: pair[side] for column, pair in setting.items()} for side in (0, 1)]
    lower, upper = (
        _by_coefficient(side, "bounds", default, stats)
        for side, default in zip(setting or (None, None), (-np.inf, np.inf), strict=True)
    )
    lower = np.maximum(lower, 0.0) if positive else lower
    if (is_empty := (lower > upper) | (lower == np.inf) | (upper == -np.inf)).any():
        at = int(is_empty.argmax())
        column = repr(stats.coefficient_names[at]) if stats.coefficient_names else at
        raise ValueError(f"bounds leave column {column} no value: {lower[at]} to {upper[at]}.")
    return lower, upper
