import numpy as np
import pandas as pd
import pyarrow.compute as pc
import pytest
from numpy.testing import assert_allclose
from support import host, polars

from benchmarks.support.simulation import search
from rapids_tron import LinearSVC, rescore

TABLE = search(2000)
QUICK = {"repeats": 1, "max_iter": 2, "c_pos": 1}


@pytest.mark.parametrize("mode", ["tdc", "mix-max"])
def test_the_error_rate_is_honest(mode):
    shares = []
    for seed in range(20):
        psms = rescore(search(8000, seed), mode=mode, seed=seed, repeats=2, quick=True).psms
        found = psms.filter(pc.less(psms["q-value"], 0.01))["proteinIds"]
        shares.append(pc.mean(pc.starts_with(found, "wrong")).as_py())
    assert 0.005 < np.mean(shares) <= 0.012


@pytest.mark.parametrize("mode", ["tdc", "mix-max"])
@pytest.mark.parametrize("seed", range(3))
def test_shuffled_labels_find_nothing(mode, seed):
    table = search(6000, seed)
    table = table.set_column(1, "Label", [np.random.default_rng(seed).permutation(table["Label"])])
    assert pc.min(rescore(table, mode=mode, repeats=1).psms["q-value"]).as_py() >= 0.01


def test_a_large_search_keeps_the_costs_that_it_found(monkeypatch):
    monkeypatch.setattr("rapids_tron._rescore.training.MANY_MATCHES", 0)
    result = rescore(search(8000), repeats=1, max_iter=4)
    assert result.report.n_fits == 3 * (9 + 9 + 1 + 1)
    assert not result.report.fell_back


def test_ties_in_the_competition_do_not_favour_targets():
    frame = TABLE.to_pandas()[["SpecId", "Label", "ScanNr", "feature0"]]
    frame["feature0"] = (frame.index < 400) * frame["Label"].clip(0)
    result = rescore(frame, mode="tdc", **QUICK)
    assert len(result.decoy_psms) == pytest.approx(400, abs=50)
    assert result.peptides is None


@pytest.mark.parametrize(
    "convert", [lambda table: table.to_pandas(), lambda table: polars().DataFrame(table)]
)
def test_tables_come_back_in_their_kind(convert):
    result, expected = rescore(convert(TABLE), **QUICK), rescore(TABLE, **QUICK)
    for name in ("psms", "decoy_psms", "peptides", "decoy_peptides"):
        assert isinstance(result[name], pd.DataFrame | polars().DataFrame)
        assert list(result[name]["PSMId"]) == expected[name]["PSMId"].to_pylist()
    assert result.weights.shape == (3, 19)


def test_bad_tables():
    frame = TABLE.to_pandas()
    for bad, message in (
        (frame.assign(feature2=frame["feature2"].mask(frame.index == 7)), "'feature2' .* row 7"),
        (frame.assign(feature2="x"), "'feature2' holds"),
        (frame.assign(Label=frame["Label"].clip(0)), "label in row 1 is 0"),
    ):
        with pytest.raises(ValueError, match=message):
            rescore(bad)
    with pytest.raises(ValueError, match="train_fdr"):
        rescore(frame, train_fdr=5)
    with pytest.raises(TypeError, match="fdr"):
        rescore(frame, fdr=0.01)


def numeric_frame(arrays):
    columns = {name: TABLE[name].to_numpy() for name in TABLE.schema.names[1:-2]}
    return arrays.frame({"SpecId": np.arange(2000), **columns, "Peptide": np.arange(2000) // 4})


@pytest.mark.gpu
@pytest.mark.parametrize("backend", ["gpu", "mixed"])
@pytest.mark.needs("cudf")
def test_cudf_table_on_the_device(arrays, counted, backend):
    frame = numeric_frame(arrays)
    result = rescore(frame, backend=backend, memory_resource=counted, **QUICK)
    assert (type(result.peptides), result.report.backend) == (type(frame), backend)
    assert_allclose(host(result.psms["score"]), rescore(TABLE, **QUICK).psms["score"], atol=0.02)


@pytest.mark.emulator
def test_what_a_round_moves_does_not_grow_with_the_matches(emulator, monkeypatch):
    from rapids_tron._device.runtime.channel import Channel

    sizes, table, read = [], search(20_000), Channel.read
    monkeypatch.setattr(
        Channel, "read", lambda own, array: sizes.append(array.nbytes) or read(own, array)
    )
    emulator.counts.clear()
    assert rescore(table, backend="gpu", repeats=1, max_iter=2, c_pos=1).report.n_fits == 18
    # Only the final scores: the model's, and those of the best single feature.
    assert [size for size in sizes if size >= len(table)] == [4 * len(table)] * 2
    assert emulator.counts["bytes_to_host"] == sum(sizes)
    placed = len(table) * (4 * 18 + 6)  # the features, the scans and the labels
    assert placed < emulator.counts["bytes_to_device"] < placed + 2 * len(table)
    assert emulator.counts["allocations_outside_rmm"] == 0


@pytest.mark.gpu
@pytest.mark.usefixtures("any_size_on_gpu")
def test_memory_fallback():
    with pytest.warns(UserWarning, match="Short of GPU memory"):
        assert rescore(TABLE, device_memory_limit="100kB", **QUICK).report.backend == "cpu"


@pytest.mark.gpu
def test_cudf_table_with_text():
    import cudf

    result = rescore(cudf.DataFrame.from_arrow(TABLE), **QUICK)
    assert (
        result.psms["PSMId"].to_arrow().to_pylist()
        == rescore(TABLE, **QUICK).psms["PSMId"].to_pylist()
    )


def test_linear_svc_inside_mokapot(monkeypatch):
    monkeypatch.setattr(np, "float_", np.float64, raising=False)  # mokapot 0.10 predates NumPy 2
    import mokapot
    from sklearn import svm

    frame = (
        search(30_000).to_pandas().astype({"SpecId": object, "Peptide": object, "Proteins": object})
    )
    counts = []
    for estimator in (LinearSVC(penalized_intercept=True), svm.LinearSVC()):
        model = mokapot.Model(estimator, max_iter=3, rng=0)
        confidence, _ = mokapot.brew(mokapot.read_pin(frame.copy()), model, rng=0)
        counts.append(confidence.accepted["psms"])
    assert counts[0] == pytest.approx(counts[1], rel=0.02)
    assert counts[0] > 500
