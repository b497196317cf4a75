"""Digestion and grouping against their definitions, and the honesty of the protein level."""

import itertools
import re

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.rescoring import wrong_proteins
from rapids_tron import rescore
from rapids_tron._files.fasta import read_fasta
from rapids_tron._rescore.proteins.digestion import ANYWHERE, FULL, SEMI, Digestion
from rapids_tron._rescore.proteins.grouping import absorbed_proteins, with_decoys
from rapids_tron._rescore.proteins.names import DecoyTag

SITES = {"trypsin": r"(?<=[KR])(?!P)", "trypsinp": r"(?<=[KR])", "asp-n": r"(?=D)"}
PIECES = st.sampled_from(["AAK", "MGGR", "PDK", "DDAR", "M", "GGR"])
SEQUENCES = st.lists(st.lists(PIECES, max_size=4).map("".join), min_size=1, max_size=7)


def peptides_of(sequence, digestion):
    enzyme, shortest, longest, n_missed, specificity = digestion
    pieces, found = [piece for piece in re.split(SITES[enzyme], sequence) if piece], set()
    for first, count in itertools.product(range(len(pieces)), range(1, n_missed + 2)):
        found.add(peptide := "".join(pieces[first : first + count]))
        found.add(peptide if first else peptide.removeprefix("M"))
    if specificity == SEMI:
        found = {part for p in found for n in range(len(p)) for part in (p[n:], p[: n + 1])}
    return {peptide for peptide in found if shortest <= len(peptide) <= longest}


@given(SEQUENCES, st.sampled_from(list(SITES)), st.integers(0, 3), st.sampled_from([FULL, SEMI]))
def test_grouping_is_containment_of_peptides(sequences, enzyme, n_missed, specificity):
    digestion = Digestion(enzyme, 3, 9, n_missed, specificity)
    strict, loose = (
        [peptides_of(s, own) for s in sequences] for own in (digestion.strict, digestion)
    )
    expected = {}
    for at in (at for at, own in enumerate(strict) if own):
        holders = [
            k for k in range(len(loose)) if strict[at] <= strict[k] and loose[at] <= loose[k]
        ]
        if (best := max(holders, key=lambda k: (len(loose[k]), k))) != at:
            expected[str(at)] = str(best), loose[at] == loose[best]
    proteins = [(str(at), sequence.encode()) for at, sequence in enumerate(sequences)]
    assert absorbed_proteins(proteins, digestion, dict(proteins)) == expected


def test_an_unspecific_search_needs_the_whole_sequence_and_decoys_are_made():
    proteins = with_decoys(
        [("a", b"GGKAAKDDK"), ("b", b"GGKDDK"), ("c", b"AAKDDK")], DecoyTag("rev_")
    )
    found = absorbed_proteins(proteins, Digestion("trypsin", 3, 3, 0, ANYWHERE), {"b", "c"})
    assert (found, proteins[-1]) == ({"c": ("a", False)}, ("rev_c", b"KDDKAA"))
    assert with_decoys(proteins, DecoyTag("rev_")) == proteins


@pytest.mark.parametrize(
    ("peptides", "enzyme", "expected"),
    [
        (
            ["K.AAM[Ox+16]K.D", "-.GGKPRAAR.-", "M.n[42]DDDDR.A"],
            "trypsin",
            ("trypsin", 4, 8, 1, FULL),
        ),
        (["K.PAAK.D", "GGKPGR"], "trypsin", ("trypsinp", 4, 6, 1, FULL)),
        (["A.AAAK.D"], "trypsin", ("trypsin", 4, 4, 0, SEMI)),
        (["A.DAAD.A"], "asp-n", ("asp-n", 4, 4, 1, SEMI)),
        (["K.AAAK.D"], "pepsin", ("trypsin", 4, 4, 0, ANYWHERE)),
    ],
)
def test_the_searchs_digestion_is_inferred(peptides, enzyme, expected):
    assert Digestion.inferred([pa.array([peptide]) for peptide in peptides], enzyme) == expected


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "not a FASTA"),
        (">a\nAK\n>\nAK", "line 3: .* no id"),
        ("\n>a\nAK>b\nAK", "line 2: .* '>'"),
    ],
)
def test_bad_fasta_files(tmp_path, text, cause):
    (tmp_path / "db").write_text(text)
    with pytest.raises(ValueError, match=cause):
        read_fasta(tmp_path / "db")


def test_the_error_rate_of_proteins_is_honest():
    assert 0.004 < np.mean([wrong_proteins(seed, quick=True) for seed in range(20)]) <= 0.013


def test_a_protein_option_needs_a_database():
    with pytest.raises(ValueError, match="decoy_prefix needs fasta"):
        rescore(pa.table({}), decoy_prefix="rev_")
