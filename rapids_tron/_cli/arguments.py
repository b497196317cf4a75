"""The commands' flags: LIBLINEAR's for `train` and `predict`, Percolator's for `rescore`."""

import argparse
import codecs
import math
import re
from collections.abc import Callable
from typing import Any, NoReturn

from .. import __version__

TRAIN_EXAMPLES = """examples:
  rapids-tron train -s 0 -c 4 -e 0.1 a9a a9a.model
  rapids-tron train -s 2 -B 1 -w1 5 -v 5 news.svm.gz
  rapids-tron train --label clicked --ignore id events.parquet clicks.model"""
PREDICT_EXAMPLES = """examples:
  rapids-tron predict -b 1 a9a.t a9a.model predictions.txt
  rapids-tron predict new_events.csv clicks.model -"""
RESCORE_EXAMPLES = """examples:
  rapids-tron rescore -Y -m psms.tsv -r peptides.tsv -w weights.tsv search.pin
  rapids-tron rescore --report report.html run1.pin.gz run2.pin.gz > peptides.tsv"""


class Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        options |= {"allow_abbrev": False, "formatter_class": argparse.RawDescriptionHelpFormatter}
        super().__init__(**options)

    def error(self, message: str) -> NoReturn:
        self.exit(1, f"rapids-tron: error: {message} (see {self.prog} --help)\n")

    def refuse(self, reason: str, *flags: str) -> None:
        class Refusal(argparse.Action):
            def __call__(self, parser: Any, space: Any, values: Any, flag: Any = None) -> None:
                parser.error(f"{flag} is not supported: {reason}")

        self.add_argument(*flags, nargs="?", action=Refusal, help=argparse.SUPPRESS)


def _number(kind: type, is_valid: Callable[[Any], bool], wanted: str) -> Callable[[str], Any]:
    def convert(text: str) -> Any:
        try:
            if math.isfinite(value := kind(text)) and is_valid(value):
                return value
        except ValueError:
            pass
        raise argparse.ArgumentTypeError(f"{text!r} is not {wanted}")

    return convert


def _encoding(name: str) -> str:
    try:
        return codecs.lookup(name).name
    except LookupError:
        raise argparse.ArgumentTypeError(f"{name!r} is not a known encoding") from None


FINITE = _number(float, lambda value: True, "a finite number")
POSITIVE = _number(float, lambda value: value > 0, "a positive number")
NOT_NEGATIVE = _number(float, lambda value: value >= 0, "a number, 0 or more")
COUNT = _number(int, lambda value: value > 0, "a positive integer")
FOLDS = _number(int, lambda value: value > 1, "an integer, 2 or more")


def _add_hardware(parser: Parser, *thread_flags: str) -> None:
    add = parser.add_argument_group("where to run").add_argument
    add(*thread_flags, dest="n_jobs", type=COUNT, metavar="N", help="host threads (default: all)")
    add("--backend", choices=("auto", "gpu", "mixed", "cpu"), default="auto")
    add("--device-memory-limit", metavar="SIZE", help="in bytes, or such as 2GiB")


def _add_table_options(parser: Parser, trains: bool) -> None:
    add = parser.add_argument_group("Parquet, Arrow, CSV and TSV").add_argument
    add("--label", metavar="COLUMN", help="a name, or a position counted from 0 (-1 is the last)")
    add("--ignore", metavar="COLUMNS", action="append", default=[], help="with commas, or repeated")
    if trains:
        levels = "those with a coefficient for each level, beside columns of text"
        add("--categorical", metavar="COLUMNS", action="append", default=[], help=levels)
    add("--header", action=argparse.BooleanOptionalAction, help="if the file leaves it unclear")
    add(
        "--decimal", choices=(".", ","), metavar="MARK", help=". or , if the file leaves it unclear"
    )
    add("--encoding", type=_encoding, help="of text that is not Unicode (default: Windows-1252)")


def _add_train(parser: Parser) -> None:
    add = parser.add_argument
    add("data", help="a LIBSVM file or a table; gz, bz2, xz, zst or zip; - for standard input")
    add("model", nargs="?", help="default: the data file's name and .model, in the current folder")
    solvers = "0 or 7: logistic regression; 1 (default) or 2: L2-loss SVC; 3: L1-loss SVC; "
    solvers += "5 and 6: as 2 and 0, with the L1 penalty; 11 or 12: L2-loss SVR; 13: L1-loss SVR"
    add("-s", dest="solver", type=int, metavar="TYPE", help=solvers)
    add("-c", dest="C", type=POSITIVE, help="the cost C (default 1)")
    add("-p", dest="epsilon", type=NOT_NEGATIVE, metavar="P", help="SVR's epsilon (default 0.1)")
    tolerances = "tolerance (default 0.01 for -s 0, 2, 5 and 6; 0.0001 for 11; else 0.1)"
    add("-e", dest="tolerance", type=POSITIVE, metavar="EPS", help=tolerances)
    add(
        "-B",
        dest="bias",
        type=FINITE,
        default=-1.0,
        help="add a column of this value, if 0 or more",
    )
    add("-R", dest="free_bias", action="store_true", help="with -B 1: do not penalise the bias")
    add(
        "-wi",
        dest="weights",
        nargs=2,
        action="append",
        default=[],
        metavar=("", "W"),
        help="multiply C by W for the label i, as in -w1 5",
    )
    add("-v", dest="folds", type=FOLDS, metavar="N", help="N-fold cross-validation; no model")
    add("-C", dest="search", action="store_true", help="search for the best C (and p); no model")
    add("-q", dest="quiet", action="store_true", help="no log")
    formats = "default: liblinear for LIBSVM data, native (with column names) for tables"
    add("--model-format", choices=("liblinear", "native"), help=formats)
    parser.refuse("it belongs to the one-class SVM", "-n")
    _add_table_options(parser, trains=True)
    _add_hardware(parser, "-m", "-nr")


def _add_predict(parser: Parser) -> None:
    add = parser.add_argument
    add("data", help="a LIBSVM file or a table; - for standard input")
    add("model", help="a model of rapids-tron or of LIBLINEAR")
    add("output", help="one prediction a line; - for standard output")
    add("-b", dest="probabilities", type=int, choices=(0, 1), default=0, help="1: probabilities")
    add("-q", dest="quiet", action="store_true", help="no summary")
    add("-m", "-nr", dest="n_jobs", type=COUNT, metavar="N", help="host threads (default: all)")
    _add_table_options(parser, trains=False)


def _add_rescore(parser: Parser) -> None:
    parser.add_argument("inputs", nargs="*", help=".pin (may be compressed) or Parquet files")
    parser.add_argument("--stdinput-tab", action="store_true", help="read standard input")
    parser.add_argument("--encoding", type=_encoding, help="of text that is not Unicode")
    add = parser.add_argument_group("output").add_argument
    for short, long, name in (
        ("-m", "--results-psms", "psms"),
        ("-M", "--decoy-results-psms", "decoy_psms"),
        ("-r", "--results-peptides", "peptides"),
        ("-B", "--decoy-results-peptides", "decoy_peptides"),
        ("-w", "--weights", "weights"),
    ):
        add(short, long, dest=name, metavar="FILE")
    add("--report", metavar="FILE", help="a self-contained HTML page")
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
        help="fold splits to average (default: 1 to 5, by size)",
    )
    add("-V", "--default-direction", dest="direction", metavar="[-]NAME", help="the first feature")
    add("-W", "--init-weights", metavar="FILE", help="start from a weights file")
    add("--static", action="store_true", help="with -W: score with those weights, and do not train")
    add("-O", "--override", action="store_true", help="keep the model even if it does worse")
    add("-u", "--unitnorm", dest="unit_norm", action="store_true", help="scale features to [0, 1]")
    add("-x", "--quick-validation", dest="quick", action="store_true", help="no search; stop early")
    add("-N", "--subset-max-train", dest="max_train", type=int, default=0, metavar="N")
    add("-o", "--no-terminate", action="store_true", help="read NaN and infinity as 0")
    protein_flags = "-f --picked-protein -l --results-proteins -L --decoy-results-proteins -P"
    protein_flags += " --protein-decoy-pattern -A --fido-protein -z --protein-enzyme"
    parser.refuse("protein inference is out of scope", *protein_flags.split())
    parser.refuse("only tab-separated output is written", "-X", "--xmloutput")
    _add_hardware(parser, "--num-threads")


def parse(argv: list[str]) -> argparse.Namespace:
    examples = "\n".join(
        text.splitlines()[1] for text in (TRAIN_EXAMPLES, PREDICT_EXAMPLES, RESCORE_EXAMPLES)
    )
    parser = Parser(prog="rapids-tron", epilog=f"examples:\n{examples}\n  rapids-tron check")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)
    for name, summary, examples, add_flags in (
        ("train", "train a linear model, as LIBLINEAR's train does", TRAIN_EXAMPLES, _add_train),
        ("predict", "apply a model, as LIBLINEAR's predict does", PREDICT_EXAMPLES, _add_predict),
        (
            "rescore",
            "rescore peptide-spectrum matches, as Percolator does",
            RESCORE_EXAMPLES,
            _add_rescore,
        ),
    ):
        add_flags(commands.add_parser(name, help=summary, description=summary, epilog=examples))
    summary = "report on this machine, and test each GPU kernel against the host"
    commands.add_parser("check", help=summary, description=summary)
    summary = "compile the kernels now, for a container image or a cluster's workers"
    commands.add_parser("compile", help=summary, description=summary).add_argument(
        "--host-only", action="store_true", help="leave out those of the GPU"
    )
    return parser.parse_args(_spelled_for_argparse(argv))


def _spelled_for_argparse(argv: list[str]) -> list[str]:
    """LIBLINEAR's `-w1 5` and Percolator's `-V -name` are forms that argparse cannot take."""
    spelled: list[str] = []
    for word in argv:
        if argv[0] == "train" and (label := re.fullmatch(r"-w(.+)", word)):
            spelled += ["-wi", f" {label[1]}"]
        elif spelled and spelled[-1] in ("-V", "--default-direction"):
            spelled[-1] = f"--default-direction={word}"
        else:
            spelled.append(word)
    return spelled
