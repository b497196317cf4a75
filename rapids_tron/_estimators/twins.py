"""Fitted scikit-learn and cuML estimators with the same coefficients, for serving."""

import copy
from typing import Any

import numpy as np
from sklearn import linear_model, svm

from .._placement.moves import deliver, require_gpu

FITTED = ("classes_", "n_features_in_", "feature_names_in_")


def sklearn_twin(model: Any) -> Any:
    if not model._encoding().is_plain:
        raise ValueError(
            "A twin reads only numbers, but this model has categorical or list columns."
        )
    C = model._penalty(np.ravel(model.C_)[0] if hasattr(model, "C_") else model.C).C
    shared = {
        "C": C,
        "tol": model.tol,
        "max_iter": model.max_iter,
        "fit_intercept": model.fit_intercept,
    }
    if hasattr(model, "predict_proba") and model._is_one_vs_rest():
        raise ValueError("This model is LIBLINEAR's one-vs-rest; a twin would be a softmax.")
    if hasattr(model, "predict_proba"):
        twin = linear_model.LogisticRegression(class_weight=model.class_weight, **shared)
    elif model._classifies:
        twin = svm.LinearSVC(class_weight=model.class_weight, **shared)
    else:
        epsilon = getattr(model, "epsilon", 0.0)
        twin = svm.LinearSVR(loss="squared_epsilon_insensitive", epsilon=epsilon, **shared)
    n_iter = int(np.max(getattr(model, "n_iter_", 0)))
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
    wanted = {"C", "tol", "max_iter", "fit_intercept", "class_weight", "epsilon", "loss"}
    parameters = {name: value for name, value in host.get_params().items() if name in wanted}
    twin = kind(penalty="l2", **parameters)
    twin._input_type = "cupy"  # what its own `fit` would note; its attributes are read by it
    for name, value in vars(host).items():
        if name in ("coef_", "intercept_") and np.ndim(value):
            columns, resource = np.atleast_2d(value.T), model.memory_resource
            setattr(twin, name, deliver(columns, value.ndim == 1, "cupy", resource=resource))
        elif name.endswith("_"):
            setattr(twin, name, value)
    return twin
