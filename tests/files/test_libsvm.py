import bz2
import gzip
import io
import lzma
import os
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from sklearn.datasets import load_svmlight_file
from support import data_file

from rapids_tron import load_svmlight
from rapids_tron._files import streams

CLEAN = "1 1:0.5 3:-2\n-1\n1 2:1e-3\n"
X, Y = [[0.5, 0, -2], [0, 0, 0], [0, 0.001, 0]], [1, -1, 1]


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    def save(content, name="data"):
        path = tmp_path_factory.getbasetemp() / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


@pytest.mark.parametrize("block_bytes", [8, 1 << 20])
@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.rstrip(),
        CLEAN + "\x1a",
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(" ", " \t "),
        *(CLEAN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")),
        *(module.compress(CLEAN.encode()) for module in (gzip, bz2, lzma)),
        b"# caf\xe9 1:2\n\n+1 qid:7 3:-2.0 1:.5# unsorted\n  \n-1.0 qid:7\n1 2:+1E-3 \n",
        "1 0:0.5 2:-2\n-1\n1 1:1e-3\n",
    ],
    ids=range(15),
)
def test_forms_of_one_file(saved, monkeypatch, content, block_bytes):
    monkeypatch.setattr(streams, "BLOCK_BYTES", block_bytes)
    matrix, labels = load_svmlight(saved(content))
    assert (matrix.toarray().tolist(), labels.tolist()) == (X, Y)
    assert matrix.has_sorted_indices


def test_standard_input(monkeypatch):
    stream = io.BufferedReader(io.BytesIO(gzip.compress(CLEAN.encode())))
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(stream))
    assert load_svmlight("-")[0].toarray().tolist() == X


@pytest.mark.parametrize("name", ["a9a", "w8a", "rcv1_small.train"])
def test_matches_scikit_learn(name):
    ours, labels = load_svmlight(data_file(name))
    theirs, truth = load_svmlight_file(data_file(name))
    assert ours.shape == theirs.shape
    assert (ours != theirs).nnz == 0
    assert_array_equal(labels, truth)


@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1), st.integers(0, 25))
def test_numbers_are_rounded_as_python_rounds_them(saved, values, digits):
    texts = [text for v in values for text in (repr(v), f"{v / 2:.{digits}e}", f"{v:.{digits}f}")]
    texts += ["9007199254740993", "1.00000000000000011102230246251565404236316680908203126"]
    matrix, labels = load_svmlight(saved("".join(f"{text} 1:{text}\n" for text in texts)))
    assert labels.tolist() == matrix.data.tolist() == [float(text) for text in texts]


def test_many_numbers_of_full_precision(saved):
    random = np.random.default_rng(0)
    values = random.normal(size=50_000) * 10.0 ** random.integers(-260, 260, 50_000)
    assert_array_equal(load_svmlight(saved("".join(f"{v:.17g} 1:1\n" for v in values)))[1], values)


def test_a_pair_of_files_shares_its_base_and_width(saved):
    train, test = saved("1 0:1 1:2\n", "train"), saved("1 1:5 3:6\n", "test")
    first, _, second, _ = load_svmlight(train, test)
    assert (first.toarray().tolist(), second.toarray().tolist()) == ([[1, 2, 0, 0]], [[0, 5, 0, 6]])
    assert load_svmlight(test, n_features=2, zero_based=True)[0].toarray().tolist() == [[0, 5]]
    with pytest.raises(ValueError, match="index 0"):
        load_svmlight(train, zero_based=False)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("yes 1:1", "label 'yes'"),
        ("1,2 1:1", "label '1,2'"),
        ("1 1:nan", "value in '1:nan'"),
        ("1 1:0,5", "value in '1:0,5'"),
        ("1 1:", "value in '1:'"),
        ("1 1:1e", "value in '1:1e'"),
        ("1 1:1e999", "'1e999' is too large"),
        ("1 -3:1", "'-3:1' is not index:value"),
        ("1 4", "'4' is not index:value"),
        ("1 2:1 1:1 2:3", "index 2 occurs twice"),
        ("1 99999999999999999999999:1", "limit of 100,000,000"),
        ("1 " + "1:1 " * 100, "line is longer"),
    ],
)
def test_malformed_line_is_named(saved, monkeypatch, line, cause):
    monkeypatch.setattr(streams, "BLOCK_BYTES", 16)
    monkeypatch.setattr(streams, "MAX_LINE_BYTES", 200)
    with pytest.raises(ValueError, match=f"data, line 5: .*{cause}"):
        load_svmlight(saved(f"{CLEAN}\n{line}\n{CLEAN}".replace("\n", "\r\n")))


def test_no_threads_is_refused_by_name(saved):
    with pytest.raises(ValueError, match="n_jobs=0"):
        load_svmlight(saved(CLEAN), n_jobs=0)


def test_empty_and_cut_files(saved):
    with pytest.raises(ValueError, match="no rows"):
        load_svmlight(saved("# nothing\n"))
    with pytest.raises(ValueError, match="cut short"):
        load_svmlight(saved(gzip.compress(CLEAN.encode())[:-9]))


def test_fuzzing_with_bounds_checks_on(tmp_path):
    """Numba reads this setting at import, and its cache does not tell the two builds apart."""
    environment = os.environ | {"NUMBA_BOUNDSCHECK": "1", "NUMBA_CACHE_DIR": str(tmp_path)}
    script = os.path.join(os.path.dirname(__file__), "fuzz.py")
    subprocess.run([sys.executable, script], cwd=tmp_path, env=environment, check=True, timeout=300)
