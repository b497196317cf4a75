"""Yields on the yeast search, true error rates on simulated ones, and time and memory.

EARLIER may name the `rapids-tron` command of another release, to be run side by side.
"""

import os
import re
import shlex
import sys
import tempfile
import time

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rapids_tron import rescore
from rapids_tron._files.fasta import read_fasta
from rapids_tron._rescore.proteins.digestion import Digestion
from rapids_tron._rescore.proteins.grouping import absorbed_proteins, with_decoys
from rapids_tron._rescore.proteins.names import DecoyTag

from .support.simulation import N_FEATURES, search, with_proteins, write_fasta, write_pin
from .support.timing import THREADS, measured_run, print_table
from .support.workloads import data_file

OURS = [sys.executable, "-m", "rapids_tron"]


def run(folder, *arguments, program=OURS):
    """Seconds, peak bytes, and the count of each level."""
    command = [*program, "rescore", "--backend", "cpu", "--num-threads", THREADS]
    outputs = ["-m", f"{folder}/psms", "-r", f"{folder}/peptides"]
    seconds, peak, log = measured_run([*command, *outputs, *arguments])
    return seconds, peak, [int(n) for n in re.findall(r"(\d+) target \w+ at q", log)]


def yields(folder):
    proteins = ["-f", "auto", "-P", "decoy_", "-l", f"{folder}/proteins"]
    runs = [
        ("mix-max", OURS, []),
        ("`-Y`", OURS, ["-Y"]),
        ("`-Y -f auto`", OURS, ["-Y", *proteins]),
    ]
    if earlier := shlex.split(os.environ.get("EARLIER", "")):
        runs += [("mix-max, earlier", earlier, []), ("`-Y`, earlier", earlier, ["-Y"])]
    rows, path = [], data_file("percolator_yeast.pin")
    for name, program, flags in runs:
        found = [run(folder, "-S", seed, *flags, path, program=program) for seed in range(1, 6)]
        seconds, _, counts = zip(*found, strict=True)
        cells = [f"{c.mean():.0f} ({c.min()}–{c.max()})" for c in np.transpose(counts)]
        rows.append([name, *(*cells, "")[:3], f"{np.median(seconds):.1f}"])
    print_table(["Yeast, seeds 1 to 5", "Matches", "Peptides", "Proteins", "Seconds"], rows)


def wrong_share(table, column, start):
    found = table.filter(pc.less(table["q-value"], 0.01))[column]
    return pc.mean(pc.starts_with(found, start)).as_py()


def wrong_matches(seed, mode):
    psms = rescore(search(10_000, seed), mode=mode, seed=seed, backend="cpu").psms
    return wrong_share(psms, "proteinIds", "wrong")


def wrong_proteins(seed, **options):
    table = with_proteins(search(40_000, seed), seed)
    result = rescore(
        table, mode="tdc", seed=seed, fasta="auto", repeats=1, backend="cpu", **options
    )
    return wrong_share(result.proteins, "ProteinId", "absent")


def honesty():
    shares = {
        mode: [wrong_matches(seed, mode) for seed in range(20)] for mode in ("mix-max", "tdc")
    }
    rows = [[f"Matches, {mode}", f"{np.mean(own):.4f}"] for mode, own in shares.items()]
    rows.append(["Proteins", f"{np.mean([wrong_proteins(seed) for seed in range(20)]):.4f}"])
    print_table(["Level", "True share of wrong ones at q < 0.01"], rows)


def grouping(folder):
    peptides, start = write_fasta(path := f"{folder}/human.fasta"), time.perf_counter()
    proteins = with_decoys(targets := read_fasta(path), DecoyTag("decoy_"))
    digestion = Digestion.inferred([pa.array(peptides)], "trypsin")
    n_absorbed = len(absorbed_proteins(proteins, digestion, dict(proteins)))
    size = f"{len(targets):,} proteins, {sum(len(residues) for _, residues in targets):,} residues"
    print(
        f"{size} and their decoys: {n_absorbed:,} absorbed in {time.perf_counter() - start:.1f} s"
    )


def scale(folder, sizes=(1_000_000, 2_300_000, 23_000_000)):
    rows, path = [], f"{folder}/search.pin"
    for n_matches in sizes:
        write_pin(path, n_matches)
        seconds, peak, counts = run(folder, "-Y", path)
        memory = f"{peak / 1e9:.2f}", f"{peak / (4 * N_FEATURES * n_matches):.2f}"
        rows.append([f"{n_matches:,}", f"{seconds:.1f}", *memory, f"{counts[0]:,}"])
    print_table(
        ["Matches", "Seconds", "Peak resident GB", "Over the float32 features", "Found"], rows
    )


def main():
    with tempfile.TemporaryDirectory() as folder:
        yields(folder)
        honesty()
        grouping(folder)
        scale(folder)
