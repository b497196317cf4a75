"""Yields on the yeast search, the true error rate on simulated ones, and speed against mokapot.

mokapot 0.10 needs NumPy 1, so MOKAPOT may name its command in another environment.
"""

import os
import re
import sys
import tempfile

import numpy as np
import pyarrow.compute as pc

from rapids_tron import rescore

from .simulation import search, write_pin
from .timing import THREADS, measured_run, print_table
from .workloads import data_file


def run(folder, *arguments):
    command = [
        sys.executable,
        "-m",
        "rapids_tron",
        "rescore",
        "--backend",
        "cpu",
        "--num-threads",
        THREADS,
    ]
    seconds, peak, log = measured_run(
        [*command, "-m", f"{folder}/psms", "-r", f"{folder}/peptides", *arguments]
    )
    return seconds, peak, [int(n) for n in re.findall(r"(\d+) target (?:psms|peptides)", log)]


def yields(folder):
    rows = []
    for name, flags in (
        ("mix-max", []),
        ("`-Y`", ["-Y"]),
        ("`-Y --repeats 1`", ["-Y", "--repeats", 1]),
    ):
        counts = np.array(
            [
                run(folder, "-S", seed, *flags, data_file("percolator_yeast.pin"))[2]
                for seed in range(1, 6)
            ]
        )
        rows.append([name, *(f"{c.mean():.0f} ({c.min()}–{c.max()})" for c in counts.T)])
    print_table(["Yeast, seeds 1 to 5", "Matches: mean (range)", "Peptides: mean (range)"], rows)


def false_discovery_proportion(mode, seed, n_matches=10_000):
    psms = rescore(search(n_matches, seed), mode=mode, seed=seed, backend="cpu").psms
    found = psms.filter(pc.less(psms["q-value"], 0.01))["proteinIds"]
    return pc.mean(pc.starts_with(found, "wrong")).as_py()


def honesty():
    rows = [
        [mode, f"{np.mean([false_discovery_proportion(mode, seed) for seed in range(20)]):.4f}"]
        for mode in ("mix-max", "tdc")
    ]
    print_table(["Mode", "True share of wrong matches at q < 0.01"], rows)


def speed(folder):
    rows, path = [], f"{folder}/search.pin"
    for n_matches in (1_000_000, 10_000_000):
        write_pin(path, n_matches)
        seconds, peak, counts = run(folder, "-Y", path)
        rows.append(
            [
                "rapids-tron",
                f"{n_matches:,}",
                f"{seconds:.1f}",
                f"{peak / 1e9:.2f}",
                f"{counts[0]:,}",
            ]
        )
        if n_matches == 1_000_000:
            command = [os.environ.get("MOKAPOT", "mokapot"), "-d", folder, "-w", THREADS, path]
            seconds, peak, log = measured_run(command)
            count = int(re.findall(r"Found (\d+) PSMs with q", log)[-1])
            rows.append(
                ["mokapot", f"{n_matches:,}", f"{seconds:.1f}", f"{peak / 1e9:.2f}", f"{count:,}"]
            )
    print_table(["Program", "Matches", "Seconds", "Peak resident GB", "Found at q < 0.01"], rows)


def main():
    with tempfile.TemporaryDirectory() as folder:
        yields(folder)
        honesty()
        speed(folder)
