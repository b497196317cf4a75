"""A model's reading of a table, as scikit-learn's own transformers."""

import re
import warnings
from typing import Any

import numpy as np
from sklearn.compose import ColumnTransformer
from sklearn.impute import SimpleImputer
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder

from .._data.encoding import Encoding


def transformer(model: Any) -> tuple[Any, np.ndarray]:
    """A fitted one; and for each column that it gives, the place of its coefficient."""
    encoding: Encoding = model._encoding()
    names = list(getattr(model, "feature_names_in_", ()))
    keys, imputes = names or range(encoding.n_columns), encoding.means is not None
    means, owners = (
        np.zeros(encoding.width) if encoding.means is None else encoding.means,
        encoding.owners,
    )
    numbers = [
        at
        for at in range(encoding.n_columns)
        if at not in encoding.lengths and at not in encoding.levels
    ]
    example: dict[int, Any] = dict(zip(numbers, means.tolist(), strict=False))

    def of_numbers() -> Any:
        return SimpleImputer() if imputes else "passthrough"

    steps: list[Any] = [("numbers", of_numbers(), [keys[at] for at in numbers])] * bool(numbers)
    for at in encoding.lengths:
        example[at] = means[np.flatnonzero(owners == at)]
        steps.append(
            (f"list_{at}", make_pipeline(FunctionTransformer(np.stack), of_numbers()), keys[at])
        )
    places = [np.arange(encoding.width - sum(encoding.level_counts))]
    for at, levels in encoding.levels.items():
        categories, own = _categories(levels, keys[at]), np.flatnonzero(owners == at)
        example[at] = categories[0]
        places.append(own[np.arange(len(categories)).clip(max=len(own) - 1)])
        steps.append(
            (
                f"levels_{at}",
                OneHotEncoder(categories=[categories], handle_unknown="ignore"),
                [keys[at]],
            )
        )
    return ColumnTransformer(steps).fit(_one_row(example, names)), np.concatenate(places)


def _categories(levels: Any, column: Any) -> np.ndarray:
    """To scikit-learn, None and NaN are two levels of text."""
    from .._data.levels import TIME

    values = levels.drop_null().to_numpy(zero_copy_only=False)
    if values.dtype.kind in "iu" and levels.null_count and abs(values).max(initial=0) >= 2**53:
        raise ValueError(
            f"Column {column!r} has nulls, so scikit-learn would read its integers as floats, "
            "which cannot tell those from 2**53 on apart. Make the column text."
        )
    if values.dtype.kind != "O":
        return np.append(values, np.nan) if levels.null_count else values
    if len(values) and re.match(TIME, values[0]):
        warnings.warn(
            f"The pipeline matches column {column!r} as text, such as {values[0]!r}, and no time.",
            stacklevel=5,
        )
    return np.array([*values, *[None, np.nan] * levels.null_count], object)


def _one_row(cells: dict[int, Any], names: list[str]) -> Any:
    row = np.empty((1, len(cells)), object)
    for at, value in cells.items():
        row[0, at] = value
    if not names:
        return row
    import pandas as pd

    return pd.DataFrame(row, columns=names).infer_objects()


def with_transformer(model: Any, make_peer: Any) -> Pipeline:
    """`make_peer` takes the coefficients of the transformer's columns."""
    columns, places = transformer(model)
    coef = model._linear().coef[:, places]
    peer = make_peer(coef if model._coef.ndim == 2 else coef[0])
    return Pipeline([("columns", columns), ("model", peer)])
