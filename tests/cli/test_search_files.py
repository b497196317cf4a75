"""Rescoring files as search engines write them: several runs, Sage's, and other decoy names."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import rapids_tron


def matches(seed=0, n_rows=900):
    """A third are decoys, and half of the targets are right. Each scan has one match."""
    random, at = np.random.default_rng(seed), np.arange(n_rows)
    table = {"SpecId": [f"{seed}_{i}" for i in at], "Label": np.where(at % 3 == 2, -1, 1)}
    table |= {"ScanNr": random.permutation(at), "score": random.normal(5 * (at % 3 == 0))}
    table["Peptide"] = ["".join(random.choice(list("ADEFGHLNQSTV"), 7)) + "K" for _ in at]
    table["Proteins"] = [f"{'rev_' * (i % 3 == 2)}P{i % 200:03}" for i in range(n_rows)]
    return pd.DataFrame(table)


@pytest.fixture
def rescored(cli):
    """The log, and the targets and decoys of a level."""

    def run(*tables, flags="-Y -m targets -M decoys"):
        for at, table in enumerate(tables):
            table.to_csv(f"{at}.pin", sep="\t", index=False)
        log = cli("rescore", *flags.split(), *(f"{at}.pin" for at in range(len(tables))))
        lines = [Path(name).read_text().splitlines()[1:] for name in ("targets", "decoys")]
        return log, [line.split("\t") for own in lines for line in own]

    return run


def test_runs_keep_their_spectra_and_a_decoy_file_competes(rescored):
    log, rows = rescored(matches(0), matches(1))
    assert (len(rows), "FileName" in log) == (1800, False)
    pairs = [
        matches(seed).assign(Label=label, ScanNr=np.arange(900)).eval("score = score * (Label > 0)")
        for seed, label in enumerate([1, -1])
    ]
    log, rows = rescored(*pairs)
    assert (len(rows), "FileName" in log) == (900, False)


def test_a_second_search_of_one_run_is_named(rescored):
    log, rows = rescored(matches(), matches())
    assert "another search of 0.pin" in log
    assert len(rows) == 900


def test_scan_ids_may_be_text(rescored):
    table = matches().assign(ScanNr=lambda own: own.ScanNr // 2)
    _, rows = rescored(table.assign(ScanNr=[f"spectrum={scan}" for scan in table.ScanNr]))
    assert len(rows) == 450


@pytest.mark.parametrize(
    "written",
    [
        lambda names: names.str.replace(r"rev_(.*)", r"\1_REVERSED", regex=True),
        lambda names: names.mask(names.index == 2, "contaminant"),
        lambda names: names + ";" + names,
    ],
    ids=["suffix", "exception", "semicolons"],
)
def test_proteins_pair_with_their_decoys(rescored, written):
    table, flags = matches(), "-f auto -l targets -L decoys"
    expected = rescored(table, flags=flags)[1]
    found = rescored(table.assign(Proteins=written(table.Proteins)), flags=flags)[1]
    assert len(expected) == 200
    assert len({row[0] for row in found} - {"contaminant"}) == 200
    assert not any(";" in row[0] for row in found)


def test_sages_parquet_leaves_out_its_own_model(cli):
    own = matches()
    table = {"psm_id": own.index, "filename": "run.mzML", "scannr": "scan=" + own.ScanNr.map(str)}
    table |= {"peptide": own.Peptide, "proteins": own.Proteins, "is_decoy": own.Label < 0}
    table |= {"charge": 2 + own.index % 2, "hyperscore": np.exp(own.score)}
    leaks = dict.fromkeys(("posterior_error", "spectrum_q"), 1.0 * own.Label)
    table = pd.DataFrame(table | leaks | {"reporter_ion_intensity": [[1.0]] * len(own)})
    table.to_parquet("results.sage.parquet")
    log = cli("rescore", "-m", "targets", "results.sage.parquet")
    assert "posterior_error, spectrum_q from the same labels" in log
    assert 280 < (pd.read_csv("targets", sep="\t")["q-value"] < 0.01).sum() < 330
    with pytest.warns(UserWarning, match="Sage made"):
        assert len(rapids_tron.rescore(table).psms) == 600
