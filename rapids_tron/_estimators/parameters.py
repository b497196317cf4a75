"""Checks of constructor parameters. One that would change the optimum is refused by name."""

import math
import numbers
from collections.abc import Callable, Collection
from typing import Any

import numpy as np

from .._data.outputs import OUTPUT_TYPES
from .._placement.ladder import BACKENDS

Rule = tuple[Callable[[Any], bool], str]
SOLVERS = ("tron", "qn", "lbfgs", "liblinear", "newton-cg", "newton-cholesky", "sag", "saga")


def _is_real(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def _is_integer(value: Any) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)


def one_of(*choices: Any, why: str = "") -> Rule:
    def is_choice(value: Any) -> bool:
        return (value is None or np.isscalar(value)) and value in choices

    return is_choice, " or ".join(map(repr, choices)) + (f" ({why})" if why else "")


def _is_grid(value: Any) -> bool:
    if _is_integer(value):
        return bool(value >= 1)
    return np.ndim(value) == 1 and len(value) > 0 and all(_is_real(C) and C > 0 for C in value)


def _is_selection(value: Any) -> bool:
    if value is None or isinstance(value, str) or not isinstance(value, Collection):
        return value is None
    return all(isinstance(item, str | numbers.Integral | np.bool_) for item in value)


FLAG = one_of(True, False)
POSITIVE_INTEGER = (lambda value: _is_integer(value) and value > 0), "a positive integer"
NOT_NEGATIVE = (lambda value: _is_real(value) and 0 <= value < math.inf), "a number, 0 or more"
NOT_SMOOTH = "TRON needs a smooth objective, which the L1 penalty is not"

RULES: dict[str, Rule] = {
    "C": (lambda value: _is_real(value) and value > 0, "a positive number or infinity"),
    "Cs": (_is_grid, "a count, or a list of positive numbers"),
    "tol": NOT_NEGATIVE,
    "epsilon": NOT_NEGATIVE,
    "max_iter": (lambda value: _is_integer(value) and value >= 0, "an integer, 0 or more"),
    "intercept_scaling": (lambda value: _is_real(value) and 0 < value < math.inf, "positive"),
    "n_jobs": (lambda value: value is None or (_is_integer(value) and value), "None, or not 0"),
    "verbose": (lambda value: isinstance(value, numbers.Integral), "a bool or an integer"),
    "class_weight": (
        lambda value: isinstance(value, dict) or one_of(None, "balanced")[0](value),
        "None, 'balanced' or a dict",
    ),
    "missing": one_of("error", "mean"),
    "categorical_features": (_is_selection, "None, or a list of names, positions or flags"),
    "backend": one_of(*BACKENDS),
    "output_type": one_of(*OUTPUT_TYPES),
    "penalty": one_of("l2", None, "none", "deprecated", why=NOT_SMOOTH),
    "l1_ratio": one_of(None, 0, why=NOT_SMOOTH),
    "l1_ratios": (
        lambda value: value is None or np.array_equal(value, [0]),
        f"None or (0,) ({NOT_SMOOTH})",
    ),
    "multi_class": one_of("ovr", why="the Crammer-Singer loss is not smooth"),
    "penalty_normalized": one_of(True, why="for the effect of False, divide C by the row count"),
    "solver": one_of(*SOLVERS),
    "dual": one_of(True, False, "auto"),
    **dict.fromkeys(("fit_intercept", "penalized_intercept", "warm_start"), FLAG),
    **dict.fromkeys(("refit", "use_legacy_attributes"), FLAG),
    **dict.fromkeys(("linesearch_max_iter", "lbfgs_memory", "n_streams"), POSITIVE_INTEGER),
}


def check_parameters(owner: str, values: dict[str, Any], own_rules: dict[str, Rule]) -> None:
    for name, (is_valid, wanted) in (RULES | own_rules).items():
        if name in values and not is_valid(values[name]):
            raise ValueError(
                f"{owner} does not support {name}={values[name]!r}: it must be {wanted}."
            )


def class_weights(setting: Any, classes: np.ndarray, totals: Any) -> np.ndarray | None:
    if setting is None:
        return None
    if setting == "balanced":
        present = totals > 0
        return np.divide(totals.sum() / present.sum(), totals, np.zeros(len(totals)), where=present)
    labels = classes.tolist()
    # As in scikit-learn, a fold may lack a listed class, as long as every class present is listed.
    if set(setting) - set(labels) and set(labels) - set(setting):
        raise ValueError(f"class_weight names {list(setting)}, but the classes are {labels}.")
    weights = [setting.get(label, 1.0) for label in labels]
    if not all(map(NOT_NEGATIVE[0], weights)):
        raise ValueError(f"class_weight must hold finite numbers, 0 or more, not {setting}.")
    return np.array(weights, float)
