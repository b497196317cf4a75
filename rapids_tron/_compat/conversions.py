"""The same model as an estimator of scikit-learn, of cuML, or of ours."""

import copy
import warnings
from typing import Any

import numpy as np
from sklearn import linear_model, svm
from sklearn.base import OutlierMixin, clone
from sklearn.multiclass import OneVsRestClassifier
from sklearn.preprocessing import LabelBinarizer

import rapids_tron

from .._device.runtime.probe import require_gpu
from .._placement.moves import deliver

FITTED = ("classes_", "n_features_in_", "feature_names_in_")


def peer_name(model: Any) -> str:
    """The name that scikit-learn's class and ours share; "" if there is none."""
    kinds = (model if isinstance(model, type) else type(model)).__mro__
    return next((kind.__name__ for kind in kinds if kind.__name__ in rapids_tron.__all__), "")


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
    if "eps" in given:  # before scikit-learn 1.9, the count of alphas is a parameter of its own
        count = given.get("n_alphas") if isinstance(given.get("n_alphas"), int) else 100
        is_unset = given["alphas"] is None or isinstance(given["alphas"], str)
        settings["alphas"] = count if is_unset else given["alphas"]
    if "store_cv_results" in given:  # which had another name, and a default of None
        settings["store_cv_results"] = True in (
            given["store_cv_results"],
            given.get("store_cv_values"),
        )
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
        if getattr(peer, "_has_offset", False):
            model._training = model._training | {"has_offset": True}
    return model


def converted(kind: Any, peer: Any) -> Any:
    name = peer_name(kind)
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


def give_loss(peer: Any) -> Any:
    """scikit-learn's generalised linear models predict by the link of the loss that `fit` left."""
    if hasattr(peer, "_get_loss"):
        peer._base_loss = peer._get_loss()
    return peer


def to_sklearn(estimator: Any, pipeline: bool | None, offset: Any) -> Any:
    model = estimator._model()
    if offset is not None and not (np.isscalar(offset) and offset == 0):
        raise ValueError(f"offset must be 0 or None, since the peer takes none; not {offset!r}.")
    if model.needs_offset and offset is None:
        raise ValueError(
            "This model was fitted with an offset, which the peer does not take. With offset=0 it "
            "gives the peer that predicts the rates."
        )
    encoding, is_one_vs_rest = model.encoding, _is_one_vs_rest(estimator)
    needs_pipeline = is_one_vs_rest or not encoding.is_plain or encoding.imputes
    if pipeline or (pipeline is None and needs_pipeline):
        from .pipelines import with_transformer

        def peer(coef: np.ndarray) -> Any:
            coef = coef if estimator._coef.ndim == 2 else coef[0]
            return _fitted_peer(estimator, coef, {"n_features_in_": coef.shape[-1]})

        return with_transformer(model, peer)
    if not encoding.is_plain:
        raise ValueError(
            "The peer reads only numbers, but this model has categorical or list columns."
        )
    if is_one_vs_rest:
        raise ValueError("This model is LIBLINEAR's one-vs-rest; the peer's would be a softmax.")
    if encoding.imputes:
        warnings.warn(
            "The peer holds no means, so it will refuse missing values. "
            "as_sklearn() gives a pipeline that imputes them.",
            stacklevel=3,
        )
    state = {name: vars(estimator)[name] for name in FITTED if name in vars(estimator)}
    return _fitted_peer(estimator, estimator._coef, state)


def _is_one_vs_rest(estimator: Any) -> bool:
    """It matters only for probabilities."""
    return hasattr(estimator, "predict_proba") and estimator._is_one_vs_rest()


def _unfitted_peer(estimator: Any) -> Any:
    name, settings = estimator._peer()
    peer = (getattr(linear_model, name, None) or getattr(svm, name))()
    if settings.get("l1_ratio") and peer.get_params().get("penalty") == "l2":  # before 1.8
        settings["penalty"] = "elasticnet"
    return give_loss(peer.set_params(fit_intercept=estimator.fit_intercept, **settings))


def _fitted_peer(model: Any, coef: Any, state: dict[str, Any]) -> Any:
    other, n_iter = _unfitted_peer(model), int(np.max(getattr(model, "n_iter_", 0)))
    state |= {"classes_": model.classes_} if model._classifies else {}
    state |= {"coef_": coef, "intercept_": model._intercept}
    state["n_iter_"] = np.array([n_iter]) if hasattr(model, "predict_proba") else n_iter
    if isinstance(other, OutlierMixin):
        state["offset_"] = -state.pop("intercept_")
    for name, value in copy.deepcopy(state).items():
        setattr(other, name, value)  # which a proxy of `cuml.accel` passes on
    is_many = model._has_many_labels or _is_one_vs_rest(model)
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


def to_cuml(model: Any, offset: Any) -> Any:
    """cuML's own conversion would allocate through CuPy; these buffers come from RMM."""
    require_gpu("as_cuml()")
    import cuml

    host = to_sklearn(model, False, offset)
    if not (kind := getattr(cuml, type(host).__name__, None)):
        raise ValueError(f"cuML has no {type(host).__name__}.")
    wanted = {"C", "tol", "max_iter", "fit_intercept", "class_weight", "epsilon", "loss", "alpha"}
    parameters = {name: value for name, value in host.get_params().items() if name in wanted}
    ratio = model._chosen("l1_ratio", model._l1_ratio())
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
