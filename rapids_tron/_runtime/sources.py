"""A hash of the code that a kernel is made of, without its docstrings and comments."""

import functools
import hashlib
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

PACKAGE = Path(__file__).parent.parent
# Parsing every file would slow each start. Strings are matched first, so that a # in one stays.
PROSE = re.compile(r"""^ *"{3}(?s:.*?)"{3}|("(?:\\.|[^"\\\n])*"|'(?:\\.|[^'\\\n])*')|#.*""", re.M)
IMPORT = re.compile(r"^from (\.+)([\w.]*) import (\([^)]*|.*)", re.M)


@functools.cache
def _read(path: Path) -> tuple[str, list[Path]]:
    """A module's code, and the files of ours that it imports."""
    lines = PROSE.sub(r"\1", path.read_text("utf-8")).splitlines()
    code = "\n".join(filter(None, map(str.rstrip, lines)))
    imported = []
    for dots, module, names in IMPORT.findall(code):
        base = path.parents[len(dots) - 1].joinpath(*module.split("."))
        modules = [base / name for name in re.findall(r"\w+", names)] if base.is_dir() else []
        imported += [one.with_suffix(".py") for one in (base, *modules)] + [base / "__init__.py"]
    return code, [one for one in imported if one.is_file()]


def fingerprint(function: Callable[..., Any], *others: Callable[..., Any]) -> str:
    """Of the modules of these functions and those in its closure, and of all that they import."""
    parts = [function, *others, *(cell.cell_contents for cell in function.__closure__ or ())]
    paths = [Path(part.__code__.co_filename) for part in parts if hasattr(part, "__code__")]
    paths = [path for path in dict.fromkeys(paths) if path.is_relative_to(PACKAGE)]
    for path in paths:  # which grows meanwhile
        paths += [one for one in dict.fromkeys(_read(path)[1]) if one not in paths]
    return hashlib.sha256("".join(_read(path)[0] for path in paths).encode()).hexdigest()[:8]
