"""`train` and `predict` against LIBLINEAR's own programs."""

import re
import subprocess
from pathlib import Path

import numpy as np
import pytest
from sklearn import datasets
from support import data_file, objective, program

from rapids_tron import load_model, load_svmlight


def liblinear(name, *words):
    command = [program(f"liblinear-{name}"), *map(str, words)]
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout


def sample(name):
    """A training and a test file. LIBLINEAR refuses an index 0, so indices start at 1."""
    if name == "a9a":
        return data_file("a9a"), data_file("a9a.t")
    if name == "w8a":  # nor does it take this file's blank last line
        Path("train").write_text(data_file("w8a").read_text().rstrip() + "\n")
        return "train", "train"
    if name == "rcv1_small":
        X, y, X_test, y_test = load_svmlight(data_file(f"{name}.train"), data_file(f"{name}.test"))
    else:
        X, y = getattr(datasets, f"load_{name}")(return_X_y=True)
        X, y = (X / 16, (y * 7 + 3) % 10) if name == "digits" else (X, y)
        X, y, X_test, y_test = X[::2], y[::2], X[1::2], y[1::2]
    datasets.dump_svmlight_file(X, y, "train", zero_based=False)
    datasets.dump_svmlight_file(X_test, y_test, "test", zero_based=False)
    return "train", "test"


@pytest.mark.parametrize("flags", ["-s 0", "-s 0 -B 2 -w1 3", "-s 2 -w1 0.5", "-B 1"])
@pytest.mark.parametrize("name", ["a9a", "w8a", "rcv1_small", "digits"])
def test_models_and_predictions_are_interchangeable(cli, name, flags):
    train, test = sample(name)
    cli("train", "-q", *flags.split(), train, "ours")
    liblinear("train", "-q", *flags.split(), train, "theirs")
    assert (
        Path("ours").read_text().split("\nw\n")[0] == Path("theirs").read_text().split("\nw\n")[0]
    )
    for model in ("ours", "theirs"):
        for options in ([], ["-b", "1"]) if "-s 0" in flags else ([],):
            summary = liblinear("predict", *options, test, model, "expected")
            assert cli("predict", *options, test, model, "found") == summary
            assert Path("found").read_text() == Path("expected").read_text()


@pytest.mark.parametrize(
    "flags", ["-s 0 -B 3 -w1 2", "-s 2 -B 1 -w3 4 -w0 0.2", "-s 11 -B 2 -p 9 -c 3"]
)
def test_same_optimum(cli, flags):
    train, test = sample("diabetes" if "-s 11" in flags else "digits")
    cli("train", "-e", "1e-9", *flags.split(), train, "ours")
    liblinear("train", "-e", "1e-9", *flags.split(), train, "theirs")
    ours, theirs = load_model("ours"), load_model("theirs")
    np.testing.assert_allclose(ours._coefficients(), theirs._coefficients(), atol=1e-3, rtol=1e-5)
    assert cli("predict", test, "theirs", "found") == liblinear(
        "predict", test, "theirs", "expected"
    )
    np.testing.assert_allclose(np.loadtxt("found"), np.loadtxt("expected"), rtol=1e-12)


@pytest.mark.parametrize("name", ["a9a", "w8a", "rcv1_small"])
@pytest.mark.parametrize(("solver", "eps"), [(0, 0.1), (0, 0.001), (2, 0.01)])
def test_stopping_rule(cli, name, solver, eps):
    train = sample(name)[0]
    log = cli("train", "-s", solver, "-c", 4, "-e", eps, train, "model")
    (X, y), w = load_svmlight(train), load_model("model").coef_[0]
    y = np.where(y > 0, 1, -1)

    def gradient_norm(w):
        margins = y * (X @ w)
        slopes = 2 * np.maximum(0, 1 - margins) if solver else 1 / (1 + np.exp(margins))
        return np.linalg.norm(w - 4 * X.T @ (y * slopes))

    share = min(np.mean(y > 0), np.mean(y < 0))
    assert gradient_norm(w) <= eps * share * gradient_norm(0 * w)
    line = (
        r"iter [ \d]\d act \S+ pre \S+ delta \S+ f \S+ \|g\| \S+ CG [ \d]{3}|cg reaches .* boundary"
    )
    assert all(re.fullmatch(line, text) for text in log.splitlines())


@pytest.mark.parametrize("name", ["a9a", "rcv1_small"])
@pytest.mark.parametrize("solver", [1, 7])
@pytest.mark.kernels
def test_dual_solvers_objective_is_not_worse(cli, name, solver):
    train = sample(name)[0]
    cli("train", "-s", solver, train, "ours")
    liblinear("train", "-s", solver, train, "theirs")
    data = load_svmlight(train)
    assert objective(load_model("ours"), *data) <= objective(load_model("theirs"), *data) * (
        1 + 1e-6
    )


def figures(text):
    return [float(number) for number in re.findall(r"= ([-\d.e+]+)", text)]


@pytest.mark.parametrize(
    ("name", "flags", "noise"),
    [("a9a", "-s 0", 0.003), ("digits", "-s 2", 0.02), ("diabetes", "-s 11 -B 1", 0.1)],
)
def test_cross_validation_and_search_agree_within_noise(cli, name, flags, noise):
    words = ["-q", *flags.split(), sample(name)[0]]
    ours, theirs = cli("train", "-v", 5, *words), liblinear("train", "-v", 5, *words)
    assert re.sub(r"= .*", "", ours) == re.sub(r"= .*", "", theirs)
    assert figures(ours) == pytest.approx(figures(theirs), rel=noise)
    if name != "a9a":
        ours, theirs = cli("train", "-C", *words), liblinear("train", "-C", *words)
        assert figures(ours)[-1] == pytest.approx(figures(theirs)[-1], rel=noise)
    assert not list(Path().glob("*.model"))


@pytest.mark.parametrize("flags", ["-s 3", "-s 5", "-s 6", "-s 13 -p 9"])
def test_l1_penalties_and_losses(cli, flags):
    train, test = sample("diabetes" if "-s 13" in flags else "a9a")
    words = [*flags.split(), "-q", "-B", 1, "-c", 30 if "-s 13" in flags else 0.01, "-e", 1e-6]
    cli("train", *words, train, "ours")
    liblinear("train", *words, train, "theirs")
    heads = {Path(name).read_text().split("\nw\n")[0] for name in ("ours", "theirs")}
    assert len(heads) == 1
    assert cli("predict", test, "ours", "found") == liblinear("predict", test, "ours", "expected")
    X, y = load_svmlight(train)

    def value(model):
        w, z = np.append(model.coef_, model.intercept_), X @ model.coef_.ravel() + model.intercept_
        hinge = np.maximum(1 - y * z, 0)
        return {
            "3": w @ w / 2 + 0.01 * hinge.sum(),
            "5": abs(w).sum() + 0.01 * hinge @ hinge,
            "6": abs(w).sum() + 0.01 * np.logaddexp(0, -y * z).sum(),
            "13": w @ w / 2 + 30 * np.maximum(abs(z - y) - 9, 0).sum(),
        }[flags.split()[1]]

    ours, theirs = load_model("ours"), load_model("theirs")
    assert -1e-4 < value(ours) / value(theirs) - 1 < 1e-7
    if flags == "-s 6":  # equal columns may share their coefficient in any way
        owners = np.unique(X.toarray(), axis=1, return_inverse=True)[1]
        is_zero = [np.bincount(owners, abs(model.coef_[0])) == 0 for model in (ours, theirs)]
        assert (is_zero[0] == is_zero[1]).all()
