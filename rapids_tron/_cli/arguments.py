"""The commands' flags: LIBLINEAR's for `train` and `predict`."""

import argparse
import re

from .. import __version__
from . import percolator_arguments
from .parsing import (
    COUNT,
    FINITE,
    FOLDS,
    NOT_NEGATIVE,
    POSITIVE,
    Parser,
    add_hardware,
    encoding_name,
)

TRAIN_EXAMPLES = """examples:
  rapids-tron train -s 0 -c 4 -e 0.1 a9a a9a.model
  rapids-tron train -s 2 -B 1 -w1 5 -v 5 news.svm.gz
  rapids-tron train --label clicked --ignore id events.parquet clicks.model
  rapids-tron train --family poisson --label claims --offset log_years policies.csv rates.model"""
PREDICT_EXAMPLES = """examples:
  rapids-tron predict -b 1 a9a.t a9a.model predictions.txt
  rapids-tron predict new_events.csv clicks.model -"""


def _add_table_options(parser: Parser, trains: bool) -> None:
    group = parser.add_argument_group("Parquet, ORC, Arrow, CSV and TSV")
    add = group.add_argument
    add("--label", metavar="COLUMN", help="a name, or a position counted from 0 (-1 is the last)")
    add("--ignore", metavar="COLUMNS", action="append", default=[], help="with commas, or repeated")
    offsets = group.add_mutually_exclusive_group()
    added = "of a model with --family: is added to each row's score"
    offsets.add_argument("--offset", metavar="COLUMN", help=added)
    if trains:
        skipped = "leave out the rows whose label is empty"
        add("--skip-unlabelled", "--skip-unlabeled", action="store_true", help=skipped)
        levels = "those with a coefficient for each level, beside columns of text"
        add("--categorical", metavar="COLUMNS", action="append", default=[], help=levels)
    else:
        rates = "predict at an offset of 0, with a model that was trained with one"
        offsets.add_argument("--rates", action="store_true", help=rates)
        kept = "write these beside the predictions: as CSV, or to a name that ends in .parquet"
        add("--keep", metavar="COLUMNS", action="append", default=[], help=kept)
    add("--header", action=argparse.BooleanOptionalAction, help="if the file leaves it unclear")
    add(
        "--decimal", choices=(".", ","), metavar="MARK", help=". or , if the file leaves it unclear"
    )
    add(
        "--encoding", type=encoding_name, help="of text that is not Unicode (default: Windows-1252)"
    )


def _add_train(parser: Parser) -> None:
    add = parser.add_argument
    add("data", help="a LIBSVM file or a table; gz, bz2, xz, zst or zip; - for standard input")
    add("model", nargs="?", help="default: the data file's name and .model, in the current folder")
    solvers = "0 or 7: logistic regression; 1 (default) or 2: L2-loss SVC; 3: L1-loss SVC; "
    solvers += "5 and 6: as 2 and 0, with the L1 penalty; 11 or 12: L2-loss SVR; 13: L1-loss SVR"
    solvers += "; 4: Crammer and Singer's SVC; 21: one-class SVM"
    add("-s", dest="solver", type=int, metavar="TYPE", help=solvers)
    add("-c", dest="C", type=POSITIVE, help="the cost C (default 1)")
    add("-p", dest="epsilon", type=NOT_NEGATIVE, metavar="P", help="SVR's epsilon (default 0.1)")
    tolerances = "tolerance (default 0.01 for -s 0, 2, 5, 6 and 21; 0.0001 for 11; else 0.1)"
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
    add("-n", dest="nu", type=POSITIVE, help="the one-class SVM's nu (default 0.5)")
    add = parser.add_argument_group("Generalised linear models").add_argument
    families = "normal, binomial, poisson, gamma, inverse.gaussian, 'tweedie (1.5)' or "
    add("--family", help=families + "'negative.binomial (0.5)'")
    add("--link", help="log, identity, logit, probit or cloglog (default: the family's usual one)")
    add("--alpha", type=NOT_NEGATIVE, help="the weight of the penalty (default 0)")
    add("--l1-ratio", type=NOT_NEGATIVE, help="the share of that which is L1 (default 0)")
    _add_table_options(parser, trains=True)
    add_hardware(parser, "-m", "-nr")


def _add_predict(parser: Parser) -> None:
    add = parser.add_argument
    add("data", help="a LIBSVM file or a table; - for standard input")
    add("model", help="a model of rapids-tron or of LIBLINEAR")
    add("output", help="one prediction a line; - for standard output")
    add("-b", dest="probabilities", type=int, choices=(0, 1), default=0, help="1: probabilities")
    add("-q", dest="quiet", action="store_true", help="no summary")
    add("-m", "-nr", dest="n_jobs", type=COUNT, metavar="N", help="host threads (default: all)")
    _add_table_options(parser, trains=False)


def parse(argv: list[str]) -> argparse.Namespace:
    if argv[:1] == ["rescore"]:
        return percolator_arguments.parse(argv[1:], "rapids-tron rescore")
    examples = "\n".join(
        text.splitlines()[1]
        for text in (TRAIN_EXAMPLES, PREDICT_EXAMPLES, percolator_arguments.EXAMPLES)
    )
    parser = Parser(prog="rapids-tron", epilog=f"examples:\n{examples}\n  rapids-tron check")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)
    for name, summary, examples, add_flags in (
        ("train", "train a linear model, as LIBLINEAR's train does", TRAIN_EXAMPLES, _add_train),
        ("predict", "apply a model, as LIBLINEAR's predict does", PREDICT_EXAMPLES, _add_predict),
    ):
        add_flags(commands.add_parser(name, help=summary, description=summary, epilog=examples))
    commands.add_parser("rescore", help=percolator_arguments.SUMMARY)
    summary = "report on this machine, and test each GPU kernel against the host"
    commands.add_parser("check", help=summary, description=summary)
    summary = "compile the kernels now, for a container image or a cluster's workers"
    commands.add_parser("compile", help=summary, description=summary).add_argument(
        "--host-only", action="store_true", help="leave out those of the GPU"
    )
    return parser.parse_args(_spelled_for_argparse(argv))


def _spelled_for_argparse(argv: list[str]) -> list[str]:
    """LIBLINEAR's `-w1 5` is a form that argparse cannot take."""
    spelled: list[str] = []
    for word in argv:
        if argv[0] == "train" and (label := re.fullmatch(r"-w(.+)", word)):
            spelled += ["-wi", f" {label[1]}"]
        else:
            spelled.append(word)
    return spelled
