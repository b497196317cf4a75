"""Fitted scikit-learn and cuML estimators with the same coefficients, for serving."""

import copy
from typing import Any

import numpy as np
from sklearn import linear_model, svm

from .._placement.moves import deliver, require_gpu
from .least_squares import LeastSquares

FITTED = ("classes_", "n_features_in_", "feature_names_in_")


def _chosen(model: Any, name: str, otherwise: Any) -> Any:
    """A setting, or what cross-validation has made of it."""
    found = vars(model).get(name + "_", otherwise)
    return found if name == "alpha" else float(np.ravel(found)[0])


def _unfitted_twin(model: Any) -> Any:
    ratio = _chosen(model, "l1_ratio", model._l1_ratio())
    settings = {"fit_intercept": model.fit_intercept}
    if isinstance(model, LeastSquares):
        name = next(k.__name__ for k in type(model).__mro__ if hasattr(linear_model, k.__name__))
        twin = getattr(linear_model, name.removesuffix("CV"))(positive=model.positive, **settings)
        own = {"alpha": _chosen(model, "alpha", getattr(model, "alpha", 0)), "l1_ratio": ratio}
        return twin.set_params(**{key: own[key] for key in own.keys() & twin.get_params()})
    settings |= {"C": _chosen(model, "C", model._C()), "tol": model.tol, "max_iter": model.max_iter}
    if not model._classifies:
        loss = model.loss if isinstance(model.loss, str) else "squared_epsilon_insensitive"
        return svm.LinearSVR(loss=loss, epsilon=getattr(model, "epsilon", 0.0), **settings)
    settings["class_weight"] = model.class_weight
    if not hasattr(model, "predict_proba"):
        return svm.LinearSVC("l1" if ratio == 1 else "l2", model.loss, **settings)
    twin = linear_model.LogisticRegression(**settings)
    if ratio and twin.get_params().get("penalty") == "l2":  # before scikit-learn 1.8
        twin.set_params(penalty="elasticnet")
    return twin.set_params(l1_ratio=ratio, solver="saga") if ratio else twin


def sklearn_twin(model: Any) -> Any:
    if not model._encoding().is_plain:
        raise ValueError(
            "A twin reads only numbers, but this model has categorical or list columns."
        )
    if hasattr(model, "predict_proba") and model._is_one_vs_rest():
        raise ValueError("This model is LIBLINEAR's one-vs-rest; a twin would be a softmax.")
    twin, n_iter = _unfitted_twin(model), int(np.max(getattr(model, "n_iter_", 0)))
    state = {name: vars(model)[name] for name in FITTED if name in vars(model)}
    state |= {"coef_": model._coef, "intercept_": model._intercept}
    state["n_iter_"] = np.array([n_iter]) if hasattr(model, "predict_proba") else n_iter
    vars(twin).update(copy.deepcopy(state))
    return twin


def cuml_twin(model: Any) -> Any:
    """cuML's own conversion would allocate through CuPy; these buffers come from RMM."""
    require_gpu("as_cuml()")
    import cuml

    host = sklearn_twin(model)
    kind = getattr(cuml, type(host).__name__)
    wanted = {"C", "tol", "max_iter", "fit_intercept", "class_weight", "epsilon", "loss", "alpha"}
    parameters = {name: value for name, value in host.get_params().items() if name in wanted}
    ratio = _chosen(model, "l1_ratio", model._l1_ratio())
    if type(host) is linear_model.ElasticNet:
        parameters["l1_ratio"] = ratio
    elif "C" in parameters and 0 < ratio < 1 and hasattr(model, "predict_proba"):
        parameters |= {"penalty": "elasticnet", "l1_ratio": ratio}
    elif "C" in parameters:
        parameters["penalty"] = "l1" if ratio == 1 else "l2"
    twin = kind(**{name: parameters[name] for name in parameters.keys() & kind._get_param_names()})
    twin._input_type = "cupy"  # what its own `fit` would note; its attributes are read by it
    for name, value in vars(host).items():
        if name in ("coef_", "intercept_") and np.ndim(value):
            columns, resource = np.atleast_2d(value.T), model.memory_resource
            setattr(twin, name, deliver(columns, value.ndim == 1, "cupy", resource=resource))
        elif name.endswith("_"):
            setattr(twin, name, value)
    return twin
