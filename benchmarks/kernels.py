"""Registers, spills and occupancy of the device kernels, from their machine code."""

import inspect
import itertools
import math
import re
import subprocess
import sysconfig
import tempfile
import warnings
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np
import scipy.sparse as sp

from rapids_tron import LinearSVC, LinearSVR, LogisticRegression
from rapids_tron._cli.diagnostics.exercises import CHECKED, Task

from .support.timing import print_table

# A multiprocessor's warps, and its shared memory in KiB.
ARCHITECTURES = {
    "sm_75": (32, 64),
    "sm_80": (64, 164),
    "sm_89": (48, 100),
    "sm_90": (64, 228),
    "sm_120": (48, 100),
}


class Launched(NamedTuple):
    name: str
    ptx: str
    n_threads: int
    shared_bytes: int
    width: float  # of a narrow kernel's rows


class Usage(NamedTuple):
    registers: int
    stack: int
    spills: int
    occupancy: float
    loads_in_flight: int


def loads_in_flight(machine_code):
    """The most global loads that a loop has issued, and of which it has used none yet."""
    lines = machine_code.splitlines()
    labels = {line.strip(": "): at for at, line in enumerate(lines) if line.startswith(".L_")}
    in_loop = np.zeros(len(lines), bool)
    for at, line in enumerate(lines):
        for target in re.findall(r"BRA.*\((\.L_\w+)\)", line):
            in_loop[labels[target] : at] = True
    most, waiting = 0, set()
    for line in itertools.compress(lines, in_loop):
        loaded = re.findall(r"LDG\S* (R\d+),", line)
        if waiting & set(re.findall(r"\bR\d+", line)[len(loaded) :]) or "BAR.SYNC" in line:
            waiting = set()
        waiting.update(loaded)
        most = max(most, len(waiting))
    return most


def _inputs(dtype):
    from gpu_emulator import arrays

    random = np.random.default_rng(0)
    for shape, orders in (
        ((800, 28), "CF"),
        ((400, 100), "F"),
        ((60, 800), "CF"),
        ((20, 2000), "C"),
    ):
        X = random.normal(size=shape).astype(dtype)
        yield from (arrays.cupy_array(np.asarray(X, order=order)) for order in orders)
    yield arrays.cupy_array(random.integers(9, size=(20, 2000), dtype="i" + dtype[1]))
    columns = random.normal(size=(4, 6000)) * 9
    yield arrays.frame({j: x.astype(["i2", dtype][j % 2]) for j, x in enumerate(columns)})
    yield from (sp.random(n, 5 * 10**5 // n, 0.05, "csr", dtype, random) for n in (5000, 250))


def _exercise():
    """A few steps of each kind of fit, on each kind of data, and each kind of prediction."""
    from gpu_emulator import arrays

    options = {"backend": "gpu", "max_iter": 2, "C": 100}
    for dtype in ("f4", "f8"):
        for X in _inputs(dtype):
            y = arrays.series(np.arange(X.shape[0]) % 2)
            for kind in (LogisticRegression, LinearSVC):
                kind(**options).fit(X, y).score(X, y)
    random = np.random.default_rng(0)
    for dtype, n_columns, n_classes, imputes in (
        ("f4", 70, 40, False),
        ("f8", 70, 20, True),
        ("f4", 28, 2, True),
    ):
        X, y = random.normal(size=(120, n_columns)).astype(dtype), np.arange(120) % n_classes
        X[::5] = np.nan if imputes else 0
        LogisticRegression(missing="mean", **options).fit(arrays.cupy_array(X), y)
    LogisticRegression(categorical_features=[0], **options).fit(np.arange(120)[:, None] % 9, y)
    LogisticRegression(**options).fit(
        sp.random(120, 1400, 0.1, "csr", "f4", random), np.arange(120) % 20
    )
    X, y = next(_inputs("f8")), arrays.series(np.arange(800) % 3)
    LinearSVR(**options).fit(X, y).score(X, y)
    LinearSVC(**options | {"backend": "mixed"}).fit(X, y).predict(X)
    softmax = LogisticRegression(**options).fit(X, y)
    softmax.predict_proba(X), softmax.decision_function(X)
    for exercise in CHECKED:
        if isinstance(exercise, Task) or exercise.is_table or exercise.model == "plain hinge":
            exercise.run(True)


def launched_kernels():
    """Every kernel that those fits launch, with the block that it first has."""
    from rapids_tron._device.runtime.channel import Channel

    found, launch = {}, Channel.launch

    def recorded(channel, kernel, grid, *arguments):
        launch(channel, kernel, grid, *arguments)
        found.setdefault(kernel, grid)

    with mock.patch.object(Channel, "launch", recorded), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        _exercise()
    return [
        Launched(_name(kernel.function), ptx, grid.n_threads, grid.shared_bytes, _width(kernel))
        for kernel, grid in found.items()
        for ptx in kernel.compiler.inspect_asm().values()
    ]


def _width(kernel):
    return inspect.getclosurevars(kernel.function).nonlocals.get("width", math.inf)


def _name(function):
    """That of the kernel, and of the kind of pass."""
    cells = [cell.cell_contents for cell in function.__closure__ or ()]
    steps = [cell.__name__ for cell in cells if getattr(cell, "__module__", "").endswith("step")]
    return " ".join([function.__name__, *steps])


def _run(program, *arguments):
    """The wheel's ptxas is of the same release as the compiler that wrote the PTX."""
    path = next(Path(sysconfig.get_path("purelib")).glob(f"nvidia/*/bin/{program}"), program)
    return subprocess.run([path, *arguments], capture_output=True, text=True, check=True)


def usage(kernel, architecture):
    with tempfile.TemporaryDirectory() as folder:
        source, binary = Path(folder, "kernel.ptx"), Path(folder, "kernel.cubin")
        source.write_text(re.sub(r"\.target sm_\w+", f".target {architecture}", kernel.ptx))
        log = _run("ptxas", "-v", f"-arch={architecture}", source, "-o", binary).stderr
        machine_code = _run("nvdisasm", "--print-code", "--no-dataflow", binary).stdout

    def total(unit):
        return sum(map(int, re.findall(rf"(\d+) {unit}", log)))

    registers, n_warps = total("registers"), -(-kernel.n_threads // 32)
    most_warps, kibibytes = ARCHITECTURES[architecture]
    # A warp lies in one of four partitions, each with 512 registers a lane. A block reserves 1 KiB.
    blocks = min(
        most_warps // n_warps,
        4 * (512 // (-(-registers // 8) * 8)) // n_warps,
        kibibytes * 1024 // (kernel.shared_bytes + total("bytes smem") + 1024),
    )
    assert "bytes stack frame" in log
    local = total("bytes stack frame"), total("bytes spill")
    return Usage(registers, *local, blocks * n_warps / most_warps, loads_in_flight(machine_code))


def main():
    kernels, rows = launched_kernels(), []
    for name in sorted({kernel.name for kernel in kernels}):
        variants = [kernel for kernel in kernels if kernel.name == name]
        found = [
            usage(kernel, architecture) for kernel in variants for architecture in ARCHITECTURES
        ]
        registers, stacks, spills, occupancies, loads = zip(*found, strict=True)
        ranges = (
            f"{min(registers)}–{max(registers)}",
            f"{min(occupancies):.0%}–{max(occupancies):.0%}",
        )
        rows.append([name, len(variants), *ranges, min(loads), sum(stacks) + sum(spills)])
    header = ["Kernel", "Variants", "Registers", "Occupancy", "Loads in flight, at least"]
    print_table([*header, "Spilled or local bytes"], rows)
