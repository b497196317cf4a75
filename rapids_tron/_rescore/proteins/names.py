"""How a search engine writes proteins: what joins them, and what marks a decoy."""

import collections
import os
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..hashing import as_strings
from ..matches import Matches

N_SAMPLED, MAX_TAG = 1000, 30


def protein_lists(column: Any, separator: str) -> pa.Array:
    text = as_strings(column)
    text = text if separator in ("\t", "") else pc.replace_substring(text, separator, "\t")
    lists = pc.split_pattern(text, "\t")
    names = pc.utf8_trim_whitespace(lists.flatten())
    is_named = pc.binary_length(names).to_numpy() > 0
    edges = np.append(0, is_named.cumsum())[lists.offsets.to_numpy()]
    return pa.ListArray.from_arrays(edges.astype(np.int32), names.filter(is_named))


def _sample(matches: Matches, rows: np.ndarray, size: int) -> Any:
    return matches.text.take(rows[:: max(len(rows) // size, 1)], ["proteinIds"])[0]


def separator_in(matches: Matches, given: str) -> str:
    """By default it is a tab. Sage has none, and joins its proteins by semicolons."""
    if given != "\t" or "proteinIds" not in matches.text.types:
        return given
    text = as_strings(_sample(matches, np.arange(len(matches.is_target)), 20 * N_SAMPLED))
    has_tab, has_semicolon = (pc.any(pc.match_substring(text, mark)).as_py() for mark in "\t;")
    return ";" if has_semicolon and not has_tab else given


class DecoyTag(NamedTuple):
    prefix: str
    suffix: str = ""

    def decoy_of(self, target: str) -> str:
        return self.prefix + target + self.suffix

    def target_of(self, decoy: str) -> str | None:
        is_tagged = decoy.startswith(self.prefix) and decoy.endswith(self.suffix)
        return decoy[len(self.prefix) : len(decoy) - len(self.suffix)] if is_tagged else None


def decoy_tag(matches: Matches, names: set[str], separator: str) -> DecoyTag:
    """The common start of some decoys' proteins, cut after its first _.

    But a start or an end that leaves the name of another protein far more often takes its place.
    """
    lists = protein_lists(
        _sample(matches, np.flatnonzero(~matches.is_target), N_SAMPLED), separator
    )
    decoys = [own[0] for own in lists.to_pylist() if own]
    usual = DecoyTag("".join(os.path.commonprefix(decoys).partition("_")[:2]))  # noqa: RUF071
    votes: collections.Counter[DecoyTag] = collections.Counter()
    for decoy in dict.fromkeys(decoys):
        for cut in range(1, min(len(decoy), MAX_TAG)):
            votes[DecoyTag(decoy[:cut])] += decoy[cut:] in names
            votes[DecoyTag("", decoy[-cut:])] += decoy[:-cut] in names
    for best, count in votes.most_common():
        # A tag marks most decoys. The last digit of P12 leaves P1, and is none.
        if count > 2 * votes[usual] and 2 * sum(
            best.target_of(one) is not None for one in decoys
        ) > len(decoys):
            return best
    return usual
