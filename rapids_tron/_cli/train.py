"""`rapids-tron train`."""

import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from typing import IO, Any

import numpy as np

from .._data.matrix import Matrix
from .._data.reviews import review_levels
from .._data.targets import code_type
from .._files import liblinear
from .._files.outputs import atomic_output, is_standard_output, refuse_overwriting
from .._model import families
from .._model.rows import Rows
from .._placement.fallback import Resources, parse_bytes, warn_of_shortage
from .._placement.sources import FitSpec, Part
from .._placement.training import Training
from .._runtime.host_memory import require
from .._runtime.threads import ThreadPool, open_threads
from .._solver.solve import check_model_size
from . import estimators, validation
from .loading import Data, training_data
from .trainer import Settings, Trainer, class_weights_of, label_order

# Each solver's loss, its default -e, how much of that is our `tol`, and its `l1_ratio`. With these
# shares a fit ends at a lower objective than in LIBLINEAR. None is LIBLINEAR's own stopping rule.
SOLVERS: dict[int, tuple[Any, float, float | None, float]] = {
    0: (families.Logistic, 0.01, None, 0.0),
    1: (families.SquaredHinge, 0.1, 0.01, 0.0),
    2: (families.SquaredHinge, 0.01, None, 0.0),
    3: (families.Hinge, 0.1, 0.05, 0.0),
    5: (families.SquaredHinge, 0.01, 0.1, 1.0),
    6: (families.Logistic, 0.01, 0.1, 1.0),
    7: (families.Logistic, 0.1, 0.01, 0.0),
    11: (families.SquaredEpsilonInsensitive, 0.0001, None, 0.0),
    12: (families.SquaredEpsilonInsensitive, 0.1, 0.01, 0.0),
    13: (families.EpsilonInsensitive, 0.1, 0.05, 0.0),
}


def _check_flags(arguments: Namespace) -> None:
    solver = arguments.solver
    if solver not in (known := sorted({*SOLVERS, *estimators.SOLVERS})):
        raise ValueError(f"-s {solver} is unknown; the solvers are {', '.join(map(str, known))}")
    validates = arguments.search or arguments.folds
    for is_wrong, message in (
        (arguments.free_bias and arguments.bias != 1, "-R needs -B 1"),
        (
            arguments.epsilon is not None and solver not in (11, 12, 13),
            "-p applies only to regression, -s 11, 12 or 13",
        ),
        (arguments.nu is not None and solver != 21, "-n applies only to the one-class SVM, -s 21"),
        (arguments.search and solver in estimators.SOLVERS, f"-s {solver} takes no -C"),
        (solver == 21 and arguments.bias >= 0, "-s 21 has a bias of its own, and takes no -B"),
        (solver == 21 and (arguments.C or arguments.folds), "-s 21 takes no -c and no -v"),
        (arguments.weights and solver >= 11, "-wi applies only to classification"),
        (
            validates and arguments.model_format,
            "-v and -C write no model, so take no --model-format",
        ),
    ):
        if is_wrong:
            raise ValueError(message)
    if validates and arguments.model:
        warnings.warn(f"-v and -C write no model, so {arguments.model} is left alone", stacklevel=1)


def _largest_squared_norm(matrix: Matrix) -> float:
    return float(np.sum([block.squared_norms() for block in matrix.blocks], axis=0).max())


def _review_table(part: Part, table: Any, arguments: Namespace) -> None:
    from .columns import account, warn_of_lookalikes

    encoding, n_rows, names = part.encoding, part.frame.n_rows, part.frame.names or []
    if not arguments.quiet:
        print(*account(encoding, table), sep="\n", file=sys.stderr, flush=True)
    review_levels(encoding, n_rows, names)
    warn_of_lookalikes(encoding, names)
    if arguments.model_format == "liblinear":
        liblinear.check_columns(encoding)
        if any(
            np.any(term.counts < n_rows) for term in encoding.numeric if term.counts is not None
        ):
            warnings.warn(liblinear.NO_MEANS, stacklevel=1)


def _default_model_path(data: str) -> str:
    return ("stdin" if data == "-" else os.path.basename(os.path.normpath(data))) + ".model"


def run(arguments: Namespace) -> None:
    estimators.check_flags(arguments)
    if arguments.solver is None and not arguments.family:
        arguments.solver = 2 if arguments.search else 1
        if arguments.search:
            print("Solver not specified. Using -s 2", file=sys.stderr)
    if not arguments.family:
        _check_flags(arguments)
    resources = Resources(arguments.backend, parse_bytes(arguments.device_memory_limit))
    with ExitStack() as stack:
        file = None
        if not (arguments.search or arguments.folds):  # opened first, so a bad path fails at once
            path = arguments.model or _default_model_path(arguments.data)
            refuse_overwriting([path], [arguments.data])
            file = stack.enter_context(atomic_output(path))
            arguments.quiet |= is_standard_output(path)
        threads = stack.enter_context(open_threads(arguments.n_jobs))
        data = training_data(arguments, not arguments.family and arguments.solver < 11, threads)
        if arguments.family or arguments.solver in estimators.SOLVERS:
            estimators.train(arguments, data, file)
        else:
            _train(arguments, data, resources, threads, file)


def _train(
    arguments: Namespace,
    data: Data,
    resources: Resources,
    threads: ThreadPool,
    file: IO[bytes] | None,
) -> None:
    kind, tolerance, share, l1_ratio = SOLVERS[arguments.solver]
    classifies = arguments.solver < 11
    part = Part(data.X, Rows(data.y), threads, reading=data.reading._replace(classifies=classifies))
    if data.layout:
        _review_table(part, data.X, arguments)
    size, targets, labels, class_weights = part.X.matrix.size, part.rows.y, None, None
    if part.classes is not None:
        order = label_order(part.classes, part.rows.y)
        labels = [label if isinstance(label, str) else int(label) for label in part.classes[order]]
        targets = np.argsort(order).astype(code_type(len(order)))[targets]
        class_weights = class_weights_of(arguments.weights, labels)
    if labels and len(labels) > 2:  # each class is fitted alone, so no fit sees the whole
        require(8 * len(labels) * size.n_columns, check_model_size(size.n_columns, len(labels)))
    logs = not (arguments.quiet or arguments.search)
    settings = Settings(
        arguments.tolerance or tolerance, share, l1_ratio, arguments.bias, arguments.free_bias, logs
    )

    @contextmanager
    def open_trainer(epsilon: float) -> Iterator[Trainer]:
        loss = kind(2) if classifies else kind(parameter=epsilon)
        spec = FitSpec(loss, resources, has_host_vectors=False)
        training = Training(part, part.stats(False), spec, threads)
        with closing(part):
            yield Trainer(training, targets, class_weights, settings)
        warn_of_shortage(part.report())
        part.datafit = None  # the next has another loss

    n_folds = arguments.folds or 5
    if arguments.search:
        print(f"Doing parameter search with {n_folds}-fold cross validation.")
        square = _largest_squared_norm(part.X.matrix) + max(arguments.bias, 0) ** 2
        folds = validation.random_folds(size.n_rows, n_folds)
        first, values = (arguments.C, arguments.epsilon), None if classifies else targets
        validation.search(open_trainer, values, first, square, folds, arguments.quiet)
        return
    C, epsilon = arguments.C or 1.0, 0.1 if arguments.epsilon is None else arguments.epsilon
    with open_trainer(epsilon) as trainer:
        if arguments.folds:
            validation.report(trainer, C, validation.random_folds(size.n_rows, n_folds))
            return
        coefficients = np.concatenate([one.coefficients for one in trainer.fit(C)])
    solver = liblinear.SOLVERS[arguments.solver]
    model = liblinear.Model(solver, labels, coefficients, arguments.bias, data.zero_based)
    assert file is not None
    if (arguments.model_format or ("native" if data.layout else "liblinear")) == "liblinear":
        liblinear.write_liblinear(model, file)
        return
    from .._estimators.storage import (  # scikit-learn takes seconds to import
        from_liblinear,
        write_model,
    )

    estimator = from_liblinear(model)
    estimator.set_params(C=C, penalized_intercept=arguments.bias > 0 and not arguments.free_bias)
    if labels is None:
        estimator.epsilon = epsilon
    elif arguments.weights and class_weights is not None:
        estimator.class_weight = dict(zip(labels, class_weights.tolist(), strict=True))
    if data.layout:
        estimator.set_params(categorical_features=data.reading.categorical, missing="mean")
        estimator._set_columns(part.frame.names, part.encoding)
        estimator._origin["layout"] = data.layout
    write_model(estimator, file, "native")
