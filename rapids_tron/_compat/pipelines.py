"""A model's terms, as scikit-learn's own transformers."""

import datetime
import importlib.util
import operator
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from sklearn.compose import ColumnTransformer
from sklearn.impute import SimpleImputer
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder

from .._data import objects
from .._data.levels import Levels
from .._data.terms import Lists, Numbers

NULL_NUMBER = -(2.0**31)  # stands for null among numbers, since ONNX has no level for NaN


class Step(NamedTuple):
    transformer: Any
    columns: Any  # of the frame, as a `ColumnTransformer` takes them
    examples: list[Any]  # a value of each, to fit it on
    places: np.ndarray  # for each column that it gives, the term's coefficient
    categories: np.ndarray | None = None  # that its encoder gets once it is fitted


def with_transformer(model: Any, make_peer: Any) -> Pipeline:
    """`make_peer` takes the coefficients of the transformer's columns."""
    encoding, names = model.encoding, model.columns.listed()
    keys = names or range(encoding.n_columns)
    steps, places = {}, []
    example = np.empty((1, encoding.n_columns), object)
    for term, own in encoding.spans(encoding.terms):
        name, step = STEPS[type(term)](term, keys)
        steps[name] = step
        places.append(own[step.places])
        for at, value in zip(np.unique(term.owners), step.examples, strict=True):
            example[0, at] = value
    columns = ColumnTransformer([(name, *step[:2]) for name, step in steps.items()])
    columns.fit(_frame(example, names))
    for name, step in steps.items():
        if step.categories is not None:
            fitted = columns.named_transformers_[name]
            encoder = fitted[-1] if isinstance(fitted, Pipeline) else fitted
            encoder.categories = encoder.categories_ = [step.categories]
    peer = make_peer(model.linear.coef[:, np.concatenate(places)])
    return Pipeline([("columns", columns), ("model", peer)])


def _frame(row: np.ndarray, names: list[str]) -> Any:
    if not names:
        return row
    import pandas as pd

    return pd.DataFrame(row, columns=names).infer_objects()


def _imputer(term: Numbers | Lists) -> Any:
    return "passthrough" if term.means is None else SimpleImputer()


def _means(term: Numbers | Lists) -> np.ndarray:
    return np.zeros(term.width) if term.means is None else term.means


def _of_numbers(term: Numbers, keys: Any) -> tuple[str, Step]:
    columns = [keys[at] for at in term.owners.tolist()]
    return "numbers", Step(_imputer(term), columns, _means(term).tolist(), np.arange(term.width))


def _of_lists(term: Lists, keys: Any) -> tuple[str, Step]:
    spreading = make_pipeline(FunctionTransformer(np.stack), _imputer(term))
    step = Step(spreading, keys[term.column], [_means(term)], np.arange(term.width))
    return f"list_{term.column}", step


def _of_levels(term: Levels, keys: Any) -> tuple[str, Step]:
    key = keys[term.column]
    make = _of_numbered_levels if _fits_floats(term) else _of_other_levels
    return f"levels_{term.column}", make(term, key)


def _fits_floats(term: Levels) -> bool:
    """scikit-learn reads a column of numbers as floats, if its type allows nulls."""
    if not (term.is_numeric and len(term.values)):
        return False
    values = np.asarray(term.values)
    return NULL_NUMBER not in values and (values.dtype.kind == "f" or abs(values).max() < 2**53)


def _of_numbered_levels(term: Levels, key: Any) -> Step:
    values, places = np.asarray(term.values), np.arange(len(term.values))
    if values.dtype.kind != "f" and not term.has_null:
        order = values.argsort()
        return Step(_encoder(values[order]), [key], [values[0]], order)
    if values.dtype.kind == "f":  # 0.1 is the same level in float32
        singles = values.astype(np.float32)
        for others in (singles, singles.astype(str).astype(float)):
            found = term.places_of(pa.array(others), "")
            values = np.append(values, others[found >= 0])
            places = np.append(places, found[found >= 0])
    if term.has_null:
        values, places = np.append(values, NULL_NUMBER), np.append(places, term.null_place)
    values, firsts = np.unique(values, return_index=True)
    # The imputer also turns truth values and decimals into floats.
    encoding = make_pipeline(SimpleImputer(), _encoder(values))
    return Step(encoding, [key], [NULL_NUMBER], places[firsts])


def _of_other_levels(term: Levels, key: Any) -> Step:
    """An encoder sorts its categories to check them, which these may not allow. So it is fitted
    with others."""
    places: dict[Any, int] = {}
    for at, level in enumerate(term.listed()):
        for form in _null_forms() if level is None else _forms_of(level):
            places.setdefault(form, at)
    encoding = _encoder(np.arange(len(places)).astype(str).astype(object))
    if not term.is_text and len(term.values):  # or else they would be compared as NumPy's
        calls = [operator.methodcaller("astype", "O")]
        if objects.kind_of(term.listed()[0]) == objects.INSTANTS:
            import pandas as pd

            # In the hour that a zone repeats, one instant has another hash in each zone.
            calls += [operator.methodcaller("apply", pd.to_datetime, utc=True), *calls]
        encoding = make_pipeline(*map(FunctionTransformer, calls), encoding)
    categories = objects.array_of(list(places))
    return Step(encoding, [key], [None], np.array(list(places.values())), categories)


def _forms_of(level: Any) -> list[Any]:
    """The values that we take for that level. An encoder's first category must be no tuple."""
    key = objects.key_of(level)
    is_day = isinstance(key, datetime.datetime) and not key.tzinfo and key.time() == datetime.time()
    return [str(level), key, *([key.date()] if is_day else [])]


def _null_forms() -> list[Any]:
    """To scikit-learn each is a level of its own, and NaN must be the last."""
    if not importlib.util.find_spec("pandas"):
        return [None, np.nan]
    import pandas as pd

    return [None, pd.NA, pd.NaT, np.nan]


def _encoder(categories: np.ndarray) -> OneHotEncoder:
    return OneHotEncoder(categories=[categories], handle_unknown="ignore")


STEPS: dict[type, Any] = {Numbers: _of_numbers, Lists: _of_lists, Levels: _of_levels}
