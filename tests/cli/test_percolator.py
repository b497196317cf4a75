"""`rapids-tron-percolator`, with the command lines of the pipelines that call Percolator."""

import gzip
import re
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from support import data_file

from benchmarks.support.simulation import write_pin
from rapids_tron._cli.main import percolator

FRAGPIPE = (
    "--only-psms --no-terminate --post-processing-tdc --results-psms m --decoy-results-psms M"
)
HEADER = "SpecId\tLabel\tScanNr\tExpMass\tscore\tnoise\tPeptide\tProteins"
SPACE = "{http://per-colator.com/percolator_out/15}"


@pytest.fixture
def run(cli):
    return lambda words, **options: cli("rescore", *words.split(), **options)


def made_up(n_rows=900):
    """A third are decoys, and half of the targets are right."""
    random = np.random.default_rng(0)
    rows = []
    for at in range(n_rows):
        label, protein = (-1, f"rev_P{at % 200}") if at % 3 == 2 else (1, f"P{at % 200}")
        numbers = f"{random.normal(4 * (at % 3 == 0)):.3f}\t{random.normal():.3f}"
        peptide = "".join(random.choice(list("ADEFGHLNQSTV"), 7))
        rows.append(f"s{at}\t{label}\t{at}\t{900 + at}\t{numbers}\tK.{peptide}K.A\t{protein}")
    return rows


def save(rows, header=HEADER, name="in.pin"):
    Path(name).write_text("\n".join([header, *rows]) + "\n")


def table(name):
    return [line.split("\t") for line in Path(name).read_text().splitlines()[1:]]


def with_cell(rows, at, cell):
    return ["\t".join([*row.split("\t")[:at], cell, *row.split("\t")[at + 1 :]]) for row in rows]


def test_the_version_line_is_parsed_and_true(capsys):
    with pytest.raises(SystemExit, match="0"):
        percolator(["-h"])
    first = capsys.readouterr().out.splitlines()[0]
    assert re.fullmatch(r"Percolator version 3\.08\.0 [^:#]*rapids-tron.*not Percolator.*", first)


def test_a_small_run_imports_nothing_heavy(cli):
    save(made_up())
    code = "import sys; from rapids_tron._cli.main import percolator; assert not percolator(); "
    code += "print(*{'numba', 'scipy', 'sklearn', 'pandas'} & set(sys.modules))"
    command = [sys.executable, "-c", code, "-f", "auto", "-l", "l", "-r", "r", "in.pin"]
    assert subprocess.run(command, capture_output=True, check=True).stdout == b"\n"


@pytest.mark.parametrize(
    ("flags", "warning"),
    [
        ("--protein-decoy-pattern rev_ -z pepsin -c -g --spectral-counting-fdr 0.1", None),
        ("--no-schema-validation --no-analytics", None),
        ("-l l -L L", "-l and -L have no effect"),
        ("-Y -I concatenated", "-Y has no effect"),
        ("-n 3", "-n has no effect"),
        ("-U -r r", "-r has no effect beside -m"),
        ("-R", None),
    ],
)
def test_flags_that_change_no_result(run, flags, warning):
    save(made_up())
    run("-m expected in.pin")
    log = run(f"-m m {flags} -j in.pin")
    assert Path("m").read_text() == Path("expected").read_text()
    assert sorted(path.name for path in Path().iterdir()) == ["expected", "in.pin", "m"]
    assert warning in log if warning else "warning" not in log
    assert ("iteration 1:" in log) == (flags == "-R")


def test_inputs_among_flags_and_flags_in_a_file(run):
    save(made_up())
    Path("flags").write_text("-U -r r  # -U has no peptides\n-B B -RT -t 1\n")
    assert "-r gets the matches" in run("in.pin --parameter-file flags in.pin")
    assert (len(table("r")), len(table("B")), table("r")[0][-1]) == (1200, 600, "nan")
    Path("flags").write_text("--parameter-file flags")
    assert "names itself" in run("--parameter-file=flags in.pin", fails=True)


@pytest.mark.parametrize(
    "rows",
    [
        [],
        made_up(4),
        made_up()[::3],
        made_up()[2::3],
        made_up()[::3] + made_up(6)[2::3],
        with_cell(with_cell(made_up(), 4, "0"), 5, "0"),
    ],
    ids=["empty", "four", "no decoys", "no targets", "two decoys", "blank"],
)
def test_a_hopeless_run_writes_every_row_and_accepts_none(run, rows):
    save(rows)
    assert "warning" in run(f"{FRAGPIPE} in.pin")
    assert len(table("m")) + len(table("M")) == len(rows)
    assert all(float(row[2]) > 0.1 for row in table("m"))
    run("-o -f auto -l l -X x -Z -w w -J J --report page -r r in.pin")
    assert len(ElementTree.parse("x").find(f"{SPACE}psms")) == len(rows)
    run("-m m in.pin", fails=True)


def test_a_file_of_no_bytes(run):
    Path("in.pin").touch()
    assert "no matches" in run("-o -f auto -l l -X x -w w --report page -m m in.pin")
    assert Path("m").read_text().startswith("PSMId\tscore\t")


def test_unknown_metadata_and_a_repeated_feature_name(run):
    save(with_cell(made_up(), 3, "NaN"), HEADER.replace("noise", "score"))
    run("-Y -m m -w w in.pin")
    run("-Y -m again --static -W w in.pin")
    name, score, *_ = table("again")[0]
    features = next(row[4:6] for row in table("in.pin") if row[0] == name)
    weights = np.array(table("w")[4], float)
    assert float(score) == pytest.approx(weights @ np.array([*features, 1], float), abs=1e-4)


@pytest.mark.parametrize(
    ("rows", "flags", "cause"),
    [
        (with_cell(made_up(), 2, "0"), "", "values of ScanNr"),
        (made_up(), "-N 1", r"1 matches \(-N\)"),
        (made_up(), "-Q out", "-Q is not supported"),
        (made_up(), "--fido-protein", "not by Fido"),
        (made_up(), "-f in.pin", "not a FASTA file"),
        (made_up(), "-f auto -z knife", "enzyme must be"),
    ],
)
def test_the_true_cause_is_named(run, rows, flags, cause):
    save(rows)
    assert re.search(cause, run(f"-m m in.pin {flags}", fails=True))


def test_the_scale_holds_after_a_fallback(run):
    save(made_up())
    assert "score is used" in run("-Y -U -V noise -i 0 -m m -M M in.pin")
    assert np.median([float(row[1]) for row in table("M")]) == pytest.approx(-1, abs=1e-4)
    assert min(float(row[1]) for row in table("m") if float(row[2]) <= 0.01) == 0


def test_the_features_come_out_as_they_went_in(run):
    save([row + "\tsecond" for row in made_up()])
    run("-m m -J copy in.pin")
    run("-m again copy")
    assert table("again") == table("m")
    assert [float(row[4]) for row in table("copy")] == [float(row[4]) for row in table("in.pin")]


def test_text_that_waits_in_a_file_comes_back_the_same(run, monkeypatch):
    write_pin("in.pin", 6000)
    monkeypatch.setattr("rapids_tron._files.streams.BLOCK_BYTES", 1 << 16)
    words, outputs = "--repeats 1 -m m -B B -X x -Z -f auto -l l in.pin", []
    for held, at_once in ((1 << 30, 1 << 16), (50_000, 700)):
        monkeypatch.setattr("rapids_tron._rescore.store.HELD_BYTES", held)
        monkeypatch.setattr("rapids_tron._rescore.store.ROWS_AT_ONCE", at_once)
        run(words)
        outputs.append([Path(name).read_text() for name in "mBxl"])
    assert outputs[0] == outputs[1]


def test_the_xml_is_escaped_and_agrees_with_the_tables(run):
    rows = made_up()
    rows[0] = rows[0].replace("s0", 'a<b>&"c"\x01é') + "\tP&Q"
    rows[3] = with_cell(rows[3:4], 6, rows[0].split("\t")[6])[0]
    save(rows)
    run("-X x -Z -f auto -m m -M M -r r -l l in.pin")
    root = ElementTree.parse("x").getroot()
    psms = {psm.get(f"{SPACE}psm_id"): psm for psm in root.find(f"{SPACE}psms")}
    odd = psms['a<b>&"c"\ufffdé']
    assert [own.text for own in odd.findall(f"{SPACE}protein_id")] == ["P0", "P&Q"]
    for name, *numbers, peptide, _ in table("M"):
        assert [child.text for child in psms[name]][:3] == numbers
        assert psms[name].find(f"{SPACE}peptide_seq").get("seq") == peptide[2:-2]
        assert psms[name].get(f"{SPACE}decoy") == "true"
    ids = {own.get(f"{SPACE}peptide_id"): own.find(f"{SPACE}psm_ids") for own in root[2]}
    assert {own.text for own in ids[rows[0].split("\t")[6][2:-2]]} == {
        odd.get(f"{SPACE}psm_id"),
        "s3",
    }
    targets = [own for own in root[3] if own.get(f"{SPACE}decoy") == "false"]
    assert [own.get(f"{SPACE}protein_id") for own in targets] == [row[0] for row in table("l")]
    run("-X x -U -m m in.pin")
    assert [len(level) for level in ElementTree.parse("x").getroot()[1:]] == [600]


def test_psm_utils_reads_the_tables_and_msstitch_the_xml(run):
    from psm_utils.io.percolator import PercolatorTabReader

    save(made_up())
    run("-j in.pin -X perco.xml -N 500000 --decoy-xml-output -Y -m m")
    psms = PercolatorTabReader("m", score_column="score").read_file()
    assert [[psm.spectrum_id, psm.qvalue] for psm in psms] == [
        [r[0], float(r[2])] for r in table("m")
    ]
    msstitch = Path(sys.executable).with_name("msstitch")
    subprocess.run([msstitch, "splitperco", "-i", "perco.xml", "--protheaders", "rev_"], check=True)
    kept = ElementTree.parse("perco.xml_h0.xml").getroot()
    assert [len(kept.find(SPACE + level)) for level in ("psms", "peptides")] == [300, 300]


def test_yeast_proteins_reach_percolators(run):
    words = f"-Y -f auto -P decoy_ -l l -r r {data_file('percolator_yeast.pin')}"
    counts = [
        re.search(r"(\d+) target proteins", run(f"-S {seed} {words}"))[1] for seed in range(1, 6)
    ]
    assert np.mean(list(map(int, counts))) >= 337


@pytest.mark.parametrize(
    ("flags", "name"),
    [
        ("-f db", "COPY"),
        ("-f db -g", "BIG,COPY"),
        ("-f db -c", "COPY,PART"),
        ("-f db -c -g", "BIG,COPY,PART"),
        ("-f auto", None),
    ],
)
def test_duplicates_and_fragments(run, flags, name):
    a, b, c = "AAGGDDEK", "LLNNQQSR", "TTVVFFHK"
    fasta = f">BIG one\n{a}{b}\n{c}*\n\n>COPY\n{a}{b}{c}\n>PART\n{(a + b).lower()}\n>P0\nGGGGGGGK"
    Path("db").write_bytes(gzip.compress(fasta.replace("\n", "\r\n").encode()))
    found = f"-.{a}.L\tBIG\tCOPY\tPART", f"K.{b}.T\tBIG\tCOPY\tPART", "R.TT[80]VVFFHK.-\tBIG\tCOPY"
    save(
        made_up()
        + [f"x{at}\t1\t{999 + at}\t1\t{12 - at}\t0\t{own}" for at, own in enumerate(found)]
    )
    log = run(f"{flags} -l l -L L --spectral-counting-fdr 0.01 --report page -r r in.pin")
    groups = [[row[0], row[1], *row[4:]] for row in table("l") if not re.match(r"P\d", row[0])]
    assert groups == [[name, "1", "3", "3", f"{a} {b} TT[80]VVFFHK "]] * bool(name)
    assert "warning" not in log
    targets, decoys = ({row[0].removeprefix("rev_") for row in table(own)} for own in "lL")
    assert (len(targets | decoys), targets & decoys) == (200 + bool(name), set())
    assert f"<th>{table('l')[0][0]}</th>" in Path("page").read_text()


def test_a_wrong_prefix_and_a_foreign_database_get_a_word(run):
    save(made_up())
    Path("db").write_text(">other\nAAAAAAAK\n")
    log = run("-f db -P wrong_prefix_ -r r in.pin")
    assert "Check the decoy prefix" in log
    assert "No id of the FASTA" in log
    assert "ProteinId\tProteinGroupId\tq-value\tposterior_error_prob\tpeptideIds" in log
