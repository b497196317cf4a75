import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from invariances import ill_scaled
from numpy.testing import assert_allclose
from support import problem

from rapids_tron import LinearSVC, LogisticRegression, load_model, save_model

X, Y = problem(n_columns=3)
FRAME = pd.DataFrame(
    {"id": np.arange(300), "a": X[:, 0], "clicked": np.array(["no", "yes"])[Y], "b": X[:, 1]}
)


@pytest.mark.parametrize("name", ["events.parquet", "events.csv", "folder"])
def test_tables_are_matched_by_name(cli, name):
    Path("folder").mkdir()
    FRAME.to_parquet("events.parquet")
    FRAME.to_parquet("folder/part.parquet")
    FRAME.to_csv("events.csv", index=False, sep=";", decimal=",")
    cli(
        "train",
        "-s",
        0,
        "-B",
        1,
        "-R",
        "-e",
        1e-8,
        "-wyes",
        2,
        "--label",
        "clicked",
        "--ignore",
        "id",
        name,
    )
    model = load_model(f"{name}.model")
    truth = LogisticRegression(tol=1e-8, class_weight={"yes": 2}).fit(
        FRAME[["a", "b"]], FRAME["clicked"]
    )
    assert_allclose(
        model.predict_proba(FRAME[["a", "b"]]), truth.predict_proba(FRAME[["a", "b"]]), atol=1e-6
    )
    expected = truth.predict(FRAME[["a", "b"]]).tolist()
    FRAME[["b", "clicked", "a"]].to_csv("reordered.tsv", sep="\t", index=False)
    FRAME[["b", "a"]].to_csv("unlabelled.csv", index=False)
    FRAME.to_csv("bare.csv", header=False, index=False)
    for test in ("reordered.tsv", "unlabelled.csv", "bare.csv"):
        summary = cli("predict", test, f"{name}.model", "out")
        assert Path("out").read_text().split() == expected
        assert summary.startswith("Accuracy") != (test == "unlabelled.csv")
    FRAME[["a", "id"]].to_csv("short.csv", index=False)
    assert "['b'] are missing" in cli("predict", "short.csv", f"{name}.model", "out", fails=True)


def test_label_by_position_and_a_model_from_python(cli):
    np.savetxt("data.tsv", np.column_stack([Y, X]), delimiter="\t")
    cli("train", "--label", 0, "--model-format", "liblinear", "data.tsv", "first")
    save_model(model := LinearSVC(fit_intercept=False).fit(X, Y), "second")
    for name in ("first", "second"):
        assert f"{100 * model.score(X, Y):g}%" in cli(
            "predict", "--label", 0, "data.tsv", name, "out"
        )


@pytest.mark.parametrize("model_format", ["liblinear", "native"])
def test_zero_based_pair_does_not_shift(cli, model_format):
    Path("train").write_text("1 0:1\n-1 1:1\n1 2:1\n")
    Path("test").write_text("-1 1:1\n1 2:1 7:9\n")
    cli("train", "--model-format", model_format, "train", "model")
    assert "100% (2/2)" in cli("predict", "test", "model", "out")
    assert "100% (3/3)" in cli("predict", "train", "model", "out")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("train -s 4 -n 0.5 good model", "-n"),
        ("train -s 9 good model", "-s 9 is unknown"),
        ("train -c -1 good model", "'-1' is not a positive number"),
        ("train -R good model", "-R needs -B 1"),
        ("train -p 1 good model", "-p applies only to regression"),
        ("train -w1 x good model", "-w1 x is not a label and a weight"),
        ("train --label y good model", "table options do not apply"),
        ("train --device-memory-limit lots good model", "device_memory_limit"),
        ("train bad model", "bad, line 2: the value in '1:x'"),
        ("train halves model", "halves, line 1: the class label '0.5'"),
        ("train absent model", "absent: No such file"),
        ("train table.csv model", "give --label, one of the columns a, y"),
        ("train --label z table.csv model", "there is no column 'z'"),
        ("train good nowhere/model", "nowhere/model: No such file"),
        ("train good good", "good is named twice"),
        ("predict good good model", "good, line 1: this is not a model file"),
        ("predict -b 1 good svm model", "only supported for logistic regression"),
        ("predict bad svm model", "bad, line 2"),
    ],
)
def test_failure_is_one_line_and_loses_nothing(cli, words, message):
    files = {"good": "1 1:1\n-1 2:1\n", "bad": "1 1:1\n1 1:x\n", "halves": "0.5 1:1\n"}
    for name, text in (files | {"table.csv": "a,y\n1,0\n", "model": "earlier"}).items():
        Path(name).write_text(text)
    cli("train", "good", "svm")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert message in cli(*words.split(), fails=True)
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_help_imports_nothing_heavy_and_has_examples():
    command = [sys.executable, "-X", "importtime", "-m", "rapids_tron", "train", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "rapids-tron train -s 0" in done.stdout
    assert "numpy" not in done.stderr


@pytest.mark.gpu
def test_train_on_the_device(cli):
    FRAME.to_parquet("events.parquet")
    words = "train -q -e 1e-8 -s 2 --label clicked --ignore id events.parquet".split()
    cli(*words, "gpu.model", "--backend", "gpu")
    cli(*words, "cpu.model")
    assert_allclose(load_model("gpu.model").coef_, load_model("cpu.model").coef_, rtol=1e-6)
    too_small = "--backend", "gpu", "--device-memory-limit", "1kB"
    assert "does not fit" in cli(*words, *too_small, fails=True)


def test_the_thread_count_reaches_arrow():
    code = "from rapids_tron._cli.main import main; main()\n"
    code += "import pyarrow; print(pyarrow.cpu_count())"
    command = [sys.executable, "-c", code, "train", "-m", "7", "-v", "2", "absent"]
    assert subprocess.run(command, capture_output=True, text=True).stdout == "7\n"


@pytest.mark.parametrize("solver", [0, 2])
def test_a_huge_cell_does_not_satisfy_the_gradient_rule_at_once(cli, solver):
    case = ill_scaled("huge_cells", "logistic" if solver == 0 else "hinge", "narrow", 1, 1.0)
    pd.DataFrame(case.X.astype("f4"), columns=list("abcde")).assign(y=case.y).to_parquet(
        "in.parquet"
    )
    cli("train", "-q", "-s", solver, "-B", 1, "-R", "--label", "y", "in.parquet", "model")
    assert case.gap(load_model("model")) < 0.01


def test_train_keeps_float64_coefficients_where_float32_would_spoil_them(cli):
    case = ill_scaled("float32_with_offsets", "squares", "narrow", 1, 1.0)
    pd.DataFrame(case.X, columns=list("abcde")).assign(y=case.y).to_parquet("in.parquet")
    cli("train", "-q", "-s", 11, "-p", 0, "-B", 1, "-R", "--label", "y", "in.parquet", "model")
    assert case.gap(load_model("model")) < 1e-4
