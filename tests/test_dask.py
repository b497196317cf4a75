import collections
import contextlib
import gc
import itertools
import os
import pickle
import signal
import sys
import time
from types import SimpleNamespace

import cloudpickle
import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from distributed import Client, LocalCluster
from invariances import KINDS, ill_scaled
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import ConvergenceWarning
from support import panel, problem

import rapids_tron
from rapids_tron import dask as distributed_tron
from rapids_tron._data.frames import Reading
from rapids_tron._model.rows import Rows
from rapids_tron._placement.fallback import Resources
from rapids_tron._sums import cluster as clusters
from rapids_tron.dask import linear_model

pytestmark = pytest.mark.xdist_group("dask")
cloudpickle.register_pickle_by_value(sys.modules[__name__])  # workers cannot import it
TIGHT = {"C": 0.1, "tol": 1e-6}


@pytest.fixture(scope="module")
def client():
    options = {"dashboard_address": None, "silence_logs": 50}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def blocks(values, edges, convert=lambda block: block):
    parts = [values[a:b] for a, b in itertools.pairwise([0, *edges, values.shape[0]])]
    lazy = [
        da.from_delayed(dask.delayed(convert)(p), p.shape, meta=np.empty((0,) * p.ndim, p.dtype))
        for p in parts
    ]
    return da.concatenate(lazy)


def assert_same_optimum(model, X, y, weights=None):
    local = model.get_combined_model().set_params(backend="cpu").fit(X, y, weights)
    assert model.fit_report_.objective == pytest.approx(local.fit_report_.objective, rel=1e-9)
    return local


@pytest.mark.parametrize("kind", ["LogisticRegression", "LinearSVC"])
def test_many_classes_in_partitions_too_small_for_a_sample(client, kind):
    X, y = problem(8400, 64, 4, noise=5)
    edges = range(400, len(y), 400)
    model = getattr(distributed_tron, kind)(client=client, **TIGHT)
    assert_same_optimum(model.fit(blocks(X, edges), blocks(y, edges)), X, y)


def test_partitions_with_other_levels_and_gaps(client):
    X, y = problem(300, 3)
    frame = pd.DataFrame({"a": np.where(X[:, 0] > 1, np.nan, X[:, 0]), "id": X[:, 1].round()})
    frame["word"] = pd.Series(np.sort(X[:, 2]).round().astype(str)).where(np.arange(300) >= 100)
    model = distributed_tron.LogisticRegression(
        client=client, missing="mean", categorical_features=["id"], **TIGHT
    )
    lazy = dd.from_pandas(frame, 3)
    local = assert_same_optimum(model.fit(lazy, dd.from_pandas(pd.Series(y), 3)), frame, y)
    assert_array_equal(model.coef_names_, local.coef_names_)
    assert_allclose(
        client.compute(model.predict_proba(lazy), sync=True), local.predict_proba(frame), atol=1e-5
    )


@pytest.mark.parametrize("kind", KINDS, ids=lambda kind: "-".join(map(str, kind)))
def test_awkward_columns_reach_the_optimum(client, kind):
    case = ill_scaled(*kind)
    data = (blocks(v, [100, 350]) for v in (case.matrix, case.y, case.weights) if v is not None)
    model = case.estimator(distributed_tron, client=client).fit(*data)
    assert abs(case.gap(model)) < 1e-5


@pytest.mark.parametrize(("n_columns", "density"), [(8, None), (400, 0.05)])
@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("LogisticRegression", {"l1_ratio": 0.8, "C": 0.5}),
        ("LogisticRegression", {"standardization": True, "bounds": (-0.2, None)}),
        ("LinearSVC", {"loss": "hinge", "C": 0.02}),
        ("LinearSVR", {"loss": "epsilon_insensitive", "C": 0.02}),
        ("Ridge", {"positive": True}),
        ("Lasso", {"alpha": 0.01}),
    ],
)
def test_penalties_and_kinks(client, name, settings, n_columns, density):
    X, y = problem(150, n_columns, density=density)
    tol = 1e-3 if "loss" in settings else 1e-6  # a kink takes hundreds of round trips
    model = getattr(distributed_tron, name)(client=client, tol=tol, **settings)
    model.fit(blocks(X, [40]), blocks(y, [40]))
    local = model.get_combined_model().set_params(tol=tol / 30).fit(X, y)
    assert model.fit_report_.objective == pytest.approx(local.fit_report_.objective, rel=2 * tol**2)
    assert_array_equal(model.coef_ == 0, local.coef_ == 0)


def test_several_targets_and_their_standard_errors(client):
    X, y = problem()
    Y = np.column_stack([y, X[:, 0] ** 2])
    data = blocks(X, [100, 101]), blocks(Y, [100, 101])
    model = linear_model.LinearRegression(client=client).fit(*data)
    peers = [sm.OLS(own, sm.add_constant(X)).fit(cov_type="HC0") for own in Y.T]
    assert_allclose(model.coef_, [peer.params[1:] for peer in peers], atol=1e-10)
    assert_allclose(model.summary(*data, robust=True).std_err, np.ravel([p.bse for p in peers]))
    assert model.score(*data) == pytest.approx(np.mean([peer.rsquared for peer in peers]))
    lazy = dd.from_pandas(pd.DataFrame(np.c_[X, Y], columns=list("abcdefuv")), 3)
    for targets, own in (("u", peers[:1]), (["u", "v"], peers)):
        frames = lazy[list("abcdef")], lazy[targets]
        score = linear_model.LinearRegression(client=client).fit(*frames).score(*frames)
        assert score == pytest.approx(np.mean([peer.rsquared for peer in own]))
    copy = pickle.loads(pickle.dumps(model))
    assert_allclose(client.compute(copy.predict(data[0])).result(), model.predict(X))


def test_separable_rows_and_a_bad_warm_start(client):
    X, y = problem(60, 10, 5, noise=0)
    model = distributed_tron.LogisticRegression(client=client, C=np.inf, warm_start=True)
    for scale in (1, -1e4):
        with pytest.warns(ConvergenceWarning, match="separable"):
            assert model.fit(blocks(scale * X, [20]), blocks(y, [20])).fit_report_.n_passes < 60


@pytest.mark.pairwise
@pytest.mark.parametrize("name", ["LogisticRegression", "LinearSVC", "LinearSVR"])
@pytest.mark.parametrize(("n_columns", "density"), [(5, None), (400, 0.05)])
@pytest.mark.parametrize(
    "edges", [[], [1, 1, 20, 299], range(25, 300, 25)], ids=["one", "uneven", "many"]
)
def test_any_partitioning_gives_the_local_optimum(client, name, n_columns, density, edges):
    X, y = problem(300, n_columns, 3, density)
    X, y = X[np.argsort(y)], np.sort(y)  # so partitions lack classes
    weights = np.linspace(0, 2, 300)
    options = {} if name == "LinearSVR" else {"class_weight": "balanced"}
    data = [blocks(values, edges) for values in (X, y, weights)]
    model = getattr(distributed_tron, name)(client=client, **TIGHT, **options).fit(*data)
    local = assert_same_optimum(model, X, y, weights)
    assert model.score(*data) == pytest.approx(local.score(X, y, weights), abs=1e-5)
    assert_allclose(client.compute(model.predict(data[0])).result(), local.predict(X), atol=1e-4)


def test_wide_data_takes_products_from_the_workers(client):
    X, y = problem(300, 1500, density=0.05)
    model = distributed_tron.LogisticRegression(client=client, **TIGHT)
    model.fit(blocks(X, [100, 120]), blocks(y, [100, 120]))
    assert model.fit_report_.n_cg_iter > 5
    assert_same_optimum(model, X, y)


def test_frames_with_text_labels_and_an_empty_partition(client):
    X, y = problem(70_000, 3)
    frame = pd.DataFrame(X, columns=list("abc")).assign(label=np.array(["no", "yes"])[y])
    lazy = dd.from_pandas(frame, npartitions=4)
    lazy, frame = lazy.map_partitions(lambda part: part[part.index >= 18_000]), frame[18_000:]
    model = distributed_tron.LogisticRegression(client=client, **TIGHT).fit(
        lazy[list("abc")], lazy["label"]
    )
    local = assert_same_optimum(model, frame[list("abc")], frame["label"])
    assert type(local) is rapids_tron.LogisticRegression
    probabilities = model.predict_proba(lazy[list("abc")])
    assert isinstance(probabilities, dd.DataFrame)
    assert_allclose(
        client.compute(probabilities).result(), local.predict_proba(frame[list("abc")]), atol=1e-5
    )
    labels = client.compute(model.predict(lazy[list("abc")], delayed=False)).result()
    assert labels.index.equals(frame.index)
    assert_array_equal(pickle.loads(pickle.dumps(model)).predict(frame[list("abc")]), labels)


def live_partitions(dask_worker):
    return sum(isinstance(value, clusters.Partition) for value in dask_worker.data.values())


def assert_released(client):
    deadline = time.monotonic() + 30
    while any(client.run(live_partitions).values()):
        assert time.monotonic() < deadline
        time.sleep(0.05)


def test_memory_is_released_after_a_fit_and_after_an_error(client):
    X, y = problem()
    model = distributed_tron.LinearSVC(client=client).fit(da.from_array(X, (100, 2)), y)
    assert_released(client)
    X[250, 1] = np.nan
    with pytest.raises(
        ValueError, match="partition 2: X contains NaN in row 50, column 1"
    ) as caught:
        model.fit(da.from_array(X, (100, 2)), y)
    assert caught.traceback
    assert_released(client)
    with pytest.raises(ValueError, match="X has 300 rows, y has 299"):
        model.fit(da.from_array(X), y[1:])


@pytest.mark.parametrize("is_full", [False, True])
def test_with_no_client_a_local_one_is_started_and_closed(monkeypatch, is_full):
    if is_full:  # the process itself holds more than the worker's limit
        monkeypatch.setattr("distributed.system.MEMORY_LIMIT", 50 << 20)
        stats = clusters.Cluster.stats

        def late(cluster, **options):
            time.sleep(0.5)  # for the worker to measure its memory
            assert set(
                cluster.client.run(lambda dask_worker: dask_worker.status.name).values()
            ) == {"running"}
            return stats(cluster, **options)

        monkeypatch.setattr(clusters.Cluster, "stats", late)
    X, y = problem()
    assert_same_optimum(
        distributed_tron.LinearSVC(**TIGHT).fit(da.from_array(X, (70, -1)), y), X, y
    )
    with pytest.raises(ValueError, match="No clients found"):
        Client.current()


def test_more_workers_than_one_sum_takes():
    n_workers = clusters.FAN_IN + 1
    X, y = problem(30 * n_workers)
    options = {"threads_per_worker": 1, "processes": False, "dashboard_address": None}
    # Each worker would hold this whole process against its share of the memory, and pause.
    with Client(n_workers=n_workers, memory_limit=0, **options) as client:
        model = distributed_tron.LogisticRegression(**TIGHT)
        assert_same_optimum(model.fit(spread(client, X), spread(client, y)), X, y)


def spread(client, values):
    """An equal block on each worker."""
    workers = sorted(client.nthreads())
    parts = np.array_split(values, len(workers))
    held = [client.scatter(p, workers=[w], hash=False) for p, w in zip(parts, workers, strict=True)]
    return da.concatenate(
        [da.from_delayed(one, p.shape, meta=p[:0]) for one, p in zip(held, parts, strict=True)]
    )


def test_partitions_stay_with_their_data_however_many_fits_overlap(client):
    X, y = (spread(client, values) for values in problem(20_000))
    fits = [
        clusters.Cluster(client, X, Rows(y), None, Resources(), Reading(classifies=True), None)
        for _ in range(20)
    ]
    for fit in fits:
        fit.stats(wants_totals=False)
        holders = client.who_has(fit.partitions)
        assert [holders[one.key][0] for one in fit.partitions] == sorted(client.nthreads())
    for fit in fits:
        fit.close()


@pytest.mark.parametrize(("n_jobs", "n_threads"), [(None, 1), (-1, 1), (-5, 1), (3, 3)])
def test_a_moved_partition_keeps_its_data_and_its_threads(client, n_jobs, n_threads):
    X, y = problem()
    fit = clusters.Cluster(
        client,
        blocks(X, []),
        Rows(blocks(y, [])),
        None,
        Resources(),
        Reading(classifies=True),
        n_jobs,
    )
    (moved,) = client.gather(fit.partitions)  # unpickled outside any task, as after a spill
    fit.close()
    assert moved.opened(Reading()).threads.size == n_threads
    assert moved.part.stats(wants_totals=False).size.n_rows == len(y)


def kill_a_worker_in_mid_fit(client, monkeypatch):
    evaluate, calls = clusters.Cluster.evaluate, itertools.count()
    client.wait_for_workers(2)
    pids = client.run(os.getpid)

    def evaluate_after_a_death(self, query):
        if next(calls) == 2:
            os.kill(pids[max(client.who_has(self.partitions).values())[0]], signal.SIGKILL)
        return evaluate(self, query)

    monkeypatch.setattr(clusters.Cluster, "evaluate", evaluate_after_a_death)
    return calls


@pytest.mark.parametrize(("n_columns", "density"), [(5, None), (400, 0.05)])
def test_a_killed_worker_costs_only_time(client, monkeypatch, n_columns, density):
    X, y = problem(300, n_columns, density=density)
    calls, edges = kill_a_worker_in_mid_fit(client, monkeypatch), [70, 140, 210]
    model = distributed_tron.LogisticRegression(client=client, **TIGHT).fit(
        blocks(X, edges), blocks(y, edges)
    )
    assert next(calls) > 3
    assert_same_optimum(model, X, y)


def test_a_worker_that_dies_within_a_pass_costs_only_time(client, monkeypatch, tmp_path):
    def evaluate_or_die(partition, reading, spec, positions, call, query):
        if np.any(query.coefficients):
            with contextlib.suppress(FileExistsError):
                (tmp_path / "died").touch(exist_ok=False)
                os.kill(os.getpid(), signal.SIGKILL)
        return clusters._ask(partition, reading, spec, positions, call, query)

    monkeypatch.setattr(clusters, "_ask", evaluate_or_die)  # only here, not on the workers
    X, y = problem()
    model = distributed_tron.LogisticRegression(client=client, **TIGHT)
    model.fit(blocks(X, [100, 200]), blocks(y, [100, 200]))
    assert (tmp_path / "died").exists()
    assert_same_optimum(model, X, y)


GPU_PRELOAD = """
def dask_setup(worker):
    if {emulated}:
        import gpu_emulator.plugin
    import rmm
    from rapids_tron._placement import fallback

    fallback.SMALL_INPUT_VALUES = 0
    size = 256 if worker.name == 0 else 1 << 24
    pool = rmm.mr.PoolMemoryResource(rmm.mr.CudaMemoryResource(), size, size)
    rmm.mr.set_current_device_resource(rmm.mr.StatisticsResourceAdaptor(pool))
"""


@pytest.mark.gpu
@pytest.mark.parametrize("n_columns", [5, 400])
def test_partitions_keep_their_labels_on_the_device(arrays, n_columns):
    """One of them lacks a class, so its codes are not those of the whole."""
    X, y = problem(120, n_columns, 3)
    X, y, weights = X[np.argsort(y)], np.sort(y), np.linspace(0, 2, 120)

    def on_the_device(values):
        halves = (dask.delayed(arrays.cupy_array)(half) for half in np.split(values, 2))
        shape, meta = (60, *values.shape[1:]), np.empty((0,) * values.ndim)
        return da.concatenate([da.from_delayed(half, shape, meta=meta) for half in halves])

    data = list(map(on_the_device, (X, y, weights)))
    settings = {"C": 0.1, "class_weight": "balanced"}
    with Client(processes=False, n_workers=1, threads_per_worker=1, dashboard_address=None) as own:
        model = distributed_tron.LogisticRegression(client=own, **settings).fit(*data)
        score = model.score(*data)
    truth = rapids_tron.LogisticRegression(**settings).fit(X, y, weights)
    assert model.fit_report_.partitions == {"gpu": 2}
    assert model.fit_report_.objective == pytest.approx(truth.fit_report_.objective, rel=1e-7)
    assert score == pytest.approx(truth.score(X, y, weights))


def device_bytes():
    import rmm

    return rmm.mr.get_current_device_resource().allocation_counts.current_bytes


@pytest.mark.gpu
def test_a_gpu_in_each_worker_and_one_pool_too_small(monkeypatch):
    preload = GPU_PRELOAD.format(emulated="gpu_emulator.plugin" in sys.modules)
    options = {"dashboard_address": None, "preload": [preload], "silence_logs": 50}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        for n_columns, density, kills in ((5, None, False), (400, 0.05, False), (5, None, True)):
            X, y = problem(320, n_columns, density=density)
            data = []
            for values in (X, y):  # each half on a worker of its own
                halves = [blocks(half, []) for half in (values[:160], values[160:])]
                pinned = zip(halves, (0, 1), strict=True)
                data.append(
                    da.concatenate(
                        [
                            client.persist(h, workers=[w], allow_other_workers=kills)
                            for h, w in pinned
                        ]
                    )
                )
            if kills:
                kill_a_worker_in_mid_fit(client, monkeypatch)
                model = distributed_tron.LinearSVC(**TIGHT).fit(*data)
            else:
                with pytest.warns(UserWarning, match="Short of GPU memory"):
                    model = distributed_tron.LinearSVC(**TIGHT).fit(*data)
                assert model.fit_report_.partitions == {"cpu": 1, "gpu": 1}
                assert not any(client.run(device_bytes).values())
            assert_same_optimum(model, X, y)


@pytest.mark.parametrize("n_ids", [0, 1100])
def test_levels_with_no_penalty(client, n_ids):
    """No partition has all the links. The ids, which lie within counties, leave no Gram matrix."""
    frame, _, y = panel(4000)
    order = np.argsort(frame.x.to_numpy())
    frame, y = frame.iloc[order].reset_index(drop=True), y[order]
    if n_ids:
        frame["id"] = frame.county + (frame.index % (n_ids // 11)).astype(str)
    parts = dd.from_pandas(frame.assign(y=y), 3)
    model = distributed_tron.LinearRegression(client=client).fit(parts.drop(columns="y"), parts.y)
    assert ("Gram" in model.fit_report_.method) == (not n_ids)
    one_hot = pd.get_dummies(frame, dtype=float).to_numpy()
    one_hot -= one_hot.mean(axis=0)
    truth = np.linalg.pinv(one_hot.T @ one_hot, 1e-10, hermitian=True) @ one_hot.T @ y
    assert_allclose(model.coef_, truth, atol=1e-4)


def test_a_separated_level_is_named(client):
    frame, _, scores = panel()
    parts = dd.from_pandas(frame.assign(y=(scores > 0) & (frame.county != "c02")), 3)
    X, model = (
        parts[["x", "county"]],
        distributed_tron.LogisticRegression(penalty=None, client=client),
    )
    with pytest.warns(ConvergenceWarning, match="by column 'county=c02',"):
        table = model.fit(X, parts.y).summary(X, parts.y)
    assert list(table.terms[table.status == "separated"]) == ["county=c02"]


@pytest.mark.parametrize("step", ["join", "sample", "files", "array"])
def test_rows_keep_their_labels(client, tmp_path, step):
    rows = pd.DataFrame(problem(2000, 2)[0], columns=["a", "b"])
    lazy = dd.from_pandas(rows.assign(id=rows.index, y=2 * rows.a - rows.b), 8)
    if step == "join":
        lazy = lazy.drop(columns="y").merge(lazy[["id", "y"]], on="id", shuffle_method="disk")
    elif step == "files":
        lazy.to_parquet(tmp_path, compute_kwargs={"scheduler": client})
        lazy = dd.read_parquet(tmp_path)
    else:
        lazy = lazy.map_partitions(lambda part: part.sample(frac=0.5))
    givens = [(lazy[["a", "b"]], lazy.y), (lazy[["a", "y", "b"]], "y")]
    if step == "array":
        values = lazy[["a", "b", "y"]].to_dask_array()
        givens = [(values[:, :2], values[:, 2])]
    for data in givens:
        model = distributed_tron.LinearRegression(client=client).fit(*data)
        assert_allclose(model.coef_, [2, -1], atol=1e-6)
        assert model.score(*data) == pytest.approx(1)


def test_targets_and_weights_by_name(client):
    rows = pd.DataFrame(abs(problem(100, 4)[0]), columns=list("xuvs"))
    model = distributed_tron.Ridge(client=client).fit(
        lazy := dd.from_pandas(rows, 3), ["u", "v"], "s"
    )
    truth = rapids_tron.Ridge().fit(*(data := (rows[["x"]], rows[["u", "v"]], rows.s)))
    assert_allclose(model.coef_, truth.coef_)
    assert model.score(lazy, ["u", "v"], "s") == pytest.approx(truth.score(*data))
    with pytest.raises(ValueError, match="y names 'z', which is no column"):
        model.fit(lazy, "z")


@pytest.mark.parametrize("missing", ["error", "mean"])
def test_a_partition_whose_text_is_all_null(client, missing):
    X, y = problem(90, 1)
    rows = pd.DataFrame(
        {"x": X[:, 0], "city": pd.Series([None] * 30 + ["a", "b"] * 30, dtype=object)}
    )
    with dask.config.set({"dataframe.convert-string": False}):
        lazy = dd.from_pandas(rows.assign(y=y), 3)
        model = distributed_tron.LogisticRegression(client=client, missing=missing, **TIGHT)
        assert_same_optimum(model.fit(lazy, "y"), rows, y)


def test_partitions_spill():
    X, y = problem(40_000, 20)
    options = {"n_workers": 1, "threads_per_worker": 1, "dashboard_address": None}
    limits = {"target": 1e-4, "spill": False, "pause": False}  # of 10 GB: a partition or two
    settings = {f"distributed.worker.memory.{name}": share for name, share in limits.items()}
    with (
        dask.config.set(settings),
        Client(processes=False, memory_limit="10GB", **options) as client,
    ):
        model = distributed_tron.LogisticRegression(**TIGHT)
        assert_same_optimum(
            model.fit(blocks(X, range(4000, 40_000, 4000)), blocks(y, range(4000, 40_000, 4000))),
            X,
            y,
        )
        (worker,) = client.cluster.workers.values()
        assert worker.data.cumulative_metrics["disk-read", "count"] > 20


class DeviceHostFile(collections.UserDict):
    """As dask-cuda's store: five partitions fit on the GPU, and `fast` has those that spill."""

    def __init__(self):
        super().__init__()
        self.device, self.fast, self.device_keys, self.n_reloads = {}, self.data, set(), 0

    def __setitem__(self, key, value):
        self.data[key] = value
        if isinstance(value, clusters.Partition):
            self.device_keys.add(key)
            self.device[key], self.data[key] = value, None
        if len(self.device) > 5:
            oldest = next(iter(self.device))
            self.data[oldest] = pickle.dumps(self.device.pop(oldest))

    def __getitem__(self, key):
        if key not in self.device_keys:
            return self.data[key]
        self.n_reloads += key not in self.device
        self[key] = self.device.pop(key, None) or pickle.loads(self.data[key])
        return self.device[key]


def test_a_gpus_partitions_spill_one_at_a_time_and_keep_their_reports():
    X, y = problem(600)
    options = {"n_workers": 1, "threads_per_worker": 1, "dashboard_address": None}
    with Client(processes=False, memory_limit=0, data=DeviceHostFile, **options) as client:
        model, edges = distributed_tron.LogisticRegression(**TIGHT), range(100, 600, 100)
        assert_same_optimum(model.fit(blocks(X, edges), blocks(y, edges)), X, y)
        (worker,) = client.cluster.workers.values()
        assert 0 < worker.data.n_reloads <= model.fit_report_.n_passes + 4
    assert model.fit_report_.partitions == {"cpu": 6}


def test_a_failed_fit_leaves_no_partition_alive(client):
    def n_alive():
        return sum(isinstance(one, clusters.Partition) for one in gc.get_objects())

    X, y = problem()
    X[250, 1] = np.nan
    client.run(lambda: (gc.collect(), gc.disable()))
    try:
        with pytest.raises(ValueError, match="NaN"):
            distributed_tron.LogisticRegression(client=client).fit(
                blocks(X, [100]), blocks(y, [100])
            )
        assert_released(client)
        assert not any(client.run(n_alive).values())
    finally:
        client.run(gc.enable)


@pytest.mark.gpu
def test_dask_cuda_is_told_of_device_partitions_and_a_spilled_one_is_closed(
    arrays, counted, monkeypatch
):
    from rapids_tron._model.families import Logistic
    from rapids_tron._placement.sources import FitSpec

    is_device_object = dask.utils.Dispatch()
    module = SimpleNamespace(is_device_object=is_device_object)
    monkeypatch.setitem(sys.modules, "dask_cuda.is_device_object", module)
    monkeypatch.setattr(clusters, "_is_dask_cuda", clusters._is_dask_cuda.__wrapped__)
    (X, y), resources = problem(), Resources("gpu", resource=counted)
    plain, own = (
        clusters.Partition((0, values, {"y": y}), resources, 1)
        for values in (X, arrays.cupy_array(X))
    )
    assert (is_device_object(plain), is_device_object(own)) == (False, True)
    assert sys.getsizeof(own) > X.nbytes
    own.opened(Reading(classifies=True)).place(FitSpec(Logistic(2), resources)).open()
    assert counted.allocation_counts.current_bytes
    del own
    assert not counted.allocation_counts.current_bytes


@pytest.mark.real_gpu
def test_an_empty_block_of_a_cupy_array_joins_the_others():
    import cupy

    X, y = problem()
    model = distributed_tron.LogisticRegression().fit(da.from_array(X), y)
    predicted = model.predict_proba(da.from_array(cupy.asarray(X), ((0, 300), -1), asarray=False))
    assert isinstance(predicted._meta, cupy.ndarray)
    assert_allclose(predicted.compute(scheduler="sync").get(), model.predict_proba(X), atol=1e-6)
