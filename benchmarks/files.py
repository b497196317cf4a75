"""Reading a LIBSVM file of 500 MB, and the whole `train` command on it."""

import os
import sys
import tempfile

from sklearn.datasets import dump_svmlight_file, load_svmlight_file

from rapids_tron import load_svmlight

from .support.timing import THREADS, best_of, measured_run, print_table
from .support.workloads import documents


def main():
    workload = documents(50_000, 47_236, 90)
    with tempfile.TemporaryDirectory() as folder:
        piece, path = f"{folder}/piece", f"{folder}/text.svm"
        flags = ["-s", "0", "-c", "4", "-e", "0.1", "-q"]
        dump_svmlight_file(workload.X, workload.y, piece, zero_based=False)
        with open(piece, "rb") as source, open(path, "wb") as target:
            text = source.read()
            whole = text * (500_000_000 // len(text) + 1)
            target.write(whole[: whole.index(b"\n", 500_000_000) + 1])
        reading = (
            best_of(3, lambda: load_svmlight(path, n_jobs=THREADS)),
            best_of(2, lambda: load_svmlight_file(path)),
        )
        ours = [sys.executable, "-m", "rapids_tron", "train", "--backend", "cpu", "-m", THREADS]
        training = [
            min(measured_run([*command, *flags, path, f"{folder}/model"])[0] for _ in range(2))
            for command in (ours, ["liblinear-train"])
        ]
        size = f"{os.path.getsize(path) / 1e6:.0f} MB"
    rows = [
        ("reading", "load_svmlight_file", *reading),
        ("train " + " ".join(flags), "liblinear-train", *training),
    ]
    print_table(
        [size, "Seconds", "Peer", "Its seconds", "Ratio"],
        [[task, f"{a:.2f}", peer, f"{b:.2f}", f"{b / a:.1f}×"] for task, peer, a, b in rows],
    )
