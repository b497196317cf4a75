"""Generalised linear models beside glum, and fixed effects beside pyfixest. One thread each."""

import contextlib
import functools
import tracemalloc
import warnings

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from rapids_tron import GeneralizedLinearRegressor, LinearRegression

from .support.timing import LONG_RUN, best_of, capped, print_table, timed
from .support.workloads import data_file

PATIENCE = 60  # seconds
NUMBERS, EFFECTS = ["x1", "x2", "x3", "x4", "x5"], ["worker", "firm"]
PANELS = {"mixing": (1, False), "movers": (0.02, False)}
PANELS |= {f"{name}-counts": (share, True) for name, (share, _) in PANELS.items()}


def extra_megabytes(call):
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def motor():
    from glum import GeneralizedLinearRegressor as Peer

    table = pd.read_parquet(data_file("freMTPL2freq.parquet"))
    X = (
        table[["VehAge", "DrivAge", "BonusMalus"]]
        .astype(float)
        .assign(density=np.log(table.Density))
    )
    for name in ("Area", "VehPower", "VehBrand", "VehGas", "Region"):
        X[name] = table[name].astype(str).astype("category")
    y, offset = table.ClaimNb.to_numpy(float), np.log(table.Exposure.to_numpy())
    rows = []
    for model in (
        GeneralizedLinearRegressor(family="poisson", n_jobs=1),
        Peer(family="poisson", drop_first=True),
    ):
        fit = functools.partial(model.fit, X, y, offset=offset)
        means = fit().predict(X, offset=offset)
        deviance = 2 * np.sum(y * np.log(np.maximum(y, 1) / means) - y + means)
        name = type(model).__module__.partition(".")[0]
        rows.append(
            [name, f"{best_of(5, fit):.2f}", f"{extra_megabytes(fit):.0f}", f"{deviance:.4f}"]
        )
    print(f"The frame takes {X.memory_usage(deep=True).sum() / 1e6:.0f} MB.\n")
    print_table(["Library", "Seconds", "Extra MB", "Deviance"], rows)


def panel(share_away, has_counts, size=1):
    """Workers in firms. A row is at a random firm with the given chance, and else at home."""
    random, n_rows = np.random.default_rng(0), 300_000 * size
    worker, firm = (random.integers(n * size, size=n_rows) for n in (30_000, 2000))
    skill, pay = random.normal(0, 0.5, 30_000 * size), random.normal(0, 0.3, 2000 * size)
    X, noise = random.normal(size=(n_rows, 5)), random.normal(size=n_rows)
    home = random.integers(len(pay), size=len(skill))[worker]
    firm = np.where(random.random(n_rows) < share_away, firm, home)
    effects = skill[worker] + pay[firm]
    z = (X := X + effects[:, None] / 2) @ [0.3, -0.2, 0.1, 0.05, 0] + effects
    counts = random.poisson(np.exp(z - 0.5) * random.gamma(4, 0.25, n_rows))
    y = counts.astype(float) if has_counts else z + noise * (1 + abs(X[:, 0]) / 2)
    return pd.DataFrame(X, columns=NUMBERS).assign(worker=worker, firm=firm, y=y)


def ours(table, has_counts):
    kind = (
        functools.partial(GeneralizedLinearRegressor, family="poisson")
        if has_counts
        else LinearRegression
    )
    data = table[NUMBERS + EFFECTS], table.y
    found = (
        kind(categorical_features=EFFECTS, n_jobs=1)
        .fit(*data)
        .summary(*data, clusters="worker", columns=NUMBERS)
    )
    return np.array([found.coef, found.std_err])


def theirs(table, has_counts, demeaner):
    import pyfixest

    formula = f"y ~ {' + '.join(NUMBERS)} | worker + firm"
    fit = pyfixest.fepois if has_counts else pyfixest.feols
    found = fit(formula, table, {"CRV1": "worker"}, demeaner=getattr(pyfixest, demeaner)())
    return np.array([found.coef(), found.se()])


def warm(call):
    seconds, result = timed(call)
    return min(seconds, best_of(2, call)) if seconds < LONG_RUN else seconds, result


def fixed_effects(name):
    table, has_counts = panel(*PANELS[name]), PANELS[name][1]
    found, fit, least = (
        ours(table, has_counts),
        functools.partial(ours, table, has_counts),
        PATIENCE,
    )
    for demeaner in ("LsmrDemeaner", "MapDemeaner"):
        peer = functools.partial(theirs, table, has_counts, demeaner)
        # In a process of its own, so that the slower one can be stopped. It may also give up.
        with contextlib.suppress(TimeoutError, EOFError):
            seconds, truth = capped(lambda _, peer=peer: warm(peer), 3 * least + 5)(None)
            least = min(least, seconds)
    seconds, larger = best_of(3, fit), functools.partial(ours, panel(*PANELS[name], 10), has_counts)
    growth = timed(larger)[0] / seconds, extra_megabytes(larger) / extra_megabytes(fit)
    cells = [f"{seconds:.2f}", f"{least:.2f}", f"{least / seconds:.1f}"]
    return [
        name,
        *cells,
        f"{abs(found[1] / truth[1] - 1).max():.0e}",
        *(f"{x:.1f}" for x in growth),
    ]


def main(*names):
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        if "motor" in (names := names or ["motor", *PANELS]):
            motor()
        header = [
            "Panel",
            "Ours, s",
            "pyfixest, s",
            "Ratio",
            "Errors differ by",
            "Time × at 10×",
            "Memory × at 10×",
        ]
        print_table(header, (fixed_effects(name) for name in names if name != "motor"))
