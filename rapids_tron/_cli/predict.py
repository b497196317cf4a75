"""`rapids-tron predict`."""

import json
import re
import sys
import warnings
from argparse import Namespace
from collections.abc import Iterator
from contextlib import closing
from typing import IO, Any

import numpy as np

from .._data.encoding import Input
from .._data.targets import encode_labels
from .._estimators.storage import load_model, to_liblinear
from .._files import outputs
from .._model import links
from .._model.prediction import MEANS, PROBABILITIES, Linear, Prediction
from .._placement.fallback import Resources
from .._placement.frames import open_frame
from .._placement.predict import predict
from .._placement.targets import host_offsets
from .._runtime.threads import ThreadPool, open_threads
from .loading import data_to_predict
from .trainer import label_places
from .validation import squared_errors

BLOCK_VALUES = 1 << 21  # scores; or as many as there are coefficients, which each block rearranges
SHOWN_LABELS = 5
FORMULA_CELL = r'[,;](?=[ \\"]*[-+=@])'


def _spelled(label: Any, shares_line: bool) -> str:
    """Text that would not stay one field of one line is quoted, as in JSON."""
    if not isinstance(label, str):
        return f"{label:.17g}" if isinstance(label, float) else str(int(label))
    if re.match(outputs.FORMULA, label):
        warnings.warn(outputs.FORMULA_WARNING.format(label), stacklevel=1)
        label = "'" + label
    would_split = shares_line and " " in label
    if re.search(FORMULA_CELL, label):  # which a spreadsheet that read the file as CSV would run
        return re.sub(FORMULA_CELL, lambda found: f"\\u{ord(found[0]):04x}", json.dumps(label))
    is_plain = label.isprintable() and not label.startswith('"') and not would_split
    return label if is_plain else json.dumps(label, ensure_ascii=not label.isprintable())


def _write(file: IO[bytes], line: str, columns: list[np.ndarray]) -> None:
    step = max(outputs.LINES_PER_WRITE // len(columns), 1)
    for start in range(0, len(columns[0]), step):
        rows = zip(*(column[start : start + step].tolist() for column in columns), strict=True)
        file.write("".join(line % row for row in rows).encode())


class _Lines:
    """LIBLINEAR's output."""

    def __init__(self, file: IO[bytes], labels: Any, has_probabilities: bool) -> None:
        self.file, spelled = file, [_spelled(label, has_probabilities) for label in labels or ()]
        self.names = np.array(spelled, object)
        if has_probabilities:
            file.write(f"labels {' '.join(spelled)}\n".encode())

    def write(self, first: int, predictions: np.ndarray, probabilities: Any) -> None:
        if not len(self.names):
            _write(self.file, "%.17g\n", [predictions])
            return
        line = "%s" + " %g" * len(probabilities) + "\n"
        _write(self.file, line, [self.names[predictions], *probabilities])

    def close(self) -> None:
        pass


def _writer(file: IO[bytes], arguments: Namespace, kept: Any, labels: Any) -> Any:
    if (is_parquet := arguments.output.lower().endswith(".parquet")) or arguments.keep:
        from .._files.scores import ScoreTable

        return ScoreTable(file, is_parquet, kept, labels)
    return _Lines(file, labels, arguments.probabilities)


def _blocks(X: Any, offset: Any, estimator: Any, step: int) -> Iterator[Input]:
    encoding = estimator._encoding()
    for first in range(0, X.shape[0], step):
        rows = X if step >= X.shape[0] else X[first : first + step]
        frame = open_frame(rows, encoding.reading, Resources())
        own = None if offset is None else offset[first : first + step]
        yield encoding.apply(frame)._replace(first_row=first, offset=own)


def run(arguments: Namespace) -> None:
    outputs.refuse_overwriting([arguments.output], [arguments.data, arguments.model])
    estimator = load_model(arguments.model)
    if estimator._has_many_labels:
        raise ValueError("this model has many labels, and predicts them only in Python")
    model, link = to_liblinear(estimator), estimator._link()
    prediction = Prediction(MEANS, np.dtype(float), link=link)
    if arguments.offset is not None or arguments.rates:
        estimator._check_offset(len(model.coefficients))
    elif estimator._model().needs_offset:
        raise ValueError(
            "the model was trained with an offset, so give --offset COLUMN, or --rates for an "
            "offset of 0"
        )
    if arguments.probabilities and not model.is_logistic:
        raise ValueError("probability output is only supported for logistic regression")
    squash = Prediction(PROBABILITIES, prediction.dtype, one_vs_rest=estimator._is_one_vs_rest())
    step, predictions = max(BLOCK_VALUES, model.coefficients.size) // len(model.coefficients), []
    linear = Linear(model.coefficients[:, :-1], model.coefficients[:, -1])
    with outputs.atomic_output(arguments.output) as file:
        with open_threads(arguments.n_jobs) as threads:
            X, truth, *_, kept, offset = data_to_predict(arguments, estimator, threads)
        if offset is not None:
            offset = host_offsets(offset, len(offset), link in links.OF_EXPOSURES)
        if offset is not None and model.labels and model.labels[0] != estimator.classes_[1]:
            offset = -offset  # the score is that of the first label
        with closing(_writer(file, arguments, kept, model.labels)) as writer:
            for block in _blocks(X, offset, estimator, step):
                scores = predict(block, linear, prediction, "numpy", Resources(), arguments.n_jobs)
                scores, chances = np.atleast_2d(scores.T), []
                predictions.append(scores[0] if model.labels is None else label_places(scores))
                if arguments.probabilities:
                    chances = list(squash.apply(-scores if len(scores) == 1 else scores))
                writer.write(block.first_row, predictions[-1], chances)
    if truth is not None:
        is_labelled = ~np.ma.getmaskarray(truth)
        predicted, truth = np.concatenate(predictions)[is_labelled], np.asarray(truth)[is_labelled]
        if words := estimator._training.get("words"):
            truth = 1.0 * (_places(truth, words, arguments.data) == 1)
        summary = _summary(predicted, truth, model.labels, arguments.data)
        if not arguments.quiet:
            print(
                summary,
                file=sys.stderr if outputs.is_standard_output(arguments.output) else sys.stdout,
            )


def _summary(predicted: np.ndarray, truth: np.ndarray, labels: Any, name: str) -> str:
    if labels is not None:
        n_right = np.count_nonzero(predicted == _places(truth, labels, name))
        return f"Accuracy = {100 * n_right / len(truth):g}% ({n_right}/{len(truth)})"
    error, correlation = squared_errors(predicted, truth)
    return (
        f"Mean squared error = {error:g} (regression)\n"
        f"Squared correlation coefficient = {correlation:g} (regression)"
    )


def _loosely(label: Any) -> Any:
    """What two files' spellings of one label have in common: 1, "1" and "01"; "low" and "Low."."""
    if not isinstance(label, str):
        return label
    from .._files.cells import plain_spelling

    text = plain_spelling(label)
    if re.fullmatch(r"[-+]?\d{1,99}(\.0+)?", text):
        return int(text.partition(".")[0])
    return {"false": 0, "true": 1}.get(text, text)


def _places(truth: np.ndarray, labels: list[Any], name: str) -> np.ndarray:
    """Each true label's place among the model's, or -1."""
    exact, loose = {label: at for at, label in enumerate(labels)}, dict[Any, int]()
    for at, label in enumerate(labels):
        loose[_loosely(label)] = -1 if _loosely(label) in loose else at
    found, codes = encode_labels(truth, ThreadPool(1))
    places = np.array([exact.get(one, loose.get(_loosely(one), -1)) for one in found.tolist()])
    if unknown := [_spelled(one, True) for one in found[places < 0].tolist()[: SHOWN_LABELS + 1]]:
        shown = " ".join(unknown[:SHOWN_LABELS]) + " ..." * (len(unknown) > SHOWN_LABELS)
        warnings.warn(
            f"{name}: the model does not know the labels {shown}, which count as wrong",
            stacklevel=1,
        )
    return places[codes]
