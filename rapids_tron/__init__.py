"""Linear models trained by the trust-region Newton method, on a GPU or on host threads."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ._estimators.classifiers import LinearSVC, LogisticRegression
    from ._estimators.cv import LinearSVCCV, LogisticRegressionCV
    from ._estimators.elastic_net_cv import ElasticNetCV, LassoCV
    from ._estimators.least_squares import ElasticNet, Lasso, LinearRegression, Ridge
    from ._estimators.regressors import CustomLossRegressor, LinearSVR
    from ._estimators.ridge_cv import RidgeCV
    from ._estimators.storage import load_model, save_model
    from ._files.libsvm import load_svmlight
    from ._inference.summary import Summary
    from ._rescore.api import rescore
    from ._tron.optimize import minimize

__version__ = "0.1.0"
__all__ = [
    "CustomLossRegressor",
    "ElasticNet",
    "ElasticNetCV",
    "Lasso",
    "LassoCV",
    "LinearRegression",
    "LinearSVC",
    "LinearSVCCV",
    "LinearSVR",
    "LogisticRegression",
    "LogisticRegressionCV",
    "Ridge",
    "RidgeCV",
    "Summary",
    "load_model",
    "load_svmlight",
    "minimize",
    "rescore",
    "save_model",
]

# Imported on first use, so that the command line starts at once.
_HOMES = {
    "_estimators.classifiers": ("LinearSVC", "LogisticRegression"),
    "_estimators.cv": ("LinearSVCCV", "LogisticRegressionCV"),
    "_estimators.least_squares": ("ElasticNet", "Lasso", "LinearRegression", "Ridge"),
    "_estimators.elastic_net_cv": ("ElasticNetCV", "LassoCV"),
    "_estimators.ridge_cv": ("RidgeCV",),
    "_estimators.regressors": ("CustomLossRegressor", "LinearSVR"),
    "_files.libsvm": ("load_svmlight",),
    "_estimators.storage": ("load_model", "save_model"),
    "_inference.summary": ("Summary",),
    "_tron.optimize": ("minimize",),
    "_rescore.api": ("rescore",),
}


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            globals()[name] = getattr(importlib.import_module(f".{home}", __name__), name)
            return globals()[name]
    if name in ("linear_model", "svm"):
        return importlib.import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def _blank(name: str) -> Any:
    """Pickles call this, so it must stay here."""
    return object.__new__(__getattr__(name))


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
