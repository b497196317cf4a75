"""Seeded tables with every type of column, which must get the same scores wherever they lie.

`python tests/random_tables.py 0 5000` runs those draws, and lists the faults and the refusals.
The truth is NumPy's ridge on columns that are made from the draw's own codes.
"""

import collections
import datetime as dt
import decimal
import pickle
import sys
import tempfile
import uuid
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq
from support import computed, local_client, polars

import rapids_tron as rt

N_LEVELS = 4  # of which the last occurs only in new rows
DAYS = pd.to_datetime(["2024-11-03", "1999-12-31", "2024-02-29", "2031-01-01"])
# New York has 01:30 twice on that day.
INSTANTS = pd.to_datetime(
    ["2024-11-03 05:30", "2024-11-03 06:30", "2024-06-01 00:00:00.25", "2001-01-01"],
    format="ISO8601",
    utc=True,
)
DURATIONS = pd.to_timedelta(["10 days", "-90 minutes", "2 days", "1 ms"])


def in_units(values):
    return [values.as_unit(unit) for unit in ("ms", "us", "ns")]


def objects(values):
    return pd.Index(np.fromiter(values, object), object)


def in_types(values, *dtypes):
    return [pd.Index(values, dtype) for dtype in dtypes]


# For each kind of level, the forms that the same values may have.
LEVELS = {
    "text": in_types(["zebra", "", "NA", "Zürich "], object, "string", "large_string[pyarrow]"),
    "integers": in_types([40, -3, 7, 0], "i1", "i8", "f4", "f8", "Int32", "int64[pyarrow]"),
    "ids": in_types([2**62 + 1, 2**62, 5, 2**62 + 2], "Int64", "UInt64"),
    "fractions": [
        *in_types([0.3, 0.1, -2.0, 1e-3], "f4", "f8", "Float64"),
        objects(map(decimal.Decimal, ["0.3", "0.1", "-2", "0.001"])),
    ],
    "flags": in_types([True, False], bool, "boolean", object),
    "days": [*in_units(DAYS), objects(DAYS.date), pd.Index(DAYS.date, "date32[pyarrow]")],
    "instants": [*in_units(INSTANTS), *map(INSTANTS.tz_convert, ["America/New_York", "Etc/UTC"])],
    "durations": [*in_units(DURATIONS), objects(DURATIONS.to_pytimedelta())],
    "clocks": [objects([dt.time(9), dt.time(0), dt.time(23, 59, 1, 500), dt.time(1)])],
    "intervals": [pd.IntervalIndex.from_breaks(np.array([-5, 5, 10, 100, 101], t)) for t in "ld"],
    "periods": [pd.period_range("2023-11", periods=4, freq="M")],
    "bytes": [objects([b"\xff\x00", b"a", b"", b"b"])],
    "uuids": [objects(uuid.UUID(int=n) for n in (9, 2, 5, 1))],
    "tuples": [objects([(2, 1), (1, 2), (1, 1), (3, 3)])],
}
NUMBERS = {
    "floats": ["f4", "f8", "Float64", "double[pyarrow]", pd.SparseDtype(float, 0)],
    "counts": ["Int16", "UInt64", "f8", "int32[pyarrow]"],
    "lists": [object],
}
IN_ONNX = {"floats", "counts", "text", "integers"}


class Column:
    def __init__(self, random, n_rows):
        """Its first rows are for the fit, and as many more are new."""
        self.random, self.kind = random, str(random.choice([*LEVELS, *NUMBERS, "text", "floats"]))
        self.is_null = random.random(2 * n_rows) < random.choice([0, 0.15])
        self.is_null[:n_rows] &= random.random() < 0.8
        if self.kind in LEVELS:
            count = len(LEVELS[self.kind][0])
            seen = random.integers(min(count, N_LEVELS - 1), size=n_rows)
            self.values = np.append(np.sort(seen), random.integers(count, size=n_rows))
            self.order = random.permutation(count)
        else:
            shape = 2 * n_rows, 3 if self.kind == "lists" else 1
            self.values = random.integers(9, size=shape) / (1 if self.kind == "counts" else 4)
            self.is_null &= self.kind != "lists"

    def design(self, is_counted):
        """`is_counted` has a flag for each row of the fit."""
        if self.kind in LEVELS:
            return np.where(self.is_null, -1, self.values)[:, None] == np.arange(-1, N_LEVELS)
        is_there = is_counted & ~self.is_null[: len(is_counted)]
        mean = self.values[: len(is_counted)][is_there].mean(axis=0)
        return np.where(self.is_null[:, None], mean, self.values)

    def series(self, rows):
        """In any of its forms."""
        random, values, is_null = self.random, self.values[rows], self.is_null[rows]
        if self.kind == "lists":
            return pd.Series(list(values))
        if self.kind in NUMBERS:
            dtype = NUMBERS[self.kind][random.integers(len(NUMBERS[self.kind]))]
            return pd.Series(np.where(is_null, np.nan, values[:, 0])).astype(dtype)
        levels = LEVELS[self.kind][random.integers(len(LEVELS[self.kind]))]
        if random.random() < 0.5:
            codes = np.where(is_null, -1, self.order.argsort()[values])
            return pd.Series(
                pd.Categorical.from_codes(codes, levels[self.order], random.random() < 0.5)
            )
        series = pd.Series(levels.take(values))
        return series.mask(is_null) if is_null.any() else series


class Draw:
    def __init__(self, seed):
        self.random = random = np.random.default_rng(seed)
        self.n_rows = n_rows = int(random.choice([24, 60]))
        self.columns = {f"c{j}": Column(random, n_rows) for j in range(random.integers(1, 5))}
        self.has_offset = random.random() < 0.2
        self.offset = self.has_offset * random.normal(size=2 * n_rows)
        self.weights = random.choice([0.0, 1, 1, 1, 2], n_rows) ** (random.random() < 0.3)
        is_counted = self.weights > 0
        X = np.hstack([column.design(is_counted) for column in self.columns.values()]).astype(float)
        y = X[:n_rows] @ random.normal(size=X.shape[1]) + random.normal(size=n_rows)
        self.y = np.where(is_counted, y + self.offset[:n_rows], np.nan)
        X -= np.average(X[:n_rows], axis=0, weights=self.weights)
        weighted = X[:n_rows].T * self.weights
        w = np.linalg.solve(weighted @ X[:n_rows] + np.eye(X.shape[1]), weighted @ y)
        for column in self.columns.values():
            if column.kind in ("floats", "lists") and random.random() < 0.5:
                column.values[:n_rows][~is_counted] = np.inf
        self.truth = X[n_rows:] @ w + np.average(y, weights=self.weights)

    def frame(self, is_new):
        rows = slice(self.n_rows, None) if is_new else slice(self.n_rows)
        return pd.DataFrame({name: column.series(rows) for name, column in self.columns.items()})

    def fitted(self, source, folder):
        X, kept = self.frame(False), source in ("pandas", "arrow", "path", "stream", "dask")
        named = [
            name
            for name, column in self.columns.items()
            if column.kind in LEVELS and column.kind != "text"
            if not (kept and X[name].dtype == "category" and self.random.random() < 0.7)
        ]
        rows = {"y": self.y, "sample_weight": self.weights}
        settings = {"categorical_features": named or None, "missing": "mean", "tol": 1e-7}
        name, settings["alpha"] = "Ridge", 1.0
        if self.has_offset:
            name, rows["offset"] = "GeneralizedLinearRegressor", self.offset[: self.n_rows]
            settings["alpha"] /= self.weights.sum()
        kind = getattr(rt, name)
        if source in ("path", "views", "stream", "dask"):
            X, rows = X.assign(**rows), {role: role for role in rows}
        if source == "dask":
            from rapids_tron import dask

            kind, settings["client"] = getattr(dask, name), local_client()
        X = moved(X, source, folder)
        if source == "parquet" and (X.select_dtypes(float).replace(np.inf, 0) > 2**53).any(
            axis=None
        ):
            raise CannotHoldError  # pandas has rounded the ids
        model = kind(**settings).fit(X, **rows)
        model = model.get_combined_model() if source == "dask" else model
        return model.set_params(output_type="numpy")


class CannotHoldError(Exception):
    """Another library has refused the table."""


def moved(X, source, folder):
    try:
        return SOURCES[source](X, Path(tempfile.mkdtemp(dir=folder)) / "rows.parquet")
    except Exception as error:
        raise CannotHoldError from error


def arrow(X, path=None):
    dense = {name: float for name in X if isinstance(X[name].dtype, pd.SparseDtype)}
    table = pa.table(X.astype(dense))
    for name, kind in zip(X, table.schema.types, strict=True):
        zone = getattr(getattr(X[name].dtype, "categories", None), "tz", None)
        if zone and not kind.value_type.tz:
            raise CannotHoldError  # older releases drop the zone of a category
    return table


def _holds_durations(values):
    return isinstance(values[0], dt.timedelta)


def written(X, path):
    if any(dtype == "category" and _holds_durations(dtype.categories) for dtype in X.dtypes):
        raise CannotHoldError  # Arrow would write bare integers
    pq.write_table(arrow(X), path, row_group_size=10)
    pq.read_table(path)  # Arrow writes some types that it cannot read
    return path


def written_by_polars(X, path):
    """Its text is views."""
    polars().from_arrow(arrow(X)).write_ipc(path, compat_level=polars().CompatLevel.newest())
    pa.ipc.open_file(path).read_all().validate(full=True)
    return path


def on_device(X, path):
    from gpu_emulator import arrays

    return arrays.from_arrow(arrow(X))


def on_dask(X, path):
    import dask
    import dask.dataframe as dd

    with dask.config.set({"dataframe.convert-string": False}):  # or every object would be text
        return dd.from_pandas(X, 3)


SOURCES = {
    "pandas": lambda X, path: X,
    "arrow": arrow,
    "polars": lambda X, path: polars().from_arrow(arrow(X)),
    "parquet": lambda X, path: pd.read_parquet(written(X, path)),
    "path": written,
    "views": written_by_polars,
    "stream": lambda X, path: ds.dataset(arrow(X).to_batches(7)),
    "device": on_device,
    "dask": on_dask,
}


def predicted(draw, model, target, folder):
    X, offset = draw.frame(True), {"offset": 0} if draw.has_offset else {}
    if target == "saved":
        rt.save_model(model, folder / "model")
        model = pickle.loads(pickle.dumps(rt.load_model(folder / "model")))
    elif target == "dask":
        from rapids_tron import dask

        local, model = model, getattr(dask, type(model).__name__)(client=local_client())
        vars(model).update(vars(local))
    elif target in ("export", "onnx"):
        dense = {name: float for name in X if isinstance(X[name].dtype, pd.SparseDtype)}
        model.predict(X, **offset)  # what the model refuses need not be right in its export
        peer, X = model.as_sklearn(**offset), X.astype(dense)
        return peer.predict(X) if target == "export" else in_onnx(draw, peer, X)
    return computed(model.predict(moved(X, target, folder) if target in SOURCES else X, **offset))


def in_onnx(draw, peer, X):
    import onnxruntime
    import skl2onnx

    kinds = {name: column.kind for name, column in draw.columns.items()}
    if not IN_ONNX.issuperset(kinds.values()):
        raise CannotHoldError
    X = X.astype({name: object if kind == "text" else "f4" for name, kind in kinds.items()})
    session = onnxruntime.InferenceSession(skl2onnx.to_onnx(peer, X[:1]).SerializeToString())
    return session.run(None, {name: X[[name]].to_numpy() for name in X})[-1].ravel()


def outcomes(seed, sources):
    """What went wrong, the kinds of column that were refused, and whether there was a fit."""
    draw, faults, refusals = Draw(seed), [], []
    source = str(draw.random.choice(sources))

    def attempt(what, call):
        try:
            return call()
        except CannotHoldError:
            return None
        except Exception as error:
            named = [own.kind for name, own in draw.columns.items() if repr(name) in str(error)]
            if isinstance(error, ValueError) and named:
                refusals.append((named[0], source, what))
            else:
                faults.append(f"{source} to {what}: {error!r}")

    with tempfile.TemporaryDirectory() as name, warnings.catch_warnings(action="ignore"):
        model = attempt("fit", lambda: draw.fitted(source, Path(name)))
        for target in [*sources, "saved", "export", "onnx"] if model else []:
            found = attempt(target, lambda own=target: predicted(draw, model, own, Path(name)))
            if found is not None and not np.allclose(found, draw.truth, atol=1e-4):
                faults.append(f"{source} to {target}: off by {abs(found - draw.truth).max():.2g}")
    kinds = [column.kind for column in draw.columns.values()]
    return [f"{seed} {kinds}: {fault}" for fault in faults], refusals, bool(model)


def main(first, last):
    import conftest  # noqa: F401  for the emulator, if there is no GPU

    refusals, n_fitted = collections.Counter(), 0
    for seed in range(first, last):
        faults, refused, is_fitted = outcomes(seed, list(SOURCES))
        refusals.update(refused)
        n_fitted += is_fitted
        for fault in faults:
            print(fault[:300], flush=True)
    print(
        f"{n_fitted:,} of {last - first:,} were fitted. Refused:",
        *sorted(refusals.items()),
        sep="\n",
    )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
