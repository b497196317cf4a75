"""`rapids-tron predict`."""

import sys
from argparse import Namespace
from typing import IO, Any

import numpy as np

from .._data.inputs import as_input
from .._estimators.storage import load_model, to_liblinear
from .._files.streams import LINES_PER_WRITE, FileError, atomic_output
from .._model.links import PROBABILITIES, SCORES, Link
from .._placement.ladder import Resources
from .._placement.predict import predict
from .._runtime.threads import open_team
from .loading import data_to_predict, refuse_overwriting
from .trainer import label_places
from .validation import squared_errors


def _spelled(label: Any) -> str:
    return label if isinstance(label, str) else f"{label:.17g}"


def _write(file: IO[bytes], line: str, columns: list[np.ndarray]) -> None:
    for start in range(0, len(columns[0]), LINES_PER_WRITE):
        rows = zip(
            *(column[start : start + LINES_PER_WRITE].tolist() for column in columns), strict=True
        )
        file.write("".join(line % row for row in rows).encode())


def run(arguments: Namespace) -> None:
    refuse_overwriting([arguments.output], [arguments.data, arguments.model])
    estimator = load_model(arguments.model)
    model, link = to_liblinear(estimator), Link(SCORES, np.dtype(float))
    if arguments.probabilities and not model.is_logistic:
        raise ValueError("probability output is only supported for logistic regression")
    with atomic_output(arguments.output) as file:
        with open_team(arguments.n_jobs) as team:
            X, truth, _, _ = data_to_predict(arguments, estimator, team)
        scores = predict(
            as_input(X), model.coefficients, link, "numpy", Resources(), arguments.n_jobs
        )
        scores = np.atleast_2d(scores.T)
        if model.labels is None:
            _write(file, "%.17g\n", [scores[0]])
            summary = _regression_summary(scores[0], truth, arguments.data)
        else:
            places = label_places(scores)
            names = np.array(list(map(_spelled, model.labels)), object)
            columns = [names[places]]
            if arguments.probabilities:
                file.write(f"labels {' '.join(names)}\n".encode())
                link = Link(PROBABILITIES, link.dtype, one_vs_rest=estimator._is_one_vs_rest())
                columns += list(link.apply(-scores if len(scores) == 1 else scores))
            _write(file, "%s" + " %g" * (len(columns) - 1) + "\n", columns)
            summary = _accuracy_summary(np.array(model.labels)[places], truth)
    if summary and not arguments.quiet:
        print(summary, file=sys.stderr if arguments.output == "-" else sys.stdout)


def _accuracy_summary(predicted: np.ndarray, truth: np.ndarray | None) -> str | None:
    if truth is None:
        return None
    n_right = np.count_nonzero(predicted == truth)
    return f"Accuracy = {100 * n_right / len(truth):g}% ({n_right}/{len(truth)})"


def _regression_summary(predicted: np.ndarray, truth: np.ndarray | None, name: str) -> str | None:
    if truth is None:
        return None
    if truth.dtype.kind == "O":
        raise FileError(name, f"the target {truth[0]!r} is not a number")
    error, correlation = squared_errors(predicted, truth)
    return (
        f"Mean squared error = {error:g} (regression)\n"
        f"Squared correlation coefficient = {correlation:g} (regression)"
    )
