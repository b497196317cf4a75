"""Cutting proteins into peptides, and telling from a search's peptides how it cut them."""

import functools
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pyarrow.compute as pc

from .. import hashing

END = ord("-")  # of a protein, as a peptide's flank has it
# What an enzyme cuts after, what it cuts before, and whether a following P stops it.
ENZYMES = {
    "trypsin": ("KR", "", True),
    "trypsinp": ("KR", "", False),
    "chymotrypsin": ("FWYL", "", True),
    "elastase": ("LVAG", "", True),
    "lys-c": ("K", "", True),
    "arg-c": ("R", "", True),
    "glu-c": ("E", "", True),
    "lys-n": ("", "K", False),
    "asp-n": ("", "D", False),
}
UNSPECIFIC = "no_enzyme", "pepsin", "proteinasek", "thermolysin"
FULL, SEMI, ANYWHERE = range(3)  # how many of a peptide's ends the enzyme need not have made


@functools.cache
def _cuts(enzyme: str) -> np.ndarray:
    """Whether it cuts between two bytes."""
    (after, before, spares_proline), table = ENZYMES[enzyme], np.zeros((256, 256), bool)
    table[list(after.encode())] = table[:, list(before.encode())] = True
    table[:, ord("P")] &= not spares_proline
    table[END] = table[:, END] = True
    return table


class Digestion(NamedTuple):
    enzyme: str
    shortest: int
    longest: int
    n_missed: int
    specificity: int

    @classmethod
    def inferred(cls, peptides: Iterable[Any], enzyme: str) -> "Digestion":
        """The strictest that gives all of the peptides, which come as columns of text."""
        kinds = (
            ["trypsin", "trypsinp"]
            if enzyme == "trypsin"
            else ["trypsin" if enzyme in UNSPECIFIC else enzyme]
        )
        found = [[_extremes(*own, kind) for kind in kinds] for own in map(_bare, peptides)]
        extremes = np.max(found, axis=0)
        best = int(extremes[:, -1].argmin())
        least, longest, n_missed, specificity = extremes[best].tolist()
        return cls(
            kinds[best],
            max(-least, 1),
            longest,
            n_missed,
            ANYWHERE if enzyme in UNSPECIFIC else specificity,
        )

    @property
    def strict(self) -> "Digestion":
        """What a whole database is digested with."""
        n_missed = min(self.n_missed, 2)
        return self._replace(longest=min(self.longest, 50), n_missed=n_missed, specificity=FULL)

    def digest(self, proteins: list[bytes]) -> tuple[np.ndarray, np.ndarray]:
        """Each peptide's hash and its protein's place. A peptide may come twice."""
        text = np.frombuffer(b"-".join([b"", *proteins, b""]), np.uint8)
        edges = np.flatnonzero(text == END)
        sites = np.flatnonzero(_cuts(self.enzyme)[text[:-1], text[1:]]) + 1
        owners = edges.searchsorted(sites) - 1
        spans = []
        for reach in range(1, self.n_missed + 2):
            is_whole = owners[:-reach] == owners[reach:]
            starts = sites[:-reach][is_whole]
            ends = sites[reach:][is_whole]
            own = owners[reach:][is_whole]
            loses_m = (text[starts - 1] == END) & (text[starts] == ord("M"))
            spans += [(starts, ends, own), (starts[loses_m] + 1, ends[loses_m], own[loses_m])]
        starts, ends, owners = map(np.concatenate, zip(*spans, strict=True))
        if self.specificity == SEMI:
            lengths = np.minimum(np.arange(self.shortest, self.longest + 1)[:, None], ends - starts)
            starts, ends = (
                np.append(starts + 0 * lengths, ends - lengths),
                np.append(starts + lengths, ends + 0 * lengths),
            )
            owners = np.tile(owners, 2 * len(lengths))
        fits = (self.shortest <= ends - starts) & (ends - starts <= self.longest)
        return hashing.of_substrings(text, starts[fits], ends[fits]), owners[fits]


def has_flanks(peptides: Any) -> Any:
    """Whether each is written as in K.PEPTIDE.R."""
    return pc.match_like(peptides, "_.%._")


def without_flanks(peptides: Any) -> Any:
    peptides = hashing.as_strings(peptides)
    return pc.if_else(has_flanks(peptides), pc.utf8_slice_codeunits(peptides, 2, -2), peptides)


def _bare(peptides: Any) -> tuple[np.ndarray, np.ndarray]:
    """Residues alone, with one flank on each side; and the edges."""
    peptides = hashing.as_strings(peptides)
    flanked = pc.binary_join_element_wise("-.", peptides, ".-", "")
    peptides = pc.if_else(has_flanks(peptides), peptides, flanked)
    core = pc.replace_substring_regex(
        pc.utf8_slice_codeunits(peptides, 2, -2), r"\[[^\]]*\]|\([^)]*\)|[^A-Z]", ""
    )
    before, after = pc.utf8_slice_codeunits(peptides, 0, 1), pc.utf8_slice_codeunits(peptides, -1)
    text, edges = hashing.bytes_of(pc.binary_join_element_wise(before, core, after, ""))
    return np.where((text < ord("A")) | (text > ord("Z")), END, text), edges


def _extremes(text: np.ndarray, edges: np.ndarray, enzyme: str) -> list[int]:
    """The most of: minus the length, the length, missed cleavages, and unspecific ends."""
    is_cut, firsts, lasts = _cuts(enzyme)[text[:-1], text[1:]], edges[:-1], edges[1:] - 2
    n_cuts, lengths = is_cut.cumsum(), lasts - firsts
    odd_ends = 2 - (is_cut[firsts] | (text[firsts] == ord("M"))) - is_cut[lasts]
    n_missed = (n_cuts[lasts] - is_cut[lasts] - n_cuts[firsts]).clip(0)
    return [int(values.max()) for values in (-lengths, lengths, n_missed, odd_ends)]
