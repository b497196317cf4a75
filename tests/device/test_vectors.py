"""The solver's vector work is the same in NumPy, on host threads and on the device."""

from contextlib import contextmanager

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from support import CLASSIFIERS, GPU, problem

from rapids_tron import LinearSVC, LogisticRegression
from rapids_tron._device.layout import N_VECTORS
from rapids_tron._host.vectors import HostVectors
from rapids_tron._runtime.threads import open_threads
from rapids_tron._solver.preconditioners.formulas import (
    diagonal,
    uncentred,
    weighted_means,
    with_intercept,
    without_intercept,
)
from rapids_tron._tron.vectors import Groups, Vectors


@contextmanager
def vectors_on(backend, shape):
    if backend == "cpu":
        with open_threads(3) as threads:
            yield HostVectors(shape, threads)
        return
    from rapids_tron._device.footprint import scalar_buffers, vector_buffers
    from rapids_tron._device.runtime.memory import Workspace
    from rapids_tron._device.runtime.scalars import Scalars
    from rapids_tron._device.vectors.vectors import DeviceVectors

    buffers = scalar_buffers(shape[0]) | vector_buffers(shape[0] * shape[1])
    with Workspace(None, None, 0) as space:
        space.reserve(buffers)
        yield DeviceVectors(
            shape, space, Scalars(space["scalars"], buffers["scalars"], space.channel)
        )


def everything(ops):
    values = np.random.default_rng(0).uniform(0.5, 2, (3, *ops.shape))
    moments, column_sums, r = map(ops.from_host, values)
    means = weighted_means(column_sums, ops)
    entries = diagonal(moments, means, 0.3, (1.0, 0.5), ops)
    inverses = (with_intercept, without_intercept)
    solvers = [uncentred(entries, ops), *(one(entries, means, ops) for one in inverses)]
    results = []
    for solve in solvers * 2:  # the second time, sums that were pending have been fetched
        z, rz = solve(ops.centred(ops.add(r, moments)))
        squares = ops.subtract_quotient(rz, ops.dot(r, r), r, z)
        ops.combine(2.0, ops.scaled(3.0, r), -1.0, z)
        results += [float(rz), float(squares), ops.to_host(z)]
    return results


@pytest.mark.parametrize("backend", ["cpu", GPU])
@pytest.mark.parametrize("shape", [(1, 2100), (3, 1100), (40, 55)])
def test_formulas_give_what_numpy_gives(backend, shape):
    with vectors_on(backend, shape) as ops:
        for found, truth in zip(everything(ops), everything(Vectors(shape)), strict=True):
            assert_allclose(found, truth, rtol=1e-9, atol=1e-9)


@pytest.mark.gpu
@pytest.mark.parametrize("n_rows", [1, 3])
@pytest.mark.parametrize("lengths", [[2, 5000, 1], [33, 1, 700] * 15, [1] * 70])
def test_groups_of_any_lengths_are_summed_and_added_to(n_rows, lengths):
    random, edges = np.random.default_rng(0), 4 + np.cumsum([0, *lengths])
    matrix = random.normal(size=(len(lengths),) * 2)
    matrix += matrix.T
    z, r = random.normal(size=(2, n_rows, edges[-1]))
    members = np.pad(np.repeat(np.eye(len(lengths)), lengths, axis=0), [(4, 0), (0, 0)])
    with vectors_on("gpu", z.shape) as ops:
        ops.add_by_groups(found := ops.from_host(z), ops.from_host(r), Groups(edges, matrix))
        assert_allclose(ops.to_host(found), z + r @ members @ matrix @ members.T, atol=1e-9)


def test_host_threads_split_long_vectors():
    with vectors_on("cpu", (2, 500_001)) as ops:
        for found, truth in zip(everything(ops), everything(Vectors(ops.shape)), strict=True):
            assert_allclose(found, truth, rtol=1e-7, atol=1e-7)


@pytest.mark.gpu
def test_more_vectors_and_sums_than_there_is_room_for():
    with vectors_on("gpu", (1, 5)) as ops:
        vectors = [ops.from_host(np.full(5, n)) for n in range(2 * N_VECTORS)]
        sums = [ops.dot(x, y) for x in vectors for y in vectors[:3]]
        assert [float(one) for one in sums] == [
            5 * x * y for x in range(len(vectors)) for y in range(3)
        ]


@pytest.mark.gpu
@pytest.mark.parametrize("kind", CLASSIFIERS)
@pytest.mark.parametrize(("n_classes", "C", "tol"), [(2, 1, 0), (3, 0.1, 1e-4), (2, 1e4, 1e-3)])
def test_the_solver_holds_no_more_vectors_than_are_planned(monkeypatch, kind, n_classes, C, tol):
    from rapids_tron._device.vectors.vectors import DeviceVectors

    X, y = problem(60, 400, n_classes)
    # The compiler's garbage refers to its callers' frames, and so to their vectors.
    kind(C=C, tol=tol, backend="gpu").fit(X.astype("f4"), y)
    empty, held = DeviceVectors.empty, []
    monkeypatch.setattr(
        DeviceVectors, "empty", lambda ops: (held.append(len(ops.live)), empty(ops))[1]
    )
    model = kind(C=C, tol=tol, backend="gpu").fit(X.astype("f4"), y)
    truth = kind(C=C, tol=tol, backend="cpu").fit(X.astype("f4"), y)
    assert model.fit_report_.objective == pytest.approx(truth.fit_report_.objective, rel=1e-5)
    assert max(held) < N_VECTORS


@pytest.mark.gpu
def test_a_warm_start_goes_to_the_device():
    X, y = problem(100, 400)
    model = LogisticRegression(warm_start=True, backend="gpu")
    cold, warm = model.fit(X, y).fit_report_, model.fit(X, y).fit_report_
    assert warm.device_vectors
    assert warm.n_iter <= 1 < cold.n_iter


@pytest.mark.gpu
@pytest.mark.parametrize("kind", [LogisticRegression, LinearSVC])
@pytest.mark.parametrize("is_hard", [False, True])
def test_a_dear_gram_matrix_only_confirms_the_optimum(monkeypatch, kind, is_hard):
    from rapids_tron._device.datafit import DeviceDataFit
    from rapids_tron._device.runtime import card
    from rapids_tron._model.datafit import GRAM

    # As dear as it would be at a width that takes the emulator minutes.
    monkeypatch.setattr(card, "FACTORING_SECONDS", card.FACTORING_SECONDS * (1000 / 41) ** 3)
    monkeypatch.setattr(card, "GRAM_SHARE", card.GRAM_SHARE * 41 / 1000)
    evaluate, kinds = DeviceDataFit.evaluate, []
    monkeypatch.setattr(
        DeviceDataFit,
        "evaluate",
        lambda datafit, query: (kinds.append(query.curvature), evaluate(datafit, query))[1],
    )
    X, y = problem(600, 40, noise=5)
    X = (X + 1e6 * X[:, :1]) * np.logspace(-3, 3, 40) if is_hard else X
    report, truth = (kind(backend=name).fit(X, y).fit_report_ for name in ("gpu", "cpu"))
    assert report.objective == pytest.approx(truth.objective, rel=1e-7)
    assert kinds[0] != GRAM
    assert is_hard or kinds.count(GRAM) == 1


@pytest.mark.gpu
@pytest.mark.parametrize(
    ("settings", "n_classes", "mean"),
    [
        ({"l1_ratio": 1}, 2, 0),
        ({"l1_ratio": 0.5, "fit_intercept": False}, 2, 0),
        ({"bounds": (-0.05, 0.1)}, 2, 0),
        ({"l1_ratio": 1}, 3, 0),
        ({"l1_ratio": 1}, 2, 1e6),
    ],
    ids=str,
)
def test_proximal_steps_keep_their_vectors_on_the_device(settings, n_classes, mean):
    X, y = problem(60, 1100, n_classes, density=0.02)
    X = sp.hstack([X, np.c_[mean + y % 2 + np.sin(np.arange(60)), np.full(60, mean)]], "csr")
    model, truth = (
        LogisticRegression(C=3, tol=1e-5, backend=name, **settings).fit(X, y)
        for name in ("gpu", "cpu")
    )
    assert model.fit_report_.device_vectors
    assert model.fit_report_.objective == pytest.approx(truth.fit_report_.objective, rel=1e-8)
    assert ((model.coef_ == 0) == (truth.coef_ == 0)).mean() > 0.995
