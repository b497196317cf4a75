"""Warnings of columns and labels that may not mean what they are taken for.

The estimators and the commands share them.
"""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from .encoding import Encoding, Input
from .frames import title_of

MAX_LEVELS = 100_000_000  # of all columns together
ID_SHARE, LEAST_ROWS = 0.8, 30  # fewer rows are no evidence
FEW_LEVELS = 20  # so many may well be grades or codes, even if they spell numbers
NUMBERS_SHARE = 0.9
NUMBER = r"^\s*[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?\s*$"
PADDED = r"^0\d"  # as postcodes are, and numbers are not
SAMPLE = 1000  # levels or rows, which are looked at first


def review_levels(encoding: Encoding, n_rows: int, columns: Any) -> None:
    """Of a fit's. It also refuses too many."""
    if (n_levels := sum(encoding.level_counts)) > MAX_LEVELS:
        raise ValueError(f"X has {n_levels:,} levels, and the limit is {MAX_LEVELS:,}.")
    for term in encoding.levels:
        title = title_of(columns, term.column)
        if n_rows >= LEAST_ROWS and term.width > ID_SHARE * n_rows:
            _warn(
                f"{title} has {term.width:,} levels in {n_rows:,} rows, so it looks like an id, "
                "from which nothing can be learnt. Leave it out; or if it holds numbers as text, "
                "convert it."
            )
        elif term.is_inferred and term.width > FEW_LEVELS and _spell_numbers(term.values):
            _warn(
                f"{title} is text, so each of its {term.width:,} values is a level; but nearly all "
                "of them spell numbers. Convert it, or if they are codes, call it categorical."
            )


def _spell_numbers(texts: Any) -> bool:
    import pyarrow.compute as pc

    sample = texts[:: max(len(texts) // SAMPLE, 1)]
    n_numbers = pc.sum(pc.match_substring_regex(sample, NUMBER)).as_py()
    is_padded = pc.any(pc.match_substring_regex(sample, PADDED)).as_py()
    return n_numbers > NUMBERS_SHARE * len(sample) and not is_padded


def review_classes(n_classes: int, n_rows: int) -> None:
    if n_rows >= LEAST_ROWS and n_classes > ID_SHARE * n_rows:
        _warn(
            f"The label has {n_classes:,} classes in {n_rows:,} rows, so it looks like an id, or "
            "like an amount, which calls for a regression."
        )


def review_batch(
    X: Input, encoding: Encoding, columns: Any, fetch: Callable[[list[Any]], list[np.ndarray]]
) -> None:
    """A few new levels are usual. If no row has a known one, the column is spelled differently."""
    n_rows = X.matrix.size.n_rows
    if not encoding.levels or n_rows < LEAST_ROWS:
        return
    fields = X.matrix.blocks[-1].fields  # type: ignore[attr-defined]
    samples = fetch([field.codes[:LEAST_ROWS] for field in fields])
    for term, field, codes in zip(encoding.levels, fields, samples, strict=True):
        null = field.places[-1]
        if _has_level(field._replace(codes=codes, mask=None).columns(), null):
            continue
        (codes,) = fetch([field.codes])
        mask = field.mask and field.mask.map(lambda bits: fetch([bits])[0])
        found = field._replace(codes=codes, mask=mask).columns()
        if (found < 0).any() and not _has_level(found, null):
            _warn(
                f"{title_of(columns, term.column)} has no level that the model knows in any of "
                f"its {n_rows:,} rows, so it adds nothing to their scores. The model's first "
                f"levels are {term.listed()[:3]}."
            )


def _has_level(places: np.ndarray, null: int) -> bool:
    return bool(((places >= 0) & (places != null)).any())


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=5)
