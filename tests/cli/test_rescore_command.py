import gzip
import re
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest
from support import data_file

from benchmarks.support.simulation import search, write_pin

PERCOLATOR = {"": (1127, 910), "-Y": (1136, 913)}  # release 3.08's means over five seeds


def yields(log):
    return [int(n) for n in re.findall(r"(\d+) target (?:psms|peptides) at", log)]


@pytest.mark.parametrize("mode", PERCOLATOR)
def test_yeast_yield_reaches_percolators(cli, mode):
    words = [*mode.split(), "-r", "peptides", data_file("percolator_yeast.pin")]
    counts = [yields(cli("rescore", "-S", seed, *words)) for seed in range(1, 6)]
    assert (np.mean(counts, axis=0) >= PERCOLATOR[mode]).all()
    assert np.ptp(counts, axis=0)[0] < 90


@pytest.mark.parametrize(
    ("flags", "expected"), [("-Y", [1081, 823]), ("-I concatenated", [1020, 822])]
)
def test_one_feature_gives_percolators_exact_yield(cli, flags, expected):
    path = data_file("percolator_yeast.pin")
    names = path.read_text().split("\n", 1)[0].split("\t")[5:-2]
    weights = "\t".join(str(int(name == "Xcorr")) for name in [*names, "m0"])
    Path("weights").write_text("\n".join(["\t".join([*names, "m0"]), weights, weights]))
    assert (
        yields(cli("rescore", *flags.split(), "--static", "-W", "weights", "-r", "out", path))
        == expected
    )


@pytest.fixture
def lines(cli):
    write_pin("search.pin", 8000)
    return Path("search.pin").read_text().splitlines()


def psms(cli, *words):
    cli("rescore", "-U", "-m", "psms", "--repeats", 1, *words)
    return Path("psms").read_text()


def test_output_files(cli, lines):
    lines[0] = lines[0].replace("feature1\t", "<b>&\t")
    lines[1] += "\tsecond\tthird"
    Path("search.pin").write_text("\n".join(lines))
    outputs = ["-m", "m", "-M", "M", "-r", "r", "-B", "B", "-w", "w", "--report", "report.html"]
    log = cli("rescore", *outputs, "search.pin")
    tables = {
        name: [line.split("\t") for line in Path(name).read_text().splitlines()] for name in "mMrB"
    }
    for header, *rows in tables.values():
        assert " ".join(header) == "PSMId score q-value posterior_error_prob peptide proteinIds"
        scores, q, pep = np.array([row[1:4] for row in rows], float).T
        assert len(rows) == 4000
        assert (np.diff([-scores, q, pep]) >= 0).all()
    assert sum(float(row[2]) < 0.01 for row in tables["m"][1:]) == yields(log)[0] > 300
    assert [row[6:] for row in tables["m"] if row[0] == "run_0_1"] == [["second", "third"]]
    assert [line[0] == "#" for line in Path("w").read_text().splitlines()] == [True] * 3 + [
        False
    ] * 9
    assert yields(cli("rescore", "--static", "-W", "w", "search.pin"))[0] > 300
    page = Path("report.html").read_text()
    assert "&lt;b&gt;&amp;" in page
    assert page.count("<svg") == 2
    assert not re.search("<b>&|<script|https?:", page)
    assert ";second;third" in psms(cli, "-K", ";", "search.pin")


def test_forms_of_the_input_and_the_seed_fix_the_result(cli, lines):
    expected = psms(cli, "search.pin")
    Path("a.pin.gz").write_bytes(
        gzip.compress("\r\n".join([lines[0].upper(), *lines[1:1001], "", ""]).encode())
    )
    Path("b.pin").write_text("\n".join([lines[0].upper(), *lines[1001:]]), "utf-16")
    pq.write_table(search(8000), "search.parquet")
    assert psms(cli, "a.pin.gz", "b.pin") == psms(cli, "search.parquet") == expected
    assert psms(cli, "-S", 2, "search.pin") != expected


@pytest.mark.parametrize(
    "flags",
    [
        "--nested-xval-bins 3",
        "-p 1 -n 3",
        "-p 1",
        "-x",
        "-u",
        "-N 5000",
        "-V feature1",
        "-F 0.05",
        "-i 1",
        "--train-fdr-initial 0.2",
    ],
)
def test_each_training_flag_has_an_effect_and_still_learns(cli, lines, flags):
    found = psms(cli, *flags.split(), "search.pin")
    assert found != psms(cli, "search.pin")
    assert sum(float(line.split("\t")[2]) < 0.01 for line in found.splitlines()[1:]) > 300


def test_falls_back_to_the_best_feature(cli, lines):
    words = "rescore", "-V", "-feature0", "-i", 0, "-r", "out", "search.pin"
    log = cli(*words)
    assert re.search(
        r"warning: The model finds 0 matches and feature0 alone \d+; feature0 is used", log
    )
    assert yields(log)[0] > 0 == yields(cli(*words, "-O"))[0]


def edited(line, at, cell):
    cells = line.split("\t")
    cells[at] = cell
    return "\t".join(cells)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda rows: rows[:1] + rows[1::2], "no decoys"),
        (lambda rows: rows[::2], "no targets"),
        (lambda rows: rows[:5], "Too few matches|No feature separates"),
        (lambda rows: rows[:1], "no matches"),
        (lambda rows: [*rows, edited(rows[1], 5, "NaN")], "line 8002: feature1 is 'NaN'"),
        (lambda rows: [*rows, edited(rows[1], 5, "1,5")], "line 8002: feature1 is '1,5'"),
        (lambda rows: [*rows, edited(rows[1], 1, "target")], "line 8002: Label is 'target'"),
        (lambda rows: [*rows, rows[1].rpartition("\t")[0]], "line 8002: 23 cells"),
        (lambda rows: [row.replace("\t", ",") for row in rows], "line 1: .* separated by tabs"),
        (
            lambda rows: [
                "id\tLabel\tScanNr\tf\tPeptide\tProteins",
                *["x\t1\t1\t7\tA\tp", "x\t-1\t1\t7\tA\tp"] * 50,
            ],
            "No feature separates",
        ),
    ],
)
def test_bad_input(cli, lines, change, message):
    Path("bad.pin").write_text("\n".join(change(lines)))
    Path("out").write_text("earlier")
    assert re.search(message, cli("rescore", "-r", "out", "bad.pin", fails=True))
    assert Path("out").read_text() == "earlier"


def test_input_that_can_be_handled(cli, lines):
    rows = [lines[0], *(edited(line, 9, "7") for line in lines[1:]), edited(lines[1], 1, "0")]
    rows[5] = edited(rows[5], 6, "inf")
    Path("odd.pin").write_text("\n".join(rows))
    log = cli("rescore", "-o", "-r", "out", "odd.pin")
    assert "left out 1 rows whose label" in log
    assert yields(log)[0] > 300


@pytest.mark.parametrize(
    ("flags", "message"), [("-y -Y", "contradicts"), ("-V nope", "none of the features")]
)
def test_refused_flags(cli, lines, flags, message):
    assert message in cli("rescore", *flags.split(), "search.pin", fails=True)
