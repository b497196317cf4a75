"""The same model as an estimator of scikit-learn, of cuML, or of ours."""

import copy
import warnings
from typing import Any

import numpy as np
from sklearn import linear_model, svm
from sklearn.base import clone
from sklearn.multiclass import OneVsRestClassifier
from sklearn.preprocessing import LabelBinarizer

import rapids_tron

from .._device.runtime.probe import require_gpu
from .._model import links
from .._placement.moves import deliver

FITTED = ("classes_", "n_features_in_", "feature_names_in_")


def peer_name(model: Any) -> str:
    """The name that scikit-learn's class and ours share; "" if there is none."""
    names = (kind.__name__ for kind in type(model).__mro__)
    return next((name for name in names if name in rapids_tron.__all__), "")


def _objective_of(peer: Any) -> dict[str, Any]:
    """Our settings, where scikit-learn's of the same name mean something else."""
    given, settings = peer.get_params(), dict[str, Any]()
    if given.get("solver") == "liblinear" or isinstance(peer, svm.LinearSVC | svm.LinearSVR):
        settings["penalized_intercept"] = True
    elif "intercept_scaling" in given:
        settings["intercept_scaling"] = 1  # which only LIBLINEAR reads
    if given.get("penalty") in ("l1", "l2", None) and "penalty" in given:  # it outranks the ratio
        settings |= {"l1_ratio": None, "l1_ratios": None}
    for name, default in (("l1_ratios", None), ("scoring", None), ("use_legacy_attributes", True)):
        if isinstance(given.get(name), str) and given[name] == "warn":
            settings[name] = default
    if isinstance(peer, linear_model.Ridge):  # whose default solver is exact
        settings |= {"tol": min(peer.tol, 1e-6), "max_iter": peer.max_iter or 1000}
    if "precompute" in given:
        settings["precompute"] = False  # a matrix would be the one that we sum
    return settings | {"n_jobs": given.get("n_jobs") or None, "output_type": "numpy"}


def from_peer(peer: Any, is_fitted: bool, kind: Any = None) -> Any:
    model = (kind or getattr(rapids_tron, peer_name(peer)))()
    settings = peer.get_params(deep=False) | _objective_of(peer)
    vars(model).update({name: settings[name] for name in settings.keys() & vars(model)})
    if is_fitted:
        vars(model).update({name: getattr(peer, name) for name in FITTED if hasattr(peer, name)})
        model.coef_, model.intercept_ = peer.coef_, peer.intercept_
    return model


def converted(kind: Any, peer: Any) -> Any:
    name = peer_name(kind.__new__(kind))
    wanted = getattr(linear_model, name, None) or getattr(svm, name, None)
    if wanted is None or not isinstance(peer, wanted) or peer_name(peer) != name:
        found = f"{type(peer).__module__}.{type(peer).__name__}"
        raise TypeError(f"{name}.from_sklearn takes scikit-learn's {name}, not a {found}.")
    if getattr(peer, "multi_class", None) == "ovr" and hasattr(peer, "predict_proba"):
        raise ValueError("A one-vs-rest logistic model has other probabilities than the softmax.")
    model = from_peer(peer := copy.deepcopy(peer), hasattr(peer, "coef_"), kind)
    state = vars(getattr(peer, "_cpu", peer))  # under `cuml.accel` the peer is a proxy
    found_by_fit = (name for name in state if name.endswith("_") and name[0] != "_")
    vars(model).update({n: state[n] for n in found_by_fit if n not in ("coef_", "intercept_")})
    return model


def _chosen(model: Any, name: str, otherwise: Any) -> Any:
    """A setting, or what cross-validation has made of it."""
    found = vars(model).get(name + "_", otherwise)
    return found if name == "alpha" else float(np.ravel(found)[0])


def give_loss(peer: Any) -> Any:
    """scikit-learn's generalised linear models predict by the link of the loss that `fit` left."""
    if hasattr(peer, "_get_loss"):
        peer._base_loss = peer._get_loss()
    return peer


def _unfitted_family(model: Any) -> Any:
    loss, alpha = model._deviance(), _chosen(model, "alpha", getattr(model, "alpha", 0)) or 0
    if loss.link > links.LOG:
        raise ValueError("scikit-learn has no regressor with the binomial family's links.")
    settings = {"alpha": alpha, "fit_intercept": model.fit_intercept}
    if (name := peer_name(model)) in ("PoissonRegressor", "GammaRegressor"):
        return give_loss(getattr(linear_model, name)(**settings))
    power = 1 if model.family.startswith("negative") else loss.parameter
    link = links.NAMES[loss.link]
    return give_loss(linear_model.TweedieRegressor(power=power, link=link, **settings))


def _unfitted_peer(model: Any) -> Any:
    if hasattr(model, "_deviance"):
        return _unfitted_family(model)
    ratio = _chosen(model, "l1_ratio", model._l1_ratio())
    settings = {"fit_intercept": model.fit_intercept}
    if hasattr(model, "nu"):
        return linear_model.SGDOneClassSVM(nu=model.nu)
    if not model._classifies and hasattr(linear_model, peer_name(model)):  # least squares
        peer = getattr(linear_model, peer_name(model).removesuffix("CV"))
        other = peer(**settings)
        own = {"alpha": _chosen(model, "alpha", getattr(model, "alpha", 0)), "l1_ratio": ratio}
        own |= {"positive": model.positive, "quantile": getattr(model, "quantile", None)}
        return other.set_params(**{key: own[key] for key in own.keys() & other.get_params()})
    settings |= {
        "C": _chosen(model, "C", model._C(model._training["n_rows"])),
        "tol": model.tol,
        "max_iter": model.max_iter,
    }
    if not model._classifies:
        loss = model.loss if isinstance(model.loss, str) else "squared_epsilon_insensitive"
        return svm.LinearSVR(loss=loss, epsilon=getattr(model, "epsilon", 0.0), **settings)
    settings["class_weight"] = model.class_weight
    if not hasattr(model, "predict_proba"):
        return svm.LinearSVC(
            "l1" if ratio == 1 else "l2", model.loss, multi_class=model.multi_class, **settings
        )
    other = linear_model.LogisticRegression(**settings)
    if ratio and other.get_params().get("penalty") == "l2":  # before scikit-learn 1.8
        other.set_params(penalty="elasticnet")
    return other.set_params(l1_ratio=ratio, solver="saga") if ratio else other


def to_sklearn(model: Any, pipeline: bool | None = False) -> Any:
    encoding = model._encoding()
    is_one_vs_rest = hasattr(model, "predict_proba") and model._is_one_vs_rest()
    if pipeline or (pipeline is None and (is_one_vs_rest or not encoding.is_plain)):
        from .pipelines import with_transformer

        return with_transformer(
            model, lambda coef: _twin(model, coef, {"n_features_in_": coef.shape[-1]})
        )
    if not encoding.is_plain:
        raise ValueError(
            "The peer reads only numbers, but this model has categorical or list columns."
        )
    if is_one_vs_rest:
        raise ValueError("This model is LIBLINEAR's one-vs-rest; the peer's would be a softmax.")
    if encoding.means is not None:
        warnings.warn(
            "The peer holds no means, so it will refuse missing values. "
            "as_sklearn(pipeline=True) gives one that imputes them.",
            stacklevel=3,
        )
    return _twin(
        model, model._coef, {name: vars(model)[name] for name in FITTED if name in vars(model)}
    )


def _twin(model: Any, coef: Any, state: dict[str, Any]) -> Any:
    other, n_iter = _unfitted_peer(model), int(np.max(getattr(model, "n_iter_", 0)))
    state |= {"classes_": model.classes_} if model._classifies else {}
    state |= {"coef_": coef, "intercept_": model._intercept}
    state["n_iter_"] = np.array([n_iter]) if hasattr(model, "predict_proba") else n_iter
    if hasattr(model, "nu"):
        state["offset_"] = -state.pop("intercept_")
    for name, value in copy.deepcopy(state).items():
        setattr(other, name, value)  # which a proxy of `cuml.accel` passes on
    is_many = model._has_many_labels or (
        hasattr(model, "predict_proba") and model._is_one_vs_rest()
    )
    return _one_vs_rest(other, model._has_many_labels) if is_many else other


def _one_vs_rest(peer: Any, has_many_labels: bool) -> Any:
    whole = OneVsRestClassifier(clone(peer))
    example = np.eye(len(peer.classes_)) if has_many_labels else peer.classes_
    binarizer = getattr(LabelBinarizer, "_cpu_class", LabelBinarizer)  # under `cuml.accel`
    whole.label_binarizer_ = binarizer(sparse_output=True).fit(example)
    vars(whole).update({name: getattr(peer, name) for name in FITTED if hasattr(peer, name)})
    whole.estimators_ = [copy.copy(getattr(peer, "_cpu", peer)) for _ in peer.classes_]
    intercepts = np.broadcast_to(peer.intercept_, len(peer.classes_))
    for k, own in enumerate(whole.estimators_):
        own.coef_, own.intercept_, own.classes_ = peer.coef_[[k]], intercepts[[k]], np.arange(2)
    return whole


def to_cuml(model: Any) -> Any:
    """cuML's own conversion would allocate through CuPy; these buffers come from RMM."""
    require_gpu("as_cuml()")
    import cuml

    host = to_sklearn(model)
    if not (kind := getattr(cuml, type(host).__name__, None)):
        raise ValueError(f"cuML has no {type(host).__name__}.")
    wanted = {"C", "tol", "max_iter", "fit_intercept", "class_weight", "epsilon", "loss", "alpha"}
    parameters = {name: value for name, value in host.get_params().items() if name in wanted}
    ratio = _chosen(model, "l1_ratio", model._l1_ratio())
    if type(host) is linear_model.ElasticNet:
        parameters["l1_ratio"] = ratio
    elif "C" in parameters and 0 < ratio < 1 and hasattr(model, "predict_proba"):
        parameters |= {"penalty": "elasticnet", "l1_ratio": ratio}
    elif "C" in parameters:
        parameters["penalty"] = "l1" if ratio == 1 else "l2"
    other = kind(**{name: parameters[name] for name in parameters.keys() & kind._get_param_names()})
    other._input_type = "cupy"  # what its own `fit` would note; its attributes are read by it
    for name, value in vars(getattr(host, "_cpu", host)).items():
        if name in ("coef_", "intercept_") and np.ndim(value):
            columns, resource = np.atleast_2d(value.T), model.memory_resource
            setattr(other, name, deliver(columns, value.ndim == 1, "cupy", resource=resource))
        elif name.endswith("_"):
            setattr(other, name, value)
    return other
