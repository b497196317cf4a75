"""Proteins that no peptide could tell from another: its duplicates and its fragments."""

import functools
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from .digestion import ANYWHERE, Digestion
from .names import DecoyTag

PROTEINS_AT_ONCE = 256  # whose digest stays in the cache


class Absorbed(NamedTuple):
    representative: str
    is_duplicate: bool


def with_decoys(proteins: list[tuple[str, bytes]], tag: DecoyTag) -> list[tuple[str, bytes]]:
    if any(tag.target_of(name) is not None for name, _ in proteins):
        return proteins
    return proteins + [(tag.decoy_of(name), residues[::-1]) for name, residues in proteins]


def absorbed_proteins(
    proteins: list[tuple[str, bytes]], digestion: Digestion, wanted: Collection[str]
) -> dict[str, Absorbed]:
    """Of the wanted proteins, each whose peptides all occur in another."""
    sequences = [residues for _, residues in proteins]
    index = _Index(sequences, digestion.strict)

    @functools.lru_cache(256)
    def loosely(at: int) -> np.ndarray:
        return _distinct(digestion.digest([sequences[at]])[0])

    def size_if_within(inner: int, outer: int) -> int:
        """By the search's own digestion; 0 unless `outer` holds `inner`."""
        if digestion.specificity == ANYWHERE:
            return len(sequences[outer]) * (sequences[inner] in sequences[outer])
        if digestion == digestion.strict:
            return int(index.counts[outer])
        held, own = loosely(outer), loosely(inner)
        return len(held) * (inner == outer or len(_distinct(np.append(held, own))) == len(held))

    absorbed = {}
    for inner in index.without_own_peptide:
        if (name := proteins[inner][0]) in wanted:
            sizes = {outer: size_if_within(inner, outer) for outer in index.holding(inner)}
            best = max(sizes, key=lambda outer: (sizes[outer], outer))  # among equals, the last
            if proteins[best][0] != name:
                absorbed[name] = Absorbed(proteins[best][0], sizes[best] == sizes[inner])
    return absorbed


def _distinct(values: np.ndarray) -> np.ndarray:
    """It sorts them in place, which is several times as fast as `np.unique`."""
    values.sort()
    return values[np.append(True, values[1:] != values[:-1])[: len(values)]]


class _Index:
    """Sorted pairs of a peptide and a protein, which takes the low bits of the peptide's hash."""

    def __init__(self, sequences: list[bytes], digestion: Digestion) -> None:
        self.mask = mask = np.uint64((1 << len(sequences).bit_length()) - 1)
        parts = []
        for first in range(0, len(sequences), PROTEINS_AT_ONCE):
            hashes, owners = digestion.digest(sequences[first : first + PROTEINS_AT_ONCE])
            parts.append(hashes & ~mask | (owners + first).astype(np.uint64))
        pairs = _distinct(np.concatenate(parts))
        self.counts = np.bincount((pairs & mask).astype(np.intp), minlength=len(sequences))
        is_repeat = (pairs[1:] ^ pairs[:-1]) <= mask
        # Only peptides that several proteins have are of further use.
        is_shared = np.append(is_repeat, False) | np.append(False, is_repeat)
        self.pairs = pairs[(is_shared)[: len(pairs)]]
        owners = (self.pairs & mask).astype(np.intp)
        n_shared = np.bincount(owners, minlength=len(sequences))
        are_all_shared = (n_shared == self.counts) & (n_shared > 0)
        self.without_own_peptide = np.flatnonzero(are_all_shared).tolist()
        self.by_protein, self.ends = owners.argsort(), n_shared.cumsum()
        is_first = np.append(True, (self.pairs[1:] ^ self.pairs[:-1]) > mask)[: len(self.pairs)]
        self.peptide_of = is_first.cumsum() - 1
        self.edges = np.append(np.flatnonzero(is_first), len(self.pairs))

    def holding(self, protein: int) -> list[int]:
        """Those with all of its peptides, itself included. They are among those with its rarest."""
        own = self.by_protein[self.ends[protein] - self.counts[protein] : self.ends[protein]]
        starts, stops = self.edges[self.peptide_of[own]], self.edges[self.peptide_of[own] + 1]
        rarest = (stops - starts).argmin()
        others = self.pairs[starts[rarest] : stops[rarest]] & self.mask
        needed = self.pairs[own] & ~self.mask | others[:, None]
        found = self.pairs.take(self.pairs.searchsorted(needed), mode="clip")
        return others[(found == needed).all(axis=1)].tolist()
