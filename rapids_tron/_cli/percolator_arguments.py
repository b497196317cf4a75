"""Percolator's flags, for `rapids-tron rescore` and `rapids-tron-percolator`."""

import argparse
from pathlib import Path

from .. import __version__
from .parsing import COUNT, NOT_NEGATIVE, POSITIVE, Parser, add_hardware, encoding_name

# Pipelines look for its first three words, and some put the rest into YAML.
VERSION_LINE = (
    f"Percolator version 3.08.0 compatible (rapids-tron {__version__}, not Percolator itself)"
)
SUMMARY = "rescore peptide-spectrum matches, as Percolator does"
EXAMPLES = """examples:
  rapids-tron rescore -Y -m psms.tsv -r peptides.tsv -w weights.tsv search.pin
  rapids-tron rescore --report report.html run1.pin.gz run2.pin.gz > peptides.tsv"""
OUTPUTS = {
    "psms": ("-m", "--results-psms"),
    "decoy_psms": ("-M", "--decoy-results-psms"),
    "peptides": ("-r", "--results-peptides"),
    "decoy_peptides": ("-B", "--decoy-results-peptides"),
    "proteins": ("-l", "--results-proteins"),
    "decoy_proteins": ("-L", "--decoy-results-proteins"),
    "weights": ("-w", "--weights"),
    "xml": ("-X", "--xmloutput"),
    "tab_out": ("-J", "--tab-out"),
    "report": ("--report",),
}
REFUSED = {
    "pepXML is not written": "-Q --pepxml-output",
    "the input must be a .pin file or Parquet": "-k --xml-in -e --stdinput --stdinput-xml",
    "proteins are inferred by picking (-f), not by Fido": "-A --fido-protein --fido-alpha "
    "--fido-beta --fido-gamma --fido-empirical-protein-q --fido-gridsearch-depth "
    "--fido-fast-gridsearch --fido-gridsearch-mse-threshold --fido-no-split-large-components "
    "--fido-protein-truncation-threshold",
    "PEPs come from one isotonic regression": "--irls-pep --pava-pep --ip-pep",
    "no retention time features are made": "-D --doc --klammer",
    "only Percolator's own training is offered": "--reset-algorithm --use-composition-match",
}


def _add_flags(parser: Parser) -> None:
    parser.add_argument("inputs", nargs="*", help=".pin (may be compressed) or Parquet files")
    parser.add_argument("--stdinput-tab", action="store_true", help="read standard input")
    parser.add_argument(
        "-j", "--tab-in", action="append", default=[], metavar="FILE", help="an input"
    )
    parser.add_argument("--parameter-file", metavar="FILE", help="more flags; # starts a comment")
    harmless = "-s", "--no-schema-validation", "--no-analytics"
    parser.add_argument(*harmless, action="store_true", help="there is neither here")
    parser.add_argument("--encoding", type=encoding_name, help="of text that is not Unicode")
    add = parser.add_argument_group("output").add_argument
    helps = {"report": "a self-contained HTML page", "tab_out": "the input, as one .pin file"}
    for name, flags in OUTPUTS.items():
        add(*flags, dest=name, metavar="FILE", help=helps.get(name))
    add("-Z", "--decoy-xml-output", dest="xml_decoys", action="store_true")
    add("-R", "--test-each-iteration", action="store_true", help="log each iteration's yield")
    add("-U", "--only-psms", action="store_true", help="no peptide level")
    add("-K", "--protein-name-separator", default="\t", metavar="TEXT", help="default: a tab")
    add("-RT", "--output-retention-time", action="store_true")
    add("-v", "--verbose", type=int, default=2, metavar="N", help="0 is quiet (default 2)")
    add = parser.add_argument_group("error rates").add_argument
    add("-t", "--testFDR", dest="test_fdr", type=POSITIVE, default=0.01, help="default 0.01")
    add("-F", "--trainFDR", dest="train_fdr", type=NOT_NEGATIVE, default=0.01, help="0 is testFDR")
    add("--train-fdr-initial", dest="initial_fdr", type=POSITIVE, help="in the first iteration")
    add(
        "-Y",
        "--post-processing-tdc",
        dest="tdc",
        action="store_true",
        help="target-decoy competition",
    )
    add("-y", "--post-processing-mix-max", dest="mix_max", action="store_true")
    add(
        "--rank-pep", action="store_true", help="PEPs are always an isotonic regression on the rank"
    )
    add("-I", "--search-input", choices=("auto", "concatenated", "separate"), default="auto")
    add = parser.add_argument_group("training").add_argument
    add("-i", "--maxiter", dest="max_iter", type=int, default=10, help="default 10")
    add("-S", "--seed", type=int, default=1, help="default 1")
    add("-p", "--Cpos", dest="c_pos", type=NOT_NEGATIVE, default=0, help="0 searches (default)")
    add("-n", "--Cneg", dest="c_neg", type=NOT_NEGATIVE, default=0, help="needs --Cpos")
    add("--nested-xval-bins", dest="nested_folds", type=COUNT, default=1, metavar="K")
    add(
        "--repeats",
        type=COUNT,
        metavar="N",
        help="fold splits to average (default: 1 to 10, by size)",
    )
    add("-V", "--default-direction", dest="direction", metavar="[-]NAME", help="the first feature")
    add("-W", "--init-weights", metavar="FILE", help="start from a weights file")
    add("--static", action="store_true", help="with -W: score with those weights, and do not train")
    add("-O", "--override", action="store_true", help="keep the model even if it does worse")
    add("-u", "--unitnorm", dest="unit_norm", action="store_true", help="scale features to [0, 1]")
    add("-x", "--quick-validation", dest="quick", action="store_true", help="no search; stop early")
    add("-N", "--subset-max-train", dest="max_train", type=int, default=0, metavar="N")
    add("--train-best-positive", dest="best_positive", action="store_true", help="one a spectrum")
    add(
        "-o",
        "--no-terminate",
        action="store_true",
        help="read NaN as 0, and survive a hopeless run",
    )
    add = parser.add_argument_group("proteins (without -f the others have no effect)").add_argument
    add("-f", "--picked-protein", dest="fasta", metavar="FASTA", help="a file, or auto")
    add(
        "-P",
        "--protein-decoy-pattern",
        dest="decoy_prefix",
        metavar="PREFIX",
        type=lambda text: None if text == "auto" else text,
    )
    add("-z", "--protein-enzyme", dest="enzyme", type=str.lower, default="trypsin")
    add("-c", "--protein-report-fragments", dest="report_fragments", action="store_true")
    add("-g", "--protein-report-duplicates", dest="report_duplicates", action="store_true")
    add(
        "--spectral-counting-fdr", type=NOT_NEGATIVE, metavar="Q", help="count each group's matches"
    )
    for reason, refused in REFUSED.items():
        parser.refuse(reason, *refused.split())
    add_hardware(parser, "--num-threads")


def _spelled_out(words: list[str], parser: Parser, within: tuple[str, ...] = ()) -> list[str]:
    """With the flags of each parameter file, and with `-V -name` in a form that argparse takes."""
    spelled: list[str] = []
    for word in words:
        if word.startswith("--parameter-file="):
            spelled, word = [*spelled, "--parameter-file"], word.partition("=")[2]
        if spelled[-1:] == ["--parameter-file"]:
            if word in within:
                parser.error(f"the parameter file {word} names itself")
            try:
                lines = Path(word).read_text("utf-8-sig", "surrogateescape").splitlines()
            except OSError as error:
                parser.error(f"{word}: {error.strerror}")
            flags = [flag for line in lines for flag in line.partition("#")[0].split()]
            spelled[-1:] = _spelled_out(flags, parser, (*within, word))
        elif spelled[-1:] in (["-V"], ["--default-direction"]):
            spelled[-1] = f"--default-direction={word}"
        else:
            spelled.append(word)
    return spelled


def parse(argv: list[str], program: str) -> argparse.Namespace:
    examples = EXAMPLES.replace("rapids-tron rescore", program)
    usage = f"{program} [flags] input ..."
    parser = Parser(prog=program, usage=usage, description=SUMMARY, epilog=examples)
    parser.heading = VERSION_LINE + "\n\n"
    parser.add_argument("--version", action="version", version=VERSION_LINE)
    parser.set_defaults(command="rescore", command_line=[*program.split(), *argv])
    _add_flags(parser)
    return parser.parse_intermixed_args(_spelled_out(argv, parser))
