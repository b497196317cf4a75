"""What the commands' parsers share."""

import argparse
import codecs
import math
from collections.abc import Callable
from typing import Any, NoReturn


class Parser(argparse.ArgumentParser):
    heading = ""

    def format_help(self) -> str:
        return self.heading + super().format_help()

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


def encoding_name(name: str) -> str:
    try:
        return codecs.lookup(name).name
    except LookupError:
        raise argparse.ArgumentTypeError(f"{name!r} is not a known encoding") from None


FINITE = _number(float, lambda value: True, "a finite number")
POSITIVE = _number(float, lambda value: value > 0, "a positive number")
NOT_NEGATIVE = _number(float, lambda value: value >= 0, "a number, 0 or more")
COUNT = _number(int, lambda value: value > 0, "a positive integer")
FOLDS = _number(int, lambda value: value > 1, "an integer, 2 or more")


def add_hardware(parser: Parser, *thread_flags: str) -> None:
    add = parser.add_argument_group("where to run").add_argument
    add(*thread_flags, dest="n_jobs", type=COUNT, metavar="N", help="host threads (default: all)")
    add("--backend", choices=("auto", "gpu", "mixed", "cpu"), default="auto")
    add("--device-memory-limit", metavar="SIZE", help="in bytes, or such as 2GiB")
