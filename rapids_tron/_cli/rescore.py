"""`rapids-tron rescore`."""

import dataclasses
import os
import sys
from argparse import Namespace
from contextlib import ExitStack

import numpy as np
import pyarrow as pa

from .._files.outputs import atomic_output
from .._files.pin import Pin, read_pin
from .._files.streams import Reader
from .._files.tables import read_table
from .._placement.ladder import Resources, parse_bytes
from .._rescore.matches import Matches, make_matches
from .._rescore.options import Options
from .._rescore.pipeline import direction_weights, run_pipeline
from .._rescore.report import html_report
from .._rescore.results import read_weights, write_results, write_weights
from .._runtime.threads import Team, open_team
from .loading import refuse_overwriting

TABLES = ("psms", "decoy_psms", "peptides", "decoy_peptides")


def _options(arguments: Namespace) -> Options:
    search, tdc, mix_max = arguments.search_input, arguments.tdc, arguments.mix_max
    for is_wrong, message in (
        (not arguments.inputs, "give an input file, or --stdinput-tab"),
        (mix_max and (tdc or search == "concatenated"), "-y contradicts -Y and -I concatenated"),
        (tdc and search == "concatenated", "-I concatenated says that there is no need for -Y"),
        (arguments.static and not arguments.init_weights, "--static needs -W"),
        (arguments.direction and arguments.init_weights, "-V and -W both set the first direction"),
        (
            arguments.only_psms and (arguments.peptides or arguments.decoy_peptides),
            "-U has no peptides for -r or -B",
        ),
    ):
        if is_wrong:
            raise ValueError(message)
    mode = "tdc" if tdc else "mix-max" if mix_max or search == "separate" else search
    given = {
        field.name: getattr(arguments, field.name, mode) for field in dataclasses.fields(Options)
    }
    given |= {name: given[name] or None for name in ("c_pos", "c_neg", "max_train")}
    return Options(**given | {"train_fdr": arguments.train_fdr or arguments.test_fdr})  # type: ignore[arg-type]


def _read(path: str, arguments: Namespace, team: Team) -> Pin:
    with Reader(path, arguments.encoding, progress=arguments.verbose > 0) as reader:
        if reader.format == "text":
            return read_pin(reader, team, arguments.no_terminate)
        return Pin(read_table(reader).columns, None)


def _load(arguments: Namespace, team: Team) -> tuple[Matches, np.ndarray | None]:
    """The matches, and the initial direction if a flag or the input gives one."""
    tables, default = [], None
    for path in arguments.inputs:
        pin = _read(path, arguments, team)
        tables.append(pin.table)
        default = default or pin.direction
        del pin
    matches = make_matches(tables, arguments.unit_norm, arguments.no_terminate)
    if arguments.output_retention_time and "rt" not in matches.text.schema.names:
        raise ValueError("-RT needs an rt column after Label")
    if arguments.init_weights:
        return matches, read_weights(arguments.init_weights, matches)
    if arguments.direction:
        return matches, direction_weights(matches, arguments.direction)
    if default:
        return matches, np.array([*(default.get(name, 0.0) for name in matches.names), 0])
    return matches, None


def run(arguments: Namespace) -> None:
    arguments.inputs += ["-"] * arguments.stdinput_tab
    options = _options(arguments)
    resources = Resources(arguments.backend, parse_bytes(arguments.device_memory_limit))
    paths = {name: getattr(arguments, name) for name in (*TABLES, "weights", "report")}
    main_table = "psms" if arguments.only_psms else "peptides"
    paths[main_table] = paths[main_table] or "-"
    refuse_overwriting(list(paths.values()), [*arguments.inputs, arguments.init_weights])

    def log(line: str) -> None:
        if arguments.verbose > 0:
            print(line, file=sys.stderr, flush=True)

    with ExitStack() as stack:
        files = {
            name: stack.enter_context(atomic_output(path)) for name, path in paths.items() if path
        }
        team = stack.enter_context(open_team(arguments.n_jobs))
        matches, first = _load(arguments, team)
        if not arguments.only_psms and matches.peptides is None:
            raise ValueError("the input has no Peptide column; give -U")
        log(f"Read {len(matches.is_target)} matches with {len(matches.names)} features.")
        outcome = run_pipeline(matches, options, resources, team, first, arguments.static, log)
        matches = matches._replace(features=np.empty(0))  # makes room for the text, joined below
        matches = matches._replace(text=matches.text.combine_chunks())
        pa.default_memory_pool().release_unused()
        log(f"Ran on {outcome.report['backend']}: {outcome.report['reason']}.")
        for level, ranking in (("psms", outcome.psms), ("peptides", outcome.peptides)):
            if ranking is None or (level == "peptides" and arguments.only_psms):
                continue
            count = ranking.count(options.test_fdr)
            log(f"{count} target {level} at q < {options.test_fdr:g} ({outcome.mode}).")
            for name, targets in ((level, True), (f"decoy_{level}", False)):
                if name in files:
                    layout = arguments.output_retention_time, arguments.protein_name_separator
                    write_results(files[name], matches, ranking, targets, *layout, team)
        if "weights" in files:
            write_weights(files["weights"], matches, outcome)
        if "report" in files:
            names = [os.path.basename(path) for path in arguments.inputs]
            files["report"].write(html_report(matches, outcome, options.test_fdr, names).encode())
