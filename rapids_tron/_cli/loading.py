"""The data file of `train` or `predict`, whatever its format."""

import os
import re
from argparse import Namespace
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._data.frames import Reading
from .._files import libsvm
from .._files.streams import FileError, Reader
from .._runtime.threads import ThreadPool

TABLE_SUFFIX = re.compile(r"\.(csv|tsv)(\.(gz|bz2|xz|zst|zip))?$", re.IGNORECASE)


class Data(NamedTuple):
    X: Any
    y: np.ndarray | None
    zero_based: bool = False
    layout: dict[str, Any] | None = None  # of a table: its columns, label and whether it has names
    reading: Reading = Reading()
    kept: Any = None  # an Arrow table of the columns that --keep names
    offset: np.ndarray | None = None


def _load(
    arguments: Namespace,
    known: list[str],
    from_table: Callable[[Any], Data],
    from_libsvm: Callable[[Reader], Data],
) -> Data:
    try:
        names = [
            name for name in [*known, arguments.label or "0"] if not re.fullmatch(r"-?\d+", name)
        ]
        if os.path.isdir(arguments.data):
            from .._files.stored.opening import open_path

            return from_table(
                open_path(arguments.data, names, arguments.header, arguments.encoding)
            )
        with Reader(arguments.data, arguments.encoding, progress=not arguments.quiet) as reader:
            if not _is_table(reader, arguments, known):
                return from_libsvm(reader)
            from .._files.stored.opening import open_file

            return from_table(open_file(reader, names, arguments.header))
    except MemoryError as error:
        raise FileError(arguments.data, f"memory is too short to read it ({error})") from None


def _has_cells(head: str) -> bool:
    lines = (line.partition("#")[0] for line in head.splitlines())
    return any(":" not in line and re.search(r"\S[,;|\s]+\S", line[:1000]) for line in lines)


def _is_table(reader: Reader, arguments: Namespace, known: list[str]) -> bool:
    """If not, it is LIBSVM text."""
    lists = (
        arguments.ignore
        or getattr(arguments, "keep", None)
        or getattr(arguments, "categorical", None)
        or None
    )
    options: tuple = (arguments.label, lists, arguments.header, arguments.decimal, arguments.offset)
    options += (getattr(arguments, "skip_unlabelled", None) or None,)
    has_options = any(o is not None for o in options)
    if reader.format == "text":
        is_libsvm = libsvm.looks_like_libsvm(head := reader.head())
        is_meant = has_options or known or TABLE_SUFFIX.search(reader.path)
        if not is_libsvm and not is_meant and _has_cells(head):
            raise FileError(reader.name, "this looks like a table: give --label")
        if is_libsvm and has_options:
            raise FileError(reader.name, "this is LIBSVM text, to which table options do not apply")
        return bool(is_meant and not is_libsvm)
    return True


def training_data(arguments: Namespace, classifies: bool, threads: ThreadPool) -> Data:
    def from_libsvm(reader: Reader) -> Data:
        rows = libsvm.read_rows(reader, threads, whole_labels=classifies)
        zero_based = rows.has_index_zero
        if not len(rows.indices):
            raise FileError(reader.name, "no row has a feature")
        matrix = rows.take_matrix(zero_based, rows.n_features(zero_based))
        return Data(matrix, rows.labels, zero_based)

    def from_table(table: Any) -> Data:
        from .columns import for_training

        (X, y, offset), layout, named = for_training(table, arguments, classifies)
        return Data(
            X, y, layout=layout, reading=Reading(named or None, imputes=True), offset=offset
        )

    return _load(arguments, [], from_table, from_libsvm)


def data_to_predict(arguments: Namespace, model: Any, threads: ThreadPool) -> Data:
    origin, wanted = getattr(model, "_origin", {}), list(getattr(model, "feature_names_in_", []))

    def from_libsvm(reader: Reader) -> Data:
        if not model._encoding().is_plain:
            raise FileError(
                reader.name, "this is LIBSVM text, but the model has categorical or list columns"
            )
        rows = libsvm.read_rows(reader, threads)
        # The model's own training file decides; a model fitted in Python had none.
        zero_based = origin.get("zero_based", rows.has_index_zero)
        return Data(rows.take_matrix(zero_based, model.n_features_in_), rows.labels)

    def from_table(table: Any) -> Data:
        from .columns import for_prediction

        (X, y, offset), kept = for_prediction(table, arguments, model)
        return Data(X, y, kept=kept, offset=offset)

    return _load(arguments, wanted, from_table, from_libsvm)
