"""`rapids-tron rescore`, which is also `rapids-tron-percolator`."""

import dataclasses
import os
import shlex
import sys
import warnings
from argparse import Namespace
from collections.abc import Iterator
from contextlib import ExitStack
from typing import IO, Any

import numpy as np

from .._files.outputs import atomic_output, refuse_overwriting
from .._files.pin import PinFile
from .._files.streams import Reader
from .._placement.fallback import Resources, parse_bytes
from .._rescore.matches import Batch, Matches, blocks_of, make_matches
from .._rescore.options import PROTEIN_OPTIONS, Options
from .._rescore.pipeline import direction_weights, run_pipeline
from .._rescore.proteins.inference import Proteins, infer_proteins, read_database
from .._rescore.proteins.names import separator_in
from .._rescore.ranking import Outcome
from .._rescore.report import html_report
from .._rescore.results import PinWriter, write_proteins, write_results
from .._rescore.runs import Input, tell_runs_apart
from .._rescore.sage import as_pin
from .._rescore.weights import read_weights, write_weights
from .._rescore.xml import XmlWriter
from .._runtime.threads import ThreadPool, open_threads
from .percolator_arguments import OUTPUTS, VERSION_LINE


def _no_effect(applies: Any, message: str) -> None:
    if applies:
        warnings.warn(message, stacklevel=1)


def _options(arguments: Namespace) -> Options:
    search, mix_max = arguments.search_input, arguments.mix_max
    for is_wrong, message in (
        (not arguments.inputs, "give an input file, or --stdinput-tab"),
        (
            mix_max and (arguments.tdc or search == "concatenated"),
            "-y contradicts -Y and -I concatenated",
        ),
        (arguments.static and not arguments.init_weights, "--static needs -W"),
        (arguments.direction and arguments.init_weights, "-V and -W both set the first direction"),
    ):
        if is_wrong:
            raise ValueError(message)
    tdc = arguments.tdc and search != "concatenated"
    _no_effect(arguments.tdc and not tdc, "-Y has no effect with -I concatenated")
    _no_effect(arguments.c_neg and not arguments.c_pos, "-n has no effect without -p")
    _no_effect(arguments.xml_decoys and not arguments.xml, "-Z has no effect without -X")
    given: dict[str, Any] = {
        field.name: getattr(arguments, field.name, None) for field in dataclasses.fields(Options)
    }
    given |= {name: given[name] or None for name in ("c_pos", "max_train", "spectral_counting_fdr")}
    given["c_neg"] = (arguments.c_pos and arguments.c_neg) or None
    given["train_fdr"] = arguments.train_fdr or arguments.test_fdr
    given["mode"] = "tdc" if tdc else "mix-max" if mix_max or search == "separate" else search
    # Pipelines send the other protein flags with every run.
    return Options(
        **{name: given[name] for name in given if arguments.fasta or name not in PROTEIN_OPTIONS}
    )


def _paths(arguments: Namespace) -> dict[str, str]:
    paths = {name: path for name in OUTPUTS if (path := getattr(arguments, name))}
    if not arguments.fasta:
        unmade = [paths.pop(name) for name in ("proteins", "decoy_proteins") if name in paths]
        _no_effect(unmade, "-l and -L have no effect without -f")
    for kind, flag, stand_in in (("", "-r", "-m"), ("decoy_", "-B", "-M")) * arguments.only_psms:
        if path := paths.pop(f"{kind}peptides", None):
            result = (
                "gets the matches"
                if paths.setdefault(f"{kind}psms", path) == path
                else f"has no effect beside {stand_in}"
            )
            warnings.warn(f"with -U there are no peptides, so {flag} {result}", stacklevel=1)
    paths.setdefault("psms" if arguments.only_psms else "peptides", "-")
    if arguments.fasta and not paths.keys() & {"proteins", "decoy_proteins"}:
        paths["proteins"] = "-"
    inputs = [*arguments.inputs, arguments.init_weights, arguments.fasta]
    refuse_overwriting(list(paths.values()), inputs)
    return paths


def _load(
    arguments: Namespace, copy: IO[bytes] | None, threads: ThreadPool
) -> tuple[Matches, np.ndarray | None]:
    """The matches, and the initial direction if a flag or the input gives one."""
    directions, forgiving, writer = [], arguments.no_terminate, copy and PinWriter(copy)
    unnamed: list[Input] = []

    def prepared(table: Any, first_row: int = 0) -> tuple[Any, Batch]:
        return table, Batch.of(table, first_row, forgiving=forgiving)

    def blocks() -> Iterator[Batch]:
        n_rows = 0
        for path in arguments.inputs:
            first, is_known = n_rows, False
            with Reader(path, arguments.encoding, progress=arguments.verbose > 0) as reader:
                if reader.format == "text":
                    pin = PinFile(reader, forgiving)
                    directions.extend([pin.direction] if pin.direction else [])
                    parts = pin.tables(threads, prepared)
                else:
                    from .._files.tables import read_table

                    parts = (
                        prepared(*part) for part in blocks_of(as_pin(read_table(reader).columns))
                    )
                for table, block in parts:
                    if writer:
                        writer.write(table)
                    n_rows, is_known = n_rows + len(table), is_known or block.tells_runs_apart
                    yield block
            if n_rows > first and not is_known:
                unnamed.append(Input(reader.name, slice(first, n_rows)))

    matches = make_matches(blocks(), arguments.unit_norm, may_spill=True)
    if len(unnamed) > 1:
        tell_runs_apart(matches, unnamed)
    if arguments.init_weights and matches.names:
        return matches, read_weights(arguments.init_weights, matches)
    if arguments.direction and matches.names:
        return matches, direction_weights(matches, arguments.direction)
    if directions:
        return matches, np.array([*(directions[0].get(name, 0.0) for name in matches.names), 0])
    return matches, None


def _write(
    files: dict[str, IO[bytes]],
    matches: Matches,
    outcome: Outcome,
    proteins: Proteins | None,
    arguments: Namespace,
    threads: ThreadPool,
) -> None:
    separator = arguments.protein_name_separator
    for level in ("psms", "peptides", "proteins"):
        for name, targets in ((level, True), (f"decoy_{level}", False)):
            if name in files and level == "proteins" and proteins:
                write_proteins(files[name], proteins.table(targets))
            elif name in files:
                layout = arguments.output_retention_time, separator
                write_results(
                    files[name], matches, getattr(outcome, level), targets, *layout, threads
                )
    if "weights" in files:
        write_weights(files["weights"], matches, outcome.weights)
    if "xml" in files:
        command = os.fsencode(shlex.join(arguments.command_line)).decode(errors="replace")
        XmlWriter(
            files["xml"], matches, arguments.xml_decoys, separator_in(matches, separator)
        ).write(outcome, proteins, VERSION_LINE, command)
    if "report" in files:
        names = [os.path.basename(path) for path in arguments.inputs]
        page = html_report(matches, outcome, proteins, arguments.test_fdr, names)
        files["report"].write(page.encode(errors="replace"))


def run(arguments: Namespace) -> None:
    arguments.inputs = [*arguments.tab_in, *arguments.inputs, *["-"] * arguments.stdinput_tab]
    options, paths = _options(arguments), _paths(arguments)
    resources = Resources(arguments.backend, parse_bytes(arguments.device_memory_limit))

    def log(line: str) -> None:
        if arguments.verbose > 0:
            print(line, file=sys.stderr, flush=True)

    with ExitStack() as stack:
        files = {name: stack.enter_context(atomic_output(path)) for name, path in paths.items()}
        threads = stack.enter_context(open_threads(arguments.n_jobs))
        database = read_database(options, arguments.encoding)
        matches, first = _load(arguments, files.get("tab_out"), threads)
        if not arguments.only_psms and "peptide" not in matches.text.types:
            raise ValueError("the input has no Peptide column; give -U")
        log(f"Read {len(matches.is_target)} matches with {len(matches.names)} features.")
        outcome = run_pipeline(matches, options, resources, threads, first, log)
        log(f"Ran on {outcome.report['backend']}: {outcome.report['reason']}.")
        proteins = None
        if options.fasta:
            proteins = infer_proteins(
                matches, outcome, options, database, arguments.protein_name_separator
            )
        levels = {
            "psms": outcome.psms,
            "peptides": outcome.peptides,
            "proteins": proteins and proteins.ranking,
        }
        for level, ranking in levels.items():
            if ranking:
                fdr = options.test_fdr
                log(f"{ranking.count(fdr)} target {level} at q < {fdr:g} ({outcome.mode}).")
        _write(files, matches, outcome, proteins, arguments, threads)
