"""Which columns of a table are the features and the label, and an account of how they were read."""

import warnings
from argparse import Namespace
from functools import partial
from typing import Any

import pyarrow.compute as pc

from .._data.encoding import Encoding
from .._data.levels import Levels
from .._data.tables import as_text, is_text, value_type
from .._data.terms import Lists
from .._files import cells
from .._files.delimited import Table
from .._files.stored.table import StoredTable
from .._files.streams import FileError
from .._files.tables import find_column, in_memory, listing, match_names
from .._placement.fallback import Resources
from .._placement.frames import open_frame

SHOWN_COLUMNS = 30


def _listed(table: Table, texts: list[str]) -> list[str]:
    names = table.columns.schema.names
    parts = (part for text in texts for part in ([text] if text in names else text.split(",")))
    return [find_column(table, part.strip()) for part in parts]


def _offset_column(table: Table, arguments: Namespace) -> str | None:
    return None if arguments.offset is None else find_column(table, arguments.offset)


def _split(table: Table, arguments: Namespace) -> tuple[list[str], str | None]:
    label = None if arguments.label is None else find_column(table, arguments.label)
    left_out = {label, _offset_column(table, arguments), *_listed(table, arguments.ignore)}
    return [name for name in table.columns.schema.names if name not in left_out], label


def _warn_of_index(table: Table, arguments: Namespace, label: str | None) -> None:
    if table.separator and set(table.hidden) - {label, *_listed(table, arguments.ignore)}:
        cause = "the first column has no name, and is left out as an index"
        warnings.warn(f"{table.name}: {cause}", stacklevel=1)


def for_training(
    source: StoredTable | Table, arguments: Namespace, classifies: bool
) -> tuple[cells.Cells, dict, list[str]]:
    """Also returns the layout for the model to remember, and the --categorical columns."""

    def used(table: Table) -> list[Any]:
        features, label = _split(table, arguments)
        return (
            [label, _offset_column(table, arguments), *set(features).difference(table.hidden)]
            if label or arguments.solver == 21
            else []
        )

    table = in_memory(source, used)
    (features, label), named = _split(table, arguments), _listed(table, arguments.categorical)
    features = [name for name in features if name not in table.hidden]
    _warn_of_index(table, arguments, label)
    if label is None and arguments.solver != 21:
        raise FileError(table.name, f"give --label, one of the columns {listing(table)}")
    if not features:
        raise FileError(table.name, "there is no column besides the label")
    if others := [name for name in named if name not in features]:
        raise FileError(table.name, f"--categorical names {others[0]!r}, which is no feature")
    named += [
        name for name in features if name in getattr(source, "categories", ()) and name not in named
    ]
    kinds = {name: cells.LEVELS if name in named else None for name in features}

    def read_label(table: Table, name: str, decimal: str) -> Any:
        try:
            read = cells.outcomes if arguments.family == "binomial" else cells.targets
            return (cells.class_labels if classifies else read)(table, name, decimal)
        except cells.CellError as error:
            row, cause = error.args
            if row is None or not cells.unlabelled(table, name)[row]:
                raise
            raise cells.CellError(
                row, f"{cause} (--skip-unlabelled leaves such rows out)"
            ) from None

    if arguments.skip_unlabelled and label:
        table = cells.without_unlabelled(table, label)
    offset = _offset_column(table, arguments)
    found = cells.convert(table, kinds, label, read_label, arguments.decimal, offset=offset)
    names = table.columns.schema.names
    columns = [name for name in names if name == label or name not in table.hidden]
    layout = {"columns": columns, "label": label, "named": table.has_header}
    return found, layout | ({"offset": offset} if offset else {}), named


def for_prediction(
    source: StoredTable | Table, arguments: Namespace, model: Any
) -> tuple[cells.Cells, Any]:
    """Also returns the columns that --keep names, as the file has them."""

    def used(table: Table) -> list[Any]:
        features, label = _models_columns(table, arguments, model)
        return [*features, label, _offset_column(table, arguments), *_listed(table, arguments.keep)]

    table, encoding = in_memory(source, used), model._encoding()
    features, label = _models_columns(table, arguments, model)
    if table.has_header and not _layout(model)["named"]:
        cause = "the model has no column names, so the columns are taken by their order"
        warnings.warn(f"{table.name}: {cause}", stacklevel=1)
    _warn_of_index(table, arguments, label)
    if len(features) != model.n_features_in_:
        cause = f"{len(features)} feature columns, but the model has {model.n_features_in_}"
        raise FileError(table.name, f"{cause}; give --label and --ignore")
    has_words = model._classifies or "words" in model._training
    read_label = partial(
        cells.labels_where_given, cells.spelled_labels if has_words else cells.targets
    )
    kinds, offset = cells.kinds_of(encoding, features), _offset_column(table, arguments)
    found = cells.convert(
        table, kinds, label, read_label, arguments.decimal, encoding.imputes, offset
    )
    _warn_of_unseen(found.X, encoding, table.name)
    # Only a model that an earlier release has stored gets here without either flag.
    if (trained := _layout(model).get("offset")) and offset is None and not arguments.rates:
        cause = f"the model was trained with --offset {trained}; without that flag, its"
        warnings.warn(f"{cause} predictions are those at an offset of 0", stacklevel=1)
    kept = table.columns.select(list(dict.fromkeys(_listed(table, arguments.keep))))
    return found, kept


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
            own = [
                name
                for name in layout["columns"]
                if arguments.offset is None or name != layout.get("offset")
            ]
            features, label = _as_in_training(features, layout | {"columns": own}, wanted)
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
    for term in encoding.levels:
        if term.is_text and (pair := cells.lookalikes(term.values)):
            cause = f"in column {names[term.column]!r}, {cells.LOOKALIKES.format(*pair)}"
            warnings.warn(f"{cause}, and are two levels", stacklevel=1)


def _warn_of_unseen(X: Any, encoding: Encoding, file: str) -> None:
    """A few new levels are usual. If most rows have one, the files spell the column differently."""
    frame = open_frame(X, encoding.reading, Resources())
    for term in encoding.levels:
        coded, name = frame.coded[term.column], X.schema.names[term.column]
        is_unseen = term.field(coded, 0, frame.title(term.column)).columns() < 0
        unseen = X.column(term.column).filter(is_unseen)
        if 2 * len(unseen) > len(X):
            cause = f"in column {name!r}, {len(unseen):,} of {len(X):,} rows"
            cause += f" have a level that the model does not know, such as {unseen[0]!s}"
            warnings.warn(f"{file}: {cause}", stacklevel=1)
        elif pair := _lookalike_among(unseen, term):
            cause = f"in column {name!r}, the model does not know {pair[0]!r}, "
            cause += f"which differs from its level {pair[1]!r} only in case or spaces"
            warnings.warn(f"{file}: {cause}", stacklevel=1)


def _lookalike_among(unseen: Any, term: Levels) -> tuple[str, str] | None:
    if not (len(unseen) and term.is_text and is_text(value_type(unseen))):
        return None
    return cells.lookalike_among(pc.unique(as_text(unseen)), term.values)


def account(encoding: Encoding, table: Any) -> list[str]:
    names = table.schema.names
    plain = [name for at, name in enumerate(names) if at not in encoding.holdings]
    lists = [term for term in encoding.terms if isinstance(term, Lists)]
    n_missing = [pc.sum(pc.is_null(table[name], nan_is_null=True)).as_py() for name in plain]
    groups = {
        "Numbers": [name for name, n in zip(plain, n_missing, strict=True) if not n],
        "Numbers with missing values, which are read as the mean": [
            f"{name} ({n:,} missing)" for name, n in zip(plain, n_missing, strict=True) if n
        ],
        "Lists": [f"{names[term.column]} ({term.width:,} numbers)" for term in lists],
        "Categories": [f"{names[term.column]} ({term.width:,} levels)" for term in encoding.levels],
    }
    return [
        f"{title}: {', '.join(items[:SHOWN_COLUMNS])}"
        + f", and {len(items) - SHOWN_COLUMNS:,} more" * (len(items) > SHOWN_COLUMNS)
        for title, items in groups.items()
        if items
    ]
