"""The entry point. Nothing heavy is imported until the arguments are good, so help is instant."""

import atexit
import gc
import importlib
import os
import signal
import sys
import warnings
from argparse import Namespace
from typing import Any

from . import percolator_arguments
from .arguments import parse


def _one_line(kind: str, message: Any) -> None:
    print(f"rapids-tron: {kind}: {' '.join(str(message).split())}", file=sys.stderr)


class _WithoutPandas:
    """Arrow imports pandas just to recognise its types, which outlasts reading a small run."""

    def find_spec(self, name: str, *rest: Any) -> None:
        if name == "pandas":
            raise ModuleNotFoundError("rescoring does without pandas", name=name)


def _set_up_process(n_jobs: int | None) -> None:
    if n_jobs:  # Arrow's readers have a pool of their own, which this sizes
        os.environ["OMP_NUM_THREADS"] = str(n_jobs)
    # Unwind, so that unfinished output files are removed.
    for number in (signal.SIGTERM, getattr(signal, "SIGHUP", signal.SIGTERM)):
        if signal.getsignal(number) != signal.SIG_IGN:  # as under nohup
            signal.signal(number, lambda number, frame: sys.exit(128 + number))
    # Imports make many objects and little garbage. Searching them, then and at the exit, is slow.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)


def main(argv: list[str] | None = None) -> int:
    return _run(parse(sys.argv[1:] if argv is None else argv), owns_process=argv is None)


def percolator(argv: list[str] | None = None) -> int:
    words = sys.argv[1:] if argv is None else argv
    return _run(percolator_arguments.parse(words, "rapids-tron-percolator"), argv is None)


def _run(arguments: Namespace, owns_process: bool) -> int:
    if owns_process:
        _set_up_process(getattr(arguments, "n_jobs", None))
        if arguments.command == "rescore":
            sys.meta_path.insert(0, _WithoutPandas())
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *rest: _one_line("warning", message)
            return importlib.import_module(f"{__package__}.{arguments.command}").run(arguments) or 0
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or the exit would flush it
        return 128 + 13
    except KeyboardInterrupt:
        return 128 + 2
    except OSError as error:
        _one_line("error", f"{error.filename}: {error.strerror}" if error.filename else error)
    except (MemoryError, RuntimeError, ValueError) as error:
        _one_line("error", str(error) or "out of memory")
    return 1
