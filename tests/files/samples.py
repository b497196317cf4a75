"""The table that the samples of release e4e5b7b were fitted to. Never change it."""

import numpy as np
import pandas as pd

NAMED = ["instant", "day", "term", "flag", "raw"]


def table():
    random = np.random.default_rng(0)

    def drawn(values):
        return values[random.integers(3, size=60)]

    days = pd.date_range("2024-01-01", periods=3, freq="7D")
    columns = {
        "x": random.normal(size=60),
        "store": pd.Categorical(drawn(np.array([3, 10, 40]))),
        "dose": pd.Categorical(
            drawn(np.array(["none", "low", "high"])), ["none", "low", "high"], True
        ),
        "band": pd.cut(drawn(np.array([6, 20, 70])), [5.0, 10, 50.5, 100]),
        "instant": drawn(days.tz_localize("America/New_York")),
        "day": drawn(days.date),
        "week": pd.Categorical(drawn(days)),
        "month": pd.Categorical(drawn(pd.period_range("2024-01", periods=3, freq="M"))),
        "term": drawn(pd.to_timedelta([1, 2, 10], "D")).astype("duration[ms][pyarrow]"),
        "wait": pd.Categorical(drawn(pd.to_timedelta([1, 2, 10], "h"))),
        "flag": drawn(np.array([False, True, None])),
        "raw": drawn(np.array([b"a", b"b", b"c"], object)),
        "mixed": pd.Categorical(drawn(np.array([1, "a", (2, 3)], object))),
    }
    return pd.DataFrame(columns), random.poisson(3, 60), np.log(random.uniform(0.5, 2, 60))
