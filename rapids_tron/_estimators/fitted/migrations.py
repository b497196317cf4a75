"""The state of an estimator that an earlier release has stored, as this one keeps it."""

from typing import Any

import numpy as np

from ..._data.encoding import Encoding
from ..._data.terms import Lists, Numbers, Term

# Since the first release, whose pickles lack them.
ADDED_PARAMETERS = {"categorical_features": None, "missing": "error", "positive": False}
ADDED_PARAMETERS |= dict.fromkeys(
    ("bounds", "penalty_factors", "l1_ratio", "l1_ratios", "scoring_input")
)
ADDED_PARAMETERS |= {"penalty": "l2", "standardization": False}


def migrated(state: dict[str, Any], parameters: list[str]) -> dict[str, Any]:
    state = {name: ADDED_PARAMETERS[name] for name in ADDED_PARAMETERS.keys() & parameters} | state
    if "levels" in state.get("_columns", ()):
        state["_columns"] = _encoding_of_format_2(**state["_columns"]).state()
    return state


def _encoding_of_format_2(
    n_columns: int, lengths: dict[int, int], levels: dict[int, np.ndarray], means: Any
) -> Encoding:
    """Its levels are numbers or text, with None last. The means are those of all blocks."""
    from ..._data.levels import Levels, dictionary_of

    columns = np.setdiff1d(np.arange(n_columns), [*lengths, *levels]).astype(int)
    ends = np.cumsum([len(columns), *lengths.values()])
    of_numbers, *of_lists = [None] * len(ends) if means is None else np.split(means, ends[:-1])
    terms: list[Term] = [Numbers(columns, means=of_numbers)] if len(columns) else []
    for (at, length), own in zip(lengths.items(), of_lists, strict=True):
        terms.append(Lists(at, length, means=own))
    for at, values in levels.items():
        has_null = values[-1] is None
        terms.append(Levels(at, dictionary_of(values[: len(values) - has_null].tolist()), has_null))
    return Encoding(n_columns, terms)
