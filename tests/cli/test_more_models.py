"""`train` and `predict` with a family, Crammer-Singer and one class; and what they do with text."""

import csv
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from liblinear import liblinearutil
from sklearn import datasets
from statsmodels.genmod.families import Binomial, Poisson
from statsmodels.genmod.families.links import CLogLog
from support import ROOT, data_file

import rapids_tron
from rapids_tron import load_model


@pytest.fixture
def claims(cli):
    random = np.random.default_rng(0)
    table = pd.DataFrame({"age": random.normal(size=500), "years": random.normal(size=500) / 3})
    table["area"] = random.choice(["north", "south"], 500)
    table["n"] = random.poisson(np.exp(table.age / 3 + table.years + (table.area == "north")))
    table.to_csv("claims.csv", index=False)
    return table


def test_a_family_with_an_offset(cli, claims):
    cli("train", "--family", "poisson", "--offset", "years", "--label", "n", "claims.csv", "model")
    truth = smf.glm("n ~ age + area", claims, family=Poisson(), offset=claims.years).fit()
    cli("predict", "--offset", "years", "claims.csv", "model", "means")
    np.testing.assert_allclose(np.loadtxt("means"), truth.mu, rtol=1e-5)
    assert "--rates" in cli("predict", "claims.csv", "model", "rates", fails=True)
    cli("predict", "--rates", "claims.csv", "model", "rates")
    rates = truth.mu / np.exp(claims.years)
    np.testing.assert_allclose(np.loadtxt("rates"), rates, rtol=1e-5)
    found = load_model("model").predict(claims[["age", "area"]], offset=0)
    np.testing.assert_allclose(found, rates, 1e-5)


def test_two_words_no_exposure_and_rows_with_no_label(cli, claims):
    claims = claims.assign(any=np.where(claims.n > 0, "Yes", "No"))
    claims.loc[:4, "years"] = -np.inf
    claims.to_csv("words.csv", index=False)
    flags = "--family binomial --link cloglog --offset years --ignore n --label any".split()
    cli("train", *flags, "words.csv", "model")
    claims.assign(any=claims["any"].mask(claims.index % 3 == 0)).to_csv("new.csv", index=False)
    assert "Mean squared error" in cli("predict", "--offset", "years", "new.csv", "model", "out")
    exposed, family = claims[5:].assign(y=1.0 * (claims.n > 0)), Binomial(CLogLog())
    truth = smf.glm("y ~ age + area", exposed, family=family, offset=exposed.years).fit()
    np.testing.assert_allclose(np.loadtxt("out"), [*[0] * 5, *truth.mu], rtol=1e-4)


def test_a_bad_label_beside_missing_ones_is_named_by_its_line(cli, claims):
    cli("train", "--family", "poisson", "--label", "n", "claims.csv", "model")
    claims.assign(n=["", "1", "inf", *claims.n[3:]]).to_csv("new.csv", index=False)
    assert "line 4" in cli("predict", "new.csv", "model", "out", fails=True)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--offset years", "--offset needs --family"),
        ("--family poisson -c 2", "takes no -c"),
        ("--family poisson --link probit", "probit"),
        ("--family poisson --offset yeers", "yeers"),
        ("--family gamma", "row"),
    ],
)
def test_what_a_family_refuses(cli, claims, flags, cause):
    assert cause in cli("train", *flags.split(), "--label", "n", "claims.csv", "model", fails=True)
    assert not Path("model").exists()


@pytest.mark.parametrize(
    ("flags", "n_classes"),
    [("-s 4", 10), ("-s 4 -B 2 -w3 4", 10), ("-s 4", 2), ("-s 21 -n 0.2", 1)],
)
def test_files_agree_with_liblinear_both_ways(cli, flags, n_classes):
    X, y = datasets.load_digits(return_X_y=True)
    X, y = X[:600] / 16, (y[:600] * 7 + 3) % n_classes + (n_classes == 1)
    datasets.dump_svmlight_file(X, y, "data", zero_based=False)
    labels, rows = liblinearutil.svm_read_problem("data")
    liblinearutil.save_model("theirs", liblinearutil.train(labels, rows, f"{flags} -e 1e-7 -q"))
    cli("train", "-q", "-e", 1e-7, *flags.split(), "data", "ours")
    scores = []
    for name in ("ours", "theirs"):
        expected, _, own = liblinearutil.predict(labels, rows, liblinearutil.load_model(name), "-q")
        cli("predict", "data", name, "found")
        is_clear = np.ptp(np.sort(np.c_[own, np.zeros(len(y))])[:, -2:], axis=1) > 1e-6  # no tie
        np.testing.assert_array_equal(np.loadtxt("found")[is_clear], np.array(expected)[is_clear])
        scores.append(np.array(own))
    np.testing.assert_allclose(*scores, atol=5e-3 * abs(scores[1]).max())


def test_rows_with_no_label_are_skipped_when_asked(cli):
    table = pd.read_csv(path := data_file("life_expectancy.csv"))
    label = next(name for name in table if name.startswith("Life"))
    words = "train", "-s", 11, "--label", label
    assert "--skip-unlabelled" in cli(*words, path, "model", fails=True)
    cli(*words, "--skip-unlabelled", path, "model")
    table.dropna(subset=label).to_csv("whole.csv", index=False)
    cli(*words, "whole.csv", "expected")
    np.testing.assert_allclose(load_model("model").coef_, load_model("expected").coef_, 1e-6, 1e-9)


def test_a_level_in_another_case_is_named(cli, claims):
    cli("train", "-s", 11, "--label", "n", "claims.csv", "model")
    claims.replace("north", "North ").to_csv("new.csv", index=False)
    assert re.search("warning.*North.*north", cli("predict", "new.csv", "model", "out.csv"))


def test_no_cell_of_a_prediction_is_a_formula(cli, claims):
    names = ["a,=1+1", 'say "b"\n=2']
    claims.assign(n=np.where(claims.n > 1, *names)).to_csv("claims.csv", index=False)
    cli("train", "-s", 0, "--label", "n", "claims.csv", "model")
    for flags in ([], ["-b", 1], ["-b", 1, "--keep", "area"]):
        cli("predict", *flags, "claims.csv", "model", "out.csv")
        with Path("out.csv").open(newline="") as file:
            rows = list(csv.reader(file))
        assert len(rows) == len(claims) + bool(flags)
        assert not any(cell.startswith("=") for row in rows for cell in row)


def test_there_is_one_version(cli):
    assert rapids_tron.__version__ in cli("--version")
    recipe = (ROOT / "conda/recipes/rapids-tron/recipe.yaml").read_text()
    assert re.search(rf'version: "?{re.escape(rapids_tron.__version__)}\b', recipe)
