"""Real data on the device is fitted and scored as on the host, whatever room the pool has."""

import warnings

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from support import data_file, host, on_device, real_data

from rapids_tron import LogisticRegression

pytestmark = [pytest.mark.gpu, pytest.mark.needs("cudf")]


def adult(arrays):
    """Its unknowns are nulls, in the text and in some of the ages."""
    X = pd.read_csv(data_file("adult.data"), skipinitialspace=True, na_values="?")
    y, X["age"] = X.pop("target"), X.age.astype("Int64").mask(X.index % 50 == 0)
    given = arrays.from_arrow(pa.table(X.assign(y=y)))
    assert given["occupation"].null_count > 1000
    return X, y, given[list(X)], given["y"]


def numbers(name):
    def load(arrays):
        X, y = real_data(name)
        return X, y, on_device(X), arrays.series(y)

    return load


@pytest.mark.parametrize(
    ("load", "settings"),
    [(adult, {"missing": "mean"}), (numbers("rcv1_small.train"), {}), (numbers("higgs7k"), {})],
    ids=["adult", "rcv1", "higgs7k"],
)
def test_every_size_of_pool_gives_the_hosts_optimum(arrays, counted, load, settings):
    import rmm

    X, y, given, labels = load(arrays)
    truth = LogisticRegression(backend="cpu", **settings).fit(X, y)
    model = LogisticRegression(memory_resource=counted, **settings).fit(given, labels)
    model.predict(given)
    ample, places = 2 * counted.allocation_counts.peak_bytes, []
    for size in [0, *np.geomspace(4096, ample, 8).astype(int).tolist()]:
        model.set_params(memory_resource=rmm.mr.LimitingResourceAdaptor(counted, size))
        with warnings.catch_warnings(record=True, action="always") as told:
            report = model.fit(given, labels).fit_report_
            scores, accuracy = host(model.decision_function(given)), model.score(given, labels)
        places.append(report.backend)
        assert report.converged
        assert report.objective == pytest.approx(truth.fit_report_.objective, rel=1e-7)
        assert_allclose(scores.ravel(), truth.decision_function(X), atol=5e-3)
        assert accuracy == pytest.approx(truth.score(X, y), abs=1e-3)
        assert report.backend == "gpu" or told
    assert (places[0], places[-1], told) == ("cpu", "gpu", [])
