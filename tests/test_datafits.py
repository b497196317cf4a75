"""Every backend gives the sums that NumPy gives."""

from contextlib import closing, contextmanager
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pyarrow as pa
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import logsumexp, softmax
from support import on_device, problem

from rapids_tron._data.blocks.arrays import Block, DeviceArray
from rapids_tron._data.blocks.categorical import Categorical, Field
from rapids_tron._data.blocks.dense import Dense
from rapids_tron._data.encoding import Input
from rapids_tron._data.matrix import Matrix
from rapids_tron._device.runtime.placement import Placement
from rapids_tron._host.blocks import ops as host_ops
from rapids_tron._model.datafit import DIAGONAL, GRAM, Query
from rapids_tron._model.families import Logistic, SquaredHinge
from rapids_tron._model.passes import sample_size, sampled_row
from rapids_tron._model.rows import Rows
from rapids_tron._model.softmax import Softmax
from rapids_tron._placement.fallback import FallbackOrder, Resources
from rapids_tron._placement.frames import as_input
from rapids_tron._placement.placed import PlacedDataFit, PlacedMatrix
from rapids_tron._runtime.threads import ThreadPool, open_threads
from rapids_tron._tron.vectors import Vectors

PLACEMENTS = {
    "cpu": Placement("cpu"),
    "numpy": Placement("cpu"),
    "compact": Placement("gpu", compacts=True, holds_vectors=True),
    "gpu": Placement("gpu"),
    "mixed": Placement("mixed"),
    "windows": Placement("gpu", recomputes=True),
}
LEVELS = ["cpu", pytest.param("numpy", marks=pytest.mark.numpy)]
LEVELS += [pytest.param(name, marks=pytest.mark.gpu) for name in list(PLACEMENTS)[2:-1]]
WITH_WINDOWS = [*LEVELS, pytest.param("windows", marks=pytest.mark.gpu)]
LOSSES = {
    "logistic": Logistic(2),
    "hinge": SquaredHinge(2),
    "one_vs_rest": SquaredHinge(3),
    "softmax": Softmax(3),
}


def block_of(vectors):
    return np.stack([vectors, vectors[:, ::-1], vectors**2], axis=1)


def expected(X, y, weights, loss, coefficients, vectors, has_gram=True):
    X = np.column_stack([X.toarray() if sp.issparse(X) else X, np.ones(len(y))])
    z, t, weights = X @ coefficients.T, X @ vectors.T, weights[:, None]
    is_class = y[:, None] == np.arange(loss.n_classes)[-loss.n_outputs :]
    if loss.is_coupled:
        p = softmax(z, axis=1)
        values = logsumexp(z, 1, keepdims=True) - z[is_class, None]
        slopes = p - is_class
        D = p - p * p
        Hd = p * (t - (p * t).sum(axis=1, keepdims=True))
    else:
        values, slopes, D = np.vectorize(loss.derivatives)(2.0 * is_class - 1, z, 0.0)
        Hd = D * t
    blocks = np.einsum(
        "ik,ikm,ij->kmj", weights * D, (X @ block_of(vectors).swapaxes(1, 2)).swapaxes(0, 1), X
    )
    grams = (weights * D).T @ X**2  # only their diagonals
    if has_gram:
        grams = np.stack([X.T @ (column[:, None] * X) for column in (weights * D).T])
    coupling = (weights * p).T @ p if loss.is_coupled else np.zeros(2 * [loss.n_outputs])
    sums = (weights * values).sum(), (weights * slopes).T @ X, grams
    return *sums, (weights * Hd).T @ X, blocks, coupling


@contextmanager
def placed(data, loss, rows, level, direct):
    fallback, placement = FallbackOrder(Resources("cpu"), None, Placement("gpu")), PLACEMENTS[level]
    fallback.placements = [
        Placement(placement.backend, recomputes=placement.recomputes) if direct else placement
    ]
    X = data if isinstance(data, Input) else as_input(data)
    with (
        open_threads(3) as threads,
        closing(PlacedDataFit(PlacedMatrix(X, loss, direct, fallback, threads), rows)) as datafit,
    ):
        yield datafit


def check(data, X, loss, level, stride=1, precise=True, rtol=1e-11, has_gram=True):
    random, (n_rows, n_columns) = np.random.default_rng(0), X.shape
    coefficients, vectors = 3 * random.normal(size=(2, loss.n_outputs, n_columns + 1))
    scores = X @ coefficients[:, :-1].T + coefficients[:, -1]
    # Mostly right, so that the hinge's active set is small enough to compact.
    y = (scores[:, 0] > 0 if loss.n_outputs == 1 else scores.argmax(axis=1)).astype(np.uint8)
    y[::7], weights = 1, random.random(n_rows) * (random.random(n_rows) < 0.6)
    at = np.arange(sample_size(n_rows, stride))
    at = sampled_row(at, stride)
    value, gradient, grams, product, blocks, coupling = expected(
        X[at], y[at], weights[at], loss, coefficients, vectors, has_gram
    )
    curvatures = (DIAGONAL, grams.diagonal(axis1=1, axis2=2) if has_gram else grams), (GRAM, grams)
    for curvature, wanted in curvatures[: 1 + has_gram]:
        with placed(data, loss, Rows(y, weights), level, curvature == GRAM) as datafit:
            ops = datafit.own_vectors() or Vectors(vectors.shape)
            w, v = ops.from_host(coefficients), ops.from_host(vectors)
            query = Query(w, curvature, curvature == DIAGONAL, precise, stride)
            sums = datafit.evaluate(query)
            datafit.evaluate(Query(v, products_follow=True))  # it must not spoil the product
            pairs = [
                (float(sums.loss), value),
                (ops.to_host(sums.gradient), gradient),
                (ops.to_host(sums.curvature), wanted),
                (ops.to_host(datafit.product(query, v)), product),
                (datafit.block_product(query, block_of(vectors)), blocks),
                (datafit.scores(coefficients), scores.T),
            ]
            if loss.n_outputs > 1:
                apart = datafit.product(replace(query, couples=False), v)
                factors = datafit.factors(replace(query, curvature=curvature // GRAM * GRAM))
                pairs += [(ops.to_host(apart), blocks[:, 0]), (factors.coupling, coupling)]
                pairs += [(factors.gram, grams.sum(axis=0))] * (curvature == GRAM)
            for found, truth in pairs:
                assert_allclose(found, truth, atol=rtol * max(1, np.abs(truth).max()), rtol=0)


@pytest.mark.parametrize("level", LEVELS)
@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize(("n_columns", "density"), [(5, None), (32, None), (70, None), (70, 0.1)])
def test_sums(level, loss, n_columns, density):
    X, _ = problem(700, n_columns, density=density)
    check(X, X, LOSSES[loss], level)


@pytest.mark.parametrize("level", WITH_WINDOWS)
@pytest.mark.parametrize(("kind", "n_classes"), [(Softmax, 53), (SquaredHinge, 10)])
@pytest.mark.parametrize(
    ("order", "precise"), [("C", True), ("C", False), ("F", False), ("sparse", False)]
)
def test_many_outputs_with_no_room_for_their_curvature(
    level, kind, n_classes, order, precise, monkeypatch
):
    if level not in ("cpu", "numpy"):
        monkeypatch.setattr("rapids_tron._device.footprint.LEAST_STAGED_VALUES", 0)
    monkeypatch.setattr("rapids_tron._host.datafit.LEAST_CACHED_BYTES", 0)
    X = problem(300, 133, density=0.1 if order == "sparse" else None)[0].astype("f4") / 8
    X = X if order == "sparse" else np.asarray(X, order=order)
    check(X, X, kind(n_classes), level, 1, precise, 1e-11 if precise else 1e-5, False)


@given(
    st.integers(3, 40),
    st.integers(1, 300),
    st.integers(1, 70),
    st.sampled_from(["rows", "columns", "sparse"]),
)
def test_host_takes_any_number_of_classes(n_classes, n_rows, n_columns, layout):
    X = problem(n_rows, n_columns)[0]
    check(LAYOUTS[layout](X), X, Softmax(n_classes), "cpu")


@pytest.mark.parametrize("level", LEVELS)
@pytest.mark.parametrize("density", [None, 0.5])
def test_row_sample(level, density):
    X, _ = problem(5000, 4, density=density)
    check(X, X, LOSSES["hinge"], level, stride=4)


@pytest.mark.parametrize("level", LEVELS)
@pytest.mark.parametrize("density", [None, 0.5])
def test_float32(level, density):
    X = problem(700, 40, density=density)[0].astype(np.float32)
    check(X, X, LOSSES["hinge"], level, precise=False, rtol=1e-5)


@pytest.mark.parametrize("level", LEVELS)
def test_uneven_unsorted_and_repeated_entries(level):
    random = np.random.default_rng(0)
    lengths = random.permutation([0] * 150 + [1] * 100 + [40, 300])
    indptr = np.append(0, lengths.cumsum())
    X = sp.csr_array((random.normal(size=indptr[-1]), random.integers(50, size=indptr[-1]), indptr))
    loss, weights = LOSSES["logistic"], np.ones(len(lengths))
    y, coefficients = (lengths > 0).astype(np.uint8), random.normal(size=(1, 51)) / 5
    _, gradient, grams, *_ = expected(X, y, weights, loss, coefficients, coefficients)
    with placed(X, loss, Rows(y), level, True) as datafit:
        sums = datafit.evaluate(Query(coefficients, GRAM))
    assert_allclose(sums.gradient, gradient, atol=1e-10)
    assert_allclose(sums.curvature, grams, atol=1e-10)


@pytest.mark.gpu
@pytest.mark.parametrize("level", ["compact", "mixed"])
def test_device_columns_of_every_type(level):
    types = ["f8", "f4", "i8", "i4", "i2", "i1", "u8", "u4", "u2", "u1", "?"]
    from gpu_emulator import arrays

    values = np.random.default_rng(0).integers(-3, 4, size=(len(types), 500))
    columns = {
        t: (abs(v) if t[0] == "u" else v).astype(t) for t, v in zip(types, values, strict=True)
    }
    X = np.column_stack(list(columns.values())).astype(float)
    check(arrays.frame(columns), X, LOSSES["hinge"], level)


@pytest.mark.gpu
def test_device_csr_with_64_bit_indices():
    X, _ = problem(500, 70, density=0.1)
    X.indices, X.indptr = X.indices.astype(np.int64), X.indptr.astype(np.int64)
    check(on_device(X), X, LOSSES["hinge"], "compact")


LAYOUTS = {
    "rows": np.ascontiguousarray,
    "columns": np.asfortranarray,
    "strided": lambda X: np.repeat(np.repeat(X, 2, axis=0), 3, axis=1)[::2, ::3],
    "reversed": lambda X: X[::-1, ::-1].copy()[::-1, ::-1],
    "integers": lambda X: X.astype(np.int32),
    "chunks": lambda X: pa.table(
        {str(j): pa.chunked_array(np.array_split(c, 1 + j % 3)) for j, c in enumerate(X.T.copy())}
    ),
    "sparse": sp.csr_array,
}


@given(
    n_rows=st.integers(1, 600),
    n_columns=st.integers(1, 70),
    layout=st.sampled_from(list(LAYOUTS)),
    loss=st.sampled_from(list(LOSSES)),
)
def test_host_reads_any_shape_and_layout(n_rows, n_columns, layout, loss):
    X = problem(n_rows, n_columns)[0].round()
    check(LAYOUTS[layout](X), X, LOSSES[loss], "cpu")


@pytest.mark.parametrize("layout", LAYOUTS)
def test_threads_split_any_layout(layout):
    X = problem(30_001, 20)[0].round()
    check(LAYOUTS[layout](X), X, LOSSES["logistic"], "cpu")


@pytest.mark.gpu
@pytest.mark.parametrize("layout", LAYOUTS)
def test_upload_of_any_layout_through_small_stages(layout, monkeypatch):
    from rapids_tron._device.runtime import channel

    monkeypatch.setattr(channel, "STAGE_BYTES", 256)
    X = problem(300, 40)[0].round()
    check(LAYOUTS[layout](X), X, LOSSES["logistic"], "gpu")


@pytest.mark.gpu
@pytest.mark.parametrize("layout", ["rows", "chunks", "sparse"])
def test_several_threads_stage_an_upload(layout, monkeypatch):
    from rapids_tron._device.runtime import channel

    monkeypatch.setattr("rapids_tron._runtime.threads.MIN_VALUES_PER_THREAD", 20)
    pack, over, n_parts = channel._pack, ThreadPool.over, []

    def counted_pack(source, stage, threads):
        counter = SimpleNamespace(over=lambda *job: n_parts.append(len(over(threads, *job))))
        pack(source, stage, threads and counter)

    monkeypatch.setattr(channel, "_pack", counted_pack)
    X = problem(300, 40)[0].round()
    check(LAYOUTS[layout](X), X, LOSSES["logistic"], "gpu")
    assert max(n_parts) == 3


@pytest.mark.gpu
@settings(max_examples=60)
@given(
    n_rows=st.integers(1, 1500),
    n_columns=st.integers(1, 70) | st.integers(1, 280),
    order=st.sampled_from("CF"),
    level=st.sampled_from(["compact", "gpu"]),
)
def test_device_reads_any_shape_in_either_order(n_rows, n_columns, order, level):
    from gpu_emulator import arrays

    X = problem(min(n_rows, 30_000 // n_columns), n_columns)[0]
    check(arrays.cupy_array(np.asarray(X, order=order)), X, LOSSES["hinge"], level)


@pytest.mark.gpu
@pytest.mark.parametrize(
    ("n_columns", "order", "loss", "level"),
    [
        *((n, "C", "hinge", "compact") for n in (1023, 1024, 3071, 3072)),
        *((n, "F", "hinge", "compact") for n in (1535, 1536)),
        (1600, "F", "softmax", "gpu"),
        (1600, "F", "one_vs_rest", "mixed"),
    ],
)
def test_the_widest_single_reads_and_the_panels_beyond(n_columns, order, loss, level):
    X = np.asarray(problem(70, n_columns)[0] / 20, order=order)
    check(X, X, LOSSES[loss], level, has_gram=False)


@pytest.mark.gpu
@pytest.mark.parametrize(("n_columns", "density"), [(5, None), (70, None), (70, 0.1)])
def test_stages_take_the_rows_in_chunks(n_columns, density, monkeypatch):
    monkeypatch.setattr("rapids_tron._device.footprint.LEAST_STAGED_VALUES", 0)
    X, _ = problem(1300, n_columns, density=density)
    for stride in (1, 2):
        check(X, X, LOSSES["softmax"], "gpu", stride)


@pytest.mark.gpu
@pytest.mark.parametrize("precise", [False, True])
def test_sparse_gram_of_more_columns_than_shared_memory_holds(precise):
    X, _ = problem(300, 200, density=0.05)
    check(X, X, LOSSES["logistic"], "gpu", precise=precise, rtol=1e-11 if precise else 1e-5)


@pytest.mark.gpu
@settings(max_examples=25)
@given(st.lists(st.sampled_from([0, 0, 1, 1, 2, 3, 4, 5, 31, 33, 700]), min_size=1, max_size=80))
def test_device_reads_rows_of_any_lengths(lengths):
    random, indptr = np.random.default_rng(0), np.cumsum([0, *lengths], dtype=np.int32)
    indices = np.concatenate([random.permutation(3000)[:n] for n in lengths]).astype(np.int32)
    X = sp.csr_array((random.normal(size=indptr[-1]), indices, indptr), (len(lengths), 3000))
    check(X, X, LOSSES["hinge"], "compact", has_gram=False)


@pytest.mark.gpu
def test_device_csr_of_integers():
    X = (3 * problem(500, 70, density=0.1)[0]).astype(np.int16)
    check(on_device(X), X, LOSSES["hinge"], "compact")


def block_and_columns(kind, n_rows=1100):
    if kind == "codes":  # -1 and 7 are null
        codes = np.random.default_rng(0).integers(-1, 8, n_rows, dtype=np.int8)
        places = np.array([3, 1, 2, 0, -1, 4, 5, 6], np.int32)  # the last is null's
        return Categorical([Field(codes, None, places)], (7,)), places[codes, None] == np.arange(7)
    if kind == "pieces":  # columns of two types, with missing values
        X = np.random.default_rng(1).integers(5, size=(n_rows, 2)).astype(np.float32)
        given = np.where(X[:, 0] == 4, np.nan, X[:, 0]), X[:, 1].astype(np.int16)
        pieces = [[column[rows] for column in given] for rows in (slice(300), slice(300, None))]
        return Dense(pieces, fills=np.array([4.0, np.nan])), X
    X = problem(n_rows, 9, density=0.3 if kind == "sparse" else None, seed=len(kind))[0]
    return as_input(X).matrix.blocks[0], X.toarray() if kind == "sparse" else X


@pytest.mark.parametrize("level", LEVELS)
@pytest.mark.parametrize("loss", ["hinge", "softmax"])
@pytest.mark.parametrize("kinds", ["codes", "dense codes sparse", "sparse dense codes"])
@pytest.mark.parametrize("stride", [1, 2])
def test_blocks_side_by_side(level, loss, kinds, stride):
    blocks, columns = zip(*map(block_and_columns, kinds.split()), strict=True)
    matrix = Matrix(list(blocks))
    if level == "compact":
        from gpu_emulator import arrays

        matrix = matrix.map(lambda array: DeviceArray.of(arrays.device_array(array)))
    X = np.hstack(columns, dtype=float)
    check(Input(matrix, "numpy"), X, LOSSES[loss], level, stride, has_gram=False)


@pytest.mark.pairwise
@pytest.mark.parametrize("level", LEVELS)
@pytest.mark.parametrize("loss", ["hinge", "softmax"])
@pytest.mark.parametrize("kinds", ["codes", "dense codes", "pieces dense", "dense pieces codes"])
@pytest.mark.parametrize("stride", [1, 2])
def test_the_gram_matrix_across_blocks(level, loss, kinds, stride):
    blocks, columns = map(list, zip(*(block_and_columns(k) for k in kinds.split()), strict=True))
    if "codes" in kinds:  # with a second field
        (first,), codes = blocks[-1].fields, np.arange(1100, dtype=np.int32) % 3
        second = Field(codes, None, np.array([7, 8, 9, -1], np.int32))
        blocks[-1] = Categorical([first, second], (7, 3))
        columns.append(codes[:, None] == np.arange(3))
    check(
        Input(Matrix(blocks), "numpy"), np.hstack(columns, dtype=float), LOSSES[loss], level, stride
    )


@pytest.mark.parametrize("level", LEVELS)
def test_other_rows_share_the_matrix_and_disturb_nothing(level):
    (X, y), loss = problem(), LOSSES["logistic"]
    w, weights = np.full((1, 7), 0.3), np.arange(len(y)) % 3.0
    with placed(X, loss, Rows(y.astype(np.uint8)), level, True) as whole:
        fold = whole.with_rows(whole.rows.weighted(weights))
        for datafit, own in [(fold, weights), (whole, np.ones(len(y)))] * 2:
            value, _, _, product, *_ = expected(X, y, own, loss, w, w)
            assert_allclose(datafit.evaluate(query := Query(w, products_follow=True)).loss, value)
            (fold if datafit is whole else whole).evaluate(Query(w, products_follow=True))
            assert_allclose(datafit.product(query, w), product)


def test_every_kind_of_block_has_its_operations_and_is_tested():
    tested = {type(block_and_columns(kind)[0]) for kind in ("dense", "sparse", "codes")}
    assert tested == set(Block.__subclasses__()) == set(host_ops.OPS)


@pytest.mark.parametrize("kind", ["dense", "sparse", "codes"])
def test_a_block_in_numpy(kind):
    block, X = block_and_columns(kind)
    coef = np.random.default_rng(0).normal(size=(2, X.shape[1]))
    assert_allclose(sp.csr_array(block.in_float64()).toarray(), X)
    assert_allclose(block.scores(coef), coef @ X.T)
    assert (block.squared_norms() >= np.square(X, dtype=float).sum(axis=1) - 1e-12).all()
    assert block.squared_norms().max() == pytest.approx(np.square(X, dtype=float).sum(axis=1).max())
    assert block.first_not_finite() is None


def test_a_bad_value_is_named_by_its_column_among_all_blocks():
    (codes, _), (dense, X) = block_and_columns("codes"), block_and_columns("dense")
    X[3, 2], rows = np.nan, Rows(np.zeros(len(X), np.uint8))
    with (
        placed(
            Input(Matrix([codes, dense]), "numpy"), LOSSES["hinge"], rows, "cpu", False
        ) as datafit,
        pytest.raises(ValueError, match="NaN in row 3, column 9"),
    ):
        datafit.evaluate(Query(np.zeros((1, 17))))
