"""The parameters that estimators share, and the checks of all. None is silently ignored."""

import inspect
import math
import numbers
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeVar, dataclass_transform

import numpy as np

from .._data.outputs import OUTPUT_TYPES
from .._placement.fallback import BACKENDS

Rule = tuple[Callable[[Any], bool], str]
SOLVERS = ("tron", "qn", "lbfgs", "liblinear", "newton-cg", "newton-cholesky", "sag", "saga")
Kind = TypeVar("Kind", bound=type)
_DATACLASSES: dict[type, type] = {}


@dataclass_transform(eq_default=False, kw_only_default=True, field_specifiers=(field,))
def with_parameters(kind: Kind) -> Kind:
    """Give a class the constructor of a dataclass, from its annotated attributes and its bases'.

    It does not become one: Dask knows a dataclass by its fields, and would take two fits with the
    same parameters for the same model.
    """
    own = inspect.get_annotations(kind)
    bases = tuple(_DATACLASSES[base] for base in kind.__mro__ if base in _DATACLASSES)
    body = {name: vars(kind)[name] for name in own} | {"__annotations__": own}
    _DATACLASSES[kind] = dataclass(kw_only=True)(type(kind.__name__, bases, body))
    for name in ("__init__", *own):
        setattr(kind, name, vars(_DATACLASSES[kind])[name])
    return kind


@with_parameters
class CommonParameters:
    fit_intercept: bool = True
    positive: bool = False
    bounds: Any = None
    categorical_features: Any = None
    missing: str = "error"
    tol: float = 1e-4
    max_iter: int = 1000
    backend: str = "auto"
    device_memory_limit: int | str | None = None
    memory_resource: Any = None
    n_jobs: int | None = None
    output_type: str | None = None
    verbose: int = False


@with_parameters
class PenaltyParameters(CommonParameters):
    """Of the estimators whose loss is weighed by C."""

    penalized_intercept: bool = False
    intercept_scaling: float = 1
    penalty_factors: Any = None


def _is_real(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def _is_integer(value: Any) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)


def one_of(*choices: Any, why: str = "") -> Rule:
    def is_choice(value: Any) -> bool:
        return (
            value is None or isinstance(value, str | int) or np.isscalar(value)
        ) and value in choices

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
REAL = (lambda value: _is_real(value) and math.isfinite(value)), "a number"
POSITIVE = (lambda value: _is_real(value) and 0 < value < math.inf), "positive"
NOT_NEGATIVE = (lambda value: _is_real(value) and 0 <= value < math.inf), "a number, 0 or more"
FRACTION = (lambda value: _is_real(value) and 0 <= value <= 1), "a number from 0 to 1"


def or_none(rule: Rule) -> Rule:
    return (lambda value: value is None or rule[0](value)), f"None or {rule[1]}"


def _one_or_more(rule: Rule) -> Rule:
    def is_valid(value: Any) -> bool:
        values = np.array(value, object)
        return values.ndim <= 1 and values.size > 0 and all(map(rule[0], values.ravel()))

    return is_valid, f"{rule[1]}, or a list of those"


def _is_pair(value: Any) -> bool:
    return isinstance(value, tuple | list) and len(value) == 2


def _are_bounds(value: Any) -> bool:
    return all(map(_is_pair, value.values())) if isinstance(value, Mapping) else _is_pair(value)


FRACTIONS, ALPHA_LIST = _one_or_more(FRACTION), _one_or_more(NOT_NEGATIVE)

RULES: dict[str, Rule] = {
    "C": (lambda value: _is_real(value) and value > 0, "a positive number or infinity"),
    "Cs": (_is_grid, "a count, or a list of positive numbers"),
    "tol": NOT_NEGATIVE,
    "epsilon": NOT_NEGATIVE,
    "max_iter": (lambda value: _is_integer(value) and value >= 0, "an integer, 0 or more"),
    "intercept_scaling": POSITIVE,
    "n_jobs": (lambda value: value is None or (_is_integer(value) and value), "None, or not 0"),
    "verbose": (lambda value: isinstance(value, numbers.Integral), "a bool or an integer"),
    "class_weight": (
        lambda value: isinstance(value, dict) or one_of(None, "balanced")[0](value),
        "None, 'balanced' or a dict",
    ),
    "scoring_input": one_of(None, "scores", "features"),
    "missing": one_of("error", "mean"),
    "categorical_features": (_is_selection, "None, or a list of names, positions or flags"),
    "backend": one_of(*BACKENDS),
    "output_type": one_of(*OUTPUT_TYPES),
    "penalty": one_of("l2", "l1", "elasticnet", None, "none", "deprecated"),
    "l1_ratio": or_none(FRACTION),
    "l1_ratios": or_none(FRACTIONS),
    "alpha": ALPHA_LIST,
    "alphas": (
        lambda value: POSITIVE_INTEGER[0](value) if np.isscalar(value) else ALPHA_LIST[0](value),
        "a count, or a list of numbers, 0 or more",
    ),
    "eps": (lambda value: _is_real(value) and 0 < value <= 1, "above 0, and at most 1"),
    "bounds": or_none((_are_bounds, "(lower, upper), or a dict from columns to such pairs")),
    "algorithm": one_of("auto", "eig", "svd", "qr", "svd-qr", "svd-jacobi", "lsmr"),
    "selection": one_of("cyclic", "random"),
    "precompute": one_of(True, False, "auto", why="XᵀX is summed in the first pass"),
    "gcv_mode": one_of(None, "auto", "svd", "eigen"),
    "multi_class": one_of("ovr", "crammer_singer"),
    "solver": one_of(*SOLVERS),
    "dual": one_of(True, False, "auto"),
    **dict.fromkeys(
        ("fit_intercept", "penalized_intercept", "warm_start", "penalty_normalized"), FLAG
    ),
    **dict.fromkeys(("refit", "use_legacy_attributes", "positive", "copy_X"), FLAG),
    **dict.fromkeys(("store_cv_results", "alpha_per_target", "standardization"), FLAG),
    **dict.fromkeys(("linesearch_max_iter", "lbfgs_memory", "n_streams"), POSITIVE_INTEGER),
}


def check_parameters(owner: str, values: dict[str, Any], own_rules: dict[str, Rule]) -> None:
    for name, value in values.items():
        if (rule := own_rules.get(name) or RULES.get(name)) and not rule[0](value):
            raise ValueError(f"{owner} does not support {name}={value!r}: it must be {rule[1]}.")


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
