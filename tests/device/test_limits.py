"""Widths on each side of a limit. Each buffer has its own allocation, so an overrun shows."""

from contextlib import closing

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

from rapids_tron._data.frames import Reading
from rapids_tron._model.datafit import DIAGONAL, GRAM, Query
from rapids_tron._model.families import SQUARES
from rapids_tron._model.rows import Rows
from rapids_tron._model.softmax import Softmax
from rapids_tron._placement.fallback import Resources
from rapids_tron._placement.sources import FitSpec, Part
from rapids_tron._runtime.threads import ThreadPool

pytestmark = pytest.mark.gpu


def around(*limits):
    return [limit + step for limit in limits for step in (-1, 0, 1)]


def placed(X, y, loss, reading):
    part = Part(X, Rows(y), ThreadPool(1), reading=reading)
    return closing(part), part.place(FitSpec(loss, Resources("gpu")))


@pytest.mark.parametrize("width", around(64, 255, 1024, 1536, 3072, 4096))
@pytest.mark.parametrize("form", [np.ascontiguousarray, np.asfortranarray, sp.csr_array])
def test_a_pass(width, form):
    random = np.random.default_rng(0)
    X, y, w = random.normal(size=(9, width)), random.normal(size=9), random.normal(size=width + 1)
    ones, curvature = np.column_stack([X, np.ones(9)]), GRAM if width < 300 else DIAGONAL
    part, datafit = placed(form(X), y, SQUARES, Reading())
    with part:
        sums = datafit.evaluate(Query(w[None], curvature))
    assert_allclose(sums.gradient[0], 2 * (ones @ w - y) @ ones, atol=1e-9)
    gram = 2 * ones.T @ ones if curvature == GRAM else 2 * np.square(ones).sum(axis=0)
    assert_allclose(sums.curvature[0], gram, atol=1e-9)


@pytest.mark.parametrize("width", [*around(255, 1024), 2049, 4096])
def test_the_kronecker_factor_of_sparse_columns(width):
    X = sp.random(60, width, 0.02, "csr", "f8", np.random.default_rng(0)).tolil()
    X[::2, -1] = 1.0
    part, datafit = placed(X.tocsr(), np.arange(60) % 3, Softmax(3), Reading(classifies=True))
    with part:
        gram = datafit.factors(Query(np.zeros((3, width + 1)), GRAM)).gram
    ones = sp.hstack([X, np.ones((60, 1))]).tocsr()
    assert abs(gram - (ones.T @ ones * 2 / 3).toarray()).max() < 1e-9  # at 0, D sums to 2/3


@pytest.mark.emulator
@pytest.mark.parametrize(("n_levels", "n_fields"), [(1, 1), (2, 1), (5, 3), (3, 100), (300, 2)])
@pytest.mark.parametrize("curvature", [DIAGONAL, GRAM])
def test_lanes_seldom_meet_on_a_levels_sum(emulator, n_levels, n_fields, curvature):
    n_rows, random = 1024, np.random.default_rng(0)
    codes = ((n_levels + 1) ** random.random((n_rows, n_fields)) - 1).astype(int)
    y, reading = random.normal(size=n_rows), Reading(range(n_fields))
    ones = np.hstack([*(x[:, None] == np.unique(x) for x in codes.T), np.ones((n_rows, 1))])
    part, datafit = placed(codes, y, SQUARES, reading)
    emulator.counts.clear()
    with part:
        sums = datafit.evaluate(Query(np.zeros((1, ones.shape[1])), curvature))
    assert_allclose(sums.gradient[0], -2 * y @ ones, atol=1e-9)
    gram = 2 * ones.T @ ones
    assert_allclose(sums.curvature[0], gram if curvature == GRAM else gram.diagonal())
    if n_levels * n_fields < 8:  # with one slot a level, each sum would go round 16 times or more
        assert emulator.counts["atomic_retries"] == 0
