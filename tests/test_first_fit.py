"""No silent waits: small inputs need no compiler, larger ones say so, and `compile` is enough."""

import functools
import os
import pty
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from sklearn.utils.estimator_checks import parametrize_with_checks
from support import ROOT, data_file, problem
from test_examples import python_of

from rapids_tron import LinearSVC, LinearSVR, LogisticRegression, LogisticRegressionCV
from rapids_tron._runtime import cache

COUNT = "\nfrom rapids_tron._runtime.cache import notice; print('compiled', notice.n_passes)"
SMALL = """
import scipy.sparse as sp
from sklearn.datasets import load_breast_cancer, load_digits, load_iris
from rapids_tron import LinearSVC, LinearSVR, LogisticRegression
text = sp.random(600, 30_000, 0.001, "csr", random_state=0), [0, 1, 2] * 200
tables = [load(return_X_y=True) for load in (load_breast_cancer, load_iris, load_digits)]
for X, y in (text, *tables):
    LogisticRegression().fit(X, y).predict_proba(X)
    for kind in (LinearSVC, LinearSVR):
        kind(C=0.01).fit(X, y).score(X, y)
"""


def python(code, folder, **environment):
    variables = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    command = [sys.executable, "-c", code + COUNT]
    done = subprocess.run(
        command, cwd=folder, env=variables | environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return int(done.stdout.split()[-1]), done.stderr


def test_small_inputs_compile_nothing(tmp_path):
    assert python(SMALL, tmp_path, NUMBA_CACHE_DIR=str(tmp_path)) == (0, "")


@pytest.mark.numpy
@parametrize_with_checks([LogisticRegression(), LinearSVC(), LinearSVR()])
def test_scikit_learns_checks_of_small_inputs(estimator, check):
    check(estimator)


@pytest.mark.pairwise
@pytest.mark.numpy
@pytest.mark.parametrize("kind", [LogisticRegression, LinearSVC, LogisticRegressionCV])
@pytest.mark.parametrize("n_classes", [2, 3])
@pytest.mark.parametrize(("n_columns", "density"), [(6, None), (100, 0.02), (2500, 0.01)])
def test_numpy_finds_the_model_of_the_kernels(monkeypatch, kind, n_classes, n_columns, density):
    X, y = problem(200, n_columns, n_classes, density)
    X = X if density else pd.DataFrame(X).astype({0: "f4", 1: "i1"})
    options = {"Cs": [0.1, 1], "cv": 2} if kind is LogisticRegressionCV else {}
    model = kind(tol=1e-7, class_weight="balanced", **options)
    scores = model.fit(X, y).decision_function(X)
    monkeypatch.setattr("rapids_tron._host.reference.MAX_VALUES", 0)
    assert_allclose(scores, model.fit(X, y).decision_function(X), atol=1e-5)


@pytest.mark.numpy
def test_numpy_names_bad_values_and_leaves_the_data_alone():
    X, y = problem(50, 4, density=0.9)
    X = sp.csr_array((X.data, X.indices[::-1].copy(), X.indptr))  # unsorted, with repeats
    before, model = X.indices.copy(), LinearSVC().fit(X, y)
    assert (X.indices == before).all()
    X.data[X.indptr[7]] = np.inf
    for call in (lambda: model.predict(X), lambda: model.fit(X, y)):
        with pytest.raises(ValueError, match="infinity in row 7"):
            call()
    X.indices[0] = 4
    with pytest.raises(ValueError, match="out of range"):
        model.fit(X, y)


COMPILES = """
import numpy as np
from rapids_tron._host.vectors import HostVectors
from rapids_tron._runtime.threads import ThreadPool
ops = HostVectors((1, 9999), ThreadPool(1))
ops.dot(ops.scaled(2.0, ops.zeros()), ops.zeros())
"""


def test_a_terminal_gets_one_line_and_only_while_the_cache_is_empty(tmp_path):
    def on_terminal():
        screen, terminal = pty.openpty()
        variables = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
        subprocess.run([sys.executable, "-c", COMPILES], stderr=terminal, env=variables, check=True)
        os.write(terminal, b"end")
        shown = b""
        while not shown.endswith(b"end"):  # a terminal hands its text over in pieces
            shown += os.read(screen, 9999)
        return shown.decode()

    assert on_terminal() == cache.NOTICE + "\r\nend"
    assert on_terminal() == "end"


def test_a_log_gets_no_line_and_a_notebook_does(tmp_path):
    for prelude, said in (("", ""), ("import ipykernel", cache.NOTICE + "\n")):
        count, errors = python(
            prelude + COMPILES, tmp_path, NUMBA_CACHE_DIR=f"{tmp_path}/{prelude}"
        )
        assert (count > 0, errors) == (True, said)


@pytest.mark.gpu
def test_the_devices_compiler_says_so_too(monkeypatch, capsys):
    from rapids_tron._device.runtime.kernels import kernel

    monkeypatch.setattr(cache.notice, "is_wanted", True)
    monkeypatch.setattr(cache, "is_watched", lambda: True)
    from rapids_tron._device.blocks.sparse.by_columns import claim_pieces

    kernel(claim_pieces.function, cache=False).compiler.compile("void(int64, int64, int64)")
    assert capsys.readouterr().err == cache.NOTICE + "\n"


@pytest.mark.parametrize("shape", [(500, 5), (200, 400)])
def test_progress_shows_step_objective_and_gap(capsys, shape):
    report = LogisticRegression(verbose=True).fit(*problem(*shape)).fit_report_
    lines = [line.split() for line in capsys.readouterr().out.splitlines()]
    steps, values, gaps = (
        [float(words[words.index(name) + 1]) for words in lines]
        for name in ("iter", "objective", "gap")
    )
    assert steps == [step.iteration for step in report.history]
    assert values[-1] == pytest.approx(report.objective)
    assert gaps[0] > 0.01 > gaps[-1]
    assert all(
        gap > (value / report.objective - 1) / 3
        for gap, value in zip(gaps, values, strict=True)
        if gap < 0.1
    )


LIST_KERNELS = """
from numba.core.caching import IndexDataCacheFile as Index
from rapids_tron._cli.main import main
load, listed = Index.load, open("kernels", "w", 1)
Index.load = lambda index, key: print(index._index_name, key, file=listed) or load(index, key)
"""


@pytest.mark.slow
def test_compile_covers_each_kernel_of_the_readme(tmp_path):
    def kernels_of(code, *commands):
        code += "".join(f"\nassert not main({command.split()})" for command in commands)
        n_passes, _ = python(LIST_KERNELS + code, tmp_path, CUDA_VISIBLE_DEVICES="")
        return set((tmp_path / "kernels").read_text().splitlines()), n_passes

    shutil.copy(data_file("a9a"), tmp_path / "a9a")
    shutil.copy(data_file("percolator_yeast.pin"), tmp_path / "in.pin")
    commands = re.findall(r"^rapids-tron ([^#\n]+)", (ROOT / "README.md").read_text(), re.MULTILINE)
    assert len(commands) >= 3
    compiled, _ = kernels_of("", "compile")
    needed, n_passes = kernels_of(python_of(ROOT / "README.md"), *commands)
    assert set() < needed <= compiled
    assert n_passes == 0


def test_a_read_only_install_uses_what_was_compiled_into_it(tmp_path):
    package = tmp_path / "site" / "rapids_tron"
    shutil.copytree(ROOT / "rapids_tron", package, ignore=shutil.ignore_patterns("kernels"))
    place = {"PYTHONPATH": str(package.parent), "XDG_CACHE_HOME": str(tmp_path / "home")}
    assert python(COMPILES, tmp_path, **place)[0] > 0
    assert not (tmp_path / "home").exists()
    kept = sorted(package.rglob("*.nb?"))
    # Permissions would not stop root.
    code = "from rapids_tron._runtime import cache; can = cache._is_writable\n"
    code += "cache._is_writable = lambda folder: folder != cache.SHIPPED and can(folder)\n"
    assert python(code + COMPILES, tmp_path, **place)[0] == 0
    assert (tmp_path / "home").exists()
    assert sorted(package.rglob("*.nb?")) == kept


def test_prose_recompiles_nothing_and_code_does(tmp_path):
    package = tmp_path / "site" / "rapids_tron"
    shutil.copytree(ROOT / "rapids_tron", package, ignore=shutil.ignore_patterns("kernels"))

    def compiles_after(file, old, new):
        text = (package / file).read_text()
        assert old in text
        (package / file).write_text(text.replace(old, new))
        return python(COMPILES, tmp_path, PYTHONPATH=str(package.parent))[0] > 0

    assert compiles_after("_host/vectors.py", "", "")
    for file in ("_host/vectors.py", "_tron/vectors.py"):  # the kernel's own, and its formula's
        assert not compiles_after(file, '"""The solver', '# More.\n"""More.\n\nThe solver')
    assert not compiles_after("_host/vectors.py", '"""Entries ', '"""More.\n\nEntries ')
    assert not compiles_after("_solver/solve.py", "\nimport numpy", "\nimport os\nimport numpy")
    assert compiles_after("_tron/vectors.py", "return x, x * y", "return x, y * x")
    assert compiles_after("_runtime/addresses.py", '"f4", "i8"', '"f4",  "i8"')  # two imports away


def test_with_no_folder_to_write_to_fits_work_and_compile_says_so(monkeypatch):
    from rapids_tron._cli import compile

    monkeypatch.setattr(cache, "_is_writable", lambda folder: False)
    monkeypatch.setattr(cache, "folder", functools.cache(cache.folder.__wrapped__))
    assert Path(cache.folder()).is_dir()
    with pytest.raises(RuntimeError, match="NUMBA_CACHE_DIR"):
        compile.run(None)


def test_a_damaged_or_full_cache_costs_a_compilation(tmp_path):
    def compiles(before=""):
        settings = {"NUMBA_CACHE_DIR": str(tmp_path), "PYTHONDONTWRITEBYTECODE": "1"}
        return python(before + COMPILES, tmp_path, **settings)[0] > 0

    assert compiles("import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))\n")
    assert compiles()
    for path in tmp_path.rglob("*.nbc"):
        content = path.read_bytes()
        path.write_bytes(content[:900] + bytes([content[900] ^ 1]) + content[901:])
    assert compiles()
    for path in tmp_path.rglob("*.nbi"):
        path.write_bytes(b"")
    assert compiles()
    assert not compiles()


def test_a_kernel_is_never_taken_from_the_file_of_another_signature(tmp_path):
    """Two processes that compile one kernel at once can give their files the same number."""
    code = """
import numpy as np
from sklearn.linear_model import Ridge as Peer
from rapids_tron import Ridge
import scipy.sparse as sp
X = sp.random(30_000, 40, 0.3, "csr", random_state=0)
y = X @ np.arange(40.0)
for rows in (X, X.astype("f4")):
    ours, theirs = Ridge(backend="cpu").fit(rows, y), Peer().fit(X.toarray(), y)
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=1e-3)
"""

    def compiles():
        return python(code, tmp_path, NUMBA_CACHE_DIR=str(tmp_path))[0] > 0

    assert compiles()
    seconds = list(tmp_path.rglob("*.2.nbc"))
    assert seconds
    for second in seconds:
        shutil.copy(second, str(second).replace(".2.nbc", ".1.nbc"))
    assert compiles()
    assert not compiles()
