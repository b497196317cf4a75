"""The models that `rapids-tron train` fits by an estimator: `--family`, `-s 4` and `-s 21`."""

import sys
from argparse import Namespace
from typing import IO, Any

import numpy as np

import rapids_tron

from .._data.targets import encode_labels
from .._runtime.threads import ThreadPool
from .loading import Data
from .trainer import class_weights_of, label_order
from .validation import random_folds

# Each one's default -e, and how much of that is our `tol`, as in `train`.
SOLVERS = {4: (0.1, 0.05), 21: (0.01, 0.5)}
OF_FAMILIES = {"link": "--link", "offset": "--offset", "alpha": "--alpha", "l1_ratio": "--l1-ratio"}
OF_LIBLINEAR = {"solver": "-s", "C": "-c", "epsilon": "-p", "nu": "-n", "folds": "-v"}


def check_flags(arguments: Namespace) -> None:
    """Those of one kind of model are refused with the other."""
    names = OF_LIBLINEAR if arguments.family else OF_FAMILIES
    given = [flag for name, flag in names.items() if getattr(arguments, name) is not None]
    if not arguments.family:
        if given:
            raise ValueError(f"{given[0]} needs --family")
        return
    others = {"-B": arguments.bias != -1, "-R": arguments.free_bias, "-wi": arguments.weights}
    others |= {
        "-C": arguments.search,
        "--model-format liblinear": arguments.model_format == "liblinear",
    }
    if given := given + [flag for flag, is_given in others.items() if is_given]:
        raise ValueError(f"--family has a free intercept and --alpha, and takes no {given[0]}")
    from .._model.deviances import deviance_of

    deviance_of(arguments.family, arguments.link or "auto")


def _estimator(arguments: Namespace, data: Data) -> Any:
    settings = {
        name: getattr(arguments, name) for name in ("backend", "device_memory_limit", "n_jobs")
    }
    settings |= {
        "categorical_features": data.reading.categorical,
        "verbose": not (arguments.quiet or arguments.folds),
    }
    settings["missing"] = "mean" if data.layout else "error"
    if arguments.family:
        own = {name: getattr(arguments, name) for name in ("family", "link", "alpha", "l1_ratio")}
        given = {
            name: value for name, value in (own | {"tol": arguments.tolerance}).items() if value
        }
        return rapids_tron.GeneralizedLinearRegressor(**settings, **given)
    tolerance, share = SOLVERS[arguments.solver]
    settings["tol"] = share * (arguments.tolerance or tolerance)
    if arguments.solver == 21:
        return rapids_tron.LinearOneClassSVM(nu=arguments.nu or 0.5, **settings)
    is_penalised = arguments.bias > 0 and not arguments.free_bias
    settings |= {"fit_intercept": arguments.bias > 0, "penalized_intercept": is_penalised}
    settings["intercept_scaling"] = arguments.bias if is_penalised else 1
    return rapids_tron.LinearSVC(multi_class="crammer_singer", C=arguments.C or 1.0, **settings)


def train(arguments: Namespace, data: Data, file: IO[bytes] | None) -> None:
    from .._estimators.storage import write_model
    from .columns import account, warn_of_lookalikes

    model, y = _estimator(arguments, data), data.y
    origin: dict[str, Any] = {"zero_based": data.zero_based, "layout": data.layout}
    if arguments.solver == 4 and y is not None:
        classes, codes = encode_labels(
            y := y if y.dtype.kind == "O" else y.astype(int), ThreadPool(1)
        )
        labels = classes[label_order(classes, codes)].tolist()
        if arguments.weights:
            model.class_weight = dict(
                zip(labels, class_weights_of(arguments.weights, labels).tolist(), strict=True)
            )
        origin |= {"labels": labels, "bias": arguments.bias}
    if file is None:
        folds, is_right = random_folds(data.X.shape[0], arguments.folds), []
        for fold in range(folds.max() + 1):
            model.fit(data.X, y, 1.0 * (folds != fold)).set_params(output_type="numpy")
            is_right += (model.predict(data.X) == y)[folds == fold].tolist()
        print(f"Cross Validation Accuracy = {100 * np.mean(is_right):g}%")
        return
    model.fit(data.X, y, **{} if data.offset is None else {"offset": data.offset})
    model._origin, model.verbose = origin, False
    if data.layout:
        warn_of_lookalikes(model._encoding(), data.X.schema.names)
        if not arguments.quiet:
            print(*account(model._encoding(), data.X), sep="\n", file=sys.stderr)
    usual = "native" if data.layout or arguments.family else "liblinear"
    write_model(model, file, arguments.model_format or usual)
