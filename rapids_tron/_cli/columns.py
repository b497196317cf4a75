"""Which columns of a table are the features and the label, and an account of how they were read."""

import warnings
from argparse import Namespace
from typing import Any

import pyarrow.compute as pc

from .._data.encoding import Encoding
from .._data.levels import plain_times
from .._data.tables import as_text, is_text
from .._files import cells
from .._files.delimited import Table
from .._files.stored.table import StoredTable
from .._files.streams import FileError
from .._files.tables import find_column, in_memory, listing, match_names

SHOWN_COLUMNS = 30


def _listed(table: Table, texts: list[str]) -> list[str]:
    names = table.columns.schema.names
    parts = (part for text in texts for part in ([text] if text in names else text.split(",")))
    return [find_column(table, part.strip()) for part in parts]


def _split(table: Table, arguments: Namespace) -> tuple[list[str], str | None]:
    label = None if arguments.label is None else find_column(table, arguments.label)
    left_out = {label, *_listed(table, arguments.ignore)}
    return [name for name in table.columns.schema.names if name not in left_out], label


def _warn_of_index(table: Table, arguments: Namespace, label: str | None) -> None:
    if table.separator and set(table.hidden) - {label, *_listed(table, arguments.ignore)}:
        cause = "the first column has no name, and is left out as an index"
        warnings.warn(f"{table.name}: {cause}", stacklevel=1)


def for_training(
    source: StoredTable | Table, arguments: Namespace, classifies: bool
) -> tuple[Any, Any, dict, list[str]]:
    """X, y, the layout that the model is to remember, and the columns that --categorical names."""

    def used(table: Table) -> list[Any]:
        features, label = _split(table, arguments)
        return [label, *set(features).difference(table.hidden)] if label else []

    table = in_memory(source, used)
    (features, label), named = _split(table, arguments), _listed(table, arguments.categorical)
    features = [name for name in features if name not in table.hidden]
    _warn_of_index(table, arguments, label)
    if label is None:
        raise FileError(table.name, f"give --label, one of the columns {listing(table)}")
    if not features:
        raise FileError(table.name, "there is no column besides the label")
    if others := [name for name in named if name not in features]:
        raise FileError(table.name, f"--categorical names {others[0]!r}, which is no feature")
    kinds = {name: cells.LEVELS if name in named else None for name in features}
    read_label = cells.class_labels if classifies else cells.targets
    X, y = cells.convert(table, kinds, label, read_label, arguments.decimal)
    names = table.columns.schema.names
    columns = [name for name in names if name == label or name not in table.hidden]
    return X, y, {"columns": columns, "label": label, "named": table.has_header}, named


def for_prediction(
    source: StoredTable | Table, arguments: Namespace, model: Any
) -> tuple[cells.Cells, Any]:
    """Also returns the columns that --keep names, as the file has them."""

    def used(table: Table) -> list[Any]:
        features, label = _models_columns(table, arguments, model)
        return [*features, label, *_listed(table, arguments.keep)]

    table, encoding = in_memory(source, used), model._encoding()
    features, label = _models_columns(table, arguments, model)
    if table.has_header and not _layout(model)["named"]:
        cause = "the model has no column names, so the columns are taken by their order"
        warnings.warn(f"{table.name}: {cause}", stacklevel=1)
    _warn_of_index(table, arguments, label)
    if len(features) != model.n_features_in_:
        cause = f"{len(features)} feature columns, but the model has {model.n_features_in_}"
        raise FileError(table.name, f"{cause}; give --label and --ignore")
    read_label = cells.spelled_labels if model._classifies else cells.targets
    kinds, imputes = cells.kinds_of(encoding, features), encoding.means is not None
    found = cells.convert(table, kinds, label, read_label, arguments.decimal, imputes)
    _warn_of_unseen(found.X, encoding, table.name)
    return found, table.columns.select(list(dict.fromkeys(_listed(table, arguments.keep))))


def _layout(model: Any) -> dict[str, Any]:
    layout = getattr(model, "_origin", {}).get("layout")
    return layout or {"columns": [], "label": None, "named": hasattr(model, "feature_names_in_")}


def _models_columns(table: Table, arguments: Namespace, model: Any) -> tuple[list[str], str | None]:
    """The features, and the label if it is there."""
    wanted, layout = list(getattr(model, "feature_names_in_", [])), _layout(model)
    features, label = _split(table, arguments)
    if table.has_header and layout["named"]:
        matched = match_names(table, wanted)
        if lacking := [
            name for name, own in zip(wanted, matched, strict=True) if own not in features
        ]:
            raise FileError(table.name, f"the model's columns {lacking[:10]} are missing")
        features = [name for name in matched if name]
        label = label or (layout["label"] and match_names(table, [layout["label"]])[0])
    else:
        features = [name for name in features if name not in table.hidden]
        if not (label or arguments.ignore):
            features, label = _as_in_training(features, layout, wanted)
    return features, label


def _as_in_training(
    names: list[str], layout: dict, wanted: list[str]
) -> tuple[list[str], str | None]:
    """If there are as many columns as the training file had, with or without its label."""
    for known in (
        layout["columns"],
        [name for name in layout["columns"] if name != layout["label"]],
    ):
        if len(known) == len(names):
            own = dict(zip(known, names, strict=True))
            return [own[name] for name in wanted], own.get(layout["label"])
    return names, None


def warn_of_lookalikes(encoding: Encoding, names: list[str]) -> None:
    for at, levels in encoding.levels.items():
        if is_text(levels.type) and (pair := cells.lookalikes(levels)):
            alike = cells.LOOKALIKES.format(*pair)
            warnings.warn(f"in column {names[at]!r}, {alike}, and are two levels", stacklevel=1)


def _warn_of_unseen(X: Any, encoding: Encoding, file: str) -> None:
    """A few new levels are usual. If most rows have one, the files spell the column differently."""
    for at, levels in encoding.levels.items():
        if is_text(levels.type):
            column = as_text(X.column(at))
            unseen = column.filter(
                pc.invert(pc.is_in(plain_times(column, levels), plain_times(levels, levels)))
            )
            if 2 * len(unseen) > len(column):
                cause = f"in column {X.schema.names[at]!r}, {len(unseen):,} of {len(column):,} rows"
                cause += f" have a level that the model does not know, such as {unseen[0]!s}"
                warnings.warn(f"{file}: {cause}", stacklevel=1)


def account(encoding: Encoding, names: list[str], n_rows: int) -> list[str]:
    assert encoding.counts is not None
    plain = [
        name
        for at, name in enumerate(names)
        if at not in encoding.lengths and at not in encoding.levels
    ]
    n_missing = [int(n_rows - count) for count in encoding.counts[: len(plain)]]
    groups = {
        "Numbers": [name for name, n in zip(plain, n_missing, strict=True) if not n],
        "Numbers with missing values, which are read as the mean": [
            f"{name} ({n:,} missing)" for name, n in zip(plain, n_missing, strict=True) if n
        ],
        "Lists": [f"{names[at]} ({length:,} numbers)" for at, length in encoding.lengths.items()],
        "Categories": [
            f"{names[at]} ({len(levels):,} levels)" for at, levels in encoding.levels.items()
        ],
    }
    return [
        f"{title}: {', '.join(items[:SHOWN_COLUMNS])}"
        + f", and {len(items) - SHOWN_COLUMNS:,} more" * (len(items) > SHOWN_COLUMNS)
        for title, items in groups.items()
        if items
    ]
