"""Linear models trained by the trust-region Newton method, on a GPU or on host threads."""

import importlib
import threading
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ._estimators.classifiers import LinearSVC as LinearSVC
    from ._estimators.classifiers import LogisticRegression as LogisticRegression
    from ._estimators.glm import GammaRegressor as GammaRegressor
    from ._estimators.glm import GeneralizedLinearRegressor as GeneralizedLinearRegressor
    from ._estimators.glm import PoissonRegressor as PoissonRegressor
    from ._estimators.glm import TweedieRegressor as TweedieRegressor
    from ._estimators.least_squares import ElasticNet as ElasticNet
    from ._estimators.least_squares import Lasso as Lasso
    from ._estimators.least_squares import LinearRegression as LinearRegression
    from ._estimators.least_squares import Ridge as Ridge
    from ._estimators.one_class import LinearOneClassSVM as LinearOneClassSVM
    from ._estimators.quantile import QuantileRegressor as QuantileRegressor
    from ._estimators.regressors import CustomLossRegressor as CustomLossRegressor
    from ._estimators.regressors import LinearSVR as LinearSVR
    from ._estimators.searches.classifiers import LinearSVCCV as LinearSVCCV
    from ._estimators.searches.classifiers import LogisticRegressionCV as LogisticRegressionCV
    from ._estimators.searches.elastic_net import ElasticNetCV as ElasticNetCV
    from ._estimators.searches.elastic_net import LassoCV as LassoCV
    from ._estimators.searches.glm import (
        GeneralizedLinearRegressorCV as GeneralizedLinearRegressorCV,
    )
    from ._estimators.searches.ridge import RidgeCV as RidgeCV
    from ._estimators.storage import load_model as load_model
    from ._estimators.storage import save_model as save_model
    from ._files.libsvm import load_svmlight as load_svmlight
    from ._inference.summary import Summary as Summary
    from ._rescore.api import rescore as rescore
    from ._tron.optimize import minimize as minimize

__version__ = "0.4.0"

# Imported on first use, so that the command line starts at once.
_HOMES = {
    "_estimators.classifiers": ("LinearSVC", "LogisticRegression"),
    "_estimators.searches.classifiers": ("LinearSVCCV", "LogisticRegressionCV"),
    "_estimators.least_squares": ("ElasticNet", "Lasso", "LinearRegression", "Ridge"),
    "_estimators.searches.elastic_net": ("ElasticNetCV", "LassoCV"),
    "_estimators.searches.ridge": ("RidgeCV",),
    "_estimators.regressors": ("CustomLossRegressor", "LinearSVR"),
    "_estimators.glm": (
        "GammaRegressor",
        "GeneralizedLinearRegressor",
        "PoissonRegressor",
        "TweedieRegressor",
    ),
    "_estimators.searches.glm": ("GeneralizedLinearRegressorCV",),
    "_estimators.one_class": ("LinearOneClassSVM",),
    "_estimators.quantile": ("QuantileRegressor",),
    "_files.libsvm": ("load_svmlight",),
    "_estimators.storage": ("load_model", "save_model"),
    "_inference.summary": ("Summary",),
    "_tron.optimize": ("minimize",),
    "_rescore.api": ("rescore",),
}
__all__ = sorted(name for names in _HOMES.values() for name in names)
# Threads that enter scikit-learn's circular imports by different modules can find them half done.
_importing = threading.RLock()


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            with _importing:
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
