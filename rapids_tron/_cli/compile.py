"""`rapids-tron compile`: fill the cache, so that no later fit of common data waits for it."""

import tempfile
from argparse import Namespace
from pathlib import Path

from sklearn.datasets import dump_svmlight_file
from tqdm import tqdm

from .._device.runtime import probe
from .._runtime import cache
from . import train
from .arguments import parse
from .diagnostics import bandwidth
from .diagnostics.exercises import CHECKED, COMMON, Exercise


def _train(folder: Path) -> None:
    """The parser is a kernel too, and the command poses its problem in its own way."""
    X, y, _ = Exercise("hinge", "narrow rows", "f8").data()
    dump_svmlight_file(X + 0.5, y, rows := str(folder / "rows"), zero_based=False)
    train.run(parse(["train", "-q", "-s", "0", rows, str(folder / "model")]))


def run(arguments: Namespace) -> None:
    if cache.is_temporary():
        raise RuntimeError("No folder for the cache can be written. Name one in NUMBA_CACHE_DIR.")
    cache.notice.is_wanted = False
    uses_gpu = not arguments.host_only and probe.status().usable
    for exercise in tqdm(list(dict.fromkeys([*CHECKED, *COMMON])), "Compiling", disable=None):
        for on_device in (False, True)[: 1 + uses_gpu]:
            exercise.run(on_device)
    for name in bandwidth.PASSES if uses_gpu else ():
        bandwidth.measure(name)
    with tempfile.TemporaryDirectory() as folder:
        _train(Path(folder))
    print(f"The kernels of the host{' and the GPU' * uses_gpu} are in {cache.folder()}")
    if not (uses_gpu or arguments.host_only):
        print(f"Those of a GPU are not, because {probe.status().reason}")
