"""skl2onnx knows an estimator by its exact type, so it must be told of the drop-in classes.

It takes a second to import, so they are registered only once someone else has imported it.
"""

import importlib
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

PACKAGE = "skl2onnx"


def _register(kinds: list[type]) -> None:
    operators = importlib.import_module(f"{PACKAGE}._supported_operators")
    parsers = importlib.import_module(f"{PACKAGE}._parse")
    for table in (operators.sklearn_operator_name_map, parsers.sklearn_parsers_map):
        table |= {kind: table[kind.__bases__[-1]] for kind in kinds if kind.__bases__[-1] in table}


class _AfterImport:
    """A finder that lets the usual ones find the package, and acts once that has run."""

    def __init__(self, action: Callable[[], None]) -> None:
        self.action = action

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> Any:
        others = (one for one in sys.meta_path if not isinstance(one, _AfterImport))
        specs = (one.find_spec(name, path, target) for one in others)
        spec: Any = next(filter(None, specs), None) if name == PACKAGE else None
        if spec and spec.loader:
            run = spec.loader.exec_module
            spec.loader.exec_module = lambda module: run(module) or self.action()
        return spec


def register_with_skl2onnx(kinds: list[type]) -> None:
    """Each class's last base is its namesake."""
    if PACKAGE in sys.modules:
        _register(kinds)
    else:
        sys.meta_path.insert(0, _AfterImport(partial(_register, kinds)))
