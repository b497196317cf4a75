"""`rapids-tron compile`: fill the cache, so that no later fit of common data waits for it."""

import contextlib
import io
import tempfile
from argparse import Namespace
from pathlib import Path

from sklearn.datasets import dump_svmlight_file
from tqdm import tqdm

from .._device import probe
from .._runtime import cache
from . import bandwidth, rescore, train
from .arguments import parse
from .exercises import CHECKED, COMMON, Exercise


def _run_commands(folder: Path) -> None:
    """The parsers are kernels too, and the commands pose their problems in their own way."""
    X, y, _ = Exercise("hinge", "narrow rows", "f8").data()
    X[:, 0] += 20 * y  # so that rescoring has matches to start from
    rows, matches, out = (str(folder / name) for name in ("rows", "matches.pin", "out"))
    dump_svmlight_file(X + 0.5, y, rows, zero_based=False)
    features = (f"x{j}" for j in range(X.shape[1]))
    lines: list[list] = [["SpecId", "Label", "ScanNr", *features, "Peptide", "Proteins"]]
    lines += [[at, 2 * y[at] - 1, at, *row, f"K.A{at}.R", "P"] for at, row in enumerate(X)]
    Path(matches).write_text("".join("\t".join(map(str, line)) + "\n" for line in lines))
    train.run(parse(["train", "-q", "-s", "0", rows, out]))
    with contextlib.redirect_stderr(io.StringIO()):
        rescore.run(parse(["rescore", "-r", out, matches]))


def run(arguments: Namespace) -> None:
    if cache.is_temporary():
        raise RuntimeError("No folder for the cache can be written. Name one in NUMBA_CACHE_DIR.")
    cache.notice.is_wanted = False
    uses_gpu = not arguments.host_only and probe.status().usable
    for exercise in tqdm(list(dict.fromkeys(CHECKED + COMMON)), "Compiling", disable=None):
        for on_device in (False, True)[: 1 + uses_gpu]:
            exercise.run(on_device)
    for name in bandwidth.PASSES if uses_gpu else ():
        bandwidth.measure(name)
    with tempfile.TemporaryDirectory() as folder:
        _run_commands(Path(folder))
    print(f"The kernels of the host{' and the GPU' * uses_gpu} are in {cache.folder()}")
    if not (uses_gpu or arguments.host_only):
        print(f"Those of a GPU are not, because {probe.status().reason}")
