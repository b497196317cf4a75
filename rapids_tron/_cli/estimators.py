"""`rapids-tron train --family`: a generalised linear model, which LIBLINEAR does not have."""

import sys
import warnings
from argparse import Namespace
from typing import IO

from .loading import Data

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


def train(arguments: Namespace, data: Data, file: IO[bytes]) -> None:
    from .._estimators.glm import GeneralizedLinearRegressor
    from .._estimators.storage import write_model
    from .columns import account, warn_of_lookalikes

    names = "family", "link", "alpha", "l1_ratio", "backend", "device_memory_limit", "n_jobs"
    settings = {name: getattr(arguments, name) for name in names} | {"tol": arguments.tolerance}
    settings |= {"categorical_features": data.reading.categorical, "verbose": not arguments.quiet}
    settings["missing"] = "mean" if data.layout else None
    model = GeneralizedLinearRegressor(**{k: v for k, v in settings.items() if v is not None})
    model.fit(data.X, data.y, offset=data.offset).set_params(verbose=False)
    model._origin = {"zero_based": data.zero_based, "layout": data.layout}
    if data.layout:
        warn_of_lookalikes(model._encoding(), data.X.schema.names)
        if not arguments.quiet:
            print(*account(model._encoding(), data.X), sep="\n", file=sys.stderr)
    write_model(model, file, "native")


def warn_of_no_offset(layout: dict, arguments: Namespace) -> None:
    if layout.get("offset") and arguments.offset is None:
        warnings.warn(
            f"the model was trained with --offset {layout['offset']}; without that flag, its "
            "predictions are those at an offset of 0",
            stacklevel=1,
        )
