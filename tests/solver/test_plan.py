"""The choice of method, as a table."""

import math

import numpy as np
import pytest
from support import problem

from rapids_tron import Lasso, LinearRegression, LinearSVC, LogisticRegression
from rapids_tron._device.runtime.card import Card
from rapids_tron._model.datafit import Facts, Size
from rapids_tron._model.families import SQUARES, Hinge, Logistic, SquaredHinge
from rapids_tron._model.penalty import Penalty
from rapids_tron._model.softmax import Softmax
from rapids_tron._solver.plan import Preconditioning, StartMethod, plan

TALL, SMALL = Size(10**6, 28, 28 * 10**6, False), Size(500, 6, 3000, False)
PIXELS, EMBEDDINGS = Size(50_000, 660, 33 * 10**6, False), Size(10**5, 512, 512 * 10**5, False)
TEXT, LEVELS = Size(20_000, 10**6, 2 * 10**6, True), Size(5000, 40, 20_000, True, True, (37,))
SQUARE = Size(500, 500, 250_000, False)
HOST = {"can_compact": True, "sweep_threads": 2}
GPU, L4 = ({"costs": card.costs()} for card in (Card(4.8e12, 2.6e11, 2), Card(3e11, 1.2e11, 64)))
STREAM = {}
WIDE, WIDER = Size(200_000, 784, 200_000 * 784, False), Size(50_000, 1000, 5 * 10**7, False)
L2, NONE, L1 = Penalty(1.0, 0.0), Penalty(math.inf, 0.0), Penalty(1.0, 0.0, 1.0)
BOUNDED = NONE._replace(bounds=(np.zeros(1), np.ones(1)))

TABLE = [
    (SMALL, HOST, Logistic(2), L2, "DIRECT NONE ZERO GRAM"),
    (TALL, HOST, Logistic(2), L2, "DIRECT NONE SAMPLES GRAM"),
    (TALL, GPU, SquaredHinge(2), L2, "DIRECT CONTINUATION SAMPLES GRAM"),
    (TALL, STREAM, Logistic(2), NONE, "DIRECT SEPARATION SAMPLES GRAM"),
    (TALL, HOST, Hinge(2), L2, "DIRECT MULTIPLIERS SAMPLES GRAM"),
    (TALL, HOST, SQUARES, L2, "DIRECT NONE ZERO GRAM"),
    (TALL, HOST, SQUARES, NONE, "DIRECT NONE ZERO GRAM least-norm"),
    (TALL, HOST, SQUARES, BOUNDED, "PROXIMAL_DIRECT NONE ZERO GRAM"),
    (TALL, GPU, Logistic(2), L1, "PROXIMAL_DIRECT NONE SAMPLES GRAM"),
    (TALL, GPU, Softmax(3), L1, "PROXIMAL_MATRIX_FREE NONE SAMPLES"),
    (PIXELS, HOST, Logistic(2), L2, "DIRECT NONE ZERO GRAM"),
    (PIXELS, GPU, Logistic(2), L2, "DIRECT NONE ZERO GRAM"),
    (WIDE, GPU, Logistic(2), L2, "DIRECT NONE ZERO GRAM"),
    (WIDER, GPU, Logistic(2), L2, "DIRECT NONE CONJUGATE_GRADIENT GRAM"),
    (WIDER, L4, Logistic(2), L2, "DIRECT NONE ZERO GRAM"),
    (SQUARE, {"can_compact": True}, Logistic(2), L2, "MATRIX_FREE NONE ZERO GRAM"),
    (EMBEDDINGS, HOST, Softmax(10), L2, "MATRIX_FREE NONE ROUGH_SAMPLE KRONECKER"),
    (EMBEDDINGS, HOST, Softmax(10), NONE, "MATRIX_FREE SEPARATION ZERO KRONECKER"),
    (LEVELS, HOST, Logistic(2), L2, "DIRECT NONE ZERO GRAM"),
    (LEVELS, HOST, Logistic(2), NONE, "DIRECT SEPARATION ZERO GRAM least-norm"),
    (SMALL, HOST, Softmax(3), L2._replace(scales=np.ones(6)), "DIRECT NONE ZERO GRAM KRONECKER"),
    (SMALL, HOST, Logistic(2), L2._replace(factors=np.arange(6)), "DIRECT SEPARATION ZERO GRAM"),
    (TEXT, HOST, Logistic(2), L2, "MATRIX_FREE NONE DUAL"),
    (TEXT, HOST | {"sweep_threads": 16}, Logistic(2), L2, "MATRIX_FREE NONE ZERO"),
    (TEXT._replace(n_columns=5000), HOST, Logistic(2), L2, "MATRIX_FREE NONE DUAL"),
    (TEXT._replace(n_columns=5000), {"sweep_threads": 8}, Logistic(2), L2, "MATRIX_FREE NONE ZERO"),
    (TEXT, GPU, Logistic(2), L2, "MATRIX_FREE NONE ZERO"),
    (TEXT, HOST, SquaredHinge(2), L2, "MATRIX_FREE CONTINUATION DUAL"),
    (TEXT, GPU, SquaredHinge(2), L2, "MATRIX_FREE CONTINUATION ZERO"),
    (TEXT, HOST, Hinge(2), L2, "MATRIX_FREE MULTIPLIERS DUAL"),
    (TEXT, HOST, Hinge(2), L1, "PROXIMAL_MATRIX_FREE MULTIPLIERS ZERO"),
    (TEXT, HOST, Logistic(2), L1, "WORKING_SET NONE ZERO"),
    (TEXT, STREAM, Logistic(2), L1, "PROXIMAL_MATRIX_FREE NONE ZERO"),
    (TEXT, HOST, SQUARES, NONE, "MATRIX_FREE NONE ROW_SPAN least-norm"),
]


@pytest.mark.parametrize(("size", "backend", "loss", "penalty", "wanted"), TABLE)
def test_the_plan(size, backend, loss, penalty, wanted):
    found = plan(facts := Facts(size, **backend), loss, penalty)
    names = [part.name for part in found[:3]]
    names += sorted(one.name for one in found.preconditioners)
    assert names + ["least-norm"] * found.is_least_norm == wanted.split()
    assert plan(facts, loss, penalty, has_start=True) == found._replace(start=StartMethod.GIVEN)


@pytest.mark.numpy
@pytest.mark.parametrize(
    ("model", "shape", "method"),
    [
        (LogisticRegression(), (300, 6), "Newton steps on the Gram matrix, from zero"),
        (Lasso(0.01), (300, 6), "proximal Newton steps on the Gram matrix, from zero"),
        (
            LinearSVC(loss="hinge"),
            (20, 1100),
            "Newton-CG, within the method of multipliers, from zero",
        ),
        (
            LinearRegression(),
            (300, 6),
            "Newton steps on the Gram matrix, from zero, to the optimum of least norm",
        ),
    ],
)
def test_the_report_names_it(model, shape, method):
    assert model.fit(*problem(*shape)).fit_report_.method == method


def test_sparse_numbers_beside_levels_have_no_kronecker_factors():
    dense = Size(10**5, 1503, 1501 * 10**5, True, True, (3,))
    for size, has_factors in ((dense, True), (dense._replace(n_values=10**7), False)):
        planned = plan(Facts(size), Softmax(50), L2)
        assert (Preconditioning.KRONECKER in planned.preconditioners) == has_factors
