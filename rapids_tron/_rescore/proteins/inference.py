"""Picked-protein inference (Savitski et al. 2015), as Percolator does it (The et al. 2016)."""

import warnings
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..._files.fasta import read_fasta
from ..matches import Matches
from ..options import Options
from ..ranking import Outcome, Ranking
from .digestion import Digestion, without_flanks
from .grouping import Absorbed, absorbed_proteins, with_decoys
from .names import DecoyTag, decoy_tag, protein_lists, separator_in

Database = list[tuple[str, bytes]]


class Proteins(NamedTuple):
    """The groups that picking has left. The ranking's rows are their numbers, from 1."""

    ranking: Ranking
    names: pa.Array
    peptides: pa.Array  # a list for each
    counts: dict[str, np.ndarray]  # of spectra, if asked for

    def table(self, targets: bool) -> pa.Table:
        ranking, at = self.ranking, np.flatnonzero(self.ranking.is_target == targets)
        columns = {"ProteinId": self.names, "ProteinGroupId": ranking.rows, "q-value": ranking.q}
        columns |= {"posterior_error_prob": ranking.error_probabilities} | self.counts
        return pa.table(columns | {"peptideIds": pc.binary_join(self.peptides, " ")}).take(at)


def read_database(options: Options, encoding: str | None = None) -> Database | None:
    """Before the training, so that a bad file stops the run at once."""
    return None if options.fasta in (None, "auto") else read_fasta(options.fasta, encoding)


def _memberships(
    matches: Matches, rows: np.ndarray, separator: str
) -> tuple[list[str], np.ndarray, np.ndarray]:
    """The proteins; and for each time that one is named, its number and the place of the row."""
    names, places = [pa.array([], pa.string())], [np.empty(0, np.int32)]
    for at, table in matches.text.batches(rows, ["proteinIds"]):
        lists = protein_lists(table[0], separator)
        names.append(lists.flatten())
        places.append((pc.list_parent_indices(lists).to_numpy() + at.start).astype(np.int32))
    coded = pa.chunked_array(names).dictionary_encode().combine_chunks()
    return coded.dictionary.to_pylist(), coded.indices.to_numpy(), np.concatenate(places)


def _absorbed(
    matches: Matches, rows: np.ndarray, seen: set[str], database: Database, enzyme: str
) -> dict[str, Absorbed]:
    if seen.isdisjoint(name for name, _ in database):
        example = f"it has {database[0][0]!r}, and they have {min(seen)!r}"
        warnings.warn(
            f"No id of the FASTA file is among the matches' proteins: {example}.", stacklevel=4
        )
    peptides = (table[0] for _, table in matches.text.batches(rows, ["peptide"]))
    return absorbed_proteins(database, Digestion.inferred(peptides, enzyme), seen)


def _picked(members: list[list[str]], is_target: np.ndarray, tag: DecoyTag) -> np.ndarray:
    """Of a target and its decoy, only the better stays."""
    kept: tuple[set[str], set[str]] = set(), set()
    stays = np.zeros(len(members), bool)
    for at, (names, target) in enumerate(zip(members, is_target.tolist(), strict=True)):
        rivals = map(tag.decoy_of if target else tag.target_of, names)
        stays[at] = kept[not target].isdisjoint(rivals)
        kept[target].update(names if stays[at] else ())
    if stays.all() and all(kept):
        warnings.warn(
            f"No decoy protein is named as a target with {tag.prefix!r} before it, so none "
            "competes with its target. Check the decoy prefix (-P).",
            stacklevel=4,
        )
    return stays


def infer_proteins(
    matches: Matches,
    outcome: Outcome,
    options: Options,
    database: Database | None,
    separator: str = "\t",
) -> Proteins:
    if not {"peptide", "proteinIds"} <= matches.text.types.keys():
        raise ValueError("Protein inference needs the columns Peptide and Proteins.")
    listed = outcome.peptides or outcome.psms
    if not any(";" in name for name, _ in database or ()):
        separator = separator_in(matches, separator)
    names, numbers, places = _memberships(matches, listed.rows, separator)
    given = options.decoy_prefix
    tag = decoy_tag(matches, set(names), separator) if given is None else DecoyTag(given)
    absorbed: dict[str, Absorbed] = {}
    if database and names:
        whole = with_decoys(database, tag)
        absorbed = _absorbed(matches, listed.rows, set(names), whole, options.enzyme)
    groups: dict[str, list[str]] = {}  # by representative: the members to name
    for name in names:
        head, is_duplicate = absorbed.get(name, (name, None))
        is_named = {None: True, True: options.report_duplicates, False: options.report_fragments}
        groups.setdefault(head, []).extend([name] * is_named[is_duplicate])
    heads = {head: at for at, head in enumerate(groups)}
    group_of = np.array([heads[absorbed.get(name, (name,))[0]] for name in names], np.int64)
    # Each pair of a peptide and a group once, best peptide first. A shared peptide counts for none.
    pairs = np.sort(places.astype(np.int64) << 32 | group_of[numbers])
    places, owners = np.divmod(pairs[np.diff(pairs, prepend=-1) > 0], 1 << 32)
    is_unique = np.bincount(places)[places] == 1
    found, firsts = np.unique(owners[is_unique], return_index=True)
    found, best = found[firsts.argsort()], places[is_unique][np.sort(firsts)]
    every = list(groups.items())
    members = [sorted(every[at][1]) or [every[at][0]] for at in found.tolist()]
    stays = _picked(members, listed.is_target[best], tag)
    found, best = found[stays], best[stays]
    mode = "tdc" if listed.has_evidence else "none"
    ranking = Ranking.of(
        np.flatnonzero(stays) + 1, listed.scores[best], listed.is_target[best], mode, options.seed
    )
    is_joined = options.report_duplicates or options.report_fragments
    titles = [
        ",".join(name.replace(",", ";") for name in members[at]) if is_joined else members[at][0]
        for at in np.flatnonzero(stays)
    ]
    counts = {}
    if options.spectral_counting_fdr:
        passes = outcome.psms.q < options.spectral_counting_fdr
        spectra = passes if outcome.peptide_of is None else np.bincount(outcome.peptide_of, passes)
        for name, own in (("unique", spectra[places] * is_unique), ("all", spectra[places])):
            counts[f"spec_count_{name}"] = np.bincount(owners, own, len(groups))[found].astype(int)
    rank_of = np.full(len(groups), -1)
    rank_of[found] = np.arange(len(found))
    ranks = np.where(is_unique, rank_of[owners], -1)
    member_rows = listed.rows[places[ranks >= 0]]
    peptides = _peptide_lists(matches, member_rows, ranks[ranks >= 0], len(found))
    return Proteins(ranking, pa.array(titles, pa.string()), peptides, counts)


def _peptide_lists(
    matches: Matches, rows: np.ndarray, groups: np.ndarray, n_groups: int
) -> pa.Array:
    """Each group's, best first and each once."""
    keys = matches.keys.column("peptide")[rows] + groups.astype(np.uint64) * np.uint64(2)
    firsts = np.sort(np.unique(keys, return_index=True)[1])
    firsts = firsts[groups[firsts].argsort(kind="stable")]
    batches = matches.text.batches(rows[firsts], ["peptide"])
    parts = [without_flanks(table[0]) for _, table in batches]
    edges = groups[firsts].searchsorted(np.arange(n_groups + 1)).astype(np.int32)
    return pa.ListArray.from_arrays(edges, pa.chunked_array(parts, pa.string()).combine_chunks())
