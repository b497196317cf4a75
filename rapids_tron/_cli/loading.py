"""The data file of `train` or `predict`, whatever its format."""

import os
import re
from argparse import Namespace
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._files import libsvm
from .._files.streams import FileError, Reader
from .._runtime.threads import Team

TABLE_SUFFIX = re.compile(r"\.(csv|tsv)(\.(gz|bz2|xz))?$", re.IGNORECASE)


class Data(NamedTuple):
    X: Any
    y: np.ndarray | None
    zero_based: bool = False
    layout: dict[str, Any] | None = None  # of a table: its columns, label and whether it has names


def refuse_overwriting(outputs: list[Any], inputs: list[Any]) -> None:
    taken = {os.path.realpath(path) for path in inputs if path}
    for path in outputs:
        if path and path != "-" and (os.path.isfile(path) or not os.path.exists(path)):
            if os.path.realpath(path) in taken:
                raise ValueError(f"{path} is named twice: writing it would destroy the other use")
            taken.add(os.path.realpath(path))


def _load(
    arguments: Namespace,
    known: list[str],
    from_table: Callable[[Any], Data],
    from_libsvm: Callable[[Reader], Data],
) -> Data:
    if os.path.isdir(arguments.data):
        from .._files.tables import read_folder

        return from_table(read_folder(arguments.data))
    with Reader(arguments.data, arguments.encoding, progress=not arguments.quiet) as reader:
        options = arguments.label, arguments.ignore or None, arguments.header, arguments.decimal
        has_options = any(option is not None for option in options)
        is_table = has_options or known or TABLE_SUFFIX.search(reader.path)
        if reader.format != "text" or (is_table and not libsvm.looks_like_libsvm(reader.head())):
            from .._files.tables import read_table

            names = [
                name
                for name in [*known, arguments.label or "0"]
                if not re.fullmatch(r"-?\d+", name)
            ]
            return from_table(read_table(reader, names, arguments.header))
        if has_options:
            raise FileError(reader.name, "this is LIBSVM text, to which table options do not apply")
        return from_libsvm(reader)


def _split(table: Any, arguments: Namespace) -> tuple[list[str], str | None]:
    """The features and the label, by --label and --ignore."""
    from .._files.tables import find_column

    names = table.columns.schema.names
    label = None if arguments.label is None else find_column(table, arguments.label)
    ignored = (
        part for text in arguments.ignore for part in ([text] if text in names else text.split(","))
    )
    left_out = {label, *(find_column(table, part.strip()) for part in ignored)}
    return [name for name in names if name not in left_out], label


def training_data(arguments: Namespace, classifies: bool, team: Team) -> Data:
    def from_libsvm(reader: Reader) -> Data:
        rows = libsvm.read_rows(reader, team, whole_labels=classifies)
        zero_based = rows.has_index_zero
        if not len(rows.indices):
            raise FileError(reader.name, "no row has a feature")
        return Data(
            rows.take_matrix(zero_based, rows.n_features(zero_based)), rows.labels, zero_based
        )

    def from_table(table: Any) -> Data:
        from .._files.tables import convert, listing

        features, label = _split(table, arguments)
        if label is None:
            raise FileError(table.name, f"give --label, one of the columns {listing(table)}")
        if not features:
            raise FileError(table.name, "there is no column besides the label")
        X, y = convert(table, features, label, arguments.decimal)
        assert y is not None
        if y.dtype.kind == "O" and not classifies:
            raise table.error(0, f"the target {y[0]!r} is not a number")
        if y.dtype.kind != "O" and classifies and (y != y.round()).any():
            row = int(np.argmax(y != y.round()))
            raise table.error(
                row, f"the class label {y[row]} is not an integer (regression is -s 11)"
            )
        layout = {"columns": table.columns.schema.names, "label": label, "named": table.has_header}
        return Data(X, y, layout=layout)

    return _load(arguments, [], from_table, from_libsvm)


def data_to_predict(arguments: Namespace, model: Any, team: Team) -> Data:
    origin, wanted = getattr(model, "_origin", {}), list(getattr(model, "feature_names_in_", []))
    layout = origin.get("layout") or {"columns": [], "label": None, "named": bool(wanted)}

    def from_libsvm(reader: Reader) -> Data:
        rows = libsvm.read_rows(reader, team)
        # The model's own training file decides; a model fitted in Python had none.
        zero_based = origin.get("zero_based", rows.has_index_zero)
        return Data(rows.take_matrix(zero_based, model.n_features_in_), rows.labels)

    def from_table(table: Any) -> Data:
        from .._files.tables import convert, match_names

        features, label = _split(table, arguments)
        names = table.columns.schema.names
        if table.has_header and layout["named"]:
            matched = match_names(table, wanted)
            missing = [
                name for name, found in zip(wanted, matched, strict=True) if found not in features
            ]
            if missing:
                raise FileError(table.name, f"the model's columns {missing[:10]} are missing")
            features = [name for name in matched if name]
            label = label or (layout["label"] and match_names(table, [layout["label"]])[0])
        elif len(features) == len(names) == len(layout["columns"]):  # laid out as the training file
            own = dict(zip(layout["columns"], names, strict=True))
            features, label = [own[name] for name in wanted], own[layout["label"]]
        if len(features) != model.n_features_in_:
            cause = f"{len(features)} feature columns, but the model has {model.n_features_in_}"
            raise FileError(table.name, f"{cause}; give --label and --ignore")
        return Data(*convert(table, features, label, arguments.decimal))

    return _load(arguments, wanted, from_table, from_libsvm)
