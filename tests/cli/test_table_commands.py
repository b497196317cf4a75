"""Tables as people have them, and the files that the commands write."""

import csv
import gzip
import os
import signal
import subprocess
import sys
import time
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose
from support import data_file

from rapids_tron import load_model

pytestmark = pytest.mark.numpy
COMMAND = [sys.executable, "-m", "rapids_tron"]
PLAIN = pd.DataFrame({"a": [-2, -1, 1, 2], "b": [0.5, 0.0, 0.0, 0.5], "y": [0, 0, 1, 1]})
MIXED = "town,age,rooms,y\nBad Ems,22.5,1,0\nKöln,,2,1\n,26,5+,1\nKöln,NA,5+,0\nBad Ems,1035,1,0\n"


@pytest.fixture
def train(cli):
    def run(content, *flags, **options):
        if content is not None:
            Path("data").write_bytes(content.encode() if isinstance(content, str) else content)
        return cli("train", "-s", 0, "-B", 1, "-e", 1e-9, *flags, "data", "model", **options)

    return run


@pytest.fixture
def predict(cli):
    def run(content, *flags, **options):
        Path("test").write_text(content)
        said = cli("predict", *flags, "test", "model", "out", **options)
        return said, Path("out").read_text().splitlines() if not options else None

    return run


def test_it_says_how_it_read_each_column(train):
    said = train(MIXED, "--label", "y")
    assert "Numbers with missing values, which are read as the mean: age (2 missing)\n" in said
    assert "Categories: town (3 levels), rooms (3 levels)\n" in said
    assert not train(MIXED, "-q", "--label", "y")
    assert load_model("model").coef_names_[:4].tolist() == [
        "age",
        "town=Bad Ems",
        "town=Köln",
        "town=<null>",
    ]


@pytest.mark.parametrize(
    "content",
    [
        MIXED.replace(",", ";").replace("22.5", "22,5").replace("1035", "1.035").encode("utf-16"),
        MIXED.replace(",", "\t").replace("\n", "\r\n").replace("NA", "#N/A").encode("cp1252"),
        "Survey of 2024\n\n" + MIXED.replace(",", " , ").replace("Köln", '"Köln"'),
        pa.compress(MIXED.encode(), "zstd", asbytes=True),
    ],
    ids=["semicolons", "windows", "padded", "zstd"],
)
@pytest.mark.filterwarnings("ignore:.*Windows-1252")
def test_other_spellings_give_the_same_model(train, content):
    train(MIXED, "--label", "y")
    first = load_model("model")
    train(content, "--label", "y")
    assert load_model("model").coef_names_.tolist() == first.coef_names_.tolist()
    assert_allclose(load_model("model").coef_, first.coef_)


@pytest.mark.filterwarnings("default")
def test_levels_that_may_be_misspelt(train, predict):
    assert "'Bad Ems' and 'bad ems.' differ only" in train(
        MIXED + "bad ems.,1,1,0\n", "--label", "y"
    )
    assert (
        "'town', 3 of 5 rows have a level that"
        in predict(MIXED.replace("\n,", "\nKöln,").replace("ö", "oe"))[0]
    )


def test_the_search_for_c_takes_any_column(train):
    assert "Best C" in train(MIXED + MIXED.partition("\n")[2], "--label", "y", "-C", "-v", 2)


def test_a_table_of_text_alone(train, predict):
    rows = "red,Route 66,yes\nblue,High St,no\nred,High St,yes\nblue,Route 66,no\n"
    for content in (rows, "colour,road,ok\n" + rows):
        train(content, "--label", -1)
        assert "100% (4/4)" in predict(content)[0]


def test_all_problems_come_at_once(train):
    rows = [f"{n},{n}.5,${n},x,{n % 2}" for n in range(30)]
    rows[3], rows[7], rows[9] = "three,3,$3,x,1", "7,inf,$7,x,1", "9,9,$9,x,"
    said = train("\n".join(["a,b,c,d,y", *rows]), "--label", "y", fails=True)
    for problem in (
        "line 5: 'three' in column 'a'",
        "line 9: 'inf'",
        "line 2: '$0'",
        "line 11: column 'y'",
    ):
        assert problem in said


def test_numbers_as_levels(train, predict):
    train(
        "zip,shop,y\n01,1,0\n1,2,1\n01,1.0,0\n1,,1\n", "--label", "y", "--categorical", "zip,shop"
    )
    assert load_model("model").coef_names_.tolist() == [
        "zip=01",
        "zip=1",
        "shop=1",
        "shop=2",
        "shop=<null>",
    ]
    assert predict("zip,shop\n1,new\n9,1\n9,2\n")[1] == ["1", "0", "1"]
    assert "no feature" in train(None, "--label", "y", "--categorical", "y", fails=True)


@pytest.mark.parametrize(
    "labels", [("01", "02"), (str(2**53 + 1), str(2**64 + 1)), ("1", "3+"), ("1", "none")]
)
def test_labels_stay_as_the_file_has_them(train, predict, labels):
    train("a,y\n-2,{0}\n-1,{0}\n1,{1}\n2,{1}\n".format(*labels), "--label", "y")
    said, lines = predict(f"a,y\n-2,{labels[0]}\n-3,{labels[0]}\n")
    assert ("100%" in said, lines) == (True, [labels[0]] * 2)


@pytest.mark.filterwarnings("default")
def test_labels_of_another_file(train, predict):
    train("a,y\n-2,low\n2,high\n", "--label", "y")
    assert predict("a,y\n-2,Low.\n2,high.\n")[0] == "Accuracy = 100% (2/2)\n"
    assert "does not know the labels medium" in predict("a,y\n-2,low\n2,medium\n")[0]
    assert "line 4: the label 'l' stands alone" in train(
        "a,y\n1,0\n2,1\n3,l\n4,1\n", "--label", "y"
    )


@pytest.mark.filterwarnings("default")
def test_one_record_a_row_and_no_formula(train, predict):
    train('a,b,y\n5,0,New York\n0,5,"two\nlines"\n-5,-5,=1+1\n', "--label", "y")
    said, lines = predict("a,b\n5,0\n0,5\n-5,-5\n", "-b", 1)
    rows = list(csv.reader(lines, delimiter=" "))
    assert [row[0] for row in rows] == ["labels", "New York", "two\\nlines", "'=1+1"]
    assert ({len(row) for row in rows}, "formula" in said) == ({4}, True)
    assert predict("a,b\n5,0\n")[1] == ["New York"]


@pytest.mark.filterwarnings("default")
def test_columns_by_position(train, predict):
    assert "index" not in train("a,b\nCAT,1,0\nDOG,3,1\n", "--label", 0)
    assert load_model("model").classes_.tolist() == ["CAT", "DOG"]
    assert "left out as an index" in train(PLAIN.to_csv(), "--label", 3)
    assert load_model("model").feature_names_in_.tolist() == ["a", "b"]
    train(PLAIN.to_csv(header=False), "--label", -1, "--ignore", 0)
    assert predict("7,-2,0\n8,2,0\n")[1] == ["0", "1"]
    train(PLAIN.to_csv(index=False), "--label", "y", "--model-format", "liblinear")
    assert "has no column names" in predict("b,a,y\n0,-2,0\n", "--label", "y")[0]
    assert "no categorical" in train(
        MIXED, "--label", "y", "--model-format", "liblinear", fails=True
    )


@pytest.mark.parametrize("name", [None, "row", "__null_dask_index__"])
def test_a_stored_index_is_no_feature(train, name):
    frame = PLAIN.set_index(pd.Index([9, 3, 5, 1], name=name))
    train(frame.to_parquet(), "--label", -1)
    assert load_model("model").feature_names_in_.tolist() == ["a", "b"]
    os.remove("data"), os.mkdir("data"), frame.to_parquet("data/0.parquet")
    train(None, "--label", "y")
    assert load_model("model").feature_names_in_.tolist() == ["a", "b"]


def test_folders(train, predict):
    pl.from_pandas(PLAIN).write_parquet("data", partition_by="y")
    Path("data/_SUCCESS").touch()
    pq.write_table(pa.table({"a": [-1.5], "b": pa.array([0], pa.int8())}), "data/y=0/more.parquet")
    train(None, "--label", "y")
    assert "100% (4/4)" in predict(PLAIN.to_csv(index=False))[0]
    PLAIN[["a"]].to_parquet("data/y=0/0.parquet")
    assert "y=0/0.parquet: this part lacks the column 'b'" in train(
        None, "--label", "y", fails=True
    )


def test_lists_dictionaries_and_zip_files(train, cli):
    frame = pl.DataFrame(
        {"v": [[-1.0, 0], [1.0, 0]], "y": pl.Series(["n", "p"], dtype=pl.Categorical)}
    )
    with zipfile.ZipFile("data", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("inner.arrow", frame.write_ipc(None).getvalue())
    assert "Lists: v (2 numbers)" in train(None, "--label", "y")
    assert "100% (2/2)" in cli("predict", "data", "model", "out")
    assert "looks like a table: give --label" in train("5.1,3.5,cat\n", fails=True)


@pytest.mark.filterwarnings("default")
def test_a_label_that_is_an_id_is_predicted_in_blocks(train, predict, monkeypatch):
    rows = "a,y\n" + "".join(f"{n - 20},{n}\n" for n in range(40))
    assert "40 classes in 40 rows, so it looks like an id" in train(rows, "--label", "y")
    whole = predict(rows, "-b", 1)
    monkeypatch.setattr("rapids_tron._cli.predict.BLOCK_VALUES", 120)
    assert predict(rows, "-b", 1) == whole


def test_what_memory_cannot_hold_is_refused_early(train, monkeypatch):
    for module in ("_runtime.host_memory", "_files.streams"):
        monkeypatch.setattr(f"rapids_tron.{module}.free_bytes", lambda: 3e8)
    assert "99,999,999 columns needs at least 7.2 GB" in train("1 1:1\n-1 99999999:1\n", fails=True)
    rows = gzip.compress(b"1,0\n" * (1 << 20)) * 20
    assert "data: it expands to more than" in train(rows, "--label", 1, fails=True)
    monkeypatch.setattr("rapids_tron._files.streams.MAX_EXPANDED_BYTES", 1 << 20)
    assert "data: it expands over 500 times" in train(rows, "--label", 1, fails=True)
    monkeypatch.setattr("rapids_tron._files.delimited.MAX_COLUMNS", 2)
    assert "3 columns, and the limit is 2" in train("1,2,0\n", "--label", 1, fails=True)


def test_outputs_that_cannot_be_written(train, cli):
    train(PLAIN.to_csv(index=False), "--label", "y")
    assert "/dev/full: No space" in cli("predict", "data", "model", "/dev/full", fails=True)
    os.chmod("model", 0o444)
    assert "model: the file is read-only" in train(None, "--label", "y", fails=True)


def test_standard_output_by_its_path_and_a_hangup(train):
    train(PLAIN.to_csv(index=False), "--label", "y")
    Path("log").write_text("kept\n")
    with open("log", "a") as log:
        subprocess.run(
            [*COMMAND, "predict", "data", "model", "/dev/stdout"], stdout=log, check=True
        )
    assert Path("log").read_text() == "kept\n0\n0\n1\n1\n"
    inherited = signal.signal(signal.SIGHUP, signal.SIG_DFL)  # which under nohup is to ignore it
    process = subprocess.Popen([*COMMAND, "train", "-", "other"], stdin=subprocess.PIPE)
    signal.signal(signal.SIGHUP, inherited)
    with process:
        while not list(Path().glob(".*.part")):
            assert process.poll() is None
            time.sleep(0.05)
        process.send_signal(signal.SIGHUP)
        assert process.wait() == 128 + signal.SIGHUP
    assert not list(Path().glob(".*.part"))


@pytest.mark.filterwarnings("default")
def test_rescorings_text_stays_text(cli):
    random, n = np.random.default_rng(0), 1200
    label = np.tile([1, -1], n // 2)
    ids = ["=1+1", "a\tb", "c\nd", "-1", "+1", "@SUM(A1)", *map(str, range(n - 6))]
    columns = {
        "SpecId": ids,
        "Label": label,
        "ScanNr": np.arange(n),
        "#hits": random.normal(size=n) + 2 * label,
    }
    columns |= {"=f\tg": random.normal(size=n), "Peptide": [f"-.M[+16]{i}.R" for i in range(n)]}
    pq.write_table(pa.table(columns | {"Proteins": [["p", "=q"]] * n}), "pin")
    said = cli("rescore", "-i", 1, "--repeats", 1, "-U", "-m", "t", "-M", "d", "-w", "w", "pin")
    assert ("formula" in said, "written as spaces" in said) == (True, True)
    rows = [line.split("\t") for name in "td" for line in Path(name).read_text().splitlines()[1:]]
    assert {row[0] for row in rows} == {"'=1+1", "a b", "c d", "-1", "+1", "'@SUM(A1)", *ids[6:]}
    assert {(row[4][:8], *row[5:]) for row in rows} == {("-.M[+16]", "p", "'=q")}
    cli("rescore", "-U", "-W", "w", "--static", "pin")


@pytest.mark.parametrize(
    ("name", "test", "flags", "least"),
    [
        ("adult.data", "adult.test", "--label target", 85),
        ("telco.csv", "telco.csv", "--label Churn --ignore customerID", 80),
        ("penguins.csv", "penguins.csv", "--label species", 98),
    ],
)
def test_public_tables(cli, name, test, flags, least):
    assert "warning" not in cli("train", *flags.split(), data_file(name), "model")
    assert float(cli("predict", data_file(test), "model", "out").split()[2][:-1]) >= least
