"""Run one benchmark, and print its tables as Markdown."""

import argparse
import importlib
import subprocess
import sys
from pathlib import Path

from threadpoolctl import threadpool_limits

from .support.timing import THREADS

NAMES = (
    "race classes penalties tables limits scaling startup estimators files stream rescoring cluster"
)
NAMES += " glm many device driving gpu kernels chart"


def has_real_gpu():
    find = "import ctypes, sys; sys.exit(ctypes.CDLL('libcuda.so.1').cuInit(0))"
    return not subprocess.run([sys.executable, "-c", find], capture_output=True).returncode


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("name", choices=NAMES.split())
    parser.add_argument(
        "words",
        nargs="*",
        help="race, classes, penalties, glm, many, device, driving and gpu: only these workloads",
    )
    arguments = parser.parse_args()
    options = {}
    if arguments.name in ("race", "device"):
        options["real_gpu"] = has_real_gpu()
    if arguments.name in ("device", "kernels") and not has_real_gpu():
        sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
        importlib.import_module("gpu_emulator.plugin")
    module = importlib.import_module(f"benchmarks.{arguments.name}")
    with threadpool_limits(None if arguments.name == "gpu" else THREADS):
        module.main(*arguments.words, **options)


if __name__ == "__main__":
    main()
