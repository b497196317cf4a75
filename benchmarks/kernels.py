"""Registers, spills and occupancy of every device kernel, as `ptxas -v` reports them."""

import re
import subprocess
import sysconfig
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .timing import print_table

# Shared memory of a multiprocessor, in KiB.
ARCHITECTURES = {"sm_80": 164, "sm_90": 228}


class Usage(NamedTuple):
    registers: int
    shared: int
    stack: int
    spills: int
    occupancy: float


def every_kernel():
    """The PTX of each kernel, for each built-in loss and type of data."""
    from numba import cuda, types
    from numba.cuda.typing.typeof import typeof

    from rapids_tron._device import active, dense, dense_tiles, predict, rows, sparse
    from rapids_tron._model import losses

    cuda.current_context()
    job, table = typeof(rows.Job(0, 0, 0, 0, 0, 0)), typeof(dense_tiles.Source(0, False))
    csr, word = typeof(sparse.Source(*[0] * 8)), types.int64
    f4, f8 = np.float32, np.float64
    functions = losses.logistic, losses.squared_hinge, losses.squared_epsilon_insensitive, None
    precisions = {"f8": (f8, f8), "f4": (f4, f4), "f4 in f8": (f4, f8), "any": (None, f8)}
    kernels = {
        "find_active": (active.find_active, job),
        "check_indices": (sparse.check_indices, csr, job, word),
        "finish": (
            predict._finish,
            *[word] * 3,
            types.boolean,
            word,
            types.Array(types.float64, 2, "C"),
        ),
        "dense_compact": (dense.compaction(f8, f8), table, job, word, word),
        "sparse_compact": (sparse.compaction(f8, f8, np.int32), csr, job, csr),
        "dense_gram softmax": (dense.gram_pass(True, f8, f8), table, job),
    }
    for loss in functions:
        name = loss.__name__ if loss else "softmax"
        for label, (stored, real) in precisions.items():
            kernels[f"dense_gram {label}"] = dense.gram_pass(False, stored, real), table, job
            if label == "f8" or loss in functions[:2]:
                kernels[f"dense_pass {name} {label}"] = (
                    dense.fused_pass(loss, True, stored, real),
                    table,
                    job,
                )
        for stored in (f8, f4) if loss in functions[:2] else (f8,):
            kernels[f"sparse_pass {name} {np.dtype(stored).str[1:]}"] = (
                sparse.fused_pass(loss, True, stored),
                csr,
                job,
            )
    return {name: _ptx(kernel, tuple(signature)) for name, (kernel, *signature) in kernels.items()}


def _ptx(kernel, signature):
    return kernel.compile(signature).inspect_asm((8, 0))


def usage(ptx, architecture):
    # The wheel's ptxas is of the same release as the compiler that wrote the PTX.
    ptxas = next(Path(sysconfig.get_path("purelib")).glob("nvidia/*/bin/ptxas"), "ptxas")
    with tempfile.TemporaryDirectory() as folder:
        source = Path(folder, "kernel.ptx")
        source.write_text(ptx)
        command = [ptxas, "-v", f"-arch={architecture}", source, "-o", source.with_suffix(".cubin")]
        log = subprocess.run(command, capture_output=True, text=True, check=True).stderr

    def total(unit):
        return sum(map(int, re.findall(rf"(\d+) {unit}", log)))

    registers, shared = total("registers"), total("bytes smem")
    # Blocks of 128 threads; each also reserves 1 KiB of shared memory.
    blocks = min(
        16, 512 // (-(-registers // 8) * 8), ARCHITECTURES[architecture] * 1024 // (shared + 1024)
    )
    assert "bytes stack frame" in log
    return Usage(registers, shared, total("bytes stack frame"), total("bytes spill"), blocks / 16)


def main():
    rows = []
    for name, ptx in sorted(every_kernel().items()):
        found = [usage(ptx, architecture) for architecture in ARCHITECTURES]
        registers = " / ".join(str(one.registers) for one in found)
        occupancy = " / ".join(f"{one.occupancy:.0%}" for one in found)
        spilled = sum(one.spills + one.stack for one in found)
        rows.append([name, registers, found[0].shared, occupancy, spilled])
    print_table(
        ["Kernel", "Registers", "Shared bytes", "Occupancy", "Spilled or local bytes"], rows
    )
