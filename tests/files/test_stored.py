"""Tables on disk as pandas, Spark, Hive and Delta leave them, for estimators and commands."""

import contextlib
import datetime
import decimal
import os
import warnings

import deltalake
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose
from pyarrow import csv, feather, orc
from pyarrow.parquet import encryption
from support import PLACES, problem

import rapids_tron as rt
from rapids_tron._cli.main import main
from rapids_tron._files.stored import parts
from rapids_tron._files.streams import FileError
from rapids_tron._sums import stream

WRITERS = {"parquet": pq.write_table, "orc": orc.write_table, "csv": csv.write_csv}
WRITERS["arrow"] = feather.write_feather
EFFECTS = {"02": 5.0, "75": 0.0, "2A": -5.0}


def rows(n_rows=300):
    random = np.random.default_rng(0)
    frame = pd.DataFrame({"x": random.normal(size=n_rows), "dept": np.resize([*EFFECTS], n_rows)})
    return frame.assign(y=frame.x + frame.dept.map(EFFECTS) + random.normal(size=n_rows))


def write(folder, files, form="parquet"):
    for name, columns in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        WRITERS[form](pa.table(columns), str(folder / name))
    return folder


def by_dept(folder, frame, form="parquet"):
    groups = {dept: own.drop(columns="dept").to_dict("list") for dept, own in frame.groupby("dept")}
    return write(folder, {f"dept={dept}/part.{form}": own for dept, own in groups.items()}, form)


def command(*words):
    assert not main([str(word) for word in words])


def assert_as_in_memory(model, frame):
    truth = rt.Ridge().fit(frame.drop(columns="y"), frame.y)
    assert list(model.coef_names_) == list(truth.coef_names_)
    assert_allclose(model.coef_, truth.coef_, atol=1e-6)


@pytest.mark.parametrize("form", WRITERS)
def test_a_folder_by_its_path_and_by_the_commands(tmp_path, form):
    folder = by_dept(tmp_path / "all", frame := rows(), form)
    for name in ("_SUCCESS", "dept=02/000001_0"):
        (folder / name).touch()
    write(folder, {"dept=75/no rows": {"x": np.empty(0), "y": np.empty(0)}}, form)
    assert_as_in_memory(model := rt.Ridge().fit(folder, "y"), frame)
    assert model.score(folder, "y") == pytest.approx(model.score(frame[["x", "dept"]], frame.y))
    assert model.summary(folder, "y").n_rows == len(frame)
    command("train", "-q", "-s", 11, "--label", "y", folder, tmp_path / "model")
    # These keys could all be numbers.
    new = by_dept(tmp_path / "new", frame[frame.dept != "2A"], form)
    command("predict", "-q", "--keep", "dept", new, tmp_path / "model", tmp_path / "out.parquet")
    means = pd.read_parquet(tmp_path / "out.parquet").groupby("dept").prediction.mean()
    assert means.to_dict() == pytest.approx({"02": 5, "75": 0}, abs=0.5)
    assert np.mean(np.asarray(model.predict(new))[:100]) == pytest.approx(5, abs=0.5)


@pytest.mark.parametrize("kind", ["table", "scanner", "reader", "filter", "file"])
def test_arrows_ways_to_choose_columns_and_rows(tmp_path, kind):
    frame = rows()
    dataset = ds.dataset(write(tmp_path, {"0.parquet": frame.assign(at=pd.Timestamp(0))}))
    chosen = {"columns": list(frame), "filter": ds.field("x") > -1}
    pq.write_table(table := dataset.to_table(**chosen), tmp_path / "chosen")
    X = {
        "table": lambda: table,
        "scanner": lambda: dataset.scanner(**chosen),
        "reader": table.to_reader,
        "filter": lambda: ds.dataset(dataset.files, table.schema).filter(chosen["filter"]),
        "file": lambda: str(tmp_path / "chosen"),
    }[kind]
    assert_as_in_memory(model := rt.Ridge().fit(X(), "y"), frame := frame[frame.x > -1])
    assert model.score(X(), "y") == pytest.approx(model.score(frame[["x", "dept"]], frame.y))


@pytest.mark.parametrize("index", [None, "id"])
@pytest.mark.parametrize("opened", [str, ds.dataset])
def test_a_stored_index_is_no_feature(tmp_path, index, opened):
    (frame := rows().sample(frac=0.8, random_state=0).rename_axis(index)).to_parquet(tmp_path / "0")
    assert_as_in_memory(rt.Ridge().fit(opened(tmp_path), "y"), frame)


@pytest.mark.parametrize("opened", [str, ds.dataset])
@pytest.mark.parametrize("drift", ["codes", "floats", "nulls"])
def test_types_that_widen(tmp_path, opened, drift):
    x = np.random.default_rng(0).normal(size=600)
    early, later = {
        "codes": (
            pd.Categorical(["a", "b"] * 300),
            pd.Categorical([f"s{n}" for n in range(200)] * 3),
        ),
        "floats": (np.arange(600), x**2),
        "nulls": ([None] * 600, ["a", "b"] * 300),
    }[drift]
    files = {
        at: {"x": x, "shop": pa.array(own), "y": 2 * x + 1}
        for at, own in zip("01", (early, later), strict=True)
    }
    frame = pd.DataFrame({"x": [*x, *x], "shop": [*early, *later], "y": np.tile(2 * x + 1, 2)})
    assert_as_in_memory(rt.Ridge().fit(opened(write(tmp_path, files)), "y"), frame)


def test_a_column_that_is_left_out_is_not_read_or_checked(tmp_path, monkeypatch):
    own, batches, read = {"x": [-1.0, 1], "y": [0, 1]}, parts.File.batches, set()
    files = {"0": own | {"junk": [1, 2], "new": [1, 2]}, "1": own | {"junk": [[1], []]}}
    folder = write(tmp_path / "data", files)
    monkeypatch.setattr(parts.File, "batches", lambda *a: (read.update(a[1]), batches(*a))[1])
    command("train", "-q", "--label", "y", "--ignore", "junk,new", folder, tmp_path / "model")
    command("predict", "-q", folder, tmp_path / "model", tmp_path / "out")
    assert read == {"x", "y"}
    with pytest.raises(ValueError, match=r"1: the parts are of different types: 'junk'"):
        rt.Ridge().fit(folder, "y")


@pytest.mark.parametrize("column", ["dept", "price"])
def test_columns_that_a_dataset_lacks_draw_a_warning(tmp_path, column):
    own = {"x": [0.0, 1], "y": [0.0, 1]}
    files = {
        "dept": {"dept=a/0": own, "dept=b/0": own},
        "price": {"0": own, "1": own | {"price": [1, 2]}},
    }
    dataset = ds.dataset(write(tmp_path, files[column]))
    with pytest.warns(UserWarning, match=f"hold the columns .'{column}'."):
        rt.Ridge().fit(dataset, "y")


def test_a_schema_or_a_folder_that_was_chosen_draws_none(tmp_path):
    folder = by_dept(tmp_path, rows().assign(z=1.0))
    with warnings.catch_warnings(action="error"):
        schema = pa.schema({"x": pa.float32(), "y": pa.float64()})
        assert rt.Ridge().fit(ds.dataset(folder / "dept=02", schema), "y").coef_.dtype == "f4"
        keys = ds.partitioning(pa.schema({"dept": pa.string()}), flavor="hive")
        assert len(rt.Ridge().fit(ds.dataset(folder, partitioning=keys), "y").coef_) == 5


@pytest.mark.parametrize("change", ["cut", "replaced", "removed"])
@pytest.mark.parametrize(
    "opened", [str, ds.dataset, lambda at: ds.dataset(at).filter(ds.field("x") < 9)]
)
def test_a_file_that_changes_during_a_fit_is_named(tmp_path, monkeypatch, change, opened):
    write(tmp_path, {"day0": rows(), "day1": rows()})
    read_tables, passes = stream.read_tables, []

    def changing(*arguments):
        passes.append(None)
        if len(passes) == 2:
            {
                "cut": lambda: os.truncate(tmp_path / "day1", 400),
                "replaced": lambda: write(tmp_path, {"day1": rows().assign(y=0.0)}),
                "removed": (tmp_path / "day1").unlink,
            }[change]()
        return read_tables(*arguments)

    monkeypatch.setattr(stream, "read_tables", changing)
    with pytest.raises(ValueError, match="day1: the file has changed"):
        rt.Ridge().fit(opened(tmp_path), "y")


def test_many_tiny_files(tmp_path):
    frame = rows()
    write(tmp_path, {f"{at:03}": frame[at::150].to_dict("list") for at in range(150)})
    assert_as_in_memory(rt.Ridge().fit(tmp_path, "y"), frame)


def test_a_delta_table_is_its_live_rows(tmp_path):
    folder, frame = tmp_path / "table", rows()
    for version in (frame.assign(y=-frame.y), frame):
        deltalake.write_deltalake(folder, version, partition_by=["dept"], mode="overwrite")
    assert_as_in_memory(rt.Ridge().fit(folder, "y"), frame)
    command("train", "-q", "-s", 11, "--label", "y", folder, tmp_path / "model")
    assert rt.load_model(tmp_path / "model").coef_[0] == pytest.approx(1, abs=0.2)
    with pytest.raises(ValueError, match="is a Delta table"):
        rt.Ridge().fit(ds.dataset(folder, partitioning="hive"), "y")
    partition = frame[frame.dept == frame.dept[0]]
    model = rt.Ridge().fit(folder / f"dept={frame.dept[0]}", "y")
    assert_allclose(model.coef_, rt.Ridge().fit(partition[["x"]], partition.y).coef_)
    live = ds.dataset(deltalake.DeltaTable(folder).file_uris())
    assert rt.Ridge().fit(live, "y").coef_[0] == pytest.approx(1, abs=0.2)


def test_a_delta_table_with_mapped_columns(tmp_path):
    frame, mapping = rows(), {"delta.columnMapping.mode": "name"}
    deltalake.write_deltalake(tmp_path, frame, configuration=mapping)
    assert_as_in_memory(rt.Ridge().fit(tmp_path, "y"), frame)


@pytest.mark.parametrize("has_plain_footer", [False, True])
def test_an_encrypted_dataset_is_read_with_its_keys(tmp_path, has_plain_footer):
    class Keys(encryption.KmsClient):
        def wrap_key(self, key, name):
            return key.hex()

        def unwrap_key(self, wrapped, name):
            return bytes.fromhex(wrapped)

    service = encryption.CryptoFactory(lambda _: Keys()), encryption.KmsConnectionConfig()
    keys = encryption.EncryptionConfiguration(
        "a", column_keys={"b": ["x"]}, plaintext_footer=has_plain_footer
    )
    writing = ds.ParquetFileFormat().make_write_options(
        encryption_config=ds.ParquetEncryptionConfig(*service, keys)
    )
    ds.write_dataset(pa.table(frame := rows()), tmp_path, format="parquet", file_options=writing)
    reading = ds.ParquetDecryptionConfig(*service, encryption.DecryptionConfiguration())
    form = ds.ParquetFileFormat(decryption_config=reading)
    assert_as_in_memory(rt.Ridge().fit(ds.dataset(tmp_path, format=form), "y"), frame)


@pytest.mark.parametrize(
    ("form", "log"), [("Hudi", ".hoodie/0"), ("Iceberg", "metadata/v1.metadata.json")]
)
def test_other_tables_with_a_log_are_refused(tmp_path, form, log):
    write(tmp_path, {"data/0": rows(), log: {"x": [1]}})
    with pytest.raises(ValueError, match=f"{form} tables are not read"):
        rt.Ridge().fit(tmp_path, "y")


def spark_vectors(X):
    def vector(row):
        if np.count_nonzero(row) > len(row) / 2:
            return {"type": 1, "size": None, "indices": None, "values": row}
        return {"type": 0, "size": len(row), "indices": row.nonzero()[0], "values": row[row != 0]}

    return pa.array(list(map(vector, X)))


@pytest.mark.pairwise
@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize(("width", "density"), [(4, 0.5), (40, 0.1), (5000, 0.002)])
@pytest.mark.parametrize("is_alone", [True, False])
def test_sparks_vectors(place, width, density, is_alone):
    X, y = problem(300, width, density=density)
    X, others = X.toarray(), {} if is_alone else {"dept": rows().dept}
    table = pa.table({"features": spark_vectors(X), **others, "y": y})
    options = {"backend": "cpu" if place == "stream" else place, "missing": "mean", "tol": 1e-6}
    model = rt.LogisticRegression(**options).fit(
        ds.dataset(table) if place == "stream" else table, "y"
    )
    X = X if is_alone else np.c_[X, pd.get_dummies(rows().dept)]
    truth = rt.LogisticRegression(tol=1e-6).fit(X, y)
    assert_allclose(model.coef_, truth.coef_, atol=1e-4)
    assert model.score(table, "y") == truth.score(X, y)
    assert (model.predict(table.drop_columns("y").to_pandas()) == truth.predict(X)).all()


@pytest.mark.parametrize("bad", [{"indices": [4]}, {"indices": [0, 1]}, {"size": 5}, None])
def test_a_bad_vector_is_refused(bad):
    good = {"type": 0, "size": 4, "indices": [1], "values": [1.0]}
    with pytest.raises(ValueError, match="Column 'v'"):
        rt.Ridge().fit(pa.table({"v": [good, bad and good | bad], "y": [0, 1]}), "y")


@pytest.mark.parametrize(("fitted", "given"), [("ns", "s"), ("s", "us"), ("ms", "date")])
def test_a_time_is_one_level_in_any_unit(fitted, given):
    days = pa.array([datetime.datetime(2024, 1, day) for day in (1, 2, 30)])
    X, new = (
        pa.table({"day": days.cast(pa.date32() if unit == "date" else pa.timestamp(unit))})
        for unit in (fitted, given)
    )
    model = rt.LinearRegression(categorical_features=["day"]).fit(X, [3.0, -2, 5])
    assert_allclose(model.predict(new), [3, -2, 5], atol=1e-5)


@pytest.mark.parametrize(
    "labels",
    [
        (decimal.Decimal("0.10"), decimal.Decimal(7)),
        (datetime.date.min, datetime.date.max),
        (b"a", b"b"),
    ],
)
def test_labels_survive_saving(tmp_path, labels):
    X, y = problem()
    model = rt.LogisticRegression().fit(X, y)
    model.classes_ = np.array(labels, object)
    rt.save_model(model, tmp_path / "model")
    assert tuple(rt.load_model(tmp_path / "model").classes_) == labels


def test_a_model_with_a_wrong_bit_is_refused_or_is_the_same(tmp_path):
    rt.save_model(model := rt.Ridge().fit(*problem(20, 600)), path := tmp_path / "model")
    good, random = path.read_bytes(), np.random.default_rng(0)
    start = good.index(b"\x93NUMPY")
    for at in [*range(start, start + 12), *range(40), *range(len(good) - 150, len(good))]:
        path.write_bytes(good[:at] + bytes([good[at] ^ 1 << random.integers(8)]) + good[at + 1 :])
        with contextlib.suppress(FileError):
            assert (rt.load_model(path).coef_ == model.coef_).all()


def test_a_liblinear_model_cut_within_its_last_weight_draws_a_warning(tmp_path):
    rt.save_model(rt.LinearSVC().fit(*problem()), path := tmp_path / "model", format="liblinear")
    path.write_bytes(path.read_bytes()[:-9])
    with pytest.warns(UserWarning, match="cut short"):
        rt.load_model(path)


def test_kept_columns_and_probabilities_as_csv(tmp_path):
    frame = rows(30).assign(
        id=[f"={n}+1" for n in range(30)], y=lambda own: np.where(own.y > 0, "hi", "lo")
    )
    frame.to_parquet(data := tmp_path / "data")
    command("train", "-q", "-s", 0, "--label", "y", "--ignore", "id", data, tmp_path / "model")
    command("predict", "-q", "-b", 1, "--keep", "id,y", data, tmp_path / "model", tmp_path / "out")
    out, model = pd.read_csv(tmp_path / "out"), rt.load_model(tmp_path / "model")
    assert list(out.id) == list("'" + frame.id)
    assert list(out.prediction) == list(model.predict(frame[["x", "dept"]]))
    assert_allclose(
        out[["probability_hi", "probability_lo"]], model.predict_proba(frame[["x", "dept"]])
    )


def test_train_keeps_the_limit_on_coefficients(tmp_path, capsys):
    (tmp_path / "rows").write_text(
        "".join(f"{i % 3000} {i + 1}:1 1000000:1\n" for i in range(9000))
    )
    assert main(["train", "-q", str(tmp_path / "rows"), str(tmp_path / "model")]) == 1
    assert "over the limit" in capsys.readouterr().err


def test_a_dataset_casts_types_that_do_not_widen(tmp_path):
    y = [0.0, 1.0] * 2
    write(tmp_path, {"0": {"shop": ["7", "a"] * 2, "y": y}, "1": {"shop": [7, 8] * 2, "y": y}})
    model = rt.Ridge().fit(ds.dataset(tmp_path), "y")
    assert list(model.coef_names_) == ["shop=7", "shop=8", "shop=a"]
    write(tmp_path, {"0": {"shop": [7, 8] * 2, "y": y}, "1": {"shop": ["7", "a"] * 2, "y": y}})
    with pytest.raises(ValueError, match="1: column 'shop' is no int64"):
        rt.Ridge().fit(ds.dataset(tmp_path), "y")
